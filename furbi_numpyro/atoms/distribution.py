"""Any NumPyro distribution as the law of an atom."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints

from furbi_numpyro.atoms.base import AtomLaw
from furbi_numpyro.atoms.likelihood import Atoms, impossible_unless_finite
from furbi_numpyro.atoms.unconstrained import Unconstrained, has_fixed_edges, unconstrained
from furbi_numpyro.internals.numpyro_stack import entry_support, unwrap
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
        return self._batch_shape + self._image.event_shape

    @property
    def entry_support(self) -> constraints.Constraint | None:
        support = entry_support(self.law)
        return None if support.event_dim else support

    def draw(self, stream: RandomStream, batch: tuple[int, ...]) -> Atoms:
        return self.law.sample(stream.rng_key(), batch).reshape(batch + self.shape)

    def draw_free(self, stream: RandomStream, batch: tuple[int, ...]) -> Array:
        return jnp.asarray(self._image.expand(self._batch_shape).sample(stream.rng_key(), batch))

    def free_log_prob(self, free: Array) -> Array:
        return impossible_unless_finite(self._image.log_prob(free)).sum(tuple(range(-len(self._batch_shape), 0)))

    def from_free(self, free: Array) -> Atoms:
        return self._image.constrain(free).reshape(free.shape[: free.ndim - len(self.free_shape)] + self.shape)

    def to_free(self, atoms: Atoms) -> Array:
        return self._image.unconstrain(self._value(atoms))

    def unconstrained(self) -> AtomLaw:
        # Where a constraint joins the groups, as a simplex over them does, no group has an image of its own.
        is_by_group = self.shared or bool(self._batch_shape)
        return _UnconstrainedAtoms(self) if is_by_group and has_fixed_edges(self._image.law) else self

    def unconstrain(self, atoms: Atoms) -> Atoms:
        law = self.unconstrained()
        return atoms if law is self else law.from_free(self.to_free(atoms))

    def log_prob(self, atoms: Atoms) -> Array:
        value = self._value(atoms)
        return jnp.where(self.law.support(value), impossible_unless_finite(self.law.log_prob(value)), -jnp.inf)

    def directions(self, stream: RandomStream) -> Array:
        """Takes the difference of two prior draws, whole and axis by axis, which has the prior's scale and shape."""
        first, second = self.draw_free(stream, (2,))
        return jnp.concatenate([super().directions(stream) * (first - second), (first - second)[None]])

    def draw_apart(self, stream: RandomStream, size: int, num_groups: int) -> Array:
        are_independent = not self.shared and self._batch_shape
        return self.draw(stream, (size,)) if are_independent else super().draw_apart(stream, size, num_groups)

    def location(self) -> tuple[Array, Array] | None:
        return mean_and_deviation(self.law, self.shape)

    @property
    def _image(self) -> Unconstrained:
        """The unconstrained law of each of an atom's independent parts, which have the `_batch_shape`."""
        return unconstrained(unwrap(self.law)[0])

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.law.event_shape[: self.law.event_dim - unwrap(self.law)[0].event_dim]

    def _value(self, atoms: Atoms) -> Array:
        return atoms.reshape(atoms.shape[: atoms.ndim - len(self.shape)] + self.law.event_shape)


class _UnconstrainedAtoms(AtomLaw):
    """An atom is the free variates of the `values`, with an axis for the groups."""

    def __init__(self, values: DistributionAtoms) -> None:
        self.values = values

    @property
    def shape(self) -> tuple[int, ...]:
        return (1, *self.free_shape) if self.values.shared else self.free_shape

    @property
    def free_shape(self) -> tuple[int, ...]:
        return self.values.free_shape

    @property
    def entry_support(self) -> constraints.Constraint | None:
        return None if self.values.entry_support is None else constraints.real

    def draw_free(self, stream: RandomStream, batch: tuple[int, ...]) -> Array:
        return self.values.draw_free(stream, batch)

    def free_log_prob(self, free: Array) -> Array:
        return self.values.free_log_prob(free)

    def from_free(self, free: Array) -> Atoms:
        return free.reshape(free.shape[: free.ndim - len(self.free_shape)] + self.shape)

    def to_free(self, atoms: Atoms) -> Array:
        return atoms.reshape(atoms.shape[: atoms.ndim - len(self.shape)] + self.free_shape)

    def log_prob(self, atoms: Atoms) -> Array:
        return self.free_log_prob(self.to_free(atoms))

    def project(self, atoms: Atoms) -> Atoms:
        return self.values.from_free(self.to_free(atoms))

    def directions(self, stream: RandomStream) -> Array:
        return self.values.directions(stream)

    def draw_apart(self, stream: RandomStream, size: int, num_groups: int) -> Array:
        return self.values.draw_apart(stream, size, num_groups)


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
