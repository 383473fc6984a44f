"""Compiled passes over draws and rows, in pieces of one shape and of bounded size."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, Shaped, UInt32

from furbi_numpyro.internals.devices import running_on, spare_accelerator
from furbi_numpyro.internals.disk_cache import call_compiled
from furbi_numpyro.internals.native_kernels import in_native_kernels
from furbi_numpyro.internals.xla import compiler_options, on_cpu
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior.mixtures import Mixtures
from furbi_numpyro.posterior.rows import RowChunk, require_defined
from furbi_numpyro.prior.atoms.normal.intervals import NUM_PARTICLES

# A CPU works on about this many array entries together.
WORKING_SIZE = 2**19
# One call takes and returns about this many entries. More would take fewer calls and more memory.
BLOCK_SIZE = 2**22
# The results of one chunk of rows under all the draws have at most this many entries.
CHUNK_SIZE = 2**23
# A chunk has at most this many rows, which leaves room in a block for many draws.
MOST_ROWS = 4096
# An accelerator works on so many entries together.
ACCELERATOR_WORKING_SIZE = 2**26
# A pass over fewer entries than this takes a CPU less time than an accelerator needs to compile it.
FEWEST_ACCELERATED_ENTRIES = 2**32

# Each item has the places of some points, and a function's values there under all the draws.
Chunks = Iterable[tuple[slice, Float[np.ndarray, "draws chunk"]]]


def under_all_draws(function: Callable[..., Array], mixtures: Mixtures, rows: RowChunk, what: str) -> Chunks:
    """Joins the pieces of `blocks` chunk by chunk, for the user's call `what`. It refuses a value that is NaN."""
    pieces = []
    for some_draws, some_rows, values in blocks(function, mixtures, rows):
        require_defined(values, np.arange(some_rows.start, some_rows.stop), what)
        pieces.append(values)
        if some_draws.stop == len(mixtures):
            yield some_rows, np.concatenate(pieces)
            pieces = []


def blocks(
    function: Callable[..., Array],
    mixtures: Mixtures,
    rows: RowChunk,
    *per_draw: np.ndarray,
    draws: Int[np.ndarray, " kept"] | None = None,
    outputs: int = 1,
    cut_for: tuple[int, int] | None = None,
) -> Iterator[tuple[slice, slice, Shaped[np.ndarray, "block chunk ..."]]]:
    """Evaluates `function(one draw, some rows, *per_draw)` for all draws and rows; the draws vary fastest.

    Args:
        function: A function that is defined once, since programs are looked up by it. Its result leads with the rows.
        per_draw: More arguments, with one entry for each draw in `draws`.
        draws: The draws to use; all by default. `Mixtures.labels` has an entry for each of these.
        outputs: The number of entries that `function` returns for a row.
        cut_for: So many draws and rows decide the pieces' shape on a CPU, in place of the real numbers. Passes of
            unlike sizes then share one program.

    Yields:
        The places among the draws and among the rows, and the values there.
    """
    draws = np.arange(len(mixtures)) if draws is None else draws
    rows = mixtures.observation.as_evaluated(rows)
    row_work = outputs + _work_of_row(mixtures, rows)
    device = spare_accelerator() if len(draws) * len(rows) * row_work >= FEWEST_ACCELERATED_ENTRIES else None
    with running_on(device):
        working_size = WORKING_SIZE if on_cpu() else ACCELERATOR_WORKING_SIZE
        num_draws, num_rows = cut_for if cut_for and on_cpu() else (len(draws), len(rows))
        # The simulation of boxes on a CPU runs faster under XLA's own options.
        options = {} if rows.bounds is not None and on_cpu() else compiler_options(threaded=False)
    jitted = _compiled(tuple(options.items()))

    def evaluate(*given: Any) -> Array:
        if mixtures.observation.runs_model:
            return jitted(function, batch, *given)
        return call_compiled(jitted, options, (function, batch), *given)

    most_rows = min(MOST_ROWS, BLOCK_SIZE // row_work, CHUNK_SIZE // (num_draws * outputs))
    chunk = _even_size(num_rows, most_rows) if rows.divisible else len(rows)
    draw_size = mixtures.draw_size + sum(math.prod(values.shape[1:]) for values in per_draw)
    block = _even_size(num_draws, BLOCK_SIZE // (draw_size + chunk * outputs))
    batch = _even_size(block, working_size // (draw_size + chunk * row_work))
    block = batch * math.ceil(block / batch)

    for row_slice, row_index in _padded_pieces(len(rows), chunk):
        some_rows = jax.tree.map(itemgetter(row_index), rows)
        their_mixtures = mixtures.of_rows(row_index)
        for draw_slice, place in _padded_pieces(len(draws), block):
            some = their_mixtures.of_draws(draws[place])
            if mixtures.labels is not None:
                # JAX puts an axis' length in the type of its index, and int8 labels can have 128 atoms.
                some = replace(some, labels=mixtures.labels[np.ix_(place, row_index)].astype(np.int32))
            with running_on(device):
                values = np.asarray(evaluate(some, some_rows, [x[place] for x in per_draw]))
            yield draw_slice, row_slice, values[: _length(draw_slice), : _length(row_slice)]


def draw_keys(seed: int, num_draws: int) -> UInt32[np.ndarray, "draws words"]:
    """Makes a key for each draw, as plain data that `blocks` can cut."""
    rng_key = jax.random.key(require_count("Posterior", "seed", seed, least=0))
    return np.asarray(jax.random.key_data(jax.random.split(rng_key, num_draws)))


def row_keys(key_data: UInt32[Array, " words"], rows: RowChunk) -> Array:
    """Makes a key for each row under one draw, the same however the rows are cut."""
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.wrap_key_data(key_data), rows.index)


def _work_of_row(mixtures: Mixtures, rows: RowChunk) -> int:
    """Counts the array entries that one row takes under one draw. A row that has a label meets only its own atom."""
    is_labelled = mixtures.labels is not None
    if is_labelled:
        work = mixtures.value_size
    else:
        first_leaf = jax.tree.leaves(mixtures.atoms)[0]
        columns = math.prod(first_leaf.shape[3:4] if rows.obs is None else rows.obs.shape[1:])
        work = mixtures.num_components * (columns + (rows.most_missing or 0) ** 2)
    if rows.bounds is not None:
        width = mixtures.atoms.shape[3] if mixtures.observation.num_factors else math.prod(rows.bounds.shape[1:-1])
        num_particles = max(mixtures.observation.num_particles, NUM_PARTICLES)
        work += width * (width + 2 * num_particles) * (2 if is_labelled else mixtures.num_components)
    return work


@functools.cache
def _compiled(options: tuple[tuple[str, Any], ...]) -> Callable[..., Array]:
    return jax.jit(_map_draws, static_argnums=(0, 1), compiler_options=dict(options))


def _map_draws(function: Callable[..., Array], batch: int, mixtures: Mixtures, rows: RowChunk, per_draw: list) -> Array:
    def over_draws(rows: RowChunk, *by_draw: Any) -> Array:
        return jax.lax.map(lambda draw: function(draw[0], rows, *draw[1]), by_draw, batch_size=batch)

    # The simulation of boxes has few and large steps, which XLA's own kernels run faster.
    is_simulated = rows.bounds is not None or mixtures.observation.num_factors
    return (over_draws if is_simulated else in_native_kernels(over_draws))(rows, mixtures, per_draw)


def _length(piece: slice) -> int:
    return piece.stop - piece.start


def _even_size(total: int, most: int) -> int:
    """Returns the length of the fewest equal pieces, none longer than `most`, that cover `total`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))


def _padded_pieces(total: int, size: int) -> Iterator[tuple[slice, Int[np.ndarray, " size"]]]:
    """Yields pieces of one size. The last repeats its end, so that it needs no compilation of its own."""
    for start in range(0, total, size):
        yield slice(start, min(start + size, total)), np.minimum(np.arange(start, start + size), total - 1)
