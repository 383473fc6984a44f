"""Cholesky factors and triangular solves for batches of small matrices.

LAPACK is called once per matrix, which costs far more than the arithmetic of a 2 by 2 one. Small sizes are written
out entry by entry instead, so that they fuse into one loop over the batch.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from furbi_numpyro.internals import lapack
from furbi_numpyro.numerics.parameters import as_floats

UNROLLED_SIZE = 4  # The written-out program, and so the time to compile it, grows as the cube of the size.


def matmul(a: Float[Array, "*batch i j"], b: Float[Array, "*batch j k"]) -> Float[Array, "*batch i k"]:
    """Multiplies at full precision; by default a GPU would round the factors to TF32."""
    if a.shape[-1] <= UNROLLED_SIZE:
        return sum((a[..., :, j, None] * b[..., None, j, :] for j in range(a.shape[-1])), jnp.zeros((), a.dtype))
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def outer_square(a: Float[Array, "*batch i j"]) -> Float[Array, "*batch i i"]:
    return matmul(a, a.mT)


def diagonal(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    return jnp.stack([a[..., i, i] for i in range(a.shape[-1])], -1) if _is_small(a) else jnp.diagonal(a, 0, -2, -1)


def half_log_det(factor: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """Returns half the log determinant of the matrix whose Cholesky factor is given."""
    return jnp.log(diagonal(factor)).sum(-1)


def cholesky(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    if not _is_small(a):
        return lapack.cholesky(as_floats(a))
    size, zero = a.shape[-1], jnp.zeros(a.shape[:-2], a.dtype)
    factor = [[zero] * size for _ in range(size)]
    for i in range(size):
        for j in range(i + 1):
            rest = a[..., i, j] - sum(factor[i][p] * factor[j][p] for p in range(j))
            factor[i][j] = jnp.sqrt(rest) if i == j else rest / factor[j][j]
    return jnp.stack([jnp.stack(row, -1) for row in factor], -2)


def solve_lower(factor: Float[Array, "*batch n n"], b: Float[Array, "*batch n k"]) -> Float[Array, "*batch n k"]:
    """Returns `inv(factor) @ b` for a lower triangular factor."""
    if not _is_small(factor):
        batch = jnp.broadcast_shapes(factor.shape[:-2], b.shape[:-2])
        factor, b = jnp.broadcast_to(factor, batch + factor.shape[-2:]), jnp.broadcast_to(b, batch + b.shape[-2:])
        return lapack.solve(as_floats(factor), as_floats(b))
    rows: list[Array] = []
    for i in range(factor.shape[-1]):
        rows.append((b[..., i, :] - sum(factor[..., i, j, None] * rows[j] for j in range(i))) / factor[..., i, i, None])
    return jnp.stack(rows, -2)


def solve_upper(factor: Float[Array, "*batch n n"], b: Float[Array, "*batch n k"]) -> Float[Array, "*batch n k"]:
    """Returns `inv(factor.T) @ b` for a lower triangular factor."""
    return solve_lower(factor.mT[..., ::-1, ::-1], b[..., ::-1, :])[..., ::-1, :]


def semidefinite_cholesky(corr: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, " n"]]:
    """Returns the Cholesky factor of a correlation matrix that may be singular, and which of its columns are zero.

    The factor is NaN if the matrix is not positive semi-definite.
    """
    size = corr.shape[-1]
    tolerance = 2 * size * jnp.finfo(corr.dtype).eps
    index = jnp.arange(size)

    def eliminate(rest: Array, j: Array | int) -> tuple[Array, tuple[Array, Array]]:
        pivot = rest[j, j]
        null = pivot <= tolerance
        column = jnp.where(null | (index < j), 0.0, rest[j] * lax.rsqrt(jnp.where(null, 1.0, pivot)))
        # Under a zero pivot the rest of the column must vanish too.
        indefinite = (pivot < -100 * tolerance) | (null & (index > j) & (rest[j] ** 2 > 100 * tolerance))
        return rest - column[:, None] * column, (jnp.where(indefinite, jnp.nan, column), null)

    if not _is_small(corr):
        columns, null = lax.scan(eliminate, corr, index)[1]
        return columns.T, null
    steps = []
    for j in range(size):
        corr, step = eliminate(corr, j)
        steps.append(step)
    return jnp.stack([column for column, _ in steps], -1), jnp.stack([null for _, null in steps])


def _is_small(a: Array) -> bool:
    return a.shape[-1] <= UNROLLED_SIZE
