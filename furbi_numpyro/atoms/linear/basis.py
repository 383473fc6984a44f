"""Coordinates for a regression's coefficients in which float32 can sum and factor its products.

Beside an intercept, a covariate such as the year makes `X'X` singular to seven digits. So the sums are taken of
columns from which the earlier ones have been regressed out, which centres them. The prior's variates are rotated too,
since a vague prior in those coordinates is just as nearly singular. Any such coordinates give the same posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from furbi_numpyro.numerics import linalg

# The coordinates need not be exactly orthogonal, so they are found from at most this many evenly spaced rows.
MOST_ROWS = 256
# What is left of a column is only rounding if it is below this many units in the last place of the column.
ROUNDING = 8.0
# A covariate is resolved if the other columns leave more than this share of its size, which is 100 times its rounding.
LEAST_OWN_SHARE = 1e-5
# A share of at most this many units in the last place shows a column that the others determine exactly.
EXACT = 4

Square = Float[Array, "coefficients coefficients"]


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
