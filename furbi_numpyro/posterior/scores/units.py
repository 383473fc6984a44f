"""A unit that is left out takes its own latent sites with it, so its score integrates over their prior."""

import math
from dataclasses import replace

import numpy as np

from furbi_numpyro.posterior import budget, chunks
from furbi_numpyro.posterior.budget import thinned_to
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.fitted_model import MOST_POINTS, NUM_POINTS, REFIT, SCRAMBLE, RowsOfDraw
from furbi_numpyro.posterior.measure import evenly_spaced
from furbi_numpyro.posterior.mixtures import log_mixture_density, with_fitted_rows
from furbi_numpyro.posterior.observations.choice import user_function
from furbi_numpyro.posterior.observations.function import UserFunction
from furbi_numpyro.posterior.observations.normal import NormalMeans

# The integral starts with this many points, and takes four times as many until its error is small.
FEWEST_POINTS = 32
# The error of a unit's log density is small below this. It then biases the unit's score by a tenth of a percent.
SMALL_ERROR = 0.03
# With the most points it may be this large.
LARGEST_ERROR = 0.1
# The error is measured in about so many draws.
TRIAL_DRAWS = 8


def with_own_sites_integrated(draws: Draws, what: str) -> Draws | None:
    """Returns draws whose rows' likelihood has their own sites integrated out; None if they have no such sites."""
    if draws.sites.replay is None:
        if _may_have_own_scales(draws):
            draws.sites.require_replay(what)
        return None
    if draws.observation.form == "direct" or (of_draw := draws.sites.replay.left_out(draws.joint_samples)) is None:
        return None
    trial = _integrated(draws, of_draw, TRIAL_DRAWS, FEWEST_POINTS)
    num_points = FEWEST_POINTS
    while (error := _error(trial, num_points)) > SMALL_ERROR and num_points < MOST_POINTS:
        num_points *= 4
    if not error <= LARGEST_ERROR:
        raise ValueError(
            f"{what} integrates each unit's own latent sites out, and they are too many for that: its log density has "
            f"an error of {error:.2f}. Sum them out in the model, or {REFIT}."
        )
    most = budget.num_affordable(len(draws.rows) * draws.measure.num_atoms * num_points)
    return _integrated(draws, of_draw, most, num_points)


def _integrated(draws: Draws, of_draw: RowsOfDraw, most: int, num_points: int) -> Draws:
    """Keeps about `most` draws, which take the two sets of points in turn."""
    num_chains, num_draws = draws.measure.shape
    kept = evenly_spaced(num_draws, math.ceil(most / num_chains))
    samples = {name: values[:, kept] for name, values in (draws.sites.samples | draws.sites.other_draws).items()}
    shape = num_chains, len(kept)
    samples[NUM_POINTS] = np.full(shape, num_points, np.int32)
    samples[SCRAMBLE] = np.broadcast_to(np.arange(len(kept)) % 2, shape).astype(np.int32)
    thinned = thinned_to(draws, most)
    return replace(thinned, observation=user_function(of_draw, thinned.measure, samples))


def _error(draws: Draws, num_points: int) -> float:
    """Estimates the root mean square error of the units' log densities, from two independent sets of points."""
    mixtures, rows = with_fitted_rows(draws)
    size = len(mixtures)
    twice = mixtures.of_draws(np.tile(np.arange(size), 2))
    assert isinstance(twice.observation, UserFunction)
    twice.observation.samples[NUM_POINTS][:] = num_points
    twice.observation.samples[SCRAMBLE][:] = np.arange(2 * size) // size
    values = np.concatenate([block for _, _, block in chunks.blocks(log_mixture_density, twice, rows)])
    return float(np.sqrt(np.mean((values[:size] - values[size:])[:, draws.rows.unmasked] ** 2) / 2))


def _may_have_own_scales(draws: Draws) -> bool:
    """Tells whether normal rows, which need no model for their density, have scales from a site of one for each."""
    if not isinstance(draws.observation, NormalMeans) or min(draws.observation.scale.shape[:2]) == 1:
        return False
    latent = (values for name, values in draws.sites.samples.items() if f"site_{name}" in draws.run.moves)
    return any(len(draws.rows) in values.shape[2:] for values in latent)
