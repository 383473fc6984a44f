"""The law of a constrained value's image on the real line, with its digits kept at the edges of the support.

In float32, 1.3% of Gamma(0.05) is zero and a tenth of Beta(0.1, 0.1) is one, so a density that is found from the value
itself goes wrong there. The families that put such mass at an edge have their densities written out in the image.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import betainc, gammainc, gammaincc
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from furbi_numpyro.numerics.special import gammaln
from furbi_numpyro.numerics.streams import RandomStream, seed_of

# Below the exponential of this, a distribution function is the first term of its series.
LEAST_LOG_VALUE = -60.0


class Unconstrained(dist.Distribution):
    """The law of the image, under the bijection that NumPyro has for the support."""

    pytree_data_fields = ("law",)

    def __init__(self, law: dist.Distribution) -> None:
        self.law: Any = law
        shape = biject_to(law.support).inverse_shape(law.shape())
        super().__init__(law.batch_shape, shape[len(law.batch_shape) :], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(constraints.real, self.event_dim) if self.event_dim else constraints.real

    def constrain(self, free: Float[Array, "*batch_free"]) -> Float[Array, "*batch_event"]:
        """Returns the value that has this image."""
        return jnp.asarray(biject_to(self.law.support)(free))

    def unconstrain(self, value: Float[Array, "*batch_event"]) -> Float[Array, "*batch_free"]:
        """Returns the image. A value that was rounded onto an edge gets a finite one, from which a step can leave."""
        free = jnp.asarray(biject_to(self.law.support).inv(value))
        edge = -np.log(jnp.finfo(free.dtype).eps)
        return jnp.nan_to_num(free, nan=jnp.nan, posinf=edge, neginf=-edge)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.unconstrain(self.law.sample(key, sample_shape))

    def log_prob(self, value: Any) -> Array:
        transform = biject_to(self.law.support)
        constrained = transform(value)
        return self.law.log_prob(constrained) + transform.log_abs_det_jacobian(value, constrained)

    def cdf(self, value: Any) -> Array:
        return self.law.cdf(self.constrain(value))

    def icdf(self, q: Any) -> Array:
        return self.unconstrain(self.law.icdf(q))


class _LogGamma(Unconstrained):
    """The log of a gamma variable, or of its reciprocal."""

    @property
    def _sign(self) -> int:
        return -1 if isinstance(self.law, dist.InverseGamma) else 1

    def constrain(self, free: Array) -> Array:
        limits = jnp.finfo(jnp.result_type(float))
        return jnp.clip(jnp.exp(free), limits.tiny, limits.max)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        concentration = jnp.broadcast_to(self.law.concentration, self.shape(sample_shape))
        return self._sign * (RandomStream(seed_of(key)).log_gamma(concentration) - jnp.log(self.law.rate))

    def log_prob(self, value: Any) -> Array:
        standard = self._standard(value)
        return self.law.concentration * standard - jnp.exp(standard) - gammaln(self.law.concentration)

    def cdf(self, value: Any) -> Array:
        concentration = self.law.concentration
        standard = self._standard(value)
        is_tiny = standard < LEAST_LOG_VALUE
        series = jnp.exp(concentration * jnp.minimum(standard, LEAST_LOG_VALUE) - gammaln(concentration + 1))
        gamma = jnp.exp(jnp.clip(standard, LEAST_LOG_VALUE, -LEAST_LOG_VALUE))
        if self._sign < 0:
            return jnp.where(is_tiny, 1 - series, gammaincc(concentration, gamma))
        return jnp.where(is_tiny, series, gammainc(concentration, gamma))

    def _standard(self, free: Array) -> Array:
        """Returns the log of the gamma variable of rate one."""
        return self._sign * free + jnp.log(self.law.rate)


class _LogitBeta(Unconstrained):
    """The log odds of a beta variable."""

    def constrain(self, free: Array) -> Array:
        limits = jnp.finfo(jnp.result_type(float))
        return jnp.clip(jax.nn.sigmoid(free), limits.tiny, 1 - limits.eps)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return _draw_log_odds(key, self.law.concentration1, self.law.concentration0, self.shape(sample_shape))

    def log_prob(self, value: Any) -> Array:
        return _log_prob_of_log_odds(self.law.concentration1, self.law.concentration0, value)

    def cdf(self, value: Any) -> Array:
        # The tail is taken from the nearer edge, where the value has its digits.
        is_low = value < 0
        a = jnp.where(is_low, self.law.concentration1, self.law.concentration0)
        b = jnp.where(is_low, self.law.concentration0, self.law.concentration1)
        inward = jnp.where(is_low, value, -value)
        series = jnp.exp(a * jnp.minimum(inward, LEAST_LOG_VALUE) - jnp.log(a) - _log_beta(a, b))
        tail = betainc(a, b, jax.nn.sigmoid(jnp.maximum(inward, LEAST_LOG_VALUE)))
        tail = jnp.where(inward < LEAST_LOG_VALUE, series, tail)
        return jnp.where(is_low, tail, 1 - tail)


class _Sticks(Unconstrained):
    """The log odds with which each entry of a Dirichlet vector takes what the earlier ones left, less their centres.

    They are those of independent beta variables.
    """

    def constrain(self, free: Array) -> Array:
        log_odds = free + self._centre
        zero = jnp.zeros((*free.shape[:-1], 1))
        taken = jnp.concatenate([jax.nn.log_sigmoid(log_odds), zero], -1)
        left = jnp.concatenate([zero, jax.nn.log_sigmoid(-log_odds).cumsum(-1)], -1)
        return jnp.maximum(jnp.exp(taken + left), jnp.finfo(taken.dtype).tiny)

    def unconstrain(self, value: Array) -> Array:
        value = jnp.maximum(value, jnp.finfo(jnp.result_type(float)).tiny)
        return jnp.log(value[..., :-1]) - jnp.log(_sum_of_later(value)) - self._centre

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return _draw_log_odds(key, *self._shapes, self.shape(sample_shape)) - self._centre

    def log_prob(self, value: Any) -> Array:
        return _log_prob_of_log_odds(*self._shapes, value + self._centre).sum(-1)

    @property
    def _shapes(self) -> tuple[Array, Array]:
        concentration = jnp.asarray(self.law.concentration, jnp.result_type(float))
        return concentration[..., :-1], _sum_of_later(concentration)

    @property
    def _centre(self) -> Float[np.ndarray, " sticks"]:
        """The log odds under which all the entries are equal."""
        return -np.log(np.arange(self.event_shape[0], 0, -1)).astype(jnp.result_type(float))


_FAMILIES = {dist.Gamma: _LogGamma, dist.InverseGamma: _LogGamma, dist.Beta: _LogitBeta, dist.Dirichlet: _Sticks}


def unconstrained(law: dist.Distribution) -> Unconstrained:
    """Returns the law of the image. A subclass that has a density of its own, as a user's may, is not of its family."""
    forms = (
        form for family, form in _FAMILIES.items() if type(law).log_prob is family.log_prob and isinstance(law, family)
    )
    return next(forms, Unconstrained)(law)


def has_fixed_edges(law: dist.Distribution) -> bool:
    """Tells whether a law's support is constrained, and by no parameter. Its bijection then depends on no site."""
    return not jax.tree.leaves(law.support) and law.support not in (constraints.real, constraints.real_vector)


def _draw_log_odds(key: Array, a: Array, b: Array, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    concentrations = jnp.stack([jnp.broadcast_to(a, shape), jnp.broadcast_to(b, shape)])
    taken, left = RandomStream(seed_of(key)).log_gamma(concentrations)
    return taken - left


def _log_prob_of_log_odds(a: Array, b: Array, log_odds: Array) -> Array:
    return a * jax.nn.log_sigmoid(log_odds) + b * jax.nn.log_sigmoid(-log_odds) - _log_beta(a, b)


def _log_beta(a: Array, b: Array) -> Array:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def _sum_of_later(entries: Float[Array, "*batch entries"]) -> Float[Array, "*batch entries-1"]:
    return lax.cumsum(entries, entries.ndim - 1, reverse=True)[..., 1:]
