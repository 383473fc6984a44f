"""A first estimate of the covariance within a table's clusters, on which the prior of `fit_table` is centred.

In many columns the table's own covariance is a poor centre: it already spans the gaps between the classes, so one wide
cluster would cost less than their several covariances do. The estimate is that of a mixture of normals with one common
covariance, fitted by EM, with as many components as BIC chooses.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from furbi_numpyro.infer.clustering import Points, nearest_seeds

Covariance = Float[np.ndarray, "columns columns"]

# The mixture is fitted to at most this many rows.
FITTED_ROWS = 600
# It has at most this many components.
MOST_COMPONENTS = 8
# The search ends after this many numbers of components that do not improve the BIC.
PATIENCE = 2
# The starts are compared after this many rounds of EM, with the gaps filled once.
START_ROUNDS = 25
# The best start is refined in this many rounds, with the gaps integrated out.
REFINING_ROUNDS = 10
# This many imaginary rows keep the estimate positive definite.
RIDGE_ROWS = 2.0
# Those rows have this variance, in standard units.
RIDGE_VARIANCE = 0.1


class _Mixture(NamedTuple):
    log_weights: Float[np.ndarray, "*fits components"]
    means: Float[np.ndarray, "*fits components columns"]
    covariance: Float[np.ndarray, "*fits columns columns"]


def within_covariance(points: Points) -> Covariance:
    """Estimates it from roughly standardised rows, with NaN for missing entries."""
    rng = np.random.default_rng(0)
    width = points.shape[1]
    points = points[rng.permutation(len(points))[:FITTED_ROWS]]
    missing = np.isnan(points)
    known = np.nan_to_num(points)
    best, log_likelihood, filled = _refined(_Mixture(np.zeros(1), np.zeros((1, width)), np.eye(width)), known, missing)
    cost = 0.5 * (width + 1) * np.log(len(points) + 1)
    best_score = log_likelihood - cost
    views = (filled, filled @ np.linalg.inv(np.linalg.cholesky(best.covariance)).T)
    for size in range(2, min(MOST_COMPONENTS, len(points) // (width + 1)) + 1):
        if size > len(best.means) + PATIENCE:
            break
        # Classes may lie apart along the table's long axes, or across them.
        labels = np.concatenate([nearest_seeds(rng, view, size) for view in (*views, views[1])])
        fit, log_likelihood, _ = _refined(_best_start(filled, labels, size), known, missing)
        if log_likelihood - size * cost > best_score:
            best = fit
            best_score = log_likelihood - size * cost
    return best.covariance


def _best_start(points: Points, labels: np.ndarray, size: int) -> _Mixture:
    """Runs EM on complete rows from each of several partitions, and returns the best fit."""
    shares = 1.0 * (labels[:, None] == np.arange(size)[:, None])
    squares = points.T @ points
    for _ in range(START_ROUNDS):
        total = shares.sum(-1) + 1e-6
        means = shares @ points / total[..., None]
        covariance = _ridged(squares - (total[..., None] * means).mT @ means, len(points))
        precision = np.linalg.inv(covariance)
        log_weights = np.log(total / len(points))
        slopes = means @ precision
        joint = (log_weights - 0.5 * (slopes * means).sum(-1))[..., None] + slopes @ points.T
        shares = np.exp(joint - (top := joint.max(1, keepdims=True)))
        shares /= (density := shares.sum(1, keepdims=True))
    common = (precision * squares).sum((1, 2)) + len(points) * np.linalg.slogdet(covariance)[1]
    best = np.argmax((top + np.log(density)).sum((1, 2)) - 0.5 * common)
    return _Mixture(log_weights[best], means[best], covariance[best])


def _refined(fit: _Mixture, known: Points, missing: Bool[np.ndarray, "rows columns"]) -> tuple[_Mixture, float, Points]:
    """Runs EM with the gaps integrated out. It also returns the log likelihood, and the rows with their gaps filled."""
    gaps = np.argsort(~missing, 1, kind="stable")[:, : missing.sum(1).max()]
    # For each row, the unit vectors of its missing entries, padded with zeros.
    axes = np.eye(known.shape[1])[gaps] * missing[:, None]
    padding = np.eye(gaps.shape[1]) * (1 - axes.sum(2, keepdims=True))
    for _ in range(REFINING_ROUNDS):
        precision = np.linalg.inv(fit.covariance)
        of_gaps = axes @ precision @ axes.mT + padding
        conditional = axes.mT @ np.linalg.inv(of_gaps) @ axes
        residuals = known[:, None] - fit.means
        residuals -= residuals @ precision @ conditional
        joint = fit.log_weights - 0.5 * (residuals @ precision * residuals).sum(2)
        log_determinants = np.linalg.slogdet(fit.covariance)[1] + np.linalg.slogdet(of_gaps)[1]
        log_likelihood = (special.logsumexp(joint, 1) - 0.5 * log_determinants).sum()
        shares = special.softmax(joint, 1)[..., None]
        filled = residuals + fit.means
        total = shares.sum(0) + 1e-6
        means = (shares * filled).sum(0) / total
        weighted = (np.sqrt(shares) * (filled - means)).reshape(-1, known.shape[1])
        covariance = _ridged(weighted.T @ weighted + conditional.sum(0), len(known))
        fit = _Mixture(np.log(total[:, 0] / len(known)), means, covariance)
    return fit, float(log_likelihood), (shares * filled).sum(1)


def _ridged(scatter: Float[np.ndarray, "*fits columns columns"], num_rows: int) -> np.ndarray:
    return (scatter + RIDGE_ROWS * RIDGE_VARIANCE * np.eye(scatter.shape[-1])) / (num_rows + RIDGE_ROWS)
