"""What NumPyro's masked and censored distributions hide of their values."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Int

from furbi_numpyro.internals.numpyro_stack import unwrap

_CENSORED = dist.LeftCensoredDistribution, dist.RightCensoredDistribution, dist.IntervalCensoredDistribution
# These change a law's shape, or which of its terms count, and leave the law of each entry as it is.
_WRAPPERS = dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution


def without_censoring(law: dist.Distribution) -> dist.Distribution:
    """Returns the law of the values that a censored distribution hides, and any other as it is."""
    inner, _ = unwrap(law)
    return _shaped_like(law, inner.base_dist) if isinstance(inner, _CENSORED) else law


def without_mask(law: dist.Distribution) -> dist.Distribution:
    """Returns the law under which every entry counts."""
    inner, mask = unwrap(law)
    return law if mask is None else _shaped_like(law, inner)


def unmasked_entries(law: dist.Distribution) -> Bool[Array, "..."]:
    """Marks the entries that count. The result broadcasts against the law's values."""
    for layer in _layers(law):
        if isinstance(layer, dist.MaskedDistribution):
            mask = jnp.asarray(unwrap(layer)[1])
            return mask.reshape(mask.shape + (1,) * layer.event_dim)
    return jnp.array(True)


def censored_side(law: dist.Distribution) -> Int[Array, "..."]:
    """Returns 1 for an entry whose true value lies above the recorded one, -1 for one below, and otherwise 0."""
    inner, _ = unwrap(law)
    if isinstance(inner, dist.IntervalCensoredDistribution):
        raise ValueError("A predictive check takes rows between two bounds only as `furbi.Intervals`.")
    if not isinstance(inner, _CENSORED):
        return jnp.array(0)
    return jnp.where(inner.censored, 1 if isinstance(inner, dist.RightCensoredDistribution) else -1, 0)


def _layers(law: Any) -> list[Any]:
    return [law, *_layers(law.base_dist)] if isinstance(law, _WRAPPERS) else [law]


def _shaped_like(law: dist.Distribution, inner: dist.Distribution) -> dist.Distribution:
    """Gives the law that lay within some wrappers the batch and the events that those gave it."""
    num_events = sum(each.reinterpreted_batch_ndims for each in _layers(law) if isinstance(each, dist.Independent))
    return inner.expand(law.batch_shape + law.event_shape[:num_events]).to_event(num_events)
