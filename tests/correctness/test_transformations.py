"""A whole run of `MCMC` composes with `jit` and `vmap` over the data."""

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

import furbi_numpyro as furbi
from tests.oracle import enumeration as exact

GROUP = np.array([0, 0, 0, 1, 1])
DATA = np.array([[1.4, 0.7, 1.1, -1.2, -0.9], [3.0, -2.5, 0.0, 2.8, -3.0]])


def model(y, group):
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.5, -0.6))
    furbi.sample("y", prior, furbi.NormalKernel(0.8), group=group, obs=y)


def num_clusters(rng_key, y, group):
    mcmc = MCMC(furbi.BlockedGibbs(model), num_warmup=200, num_samples=10_000, progress_bar=False)
    mcmc.run(rng_key, y, group)
    return mcmc.get_samples()["y_num_clusters"]


def test_each_data_set_gets_its_exact_mean_number_of_clusters():
    run = jax.jit(jax.vmap(num_clusters, (0, 0, None)))
    traces = np.asarray(run(jax.random.split(jax.random.key(0)), DATA, GROUP), float)
    pieces = exact.equal_jumps(exact.gamma(1.0)), exact.normal(0.0, 1.5, -0.6, 0.8)
    for y, trace in zip(DATA, traces, strict=True):
        expected = exact.posterior(pieces, y, GROUP).num_clusters_pmf @ np.arange(1, 6)
        # Four standard errors: a false alarm in one of 8,000 runs.
        assert abs(trace.mean() - expected) < 4 * trace.std() / np.sqrt(effective_sample_size(trace[None]))
