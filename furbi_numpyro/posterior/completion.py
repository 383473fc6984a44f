"""Draws of what is unknown of some rows, under one draw of the posterior, as a compiled pass makes them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from furbi_numpyro.atoms.likelihood import of_rows, without_events
from furbi_numpyro.atoms.normal.intervals import component_of, moments_of_components
from furbi_numpyro.numerics.boxes import lattice, simulate_boxes, truncated_normal
from furbi_numpyro.numerics.gaussian import fill_missing, precision_of
from furbi_numpyro.numerics.passes import draw_labels
from furbi_numpyro.numerics.special import pick
from furbi_numpyro.numerics.streams import RandomStream, seed_of
from furbi_numpyro.posterior.mixtures import Mixtures, RowChunk, log_joint

# Rows with several intervals under a full covariance are drawn by resampling from so many weighted points.
NUM_CANDIDATES = 32


def complete(
    mixture: Mixtures, rows: RowChunk, keys: UInt32[Array, "repeats words"]
) -> Float[Array, "rows 1+columns 1+repeats"]:
    """Returns each entry's mean given the row's atom, followed by random values of it, after a column of weights.

    Rows that have no label are given one, and their weight is the log density of their known entries; else it is zero.
    """
    rng_keys = jax.vmap(jax.random.fold_in, (0, None))(jax.random.wrap_key_data(keys), rows.index[0])
    stream = RandomStream(seed_of(jax.random.fold_in(rng_keys[0], 1)))
    if mixture.labels is not None:
        labels, log_weight = jnp.asarray(mixture.labels), jnp.zeros(len(rows))
    else:
        joint = log_joint(mixture, rows)
        labels, log_weight = draw_labels(joint, stream.bits((len(rows),))), jax.nn.logsumexp(joint, 0)
    values = _given_labels(stream, mixture, rows, jnp.maximum(labels, 0), rng_keys)
    return jnp.concatenate([jnp.broadcast_to(log_weight[:, None, None], values[:, :1].shape), values], 1)


def _given_labels(
    stream: RandomStream, mixture: Mixtures, rows: RowChunk, labels: Int[Array, " rows"], rng_keys: Array
) -> Float[Array, "rows columns 1+repeats"]:
    atoms, group, likelihood = jnp.asarray(mixture.atoms), jnp.asarray(rows.group), mixture.likelihood()
    atom, obs = of_rows(atoms, labels, group), jnp.asarray(rows.values, atoms.dtype).reshape(len(rows), -1)
    if (moments := likelihood.normal_moments(atom)) is None:
        law = without_events(likelihood(atom))
        # The rows' entries are independent, or missing all together. Not every law knows its mean.
        values = jax.vmap(law.expand(rows.values.shape[: rows.values.ndim - law.event_dim]).sample)(rng_keys)  # type: ignore[union-attr]
        return _after_their_mean(jnp.moveaxis(values.reshape(len(rng_keys), *obs.shape), 0, -1).astype(obs.dtype))

    (mean, variance), shape = moments, (*obs.shape, len(rng_keys))
    bounds = None if rows.bounds is None else jnp.asarray(rows.bounds).reshape(*obs.shape, 2)
    if variance.ndim == mean.ndim:
        mean, deviation = mean.reshape(*obs.shape, 1), jnp.sqrt(variance).reshape(*obs.shape, 1)
        if bounds is None:
            return mean + deviation * _after_zero(stream.normal(shape))
        standard, _ = truncated_normal(mean, deviation, bounds[..., :1], bounds[..., 1:], stream.uniform(shape))
        return _after_their_mean(mean + deviation * standard)

    component = component_of(atoms, labels, group) if likelihood.is_normal else jnp.arange(len(rows))
    means, covariances = moments_of_components(likelihood, atoms) if likelihood.is_normal else moments
    if bounds is None:
        normal = _after_zero(stream.normal((len(rows), rows.most_missing or 1, len(rng_keys))))
        return fill_missing(mean, precision_of(covariances), component, obs, normal)
    uniforms = lattice(NUM_CANDIDATES, stream.uniform(obs.T.shape))
    log_weights, points = simulate_boxes(means, covariances, component, bounds, uniforms)
    chosen = pick(jax.nn.softmax(log_weights, 0)[:, None], stream.uniform((len(rng_keys), len(rows))))
    return _after_their_mean(jnp.moveaxis(jnp.take_along_axis(points, chosen[None], 1), -1, 0))


def _after_zero(noise: Float[Array, "rows columns repeats"]) -> Float[Array, "rows columns 1+repeats"]:
    return jnp.pad(noise, [(0, 0), (0, 0), (1, 0)])


def _after_their_mean(values: Float[Array, "rows columns repeats"]) -> Float[Array, "rows columns 1+repeats"]:
    return jnp.concatenate([values.mean(-1, keepdims=True), values], -1)
