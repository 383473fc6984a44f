"""Functions that stay accurate in log space and cheap on short arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

Terms = dict[str, Array]

# Up to this many keys are ordered by comparing all pairs, since a native kernel cannot sort.
MOST_COMPARED = 256


@jax.jit
def gammaln(x: ArrayLike) -> Array:
    """Returns `log Gamma(x)` for positive `x`, by Stirling's series and the recurrence.

    JAX's own also reflects negative arguments, by a sine that keeps a CPU from vectorising it, in thrice the code.
    """
    x = jnp.asarray(x, jnp.result_type(x, float))
    steps = 6 if x.dtype == jnp.float32 else 12
    small = x < steps
    low = jnp.where(small, x, 1.0)
    y = jnp.where(small, x + steps, x)
    rising = functools.reduce(lax.mul, [low + step for step in range(steps)])
    return (
        (y - 0.5) * jnp.log(y) - y + 0.5 * math.log(2 * math.pi) + stirling(y) - jnp.log(jnp.where(small, rising, 1.0))
    )


@jax.jit
def log_gamma_ratio(n: ArrayLike, shift: ArrayLike) -> Array:
    """Returns `log Gamma(n + shift) - log Gamma(n)`, and keeps its digits for large `n`."""
    n = jnp.asarray(n)
    shift = jnp.asarray(shift)
    series = (n - 0.5) * jnp.log1p(shift / n) + shift * (jnp.log(n + shift) - 1) + stirling(n + shift) - stirling(n)
    return jnp.where(n > 16, series, gammaln(n + shift) - gammaln(n))


def stirling(x: Array) -> Array:
    """Returns the error of Stirling's formula for `log Gamma(x)`, for `x` from 6, or from 12 in float64."""
    terms = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)[: 2 if x.dtype == jnp.float32 else 5]
    inverse = 1 / x
    total = jnp.zeros((), x.dtype)
    for term in reversed(terms):
        total = total * inverse**2 + term
    return inverse * total


def log_one_minus_exp(x: Array) -> Array:
    """Returns `log(1 - exp(-exp(x)))`, with finite gradients everywhere."""
    return jnp.where(x < -30, x, jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(x, -30, 30)))))


def safe_log(x: ArrayLike) -> Array:
    """Takes the logarithm, which at zero is minus infinity with a gradient of zero in place of NaN."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1.0, x)))


def cumsum(x: Shaped[Array, "n *batch"]) -> Shaped[Array, "n *batch"]:
    """Sums cumulatively along the first axis: a few entries by a masked sum, and on a CPU more by a plain loop."""
    x = jnp.asarray(x, jnp.int32 if x.dtype == bool else x.dtype)
    if len(x) <= 8:
        earlier = np.tri(len(x), dtype=bool).T.reshape(len(x), len(x), *[1] * (x.ndim - 1))
        return jnp.where(earlier, x[:, None], 0).sum(0, dtype=x.dtype)
    return _long_cumsum(x)


@jax.jit
def _long_cumsum(x: Array) -> Array:
    def by_loop(x: Array) -> Array:
        return lax.scan(lambda total, term: (total + term,) * 2, jnp.zeros_like(x[0]), x)[1]

    return lax.platform_dependent(x, cpu=by_loop, default=lambda x: lax.cumsum(x, 0))


def look_up(table: Shaped[Array, "entries *entry"], index: Int[Array, " rows"]) -> Shaped[Array, "rows *entry"]:
    """Returns `table[index]` for indices that are not negative, and so saves the test of each."""
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def entry_at(x: Shaped[Array, "..."], index: Int[Array, ""], axis: int = 0) -> Array:
    """Returns `x[index]` along an axis, for an index that is in range, in a tenth of the operations."""
    return lax.dynamic_index_in_dim(x, index, axis, keepdims=False, allow_negative_indices=False)


def short_sum(x: Shaped[Array, "*shape"], axis: int = 0) -> Array:
    """Sums along a short axis that is not the last, term by term, which a CPU vectorises where `sum` may not be."""
    return functools.reduce(lax.add, jnp.unstack(x, axis=axis)) if x.shape[axis] <= 32 else x.sum(axis)


def pick(weights: Shaped[Array, "options *#batch"], uniform: Float[Array, "*#batch"]) -> Int[Array, "*batch"]:
    """Draws indices in proportion to the weights, by the inverse distribution function."""
    total = cumsum(weights)
    return (total[:-1] < uniform * total[-1]).sum(0)


def ranks(keys: Shaped[Array, " size"]) -> Int[Array, " size"]:
    """Returns each key's place in increasing order; equal keys keep their order."""
    index = jnp.arange(len(keys), dtype=jnp.int32)
    if len(keys) > MOST_COMPARED:
        return inverse_permutation(jnp.argsort(keys))
    return jnp.where(index[:, None] < index, keys[:, None] <= keys, keys[:, None] < keys).sum(0, dtype=jnp.int32)


def inverse_permutation(order: Int[Array, " size"]) -> Int[Array, " size"]:
    """Returns where each index stands in `order`. Of `ranks` this gives the indices that sort the keys."""
    index = jnp.arange(len(order), dtype=jnp.int32)
    if len(order) > 64:
        return jnp.zeros_like(index).at[order].set(index, unique_indices=True)
    return jnp.where(order[:, None] == index, index[:, None], 0).sum(0, dtype=jnp.int32)


def log_ratio(new: Terms, old: Terms, keep_axes: int = 0) -> Array:
    """Returns the change of a log density. Terms are subtracted before they are summed, so unchanged ones cancel."""
    changes = (jnp.where(new[name] == old[name], 0.0, new[name] - old[name]) for name in new)
    return sum((change.sum(tuple(range(keep_axes, change.ndim))) for change in changes), jnp.zeros(()))


def log_ratio_of_two(terms: Terms) -> Float[Array, ""]:
    """Returns `log_ratio` of the first of two points over the second, from terms that have those as a leading axis."""
    return log_ratio({name: x[0] for name, x in terms.items()}, {name: x[1] for name, x in terms.items()})


def all_finite(tree: Any) -> Bool[Array, ""]:
    """Tells whether every entry of every array in a pytree is finite."""
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)], bool).all()


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """Applies `where` to each leaf of two pytrees, with the condition's axes leading."""

    def leaf(a: Array, b: Array) -> Array:
        return jnp.where(condition.reshape(condition.shape + (1,) * (jnp.ndim(a) - condition.ndim)), a, b)

    return jax.tree.map(leaf, if_true, if_false)


def least_reaching(cdf: Callable[[Array], Array], levels: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Finds the quantiles of a distribution function, or NaN where that is NaN.

    It bisects the order of all the floating-point numbers, which needs no bracket and finds a count exactly.
    """
    limits = jnp.finfo(levels.dtype)
    # The bits of a positive float, read as an integer, are its place in that order.
    last, first_normal = np.array([limits.max, limits.tiny], levels.dtype).view(f"int{limits.bits}")

    def number(place: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
        size = lax.bitcast_convert_type(jnp.abs(place), levels.dtype)
        return jnp.where(place < 0, -size, size)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        below = cdf(number(middle))
        # Far out a distribution function may overflow.
        is_short = jnp.where(jnp.isnan(below), middle < 0, below < levels)
        return jnp.where(is_short, middle, low), jnp.where(is_short, high, middle)

    _, high = lax.fori_loop(0, limits.bits, halve, (jnp.full(levels.shape, -last), jnp.full(levels.shape, last)))
    # A processor may take the numbers nearest to zero for zero, and a step there is then found just below it.
    quantile = jnp.where(jnp.abs(high) <= first_normal, 0.0, number(high))
    return jnp.where(jnp.isnan(cdf(quantile)), jnp.nan, quantile)
