"""Sufficient statistics of normal clusters.

Columns come in blocks that are independent given the atom: one block of all the columns under a full covariance, and
otherwise a block for each. The statistics are centred, since a raw sum of squares loses its digits far from zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from furbi_numpyro.numerics.passes import sum_rows

Means = Float[Array, "*atoms groups blocks width"]


class Moments(NamedTuple):
    count: Float[Array, "*atoms groups blocks"]  # type: ignore[assignment]
    mean: Means
    scatter: Float[Array, "*atoms groups blocks width width"]

    def combine(self, other: "Moments") -> "Moments":
        """The moments of the union; with negative counts in `other`, of the difference."""
        count = self.count + other.count
        share, gap = other.count / jnp.where(count > 0, count, 1.0), other.mean - self.mean
        mean = jnp.where(self.count[..., None] > 0, self.mean + share[..., None] * gap, other.mean)
        gap = jnp.where(self.count[..., None] > 0, gap, 0.0)
        scatter = self.scatter + other.scatter + (self.count * share)[..., None, None] * outer(gap)
        return Moments(count, mean, jnp.where(count[..., None, None] > 0, scatter, 0.0))


def outer(x: Float[Array, "*batch width"]) -> Float[Array, "*batch width width"]:
    return x[..., :, None] * x[..., None, :]


def summarize(
    rows: Float[Array, "rows blocks width"],
    weight: Float[Array, "rows blocks"] | None,
    labels: Int[Array, " rows"],
    group: Int[Array, " rows"],
    centre: Means,
) -> Moments:
    """The moments on each atom of `centre`, which should be near the means. Higher labels are left out."""
    num_atoms, num_groups = centre.shape[:2]
    flat_centre = centre.reshape(-1, *centre.shape[2:])

    def terms(bins: Array, chunk: tuple[Array, Array | None]) -> tuple[Array, Array, Array]:
        rows, weight = chunk
        seen = ~jnp.isnan(rows).any(-1)
        weight = jnp.where(seen, 1.0 if weight is None else weight, 0.0).astype(centre.dtype)
        residual = jnp.where(seen[..., None], jnp.where(seen[..., None], rows, 0.0) - flat_centre[bins], 0.0)
        return weight, weight[..., None] * residual, weight[..., None, None] * outer(residual)

    bins = labels if num_groups == 1 else labels * num_groups + group
    sums = sum_rows(terms, bins, (rows, weight), len(flat_centre))
    count, first, second = (x.reshape(num_atoms, num_groups, *x.shape[1:]) for x in sums)
    offset = first / jnp.where(count > 0, count, 1.0)[..., None]
    scatter = second - count[..., None, None] * outer(offset)
    return Moments(count, centre + offset, jnp.maximum(scatter, 0.0) if rows.shape[-1] == 1 else scatter)
