"""Mixtures of normals by EM, in NumPy and float64, for the starts of the chains and the scales of the priors.

Several fits advance together, along a first axis. They run once, and NumPy compiles nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Points = Float[np.ndarray, "rows columns"]
ByRow = Float[np.ndarray, "fits clusters rows"]

# An empty cluster counts as having so many rows.
LEAST_SIZE = 1e-6


class Mixture(NamedTuple):
    """Some fits.

    Attributes:
        spread: Each fit's common covariance matrix, or else each cluster's variances.
    """

    log_weights: Float[np.ndarray, "fits clusters"]
    means: Float[np.ndarray, "fits clusters columns"]
    spread: Float[np.ndarray, "fits clusters_or_columns columns"]

    @classmethod
    def standard(cls, num_columns: int) -> "Mixture":
        """Returns one fit of one standard normal cluster."""
        return cls(np.zeros((1, 1)), np.zeros((1, 1, num_columns)), np.eye(num_columns)[None])

    def only(self, fit: int) -> "Mixture":
        """Keeps one of the fits."""
        return Mixture(*(values[fit, None] for values in self))


class Expected(NamedTuple):
    """What the fits say of the rows.

    Attributes:
        log_joint: The log of each cluster's weight times its density of a row's known entries, up to a constant.
        filled: The rows with each gap at its mean in each cluster.
        scatter_of_gaps: The gaps' covariances, summed over the rows.
    """

    log_joint: ByRow
    filled: Float[np.ndarray, "#fits #clusters rows columns"]
    scatter_of_gaps: Float[np.ndarray, "fits columns columns"] | float = 0.0


@dataclass(frozen=True)
class Independent:
    """Each cluster has variances of its own, of at least `least_variance`. The rows have no gaps."""

    least_variance: float

    def expected(self, fits: Mixture, points: Points) -> Expected:
        constant = fits.log_weights - 0.5 * (np.log(fits.spread) + fits.means**2 / fits.spread).sum(-1)
        slopes = np.concatenate([fits.means / fits.spread, -0.5 / fits.spread], -1)
        return Expected(constant[..., None] + slopes @ np.vstack([points.T, points.T**2]), points[None, None])

    def spread(self, rows: Expected, shares: ByRow, means: Float[np.ndarray, "fits clusters columns"]) -> np.ndarray:
        squares = shares @ rows.filled[0, 0] ** 2 / np.maximum(shares.sum(-1, keepdims=True), LEAST_SIZE)
        return np.maximum(squares - means**2, self.least_variance)


@dataclass(frozen=True)
class Common:
    """The clusters share a covariance matrix, which is shrunk by `prior_rows` uncorrelated rows of `prior_variance`."""

    prior_rows: float
    prior_variance: float

    def expected(self, fits: Mixture, points: Points) -> Expected:
        known = np.nan_to_num(points)
        precision = np.linalg.inv(fits.spread)
        slopes = fits.means @ precision
        of_rows = (known @ precision * known).sum(-1) + np.linalg.slogdet(fits.spread)[1][:, None]
        of_clusters = fits.log_weights - 0.5 * (slopes * fits.means).sum(-1)
        log_joint = of_clusters[..., None] + slopes @ known.T - 0.5 * of_rows[:, None]
        if not (missing := np.isnan(points)).any():
            return Expected(log_joint, known[None, None])

        # Each row lists its gaps first. The rest of that list is given a unit precision and no pull, and so drops out.
        gaps = np.argsort(~missing, 1, kind="stable")[:, : missing.sum(1).max()]
        is_gap = np.take_along_axis(missing, gaps, 1)
        are_gaps = is_gap[:, :, None] & is_gap[:, None]
        of_gaps = np.where(are_gaps, precision[:, gaps[:, :, None], gaps[:, None]], np.eye(gaps.shape[1]))
        covariances = np.linalg.inv(of_gaps) * are_gaps
        pulls = np.take_along_axis(slopes[:, :, None] - (known @ precision)[:, None], gaps[None, None], -1)
        shifts = (covariances[:, None] @ pulls[..., None])[..., 0]
        log_joint += 0.5 * ((pulls * shifts).sum(-1) - np.linalg.slogdet(of_gaps)[1][:, None])
        filled = np.zeros((*shifts.shape[:3], known.shape[1]))
        np.put_along_axis(filled, gaps[None, None], shifts, -1)
        cells = (gaps[:, :, None] * known.shape[1] + gaps[:, None]).ravel()
        scatter = [np.bincount(cells, each.ravel(), precision[0].size) for each in covariances]
        return Expected(log_joint, filled + known, np.reshape(scatter, precision.shape))

    def spread(self, rows: Expected, shares: ByRow, means: Float[np.ndarray, "fits clusters columns"]) -> np.ndarray:
        *_, num_rows, width = rows.filled.shape
        weighted = rows.filled if rows.filled.shape[1] == 1 else np.sqrt(shares)[..., None] * rows.filled
        weighted = weighted.reshape(len(weighted), -1, width)
        scatter = weighted.mT @ weighted - (shares.sum(-1, keepdims=True) * means).mT @ means + rows.scatter_of_gaps
        return (scatter + self.prior_rows * self.prior_variance * np.eye(width)) / (num_rows + self.prior_rows)


class Fitted(NamedTuple):
    """The end of EM.

    Attributes:
        log_likelihoods: Each fit's, up to a constant.
        filled: The rows with each gap at its mean.
    """

    mixtures: Mixture
    log_likelihoods: Float[np.ndarray, " fits"]
    filled: Float[np.ndarray, "fits rows columns"]


def from_partitions(
    family: Independent | Common, points: Points, labels: Int[np.ndarray, "fits rows"], size: int
) -> Mixture:
    """Fits so many clusters to each of some partitions of rows that have no gaps."""
    shares = 1.0 * (labels[:, None] == np.arange(size)[:, None])
    return _maximised(family, Expected(shares, points[None, None]), shares)


def run_em(family: Independent | Common, points: Points, start: Mixture, num_rounds: int) -> Fitted:
    """Improves some fits. The rows' NaN entries are integrated out."""
    fits = start
    for remaining in reversed(range(num_rounds + 1)):
        rows = family.expected(fits, points)
        top = rows.log_joint.max(1, keepdims=True)
        shares = np.exp(rows.log_joint - top)
        density = shares.sum(1, keepdims=True)
        shares /= density
        if remaining:
            fits = _maximised(family, rows, shares)
    return Fitted(fits, (top + np.log(density)).sum((1, 2)), np.einsum("fkr,fkrc->frc", shares, rows.filled))


def _maximised(family: Independent | Common, rows: Expected, shares: ByRow) -> Mixture:
    sizes = np.maximum(shares.sum(-1), LEAST_SIZE)
    means = (shares[:, :, None] @ rows.filled)[:, :, 0] / sizes[..., None]
    return Mixture(np.log(sizes / shares.shape[-1]), means, family.spread(rows, shares, means))
