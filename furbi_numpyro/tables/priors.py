"""What the built-in models expect of a cluster and of the groups' centres, chosen on `benchmarks/peers.py`'s tables."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import special, stats

from furbi_numpyro.numerics.factors import Factor
from furbi_numpyro.posterior.coding import Box
from furbi_numpyro.prior.atoms.normal.intervals import points_within
from furbi_numpyro.tables import scales
from furbi_numpyro.tables.columns.schema import Schema
from furbi_numpyro.tables.moves.centres import LearnedCentres
from furbi_numpyro.tables.scales import within_covariance
from furbi_numpyro.tables.sizes import as_data

# A cluster is expected to have this share of the variance of a coordinate that decides levels.
LEVEL_VARIANCE = 0.55
# An interval with less of the probability than this is as good as a point.
NARROW_SHARE = 0.01
# A coordinate is coarse if its intervals have more of the probability than this, on average.
COARSE_SHARE = 0.1
# Among fine coordinates `kappa` is this over their number plus one, or a small cluster would be too cheap a way to
# explain a class's tail.
FINE_KAPPA = 0.4
# Among coarse coordinates `kappa` is this. A smaller one would favour clusters that have a single level, whose latent
# values drift far from the thresholds and then hold their rows for thousands of sweeps.
COARSE_KAPPA = 2.0
# With fewer rows than this for each column of numbers, the first estimate's correlations are largely chance. The prior
# would count them a second time, so they are shrunk in proportion.
TRUSTED_ROWS_PER_COLUMN = 10
# Few rows may lie close together by chance, and a prior that is scaled to them would count that chance twice. So the
# estimate's variances are widened: twofold at so many rows, and less with the square of more.
ROWS_OF_DOUBLED_VARIANCE = 20
# They are widened at most so many times.
MOST_WIDENING = 5.0
# An estimated correlation matrix of latent coordinates keeps its eigenvalues above this.
LEAST_EIGENVALUE = 0.02
# It is shrunk by only so many imaginary rows, since a shrunk slope leaves confounding in an adjusted contrast.
UNCORRELATED_ROWS = 0.1


# Centres that are not pooled have a deviation of so many times the scale of the learned one.
UNPOOLED_WIDTH = 3.0


class ClusterPrior(NamedTuple):
    """The parameters of the base.

    Attributes:
        within: The centre of the covariances. Without groups, levels are uncorrelated in it, or a single cluster
            would explain what latent classes should.
        numeric: Marks the coordinates of columns of numbers.
        kappa: The variance within a cluster over that of the clusters' means.
    """

    within: Float[np.ndarray, "width width"]
    numeric: Bool[np.ndarray, " width"]
    kappa: Float[np.ndarray, ""]

    @classmethod
    def of(
        cls,
        schema: Schema,
        bounds: Box,
        centres: Float[np.ndarray, "rows width"],
        factors: list[Factor],
        *,
        has_groups: bool,
    ) -> Self:
        """Scales the prior to the rows' latent boxes, less their groups' centres and their levels' effects."""
        numeric = np.zeros(schema.width, bool)
        correlated = np.ones(schema.width, bool)
        for coding, coordinates in zip(schema.codings, schema.coordinates, strict=True):
            numeric[coordinates] = not coding.has_levels
            correlated[coordinates] &= not coding.needs_effects
        # A binary factor has no effects on the other binary columns, and so keeps its correlations.
        for factor in factors:
            correlated[factor.coordinates] &= len(factor.boxes) == 2
        points = points_within(bounds)
        lower = special.ndtr(bounds[..., 0])
        shares = np.where(np.isnan(points), np.nan, special.ndtr(bounds[..., 1]) - lower)
        within = LEVEL_VARIANCE * np.eye(len(numeric))
        if numeric.any():
            # A wide interval's middle would pass for a cluster of no variance.
            inside = special.ndtri(lower + shares * np.random.default_rng(0).uniform(0.001, 0.999, shares.shape))
            residuals = np.where(shares > NARROW_SHARE, inside, points) - centres
            widening = min(1 + (ROWS_OF_DOUBLED_VARIANCE / len(bounds)) ** 2, MOST_WIDENING)
            within[np.ix_(numeric, numeric)] = widening * within_covariance(residuals[:, numeric])
        if has_groups and (correlated & ~numeric).any() and correlated.sum() > 1:
            block = np.ix_(correlated, correlated)
            latent = _latent_correlation(bounds[:, correlated], centres[:, correlated], numeric[correlated])
            within[block] = _with_correlated_levels(within[block], latent, numeric[correlated])
        trust = min(len(bounds) / (TRUSTED_ROWS_PER_COLUMN * max(numeric.sum(), 1)), 1.0)
        within = np.where(np.eye(len(within), dtype=bool), within, trust * within)
        coarse = np.mean(np.nanmean(shares, 0) > COARSE_SHARE)
        kappa = (FINE_KAPPA / (len(within) + 1)) ** (1 - coarse) * COARSE_KAPPA**coarse
        return cls(as_data(within), numeric, as_data(kappa))


def _latent_correlation(
    bounds: Box, centres: Float[np.ndarray, "rows width"], numeric: Bool[np.ndarray, " width"]
) -> Float[np.ndarray, "width width"]:
    """Correlates the levels' normal scores, and undoes the attenuation that their coarseness causes."""
    points = points_within(bounds)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = -np.diff(stats.norm.pdf(bounds))[..., 0] / np.diff(special.ndtr(bounds))[..., 0]
    scores = np.where(numeric | np.isnan(points), points, means)
    # The centres were estimated from the typical points, of which the scores are nearly a multiple.
    residuals = scores - centres * np.nanstd(scores, 0) / np.nanstd(points, 0)
    reliability = np.where(numeric, 1.0, np.nanstd(scores, 0))
    observed = scales.correlation(residuals - np.nanmean(residuals, 0), UNCORRELATED_ROWS)
    correlation = observed / np.outer(reliability, reliability)
    np.fill_diagonal(correlation, 1.0)
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.maximum(values, LEAST_EIGENVALUE)) @ vectors.T


def _with_correlated_levels(
    within: Float[np.ndarray, "width width"],
    latent: Float[np.ndarray, "width width"],
    numeric: Bool[np.ndarray, " width"],
) -> Float[np.ndarray, "width width"]:
    """Joins the levels to the numbers by their regression on those, and keeps all the variances.

    A prior of no correlation would shrink a confounder's effect, and so leave a part of it in an adjusted contrast.
    """
    of_numbers = np.ix_(numeric, numeric)
    slopes = np.linalg.solve(latent[of_numbers], latent[numeric])
    joined = latent + slopes.T @ (within[of_numbers] - latent[of_numbers]) @ slopes
    rescaling = np.sqrt(np.diag(within) / np.diag(joined))
    return joined * np.outer(rescaling, rescaling)


def prior_of_centres(estimates: Float[np.ndarray, "groups columns"], *, pooled: bool = True) -> Any:
    """Returns the `centres` of a model, from rough estimates in standard units.

    The estimates only start the chains, and say how far apart the groups could be at most.
    """
    if len(estimates) == 1:
        return as_data(estimates)
    scale = scales.scale_of_effects(estimates)
    return LearnedCentres(as_data(estimates), as_data(scale), None if pooled else as_data(UNPOOLED_WIDTH * scale))
