"""Posteriors of six rows, sampled on the present device and compared with the sum over all their partitions."""

import warnings
from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import furbi_numpyro as furbi
from tests.oracle import enumeration as exact

GROUP = np.array([0, 0, 0, 1, 1, 1])
Y = np.array([2.1, 1.4, -0.8, -1.9, -1.2, 0.6])
TABLE = np.column_stack([Y, [1.5, np.nan, -0.3, -1.1, -1.6, np.nan]])
# The chains are independent, so their spread gives the error. Among the 45 comparisons, a right sampler exceeds so many
# standard errors about once in 1,000 runs of 64 chains.
MOST_ERRORS = 4.6


def conjugate(y, group):
    base = furbi.NormalBase(0.0, 2.0, numpyro.sample("rho", dist.Uniform(-1.0, 1.0)))
    prior = furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(1.5), 0.25), base)
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)


def exact_conjugate():
    weights = exact.additive(exact.gamma(1.5), z=0.25)
    rho = exact.grid(stats.uniform(-1, 2))
    return exact.posterior(lambda rho: (weights, exact.normal(0.0, 2.0, rho, noise=1.0)), Y, GROUP, rho=rho)


def effects(y, group):
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 2.0, -0.7))
    numpyro.sample("rows", dist.Normal(furbi.sample("y", prior, group=group), 1.0), obs=y)


def exact_effects():
    return exact.posterior((exact.equal_jumps(exact.gamma(1.0)), exact.normal(0.0, 2.0, -0.7, noise=1.0)), Y, GROUP)


def holes(y, group):
    base = furbi.SharedBase(furbi.NormalInverseWishartBase(0.0, 0.5, 5.0, 2 * np.eye(2)))
    prior = furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(1.0), 0.5), base)
    furbi.sample("y", prior, furbi.NormalKernel(), group=group, obs=y)


def exact_holes():
    marginal = exact.shared(exact.normal_inverse_wishart(np.zeros(2), 0.5, 5.0, 2 * np.eye(2), num_draws=2**16))
    return exact.posterior((exact.additive(exact.gamma(1.0), z=0.5), marginal), TABLE, GROUP)


# Each case has the model, its rows, the kernel and the exact posterior.
CASES = {
    "Exact: learned correlation": (conjugate, Y, furbi.BlockedGibbs, exact_conjugate),
    "Exact: random effects, series": (effects, Y, furbi.FergusonKlassGibbs, exact_effects),
    "Exact: covariances with holes": (holes, TABLE, furbi.BlockedGibbs, exact_holes),
}


def largest_error(name, num_chains, num_samples):
    """Returns the largest error of a pair's probability of one cluster, and the largest in standard errors."""
    model, y, kernel, oracle = CASES[name]
    options = {"num_chains": num_chains, "num_warmup": 100, "num_samples": num_samples, "chain_method": "vectorized"}
    with warnings.catch_warnings():
        # The comparison is a sharper test of these short chains than their diagnostics are.
        warnings.filterwarnings("ignore", "The fit of .* has not converged")
        labels = furbi.fit(
            model, y, GROUP, sampler=partial(kernel, truncation=32), progress_bar=False, **options
        ).labels
    first, second = np.triu_indices(len(y), 1)
    by_chain = (labels[..., first] == labels[..., second]).mean(1)
    error = np.abs(by_chain.mean(0) - oracle().co_clustering[first, second])
    return float(error.max()), float((error / stats.sem(by_chain)).max())
