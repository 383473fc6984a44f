"""Normal log densities of rows with missing entries, with the atoms on the leading axis and the rows on the last."""

from functools import partial, reduce

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.gaussian import HALF_LOG_TWO_PI
from furbi_numpyro.numerics.passes import FEW_GROUPS, take_by_group


def log_density(
    atoms: Float[Array, "atoms #groups *atom"],
    scale: Float[Array, "#rows *columns"] | None,
    obs: Float[Array, "rows *columns"],
    group: Int[Array, " rows"],
    most_missing: int | None,
) -> Float[Array, "atoms rows"]:
    """Evaluates every row under means with a given scale, or atoms that carry variances or a covariance matrix."""
    if obs.ndim == 1:
        atoms = atoms[:, :, None]
        obs = obs[:, None]
        scale = None if scale is None else scale[:, None]
    obs = obs.astype(atoms.dtype)
    if scale is None and atoms.shape[-1] > 2:
        return _full(atoms[..., 0], atoms[..., 1:], obs, group, most_missing)

    def per_row(values: Float[Array, "atoms #groups columns"]) -> Float[Array, "columns atoms #rows"]:
        return take_by_group(jnp.moveaxis(values, -1, 0), group)

    if scale is None:
        mean = per_row(atoms[..., 0])
        precision = per_row(lax.rsqrt(atoms[..., 1]))
        log_scale = per_row(0.5 * jnp.log(atoms[..., 1]))
    else:
        mean = per_row(atoms)
        precision = 1 / scale.T[:, None]
        log_scale = jnp.log(scale).T[:, None]
    seen = ~jnp.isnan(obs.T)[:, None]
    residual = (jnp.where(seen, obs.T[:, None], 0.0) - mean) * precision
    terms = jnp.where(seen, -0.5 * residual**2 - (log_scale + HALF_LOG_TWO_PI), 0.0)
    return sum(terms[1:], terms[0]) if len(terms) <= 8 else terms.sum(0)


def _full(
    mean: Float[Array, "atoms #groups columns"],
    covariance: Float[Array, "atoms #groups columns columns"],
    obs: Float[Array, "rows columns"],
    group: Int[Array, " rows"],
    most_missing: int | None,
) -> Float[Array, "atoms rows"]:
    """Integrates the missing entries out of the precision matrix, at a cost that the patterns do not add to."""
    columns = obs.shape[1]
    most_missing = columns - 1 if most_missing is None else min(most_missing, columns - 1)
    factor = linalg.cholesky(covariance)
    whiten = linalg.solve_lower(factor, jnp.broadcast_to(jnp.eye(columns), factor.shape))
    missing = jnp.isnan(obs.T)
    residual = jnp.where(missing, 0.0, jnp.where(missing, 0.0, obs.T) - take_by_group(mean.mT, group))

    def times(matrix: Float[Array, "atoms #groups i j"], vectors: Float[Array, "atoms j rows"]) -> Array:
        if matrix.shape[1] > FEW_GROUPS:
            by_column = (take_by_group(matrix[..., j].mT, group) * vectors[:, j, None] for j in range(columns))
            return reduce(jnp.add, by_column)
        products = (linalg.matmul(matrix[:, g], vectors) for g in range(1, matrix.shape[1]))
        result = linalg.matmul(matrix[:, 0], vectors)
        for g, product in enumerate(products, 1):
            result = jnp.where(group == g, product, result)
        return result

    white = times(whiten, residual)
    seen = (~missing).sum(0)
    result = -0.5 * _sum_of_squares(white) - take_by_group(linalg.half_log_det(factor), group) - HALF_LOG_TWO_PI * seen
    if most_missing:
        precision = linalg.matmul(whiten.mT, whiten)

        def correction(bound: int) -> Array:
            if not bound:
                return jnp.zeros_like(result)
            return _missing_correction(precision, times(whiten.mT, white), missing, group, bound)

        # The cost grows as the cube of the bound, so these rows get the least that they need of a few.
        bounds = sorted({0, *(bound for bound in (2, 4) if bound < most_missing - 1), most_missing})
        needed = jnp.where(seen > 0, columns - seen, 0).max()
        result += lax.switch((needed > jnp.array(bounds[:-1])).sum(), [partial(correction, bound) for bound in bounds])
    return jnp.where(seen > 0, jnp.where(columns - seen > most_missing, jnp.nan, result), 0.0)


def _sum_of_squares(x: Float[Array, "atoms columns rows"]) -> Float[Array, "atoms rows"]:
    columns = x.shape[1]
    return (x**2).sum(1) if columns > 8 else sum((x[:, j] ** 2 for j in range(1, columns)), x[:, 0] ** 2)


def _missing_correction(
    precision: Float[Array, "atoms #groups columns columns"],
    gradient: Float[Array, "atoms columns rows"],
    missing: Bool[Array, "columns rows"],
    group: Int[Array, " rows"],
    most_missing: int,
) -> Float[Array, "atoms rows"]:
    """Returns `(g' inv(P) g - log det P) / 2` for the missing block `P` of the precision and `g` of the gradient."""
    rank = jnp.where(missing, jnp.cumsum(missing, 0) - 1, -1)
    is_jth = rank == jnp.arange(most_missing)[:, None, None]
    used = is_jth.any(1)
    column = jnp.argmax(is_jth, 1)
    coordinate = group if precision.shape[1] > 1 else 0
    block = jnp.moveaxis(precision, 0, -1)[coordinate, column[:, None], column[None]]
    block = jnp.where((used[:, None] & used[None])[..., None], block, jnp.eye(most_missing)[..., None, None])
    gradient = jnp.where(used[..., None], gradient.T[jnp.arange(len(group)), column], 0.0)
    correction = jnp.zeros(gradient.shape[1:], gradient.dtype)
    for _ in range(most_missing):
        pivot = block[0, 0]
        correction += gradient[0] ** 2 / pivot - jnp.log(pivot)
        multiplier = block[0, 1:] / pivot
        block = block[1:, 1:] - multiplier[:, None] * block[0, 1:]
        gradient = gradient[1:] - multiplier * gradient[0]
    return 0.5 * correction.T
