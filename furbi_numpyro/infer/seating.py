"""The marginal sampler's scan over the rows (paper, S4.1 and S4.4).

Atoms that cannot be integrated out stay fixed during the scan, and all the empty ones, being draws from the base,
serve as the auxiliary atoms of a new cluster (the Reuse algorithm of Favaro and Teh, 2013).
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.atoms.conjugate import Conjugate
from furbi_numpyro.atoms.moments import Moments
from furbi_numpyro.infer.state import Table
from furbi_numpyro.numerics.noise import Noise
from furbi_numpyro.numerics.special import select
from furbi_numpyro.weights.law import WeightLaw


class FixedAtoms:
    """The rows' likelihoods are known before the scan."""

    start: Any = None
    rows: Any = None

    def __init__(self, log_likelihoods: Float[Array, "atoms rows"]) -> None:
        self.log_likelihoods: Array | float = log_likelihoods.T

    def weigh(
        self, held: Any, own: Bool[Array, " atoms"], row: Any, group: Int[Array, ""]
    ) -> tuple[Array | float, Any]:
        """The rest of the row's log likelihoods, and what each atom would hold if the row left or joined it."""
        return 0.0, held


class CollapsedAtoms(FixedAtoms):
    """The scan carries each cluster's moments, as offsets from those it started with so that no digits drift away."""

    def __init__(self, model: Conjugate, moments: Moments) -> None:
        self.model, self.centre, self.log_likelihoods = model, moments.mean * (moments.count[..., None] > 0), 0.0
        self.start = moments._replace(mean=jnp.zeros_like(moments.mean)), model.log_potential(moments)
        self.rows = model.blocks

    def weigh(self, held: tuple[Moments, Array], own: Array, row: Array, group: Array) -> tuple[Array, Any]:
        moments, potential = held
        num_groups, seen, sign = moments.count.shape[1], ~jnp.isnan(row).any(-1), jnp.where(own, -1.0, 1.0)
        seen = seen[None] if num_groups == 1 else seen & (jnp.arange(num_groups) == group)[:, None]
        offset = jnp.where(seen[..., None], row - self.centre, 0.0)
        toggled = moments.combine(Moments(sign[:, None, None] * seen, offset, jnp.zeros_like(moments.scatter)))
        new_potential = self.model.log_potential(self._absolute(toggled))
        others = self._absolute(select(own, toggled, moments))
        return sign * (new_potential - potential) + self.model.log_increment(others, row, seen), (
            toggled,
            new_potential,
        )

    def _absolute(self, moments: Moments) -> Moments:
        return moments._replace(mean=self.centre + moments.mean)


def seat_rows(
    noise: Noise, law: WeightLaw, atoms: FixedAtoms, table: Table, group: Int[Array, " rows"]
) -> tuple[Int[Array, " rows"], Bool[Array, ""]]:
    """New labels, -1 where no atom can explain a row, and whether some row found no empty atom to consider."""
    urn, (num_atoms, num_groups) = law.urn(noise, table.counts, table.latent, group), table.counts.shape
    atom = jnp.arange(num_atoms, dtype=jnp.int32)

    def seat(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        (size, by_group, marks, held, fewest), (label, g, new_mark, row, scores) = carry, inputs
        own, in_group = atom == label, (jnp.arange(num_groups) == g)[:, None]
        size, by_group = size - own, by_group - (in_group & own)
        empty = size == 0
        num_empty = empty.sum()
        log_open = urn.log_open(num_atoms - num_empty, g) - jnp.log(jnp.where(empty, num_empty, 1))
        log_predictive, toggled = atoms.weigh(held, own, row, g)
        scores += log_predictive + jnp.where(
            empty, log_open, urn.log_join(jnp.maximum(size, 1.0), by_group[g], marks, g)
        )
        label = jnp.where((scores == scores.max()) & (scores > -jnp.inf), atom, -1).max()
        chosen = atom == label
        carry = size + chosen, by_group + (in_group & chosen), jnp.where(empty, new_mark, marks)
        return (*carry, select(own != chosen, toggled, held), jnp.minimum(fewest, num_empty)), label

    gumbel = -jnp.log(noise.exponential((len(group), num_atoms)))
    start = table.counts.sum(1), table.counts.T, urn.marks, atoms.start, jnp.array(num_atoms)
    inputs = table.labels, group, urn.new_marks, atoms.rows, gumbel + atoms.log_likelihoods
    carry, labels = lax.scan(seat, start, inputs, unroll=4 if len(group) > 64 else 1)
    return labels, carry[-1] == 0
