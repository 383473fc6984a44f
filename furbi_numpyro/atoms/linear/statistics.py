"""Sufficient statistics of clusters of regressions.

They are taken around coefficients near each block's own, since a raw sum of squares would lose its digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from furbi_numpyro.atoms.normal.statistics import outer
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.passes import sum_rows
from furbi_numpyro.numerics.special import look_up

Coefficients = Float[Array, "*atoms groups coefficients"]


class Products(NamedTuple):
    """Each block's sums of products, of its design `X` and its residuals `r = y - X centre`.

    Attributes:
        gram: `X'X`.
        cross: `X'r`.
        squares: `r'r`.
    """

    count: Float[Array, "*atoms groups"]  # type: ignore[assignment]
    centre: Coefficients
    gram: Float[Array, "*atoms groups coefficients coefficients"]
    cross: Coefficients
    squares: Float[Array, "*atoms groups"]

    def around(self, centre: Coefficients) -> "Products":
        """Returns the same sums around other coefficients."""
        shift = centre - self.centre
        cross = self.cross - times(self.gram, shift)
        squares = self.squares - (shift * (self.cross + cross)).sum(-1)
        return Products(self.count, centre, self.gram, cross, jnp.maximum(squares, 0.0))

    def combine(self, other: "Products") -> "Products":
        """Returns the sums of the union, around the centre of the larger block."""
        centre = jnp.where((self.count >= other.count)[..., None], self.centre, other.centre)
        first = self.around(centre)
        second = other.around(centre)
        return Products(*map(jnp.add, first, second))._replace(centre=centre)


def products_by_atom(
    design: Float[Array, "rows coefficients"],
    response: Float[Array, " rows"],
    labels: Int[Array, " rows"],
    group: Int[Array, " rows"],
    centre: Coefficients,
) -> Products:
    """Returns the sums on each atom of `centre`. Higher labels are left out, and so are missing responses."""
    num_atoms, num_groups, size = centre.shape
    flat_centre = centre.reshape(-1, size)

    def products(bins: Array, chunk: tuple[Array, Array]) -> Array:
        """With a one and the residual after each row's covariates, one outer product holds all the sums."""
        design, response = chunk
        residual = response - (design * look_up(flat_centre, bins)).sum(1)
        extended = jnp.column_stack([design, jnp.ones_like(residual), residual])
        return outer(jnp.where(jnp.isnan(response)[:, None], 0.0, extended))

    bins = labels if num_groups == 1 else labels * num_groups + group
    sums = sum_rows(products, bins, (design, response), len(flat_centre))
    sums = sums.reshape(num_atoms, num_groups, size + 2, size + 2)
    count = sums[..., size, size]
    # An empty block's atom may come from a vague base, and would then cost the others their digits.
    centre = jnp.where(count[..., None] > 0, centre, 0.0)
    return Products(count, centre, sums[..., :size, :size], sums[..., :size, -1], sums[..., -1, -1])


def times(matrix: Float[Array, "*batch i j"], vector: Float[Array, "*batch j"]) -> Float[Array, "*batch i"]:
    """Multiplies a vector by a matrix, for each of a batch."""
    return linalg.matmul(matrix, vector[..., None])[..., 0]
