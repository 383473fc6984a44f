"""A continuous site whose support depends on a discrete one."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import furbi_numpyro as furbi
from tests.correctness.monte_carlo import assert_batches, batch_means


def model(y, group):
    wide = numpyro.sample("wide", dist.Bernoulli(0.5))
    numpyro.sample("x", dist.Uniform(0.0, 1.0 + 3 * wide))
    prior = furbi.NFuRBI(furbi.FiniteWeights(np.zeros(1)), furbi.NormalBase(0.0, 1.0))
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)


@pytest.mark.parametrize("validate", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_sites_that_no_row_informs_keep_their_prior(validate):
    with numpyro.validation_enabled(validate):
        post = furbi.fit(model, np.zeros(2), np.arange(2), num_samples=20_000, num_chains=1, progress_bar=False)
    assert_batches("wide", batch_means(post.samples["wide"][0]), 0.5, 0.02)
    assert_batches("x", batch_means(post.samples["x"][0]), 1.25, 0.04)
