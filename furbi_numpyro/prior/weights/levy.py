"""Lévy intensities: the laws of the jumps of one completely random measure."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from furbi_numpyro.numerics import quadrature
from furbi_numpyro.numerics.parameters import Part, as_floats, require, require_positive
from furbi_numpyro.numerics.special import gammaln, log_gamma_ratio, log_one_minus_exp, safe_log, stirling
from furbi_numpyro.numerics.streams import RandomStream

# Maps clusters' sizes, and the index of the `u` that each sees, to the log weights of joining them.
LogGrowth = Callable[[Float[Array, " atoms"], Int[Array, "*#atoms"]], Float[Array, " atoms"]]


class LevyIntensity(Part):
    """The intensity `rho(s)` of the jumps, total mass included.

    To add one, subclass this, keep the parameters as attributes, and write `log_intensity`. All else follows by
    quadrature, which needs `s^n exp(-u s) rho(s)` to be unimodal. The intensity must have infinitely many jumps.

    Example:
        ```python
        class HeavyTail(furbi.LevyIntensity):  # rho(s) = 1 / (s (1 + s)^3)
            def log_intensity(self, log_jump):
                return -3 * jax.nn.softplus(log_jump)
        ```
    """

    def log_intensity(self, log_jump: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """Returns `log(s rho(s))`, the log intensity of `log s`, elementwise."""
        raise NotImplementedError

    @property
    def gamma_mass(self) -> ArrayLike | None:
        """The total mass if this is a gamma process of rate one, which has a stick-breaking form."""
        return None

    def laplace_exponent(self, log_u: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """Returns `psi(u)`, the integral of `(1 - exp(-u s)) rho(s)`."""
        # The integrand bends at s = 1 / u and at s = 1, which may be far apart: go out from each in both directions.
        position, weight = (x.reshape(-1, *[1] * jnp.ndim(log_u)) for x in np.polynomial.legendre.leggauss(24))
        low = jnp.minimum(-log_u, 0.0)
        high = jnp.maximum(-log_u, 0.0)
        total = jnp.zeros(())
        middle = abs(log_u) / 2
        for start, sign, length in (low, -1, 600), (low, 1, middle), (high, -1, middle), (high, 1, 600):
            half = jnp.arcsinh(length) / 2
            log_jump = start + sign * jnp.sinh(half * (position + 1))
            height = jnp.exp(log_one_minus_exp(log_u + log_jump) + self.safe_log_intensity(log_jump))
            total += (height * jnp.cosh(half * (position + 1)) * half * weight).sum(0)
        return total

    def log_scaled_tau(self, size: ArrayLike, log_u: ArrayLike) -> Array:
        """Returns `log(u^n tau_n(u) / Gamma(n))` for `n = size`, which stays moderate for any `n`."""
        return quadrature.log_integral(*self._occupied(as_floats(size), as_floats(log_u)))

    def log_growth(self, log_u: Float[Array, " sources"]) -> LogGrowth:
        """Makes the function `log(u tau_{n+1}(u) / tau_n(u))`, the log weight of joining a cluster of `n` rows."""

        def growth(size: Array, source: Array) -> Array:
            before, after = self.log_scaled_tau(jnp.stack([size, size + 1]), log_u[source])
            return jnp.log(size) + after - before

        return growth

    def log_jumps(self, stream: RandomStream, size: Float[Array, " atoms"], log_u: Float[Array, " #atoms"]) -> Array:
        """Draws the logs of occupied jumps, of density proportional to `s^n exp(-u s) rho(s)` (Theorem 1)."""
        table = quadrature.tabulate(*self._occupied(size, log_u))
        return table.draw(stream.uniform((2, *size.shape))) + jnp.log(size) - log_u

    def log_rate(self, log_u: Array) -> Array:
        """Returns minus the log of the largest likely jump under the tilt `exp(-u s)`; it affects only efficiency."""
        return jax.nn.softplus(log_u)

    def safe_log_intensity(self, log_jump: Array) -> Array:
        """Evaluates `log_intensity`, continued as a power where the jump itself would overflow."""
        inside = jnp.minimum(log_jump, 60.0)
        edge, slope = jax.jvp(self.log_intensity, (inside,), (jnp.ones_like(inside),))
        return edge + jnp.where(log_jump > 60.0, slope, 0.0) * (log_jump - inside)

    def _occupied(self, size: Array, log_u: Array) -> tuple[quadrature.LogFunction, tuple[int, ...]]:
        """Returns the log integrand of `log_scaled_tau` in `x = log(u s / n)`, and the shape of its batch."""
        exact = size * (jnp.log(size) - 1) - gammaln(size)
        peak = jnp.where(size > 16, 0.5 * jnp.log(size / (2 * math.pi)) - stirling(size), exact)

        def integrand(x: Array) -> Array:
            bounded = jnp.minimum(x, 30.0)
            return peak + size * (bounded - jnp.expm1(bounded)) + self.safe_log_intensity(x + jnp.log(size) - log_u)

        return integrand, jnp.broadcast_shapes(size.shape, log_u.shape)


class GeneralizedGammaProcess(LevyIntensity):
    """Jumps of intensity `theta s^(-1-sigma) exp(-tilt s) / Gamma(1 - sigma)`.

    Args:
        theta: The total mass, positive.
        sigma: In (0, 1). The number of clusters grows as the number of rows to this power.
        tilt: Zero or more.

    Example:
        ```python
        weights = furbi.EqualJumps(furbi.GeneralizedGammaProcess(1.0, sigma=0.25))
        ```
    """

    def __init__(self, theta: ArrayLike, sigma: ArrayLike, tilt: ArrayLike = 1.0) -> None:
        name = type(self).__name__
        self.theta = require_positive(name, "theta", theta, scalar=True)
        self.sigma = require(name, "sigma", sigma, lambda x: (x > 0) & (x < 1), "between 0 and 1", scalar=True)
        self.tilt = require(name, "tilt", tilt, lambda x: x >= 0, "zero or more", scalar=True)

    def log_intensity(self, log_jump: Array) -> Array:
        tilt = jnp.exp(jnp.minimum(safe_log(self.tilt) + log_jump, 60.0))
        return jnp.log(self.theta) - gammaln(1 - self.sigma) - self.sigma * log_jump - tilt

    def safe_log_intensity(self, log_jump: Array) -> Array:
        return self.log_intensity(log_jump)

    def laplace_exponent(self, log_u: Array) -> Array:
        excess = jax.nn.softplus(log_u - jnp.log(jnp.where(self.tilt > 0, self.tilt, 1.0)))
        share = jnp.where(self.tilt > 0, -jnp.expm1(-self.sigma * excess), 1.0)
        return self.theta / self.sigma * jnp.exp(self.sigma * self.log_rate(log_u)) * share

    def log_scaled_tau(self, size: ArrayLike, log_u: ArrayLike) -> Array:
        log_u = as_floats(log_u)
        shape = log_gamma_ratio(size, -self.sigma) - gammaln(1 - self.sigma)
        return jnp.log(self.theta) + shape + size * self._log_share(log_u) + self.sigma * self.log_rate(log_u)

    def log_growth(self, log_u: Array) -> LogGrowth:
        log_share = self._log_share(log_u)
        return lambda size, source: jnp.log(size - self.sigma) + log_share[source]

    def log_jumps(self, stream: RandomStream, size: Array, log_u: Array) -> Array:
        return stream.log_gamma(size - self.sigma) - self.log_rate(log_u)

    def log_rate(self, log_u: Array) -> Array:
        return jnp.logaddexp(safe_log(self.tilt), log_u)

    def _log_share(self, log_u: Array) -> Array:
        """Returns `log(u / (tilt + u))`."""
        return -jax.nn.softplus(safe_log(self.tilt) - log_u)


class GammaProcess(GeneralizedGammaProcess):
    """Jumps of intensity `theta exp(-s) / s`. Normalised, they are the weights of a Dirichlet process.

    Args:
        theta: The total mass, or concentration; positive.

    Example:
        ```python
        dirichlet = furbi.EqualJumps(furbi.GammaProcess(1.0))
        ```
    """

    sigma = 0.0
    tilt = 1.0

    def __init__(self, theta: ArrayLike) -> None:
        self.theta = require_positive("GammaProcess", "theta", theta, scalar=True)

    @property
    def gamma_mass(self) -> ArrayLike:
        return self.theta

    def laplace_exponent(self, log_u: Array) -> Array:
        return self.theta * jax.nn.softplus(log_u)

    def log_scaled_tau(self, size: ArrayLike, log_u: ArrayLike) -> Array:
        return jnp.log(self.theta) - size * jax.nn.softplus(-as_floats(log_u))


class InverseGaussianProcess(GeneralizedGammaProcess):
    """Jumps of intensity `theta s^(-3/2) exp(-s / 2) / sqrt(2 pi)`.

    Args:
        theta: The total mass, positive.

    Example:
        ```python
        weights = furbi.EqualJumps(furbi.InverseGaussianProcess(1.0))
        ```
    """

    def __init__(self, theta: ArrayLike) -> None:
        super().__init__(require_positive("InverseGaussianProcess", "theta", theta) / math.sqrt(2), 0.5, 0.5)


class StableProcess(GeneralizedGammaProcess):
    """Jumps of intensity `s^(-1-sigma) / Gamma(1 - sigma)`.

    Args:
        sigma: In (0, 1).

    Example:
        ```python
        weights = furbi.EqualJumps(furbi.StableProcess(0.5))
        ```
    """

    def __init__(self, sigma: ArrayLike) -> None:
        super().__init__(1.0, sigma, 0.0)


def require_levy(owner: str, levy: object) -> LevyIntensity:
    if not isinstance(levy, LevyIntensity):
        raise ValueError(f"{owner}: `levy` must be a Lévy intensity such as GammaProcess(theta), got {levy!r}.")
    return levy
