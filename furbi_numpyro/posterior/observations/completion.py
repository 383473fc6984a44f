"""Draws of what is unknown of normal rows, given their atoms."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from furbi_numpyro.numerics.boxes import lattice, simulate_boxes, truncated_normal
from furbi_numpyro.numerics.gaussian import fill_missing, precision_of
from furbi_numpyro.numerics.special import pick
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.posterior.observations.model import Completions
from furbi_numpyro.posterior.rows import RowChunk

# A row with several intervals under a full covariance is drawn by resampling from this many weighted points.
NUM_CANDIDATES = 32


def complete_independent(
    stream: RandomStream,
    means: Float[Array, "rows *columns"],
    variances: Float[Array, "rows *columns"],
    rows: RowChunk,
    repeats: int,
) -> Completions:
    """Draws each entry from its own normal law, within its interval if it has one."""
    mean = means.reshape(len(rows), -1, 1)
    deviation = jnp.sqrt(variances).reshape(mean.shape)
    shape = (*mean.shape[:2], repeats)
    if rows.bounds is None:
        return mean + deviation * _after_zero(stream.normal(shape))
    bounds = jnp.asarray(rows.bounds).reshape(*mean.shape[:2], 2)
    standard, _ = truncated_normal(mean, deviation, bounds[..., :1], bounds[..., 1:], stream.uniform(shape))
    return after_their_mean(mean + deviation * standard)


def complete_correlated(
    stream: RandomStream,
    means: Float[Array, "components columns"],
    covariances: Float[Array, "components columns columns"],
    component: Int[Array, " rows"],
    rows: RowChunk,
    repeats: int,
) -> Completions:
    """Draws each row's unknown entries from its component's normal law, given the known entries and the intervals."""
    obs = jnp.asarray(rows.obs, means.dtype)
    if rows.bounds is None:
        noise = _after_zero(stream.normal((len(rows), rows.most_missing or 1, repeats)))
        return fill_missing(means[component], precision_of(covariances), component, obs, noise)
    uniforms = lattice(NUM_CANDIDATES, stream.uniform(obs.T.shape))
    log_weights, candidates = simulate_boxes(means, covariances, component, jnp.asarray(rows.bounds), uniforms)
    return resampled(stream, log_weights, candidates, repeats)


def resampled(
    stream: RandomStream,
    log_weights: Float[Array, "candidates rows"],
    candidates: Float[Array, "columns candidates rows"],
    repeats: int,
) -> Completions:
    """Picks so many of each row's candidates by their weights."""
    chosen = pick(jax.nn.softmax(log_weights, 0)[:, None], stream.uniform((repeats, log_weights.shape[1])))
    return after_their_mean(jnp.moveaxis(jnp.take_along_axis(candidates, chosen[None], 1), -1, 0))


def after_their_mean(values: Float[Array, "rows columns repeats"]) -> Completions:
    """Lets the mean of random values stand for a mean that has no closed form."""
    return jnp.concatenate([values.mean(-1, keepdims=True), values], -1)


def _after_zero(noise: Float[Array, "rows columns repeats"]) -> Float[Array, "rows columns 1+repeats"]:
    """Puts a zero before the noise, at which a linear function of it takes its mean."""
    return jnp.pad(noise, [(0, 0), (0, 0), (1, 0)])
