"""Any NumPyro distribution as a base, with a value for each group or one that all the groups share."""

from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints

from furbi_numpyro.internals.numpyro_stack import entry_support, unwrap
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import AtomLaw, Base
from furbi_numpyro.prior.atoms.likelihood import Atoms, impossible_unless_finite
from furbi_numpyro.prior.atoms.named import NamedBase
from furbi_numpyro.prior.atoms.normal.known_variance import MultivariateNormalBase, NormalBase
from furbi_numpyro.prior.atoms.unconstrained import Unconstrained, has_fixed_edges, unconstrained

BaseLike: TypeAlias = Base | dist.Distribution | Mapping[str, Base | dist.Distribution]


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


class SharedBase(Base):
    """One draw that every group sees, so that a hyper-tie is a tie.

    Args:
        base: A continuous NumPyro distribution, or another base or a dict of them, whose `corr` then plays no part.

    Example:
        ```python
        common = furbi.SharedBase(dist.Normal(0.0, 2.0))
        ```
    """

    def __init__(self, base: BaseLike) -> None:
        self.base = as_base("SharedBase", base)

    @property
    def has_names(self) -> bool:  # type: ignore[override]
        return self.base.has_names

    def bind(self, num_groups: int | None, columns: int | None) -> AtomLaw:
        return self.base.bind(None, columns)


class _DistributionBase(Base):
    """A normal distribution is given to the normal bases, which the samplers can integrate out."""

    def __init__(self, law: dist.Distribution) -> None:
        self.law = law

    def bind(self, num_groups: int | None, columns: int | None) -> AtomLaw:
        shape = self.law.shape()
        inner = self.law
        if num_groups is not None and shape[:1] != (num_groups,):
            raise ValueError(
                f"NFuRBI: the first axis of `base` must be the {num_groups} groups, but it has shape {shape}. "
                "For one draw that all groups see, use SharedBase(base)."
            )
        while isinstance(inner, dist.Independent | dist.ExpandedDistribution):
            inner = inner.base_dist
        if type(inner) is dist.Normal and len(shape) == (num_groups is not None):
            return NormalBase(inner.loc, inner.scale).bind(num_groups, columns)
        if type(inner) in (dist.Normal, dist.MultivariateNormal) and len(shape) == 1:
            diagonal = type(inner) is dist.Normal
            covariance = jnp.eye(shape[0]) * inner.scale**2 if diagonal else inner.covariance_matrix
            if num_groups is None:
                return MultivariateNormalBase(inner.loc, covariance).bind(None, columns)
            scale = jnp.sqrt(jnp.diag(covariance))
            return NormalBase(inner.loc, scale, covariance / scale / scale[:, None]).bind(num_groups, columns)
        return DistributionAtoms(self.law, num_groups is None)


def as_base(owner: str, base: BaseLike) -> Base:
    """Reads a base, a NumPyro distribution, or a dict of either."""
    if isinstance(base, Base):
        return base
    if isinstance(base, Mapping):
        if not base or not all(isinstance(name, str) for name in base):
            raise ValueError(f"{owner}: a dict of bases needs at least one, and names that are text; got {list(base)}.")
        parts = {name: as_base(f"{owner}, part {name!r}", part) for name, part in base.items()}
        if nested := [name for name, part in parts.items() if part.has_names]:
            raise ValueError(f"{owner}: the part {nested[0]!r} is itself a dict of bases. Put all the names in one.")
        return NamedBase(parts)
    if not isinstance(base, dist.Distribution):
        raise ValueError(f"{owner}: `base` must be a base such as NormalBase, or a NumPyro distribution; got {base!r}.")
    require_continuous(owner, "base", base)
    return _DistributionBase(base)
