"""Refuses new rows whose law would depend on the other rows, as it does where a model computes `x - x.mean()`.

Such a quantity may be computed by NumPy or pandas, where no trace shows it. So it is found by trial: a few fitted rows
are put among the new values of each argument, and their laws must stay as they were fitted.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from furbi_numpyro.infer.again.arguments import Arguments, Path, as_numpy
from furbi_numpyro.infer.again.model import OtherSize

# A parameter of a row's law has changed if it moves by more than this share of the largest of its kind.
TOLERANCE = 2e-5

Entries = Int[np.ndarray, " kept"]
# This takes the model's arguments to the parameters of the rows' laws. Those that differ by row lead with the rows.
Describe = Callable[[Arguments], list[np.ndarray]]


class Layout(NamedTuple):
    """What the axes of the fitted arguments may count.

    Attributes:
        unit: Each row's unit, which for a mixture is the row itself.
        plate: The size of any plate of measures, and the entry that is described.
        other_lengths: The numbers of groups and of the latent sites' entries, which rows may use through an index.
    """

    unit: Int[np.ndarray, " rows"]
    num_units: int
    plate: tuple[int, int] | None
    other_lengths: frozenset[int]


def require_separate_rows(describe: Describe, fitted: Arguments, new: Arguments, layout: Layout, num_new: int) -> None:
    """Raises if the new arguments would change the law of a fitted row that was among them."""
    num_rows = len(layout.unit)
    before = describe(fitted)

    def unchanged(arguments: Arguments, kept: int = num_rows) -> Bool[np.ndarray, " rows"] | None:
        """Marks the rows whose laws are as fitted; None if the model does not run on these arguments."""
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return _same_rows(before, describe(arguments), num_rows, kept)
        except OtherSize:
            return np.zeros(kept, bool) if kept == num_rows else None
        except Exception:
            # The user's code may raise anything, as when two arguments must agree.
            return None

    old_arrays = fitted.arrays()
    new_arrays = new.arrays()
    axes = {path: _axis_of_rows(np.shape(old), layout) for path, old in old_arrays.items() if path in new_arrays}
    by_row = {path: axis for path, axis in axes.items() if axis is not None}

    def among_new_rows(path: Path, kept: Entries, trials: Iterator[np.ndarray]) -> Iterator[Arguments]:
        """Changes one argument; or, if it must agree with others as two bounds must, all that have its length."""
        yield from (fitted.with_array(path, values, new_arrays[path]) for values in trials)
        together = fitted
        for other, axis in by_row.items():
            old, fresh = _along(old_arrays[other], new_arrays[other], axis)
            if fresh is not None and len(old) == np.shape(old_arrays[path])[by_row[path]]:
                values = np.moveaxis(next(_among_others(old, fresh, kept, [])), 0, axis)
                together = together.with_array(other, values, new_arrays[other])
        yield together

    for path, axis in by_row.items():
        for kept, trials in _trials(old_arrays[path], new_arrays[path], axis, layout):
            tried = map(unchanged, among_new_rows(path, kept, trials))
            is_same = next((each for each in tried if each is not None), None)
            if is_same is None or not _holds(is_same, kept, np.shape(old_arrays[path])[axis], axis, layout):
                raise _refusal(f"the other rows of its argument `{_name(path)}`")
    if num_new != num_rows > 2:
        is_same = unchanged(fitted.first_rows(num_rows, num_rows - 1), num_rows - 1)
        if is_same is not None and not is_same.all():
            raise _refusal("the other rows or on their number")


def _axis_of_rows(shape: tuple[int, ...], layout: Layout) -> int | None:
    """Finds the axis along which an argument has an entry for each row, unit or group, if it has one."""
    num_rows = len(layout.unit)
    if layout.plate is not None and shape[:2] == (layout.plate[0], num_rows):
        return 1
    if shape[0] > 1 and shape[0] in (num_rows, layout.num_units, *layout.other_lengths):
        return 0
    return 1 if shape[1:2] == (num_rows,) else None


def _along(old: Any, new: Any, axis: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Puts an axis of both arrays first. The new one is dropped if it has no entries that could join the old ones."""
    old = np.moveaxis(as_numpy(old), axis, 0)
    new = np.moveaxis(as_numpy(new), axis, 0) if np.ndim(new) > axis else None
    return old, new if new is not None and len(new) and old.shape[1:] == new.shape[1:] else None


def _trials(old: Any, new: Any, axis: int, layout: Layout) -> Iterator[tuple[Entries, Iterator[np.ndarray]]]:
    """Yields some fitted entries to keep, with the arrays in which to try them until the model takes one."""
    has_same_type = str(getattr(old, "dtype", None)) != "category" or list(old.dtype.categories) == list(
        getattr(getattr(new, "dtype", None), "categories", ())
    )
    old, new = _along(old, new, axis)
    if new is None:
        return
    old_keys, new_keys = (list(map(repr, each.tolist())) for each in (old, new))
    if old_keys == new_keys and has_same_type:
        return
    first_place = {key: place for place, key in reversed(list(enumerate(old_keys)))}
    shared = [first_place[key] for key in dict.fromkeys(new_keys) if key in first_place]
    # Keeping values that the new rows have leaves their set as it is. Others are kept only beside values that are new.
    sets = [shared[: max(len(old) // 2, 1)]] if shared else []
    if len(shared) < len(set(new_keys)):
        known = [place for key, place in first_place.items() if "nan" not in key and "None" not in key] or [0]
        sets += [[place] for place in dict.fromkeys([known[len(known) // 3], known[2 * len(known) // 3]])]
    if layout.plate is not None and axis == 0 and len(old) == layout.plate[0] != len(layout.unit):
        sets = [[layout.plate[1]]]
    firsts = [] if old.dtype.kind == "f" else list(first_place.values())
    for kept in map(np.array, sets):
        yield kept, (np.moveaxis(each, 0, axis) for each in _among_others(old, new, kept, firsts))


def _among_others(old: np.ndarray, new: np.ndarray, kept: Entries, firsts: list[int]) -> Iterator[np.ndarray]:
    """Puts the kept entries among the new ones. If the model does not run so, only some fitted ones are replaced."""
    others = np.delete(np.arange(len(old)), kept)
    source = np.arange(len(old))
    source[others] = len(old) + np.arange(len(others)) * max(len(new), len(others)) // max(len(others), 1) % len(new)
    yield (np.ma if np.ma.isMaskedArray(old) or np.ma.isMaskedArray(new) else np).concatenate([old, new])[source]
    source = np.arange(len(old))
    source[np.setdiff1d(others, firsts)[::2]] = kept[0]
    yield old[source]


def _holds(is_same: Bool[np.ndarray, " rows"], kept: Entries, length: int, axis: int, layout: Layout) -> bool:
    """Tells whether the rows that use only the kept entries of an argument of this length are unchanged."""
    if length == len(is_same) and is_same[kept].all():
        return True
    if length == layout.num_units and axis == 0:
        return bool(is_same[np.isin(layout.unit, kept)].all())
    return length != len(is_same) and bool(is_same.any())


def _same_rows(
    before: list[np.ndarray], after: list[np.ndarray], num_rows: int, kept: int
) -> Bool[np.ndarray, " kept"]:
    is_same = np.full(kept, len(before) == len(after))
    for old, new in zip(before, after, strict=False):
        is_by_row = old.shape[:1] == (num_rows,)
        size = np.abs(old[np.isfinite(old)]).max(initial=0)
        old = old[:kept] if is_by_row else old
        if old.shape != new.shape:
            return np.zeros(kept, bool)
        close = np.isclose(old, new, rtol=0.0, atol=TOLERANCE * size, equal_nan=True)
        is_same &= close.reshape(kept, -1).all(1) if is_by_row else close.all()
    return is_same


def _name(path: Path) -> str:
    return str(path[0]) + "".join(f"[{key!r}]" for key in path[1:])


def _refusal(cause: str) -> ValueError:
    return ValueError(
        f"`at`: in this model a row's law depends on {cause}, as under `x - x.mean()` or `np.unique(x)`, so the new "
        "rows would not be treated as the fitted ones were. Centre, scale or code the data outside the model, or give "
        "it the fitted mean or levels as an argument."
    )
