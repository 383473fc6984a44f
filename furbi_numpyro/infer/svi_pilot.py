"""A quick clustering of some rows in NumPy: a diagonal normal mixture by EM, whose size BIC chooses."""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

Points = Float[np.ndarray, "rows columns"]

FITTED_ROWS, MOST_CLUSTERS = 2048, 20
NUM_FITS, NUM_SEEDINGS, EM_ROUNDS = 3, 8, 20
# Of a standardised column. Without a floor, counts would give a cluster for each value.
LEAST_VARIANCE = 0.003


def guess_num_clusters(rng: np.random.Generator, points: Points) -> int:
    points, scores = _some(rng, _standardize(points)), []
    for size in range(1, MOST_CLUSTERS + 1):
        penalty = size * (points.shape[1] + 0.5) * np.log(len(points))
        scores.append(_log_likelihood(points, _fit(rng, points, size)) - penalty)
        if np.argmax(scores) < len(scores) - 2:
            break
    return int(np.argmax(scores)) + 1


def cluster(rng: np.random.Generator, points: Points, size: int) -> Int[np.ndarray, " rows"]:
    """At most so many clusters, numbered from the largest."""
    points = _standardize(points)
    some = _some(rng, points)
    best = max((_fit(rng, some, size) for _ in range(NUM_FITS)), key=lambda fit: _log_likelihood(some, fit))
    labels = _log_joint(points, *best).argmax(0)
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable")).astype(np.int32)[labels]


def _standardize(points: Points) -> Points:
    """A missing entry counts as its column's mean."""
    masked = np.ma.masked_invalid(points)
    return ((masked - masked.mean(0)) / masked.std(0)).filled(0.0)


def _some(rng: np.random.Generator, points: Points) -> Points:
    return points[rng.permutation(len(points))[:FITTED_ROWS]]


def _fit(rng: np.random.Generator, points: Points, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The clusters' sizes, means and variances."""
    distances = min((_seed(rng, points, size) for _ in range(NUM_SEEDINGS)), key=lambda each: each.min(0).sum())
    shares = (distances == distances.min(0)).astype(float)
    for _ in range(EM_ROUNDS):
        sizes = np.maximum(shares.sum(1), 1e-6)[:, None]
        means = shares @ points / sizes
        variances = np.maximum(shares @ points**2 / sizes - means**2, LEAST_VARIANCE)
        shares = special.softmax(_log_joint(points, sizes, means, variances), 0)
    return sizes, means, variances


def _seed(rng: np.random.Generator, points: Points, size: int) -> Float[np.ndarray, "clusters rows"]:
    """The squared distances from rows chosen as in k-means++."""
    distances = [((points - points[rng.integers(len(points))]) ** 2).sum(1)]
    while len(distances) < size and (nearest := np.min(distances, 0)).sum() > 0:
        distances.append(((points - points[rng.choice(len(points), p=nearest / nearest.sum())]) ** 2).sum(1))
    return np.array(distances)


def _log_likelihood(points: Points, fit: tuple[np.ndarray, np.ndarray, np.ndarray]) -> float:
    return special.logsumexp(_log_joint(points, *fit), 0).sum()


def _log_joint(
    points: Points, sizes: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> Float[np.ndarray, "clusters rows"]:
    squares = (1 / variances) @ points.T**2 - 2 * (means / variances) @ points.T
    return np.log(sizes / sizes.sum()) - 0.5 * (squares + (means**2 / variances + np.log(variances)).sum(1)[:, None])
