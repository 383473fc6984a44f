"""Dependent Bayesian nonparametric mixtures (n-FuRBI priors) for NumPyro."""

from furbi_numpyro import datasets, distributions, plots
from furbi_numpyro.inputs import missing_patterns
from furbi_numpyro.loading import load
from furbi_numpyro.posterior.interface import Posterior, compare
from furbi_numpyro.posterior.predictions import Predictions, contrast
from furbi_numpyro.prior.atoms.copula import CopulaBase
from furbi_numpyro.prior.atoms.distribution import SharedBase
from furbi_numpyro.prior.atoms.linear.linear_kernel import LinearKernel
from furbi_numpyro.prior.atoms.linear.regression_base import RegressionBase
from furbi_numpyro.prior.atoms.normal.intervals import Intervals
from furbi_numpyro.prior.atoms.normal.known_variance import MultivariateNormalBase, NormalBase
from furbi_numpyro.prior.atoms.normal.normal_kernel import NormalKernel
from furbi_numpyro.prior.atoms.normal.unknown_covariance import NormalInverseGammaBase, NormalInverseWishartBase
from furbi_numpyro.prior.calibration import calibrate
from furbi_numpyro.prior.nfurbi import NFuRBI
from furbi_numpyro.prior.weights.additive import Additive
from furbi_numpyro.prior.weights.compound import Compound
from furbi_numpyro.prior.weights.equal import EqualJumps
from furbi_numpyro.prior.weights.finite import FiniteWeights
from furbi_numpyro.prior.weights.hierarchical import Hierarchical
from furbi_numpyro.prior.weights.levy import (
    GammaProcess,
    GeneralizedGammaProcess,
    InverseGaussianProcess,
    LevyIntensity,
    StableProcess,
)
from furbi_numpyro.prior.weights.pitman_yor import PitmanYor
from furbi_numpyro.run.checkpoints import read_checkpoint
from furbi_numpyro.run.fit import fit, fit_many
from furbi_numpyro.run.kernels import BlockedGibbs, FergusonKlassGibbs, MarginalGibbs
from furbi_numpyro.run.svi.restarts import fit_svi
from furbi_numpyro.sites.primitives import sample
from furbi_numpyro.storage.migrations import pickles
from furbi_numpyro.tables.fits import fit_groups, fit_incomplete, fit_table

pickles.provide_old_names()

__all__ = [
    "Additive",
    "BlockedGibbs",
    "Compound",
    "CopulaBase",
    "EqualJumps",
    "FergusonKlassGibbs",
    "FiniteWeights",
    "GammaProcess",
    "GeneralizedGammaProcess",
    "Hierarchical",
    "Intervals",
    "InverseGaussianProcess",
    "LevyIntensity",
    "LinearKernel",
    "MarginalGibbs",
    "MultivariateNormalBase",
    "NFuRBI",
    "NormalBase",
    "NormalInverseGammaBase",
    "NormalInverseWishartBase",
    "NormalKernel",
    "PitmanYor",
    "Posterior",
    "Predictions",
    "RegressionBase",
    "SharedBase",
    "StableProcess",
    "calibrate",
    "compare",
    "contrast",
    "datasets",
    "distributions",
    "fit",
    "fit_groups",
    "fit_incomplete",
    "fit_many",
    "fit_svi",
    "fit_table",
    "load",
    "missing_patterns",
    "plots",
    "read_checkpoint",
    "sample",
]
