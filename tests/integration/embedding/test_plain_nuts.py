"""NUTS on a mixture site, with no Gibbs kernel."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import furbi_numpyro as furbi
from tests.integration.embedding.agreement import SHORT_RUN, assert_co_clustering, assert_moments
from tests.oracle import enumeration as exact

Y, GROUP = np.array([-1.5, 1.8, 2.2, -2.0, 1.0]), np.array([0, 0, 0, 1, 1])
RUN = SHORT_RUN | {"num_samples": 3000}
SAMPLER = partial(NUTS, target_accept_prob=0.9)


def model(y, group):
    rho, theta = numpyro.sample("rho", dist.Uniform(-1.0, 1.0)), numpyro.sample("theta", dist.Gamma(3.0, 3.0))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(theta)), furbi.NormalBase(0.0, 2.0, rho))
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)


def through_fit():
    return furbi.fit(model, Y, GROUP, sampler=SAMPLER, **RUN)


def through_mcmc():
    mcmc = MCMC(SAMPLER(model), **RUN)
    mcmc.run(jax.random.key(1), Y, GROUP)
    return furbi.Posterior.from_mcmc(mcmc, Y, GROUP)


@pytest.mark.slow
@pytest.mark.parametrize("run", [through_fit, through_mcmc])
def test_nuts_matches_enumeration(run):
    def oracle(rho, theta):
        return exact.pitman_yor(theta, 0.0), exact.normal(0.0, 2.0, rho)

    rules = {"rho": exact.grid(stats.uniform(-1, 2), 16), "theta": exact.grid(stats.gamma(3, scale=1 / 3), 12)}
    truth, post = exact.posterior(oracle, Y, GROUP, **rules), run()
    assert_co_clustering(post.labels[0], truth.co_clustering)
    for name in rules:
        assert_moments(post.samples[name][0], truth.mean[name], truth.sd[name])
