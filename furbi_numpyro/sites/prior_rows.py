"""Rows under a measure that was drawn from the prior, whose lumps stand for infinitely many more atoms.

Rows on one lump would form a cluster that the prior does not have. So the measure is continued, given its truncated
part, by several times as many jumps as there are rows, and a row that falls beyond even those gets an atom to itself.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.internals.jaxprs import jit_by_formula
from furbi_numpyro.numerics.special import select
from furbi_numpyro.numerics.streams import RandomStream, seed_of
from furbi_numpyro.prior.atoms.base import AtomLaw
from furbi_numpyro.prior.atoms.likelihood import Atoms, of_rows
from furbi_numpyro.prior.weights.law import WeightLaw

# The measure is continued by this many jumps for each row.
JUMPS_PER_ROW = 4
# It is continued by at least this many.
FEWEST_JUMPS = 512
# The weight of those jumps hardly ever exceeds that of the lumps by this factor.
TAIL_MARGIN = 4.0


class PriorDraw(NamedTuple):
    """What the continuation of a truncated measure is conditioned on.

    Attributes:
        value: That of the weights' main site.
        log_jumps: The weights before they are normalised.
    """

    value: Array
    log_jumps: Float[Array, "#groups atoms"]
    lumped: Bool[Array, " atoms"]


@jit_by_formula
def draw_values(
    rng_key: Array, law: WeightLaw, base: AtomLaw, drawn: PriorDraw, atoms: Atoms, group: Int[Array, " rows"]
) -> Float[Array, "rows *atom"]:
    """Draws each row's latent value from the whole measure, of which `drawn` and `atoms` are the truncated part."""
    stream = RandomStream(seed_of(rng_key))
    uniform = stream.uniform(group.shape)
    seed = stream.seeds()
    own_group = group * (len(drawn.log_jumps) > 1)
    kept = jnp.where(drawn.lumped, -jnp.inf, drawn.log_jumps)
    lumps = jnp.where(drawn.lumped, drawn.log_jumps, -jnp.inf)

    def labels_with(*tails: Float[Array, "#groups jumps"]) -> Int[Array, " rows"]:
        log_jumps = jnp.concatenate([jnp.broadcast_to(x, (len(kept), x.shape[1])) for x in (kept, *tails)], 1)
        return _invert(jax.nn.softmax(log_jumps).cumsum(1), own_group, uniform)

    def truncated() -> Array:
        return of_rows(atoms, labels_with(lumps) % len(atoms), group)

    def continued() -> Array:
        stream = RandomStream(seed)
        num_rows = len(group)
        size = max(JUMPS_PER_ROW * num_rows, FEWEST_JUMPS)
        shared, own = law.prior_tail(stream, drawn.value, drawn.log_jumps, size)
        labels = labels_with(shared) if own is None else labels_with(shared, own)
        beyond = labels - len(atoms)
        # The last jump of each tail is the sum of all the later ones.
        if_alone = jnp.where(beyond % size == size - 1, jnp.arange(num_rows), 0)
        names = jnp.stack([beyond, jnp.where(beyond < size, 0, group), if_alone], 1)
        places = jnp.unique(names, axis=0, return_inverse=True, size=num_rows)[1].ravel()
        further = of_rows(base.project(base.draw(stream, (num_rows,))), places, group)
        values = of_rows(atoms, jnp.minimum(labels, len(atoms) - 1), group)
        return select(beyond >= 0, further.astype(values.dtype), values)

    # A row that is alone on a lump has a fresh atom already, so the tail matters only if two rows may fall in it.
    lumped_share = jnp.where(drawn.lumped, jax.nn.softmax(drawn.log_jumps), 0.0).sum(1)
    may_be_beyond = 1 - uniform < TAIL_MARGIN * lumped_share[own_group]
    return lax.cond(may_be_beyond.sum() > 1, continued, truncated)


def _invert(
    below: Float[Array, "groups atoms"], group: Int[Array, " rows"], uniform: Float[Array, " rows"]
) -> Int[Array, " rows"]:
    """Finds by bisection the first atom at which each row's group has more weight than its uniform."""
    level = uniform * below[group, -1]

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) // 2
        is_short = below[group, middle] < level
        return jnp.where(is_short, middle + 1, low), jnp.where(is_short, high, middle)

    start = jnp.zeros(len(group), jnp.int32), jnp.full(len(group), below.shape[1] - 1, jnp.int32)
    return lax.fori_loop(0, math.ceil(math.log2(below.shape[1])), halve, start)[1]
