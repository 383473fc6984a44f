"""The likelihood of a mixture of linear regressions."""

from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.entries import Entry
from furbi_numpyro.numerics.parameters import as_floats, require_finite, require_positive
from furbi_numpyro.numerics.special import short_sum
from furbi_numpyro.prior.atoms.base import Conjugate
from furbi_numpyro.prior.atoms.likelihood import Likelihood, Obs, Rows, Values, require_fits_rows
from furbi_numpyro.prior.atoms.linear.conjugate import KnownNoise, OwnNoise
from furbi_numpyro.prior.atoms.linear.regression_base import RegressionAtoms
from furbi_numpyro.prior.atoms.linear.sums import unresolved_column
from furbi_numpyro.prior.atoms.normal.known_variance import NormalAtoms

# Integrating an atom out factors a matrix with a row for each of its coefficients in all the groups. Beyond this many,
# slice steps move the atoms instead.
MOST_COLLAPSED_COEFFICIENTS = 32


@jax.tree_util.register_static
@dataclass(frozen=True)
class _AsGiven:
    """Keeps a concrete design in its own precision for the checks. No program depends on it, so all count as equal."""

    design: Any = field(compare=False, repr=False)


class LinearKernel(Likelihood):
    """A normal likelihood around `design @ atom`, so that each cluster has a regression of its own.

    Under a `MultivariateNormalBase` or a `RegressionBase`, the Gibbs kernels integrate the coefficients out.

    Args:
        design: The covariates, as rows by coefficients. Include a column of ones for an intercept.
        scale: The standard deviation of the errors, as a scalar or one for each row. None takes the variance from the
            atom, which needs a `RegressionBase`.

    Example:
        ```python
        lines = furbi.LinearKernel(np.column_stack([np.ones(len(y)), np.linspace(-1, 1, len(y))]), 0.5)
        ```
    """

    takes_intervals = True

    def __init__(self, design: ArrayLike, scale: ArrayLike | None = None) -> None:
        self.design = require_finite("LinearKernel", "design", design)
        if self.design.ndim < 2:
            raise ValueError(f"LinearKernel: `design` must be rows by coefficients, got shape {self.design.shape}.")
        self._as_given = _AsGiven(None if is_traced(design) else design)
        self.scale = None if scale is None else require_positive("LinearKernel", "scale", scale)

    def __call__(self, atom: Values) -> dist.Distribution:
        mean, variance = self.normal_moments(atom)
        return dist.Normal(mean, jnp.sqrt(variance))

    def normal_moments(self, values: Values) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
        mean = short_sum(as_floats(self.design) * values[:, : self.design.shape[1]], 1)
        return mean, jnp.broadcast_to(values[:, -1] if self.scale is None else jnp.square(self.scale), mean.shape)

    def parameters(self, obs_ndim: int) -> Float[Array, "rows columns"]:
        """Returns the design, followed by the scale if there is one."""
        if self.scale is None:
            return as_floats(self.design)
        return jnp.column_stack([as_floats(self.design), jnp.broadcast_to(self.scale, len(self.design))])

    def with_parameters(self, parameters: Float[Array, "rows columns"]) -> Self:
        if self.scale is None:
            return self._replace(design=parameters)
        return self._replace(design=parameters[:, :-1], scale=parameters[:, -1])

    def conjugate_to(self, base: Any, rows: Rows) -> Conjugate | None:
        if base.shape[0] * self.design.shape[1] > MOST_COLLAPSED_COEFFICIENTS:
            return None
        if isinstance(base, RegressionAtoms):
            return OwnNoise(base, rows)
        return KnownNoise(base, rows) if isinstance(base, NormalAtoms) else None

    def of_entry(self, entry: Entry, num_rows: int, obs_ndim: int | None) -> Self:
        design = entry.of_rows("LinearKernel: `design`", self.design, 2)
        return self._replace(design=design, scale=entry.of_rows("LinearKernel: `scale`", self.scale, 1))

    def gives_scalars(self, num_rows: int, atom_shape: tuple[int, ...], value_shape: tuple[int, ...]) -> bool:
        return True

    def check_resolution(self, where: str) -> None:
        if (design := self._as_given.design) is None:
            return
        if (column := unresolved_column(np.asarray(design).reshape(-1, self.design.shape[-1]))) is not None:
            raise ValueError(
                f"{where}: float32 cannot resolve column {column} of `design`, which is too nearly a combination of "
                "the earlier ones. Centre its covariate in NumPy first, or call numpyro.enable_x64()."
            )

    def check_shapes(self, where: str, num_rows: int, base: Any, obs: Obs | None) -> None:
        if self.design.shape[:-1] != (num_rows,):
            raise ValueError(f"{where}: `design` has shape {self.design.shape}, but `group` has {num_rows} rows.")
        if obs is not None and np.ndim(obs) != 1:
            raise ValueError(f"{where}: a LinearKernel has one response for each row, but `obs` has shape {obs.shape}.")
        require_fits_rows(where, "scale", self.scale, (num_rows,))
        size = self.design.shape[1]
        takes_variance = self.scale is None
        suits = isinstance(base, RegressionAtoms) == takes_variance and not base.has_covariance
        if not suits or base.value_shape != (size + takes_variance,):
            raise ValueError(
                f"{where}: the base does not suit a `design` of {size} columns. With a `scale`, it must give as many "
                "coefficients, as MultivariateNormalBase does. With none, use a RegressionBase of as many."
            )
