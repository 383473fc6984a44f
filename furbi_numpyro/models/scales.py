"""Where data lie and how widely, in float64, unmoved by a far outlier or by missing entries."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from furbi_numpyro.numerics.heaps import heap_widths

DataMatrix = Float[np.ndarray, "rows columns"]

# A value is an outlier this many widths beyond the central 90% of its column; under a normal law, 11.5 deviations.
FENCE = 3.0
# A constant column has no scale of its own, so it gets this share of its value.
CONSTANT_SCALE = 1e-6
# The prior needs only a rough correlation matrix, which is estimated from at most this many rows.
MOST_CORRELATED_ROWS = 2000
# EM fills their gaps in this many rounds.
EM_ROUNDS = 20
# A value with more than this share of the rows may well be a cluster of its own.
LARGEST_HEAP = 0.1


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
    missing = np.isnan(residuals)
    known = np.nan_to_num(residuals)
    identity = np.eye(residuals.shape[1])
    patterns, pattern = np.unique(missing, axis=0, return_inverse=True)
    covariance = identity
    for _ in range(EM_ROUNDS if missing.any() else 1):
        precision = np.linalg.inv(covariance)
        filled = known.copy()
        scatter = prior_rows * identity
        for code in np.flatnonzero(patterns.any(1)):
            rows = np.flatnonzero(pattern == code)[:, None]
            gaps = np.flatnonzero(patterns[code])
            conditional = np.linalg.inv(precision[gaps[:, None], gaps])
            filled[rows, gaps] = -known[rows[:, 0]] @ precision[:, gaps] @ conditional
            scatter[gaps[:, None], gaps] += len(rows) * conditional
        covariance = (scatter + filled.T @ filled) / (len(filled) + prior_rows)
    deviation = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviation, deviation)


def spread_ties(standard: DataMatrix) -> DataMatrix:
    """Undoes rounding: moves each repeated value at random within the usual step of its column, at most one deviation.

    Equal values have an unbounded normal likelihood, so each would get a cluster of no variance. So would small heaps
    among many rows, which are spread as far as the density around them asks. The noise is always the same, which gives
    every seed the same posterior.
    """
    moved = standard.copy()
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, standard.shape)
    for column, offsets in zip(moved.T, noise.T, strict=True):
        seen = np.flatnonzero(~np.isnan(column))
        distinct, which, counts = np.unique(column[seen], return_inverse=True, return_counts=True)
        step = min(np.median(np.diff(distinct)), 1.0) if len(distinct) > 1 else 1.0
        repeated = seen[counts[which] > 1]
        column[repeated] += step * offsets[repeated]
        widths = heap_widths(distinct, counts) * (counts <= LARGEST_HEAP * len(seen))
        # Uniform noise would leave steps between neighbouring heaps.
        column[seen] += np.where(widths > 2 * step, widths, 0.0)[which] * special.ndtri(offsets[seen] + 0.5)
    return moved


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
