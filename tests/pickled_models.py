"""The models, data and questions of the pickles in `data/`, which name this module."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import furbi_numpyro as furbi

GROUP = np.arange(16) % 2
Y = np.random.default_rng(0).normal(size=16)
COUNTS = np.arange(16) % 5
TABLE = pd.DataFrame({"a": Y, "b": np.where(np.arange(16) == 3, np.nan, Y[::-1]), "town": list("xyz" * 6)[:16]})
PARTS = [
    "furbi.NFuRBI(furbi.Additive(furbi.GeneralizedGammaProcess(1.0, 0.2), 0.3), furbi.NormalBase(0.0, 1.0, -0.5))",
    "furbi.NFuRBI(furbi.Compound(1.0, 2.0), furbi.NormalInverseGammaBase(0.0, 0.5, 3.0, 2.0, 0.2), ['a', 'b'])",
    "furbi.NFuRBI(furbi.Hierarchical(1.0, 2.0), furbi.CopulaBase(dist.Gamma(2.0, 1.0), 0.2))",
    "furbi.NFuRBI(furbi.PitmanYor(1.0, 0.2), furbi.SharedBase(dist.Normal()))",
    "furbi.NFuRBI(furbi.FiniteWeights(np.zeros((2, 3))), dist.Normal().expand([2]))",
    "furbi.NFuRBI(furbi.EqualJumps(furbi.StableProcess(0.3)), furbi.MultivariateNormalBase(0.0, np.eye(2), 0.1))",
    "furbi.NFuRBI(furbi.EqualJumps(furbi.InverseGaussianProcess(1.0)), {'a': furbi.NormalBase(0.0, 1.0, 0.1)})",
    "furbi.NFuRBI(furbi.PitmanYor(1.0, 0.0), furbi.NormalInverseWishartBase(0.0, 0.5, 5.0, np.eye(2), 0.1))",
    "furbi.NFuRBI(furbi.PitmanYor(1.0, 0.0), furbi.RegressionBase(0.0, np.eye(2), 3.0, 2.0, 0.1))",
    "furbi.NormalKernel(1.0)",
    "furbi.LinearKernel(np.eye(2), 1.0)",
    "furbi.Intervals(np.zeros(2), np.ones(2))",
]


def PRIOR(rho=-0.5):
    return furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(0.3)), furbi.NormalBase(0.0, 1.0, rho))


def means(y, group):
    furbi.sample("y", PRIOR(numpyro.sample("rho", dist.Uniform(-1, 1))), furbi.NormalKernel(1.0), group=group, obs=y)


def poisson(atom):
    return dist.Poisson(jnp.exp(atom))


def counts(y, group, prior):
    furbi.sample("y", prior, poisson, group=group, obs=y)


def effects(y, group):
    numpyro.sample("y", dist.Normal(furbi.sample("effect", PRIOR(), group=group)), obs=y)


def plated(y, group):
    with numpyro.plate("months", 2, dim=-2):
        furbi.sample("y", PRIOR(), furbi.NormalKernel(1.0), group=group, obs=y)


def lines(y, x, group):
    slope = numpyro.sample("slope", dist.Normal())
    furbi.sample("y", PRIOR(), furbi.NormalKernel(1.0, offset=slope * x), group=group, obs=y)


def filled(frame):
    return pd.DataFrame(frame).iloc[:, 1].to_numpy(float)


# What is asked of each kind of object, by the release that pickled it and by today's.
ASK = {
    "draws": lambda post: [post.atoms, post.labels],
    "mixture": lambda post: [post.atoms, post.log_density(np.arange(3), 0)],
    "scores": lambda post: [post.atoms, post.scores().effective_parameters],
    "table": lambda post: [post.atoms, post.density(Y[:3], 0, columns="a").mean],
    "record": lambda record: [len(repr(record)) > 0],
    "imputation": lambda imputed: [filled(imputed.frames()[1]), len(repr(imputed)) > 0],
    "predictions": lambda new: [new.mean().mean],
    "imputer": lambda imputer: [imputer.posterior_.atoms, np.isfinite(filled(imputer.transform(TABLE[["a", "b"]])))],
    "draws of mcmc": lambda mcmc: [mcmc.get_samples()["rho"]],
    "mcmc": lambda mcmc: [mcmc.get_samples()["rho"], furbi.Posterior.from_mcmc(mcmc, Y, GROUP).atoms],
}
