"""Sufficient statistics of normal clusters.

Columns come in blocks that are independent given the atom: one block of all the columns under a full covariance, and
otherwise a block for each. The statistics are centred, since a raw sum of squares loses its digits far from zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from furbi_numpyro.numerics.passes import sum_rows
from furbi_numpyro.numerics.special import look_up
from furbi_numpyro.prior.atoms.base import Conjugate
from furbi_numpyro.prior.atoms.likelihood import Atoms, of_groups

Means = Float[Array, "*atoms groups blocks width"]


class Moments(NamedTuple):
    """Each block's count or total weight of rows, their mean, and their scatter matrix around it."""

    count: Float[Array, "*atoms groups blocks"]  # type: ignore[assignment]
    mean: Means
    scatter: Float[Array, "*atoms groups blocks width width"]

    def combine(self, other: "Moments") -> "Moments":
        """Returns the moments of the union."""
        count = self.count + other.count
        share = other.count / jnp.where(count > 0, count, 1.0)
        gap = other.mean - self.mean
        mean = jnp.where(self.count[..., None] > 0, self.mean + share[..., None] * gap, other.mean)
        gap = jnp.where(self.count[..., None] > 0, gap, 0.0)
        scatter = self.scatter + other.scatter + (self.count * share)[..., None, None] * outer(gap)
        return Moments(count, mean, jnp.where(count[..., None, None] > 0, scatter, 0.0))

    def and_empty(self) -> "Moments":
        """Appends an empty cluster, so that the prior's terms come from the same code as the clusters' do."""
        return Moments(*(jnp.pad(x, [(0, 1)] + [(0, 0)] * (x.ndim - 1)) for x in self))


class NormalConjugate(Conjugate):
    """What the normal pairs share: their statistics are `Moments`.

    Attributes:
        blocks: The rows, cut into blocks of columns.
        row_weight: Each entry's precision, where the likelihood has a scale for each row.
    """

    blocks: Float[Array, "rows blocks width"]
    row_weight: Float[Array, "rows blocks"] | None = None

    def summarize(self, labels: Int[Array, " rows"], centres: Atoms) -> Moments:
        means = centres[..., 0] if self.base.has_covariance else centres
        centre = means.reshape(*centres.shape[:2], *self.blocks.shape[1:])
        return moments_by_atom(self.blocks, self.row_weight, labels, self.rows.group, centre)

    def combine(self, first: Moments, second: Moments) -> Moments:
        return first.combine(second)

    def features(self, statistics: Moments) -> Float[Array, "rows features"]:
        count, mean, scatter = statistics
        variance = jnp.diagonal(scatter, 0, -2, -1).sum(0) / jnp.maximum(count.sum(0), 1.0)[:, None]
        points = (self.blocks - of_groups(mean, self.rows.group)) * lax.rsqrt(jnp.where(variance > 0, variance, 1.0))
        return jnp.where(jnp.isnan(points), 0.0, points).reshape(len(points), -1)

    def initial_atoms(self, labels: Int[Array, " rows"], num_atoms: int) -> Atoms:
        typical = jnp.nan_to_num(jnp.nanmean(self.blocks, 0))
        blocks = jnp.where(jnp.isnan(self.blocks), typical, self.blocks)
        centre = jnp.broadcast_to(typical, (num_atoms, self.base.shape[0], *typical.shape))
        return self.estimate(moments_by_atom(blocks, self.row_weight, labels, self.rows.group, centre))

    def centred(self, statistics: Moments) -> Moments:
        """Gives the empty blocks a mean of zero, since an atom from a vague prior would cost new rows their digits."""
        return statistics._replace(mean=jnp.where(statistics.count[..., None] > 0, statistics.mean, 0.0))


def outer(x: Float[Array, "*batch width"]) -> Float[Array, "*batch width width"]:
    return x[..., :, None] * x[..., None, :]


def moments_by_atom(
    rows: Float[Array, "rows blocks width"],
    weight: Float[Array, "rows blocks"] | None,
    labels: Int[Array, " rows"],
    group: Int[Array, " rows"],
    centre: Means,
) -> Moments:
    """Returns the moments on each atom of `centre`, which should be near the means. Higher labels are left out."""
    num_atoms, num_groups = centre.shape[:2]
    flat_centre = centre.reshape(-1, *centre.shape[2:])

    def products(bins: Array, chunk: tuple[Array, Array | None]) -> Array:
        """With a one before each residual, one outer product holds the count and both sums."""
        rows, weight = chunk
        seen = ~jnp.isnan(rows).any(-1, keepdims=True)
        residual = jnp.where(seen, rows, 0.0) - look_up(flat_centre, bins)
        padded = jnp.where(seen, jnp.pad(residual, [(0, 0), (0, 0), (1, 0)], constant_values=1.0), 0.0)
        terms = outer(padded)
        return terms if weight is None else terms * jnp.where(seen[..., 0], weight, 0.0)[..., None, None]

    bins = labels if num_groups == 1 else labels * num_groups + group
    sums = sum_rows(products, bins, (rows, weight), len(flat_centre))
    sums = sums.reshape(num_atoms, num_groups, *sums.shape[1:])
    count = sums[..., 0, 0]
    first = sums[..., 0, 1:]
    second = sums[..., 1:, 1:]
    offset = first / jnp.where(count > 0, count, 1.0)[..., None]
    scatter = second - count[..., None, None] * outer(offset)
    return Moments(count, centre + offset, jnp.maximum(scatter, 0.0) if rows.shape[-1] == 1 else scatter)
