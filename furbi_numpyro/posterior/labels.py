"""The rows' atom indices: those that the sampler kept, or new ones from the draws of the measure."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from furbi_numpyro import inputs
from furbi_numpyro.numerics.passes import draw_labels
from furbi_numpyro.posterior import availability, chunks
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, RowChunk, evenly_spaced, log_joint, row_log_weights

# A seed of their own keeps redrawn labels apart from the noise of `predict` and `impute` at any likely seed.
LABEL_SEED = 1_904_317_263
LABELS_AT_ONCE = 2**26  # Larger blocks would take fewer passes and more memory.


def all_labels(draws: Draws) -> Int[np.ndarray, "chains draws rows"]:
    if draws.labels is not None:
        return draws.labels
    return labels_of(draws, np.arange(draws.num_clusters.size)).reshape(*draws.num_clusters.shape, -1)


def thinned(draws: Draws, max_draws: int | None) -> Int[np.ndarray, " kept"]:
    """Picks evenly spaced draws: by default 1,000, and down to 50 where their labels would be too many."""
    if max_draws is None:
        max_draws = min(max(2 * 10**7 // len(draws.group), 50), 1000)
    return evenly_spaced(draws.num_clusters.size, max_draws)


def label_blocks(draws: Draws, kept: Int[np.ndarray, " kept"]) -> Iterator[Int[np.ndarray, "block rows"]]:
    for block in np.array_split(kept, min(len(kept), math.ceil(len(kept) * len(draws.group) / LABELS_AT_ONCE))):
        yield labels_of(draws, block)


def count_clusters(draws: Draws) -> Int[np.ndarray, "chains draws"]:
    """Counts the occupied atoms under `all_labels`, for samplers that never draw a partition."""
    counts = []
    for labels in label_blocks(draws, np.arange(draws.num_clusters.size)):
        occupied = np.zeros((len(labels), draws.log_weights.shape[-1]), bool)
        np.put_along_axis(occupied, labels if draws.observed is None else labels[:, draws.observed], True, 1)
        counts.append(occupied.sum(1, dtype=np.int32))
    return np.concatenate(counts).reshape(draws.num_clusters.shape)


def labels_of(draws: Draws, kept: Int[np.ndarray, " kept"]) -> Int[np.ndarray, "kept rows"]:
    """Returns the labels of some draws, counted through the chains. They agree with `all_labels`."""
    if draws.labels is not None:
        return draws.labels[np.unravel_index(kept, draws.num_clusters.shape)]
    if draws.is_latent:
        raise ValueError(
            f"The labels of site {draws.site!r} were not kept, and cannot be redrawn because its rows' likelihood is "
            "elsewhere in the model. Fit again with fewer kept draws, by thinning."
        )
    if draws.has_likelihood:
        availability.require_fitted_rows(draws, "Redrawing the labels, which were too many to keep,")
    shape, dtype = (len(kept), len(draws.group)), np.min_scalar_type(-draws.log_weights.shape[-1])
    alternative = "`partition`, `cluster_table` and `num_clusters` need only some: use those, or lower `max_draws`."
    inputs.require_memory(shape, dtype, "The labels", alternative)

    labels, mixtures, rows = np.empty(shape, dtype), Mixtures.of(draws), RowChunk.fitted(draws)
    keys = chunks.draw_keys(LABEL_SEED, len(mixtures))[kept]
    function = _given_rows if draws.has_likelihood else _given_values
    for some_draws, some_rows, values in chunks.blocks(function, mixtures, rows, keys, draws=kept):
        labels[some_draws, some_rows] = values
    if draws.observed is not None and not draws.observed.all():
        masked = np.flatnonzero(~draws.observed)
        weights_only = Mixtures(mixtures.log_weights, mixtures.atoms, None, None, {}, normal=False, replay=None)
        rows = RowChunk(None, rows.group[masked], rows.index[masked], None, divisible=True)
        for some_draws, some_rows, values in chunks.blocks(from_weights, weights_only, rows, keys, draws=kept):
            labels[some_draws, masked[some_rows]] = values
    if labels.min() < 0:
        row = np.argwhere(labels < 0)[0, 1]
        raise ValueError(f"Row {row} cannot be given a label: its likelihood is NaN, or zero under every atom.")
    return labels


def _choose(log_odds: Float[Array, "atoms rows"], keys: Array) -> Int[Array, " rows"]:
    return draw_labels(log_odds, jax.vmap(lambda key: jax.random.bits(key, (), jnp.uint32))(keys))


def _given_rows(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"]) -> Int[Array, " rows"]:
    return _choose(log_joint(mixture, rows), chunks.row_keys(key, rows))


def from_weights(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"]) -> Int[Array, " rows"]:
    """Draws the labels of rows of which nothing is known but the group."""
    return _choose(row_log_weights(mixture, rows), chunks.row_keys(key, rows))


def _given_values(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"]) -> Int[Array, " rows"]:
    """A row that is a draw of the measure itself sits on an atom of its own value."""
    atoms, log_weights = jnp.asarray(mixture.atoms), row_log_weights(mixture, rows)
    gaps = jnp.abs(atoms[:, rows.group if atoms.shape[1] > 1 else slice(None)] - jnp.asarray(rows.values))
    distance = jnp.where(log_weights > -jnp.inf, jnp.nansum(gaps, tuple(range(2, gaps.ndim))), jnp.inf)
    return _choose(jnp.where(distance == distance.min(0), log_weights, -jnp.inf), chunks.row_keys(key, rows))
