"""Distributions that NUTS and SVI explore in coordinates of the distribution's own choice.

The empty atoms and the far sticks of a truncated measure are draws from the prior, and pin its parameters if they are
held fixed. So the support of such a site carries a non-centred bijection, while its value stays the measure itself.
"""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints, transforms


class NonCentered(dist.Distribution):
    """A distribution given as the image of free, unconstrained variates."""

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return _Image(self)

    @property
    def free_event_shape(self) -> tuple[int, ...]:
        return self.event_shape

    def contains(self, value: Array) -> Array:
        """Tells whether each event is in the support."""
        raise NotImplementedError

    def from_free(self, free: Array) -> Array:
        raise NotImplementedError

    def to_free(self, value: Array) -> Array:
        raise NotImplementedError

    def free_log_prob(self, free: Array) -> Array:
        raise NotImplementedError


class _OfDistribution:
    def __init__(self, law: NonCentered) -> None:
        self.law = law

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self.law,), (("law",), {})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, type(self)) and other.law is self.law


class _Image(_OfDistribution, constraints.Constraint):
    @property
    def event_dim(self) -> int:
        return self.law.event_dim

    def __call__(self, value: Any) -> Array:
        return self.law.contains(value)

    def feasible_like(self, prototype: Any) -> Array:
        batch = jnp.shape(prototype)[: jnp.ndim(prototype) - self.event_dim]
        return self.law.from_free(jnp.zeros(batch + self.law.free_event_shape))


class _FromFree(_OfDistribution, transforms.Transform):
    @property
    def domain(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(constraints.real, len(self.law.free_event_shape))

    @property
    def codomain(self) -> constraints.Constraint:  # type: ignore[override]
        return self.law.support

    def __call__(self, x: Any) -> Array:
        return self.law.from_free(x)

    def _inverse(self, y: Any) -> Array:
        return self.law.to_free(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return self.law.free_log_prob(x) - self.law.log_prob(y)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[: len(shape) - len(self.law.free_event_shape)] + self.law.event_shape

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[: len(shape) - self.law.event_dim] + self.law.free_event_shape


transforms.biject_to.register(_Image, lambda image: _FromFree(image.law))
