"""What `fit_table` expects of a cluster of latent rows. It was chosen on the tables of `benchmarks/peers.py`."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from furbi_numpyro.atoms.normal.intervals import points_within
from furbi_numpyro.columns.coding import Box
from furbi_numpyro.columns.schema import Schema
from furbi_numpyro.models.options import as_data
from furbi_numpyro.models.releases import Release
from furbi_numpyro.models.within import within_covariance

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


class ClusterPrior(NamedTuple):
    """The parameters of the base.

    Attributes:
        within: The centre of the covariances. Levels are uncorrelated in it, or a single cluster would explain what
            latent classes should.
        numeric: Marks the coordinates of columns of numbers.
        kappa: The variance within a cluster over that of the clusters' means.
    """

    within: Float[np.ndarray, "width width"]
    numeric: Bool[np.ndarray, " width"]
    kappa: Float[np.ndarray, ""]

    @classmethod
    def of(cls, schema: Schema, bounds: Box, centres: Float[np.ndarray, "rows width"], release: Release) -> Self:
        """Scales the prior to the rows' latent boxes, less the centres of their groups."""
        numeric = np.zeros(schema.width, bool)
        for coding, coordinates in zip(schema.codings, schema.coordinates, strict=True):
            numeric[coordinates] = not coding.has_levels
        points = points_within(bounds)
        lower = special.ndtr(bounds[..., 0])
        shares = np.where(np.isnan(points), np.nan, special.ndtr(bounds[..., 1]) - lower)
        within = LEVEL_VARIANCE * np.eye(len(numeric))
        if numeric.any():
            # A wide interval's middle would pass for a cluster of no variance.
            inside = special.ndtri(lower + shares * np.random.default_rng(0).uniform(0.001, 0.999, shares.shape))
            residuals = np.where(shares > NARROW_SHARE, inside, points) - centres
            within[np.ix_(numeric, numeric)] = within_covariance(residuals[:, numeric])
        if release == Release.PRESENT:
            trust = min(len(bounds) / (TRUSTED_ROWS_PER_COLUMN * max(numeric.sum(), 1)), 1.0)
            within = np.where(np.eye(len(within), dtype=bool), within, trust * within)
        coarse = np.mean(np.nanmean(shares, 0) > COARSE_SHARE)
        kappa = (FINE_KAPPA / (len(within) + 1)) ** (1 - coarse) * COARSE_KAPPA**coarse
        return cls(as_data(within), numeric, as_data(kappa))
