"""Any NumPyro distribution as the law of an atom."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from furbi_numpyro.atoms.base import AtomLaw
from furbi_numpyro.atoms.likelihood import Atoms
from furbi_numpyro.internals.numpyro_stack import entry_support
from furbi_numpyro.numerics.streams import RandomStream


class DistributionAtoms(AtomLaw):
    """All the distribution's axes belong to one atom. A shared one gets a groups axis of length one."""

    _static = ("shared",)

    def __init__(self, law: dist.Distribution, shared: bool) -> None:
        self.law = law.to_event()
        self.shared = shared

    @property
    def shape(self) -> tuple[int, ...]:
        return (1, *self.law.event_shape) if self.shared else self.law.event_shape

    @property
    def free_shape(self) -> tuple[int, ...]:
        return biject_to(self.law.support).inverse_shape(self.law.event_shape)

    @property
    def entry_support(self) -> constraints.Constraint | None:
        support = entry_support(self.law)
        return None if support.event_dim else support

    def draw(self, stream: RandomStream, batch: tuple[int, ...]) -> Atoms:
        return self.law.sample(stream.rng_key(), batch).reshape(batch + self.shape)

    def draw_free(self, stream: RandomStream, batch: tuple[int, ...]) -> Array:
        return self.to_free(self.draw(stream, batch))

    def free_log_prob(self, free: Array) -> Array:
        transform = biject_to(self.law.support)
        value = transform(free)
        return self.law.log_prob(value) + transform.log_abs_det_jacobian(free, value)

    def from_free(self, free: Array) -> Atoms:
        return biject_to(self.law.support)(free).reshape(free.shape[: free.ndim - len(self.free_shape)] + self.shape)

    def to_free(self, atoms: Atoms) -> Array:
        return biject_to(self.law.support).inv(self._value(atoms))

    def log_prob(self, atoms: Atoms) -> Array:
        value = self._value(atoms)
        return jnp.where(self.law.support(value), self.law.log_prob(value), -jnp.inf)

    def directions(self, stream: RandomStream) -> Array:
        """Takes the difference of two prior draws, whole and axis by axis, which has the prior's scale and shape."""
        first, second = self.draw_free(stream, (2,))
        return jnp.concatenate([super().directions(stream) * (first - second), (first - second)[None]])

    def location(self) -> tuple[Array, Array] | None:
        return mean_and_deviation(self.law, self.shape)

    def _value(self, atoms: Atoms) -> Array:
        return atoms.reshape(atoms.shape[: atoms.ndim - len(self.shape)] + self.law.event_shape)


def mean_and_deviation(law: dist.Distribution, shape: tuple[int, ...]) -> tuple[Array, Array] | None:
    try:
        return jnp.broadcast_to(law.mean, shape), jnp.broadcast_to(jnp.sqrt(law.variance), shape)
    except NotImplementedError:
        return None


def require_continuous(owner: str, name: str, law: object) -> None:
    if not isinstance(law, dist.Distribution):
        raise ValueError(f"{owner}: `{name}` must be a NumPyro distribution, got {law!r}.")
    if law.support.is_discrete:
        raise ValueError(f"{owner}: `{name}` must be continuous, so that atoms are distinct; got {type(law).__name__}.")
