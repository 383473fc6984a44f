"""The base class of a model's parts, and the checks of their parameters."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.entries import shape_in_entry


class WrongKind(ValueError):
    """A parameter that is another kind of thing than was asked for, as opposed to one that strays from its domain."""


class Part:
    """A pytree whose attributes are its children, but for those named in `_static`."""

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], tuple[tuple[str, ...], tuple[Any, ...]]]:
        names = tuple(name for name in vars(self) if name not in self._static)
        return [getattr(self, name) for name in names], (names, tuple(getattr(self, name) for name in self._static))

    @classmethod
    def _unflatten(cls, layout: tuple[tuple[str, ...], tuple[Any, ...]], children: Any) -> Self:
        part = object.__new__(cls)
        vars(part).update(zip(layout[0] + cls._static, (*children, *layout[1]), strict=True))
        return part

    def _replace(self, **attributes: Any) -> Self:
        part = copy.copy(self)
        vars(part).update(attributes)
        return part

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in vars(self).items())})"


def is_constant(*values: Any) -> bool:
    """Tells whether the values are written into the model, as opposed to computed from its sites."""
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))


def as_floats(value: Any) -> Float[Array, "..."]:
    return jnp.asarray(value, jnp.result_type(float))


def require(
    owner: str, name: str, value: Any, holds: Callable[[np.ndarray], Any], wanted: str, *, scalar: bool = False
) -> Any:
    """Returns `value` as floats, after a check of its domain; traced values cannot be checked.

    JAX arrays stay JAX arrays, and all else becomes NumPy, which is how `is_constant` tells the two apart.
    """
    if is_traced(value):
        checked: Any = as_floats(value)
    else:
        try:
            checked = np.array(value, float)
        except (TypeError, ValueError):
            raise ValueError(f"{owner}: `{name}` must be numeric, got {value!r}.") from None
        bad = ~(np.isfinite(checked) & holds(checked))
        if bad.any():
            raise ValueError(
                f"{owner}: `{name}` must be {wanted}, got {np.broadcast_to(checked, bad.shape)[bad].flat[0]:g}."
            )
        checked = checked.astype(jnp.result_type(float))
        if isinstance(value, jax.Array):
            checked = jnp.asarray(checked)
    if scalar and shape_in_entry(checked.shape):
        raise ValueError(
            f"{owner}: `{name}` must be a scalar, or under a plate of measures of shape (entries, 1); got shape "
            f"{checked.shape}."
        )
    return checked


def require_finite(owner: str, name: str, value: Any) -> Any:
    return require(owner, name, value, np.isfinite, "finite")


def require_positive(owner: str, name: str, value: Any, *, scalar: bool = False) -> Any:
    return require(owner, name, value, lambda x: x > 0, "positive and finite", scalar=scalar)


def require_count(owner: str, name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{owner}: `{name}` must be an integer of at least {least}, got {value!r}.")
    return int(value)
