"""The arrays among a model's arguments, in whatever containers they come, and the same call with other ones."""

import copy
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from furbi_numpyro.internals.jaxprs import key_as_data

# This leads from the named arguments to one array, by keys, positions, columns and attributes.
Path = tuple[Any, ...]
# Objects are searched for arrays down to this depth.
DEEPEST = 4


class Arguments(NamedTuple):
    """A call of a model, with every argument under its parameter's name."""

    signature: inspect.Signature
    named: dict[str, Any]

    @classmethod
    def of(cls, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> "Arguments":
        """Raises a `TypeError` if the model does not take these arguments."""
        bound = inspect.signature(model).bind(*args, **kwargs)
        bound.apply_defaults()
        return cls(bound.signature, dict(bound.arguments))

    def as_call(self) -> tuple[tuple, dict[str, Any]]:
        """Returns the positional arguments and the keywords."""
        bound = inspect.BoundArguments(self.signature, self.named)  # type: ignore[arg-type]
        return bound.args, bound.kwargs

    def arrays(self) -> dict[Path, Any]:
        """Lists the arrays, series and lists of at least one axis."""
        return dict(_arrays(self.named, ()))

    def with_arrays(self, values: dict[Path, np.ndarray], like: dict[Path, Any]) -> "Arguments":
        """Puts these values in the places of arrays, in containers `like` the given ones."""
        arrays = {path: _as(like[path], each) for path, each in values.items()}
        return self._replace(named=_replaced(self.named, arrays)) if arrays else self

    def first_rows(self, length: int, kept: int) -> "Arguments":
        """Cuts every axis that has this `length` and may be the rows', and lowers every number that equals it."""
        return self._replace(named=_cut(self.named, length, kept, 0))


def as_numpy(array: Any) -> np.ndarray:
    """Returns an array's entries, with any mask that it has."""
    return np.asanyarray(key_as_data(array))


def _is_array(value: Any) -> bool:
    if isinstance(value, list | tuple | range):
        return bool(value) and all(np.isscalar(each) or each is None or type(each) is list for each in value)
    return hasattr(value, "__array__") and not hasattr(value, "columns") and len(getattr(value, "shape", ())) > 0


def _parts(value: Any) -> dict[Any, Any]:
    """Takes a container apart. Anything else has no parts."""
    if hasattr(value, "columns") and hasattr(value, "shape"):
        return {name: value[name] for name in getattr(value, "column_names", value.columns)}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    return {} if callable(value) or isinstance(value, ModuleType) else dict(getattr(value, "__dict__", {}))


def _joined(container: Any, parts: dict[Any, Any]) -> Any:
    """Undoes `_parts`."""
    if hasattr(container, "columns") and hasattr(container, "shape"):
        return type(container).from_pydict(parts) if hasattr(container, "from_pydict") else type(container)(parts)
    if isinstance(container, Mapping):
        return parts
    if isinstance(container, list | tuple):
        return getattr(container, "_make", type(container))(parts.values())
    joined = copy.copy(container)
    vars(joined).update(parts)
    return joined


def _arrays(value: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    if _is_array(value):
        yield path, value
    elif len(path) < DEEPEST:
        for key, part in _parts(value).items():
            yield from _arrays(part, (*path, key))


def _replaced(value: Any, arrays: dict[Path, Any]) -> Any:
    if () in arrays:
        array = arrays[()]
        if hasattr(value, "iloc") and hasattr(array, "iloc") and len(value) == len(array):
            array.index = value.index
        return array
    parts = _parts(value)
    for key in {path[0] for path in arrays}:
        parts[key] = _replaced(parts[key], {path[1:]: array for path, array in arrays.items() if path[0] == key})
    return _joined(value, parts)


def _cut(value: Any, length: int, kept: int, depth: int) -> Any:
    if _is_array(value):
        entries = as_numpy(value)
        axes = [axis for axis, size in enumerate(entries.shape[:2]) if size == length]
        return _as(value, entries.take(np.arange(kept), axes[0])) if axes else value
    if isinstance(value, int | np.integer) and value == length:
        return kept
    parts = _parts(value) if depth < DEEPEST else {}
    cut = partial(_cut, length=length, kept=kept, depth=depth + 1)
    return _joined(value, {key: cut(part) for key, part in parts.items()}) if parts else value


def _as(like: Any, values: np.ndarray) -> Any:
    """Puts values in the container of `like`. A categorical one keeps its categories if they suffice."""
    if isinstance(like, jax.Array):
        return jnp.asarray(values)
    if isinstance(like, np.ndarray):
        return values
    if isinstance(like, list | tuple | range):
        return values.tolist()
    library = sys.modules[type(like).__module__.partition(".")[0]]
    if library.__name__ == "pandas":
        categories = getattr(like.dtype, "categories", None)
        dtype = like.dtype if categories is None else like.dtype if np.isin(values, categories).all() else "category"
        series = library.Series(
            values, name=getattr(like, "name", None), dtype=None if like.dtype.kind in "iub" else dtype
        )
        return series if isinstance(like, library.Series) else series.array
    return library.Series(like.name, values).cast(like.dtype, strict=False) if library.__name__ == "polars" else values
