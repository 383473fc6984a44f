"""The posterior of the missing entries, of the fitted rows or of new ones."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from furbi_numpyro import inputs
from furbi_numpyro.atoms.normal.intervals import Intervals
from furbi_numpyro.columns.codings import Coding
from furbi_numpyro.inputs.frame_storage import in_same_library
from furbi_numpyro.inputs.frames import copy_of, is_frame, with_entries
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior import arguments, availability, chunks, labels, units
from furbi_numpyro.posterior.completion import complete
from furbi_numpyro.posterior.conditions import resample
from furbi_numpyro.posterior.densities import quantiles_of_sorted
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, RowChunk, affordable, evenly_spaced
from furbi_numpyro.posterior.unseen import warn_of_unseen

# The intervals come from at least this many values per entry. A posterior draw can give several, which share the
# cost of conditioning on the row.
NUM_VALUES = 2000
# By default the rows that lack something, times the posterior draws, come to so many; or where they have intervals.
ROW_DRAWS, SIMULATED_ROW_DRAWS, FEWEST_DRAWS = 10**6, 10**5, 200
NUM_SUMMARIES = 4
# A new row is drawn again on its own if its weights leave less than this share of the draws effective.
LEAST_DISTINCT_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Imputation:
    """Rows with their missing entries filled in; the observed entries are the same in every array.

    The arrays hold numbers. After `fit_table`, a level that is no number has its place among the column's levels, from
    0. A nominal column's `mean` is its likeliest level, and it has NaN for an interval.

    Attributes:
        mean: The posterior mean of each entry.
        lower: The lower end of its equal-tailed credible interval.
        upper: The upper end.
        draws: Completed tables for multiple imputation, each from one draw of the posterior.
        missing: Which entries were filled in. Those of `Intervals` that are not exact are among them.
        columns: The columns' names, if the fit knows them.
    """

    mean: Float[np.ndarray, "rows *columns"]
    lower: Float[np.ndarray, "rows *columns"]
    upper: Float[np.ndarray, "rows *columns"]
    draws: Float[np.ndarray, "imputations rows *columns"]
    missing: Bool[np.ndarray, "rows *columns"]
    columns: tuple[Hashable, ...] | None
    _best: Float[np.ndarray, "rows *columns"] = field(repr=False)
    _layout: "_Layout" = field(repr=False)

    def frames(self) -> list[Any]:
        """Returns the completed tables, with the library, columns, index and types of the table that was given."""
        return [self._layout.completed(each, self.missing) for each in self.draws]

    def frame(self) -> Any:
        """Returns one best table, laid out as those of `frames` are.

        It has the posterior means; after `fit_table`, whose entries must be possible ones, the medians and the
        likeliest nominal levels. It understates the columns' spread, so use `frames` for inference.
        """
        return self._layout.completed(self._best, self.missing)


@dataclass(frozen=True, eq=False)
class _Layout:
    """The user's table, or None if there is none to fill in, and the place in it of each modelled column.

    For new rows, `fitted_table` lends its types to the columns that lack one. It is None if it is of another library.
    """

    table: Any
    places: list[int]
    codings: tuple[Coding, ...]
    fitted_table: Any

    def completed(self, values: Float[np.ndarray, "rows *columns"], missing: Bool[np.ndarray, "rows *columns"]) -> Any:
        if self.table is None:
            return values.copy()
        changes, values = {}, values.reshape(len(values), -1)
        for column, gaps in enumerate(missing.reshape(values.shape).T):
            if (rows := np.flatnonzero(gaps)).size:
                filled = values[rows, column]
                changes[self.places[column]] = (
                    rows,
                    self.codings[column].entries(filled) if self.codings else filled.tolist(),
                )
        return with_entries(self.table, changes, self.fitted_table)


def impute(
    draws: Draws, y: Any, group: Any, prob: float, num_imputations: int, seed: int, max_draws: int | None
) -> Imputation:
    tails, num_imputations = arguments.tails(prob), require_count("impute", "num_imputations", num_imputations)
    if y is None:
        new, table = _fitted_rows(draws, group), units.given_table(draws)
    else:
        availability.for_new_rows(draws, "`impute`")
        new = arguments.NewRows.read(draws, y, group)
        table = None if isinstance(y, Intervals) else copy_of(arguments.as_table(draws, y))
    warn_of_unseen(draws, np.isnan(new.values).reshape(len(new.values), -1).any(0))
    return fill_in(draws, new, table, tails, num_imputations, seed, max_draws, fitted=y is None)


def fill_in(
    draws: Draws,
    new: arguments.NewRows,
    table: Any,
    tails: Float[np.ndarray, "2"],
    num_imputations: int,
    seed: int,
    max_draws: int | None,
    *,
    fitted: bool,
) -> Imputation:
    """Imputes rows that have been read. The `fitted` ones have labels; `table` is what the frames are laid out as."""
    missing, bounds = np.isnan(new.values), new.model.bounds
    if bounds is not None and draws.schema is None:
        missing |= bounds[..., 0] < bounds[..., 1]
    shape = (NUM_SUMMARIES + num_imputations, *missing.shape)
    inputs.require_memory(shape, float, "The completed tables", "Lower `num_imputations`.")
    tables, gaps = np.broadcast_to(new.values.astype(float), shape).copy(), missing.reshape(len(missing), -1)

    if (where := np.flatnonzero(gaps.any(1))).size:
        if not fitted and max_draws is None:
            draws = affordable(draws, None if bounds is None else bounds[where])
        wanted = (ROW_DRAWS if bounds is None else SIMULATED_ROW_DRAWS) // len(where)
        default = max(min(max(wanted, FEWEST_DRAWS), NUM_VALUES), num_imputations)
        kept = evenly_spaced(draws.num_clusters.size, default if max_draws is None else max_draws)
        # A new row gets a label for each draw, and so for each imputation.
        kept = kept if fitted else kept.repeat(math.ceil(num_imputations / len(kept)))
        repeats = math.ceil(max(NUM_VALUES, num_imputations) / len(kept))
        keys = chunks.draw_keys(seed, len(kept) * repeats).reshape(len(kept), repeats, -1)
        parts = [_with_labels(draws, new, where, kept, repeats)] if fitted else new.parts(draws, where)
        for rows, mixtures, chunk in parts:
            for at, filled in _draws_of_gaps(
                draws, mixtures, replace(chunk, index=rows.astype(np.int32)), gaps, kept, keys
            ):
                tables.reshape(*shape[:2], -1)[:, *at] = _summaries(draws, filled, at[1], tails, num_imputations)
    mean, lower, upper, best = tables[:NUM_SUMMARIES]
    fitted_table = None if fitted else in_same_library(draws.table, table)
    layout = _Layout(table, _places(draws, table, gaps.shape[1]), units.codings(draws), fitted_table)
    return Imputation(mean, lower, upper, tables[NUM_SUMMARIES:], missing, units.known_columns(draws), best, layout)


def _fitted_rows(draws: Draws, group: Any) -> arguments.NewRows:
    availability.require_fitted_rows(draws, "`impute`")
    if draws.obs is None:
        raise ValueError(f"`impute` needs fixed rows, but those of site {draws.site!r} depend on other latent sites.")
    if group is not None:
        raise ValueError("`impute`: `group` goes with new rows `y`; the fitted rows have their own.")
    values, obs, bounds = units.user_rows(draws).astype(float), draws.obs.astype(float), draws.bounds
    if draws.observed is not None:
        values[~draws.observed] = obs[~draws.observed] = np.nan
        bounds = None if bounds is None else np.where(np.isnan(obs)[..., None], [-np.inf, np.inf], bounds)
    return arguments.NewRows(values, units.ModelRows(obs, bounds, np.zeros(len(obs))), draws.group)


def _with_labels(
    draws: Draws, rows: arguments.NewRows, where: Int[np.ndarray, " lacking"], kept: np.ndarray, repeats: int
) -> tuple[np.ndarray, Mixtures, RowChunk]:
    """Joins some of the fitted rows to their labels, and to any scales of their own."""
    (obs, bounds, _), mixtures = rows.model, Mixtures.of(draws)
    if draws.replay is not None:
        # A callable may close over covariates, and so needs the complete rows too.
        where, shape = np.arange(len(obs)), (len(kept), 1 + repeats, np.isnan(obs).sum())
        inputs.require_memory(shape, float, "The draws of the missing entries", "Draw them with `Predictive`.")
    mixtures = replace(mixtures, labels=np.concatenate([block[:, where] for block in labels.label_blocks(draws, kept)]))
    if mixtures.scale is not None and mixtures.scale.shape[1] > 1:
        constant = draws.noise_scale is not None and draws.noise_scale.shape[:2] == (1, 1)
        scale = mixtures.scale[: 1 if constant else None, where]
        mixtures = replace(mixtures, scale=np.broadcast_to(scale, (len(mixtures), *scale.shape[1:])))
    bounds = None if bounds is None else bounds[where]
    return where, mixtures, RowChunk.of(obs[where], draws.group[where], draws.replay is None, bounds)


def _draws_of_gaps(
    draws: Draws,
    mixtures: Mixtures,
    rows: RowChunk,
    gaps: Bool[np.ndarray, "rows columns"],
    kept: np.ndarray,
    keys: np.ndarray,
) -> Iterator[tuple[tuple[np.ndarray, np.ndarray], Float[np.ndarray, "kept entries 1+repeats"]]]:
    """Yields the rows and columns of some missing entries, and their means and values in the user's units."""
    lacking = np.isnan(np.asarray(rows.values, float)).reshape(len(rows), -1)
    rows, outputs = replace(rows, most_missing=int(lacking.sum(1).max())), (1 + keys.shape[1]) * (1 + lacking.shape[1])

    def passes(rows: RowChunk, kept: np.ndarray) -> Iterator[tuple[RowChunk, np.ndarray, np.ndarray]]:
        """Yields chunks of the rows, their filled entries, and each draw's log weight for each row."""
        pieces, weights = [], []
        for some_draws, some_rows, block in chunks.blocks(complete, mixtures, rows, keys, draws=kept, outputs=outputs):
            column, row = np.nonzero(gaps[rows.index[some_rows]].T)
            pieces.append(_in_users_terms(draws, block[:, :, 1:], rows.index[some_rows], row, column))
            weights.append(block[:, :, 0, 0].copy())
            if some_draws.stop == len(kept):
                yield jax.tree.map(itemgetter(some_rows), rows), np.concatenate(pieces), np.concatenate(weights)
                pieces, weights = [], []

    for chunk, filled, log_weights in passes(rows, kept):
        column, row = np.nonzero(gaps[chunk.index].T)
        if mixtures.labels is None:
            # A new row's known entries are evidence of which draws are right.
            possible = log_weights.max(0) > -np.inf
            availability.require_defined(np.where(possible, log_weights, np.nan), chunk.index, "`impute`")
            chosen = resample(log_weights)
            filled = filled[chosen[:, row], np.arange(len(row))]
            # An unusual row picks few draws, whose values would only be copied.
            distinct = 1 / (special.softmax(log_weights, 0) ** 2).sum(0)
            for at in np.flatnonzero((distinct < LEAST_DISTINCT_SHARE * len(kept)) | (len(rows) == 1)):
                filled[:, row == at] = next(passes(jax.tree.map(itemgetter([at]), chunk), kept[chosen[:, at]]))[1]
        yield (chunk.index[row], column), filled


def _in_users_terms(
    draws: Draws,
    block: Float[np.ndarray, "draws rows coordinates 1+repeats"],
    index: np.ndarray,
    row: np.ndarray,
    column: np.ndarray,
) -> Float[np.ndarray, "draws entries 1+repeats"]:
    if draws.schema is None:
        availability.require_defined(filled := block[:, row, column], index[row], "`impute`")
        if draws.units is None:
            return filled
        return np.ravel(draws.units.shift)[column, None] + np.ravel(draws.units.scale)[column, None] * filled
    availability.require_defined(block, index, "`impute`")
    pairs = enumerate(zip(draws.schema.codings, draws.schema.coordinates, strict=True))
    decoded = [coding.decode(block[:, row[column == at, None], own, 1:].swapaxes(2, 3)) for at, (coding, own) in pairs]
    values = np.concatenate(decoded, 1)
    return np.concatenate([values.mean(2, keepdims=True), values], 2)


def _summaries(
    draws: Draws,
    filled: Float[np.ndarray, "kept entries 1+repeats"],
    column: np.ndarray,
    tails: np.ndarray,
    num_imputations: int,
) -> Float[np.ndarray, "tables entries"]:
    """Returns the mean, the interval, the best value and the imputations."""
    values = filled[..., 1:].transpose(1, 0, 2).reshape(len(column), filled.shape[0] * (filled.shape[2] - 1))
    ordered, mean = np.sort(values), filled[..., 0].mean(0, dtype=float)
    ends, best = (
        quantiles_of_sorted(ordered, tails),
        mean if draws.schema is None else ordered[:, ordered.shape[1] // 2],
    )
    for place, coding in enumerate(units.codings(draws)):
        if coding.kind == "nominal":
            levels, own = coding.cells()[1], column == place
            mean[own] = best[own] = levels[np.argmax([(values[own] == level).sum(1) for level in levels], 0)]
            ends[:, own] = np.nan
    return np.concatenate([[mean], ends, [best], values[:, evenly_spaced(values.shape[1], num_imputations)].T])


def _places(draws: Draws, table: Any, num_columns: int) -> list[int]:
    known = units.known_columns(draws)
    if draws.schema is not None and table is not None and not is_frame(table):
        names = [column.name for column in arguments.named_columns(draws.schema, table, "y")]
    else:
        names = list(inputs.column_names(table) or ())
    return [names.index(name) for name in known] if known and set(known) <= set(names) else list(range(num_columns))
