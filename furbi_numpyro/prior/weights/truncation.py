"""How many atoms to keep, and what leaving out the others costs.

The mass beyond the truncation is not dropped but shared among a few lumps, each on an atom of its own from the base.
One row on a lump then behaves as it would on a true small jump, and the error starts with two rows on the same one.
"""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from furbi_numpyro.internals.jaxprs import jit_by_formula, outside_any_trace
from furbi_numpyro.numerics.special import cumsum
from furbi_numpyro.prior.weights.law import Growth, WeightLaw

# The default truncation keeps the prior's expected `truncation_error` below this; less would take more atoms.
TARGET_ERROR = 1e-3
LEAST_IF_LEARNED = 32  # So many atoms cost less than the risk of compiling again for more.
LARGEST_REMAINDER = 256  # Slowly decaying weights may need more empty atoms, but each adds to every sweep.


def truncation_for(growth: Growth, num_rows: int) -> int:
    """Finds the smallest multiple of 8, from 16, that holds the clusters and meets `TARGET_ERROR` with the rest."""
    clusters, singletons, discount = (float(np.asarray(x)) for x in growth)
    clusters = min(max(clusters, 1.0), num_rows)
    free = np.arange(1, LARGEST_REMAINDER + 1)
    lumps = np.maximum(free // 4, 1) if discount > 0.01 else np.ones_like(free)
    concentration = singletons + discount * (free - 1)
    leftover = np.r_[1.0, np.cumprod(concentration / (concentration + 1 - discount))][free - lumps]
    enough = (min(singletons, num_rows) * leftover) ** 2 / (2 * lumps * clusters) <= TARGET_ERROR
    remainder = free[enough.argmax()] if enough.any() else LARGEST_REMAINDER
    return max(16, 8 * int(np.ceil((clusters + np.sqrt(clusters) + remainder) / 8)))


def last_empty(empty: Bool[Array, " atoms"], slow_decay: ArrayLike) -> Bool[Array, " atoms"]:
    """Marks the lumps: the last empty atom, or the last quarter of them where the weights decay slowly."""
    num_empty = empty.sum()
    return empty & (cumsum(empty) > num_empty - jnp.where(slow_decay, jnp.maximum(num_empty // 4, 1), 1))


def truncation_error(
    lumped_mass: Float[Array, " #groups"], lumped: Bool[Array, " atoms"], counts: Float[Array, "atoms groups"]
) -> Float[Array, ""]:
    """Returns the expected pairs of rows that meet on a lump, for each cluster; or one if there is no lump left."""
    rows = (counts.sum(0) * lumped_mass).sum()
    return jnp.where(lumped.any(), jnp.minimum(rows**2 / (2 * lumped.sum() * (counts.sum(1) > 0).sum()), 1.0), 1.0)


def default_truncation(
    law: WeightLaw, num_rows: int, num_groups: int, nearby: Sequence[WeightLaw] = (), *, seated: bool = False
) -> int:
    """Chooses the truncation of a law whose parameters are concrete, whether or not the caller is being traced.

    `nearby` has the law at other values of learned parameters. The data may pull those further still, so each growth is
    extrapolated by as much again; but not for rows that are `seated` one by one, which need little of the empty atoms.
    """
    with outside_any_trace():
        centre, *others = (np.array(_growth(num_rows, num_groups, each)) for each in (law, *nearby))
    further = [np.r_[other[:2] * np.clip(other[:2] / centre[:2], 1, 1 if seated else 2), other[2]] for other in others]
    least = LEAST_IF_LEARNED if any((other != centre).any() for other in others) else 0
    return max(least, *(truncation_for(Growth(*growth), num_rows) for growth in (centre, *further)))


@partial(jit_by_formula, static_argnums=(0, 1))
def _growth(num_rows: int, num_groups: int, law: WeightLaw) -> Growth:
    return law.growth(num_rows, num_groups)
