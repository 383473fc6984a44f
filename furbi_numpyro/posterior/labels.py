"""The rows' atom indices: those that the sampler kept, or new ones from the draws of the measure."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from furbi_numpyro import inputs
from furbi_numpyro.numerics.passes import draw_labels
from furbi_numpyro.posterior import chunks
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import evenly_spaced
from furbi_numpyro.posterior.mixtures import Mixtures, log_joint, row_log_weights, with_fitted_rows
from furbi_numpyro.posterior.rows import RowChunk

# A seed of their own keeps redrawn labels apart from the noise of `predict` and `impute` at any likely seed.
LABEL_SEED = 1_904_317_263
# A block of draws has about this many labels. More would take fewer passes and more memory.
LABELS_AT_ONCE = 2**26


def all_labels(draws: Draws) -> Int[np.ndarray, "chains draws rows"]:
    """Returns the labels of every draw."""
    if draws.measure.labels is not None:
        return draws.measure.labels
    return labels_of(draws, np.arange(draws.measure.size)).reshape(*draws.measure.shape, -1)


def are_known(draws: Draws) -> bool:
    """Tells whether the labels were kept, or the model is at hand to redraw them."""
    return draws.measure.labels is not None or draws.fitted_observation.runs_model


def thinned(draws: Draws, max_draws: int | None) -> Int[np.ndarray, " kept"]:
    """Picks evenly spaced draws: by default 1,000, and down to 50 where their labels would be too many."""
    if max_draws is None:
        max_draws = min(max(2 * 10**7 // len(draws.rows), 50), 1000)
    return evenly_spaced(draws.measure.size, max_draws)


def label_blocks(draws: Draws, kept: Int[np.ndarray, " kept"]) -> Iterator[Int[np.ndarray, "block rows"]]:
    """Yields the labels of some draws, in blocks of bounded size."""
    num_blocks = min(len(kept), math.ceil(len(kept) * len(draws.rows) / LABELS_AT_ONCE))
    for block in np.array_split(kept, num_blocks):
        yield labels_of(draws, block)


def as_partitions(draws: Draws, labels: Int[np.ndarray, "kept rows"]) -> Int[np.ndarray, "kept rows"]:
    """Gives other labels to the rows of different groups that were redrawn onto one slot of the groups' own atoms."""
    first_own = draws.num_common_atoms
    if labels.max(initial=0) < first_own:
        return labels
    parted = labels.astype(np.int32)
    for each in parted:
        own = np.flatnonzero(each >= first_own)
        pairs = np.column_stack([each[own], draws.rows.group[own]])
        each[own] = first_own + np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
    return parted


def count_clusters(draws: Draws) -> Int[np.ndarray, "chains draws"]:
    """Counts the occupied atoms under `all_labels`, for samplers that never draw a partition."""
    # A slice spares a copy of the labels.
    counted = slice(None) if draws.rows.unmasked.all() else draws.rows.unmasked
    counts = []
    for labels in label_blocks(draws, np.arange(draws.measure.size)):
        labels = as_partitions(draws, labels)
        occupied = np.zeros((len(labels), int(labels.max()) + 1), bool)
        np.put_along_axis(occupied, labels[:, counted], True, 1)
        counts.append(occupied.sum(1, dtype=np.int32))
    return np.concatenate(counts).reshape(draws.measure.shape)


def labels_of(draws: Draws, kept: Int[np.ndarray, " kept"]) -> Int[np.ndarray, "kept rows"]:
    """Returns the labels of some draws, counted through the chains. They agree with `all_labels`."""
    if draws.measure.labels is not None:
        return draws.measure.labels[np.unravel_index(kept, draws.measure.shape)]
    draws.observation.require_labels(draws.site)
    draws.fitted_observation.require_labels(draws.site)
    shape = (len(kept), len(draws.rows))
    dtype = np.min_scalar_type(-draws.measure.num_atoms)
    alternative = "`partition`, `cluster_table` and `num_clusters` need only some: use those, or lower `max_draws`."
    inputs.require_memory(shape, dtype, "The labels", alternative)

    labels = np.empty(shape, dtype)
    mixtures, rows = with_fitted_rows(draws)
    keys = chunks.draw_keys(LABEL_SEED + (draws.sites.plate_index or 0), len(mixtures))[kept]
    for some_draws, some_rows, values in chunks.blocks(_given_rows, mixtures, rows, keys, draws=kept):
        labels[some_draws, some_rows] = values
    if (masked := np.flatnonzero(~draws.rows.unmasked)).size:
        rows = RowChunk(None, rows.group[masked], rows.index[masked], None, divisible=True)
        for some_draws, some_rows, values in chunks.blocks(from_weights, mixtures, rows, keys, draws=kept):
            labels[some_draws, masked[some_rows]] = values
    if labels.min() < 0:
        row = np.argwhere(labels < 0)[0, 1]
        raise ValueError(f"Row {row} cannot be given a label: its likelihood is NaN, or zero under every atom.")
    return labels


def from_weights(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"]) -> Int[Array, " rows"]:
    """Draws the labels of rows of which nothing is known but the group."""
    return _choose(row_log_weights(mixture, rows), chunks.row_keys(key, rows))


def _given_rows(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"]) -> Int[Array, " rows"]:
    return _choose(log_joint(mixture, rows), chunks.row_keys(key, rows))


def _choose(log_odds: Float[Array, "atoms rows"], keys: Array) -> Int[Array, " rows"]:
    return draw_labels(log_odds, jax.vmap(lambda key: jax.random.bits(key, (), jnp.uint32))(keys))
