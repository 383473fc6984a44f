"""First estimates of where a table's rows lie and how widely, in float64, to which the priors are scaled.

In many columns the table's own covariance is a poor centre: it already spans the gaps between the classes, so one wide
cluster would cost less than their several covariances do. The estimate is that of a mixture of normals with one common
covariance, fitted by EM, with as many components as BIC chooses.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from furbi_numpyro.numerics import em
from furbi_numpyro.numerics.clustering import nearest_seeds
from furbi_numpyro.numerics.em import Points

DataMatrix = Float[np.ndarray, "rows columns"]

# A value is an outlier this many widths beyond the central 90% of its column; under a normal law, 11.5 deviations.
FENCE = 3.0
# A constant column has no scale of its own, so it gets this share of its value.
CONSTANT_SCALE = 1e-6
# The prior needs only a rough correlation matrix, which is estimated from at most this many rows.
MOST_CORRELATED_ROWS = 2000
# EM fills their gaps in this many rounds.
EM_ROUNDS = 20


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
# Two imaginary rows keep the estimate positive definite. Their variance is in standard units.
FAMILY = em.Common(prior_rows=2.0, prior_variance=0.1)


def group_centres(
    standard: DataMatrix, group: Int[np.ndarray, " rows"], num_groups: int
) -> Float[np.ndarray, "groups columns"]:
    """Returns each group's mean, shrunk toward zero as far as its rows are too few to tell it from the others'."""
    means, counts = np.stack([_means_by_group(column, group, num_groups) for column in standard.T], -1)
    between = (means**2).sum(0) / np.maximum((counts > 0).sum(0), 1)
    return means * counts * between / (counts * between + 1)


def scale_of_effects(estimates: Float[np.ndarray, "groups columns"]) -> Float[np.ndarray, " columns"]:
    """Returns how far apart the groups could be at most, from rough estimates of their centres in standard units."""
    return np.maximum(np.sqrt(np.mean(estimates**2, 0)), 1.0)


def correlation(residuals: DataMatrix, prior_rows: float = 1.0) -> Float[np.ndarray, "columns columns"]:
    """Estimates the correlation of centred columns, shrunk so that it is positive definite however few the rows are.

    It is shrunk by `prior_rows` imaginary rows of uncorrelated columns. Correlations taken pair by pair would lose the
    near dependences among many columns, so EM fills the gaps.
    """
    residuals = np.column_stack([np.where(_inliers(column), column, np.nan) for column in residuals.T])
    residuals = residuals[:: -(-len(residuals) // MOST_CORRELATED_ROWS)]
    residuals = residuals[~np.isnan(residuals).all(1)]
    start = em.Mixture.standard(residuals.shape[1])
    rounds = EM_ROUNDS if np.isnan(residuals).any() else 1
    (covariance,) = em.run_em(em.Common(prior_rows, 1.0), residuals, start, rounds).mixtures.spread
    deviation = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviation, deviation)


def shift_and_scale(column: Float[np.ndarray, " rows"], group: Int[np.ndarray, " rows"]) -> tuple[float, float]:
    """Returns a column's mean, and its standard deviation within the groups, or between them if it has none within."""
    origin = np.nanquantile(column, 0.5, method="lower")
    reach = np.nanmax(np.abs(column - origin))
    if reach == 0:
        return origin, CONSTANT_SCALE * (abs(origin) or 1.0)
    # From here on no square can overflow, and no digits go to a distant origin.
    column = (column - origin) / reach
    means, counts = _means_by_group(column, group, group.max() + 1)
    residuals = (column - means[group])[counts[group] > 1]
    residuals = residuals[_inliers(residuals)]
    pooled = column[_inliers(column)]
    within = residuals.std() if residuals.size else 0.0
    return origin + reach * pooled.mean(), reach * (within if within > 1e-9 * pooled.std() else pooled.std())


def _means_by_group(
    column: Float[np.ndarray, " rows"], group: Int[np.ndarray, " rows"], num_groups: int
) -> Float[np.ndarray, "2 groups"]:
    """Returns the mean and the number of each group's inliers, or zeros for a group with nothing observed."""
    ends = np.cumsum(np.bincount(group, minlength=num_groups))
    parts = (part[_inliers(part)] for part in np.split(column[np.argsort(group, kind="stable")], ends[:-1]))
    return np.array([(part.mean() if part.size else 0.0, part.size) for part in parts]).T


def _inliers(values: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """Marks what is neither NaN nor an outlier. If nearly all values are equal, the rest are kept to give a scale."""
    seen = np.sort(values[~np.isnan(values)])
    cut = -(-len(seen) // 20)
    if len(seen) < 6 or seen[cut] == seen[-1 - cut]:
        return ~np.isnan(values)
    low = seen[cut]
    high = seen[-1 - cut]
    return (values >= low - FENCE * (high - low)) & (values <= high + FENCE * (high - low))


def within_covariance(points: Points) -> Covariance:
    """Estimates it from roughly standardised rows, with NaN for missing entries."""
    rng = np.random.default_rng(0)
    width = points.shape[1]
    points = points[rng.permutation(len(points))[:FITTED_ROWS]]
    best, (log_likelihood,), (filled,) = em.run_em(FAMILY, points, em.Mixture.standard(width), REFINING_ROUNDS)
    cost = 0.5 * (width + 1) * np.log(len(points) + 1)
    best_score = log_likelihood - cost
    views = (filled, filled @ np.linalg.inv(np.linalg.cholesky(best.spread[0])).T)
    for size in range(2, min(MOST_COMPONENTS, len(points) // (width + 1)) + 1):
        if size > best.means.shape[1] + PATIENCE:
            break
        # Classes may lie apart along the table's long axes, or across them.
        labels = np.concatenate([nearest_seeds(rng, view, size) for view in (*views, views[1])])
        starts, of_starts, _ = em.run_em(FAMILY, filled, em.from_partitions(FAMILY, filled, labels, size), START_ROUNDS)
        fit, (log_likelihood,), _ = em.run_em(FAMILY, points, starts.only(int(of_starts.argmax())), REFINING_ROUNDS)
        if log_likelihood - size * cost > best_score:
            best = fit
            best_score = log_likelihood - size * cost
    return best.spread[0]
