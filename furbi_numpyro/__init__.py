"""Dependent Bayesian nonparametric mixtures (n-FuRBI priors) for NumPyro."""

from furbi_numpyro import datasets, distributions, plots
from furbi_numpyro.atoms.copula import CopulaBase
from furbi_numpyro.atoms.linear.base import RegressionBase
from furbi_numpyro.atoms.linear.kernel import LinearKernel
from furbi_numpyro.atoms.normal.intervals import Intervals
from furbi_numpyro.atoms.normal.inverse_gamma import NormalInverseGammaBase
from furbi_numpyro.atoms.normal.inverse_wishart import NormalInverseWishartBase
from furbi_numpyro.atoms.normal.kernel import NormalKernel
from furbi_numpyro.atoms.normal.known_variance import MultivariateNormalBase, NormalBase
from furbi_numpyro.atoms.shared import SharedBase
from furbi_numpyro.calibration import calibrate
from furbi_numpyro.infer.checkpoints import read_checkpoint
from furbi_numpyro.infer.fit import fit, fit_many
from furbi_numpyro.infer.kernels import BlockedGibbs, FergusonKlassGibbs, MarginalGibbs
from furbi_numpyro.infer.svi.fit import fit_svi
from furbi_numpyro.inputs import missing_patterns
from furbi_numpyro.models import fit_groups, fit_incomplete, fit_table
from furbi_numpyro.posterior.posterior import Posterior, compare, load
from furbi_numpyro.posterior.predictions import Predictions, contrast
from furbi_numpyro.primitives import sample
from furbi_numpyro.prior import NFuRBI
from furbi_numpyro.weights.additive import Additive
from furbi_numpyro.weights.compound import Compound
from furbi_numpyro.weights.equal import EqualJumps
from furbi_numpyro.weights.finite import FiniteWeights
from furbi_numpyro.weights.hierarchical import Hierarchical
from furbi_numpyro.weights.levy import (
    GammaProcess,
    GeneralizedGammaProcess,
    InverseGaussianProcess,
    LevyIntensity,
    StableProcess,
)
from furbi_numpyro.weights.pitman_yor import PitmanYor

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
