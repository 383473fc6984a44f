"""Rank-normalised split R-hat, and effective sample sizes of the bulk and the tails (Vehtari and others 2021)."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special, stats

ByChain = Float[np.ndarray, "chains draws"]

# Split R-hat needs two draws in each half of a chain.
FEWEST_DRAWS = 4


class Convergence(NamedTuple):
    """The diagnostics of one quantity, under the names that a summary gives them."""

    r_hat: float
    n_eff: float
    n_eff_tail: float


def diagnose(values: ByChain) -> Convergence:
    """Diagnoses finite draws, four or more in each chain.

    Ranks make the diagnostics hold under heavy tails. R-hat is the larger of that of the draws and that of their
    distances from the median, which sees chains that differ only in their spread.
    """
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves)))
    with np.errstate(all="ignore"):
        # With an odd number of draws the halves leave out the middle one, which may be the only one that differs.
        r_hat = max((float(gelman_rubin(x)) for x in (scores, folded) if np.ptp(x)), default=1.0)
    low, high = np.quantile(halves, [0.05, 0.95])
    # Of a count, a whole tail may be one value, and the event is then that of reaching it.
    tails = halves <= low, halves > high if (halves > high).any() else halves >= high
    return Convergence(r_hat, _effective_size(scores), min(_effective_size(tail.astype(float)) for tail in tails))


def _normal_scores(values: ByChain) -> ByChain:
    return special.ndtri((stats.rankdata(values).reshape(values.shape) - 3 / 8) / (values.size + 1 / 4))


def _effective_size(values: ByChain) -> float:
    with np.errstate(all="ignore"):
        size = float(effective_sample_size(values))
    # Chains that alternate can make the estimate negative or huge, and a constant leaves none; this is Stan's bound.
    most = values.size * max(math.log10(values.size), 1)
    return size if 0 < size < most else most
