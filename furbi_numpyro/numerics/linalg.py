"""Cholesky factors and triangular solves for batches of small matrices.

On a CPU, LAPACK is called once per matrix, which costs far more than the arithmetic of a small one. Nor can a native
kernel call it, and in jaxlib 0.10 several large batches at once can hang. So the smallest
sizes are written out entry by entry, and the others are loops over the columns with the batch on the last axis.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.special import entry_at

UNROLLED_SIZE = 3  # The written-out program, and so the time to compile it, grows as the cube of the size.


def matmul(a: Float[Array, "*#batch i j"], b: Float[Array, "*#batch j k"]) -> Float[Array, "*batch i k"]:
    """Multiplies at full precision; by default a GPU would round the factors to TF32."""
    if a.shape[-1] <= UNROLLED_SIZE:
        terms = [a[..., :, j, None] * b[..., None, j, :] for j in range(a.shape[-1])]
        return sum(terms[1:], jnp.asarray(terms[0]))
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def outer_square(a: Float[Array, "*batch i j"]) -> Float[Array, "*batch i i"]:
    return matmul(a, a.mT)


def diagonal(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    return jnp.reshape(a, (*a.shape[:-2], a.shape[-1] ** 2))[..., :: a.shape[-1] + 1]


def half_log_det(factor: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """Returns half the log determinant of the matrix whose Cholesky factor is given."""
    return jnp.log(diagonal(factor)).sum(-1)


@jax.jit
def cholesky(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Returns the lower factor of a symmetric matrix, with NaN in it unless the matrix is positive definite."""
    size = a.shape[-1]
    a = as_floats(a)
    if size == 1:
        return jnp.sqrt(a)
    if not _is_small(a):
        return lax.platform_dependent(a, cpu=_cholesky_by_columns, default=jnp.linalg.cholesky)
    factor = [[jnp.zeros(a.shape[:-2], a.dtype)] * size for _ in range(size)]
    for i in range(size):
        for j in range(i + 1):
            rest = a[..., i, j] - sum(factor[i][p] * factor[j][p] for p in range(j))
            factor[i][j] = jnp.sqrt(rest) if i == j else rest / factor[j][j]
    return jnp.stack([jnp.stack(row, -1) for row in factor], -2)


@jax.jit
def solve_lower(factor: Float[Array, "*#batch n n"], b: Float[Array, "*#batch n k"]) -> Float[Array, "*batch n k"]:
    """Returns `inv(factor) @ b` for a lower triangular factor."""
    if factor.shape[-1] == 1:
        return b / factor
    if not _is_small(factor):
        batch = jnp.broadcast_shapes(factor.shape[:-2], b.shape[:-2])
        factor, b = (jnp.broadcast_to(as_floats(x), batch + x.shape[-2:]) for x in (factor, b))
        return lax.platform_dependent(factor, b, cpu=_solve_by_columns, default=_solve_by_library)
    rows: list[Array] = []
    for i in range(factor.shape[-1]):
        rows.append((b[..., i, :] - sum(factor[..., i, j, None] * rows[j] for j in range(i))) / factor[..., i, i, None])
    return jnp.stack(rows, -2)


def solve_upper(factor: Float[Array, "*#batch n n"], b: Float[Array, "*#batch n k"]) -> Float[Array, "*batch n k"]:
    """Returns `inv(factor.T) @ b` for a lower triangular factor."""
    if factor.shape[-1] == 1:
        return b / factor
    return solve_lower(factor.mT[..., ::-1, ::-1], b[..., ::-1, :])[..., ::-1, :]


def inverse(factor: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Returns the inverse of the matrix whose Cholesky factor is given."""
    return outer_square(solve_lower(factor, jnp.eye(factor.shape[-1])).mT)


@jax.jit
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


def semidefinite_root(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Returns a lower factor of positive semi-definite matrices, with zeros for what is below their rounding."""
    is_zero = diagonal(a) <= 0
    length = jnp.sqrt(jnp.where(is_zero, 1.0, diagonal(a)))[..., None]
    factor = jnp.vectorize(lambda corr: semidefinite_cholesky(corr)[0], signature="(n,n)->(n,n)")
    return length * factor(a / length / length.mT)


@jax.jit
def cholesky_of_squares(a: Float[Array, "*batch m n"]) -> Float[Array, "*batch n n"]:
    """Returns the lower factor of `a.T @ a`, by Gram and Schmidt's process. Forming that would lose half the digits."""
    size = a.shape[-1]
    index = jnp.arange(size, dtype=jnp.uint32)

    def regress_out(rest: Float[Array, "n m batch"], j: Array) -> tuple[Array, Float[Array, "n batch"]]:
        pivot = entry_at(rest, j)
        direction = pivot * lax.rsqrt((pivot**2).sum(0))
        column = jnp.where(index[:, None] >= j, (rest * direction).sum(1), 0.0)
        return rest - column[:, None] * direction, column

    return lax.scan(regress_out, _batch_last(a.mT), index)[1].T.reshape(*a.shape[:-2], size, size)


def _cholesky_by_columns(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    index = jnp.arange(a.shape[-1], dtype=jnp.uint32)

    def eliminate(rest: Float[Array, "n n batch"], j: Array) -> tuple[Array, Float[Array, "n batch"]]:
        row = entry_at(rest, j)
        column = jnp.where(index[:, None] >= j, row / jnp.sqrt(entry_at(row, j)), 0.0)
        return rest - column[:, None] * column, column

    return lax.scan(eliminate, _batch_last((a + a.mT) / 2), index)[1].T.reshape(a.shape)


def _solve_by_columns(factor: Float[Array, "*batch n n"], b: Float[Array, "*batch n k"]) -> Float[Array, "*batch n k"]:
    def substitute(rest: Float[Array, "n k batch"], step: tuple[Array, Array]) -> tuple[Array, Float[Array, "k batch"]]:
        j, column = step
        row = entry_at(rest, j) / entry_at(column, j)
        return rest - column[:, None] * row, row

    steps = jnp.arange(factor.shape[-1], dtype=jnp.uint32), _batch_last(factor.mT)
    return jnp.moveaxis(lax.scan(substitute, _batch_last(b), steps)[1], -1, 0).reshape(b.shape)


def _solve_by_library(factor: Float[Array, "*batch n n"], b: Float[Array, "*batch n k"]) -> Float[Array, "*batch n k"]:
    return lax.linalg.triangular_solve(factor, b, left_side=True, lower=True)


def _batch_last(a: Float[Array, "*batch i j"]) -> Float[Array, "i j flat_batch"]:
    return jnp.moveaxis(a.reshape(math.prod(a.shape[:-2]), *a.shape[-2:]), 0, -1)


def _is_small(a: Array) -> bool:
    return a.shape[-1] <= UNROLLED_SIZE
