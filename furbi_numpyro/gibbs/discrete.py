"""The update of the model's own discrete sites, given the partitions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped

from furbi_numpyro.gibbs.step_state import StepModel, StepState
from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.special import Terms, log_ratio, pick
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.sites.model.call import small_support

# A window has this many evenly spaced values.
WINDOW = 8
# Their spacing is a power of two, with at most this exponent.
LARGEST_EXPONENT = 8


def update_discrete(stream: RandomStream, model: StepModel, state: StepState) -> StepState:
    """Draws each entry of each discrete site from its full conditional, on its support or within a random window.

    The present value is at a uniform place in the window, so each of the others would have chosen it as often.
    """
    for name in model.joint.structure.discrete:
        state = state._replace(values=state.values | {name: _redrawn(stream, model, state, name)})
    return state


def _redrawn(stream: RandomStream, model: StepModel, state: StepState, name: str) -> Array:
    law = model.execute(state).trace[name]["fn"]

    def log_terms(value: Array) -> Terms:
        return model.joint.terms_of([name], model.data, state.values | {name: value}, state.held)

    def move(stream: RandomStream, value: Array, entry: Array | int) -> Array:
        if (support := small_support(law)) is not None:
            options = jnp.asarray(support)
        else:
            stride = 2 ** jnp.minimum(stream.exponential().astype(int), LARGEST_EXPONENT)
            options = value.ravel()[entry] + stride * (jnp.arange(WINDOW) - stream.integers(WINDOW))
        tried = with_entry(value, entry, options)
        # The present value comes last, so that large terms which do not change cancel before they are summed.
        terms = jax.vmap(log_terms)(jnp.concatenate([tried, value[None]]))
        gain = log_ratio(terms, {key: term[-1] for key, term in terms.items()}, keep_axes=1)[:-1]
        allowed = ~jnp.isnan(gain) & in_support(law, tried)
        return tried[pick(jax.nn.softmax(jnp.clip(gain, max=1e30), where=allowed), stream.uniform())]

    return _entry_by_entry(stream, move, state.values[name])


def with_entry(
    value: Shaped[Array, "*shape"], entry: Int[Array, ""] | int, options: Int[Array, " options"]
) -> Shaped[Array, "options *shape"]:
    """Returns copies of a discrete site's value, with each of the options at one flat index."""
    is_entry = (jnp.arange(value.size) == entry).reshape(value.shape)
    return jnp.where(is_entry, options.astype(value.dtype).reshape(-1, *[1] * value.ndim), value)


def in_support(law: Any, tried: Shaped[Array, "options *shape"]) -> Bool[Array, " options"]:
    """Marks the values that a discrete site's fixed support allows."""
    # A traced support may move with the earlier entries, as under `scan`; the terms know its present bounds.
    if is_traced(law.support):
        return jnp.ones(len(tried), bool)
    return law.support(tried).reshape(len(tried), -1).all(1)


def _entry_by_entry(
    stream: RandomStream, move: Callable[[RandomStream, Array, Array | int], Array], value: Array
) -> Array:
    if value.size <= 1:
        return move(stream, value, 0) if value.size else value
    seeds = stream.seeds(value.size)
    return lax.fori_loop(0, value.size, lambda entry, value: move(RandomStream(seeds[entry]), value, entry), value)
