"""A normal vector `x ~ N(0, covariance)` whose entries are measured as `gap`, each with its own `precision`.

The covariance may be singular, and a precision of zero means no measurement.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.special import cumsum, log_gamma_ratio

Matrix = Float[Array, "*#batch n n"]
Vector = Float[Array, "*#batch n"]

LARGEST_EXPANDED = 3  # The expansion avoids a Cholesky factor, but its terms double with each entry.
# Each factor of the expanded determinant is scaled by this, to centre its range in that of float32.
_SHRINK = 2.0**-16

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class DenseNormal(NamedTuple):
    """The law of `x`, with the two functions below as its methods."""

    covariance: Matrix

    def log_evidence(self, precision: Vector, gap: Vector) -> Float[Array, "*batch"]:
        return log_evidence(self.covariance, precision, gap)

    def condition(self, precision: Vector, gap: Vector, prior_draw: Vector, normal: Vector) -> Vector:
        return condition(self.covariance, precision, gap, prior_draw, normal)


def log_evidence(covariance: Matrix, precision: Vector, gap: Vector) -> Float[Array, "*batch"]:
    """Returns the log of the mean of `exp(-sum(precision (x - gap)^2) / 2)` over `x`."""
    gap = jnp.where(precision > 0, gap, 0.0)
    if gap.shape[-1] <= LARGEST_EXPANDED:
        return _expanded_log_evidence(covariance, precision, gap)
    root, factor = _innovation_factor(covariance, precision)
    white = linalg.solve_lower(factor, (root * gap)[..., None])[..., 0]
    return -0.5 * (white**2).sum(-1) - linalg.half_log_det(factor)


def condition(covariance: Matrix, precision: Vector, gap: Vector, prior_draw: Vector, normal: Vector) -> Vector:
    """Turns a prior draw of `x` into a posterior one, given standard normal noise (Matheron's rule)."""
    root, factor = _innovation_factor(covariance, precision)
    error = (root * jnp.where(precision > 0, gap - prior_draw, 0.0) + normal)[..., None]
    weights = root[..., None] * linalg.solve_upper(factor, linalg.solve_lower(factor, error))
    return prior_draw + linalg.matmul(covariance, weights)[..., 0]


def _expanded_log_evidence(covariance: Matrix, precision: Vector, gap: Vector) -> Float[Array, "*batch"]:
    """Expands `det(I + precision covariance)`, and the quadratic form, as sums over the subsets of the entries.

    No term is negative and only the last step divides by anything that varies over the batch, so it is one kernel.
    """
    size = gap.shape[-1]
    tolerance = 8 * jnp.finfo(gap.dtype).eps
    unit = [lax.rsqrt(covariance[..., i, i]) for i in range(size)]
    weight = [precision[..., i] * (covariance[..., i, i] * _SHRINK) for i in range(size)]

    def expand(j: int, errors: dict[int, Array], rest: dict[tuple[int, int], Array]) -> tuple[ArrayLike, ArrayLike]:
        """Returns the determinant of the entries from `j` on, and their quadratic form times it."""
        if j == size:
            return 1.0, 0.0
        pivot = jnp.maximum(rest[j, j], 0.0)
        later = range(j + 1, size)
        slope = {i: jnp.where(pivot > tolerance, rest[i, j] / jnp.maximum(pivot, tolerance), 0.0) for i in later}
        det_without, form_without = expand(j + 1, errors, rest)
        det_given, form_given = expand(
            j + 1,
            {i: errors[i] - slope[i] * errors[j] for i in later},
            {(i, k): rest[i, k] - slope[i] * rest[k, j] for i in later for k in range(j + 1, i + 1)},
        )
        form_with = pivot * form_given + errors[j] ** 2 * det_given
        return _SHRINK * det_without + weight[j] * pivot * det_given, _SHRINK * form_without + weight[j] * form_with

    corr = {(i, k): covariance[..., i, k] * unit[i] * unit[k] for i in range(size) for k in range(i + 1)}
    det, form = expand(0, {i: gap[..., i] * unit[i] for i in range(size)}, corr)
    return -0.5 * (jnp.divide(form, det) + (jnp.log(det) - size * math.log(_SHRINK)))


def root_of(precision: Vector) -> Vector:
    """Takes the square root, whose gradient is zero where nothing is measured."""
    return jnp.where(precision > 0, jnp.sqrt(jnp.where(precision > 0, precision, 1.0)), 0.0)


def measured_precision(covariance: Matrix, precision: Vector) -> Matrix:
    """Returns the precision matrix of the measurements themselves, with `x` integrated out."""
    root, factor = _innovation_factor(covariance, precision)
    return linalg.outer_square(linalg.solve_lower(factor, root[..., None] * jnp.eye(root.shape[-1])).mT)


def _innovation_factor(covariance: Matrix, precision: Vector) -> tuple[Vector, Matrix]:
    root = root_of(precision)
    identity = jnp.eye(precision.shape[-1])
    # A few units in the last place keep a singular covariance factorable under millions of rows.
    inflated = covariance * (1 + 2 * (len(identity) - 1) * jnp.finfo(precision.dtype).eps * identity)
    return root, linalg.cholesky(identity + root[..., :, None] * inflated * root[..., None, :])


def masked_log_density(
    mean: Float[Array, "#rows columns"],
    covariance: Float[Array, "#rows columns columns"],
    obs: Float[Array, "rows columns"],
    missing: Bool[Array, "rows columns"],
) -> Float[Array, " rows"]:
    """Returns the log density of each row's observed entries under a covariance of its own."""
    factor = linalg.cholesky(_identity_where(missing, covariance))
    residual = jnp.where(missing, 0.0, jnp.where(missing, 0.0, obs) - mean)
    white = linalg.solve_lower(factor, residual[..., None])[..., 0]
    return -0.5 * (white**2).sum(-1) - linalg.half_log_det(factor) - HALF_LOG_TWO_PI * (~missing).sum(-1)


def masked_student_log_density(
    df: Float[Array, " #rows"],
    centre: Float[Array, "#rows columns"],
    scale: Float[Array, "#rows columns columns"],
    obs: Float[Array, "rows columns"],
) -> Float[Array, " rows"]:
    """Returns Student's log density of each row's entries that are not NaN, under a `scale` matrix of its own."""
    missing = jnp.isnan(obs)
    at_centre = masked_log_density(centre, scale, centre, missing)
    half_form = at_centre - masked_log_density(centre, scale, obs, missing)
    half_seen = 0.5 * (~missing).sum(-1)
    constant = log_gamma_ratio(0.5 * df, half_seen) - half_seen * jnp.log(0.5 * df)
    return at_centre + constant - (0.5 * df + half_seen) * jnp.log1p(2 * half_form / df)


def fill_missing(
    mean: Float[Array, "rows columns"],
    precisions: Float[Array, "components columns columns"],
    component: Int[Array, " rows"],
    obs: Float[Array, "rows columns"],
    normal: Float[Array, "rows most_missing draws"],
) -> Float[Array, "rows columns draws"]:
    """Fills missing entries given the observed ones: with a draw for a standard `normal`, and their mean for zeros.

    Only the missing entries' block of each row's precision is factored. A row that lacks more than `normal` has room
    for stays as it is.
    """
    missing = jnp.isnan(obs)
    place = jnp.arange(normal.shape[1])
    rank = cumsum(missing.T).T - 1
    is_gap = missing[:, None] & (rank[:, None] == place[:, None])
    gaps = jnp.argmax(is_gap, 2)
    of_gaps = precisions[component[:, None], gaps]
    factor = linalg.cholesky(_identity_where(~is_gap.any(2), jnp.take_along_axis(of_gaps, gaps[:, None], 2)))
    pull = (of_gaps * jnp.where(missing, 0.0, obs - mean)[:, None]).sum(2, keepdims=True)
    residual = linalg.solve_upper(factor, normal - linalg.solve_lower(factor, pull))
    drawn = mean[..., None] + jnp.take_along_axis(residual, rank[..., None], 1, mode="clip")
    return jnp.where((missing & (rank[:, -1:] < len(place)))[..., None], drawn, obs[..., None])


def precision_of(covariance: Matrix) -> Matrix:
    """Inverts covariance matrices. Rounding must not leave a block of the result without a Cholesky factor."""
    size = covariance.shape[-1]
    return linalg.inverse(linalg.cholesky(covariance)) * (
        1 + 2 * size * jnp.finfo(covariance.dtype).eps * jnp.eye(size)
    )


def _identity_where(dropped: Bool[Array, "*batch n"], matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return jnp.where(dropped[..., :, None] | dropped[..., None, :], jnp.eye(matrix.shape[-1]), matrix)
