"""The fitted rows beside data sets that are simulated from the fit, for a predictive check."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.observations.choice import user_function
from furbi_numpyro.posterior.observations.model import ObservationModel
from furbi_numpyro.posterior.predictive.at import RowsAt
from furbi_numpyro.posterior.predictive.imputation import Effort, impute
from furbi_numpyro.posterior.predictive.simulation import replicated_rows

# This many replicates settle a 95% interval.
NUM_REPLICATES = 400
# A large table gets fewer replicates, so that they have no more than this many entries in all.
MOST_ENTRIES = 2 * 10**7
# Even the largest table gets this many replicates.
FEWEST_REPLICATES = 40
# Rows that lie in intervals are completed this many times.
NUM_COMPLETIONS = 40


class Replicates(NamedTuple):
    """Rows and their replicates, as tables in the user's units.

    Attributes:
        draws: The fit, as one of these rows.
        completed: The rows, with NaN where they are missing, and with imputed values in their intervals.
        is_exact: False for the entries that lie in intervals.
    """

    draws: Draws
    group: Int[np.ndarray, " rows"]
    completed: Float[np.ndarray, "completions rows columns"]
    is_exact: Bool[np.ndarray, "rows columns"]
    replicates: Shaped[np.ndarray, "replicates rows columns"]


def replicates_of(draws: Draws, seed: int) -> Replicates:
    """Replicates the rows of a mixture, or the observations that use a random effect."""
    if draws.observation.form == "latent":
        return _of_effect(draws, seed)
    replicates = replicated_rows(draws, _affordable(draws.rows.fixed_obs.size if draws.rows.are_fixed else 1), seed)
    table = draws.rows.seen()
    unknown = draws.encoding.unknown_entries(draws.rows.fixed_values, draws.rows.bounds).reshape(table.shape)
    in_interval = unknown & ~np.isnan(table)
    completed = table[None]
    if in_interval.any():
        imputed = impute(draws, None, None, 0.95, Effort(NUM_COMPLETIONS, seed)).draws
        completed = np.where(in_interval, imputed.reshape(-1, *table.shape), table)
    found = Replicates(draws, draws.rows.group, completed, ~in_interval, replicates.reshape(-1, *table.shape))
    return _beyond_censoring(found, draws.fitted_observation)


def _of_effect(draws: Draws, seed: int) -> Replicates:
    _, args, kwargs = draws.sites.require_replay("A predictive check").fitted_call()
    rows = RowsAt.read(draws, args, kwargs, None)
    observation = user_function(rows.other.of_draw, draws.measure, draws.sites.samples)
    table = np.array(rows.other.obs, float).reshape(len(rows), -1)
    replicates = rows.predict(_affordable(table.size), seed).reshape(-1, *table.shape)
    found = Replicates(rows.draws, rows.other.group, table[None], np.ones(table.shape, bool), replicates)
    return _beyond_censoring(found, observation)


def _beyond_censoring(found: Replicates, observation: ObservationModel) -> Replicates:
    """Completes each entry that the likelihood censors by those of its replicates that lie beyond its bound."""
    if not (sides := observation.censored_sides()).any():
        return found
    bounds = found.completed[0]
    sides = np.broadcast_to(sides, (len(bounds), *found.draws.row_shape)).reshape(bounds.shape)
    is_beyond = sides * (found.replicates - bounds) > 0
    # The replicates are independent, so the first ones that pass are a random choice.
    turns = np.arange(NUM_COMPLETIONS)[:, None, None] % np.maximum(is_beyond.sum(0), 1)
    picks = np.take_along_axis(np.argsort(~is_beyond, 0, kind="stable"), turns, 0)
    # An entry that no replicate passes stays at its bound.
    completed = np.where(is_beyond.any(0), np.take_along_axis(found.replicates, picks, 0), bounds)
    return found._replace(completed=completed, is_exact=sides == 0)


def _affordable(num_entries: int) -> int:
    return int(np.clip(MOST_ENTRIES // num_entries, FEWEST_REPLICATES, NUM_REPLICATES))
