"""Five rows with a covariate, the ways to write a mixture of regressions for them, and its exact posterior."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import furbi_numpyro as furbi
from tests.integration.embedding.agreement import SHORT_RUN
from tests.oracle import enumeration as exact

X = np.array([-1.0, 0.5, 1.2, -0.8, 1.0])
Y = np.array([-1.1, 0.9, -0.6, 1.2, -1.0])
GROUP = np.array([0, 0, 0, 1, 1])
LOC, SCALES, NOISE = np.array([0.2, -0.1]), np.array([1.0, 1.5]), 0.5
CONCENTRATION, RATE = 3.0, 1.0


def dirichlet(base, theta=1.0):
    return furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(theta)), base)


def design_of(x):
    return jnp.stack([jnp.ones_like(x), x], -1)


def known_noise(y, x, group):
    base = furbi.MultivariateNormalBase(LOC, np.diag(SCALES**2), numpyro.sample("rho", dist.Uniform(-1, 1)))
    furbi.sample("y", dirichlet(base), furbi.LinearKernel(design_of(x), NOISE), group=group, obs=y)


def named(y, x, group):
    rho = numpyro.sample("rho", dist.Uniform(-1, 1))
    base = {"slope": furbi.NormalBase(LOC[1], SCALES[1], rho), "level": furbi.NormalBase(LOC[0], SCALES[0], rho)}

    def likelihood(atom):
        return dist.Normal(atom["level"] + atom["slope"] * x, NOISE)

    furbi.sample("y", dirichlet(base), likelihood, group=group, obs=y)


def own_noise(y, x, group):
    rho = numpyro.sample("rho", dist.Uniform(-1, 1))
    base = furbi.RegressionBase(LOC, np.diag(SCALES**2), CONCENTRATION, RATE, rho)
    furbi.sample("y", dirichlet(base), furbi.LinearKernel(design_of(x)), group=group, obs=y)


def common_slope(y, x, group):
    likelihood = furbi.NormalKernel(NOISE, offset=numpyro.sample("slope", dist.Normal()) * x)
    furbi.sample("y", dirichlet(furbi.NormalBase(0.0, 1.0, -0.7)), likelihood, group=group, obs=y)


def _parts(rows, group, rho):
    """The residuals from the base's centre, and their covariance through the coefficients."""
    design = np.column_stack([np.ones(len(rows)), rows[:, 1]])
    return rows[:, 0] - design @ LOC, np.where(group[:, None] == group, 1.0, rho) * (design * SCALES**2 @ design.T)


def log_marginal_of_known_noise(rho, rows, group):
    residuals, covariance = _parts(rows, group, rho)
    return stats.multivariate_normal.logpdf(residuals, cov=covariance + NOISE**2 * np.eye(len(rows)))


def log_marginal_of_own_noise(rho, rows, group):
    """Sums over a grid of the two groups' log variances."""
    log_variance, step = np.linspace(-5, 5, 41, retstep=True)
    log_weight = stats.invgamma.logpdf(np.exp(log_variance), CONCENTRATION, scale=RATE) + log_variance + np.log(step)
    log_deviations = 0.5 * np.stack(np.meshgrid(log_variance, log_variance), -1)[..., group]
    residuals, covariance = _parts(rows, group, rho)
    law = stats.multivariate_normal(cov=covariance + np.eye(len(rows)))
    standardised = (residuals * np.exp(-log_deviations)).reshape(-1, len(rows))
    given_variances = law.logpdf(standardised).reshape(41, 41) - log_deviations.sum(-1)
    return special.logsumexp(given_variances + log_weight + log_weight[:, None])


@functools.cache
def truth(log_marginal):
    def oracle(rho):
        return exact.pitman_yor(1.0, 0.0), functools.partial(log_marginal, rho)

    return exact.posterior(oracle, np.column_stack([Y, X]), GROUP, rho=exact.grid(stats.uniform(-1, 2), 12))


@functools.cache
def fitted(model, kernel=furbi.BlockedGibbs):
    return furbi.fit(model, Y, X, GROUP, sampler=kernel, **SHORT_RUN)
