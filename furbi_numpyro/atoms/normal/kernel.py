"""The normal likelihood."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int

from furbi_numpyro.atoms.likelihood import Atoms, Likelihood, Obs, Values, less_offset, require_fits_rows
from furbi_numpyro.atoms.normal.density import log_density
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.entries import Entry
from furbi_numpyro.numerics.gaussian import masked_log_density
from furbi_numpyro.numerics.parameters import as_floats, require_finite, require_positive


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
    # A kernel with no offset does not hold the attribute, as those that earlier releases pickled do not.
    offset: Any = None

    def __init__(self, scale: ArrayLike | None = None, *, offset: ArrayLike | None = None) -> None:
        self.scale = None if scale is None else require_positive("NormalKernel", "scale", scale)
        if offset is not None:
            self.offset = require_finite("NormalKernel", "offset", offset)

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
