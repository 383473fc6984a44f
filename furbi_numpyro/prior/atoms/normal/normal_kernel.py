"""The normal likelihood, and its log densities of rows that have missing entries."""

from functools import partial, reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.entries import Entry
from furbi_numpyro.numerics.gaussian import HALF_LOG_TWO_PI, masked_log_density
from furbi_numpyro.numerics.parameters import as_floats, require_finite, require_positive
from furbi_numpyro.numerics.passes import FEW_GROUPS, take_by_group
from furbi_numpyro.prior.atoms.likelihood import Atoms, Likelihood, Obs, Values, less_offset, require_fits_rows


class NormalKernel(Likelihood):
    """A normal likelihood, centred on the atom. NaN entries of a row are integrated out.

    Args:
        scale: The standard deviation: a scalar, one per column for a diagonal multivariate normal, or any array that
            broadcasts against the rows. None takes the variance or covariance from the atom, which needs a
            `NormalInverseGammaBase` or a `NormalInverseWishartBase`.
        offset: What is added to each row's atom, such as `x @ beta`: any array that broadcasts against the rows. `obs`
            is then the response itself, and may be `Intervals`.

    Example:
        ```python
        likelihood = furbi.NormalKernel(0.5)
        ```
    """

    is_normal = True
    takes_intervals = True

    def __init__(self, scale: ArrayLike | None = None, *, offset: ArrayLike | None = None) -> None:
        self.scale = None if scale is None else require_positive("NormalKernel", "scale", scale)
        self.offset: Any = None if offset is None else require_finite("NormalKernel", "offset", offset)

    def __call__(self, atom: Values) -> dist.Distribution:
        mean, variance = self.normal_moments(atom)
        if variance.ndim > mean.ndim:
            return dist.MultivariateNormal(mean, variance)
        return dist.Normal(mean, jnp.sqrt(variance)).to_event(mean.ndim - 1)

    def log_prob(self, values: Values, obs: Obs) -> Float[Array, " rows"]:
        mean, variance = self.normal_moments(values)
        if variance.ndim > mean.ndim:
            # NumPyro's distribution would factor each row's matrix once more, by a LAPACK call that can hang.
            return masked_log_density(mean, variance, as_floats(obs), jnp.isnan(obs))
        return super().log_prob(values, obs)

    def log_probs(
        self, atoms: Atoms, obs: Obs, group: Int[Array, " rows"], most_missing: int | None = None
    ) -> Float[Array, "atoms rows"]:
        residuals = obs if self.offset is None else less_offset(obs, self.offset)
        return log_density(atoms, self.parameters(obs.ndim), residuals, group, most_missing)

    def sample(self, rng_key: Array, values: Values) -> Obs:
        mean, variance = self.normal_moments(values)
        normal = jax.random.normal(rng_key, mean.shape, mean.dtype)
        if variance.ndim > mean.ndim:
            return mean + linalg.matmul(linalg.cholesky(variance), normal[..., None])[..., 0]
        return mean + jnp.sqrt(variance) * normal

    def normal_moments(self, values: Values) -> tuple[Float[Array, "rows *columns"], Float[Array, "rows ..."]]:
        if self.offset is not None:
            mean, variance = self.split_offset()[0].normal_moments(values)
            shifted = mean + self.offset
            return shifted, jnp.broadcast_to(variance, shifted.shape + variance.shape[mean.ndim :])
        if self.scale is not None:
            return values, jnp.broadcast_to(jnp.square(self.scale), values.shape)
        return values[..., 0], values[..., 1] if values.shape[-1] == 2 else values[..., 1:]

    def parameters(self, obs_ndim: int) -> Float[Array, "#rows *columns"] | None:
        scale = None if self.scale is None else as_floats(self.scale)
        return None if scale is None else scale.reshape((1,) * (obs_ndim - scale.ndim) + scale.shape)

    def with_parameters(self, parameters: Float[Array, "#rows *columns"]) -> Self:
        return self._replace(scale=parameters)

    def split_offset(self) -> tuple[Self, Float[Array, "*#rows_columns"] | None]:
        return (self, None) if self.offset is None else (self._replace(offset=None), self.offset)

    def of_entry(self, entry: Entry, num_rows: int, obs_ndim: int | None) -> Self:
        assert obs_ndim is not None
        of_entry = {name: entry.of_rows(f"NormalKernel: `{name}`", x, obs_ndim) for name, x in vars(self).items()}
        return self._replace(**of_entry)

    def block_width(self, atoms: Atoms) -> int:
        return atoms.shape[-1] - 1 if self.scale is None else 1

    def num_columns(self, obs: Obs) -> int | None:
        return obs.shape[1] if obs.ndim == 2 else None

    def gives_scalars(self, num_rows: int, atom_shape: tuple[int, ...], value_shape: tuple[int, ...]) -> bool:
        return not value_shape

    def check_shapes(self, where: str, num_rows: int, base: Any, obs: Obs | None) -> None:
        shape = (num_rows, *base.value_shape)
        if self.scale is None and not base.has_covariance:
            raise ValueError(
                f"{where}: NormalKernel() takes its variance from the atom, but this base has none. Give it a `scale`, "
                "or use NormalInverseGammaBase or NormalInverseWishartBase."
            )
        if self.scale is not None and base.has_covariance:
            raise ValueError(f"{where}: the base's atoms carry their own variance, so NormalKernel takes no `scale`.")
        if obs is not None and obs.shape != shape:
            raise ValueError(
                f"{where}: `obs` has shape {obs.shape}, but the base gives rows of shape {shape}. NormalBase is for "
                "one column; MultivariateNormalBase, NormalInverseGammaBase and NormalInverseWishartBase take several."
            )
        require_fits_rows(where, "scale", self.scale, shape)
        require_fits_rows(where, "offset", self.offset, shape)


def log_density(
    atoms: Float[Array, "atoms #groups *atom"],
    scale: Float[Array, "#rows *#columns"] | None,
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
