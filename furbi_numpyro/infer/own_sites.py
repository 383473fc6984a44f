"""Updates of the model's own latent sites, given the partitions."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool
from numpyro.distributions import constraints
from numpyro.infer.mcmc import MCMCKernel

from furbi_numpyro.infer.model import Values
from furbi_numpyro.infer.state import Clock
from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.internals.numpyro_stack import unwrap
from furbi_numpyro.numerics.slices import TUNED, slice_step
from furbi_numpyro.numerics.special import Terms, log_ratio, pick
from furbi_numpyro.numerics.streams import RandomStream

# Up to this many continuous numbers are updated by slice steps, and more by NUTS.
MOST_SLICED = 6
# Each value of a discrete entry costs a pass over the model, so beyond this many a window of eight is tried instead.
MOST_ENUMERATED = 1024


class Slices(NamedTuple):
    """The sites in the unconstrained space, and the slice width of each of their entries."""

    free: Values
    width: Values

    @classmethod
    def start(cls, free: Values) -> "Slices":
        return cls(free, {name: jnp.full_like(value, 6.0) for name, value in free.items()})

    def update(self, stream: RandomStream, log_terms: Callable[[str, Values], Terms], clock: Clock) -> "Slices":
        """`log_terms(name, free)` gives the terms that depend on that site."""
        rate = jnp.where(clock.warming_up, jnp.where(clock.iteration < 50, 0.2, 0.03), 0.0)
        free, width = dict(self.free), dict(self.width)
        for name in free:

            def move(stream: RandomStream, value: Array, entry: Array | int, name: str = name) -> Array:
                axis = (jnp.arange(value.size) == entry).reshape(value.shape)
                log_density = lambda step: log_terms(name, free | {name: value + step * axis})  # noqa: E731
                return value + axis * slice_step(stream, log_density, width[name].ravel()[entry], TUNED)

            moved = _entry_by_entry(stream, move, free[name])
            # A width of eight average steps is some nine standard deviations.
            width[name] += rate * (8 * jnp.abs(moved - free[name]) + 1e-12 - width[name])
            free[name] = moved
        return Slices(free, width)


def update_discrete(stream: RandomStream, law: Any, value: Array, log_terms: Callable[[Array], Terms]) -> Array:
    """Entry by entry: a Gibbs draw where the support is small and fixed, and otherwise one within a random window."""

    def move(stream: RandomStream, value: Array, entry: Array | int) -> Array:
        axis = (jnp.arange(value.size) == entry).reshape(value.shape)
        if (support := _small_support(law)) is not None:
            options = jnp.asarray(support, value.dtype)
        else:
            stride = 2 ** jnp.minimum(stream.exponential().astype(int), 8)
            options = (value.ravel()[entry] + stride * (jnp.arange(8) - (stream.bits() % 8).astype(int))).astype(
                value.dtype
            )
        tried = jnp.where(axis, options.reshape(-1, *[1] * value.ndim), value)
        terms = jax.vmap(log_terms)(jnp.concatenate([tried, value[None]]))
        gain = log_ratio(terms, {name: term[-1] for name, term in terms.items()}, keep_axes=1)[:-1]
        allowed = ~jnp.isnan(gain) & law.support(tried).reshape(len(tried), -1).all(1)
        return tried[pick(jax.nn.softmax(jnp.clip(gain, max=1e30), where=allowed), stream.uniform())]

    return _entry_by_entry(stream, move, value)


def step_inner(kernel: MCMCKernel, state: Any, rng_key: Array, args: tuple) -> tuple[Any, Values, Bool[Array, ""]]:
    """One transition of a NumPyro kernel whose target has changed since its last."""
    state = kernel.sample(kernel.refresh(state._replace(rng_key=rng_key), args, {}), args, {})
    values = kernel.get_constrain_fn(args, {})(getattr(state, kernel.sample_field))
    return state, values, jnp.asarray(getattr(state, "diverging", False))


def num_entries(shapes: dict[str, tuple[int, ...]]) -> int:
    return sum(math.prod(shape) for shape in shapes.values())


def _small_support(law: Any) -> range | None:
    """All the values that any entry can take, unless they are many or a bound is known only at run time."""
    support = unwrap(law)[0].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if isinstance(support, type(constraints.boolean)):
        return range(2)
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if low is None or high is None or is_traced(low, high):
        return None
    values = range(int(np.min(np.asarray(low))), int(np.max(np.asarray(high))) + 1)
    return values if len(values) <= MOST_ENUMERATED else None


def _entry_by_entry(
    stream: RandomStream, move: Callable[[RandomStream, Array, Array | int], Array], value: Array
) -> Array:
    if value.size <= 1:
        return move(stream, value, 0) if value.size else value
    seeds = stream.seeds(value.size)
    return lax.fori_loop(0, value.size, lambda entry, value: move(RandomStream(seeds[entry]), value, entry), value)
