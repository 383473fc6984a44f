"""A quick clustering of the rows, from which samplers start: a diagonal normal mixture, by EM from k-means++ seeds."""

import numpy as np
from jaxtyping import Int

from furbi_numpyro.numerics import em
from furbi_numpyro.numerics.em import Points

# A start need only find the large clusters, so it is fitted to at most this many rows.
FITTED_ROWS = 1024
# It is the best of this many short fits.
NUM_FITS = 4
# Each of those has this many rounds of EM.
EM_ROUNDS = 20
# Without a floor on a standardised column's variance, counts would give a cluster for each value.
FAMILY = em.Independent(least_variance=0.003)
# The search for the number of clusters ends after so many that are no better than a smaller one.
PATIENCE = 2
LABELLED_AT_ONCE = 2**14


def ranked_clusters(rng: np.random.Generator, points: Points, factor: float, most: int) -> Int[np.ndarray, " rows"]:
    """Finds `factor` times as many clusters as BIC chooses, and numbers them from the largest."""
    points = _standardized(points)
    some = points[rng.choice(len(points), min(len(points), FITTED_ROWS), replace=False)]
    fits: list[em.Mixture] = []
    scores: list[float] = []
    while len(fits) < most and len(fits) <= np.argmax(scores or [0]) + PATIENCE:
        fit, log_likelihood = _best_fit(rng, some, len(fits) + 1)
        fits.append(fit)
        scores.append(log_likelihood - len(fits) * (points.shape[1] + 0.5) * np.log(len(some) + 1))
    size = int(np.clip(round(factor * (np.argmax(scores) + 1)), 1, most))
    fit = fits[size - 1] if size <= len(fits) else _best_fit(rng, some, size)[0]
    ranked = em.Mixture(*(x[:, np.argsort(-fit.log_weights[0])] for x in fit))
    chunks = np.array_split(points, 1 + len(points) // LABELLED_AT_ONCE)
    return np.concatenate([FAMILY.expected(ranked, chunk).log_joint[0].argmax(0) for chunk in chunks]).astype(np.int32)


def _standardized(points: Points) -> Points:
    """A missing entry is put at its column's mean."""
    seen = ~np.isnan(points)
    count = np.maximum(seen.sum(0), 1)
    centred = np.where(seen, points - np.nansum(points, 0) / count, 0.0)
    deviation = np.sqrt((centred**2).sum(0) / count)
    return centred / np.where(deviation > 0, deviation, 1.0)


def _best_fit(rng: np.random.Generator, points: Points, size: int) -> tuple[em.Mixture, float]:
    """Returns the best of several fits, and its log likelihood."""
    start = em.from_partitions(FAMILY, points, nearest_seeds(rng, points, size), size)
    fits, log_likelihoods, _ = em.run_em(FAMILY, points, start, EM_ROUNDS - 1)
    return fits.only(int(log_likelihoods.argmax())), log_likelihoods.max()


def nearest_seeds(rng: np.random.Generator, points: Points, size: int) -> Int[np.ndarray, "fits rows"]:
    labels = np.zeros((NUM_FITS, len(points)), int)
    nearest = np.full((NUM_FITS, len(points)), 1e20)
    for label in range(size):
        seeds = points[(nearest / rng.exponential(size=nearest.shape)).argmax(1)]
        distance = ((points - seeds[:, None]) ** 2).sum(-1)
        labels = np.where(distance < nearest, label, labels)
        nearest = np.minimum(distance, nearest)
    return labels
