"""The marginal sampler's scan over the rows (paper, S4.1 and S4.4).

Atoms that cannot be integrated out stay fixed during the scan, and all the empty ones, being draws from the base,
serve as the auxiliary atoms of a new cluster (the Reuse algorithm of Favaro and Teh, 2013).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.atoms.conjugate import Conjugate
from furbi_numpyro.atoms.moments import Moments
from furbi_numpyro.infer.state import Table
from furbi_numpyro.numerics.noise import Noise
from furbi_numpyro.weights.law import WeightLaw


class FixedAtoms:
    """The rows' likelihoods are known before the scan."""

    start: Any = None
    rows: Any = None

    def __init__(self, log_likelihoods: Float[Array, "atoms rows"]) -> None:
        self.log_likelihoods: Array | float = log_likelihoods.T

    def change(self, carry: Any, on_atom: Float[Array, " atoms"], row: Any, group: Int[Array, ""]) -> Any:
        return carry

    def log_predictive(self, carry: Any, row: Any, group: Int[Array, ""]) -> Array | float:
        return 0.0


class CollapsedAtoms(FixedAtoms):
    """The scan carries each cluster's moments, as offsets from those it started with so that no digits drift away."""

    def __init__(self, model: Conjugate, moments: Moments) -> None:
        self.model, self.centre, self.log_likelihoods = model, moments.mean * (moments.count[..., None] > 0), 0.0
        self.start, self.rows = moments._replace(mean=jnp.zeros_like(moments.mean)), model.blocks

    def change(self, carry: Moments, on_atom: Array, row: Array, group: Array) -> Moments:
        """Adds the row where `on_atom` is 1 and takes it away where that is -1."""
        num_groups, seen = carry.count.shape[1], ~jnp.isnan(row).any(-1)
        count = on_atom[:, None, None] * (
            seen if num_groups == 1 else seen & (jnp.arange(num_groups) == group)[:, None]
        )
        offset = jnp.where(count[..., None] != 0, row - self.centre, 0.0)
        return carry.combine(Moments(count, offset, jnp.zeros_like(carry.scatter)))

    def log_predictive(self, carry: Moments, row: Array, group: Array) -> Array:
        return self.model.log_predictive(carry._replace(mean=self.centre + carry.mean), row, group)


def seat_rows(
    noise: Noise, law: WeightLaw, atoms: FixedAtoms, table: Table, group: Int[Array, " rows"]
) -> tuple[Int[Array, " rows"], Bool[Array, ""]]:
    """New labels, -1 where no atom can explain a row, and whether some row found no empty atom to consider."""
    urn, (num_atoms, num_groups) = law.urn(noise, table.counts, table.latent, group), table.counts.shape
    atom = jnp.arange(num_atoms, dtype=jnp.int32)

    def seat(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        (size, by_group, marks, held, fewest), (label, g, new_mark, row, scores) = carry, inputs
        leaving, in_group = (atom == label).astype(size.dtype), (jnp.arange(num_groups) == g)[:, None]
        size, by_group, held = size - leaving, by_group - in_group * leaving, atoms.change(held, -leaving, row, g)
        empty = size == 0
        num_empty = empty.sum()
        log_open = urn.log_open(num_atoms - num_empty, g) - jnp.log(num_empty)
        scores += jnp.where(empty, log_open, urn.log_join(jnp.maximum(size, 1.0), by_group[g], marks, g))
        scores += atoms.log_predictive(held, row, g)
        label = jnp.where((scores == scores.max()) & (scores > -jnp.inf), atom, -1).max()
        joining = (atom == label).astype(size.dtype)
        marks = jnp.where(empty, new_mark, marks)
        held = atoms.change(held, joining, row, g)
        return (size + joining, by_group + in_group * joining, marks, held, jnp.minimum(fewest, num_empty)), label

    gumbel = -jnp.log(noise.exponential((len(group), num_atoms)))
    start = table.counts.sum(1), table.counts.T, urn.marks, atoms.start, jnp.array(num_atoms)
    inputs = table.labels, group, urn.new_marks, atoms.rows, gumbel + atoms.log_likelihoods
    carry, labels = jax.jit(lambda *args: lax.scan(seat, *args))(start, inputs)
    return labels, carry[-1] == 0
