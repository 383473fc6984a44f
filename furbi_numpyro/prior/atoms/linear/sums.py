"""Sufficient statistics of clusters of regressions, in coordinates in which float32 can sum and factor them.

Beside an intercept, a covariate such as the year makes `X'X` singular to seven digits. So the sums are taken of
columns from which the earlier ones have been regressed out, which centres them. The prior's variates are rotated too,
since a vague prior in those coordinates is just as nearly singular. Any such coordinates give the same posterior.

They are taken around coefficients near each block's own, since a raw sum of squares would lose its digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.passes import sum_rows
from furbi_numpyro.numerics.special import look_up
from furbi_numpyro.prior.atoms.normal.statistics import outer

# The coordinates need not be exactly orthogonal, so they are found from at most this many evenly spaced rows.
MOST_ROWS = 256
# What is left of a column is only rounding if it is below this many units in the last place of the column.
ROUNDING = 8.0
# A covariate is resolved if the other columns leave more than this share of its size, which is 100 times its rounding.
LEAST_OWN_SHARE = 1e-5
# A share of at most this many units in the last place shows a column that the others determine exactly.
EXACT = 4

Square = Float[Array, "coefficients coefficients"]


Coefficients = Float[Array, "*atoms groups coefficients"]


class Basis(NamedTuple):
    """The coordinates `forward @ coefficients`, whose design is `design @ backward`.

    Attributes:
        length: That of each column of the new design, in the rows from which it was found.
    """

    forward: Square
    backward: Square
    length: Float[Array, " coefficients"]


@jax.jit
def orthogonal_basis(design: Float[Array, "rows coefficients"], observed: Bool[Array, " rows"]) -> Basis:
    """Runs Gram and Schmidt's process on the columns of the observed rows."""
    some = np.linspace(0, len(design) - 1, min(len(design), MOST_ROWS)).astype(np.int32)
    columns = lax.stop_gradient(jnp.where(observed[some, None], design[some], 0.0))
    place = jnp.arange(design.shape[1])
    least_squares = (ROUNDING * jnp.finfo(columns.dtype).eps) ** 2 * (columns**2).sum(0)

    def regress_out(index: Array, carry: tuple[Array, Square, Square]) -> tuple[Array, Square, Square]:
        columns, forward, backward = carry
        products = (columns[:, index, None] * columns).sum(0)
        is_usable = (place > index) & (products[index] > least_squares[index])
        slopes = jnp.where(is_usable, products / products[index], 0.0)
        forward = forward + (place[:, None] == index) * slopes
        return columns - columns[:, index, None] * slopes, forward, backward - backward[:, index, None] * slopes

    identity = jnp.eye(len(place))
    columns, forward, backward = lax.fori_loop(0, len(place) - 1, regress_out, (columns, identity, identity))
    return Basis(forward, backward, jnp.sqrt((columns**2).sum(0)))


@jax.jit
def graded_factor(
    basis: Basis, factor: Float[Array, "groups coefficients coefficients"]
) -> Float[Array, "groups coefficients coefficients"]:
    """Returns the prior's factors in the new coordinates, with the directions that the rows inform most apart.

    Householder's reflections make the first group's factor triangular, taking the longest row first. All the groups
    get the same ones, which leaves their correlations as they are.
    """
    factor = linalg.matmul(basis.forward, factor)
    place = jnp.arange(factor.shape[-1])

    def reflect(index: Array, carry: tuple[Square, Square]) -> tuple[Square, Square]:
        rows, _ = carry
        remaining = jnp.where(place >= index, rows, 0.0)
        longest = remaining[jnp.argmax((remaining**2).sum(1))]
        length = jnp.sqrt((longest**2).sum())
        normal = longest + (place == index) * jnp.where(longest[index] < 0, -length, length)
        normal = jnp.where(length > 0, normal * lax.rsqrt(0.5 * (normal**2).sum()), 0.0)
        rows, rotation = (each - (each * normal).sum(1, keepdims=True) * normal for each in carry)
        return rows, rotation

    rows = lax.stop_gradient(basis.length[:, None] * factor[0])
    rows /= jnp.maximum(jnp.abs(rows).max(), jnp.finfo(rows.dtype).tiny)
    _, rotation = lax.fori_loop(0, len(place) - 1, reflect, (rows, jnp.eye(len(place))))
    return linalg.matmul(factor, rotation)


def unresolved_column(design: Float[np.ndarray, "rows coefficients"]) -> int | None:
    """Finds a covariate that differs from a combination of the earlier ones by hardly more than its rounding."""
    if jnp.result_type(float) == np.float64:
        return None
    exact = max(EXACT * np.finfo(design.dtype if design.dtype.kind == "f" else float).eps, 1e-13)
    columns = design[:: max(len(design) // 4096, 1)].astype(float).T
    earlier = np.empty((0, columns.shape[1]))
    for index, column in enumerate(columns):
        own = column - (earlier @ column) @ earlier
        own -= (earlier @ own) @ earlier
        length = np.linalg.norm(own)
        if length > LEAST_OWN_SHARE * np.linalg.norm(column):
            earlier = np.vstack([earlier, own / length])
        elif length > exact * np.linalg.norm(column):
            return index
    return None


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


def times(matrix: Float[Array, "*#batch i j"], vector: Float[Array, "*#batch j"]) -> Float[Array, "*batch i"]:
    """Multiplies a vector by a matrix, for each of a batch."""
    return linalg.matmul(matrix, vector[..., None])[..., 0]
