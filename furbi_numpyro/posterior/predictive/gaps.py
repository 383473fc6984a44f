"""Draws of the unknown entries of some rows, in the user's units, under some draws of the posterior."""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32
from scipy import special

from furbi_numpyro.numerics.passes import draw_labels
from furbi_numpyro.numerics.streams import RandomStream, seed_of
from furbi_numpyro.posterior import chunks
from furbi_numpyro.posterior.encoding import Encoding
from furbi_numpyro.posterior.mixtures import Mixtures, log_joint
from furbi_numpyro.posterior.rows import RowChunk, require_defined

# Each entry's mean given its row's atom, followed by random values of it. The entries are in order of their columns.
Filled = Float[np.ndarray, "kept entries 1+repeats"]

# A new row is drawn again on its own if its weights leave less than this share of the draws effective.
LEAST_DISTINCT_SHARE = 0.1
# Simulating fitted rows within their intervals takes longer to compile than to run. With so many draws and rows in
# every call, `impute` finds the program that the fit's diagnostics have compiled.
SIMULATED_PIECE = 50, 64


class GapSampler(NamedTuple):
    """Fills the gaps of rows whose `index` is their place in the user's table.

    Attributes:
        gaps: Marks the unknown entries of the whole table.
        kept: The draws of the posterior to use.
        keys: For each of those, a key for each value that it gives of an entry.
        is_rowwise: Whether all the rows take the same random numbers, so that none depends on its place or the others.
        are_fixed: Whether the rows' known entries are covariates, and so no evidence of which draws are right.
    """

    encoding: Encoding
    mixtures: Mixtures
    gaps: Bool[np.ndarray, "rows columns"]
    kept: Int[np.ndarray, " kept"]
    keys: UInt32[np.ndarray, "kept repeats words"]
    is_rowwise: bool = False
    are_fixed: bool = False

    def fill(self, rows: RowChunk) -> Iterator[tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"], Filled]]:
        """Yields the rows and the columns of some of the unknown entries, and their draws."""
        lacking = np.isnan(np.asarray(rows.obs, float)).reshape(len(rows), -1)
        most_missing = lacking.shape[1] if self.is_rowwise else int(lacking.sum(1).max())
        rows = replace(rows, most_missing=None if self._simulates_fitted(rows) else most_missing)
        for chunk, filled, log_weights in self._passes(rows):
            require_defined(np.where(log_weights.max(0) > -np.inf, log_weights, np.nan), chunk.index, "`impute`")
            if self.mixtures.labels is None and not self.are_fixed:
                filled = self._reweighted(
                    chunk, filled, log_weights, is_only_row=len(rows) == 1 and not self.is_rowwise
                )
            row, column = self._entries(chunk.index)
            yield chunk.index[row], column, filled

    def _simulates_fitted(self, rows: RowChunk) -> bool:
        is_simulated = rows.bounds is not None and self.mixtures.observation.simulates_intervals
        return is_simulated and self.mixtures.labels is not None

    def _entries(self, index: Int[np.ndarray, " rows"]) -> tuple[np.ndarray, np.ndarray]:
        """Returns the unknown entries of some rows: each one's place among those rows, and its column."""
        column, row = np.nonzero(self.gaps[index].T)
        return row, column

    def _passes(self, rows: RowChunk) -> Iterator[tuple[RowChunk, Filled, Float[np.ndarray, "kept rows"]]]:
        """Yields chunks of the rows, their filled entries, and each draw's log density of each row's known entries."""
        assert rows.obs is not None
        outputs = (1 + self.keys.shape[1]) * (1 + rows.obs[0].size)
        pieces: list[Filled] = []
        log_weights: list[np.ndarray] = []
        cut_for = SIMULATED_PIECE if self._simulates_fitted(rows) else None
        function = _complete_rowwise if self.is_rowwise else _complete
        for some_draws, some_rows, block in chunks.blocks(
            function, self.mixtures, rows, self.keys, draws=self.kept, outputs=outputs, cut_for=cut_for
        ):
            pieces.append(self._decoded(block[:, :, 1:], rows.index[some_rows]))
            log_weights.append(block[:, :, 0, 0].copy())
            if some_draws.stop == len(self.kept):
                yield jax.tree.map(itemgetter(some_rows), rows), np.concatenate(pieces), np.concatenate(log_weights)
                pieces.clear()
                log_weights.clear()

    def _decoded(self, block: Float[np.ndarray, "draws rows coordinates 1+repeats"], index: np.ndarray) -> Filled:
        """Takes the unknown entries of completed rows into the user's units, column by column."""
        by_column = []
        for place, is_gap in enumerate(self.gaps[index].T):
            row = np.flatnonzero(is_gap)
            latent = block[:, row[:, None], np.array(self.encoding.coordinates(place), int)].swapaxes(2, 3)
            require_defined(latent, index[row], "`impute`")
            coding = self.encoding.coding(place)
            if coding.is_linear:
                by_column.append(coding.decode(latent))
            else:
                values = coding.decode(latent[:, :, 1:])
                by_column.append(np.concatenate([values.mean(2, keepdims=True), values], 2))
        return np.concatenate(by_column, 1)

    def _reweighted(
        self, rows: RowChunk, filled: Filled, log_weights: Float[np.ndarray, "kept rows"], *, is_only_row: bool
    ) -> Filled:
        """Resamples the draws for each new row, whose known entries are evidence of which draws are right."""
        row, _ = self._entries(rows.index)
        chosen = resample(log_weights)
        filled = filled[chosen[:, row], np.arange(len(row))]
        # An unusual row picks few draws, whose values would only be copied.
        num_effective = 1 / (special.softmax(log_weights, 0) ** 2).sum(0)
        for place in np.flatnonzero((num_effective < LEAST_DISTINCT_SHARE * len(self.kept)) | is_only_row):
            under_its_draws = self._replace(kept=self.kept[chosen[:, place]])
            _, filled[:, row == place], _ = next(under_its_draws._passes(jax.tree.map(itemgetter([place]), rows)))
        return filled


def _complete_rowwise(
    mixture: Mixtures, rows: RowChunk, keys: UInt32[Array, "repeats words"]
) -> Float[Array, "rows 1+coordinates 1+repeats"]:
    """Completes each row as if it were the only one."""
    alone = jax.tree.map(lambda leaf: leaf[:, None], replace(rows, index=jnp.zeros_like(rows.index)))  # type: ignore[arg-type]
    return jax.vmap(_complete, (None, 0, None))(mixture, alone, keys)[:, 0]


def _complete(
    mixture: Mixtures, rows: RowChunk, keys: UInt32[Array, "repeats words"]
) -> Float[Array, "rows 1+coordinates 1+repeats"]:
    """Completes the rows under one draw, and puts a column of log weights before their coordinates.

    A row that has no label is given one, and its weight is the density of its known entries. Any other has weight one.
    """
    rng_keys = jax.vmap(jax.random.fold_in, (0, None))(jax.random.wrap_key_data(keys), rows.index[0])
    stream = RandomStream(seed_of(jax.random.fold_in(rng_keys[0], 1)))
    if mixture.labels is None:
        joint = log_joint(mixture, rows)
        labels = draw_labels(joint, stream.bits((len(rows),)))
        log_weights = jax.nn.logsumexp(joint, 0)
    else:
        labels = jnp.asarray(mixture.labels)
        log_weights = jnp.zeros(len(rows))
    # A row that no atom explains has the label -1. Its weight of zero is reported later.
    values = mixture.observation.complete(stream, rng_keys, mixture.atoms, jnp.maximum(labels, 0), rows)
    return jnp.concatenate([jnp.broadcast_to(log_weights[:, None, None], values[:, :1].shape), values], 1)


def resample(log_weights: Float[np.ndarray, "draws *rows"]) -> Int[np.ndarray, "draws *rows"]:
    """Picks as many draws as there are, for each row, evenly along their cumulative weights."""
    size = len(log_weights)
    ends = np.floor(size * special.softmax(np.asarray(log_weights, float), 0).cumsum(0) + 0.5).astype(int)
    repeats = np.diff(ends, axis=0, prepend=0).reshape(size, -1).T
    picked = np.tile(np.arange(size), len(repeats)).repeat(repeats.ravel())
    return picked.reshape(-1, size).T.reshape(ends.shape)
