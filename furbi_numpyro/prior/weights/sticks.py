"""Stick-breaking, in log space."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betaln
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.noncentered import NonCentered
from furbi_numpyro.numerics.parameters import as_floats, require, require_count
from furbi_numpyro.numerics.special import cumsum, log_one_minus_exp
from furbi_numpyro.numerics.streams import RandomStream, seed_of
from furbi_numpyro.prior.weights.truncation import last_empty


def dirichlet_sticks(
    stream: RandomStream, concentration: ArrayLike, empty: Bool[Array, " atoms"]
) -> tuple[Float[Array, " atoms"], Bool[Array, " atoms"]]:
    """Draws a Dirichlet process's log weights on the empty atoms, and marks the lump among them."""
    lumped = last_empty(empty, False)
    breaks = stream.exponential(empty.shape) / concentration
    return fill_sticks(jnp.log(-jnp.expm1(-breaks)), -breaks, empty, lumped), lumped


def fill_sticks(
    log_break: Float[Array, " atoms"],
    log_rest: Float[Array, " atoms"],
    empty: Bool[Array, " atoms"],
    lumped: Bool[Array, " atoms"],
) -> Float[Array, " atoms"]:
    """Breaks one stick for each empty atom in turn; the lumps share what is left."""
    remaining = cumsum(jnp.pad(jnp.where(empty & ~lumped, log_rest, 0.0)[:-1], (1, 0)))
    return remaining + jnp.where(lumped, -jnp.log(lumped.sum()), log_break)


class StickBreaking(NonCentered):
    """The first log weights of a Pitman-Yor process in size-biased order; the last takes all the remaining mass.

    The density is that of `log(-log(1 - v))` for the breaks `v`. That of the log weights themselves grows as
    `1 / concentration`, and in float32 its rounding would swamp the other terms of a model.

    Args:
        concentration: Above `-discount`.
        discount: In [0, 1); zero gives a Dirichlet process.
        truncation: The number of weights.

    Example:
        ```python
        log_weights = furbi.distributions.StickBreaking(1.0, truncation=16).sample(rng_key)
        ```
    """

    arg_constraints = {"concentration": constraints.greater_than(-1.0), "discount": constraints.unit_interval}  # noqa: RUF012

    def __init__(
        self, concentration: ArrayLike, discount: ArrayLike = 0.0, *, truncation: int, validate_args: bool | None = None
    ) -> None:
        require("StickBreaking", "discount", discount, lambda x: (x >= 0) & (x < 1), "at least 0 and below 1")
        if not is_traced(concentration, discount) and not (np.add(concentration, discount) > 0).all():
            raise ValueError(f"StickBreaking: `concentration` must be above -discount, got {concentration}.")
        truncation = require_count("StickBreaking", "truncation", truncation, least=2)
        self.concentration, self.discount = jnp.broadcast_arrays(as_floats(concentration), as_floats(discount))
        super().__init__(self.concentration.shape, (truncation,), validate_args=validate_args)

    @property
    def free_event_shape(self) -> tuple[int, ...]:
        return (self.event_shape[0] - 1,)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape + self.free_event_shape
        concentrations = jnp.stack([jnp.broadcast_to(x, shape) for x in self._beta()])
        taken, left = RandomStream(seed_of(key)).log_gamma(concentrations)
        return self._assemble(jax.nn.log_sigmoid(taken - left), jax.nn.log_sigmoid(left - taken))

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        return self.free_log_prob(self.to_free(jnp.asarray(value)))

    def contains(self, value: Array) -> Array:
        return jnp.abs(jax.nn.logsumexp(value, -1)) < 1e-3

    # The free variates are log(-b log(1 - v)) for a break v ~ Beta(a, b): log exponentials in a Dirichlet process.

    def from_free(self, free: Array) -> Array:
        log_hazard = free - jnp.log(self._beta()[1])
        return self._assemble(log_one_minus_exp(log_hazard), -jnp.exp(log_hazard))

    def to_free(self, value: Array) -> Array:
        log_odds = value[..., :-1] - lax.cumlogsumexp(value, value.ndim - 1, reverse=True)[..., 1:]
        log_hazard = jnp.where(log_odds < -30, log_odds, jnp.log(jax.nn.softplus(jnp.maximum(log_odds, -30))))
        return log_hazard + jnp.log(self._beta()[1])

    def free_log_prob(self, free: Array) -> Array:
        a, b = self._beta()
        log_hazard = free - jnp.log(b)
        return ((a - 1) * log_one_minus_exp(log_hazard) - jnp.exp(free) + log_hazard - betaln(a, b)).sum(-1)

    def _beta(self) -> tuple[Array, Array]:
        discount = self.discount[..., None]
        return 1 - discount, self.concentration[..., None] + discount * jnp.arange(1, self.event_shape[0])

    @staticmethod
    def _assemble(log_break: Array, log_rest: Array) -> Array:
        zero = jnp.zeros_like(log_break[..., :1])
        return jnp.concatenate([log_break, zero], -1) + jnp.concatenate([zero, log_rest.cumsum(-1)], -1)
