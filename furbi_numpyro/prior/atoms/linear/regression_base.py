"""The base whose atoms are a regression's coefficients and the variance of its errors."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from furbi_numpyro.numerics.parameters import require_finite, require_positive
from furbi_numpyro.numerics.slices import some_axes
from furbi_numpyro.numerics.special import gammaln
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import AtomLaw, Base
from furbi_numpyro.prior.atoms.likelihood import Atoms
from furbi_numpyro.prior.atoms.matrices import broadcast, require_corr, require_covariance
from furbi_numpyro.prior.atoms.normal.known_variance import MultivariateNormalBase, NormalAtoms
from furbi_numpyro.prior.atoms.normal.wishart import draw_log_precision


class RegressionBase(Base):
    """For each group a variance `v ~ InverseGamma(concentration, rate)` and coefficients `N(loc, v * covariance)`.

    It is the base of a `LinearKernel` with no scale. `atom[..., :-1]` are the coefficients, and `atom[..., -1]` is the
    variance.

    Args:
        loc: The centre of the coefficients: a scalar, one for each, or groups by coefficients.
        covariance: Their covariance where the errors have a variance of one.
        concentration: The shape of the variances' law, as a scalar or one for each group.
        rate: The scale of that law, likewise.
        corr: The correlation of the standardised coefficients of every pair of groups, or a matrix. It may be singular.

    Example:
        ```python
        base = furbi.RegressionBase(0.0, 4 * np.eye(2), concentration=3.0, rate=0.5, corr=0.5)
        ```
    """

    def __init__(
        self, loc: ArrayLike, covariance: ArrayLike, concentration: ArrayLike, rate: ArrayLike, corr: ArrayLike = 0.0
    ) -> None:
        owner = "RegressionBase"
        self.coefficients = MultivariateNormalBase(
            require_finite(owner, "loc", loc),
            require_covariance(owner, "covariance", covariance),
            require_corr(owner, corr),
        )
        self.concentration = require_positive(owner, "concentration", concentration)
        self.rate = require_positive(owner, "rate", rate)

    def bind(self, num_groups: int | None, columns: int | None) -> "RegressionAtoms":
        shape = (num_groups or 1,)
        concentration = broadcast("RegressionBase", "concentration", self.concentration, shape, "the groups")
        rate = broadcast("RegressionBase", "rate", self.rate, shape, "the groups")
        return RegressionAtoms(self.coefficients.bind(num_groups, None), concentration, rate)


class RegressionAtoms(AtomLaw):
    """The law of such atoms. A group's free variates are those of `unit`, and the log of `rate` over its variance.

    Attributes:
        unit: The law that the coefficients would have under variances of one.
    """

    def __init__(
        self, unit: NormalAtoms, concentration: Float[Array, " groups"], rate: Float[Array, " groups"]
    ) -> None:
        self.unit = unit
        self.concentration = concentration
        self.rate = rate

    @property
    def shape(self) -> tuple[int, ...]:
        num_groups, num_coefficients = self.unit.shape
        return num_groups, num_coefficients + 1

    @property
    def is_singular(self) -> ArrayLike:
        return self.unit.is_singular

    def pack(self, unit: Float[Array, "*batch groups coefficients"], variance: Float[Array, "*batch groups"]) -> Atoms:
        """Makes atoms from their variances and from coefficients of the law `unit`; `unpack` undoes that."""
        coefficients = self.unit.loc + jnp.sqrt(variance)[..., None] * (unit - self.unit.loc)
        return jnp.concatenate([coefficients, variance[..., None]], -1)

    def unpack(self, atoms: Atoms) -> tuple[Float[Array, "*batch groups coefficients"], Float[Array, "*batch groups"]]:
        variance = atoms[..., -1]
        return self.unit.loc + (atoms[..., :-1] - self.unit.loc) / jnp.sqrt(variance)[..., None], variance

    def log_prob_of_variance(self, variance: Float[Array, "*batch groups"]) -> Float[Array, "*batch groups"]:
        """Returns the inverse gamma log density of each group's variance."""
        return self._log_prob_of_log_gamma(jnp.log(self.rate / variance)) - jnp.log(variance)

    def draw_free(self, stream: RandomStream, batch: tuple[int, ...]) -> Array:
        log_gamma = draw_log_precision(stream, jnp.broadcast_to(self.concentration, batch + self.shape[:1]))
        return jnp.concatenate([self.unit.draw_free(stream, batch), log_gamma[..., None]], -1)

    def free_log_prob(self, free: Array) -> Array:
        return self.unit.free_log_prob(free[..., :-1]) + self._log_prob_of_log_gamma(free[..., -1]).sum(-1)

    def from_free(self, free: Array) -> Atoms:
        return self.pack(self.unit.from_free(free[..., :-1]), self.rate * jnp.exp(-free[..., -1]))

    def to_free(self, atoms: Atoms) -> Array:
        unit, variance = self.unpack(atoms)
        return jnp.concatenate([self.unit.to_free(unit), jnp.log(self.rate / variance)[..., None]], -1)

    def log_prob(self, atoms: Atoms) -> Array:
        unit, variance = self.unpack(atoms)
        log_jacobian = -0.5 * unit.shape[-1] * jnp.log(variance)
        return self.unit.log_prob(unit) + (self.log_prob_of_variance(variance) + log_jacobian).sum(-1)

    def project(self, atoms: Atoms) -> Atoms:
        if self.unit.coupling.null is None:
            return atoms
        unit, variance = self.unpack(atoms)
        return self.pack(self.unit.project(unit), variance)

    def mirrored(self, atoms: Atoms) -> tuple[Atoms, Array]:
        return super().mirrored(atoms.at[..., :-1].set(2 * self.unit.loc - atoms[..., :-1]))

    def directions(self, stream: RandomStream) -> Array:
        coefficients = jnp.pad(self.unit.directions(stream), [(0, 0), (0, 0), (0, 1)])
        is_variance = np.broadcast_to(np.arange(self.shape[1]) == self.shape[1] - 1, self.shape)
        return jnp.concatenate([coefficients, some_axes(stream, is_variance)])

    def _log_prob_of_log_gamma(self, log_gamma: Float[Array, "*batch groups"]) -> Float[Array, "*batch groups"]:
        return self.concentration * log_gamma - jnp.exp(log_gamma) - gammaln(self.concentration)
