"""What the closed forms of `NFuRBI` share: their precision, the checks of their arguments, and two rows' law."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from furbi_numpyro.inputs.labels import find_label
from furbi_numpyro.internals.jaxprs import is_traced, jit_by_formula, outside_any_trace
from furbi_numpyro.numerics.parameters import require
from furbi_numpyro.prior.atoms.base import AtomLaw
from furbi_numpyro.prior.atoms.pairs import Interval
from furbi_numpyro.prior.weights.jumps import NO_ROWS
from furbi_numpyro.prior.weights.law import WeightLaw

PartT = TypeVar("PartT")


@contextmanager
def in_float64(part: PartT) -> Iterator[PartT]:
    """Yields the part with float64 parameters, while JAX computes eagerly in float64 in this thread."""

    def widen(leaf: Any) -> Any:
        return np.asarray(leaf, np.float64) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    require_concrete(part)
    with outside_any_trace(), jax.enable_x64(True):
        yield jax.tree.map(widen, part)


def require_concrete(*values: Any) -> None:
    if is_traced(values):
        raise ValueError(
            "The prior's closed forms need concrete numbers, but these are traced, as under jit, grad, vmap or a "
            "sampler. Build the prior from numbers, such as posterior draws, outside the model."
        )


def as_result(value: np.ndarray) -> Any:
    return np.asarray(value) if np.ndim(value) else float(value)


class Overlap(NamedTuple):
    """The base's masses of two sets in two groups, and the covariance of the sets' indicators."""

    in_a: np.ndarray
    out_a: np.ndarray
    in_b: np.ndarray
    out_b: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, law: AtomLaw, a: Any, b: Any, groups: tuple[int, int], column: Any) -> "Overlap":
        a = _interval("a", a)
        b = _interval("b", b)
        if not _broadcasts(*a, *b):
            raise ValueError(f"The ends of `a` and `b` have shapes {a[0].shape} and {b[0].shape}, which do not match.")
        first, second = coordinates(law, groups)
        pair = law.pair(first, second, _column(law.value_shape, column))
        if first == second:
            pair = pair._replace(covariance_below=pair.first.covariance)
        masses = pair.first.inside(a), pair.first.outside(a), pair.second.inside(b), pair.second.outside(b)
        return cls(*masses, pair.covariance(a, b))

    @property
    def correlation(self) -> np.ndarray:
        deviations = np.sqrt(self.in_a * self.out_a) * np.sqrt(self.in_b * self.out_b)
        return np.clip(self.covariance / np.where(deviations > 0, deviations, np.nan), -1.0, 1.0)

    def both(self, same_atom: float = 1.0) -> np.ndarray:
        """Returns the probability of both sets, for two values that come from one atom with the given chance."""
        return np.maximum(self.in_a * self.in_b + same_atom * self.covariance, 0.0)


def coordinates(law: AtomLaw, groups: tuple[int, int]) -> tuple[int, int]:
    """Finds two groups on an atom's first axis, which has length one under a shared base."""
    return groups if law.shape[0] > 1 else (0, 0)


def laplace_functional(law: WeightLaw, sets: Overlap, rates: Any, same_group: bool) -> np.ndarray:
    """Evaluates the joint Laplace transform of the two sets' unnormalised masses (Proposition 6)."""
    first, second = (
        require("laplace_functional", "rates", rate, lambda x: x >= 0, "zero or more") for rate in _two("rates", rates)
    )
    require_concrete(first, second)
    if not _broadcasts(first, second, sets.covariance):
        raise ValueError("laplace_functional: the shapes of `rates` and of the ends of `a` and `b` do not match.")
    first, second = np.broadcast_arrays(first, second)

    def exponent(*u: np.ndarray) -> np.ndarray:
        return np.asarray(_laplace_exponent(law, np.stack(u, -1)))

    joint = exponent(first + second) if same_group else exponent(first, second)
    both = sets.both()
    return np.exp(-(sets.in_a - both) * exponent(first) - (sets.in_b - both) * exponent(second) - both * joint)


def group_index(labels: tuple[Hashable, ...], name: str, group: Any) -> int:
    require_concrete(group)
    if (index := find_label(labels, group)) is None:
        raise ValueError(f"`{name}` names {group!r}, but the prior's groups are {labels!r}.")
    return index


def group_pair(labels: tuple[Hashable, ...], groups: Any) -> tuple[int, int]:
    if groups is None and len(labels) < 2:
        raise ValueError(f"The prior has one group only. For two rows within it, pass groups={labels * 2!r}.")
    first, second = labels[:2] if groups is None else _two("groups", groups)
    return group_index(labels, "groups", first), group_index(labels, "groups", second)


def group_sizes(labels: tuple[Hashable, ...], sizes: Any) -> Int[np.ndarray, " groups"]:
    if hasattr(sizes, "items"):
        by_index = {group_index(labels, "sizes", label): size for label, size in sizes.items()}
        sizes = [by_index.get(index, 0) for index in range(len(labels))]
    require_concrete(sizes)
    require("NFuRBI", "sizes", sizes, lambda x: (x >= 0) & (x == np.round(x)), "whole numbers of rows, zero or more")
    counts = np.atleast_1d(np.asarray(sizes, np.int64))
    if counts.shape != (len(labels),):
        raise ValueError(f"`sizes` must have one entry for each of the {len(labels)} groups, got {sizes!r}.")
    return counts


def _two(name: str, value: Any) -> tuple[Any, Any]:
    if not isinstance(value, str | set):
        with suppress(TypeError, ValueError):
            first, second = value
            return first, second
    raise ValueError(f"`{name}` must be a pair, got {value!r}.")


def _interval(name: str, interval: Any) -> Interval:
    require_concrete(interval)
    try:
        low, high = np.broadcast_arrays(*(np.asarray(end, float) for end in _two(name, interval)))
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must be an interval (low, high) of numbers or arrays, got {interval!r}.") from None
    if not (low <= high).all():
        raise ValueError(f"`{name}` must have low <= high and no NaN, got {interval!r}. An end may be infinite.")
    return low, high


def _column(shape: tuple[int, ...], column: Any) -> int:
    size = int(np.prod(shape))
    if column is None and size == 1:
        return 0
    if not isinstance(column, int | np.integer) or not 0 <= column < size:
        raise ValueError(f"`column` must be from 0 to {size - 1}, for latent values of shape {shape}; got {column!r}.")
    return int(column)


def _broadcasts(*arrays: np.ndarray) -> bool:
    try:
        np.broadcast_shapes(*(np.shape(x) for x in arrays))
    except ValueError:
        return False
    return True


@jit_by_formula
def _laplace_exponent(law: WeightLaw, u: Float[Array, "*batch groups"]) -> Float[Array, "*batch"]:
    return law.laplace_exponent(jnp.where(u > 0, jnp.log(u), NO_ROWS))
