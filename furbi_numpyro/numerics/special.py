"""Functions that stay accurate in log space and cheap on short arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

Terms = dict[str, Array]


def log_gamma_ratio(n: ArrayLike, shift: ArrayLike) -> Array:
    """Returns `log Gamma(n + shift) - log Gamma(n)`, and keeps its digits for large `n`."""
    n, shift = jnp.asarray(n), jnp.asarray(shift)
    series = (n - 0.5) * jnp.log1p(shift / n) + shift * (jnp.log(n + shift) - 1) + stirling(n + shift) - stirling(n)
    return jnp.where(n > 16, series, gammaln(n + shift) - gammaln(n))


def stirling(x: Array) -> Array:
    """Returns the error of Stirling's formula for `log Gamma(x)`, for `x` above 15."""
    return (1 / 12 - 1 / (360 * x**2)) / x


def log_one_minus_exp(x: Array) -> Array:
    """Returns `log(1 - exp(-exp(x)))`, with finite gradients everywhere."""
    return jnp.where(x < -30, x, jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(x, -30, 30)))))


def safe_log(x: ArrayLike) -> Array:
    """Takes the logarithm, which at zero is minus infinity with a gradient of zero in place of NaN."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1.0, x)))


def cumsum(x: Shaped[Array, "n *batch"]) -> Shaped[Array, "n *batch"]:
    """Sums cumulatively along the first axis; a short one by a masked sum, which fuses with its neighbours."""
    if len(x) * x.size > 4096:
        return jnp.cumsum(x, 0)
    earlier = np.tri(len(x), dtype=bool).T.reshape(len(x), len(x), *[1] * (x.ndim - 1))
    return jnp.where(earlier, x[:, None], 0).sum(0)


def pick(weights: Shaped[Array, "options *#batch"], uniform: Float[Array, "*batch"]) -> Int[Array, "*batch"]:
    """Draws indices in proportion to the weights, by the inverse distribution function."""
    total = cumsum(weights)
    return (total[:-1] < uniform * total[-1]).sum(0)


def log_ratio(new: Terms, old: Terms, keep_axes: int = 0) -> Array:
    """Returns the change of a log density. Terms are subtracted before they are summed, so unchanged ones cancel."""
    changes = (jnp.where(new[name] == old[name], 0.0, new[name] - old[name]) for name in new)
    return sum((change.sum(tuple(range(keep_axes, change.ndim))) for change in changes), jnp.zeros(()))


def all_finite(tree: Any) -> Bool[Array, ""]:
    """Tells whether every entry of every array in a pytree is finite."""
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)], bool).all()


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """Applies `where` to each leaf of two pytrees, with the condition's axes leading."""

    def leaf(a: Array, b: Array) -> Array:
        return jnp.where(condition.reshape(condition.shape + (1,) * (jnp.ndim(a) - condition.ndim)), a, b)

    return jax.tree.map(leaf, if_true, if_false)
