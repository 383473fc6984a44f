"""The posterior of the missing entries, of the fitted rows or of new ones.

Where each pattern of holes has weights and clusters of its own, the rows that lack a column can form a cluster
together. Nothing in the data then says what their values are, and they are drawn from the base.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from furbi_numpyro import inputs
from furbi_numpyro.inputs.frames import copy_of
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior import budget, chunks, labels
from furbi_numpyro.posterior.budget import thinned_to
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.encoding import Encoding
from furbi_numpyro.posterior.measure import evenly_spaced, in_each_chain
from furbi_numpyro.posterior.mixtures import Mixtures
from furbi_numpyro.posterior.predictive import bands
from furbi_numpyro.posterior.predictive.gaps import Filled, GapSampler
from furbi_numpyro.posterior.predictive.imputed import Imputation, Layout
from furbi_numpyro.posterior.predictive.new_rows import NewRows
from furbi_numpyro.posterior.predictive.questions import as_table
from furbi_numpyro.posterior.rows import UNBOUNDED, ModelRows, RowChunk, are_intervals
from furbi_numpyro.prior.atoms.normal.intervals import Intervals
from furbi_numpyro.storage.frames import in_same_library

# An entry's interval comes from at least this many values. A draw of the posterior can give several, which share the
# cost of conditioning on the row.
NUM_VALUES = 2000
# Filling a row under one draw costs so many terms.
TERMS_OF_A_ROW = 10**3
# A row that has intervals costs so many.
TERMS_OF_A_SIMULATED_ROW = 10**4
# Rows that must not depend on one another use this many, however many they are.
ROWWISE_DRAWS = 400
# The first tables that are filled are summaries: the means, the two ends of the intervals, and the best values.
NUM_SUMMARIES = 4
# The diagnostics of the imputations use this many draws of the posterior.
WATCHED_DRAWS = 500
# They use at most this many of the rows that lack something.
WATCHED_ROWS = 64
# They draw this many values of each entry under each draw, and read the first. Fitted rows that have intervals are
# imputed with no fewer, which costs little and lets the two share a program.
WATCHED_VALUES = NUM_VALUES // budget.FEWEST_FOR_A_MEAN


# A cluster has hardly seen a column if fewer than this share of its rows have it.
LEAST_SEEN_SHARE = 0.1
# Every fit has some stray rows in clusters of their own, so only a larger share of a column's holes is warned of.
LARGEST_UNSEEN_SHARE = 0.1
# So many draws of the partition give that share closely enough.
NUM_DRAWS = 50


class Effort(NamedTuple):
    """How many completed tables to draw, with what seed, and from at most how many draws of the posterior.

    If it `is_rowwise`, a new row gets the same values in any company. Equal rows then get equal ones, which suits a
    single best table and no multiple imputation. A new row's known entries are evidence of which draws are right,
    unless they `are_fixed`, as `given` ones are.
    """

    num_imputations: int
    seed: int
    max_draws: int | None = None
    is_rowwise: bool = False
    are_fixed: bool = False


class Completed(NamedTuple):
    """The arrays of an `Imputation`, before they are laid out as the user's table."""

    missing: Bool[np.ndarray, "rows *columns"]
    mean: Float[np.ndarray, "rows *columns"]
    lower: Float[np.ndarray, "rows *columns"]
    upper: Float[np.ndarray, "rows *columns"]
    best: Float[np.ndarray, "rows *columns"]
    draws: Float[np.ndarray, "imputations rows *columns"]


def impute(draws: Draws, y: Any, group: Any, prob: float, effort: Effort) -> Imputation:
    """Imputes the new rows `y`, or for None the fitted rows."""
    tails = bands.tails(prob)
    effort = effort._replace(num_imputations=require_count("impute", "num_imputations", effort.num_imputations))
    if y is None:
        rows = _fitted_rows(draws, group)
        table = draws.rows.given_table()
    else:
        rows = NewRows.read(draws, y, group, "`impute`")
        table = None if isinstance(y, Intervals) else copy_of(as_table(draws, y))
    lacking = np.isnan(rows.values).reshape(len(rows.values), -1).any(0)
    warn_of_unseen(draws, lacking)
    filled = fill_in(draws, rows, tails, effort, are_fitted=y is None)

    encoding = draws.encoding
    codings = tuple(map(encoding.coding, range(len(lacking))))
    fitted_table = None if y is None else in_same_library(draws.rows.table, table)
    layout = Layout(table, encoding.places_in(table, len(lacking)), codings, fitted_table)
    return Imputation(
        filled.mean, filled.lower, filled.upper, filled.draws, filled.missing, encoding.columns, filled.best, layout
    )


def fill_in(
    draws: Draws, rows: NewRows, tails: Float[np.ndarray, "2"], effort: Effort, *, are_fitted: bool
) -> Completed:
    """Fills in the unknown entries of rows that have been read. Fitted rows keep their labels; new ones draw theirs."""
    bounds = rows.model.bounds
    missing = draws.encoding.unknown_entries(rows.values, bounds)
    shape = (NUM_SUMMARIES + effort.num_imputations, *missing.shape)
    inputs.require_memory(shape, float, "The completed tables", "Lower `num_imputations`.")
    tables = np.broadcast_to(rows.values.astype(float), shape).copy()
    gaps = missing.reshape(len(missing), -1)

    if (lacking := np.flatnonzero(gaps.any(1))).size:
        if not are_fitted and effort.max_draws is None:
            draws = budget.for_intervals(draws, None if bounds is None else bounds[lacking])
        kept = _kept_draws(
            draws, effort, len(lacking) * (TERMS_OF_A_ROW if bounds is None else TERMS_OF_A_SIMULATED_ROW)
        )
        if not are_fitted:
            # A new row gets one label from each draw, and every imputation needs its own.
            kept = kept.repeat(math.ceil(effort.num_imputations / len(kept)))
        repeats = math.ceil(max(NUM_VALUES, effort.num_imputations) / len(kept))
        if are_fitted and bounds is not None:
            repeats = max(repeats, WATCHED_VALUES)
        keys = chunks.draw_keys(effort.seed, len(kept) * repeats).reshape(len(kept), repeats, -1)
        parts: Iterable = (
            [_with_labels(draws, rows, lacking, kept, repeats)] if are_fitted else rows.parts(draws, lacking)
        )
        parts = _by_whether_simulated(parts) if effort.is_rowwise else parts
        by_entry = tables.reshape(len(tables), *gaps.shape)
        for places, mixtures, chunk in parts:
            sampler = GapSampler(draws.encoding, mixtures, gaps, kept, keys, effort.is_rowwise, effort.are_fixed)
            for row, column, filled in sampler.fill(replace(chunk, index=places.astype(np.int32))):
                by_entry[:, row, column] = _summaries(draws.encoding, filled, column, tails, effort.num_imputations)
    draws.encoding.set_group_constants(tables, draws.rows, rows.codes, missing, are_fitted=are_fitted)
    mean, lower, upper, best = tables[:NUM_SUMMARIES]
    _reconcile(draws.encoding, best, mean, missing)
    return Completed(missing, mean, lower, upper, best, tables[NUM_SUMMARIES:])


def best_table(draws: Draws, y: Any, seed: int) -> Any:
    """Returns new rows with their holes filled, each with values that depend on no other row."""
    thinned = thinned_to(draws, ROWWISE_DRAWS)
    return impute(thinned, y, None, 0.95, Effort(1, seed, thinned.measure.size, is_rowwise=True)).frame()


def _by_whether_simulated(
    parts: Iterable[tuple[np.ndarray, Mixtures, RowChunk]],
) -> Iterator[tuple[np.ndarray, Mixtures, RowChunk]]:
    """Parts the rows that have intervals from the others, which take other random numbers when they are alone."""
    for places, mixtures, rows in parts:
        if rows.bounds is None:
            yield places, mixtures, rows
            continue
        is_simulated = are_intervals(rows.bounds).any(1)
        for chosen, whole in (is_simulated, rows), (~is_simulated, replace(rows, bounds=None)):
            if chosen.any():
                yield places[chosen], mixtures, jax.tree.map(itemgetter(chosen), whole)


def _reconcile(encoding: Encoding, best: np.ndarray, mean: np.ndarray, missing: np.ndarray) -> None:
    """Where the likeliest town is not in the likeliest region, puts the town's own region in that gap."""
    if not (rows := np.flatnonzero(encoding.disagreeing(best))).size:
        return
    by_innermost = encoding.decode(np.nan_to_num(encoding.encode(best[rows]).obs))
    for place, values in enumerate(by_innermost.T):
        coding = encoding.coding(place)
        is_changed = missing[rows, place] & coding.has_levels
        best[rows[is_changed], place] = values[is_changed]
        if not coding.is_ordered:
            mean[rows, place] = best[rows, place]


def imputed_means(draws: Draws) -> dict[int, Float[np.ndarray, "chains kept"]]:
    """Returns, for each ordered column with holes, the mean of its imputed values in some rows, under some draws.

    Each entry counts by one imputation, so that its Monte Carlo error is set against its whole posterior spread.
    """
    rows = _fitted_rows(draws, None)
    ordered = [draws.encoding.coding(place).is_ordered for place in range(len(draws.column_labels))]
    gaps = np.isnan(rows.values).reshape(len(rows.values), -1) & ordered
    if not (lacking := np.flatnonzero(gaps.any(1))).size:
        return {}
    kept = in_each_chain(draws.measure.shape, WATCHED_DRAWS)
    places, mixtures, chunk = _with_labels(draws, rows, lacking[evenly_spaced(len(lacking), WATCHED_ROWS)], kept, 1)
    keys = chunks.draw_keys(0, len(kept) * WATCHED_VALUES).reshape(len(kept), WATCHED_VALUES, -1)
    sampler = GapSampler(draws.encoding, mixtures, gaps, kept, keys)
    parts = list(sampler.fill(replace(chunk, index=places.astype(np.int32))))
    column = np.concatenate([column for _, column, _ in parts])
    means = np.concatenate([filled[..., 1] for _, _, filled in parts], 1)
    num_chains, _ = draws.measure.shape
    return {place: means[:, column == place].mean(1).reshape(num_chains, -1) for place in np.unique(column).tolist()}


def _fitted_rows(draws: Draws, group: Any) -> NewRows:
    """Returns the fitted rows, of which the masked ones are wholly missing."""
    draws.observation.require_density(draws.site, "`impute`")
    fitted = draws.rows
    if not fitted.are_fixed:
        raise ValueError(f"`impute` needs fixed rows, but those of site {draws.site!r} depend on other latent sites.")
    if group is not None:
        raise ValueError("`impute`: `group` goes with new rows `y`; the fitted rows have their own.")
    values = fitted.seen().reshape(fitted.fixed_values.shape)
    obs = fitted.fixed_obs.astype(float)
    obs[~fitted.unmasked] = np.nan
    bounds = None if fitted.bounds is None else np.where(np.isnan(obs)[..., None], UNBOUNDED, fitted.bounds)
    return NewRows(values, ModelRows(obs, bounds, np.zeros(len(obs))), fitted.group)


def _kept_draws(draws: Draws, effort: Effort, terms_of_draw: int) -> Int[np.ndarray, " kept"]:
    default = max(
        min(budget.num_affordable(terms_of_draw, budget.FEWEST_FOR_A_MEAN), NUM_VALUES), effort.num_imputations
    )
    return evenly_spaced(draws.measure.size, default if effort.max_draws is None else effort.max_draws)


def _with_labels(
    draws: Draws, rows: NewRows, places: Int[np.ndarray, " lacking"], kept: Int[np.ndarray, " kept"], repeats: int
) -> tuple[np.ndarray, Mixtures, RowChunk]:
    """Joins some of the fitted rows to their labels, and to what the observation model has for each of them."""
    obs, bounds, _ = rows.model
    divisible = draws.observation.takes_any_rows
    if not divisible:
        places = np.arange(len(obs))
        shape = (len(kept), 1 + repeats, np.isnan(obs).sum())
        inputs.require_memory(shape, float, "The draws of the missing entries", "Draw them with `Predictive`.")
    own_labels = np.concatenate([block[:, places] for block in labels.label_blocks(draws, kept)])
    mixtures = replace(Mixtures.of(draws).of_rows(places), labels=own_labels)
    chunk = RowChunk.of(obs[places], rows.codes[places], divisible, None if bounds is None else bounds[places])
    return places, mixtures, chunk


def _summaries(
    encoding: Encoding, filled: Filled, column: Int[np.ndarray, " entries"], tails: np.ndarray, num_imputations: int
) -> Float[np.ndarray, "tables entries"]:
    """Returns each entry's mean, interval and best value, and then its imputations."""
    num_kept, num_entries, num_slots = filled.shape
    values = filled[..., 1:].transpose(1, 0, 2).reshape(num_entries, num_kept * (num_slots - 1))
    ordered = np.sort(values)
    mean = filled[..., 0].mean(0, dtype=float)
    ends = bands.quantiles_of_sorted(ordered, tails)
    best = mean.copy()
    for place in np.unique(column).tolist():
        coding = encoding.coding(place)
        own = column == place
        if not coding.is_ordered:
            counts = [(values[own] == level).sum(1) for level in coding.level_values]
            mean[own] = best[own] = coding.level_values[np.argmax(counts, 0)]
            ends[:, own] = np.nan
        elif not coding.is_linear:
            # The median is a value that the column can have, which the mean need not be.
            best[own] = ordered[own, ordered.shape[1] // 2]
    imputations = values[:, evenly_spaced(values.shape[1], num_imputations)].T
    return np.concatenate([[mean], ends, [best], imputations])


def warn_of_unseen(draws: Draws, wanted: Bool[np.ndarray, " columns"]) -> None:
    """Warns of those `wanted` columns whose holes among the fitted rows lie in such clusters."""
    if draws.measure.groups_share_weights or not draws.groups_are_patterns:
        return
    shares = _unseen_shares(draws)
    if columns := np.flatnonzero(wanted & (shares > LARGEST_UNSEEN_SHARE)).tolist():
        names = draws.column_labels
        inputs.warn(
            f"Up to {shares[columns].max():.0%} of the imputations of {show_labels([names[at] for at in columns])} "
            "come from clusters in which that column is hardly ever observed, so they rest on the prior. That is "
            "honest if an entry may be missing because of its own value. If the holes depend only on what was "
            'observed, fit with missing="at random".'
        )


def _unseen_shares(draws: Draws) -> Float[np.ndarray, " columns"]:
    """Returns the share of each column's holes that lie in a cluster which has hardly seen it."""
    missing = np.isnan(draws.rows.fixed_values).reshape(len(draws.rows), -1)
    # A row with nothing observed gets the prior's answer under any assumption.
    counted = ~missing.all(1)
    missing = missing[counted]
    kept = evenly_spaced(draws.measure.size, NUM_DRAWS)
    unseen = np.zeros(missing.shape[1])
    for partition in labels.labels_of(draws, kept)[:, counted]:
        sizes = np.bincount(partition)
        holes = np.array([np.bincount(partition, column) for column in missing.T])
        unseen += np.where(sizes - holes < LEAST_SEEN_SHARE * sizes, holes, 0).sum(1)
    return unseen / len(kept) / np.maximum(missing.sum(0), 1)
