"""Pictures of a fit and of a prior. Each draws on given or new axes, and needs matplotlib (the extra `plots`)."""

from furbi_numpyro.plots.bands import band
from furbi_numpyro.plots.checks import predictive_check, trace
from furbi_numpyro.plots.contrasts import shift
from furbi_numpyro.plots.correlations import correlation, prior_correlation
from furbi_numpyro.plots.densities import density
from furbi_numpyro.plots.groups import groups
from furbi_numpyro.plots.heatmaps import co_clustering, hyper_ties
from furbi_numpyro.plots.imputations import imputed
from furbi_numpyro.plots.profiles import profiles
from furbi_numpyro.plots.scatter import clusters

__all__ = [
    "band",
    "clusters",
    "co_clustering",
    "correlation",
    "density",
    "groups",
    "hyper_ties",
    "imputed",
    "predictive_check",
    "prior_correlation",
    "profiles",
    "shift",
    "trace",
]
