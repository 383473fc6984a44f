"""A support whose entries along the last axis each have a constraint of their own, with its map from the real line."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import constraints, transforms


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
