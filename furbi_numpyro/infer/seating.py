"""The marginal sampler's scan over the rows (paper, S4.1 and S4.4).

Atoms that cannot be integrated out stay fixed during the scan, and all the empty ones, being draws from the base,
serve as the auxiliary atoms of a new cluster (the Reuse algorithm of Favaro and Teh, 2013).
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from furbi_numpyro.atoms.tallies import Tally
from furbi_numpyro.infer.state import Table
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.weights.law import WeightLaw


def seat_rows(
    stream: RandomStream, law: WeightLaw, tally: Tally, table: Table, group: Int[Array, " rows"]
) -> tuple[Int[Array, " rows"], Bool[Array, ""]]:
    """New labels, -1 where no atom can explain a row, and whether some row found no empty atom to consider."""
    urn, (num_atoms, num_groups) = law.urn(stream, table.counts, table.latent, group), table.counts.shape
    atom = jnp.arange(num_atoms, dtype=jnp.int32)

    def seat(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        (size, by_group, marks, held, fewest), (label, g, new_mark, row, scores) = carry, inputs
        own, in_group = atom == label, (jnp.arange(num_groups) == g)[:, None]
        size, by_group, held = size - own, by_group - (in_group & own), tally.move(held, -own.astype(size.dtype), row)
        empty = size == 0
        num_empty = empty.sum()
        log_open = urn.log_open(num_atoms - num_empty, g) - jnp.log(jnp.where(empty, num_empty, 1))
        scores += tally.log_predictive(held, row) + jnp.where(
            empty, log_open, urn.log_join(jnp.maximum(size, 1.0), by_group[g], marks, g)
        )
        label = jnp.where((scores == scores.max()) & (scores > -jnp.inf), atom, -1).max()
        chosen = atom == label
        carry = size + chosen, by_group + (in_group & chosen), jnp.where(empty, new_mark, marks)
        return (*carry, tally.move(held, chosen.astype(size.dtype), row), jnp.minimum(fewest, num_empty)), label

    gumbel = stream.gumbel((len(group), num_atoms))
    start = table.counts.sum(1), table.counts.T, urn.marks, tally.start, jnp.array(num_atoms)
    inputs = table.labels, group, urn.new_marks, tally.rows, gumbel + tally.log_likelihoods
    # Unrolled, the loop's own bookkeeping is a smaller part of so short a step.
    carry, labels = lax.scan(seat, start, inputs, unroll=8 if len(group) > 512 else 4 if len(group) > 64 else 1)
    return labels, carry[-1] == 0
