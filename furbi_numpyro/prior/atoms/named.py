"""Atoms whose parts have names, from a dict of independent bases.

The samplers hold such an atom as one vector for each group, with the parts end to end in the order of their names.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import constraints, transforms

from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms import pairs
from furbi_numpyro.prior.atoms.base import AtomLaw, Base
from furbi_numpyro.prior.atoms.likelihood import Atoms, Likelihood, Values


class ByEntry(constraints.Constraint):
    """The constraints of single numbers, one for each entry of the last axis."""

    def __init__(self, supports: Sequence[Any]) -> None:
        self.supports = list(supports)

    def __call__(self, x: Any) -> Array:
        return _each_entry(self.supports, x)

    def tree_flatten(self) -> tuple:
        return (self.supports,), (("supports",), {})


class _OntoEntries(transforms.Transform):
    def __init__(self, support: ByEntry) -> None:
        self.maps = [transforms.biject_to(each) for each in support.supports]

    def __call__(self, x: Any) -> Array:
        return _each_entry(self.maps, x)

    def _inverse(self, y: Any) -> Array:
        return _each_entry([each.inv for each in self.maps], y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return _each_entry([each.log_abs_det_jacobian for each in self.maps], x, y)

    def tree_flatten(self) -> tuple:
        return (self.maps,), (("maps",), {})


def _each_entry(functions: Sequence[Callable[..., Any]], *arrays: Array) -> Array:
    return jnp.stack([function(*(x[..., entry] for x in arrays)) for entry, function in enumerate(functions)], -1)


transforms.biject_to.register(ByEntry, _OntoEntries)


class NamedBase(Base):
    """A base for each name. The parts of an atom are independent, and a row that is on the atom gets them all."""

    has_names = True

    def __init__(self, parts: Mapping[str, Base]) -> None:
        self.parts = dict(sorted(parts.items()))

    def bind(self, num_groups: int | None, columns: int | None) -> "NamedAtoms":
        return NamedAtoms({name: part.bind(num_groups, None) for name, part in self.parts.items()})


class Layout(NamedTuple):
    """The names of the parts of a vector, in order, and the shape of each."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    def unpack(self, vectors: Any) -> dict[str, Any]:
        """Cuts the last axis into the parts."""
        ends = np.cumsum(self.sizes).tolist()
        pieces = zip(self.names, self.shapes, [0, *ends], ends, strict=False)
        return {name: vectors[..., start:end].reshape(vectors.shape[:-1] + shape) for name, shape, start, end in pieces}


def packed(atoms: Any, num_axes: int) -> Any:
    """Lays the parts of named atoms end to end, after their first `num_axes` axes. Other atoms stay as they are."""
    if not isinstance(atoms, dict):
        return atoms
    parts = [part.reshape(*part.shape[:num_axes], math.prod(part.shape[num_axes:])) for part in jax.tree.leaves(atoms)]
    return (np if isinstance(parts[0], np.ndarray) else jnp).concatenate(parts, -1)


class NamedAtoms(AtomLaw):
    """The product of the parts' laws. A part that all the groups share is repeated for each of them."""

    def __init__(self, parts: dict[str, AtomLaw]) -> None:
        self.parts = parts

    @property
    def layout(self) -> Layout:
        """That of one group's value."""
        return Layout(tuple(self.parts), tuple(part.shape[1:] for part in self.parts.values()))

    @property
    def shape(self) -> tuple[int, ...]:
        return max(part.shape[0] for part in self.parts.values()), sum(self.layout.sizes)

    @property
    def free_shape(self) -> tuple[int, ...]:
        return (sum(self._free_layout.sizes),)

    @property
    def is_singular(self) -> ArrayLike:
        if self._repeats_a_part:
            # One group's value cannot change alone, just as under a correlation of one.
            return True
        return jnp.stack([jnp.asarray(part.is_singular) for part in self.parts.values()]).any()

    @property
    def is_circular(self) -> Bool[np.ndarray, " entries"]:
        return np.concatenate([np.broadcast_to(x.is_circular, x.shape[1:]).ravel() for x in self.parts.values()])

    @property
    def has_limited_reach(self) -> bool:
        return any(part.has_limited_reach for part in self.parts.values())

    @property
    def entry_support(self) -> constraints.Constraint | None:
        supports = [part.entry_support for part in self.parts.values()]
        if self._repeats_a_part or any(support is None for support in supports) or is_traced(supports):
            return None
        return ByEntry([each for each, size in zip(supports, self.layout.sizes, strict=True) for _ in range(size)])

    def named(self, atoms: Any) -> dict[str, Any]:
        return self.layout.unpack(atoms)

    def adapted(self, likelihood: Likelihood) -> Likelihood:
        if likelihood.takes_intervals:
            raise ValueError(
                f"A dict of bases needs a likelihood that is a function of the named parts, not a "
                f"{type(likelihood).__name__}."
            )
        return _OfNamedAtoms(likelihood, self.layout)

    def draw_free(self, stream: RandomStream, batch: tuple[int, ...]) -> Array:
        return packed({name: part.draw_free(stream, batch) for name, part in self.parts.items()}, len(batch))

    def free_log_prob(self, free: Array) -> Array:
        by_name = self._free_layout.unpack(free)
        return jnp.asarray(sum(part.free_log_prob(by_name[name]) for name, part in self.parts.items()))

    def from_free(self, free: Array) -> Atoms:
        by_name = self._free_layout.unpack(free)
        return self._joined({name: part.from_free(by_name[name]) for name, part in self.parts.items()}, free.ndim - 1)

    def to_free(self, atoms: Atoms) -> Array:
        by_name = self._divided(atoms)
        return packed({name: part.to_free(by_name[name]) for name, part in self.parts.items()}, atoms.ndim - 2)

    def log_prob(self, atoms: Atoms) -> Array:
        by_name = self._divided(atoms)
        return jnp.asarray(sum(part.log_prob(by_name[name]) for name, part in self.parts.items()))

    def project(self, atoms: Atoms) -> Atoms:
        by_name = self._divided(atoms)
        return self._joined({name: part.project(by_name[name]) for name, part in self.parts.items()}, atoms.ndim - 2)

    def unconstrained(self) -> "NamedAtoms":
        return NamedAtoms({name: part.unconstrained() for name, part in self.parts.items()})

    def unconstrain(self, atoms: Atoms) -> Atoms:
        by_name = self._divided(atoms)
        images = {name: part.unconstrain(by_name[name]) for name, part in self.parts.items()}
        return self._joined(images, atoms.ndim - 2)

    def is_out_of_reach(self, atoms: Atoms) -> Bool[ArrayLike, "*batch"]:
        by_name = self._divided(atoms)
        return reduce(operator.or_, (part.is_out_of_reach(by_name[name]) for name, part in self.parts.items()))

    def mirrored(self, atoms: Atoms) -> tuple[Atoms, Array]:
        by_name = self._divided(atoms)
        mirrors = {name: part.mirrored(by_name[name]) for name, part in self.parts.items()}
        log_jacobians = sum((each for _, each in mirrors.values()), jnp.zeros(atoms.shape[:-1]))
        return self._joined({name: each for name, (each, _) in mirrors.items()}, atoms.ndim - 2), log_jacobians

    def draw_apart(self, stream: RandomStream, size: int, num_groups: int) -> Array:
        return packed({name: part.draw_apart(stream, size, num_groups) for name, part in self.parts.items()}, 2)

    def directions(self, stream: RandomStream) -> Array:
        """Lists each part's own lines, along which the other parts stay as they are."""
        by_part = [part.directions(stream) for part in self.parts.values()]
        return jax.scipy.linalg.block_diag(*(lines.reshape(len(lines), -1) for lines in by_part))

    def correlation(self, first: int, second: int) -> Float[np.ndarray, " columns"]:
        return np.concatenate([np.ravel(part.correlation(*_own(part, first, second))) for part in self.parts.values()])

    def pair(self, first: int, second: int, column: int) -> pairs.Pair:
        for part in self.parts.values():
            if column < (size := math.prod(part.value_shape)):
                return part.pair(*_own(part, first, second), column)
            column -= size
        raise ValueError("`column` lies beyond the named parts' values.")

    @property
    def _free_layout(self) -> Layout:
        return Layout(tuple(self.parts), tuple(part.free_shape for part in self.parts.values()))

    @property
    def _repeats_a_part(self) -> bool:
        return any(part.shape[0] < self.shape[0] for part in self.parts.values())

    def _divided(self, atoms: Atoms) -> dict[str, Atoms]:
        """Returns each part's own atoms. Those of a shared part are the first group's."""
        by_name = self.layout.unpack(atoms)
        axis = atoms.ndim - 2
        return {name: jax.lax.slice_in_dim(by_name[name], 0, x.shape[0], axis=axis) for name, x in self.parts.items()}

    def _joined(self, by_name: dict[str, Atoms], num_axes: int) -> Atoms:
        def for_each_group(part: Atoms) -> Atoms:
            return jnp.broadcast_to(part, (*part.shape[:num_axes], self.shape[0], *part.shape[num_axes + 1 :]))

        return packed(jax.tree.map(for_each_group, by_name), num_axes + 1)


class _OfNamedAtoms(Likelihood):
    """A function of named parts, as a likelihood of the vectors that the samplers hold."""

    _static = ("layout",)
    takes_any_rows = False

    def __init__(self, function: Any, layout: Layout) -> None:
        self.function = function
        self.layout = layout

    def __call__(self, atom: Values) -> dist.Distribution:
        return self.function(self.layout.unpack(atom))

    def as_written(self) -> Likelihood:
        return self.function


def _own(part: AtomLaw, first: int, second: int) -> tuple[int, int]:
    """Returns the places of two groups among a part's values, of which a shared part has one."""
    return (first, second) if part.shape[0] > 1 else (0, 0)
