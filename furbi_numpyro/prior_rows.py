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

from furbi_numpyro.atoms.base import AtomLaw
from furbi_numpyro.atoms.likelihood import Atoms, of_rows
from furbi_numpyro.internals.jaxprs import jit_by_formula
from furbi_numpyro.numerics.special import select
from furbi_numpyro.numerics.streams import RandomStream, seed_of
from furbi_numpyro.weights.law import WeightLaw

# The measure is continued by this many jumps for each row.
JUMPS_PER_ROW = 4
# It is continued by at least this many.
FEWEST_JUMPS = 512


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
    num_rows = len(group)
    size = max(JUMPS_PER_ROW * num_rows, FEWEST_JUMPS)
    shared, own = law.prior_tail(stream, drawn.value, drawn.log_jumps, size)
    parts = [jnp.where(drawn.lumped, -jnp.inf, drawn.log_jumps), shared, *([] if own is None else [own])]
    log_jumps = jnp.concatenate([jnp.broadcast_to(x, (len(drawn.log_jumps), x.shape[1])) for x in parts], 1)
    labels = _invert(jax.nn.softmax(log_jumps).cumsum(1), group * (len(log_jumps) > 1), stream.uniform(group.shape))

    beyond = labels - len(atoms)
    # The last jump of each tail is the sum of all the later ones.
    is_alone = beyond % size == size - 1
    names = jnp.stack([beyond, jnp.where(beyond < size, 0, group), jnp.where(is_alone, jnp.arange(num_rows), 0)], 1)
    seed = stream.seeds()

    def with_further_atoms(values: Array) -> Array:
        further = base.project(base.draw(RandomStream(seed), (num_rows,)))
        places = jnp.unique(names, axis=0, return_inverse=True, size=num_rows)[1].ravel()
        return select(beyond >= 0, of_rows(further, places, group).astype(values.dtype), values)

    values = of_rows(atoms, jnp.minimum(labels, len(atoms) - 1), group)
    return lax.cond((beyond >= 0).any(), with_further_atoms, lambda values: values, values)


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
