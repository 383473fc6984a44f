"""Latent sites inside NumPyro's `scan`, beside a FuRBI site."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size

import furbi_numpyro as furbi
from tests.integration.embedding.agreement import assert_mean


def model(signal, y):
    def step(level, seen):
        level = numpyro.sample("level", dist.Normal(level, 1.0))
        numpyro.sample("signal", dist.Normal(level, 1.0), obs=seen)
        return level, None

    scan(step, 0.0, signal)
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 2.0), groups=1)
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=np.zeros(len(y), int), obs=y)


@pytest.mark.parametrize("steps", [3, pytest.param(8, marks=pytest.mark.slow)], ids=["slices", "nuts"])
def test_a_random_walk_has_its_normal_posterior(steps):
    signal = np.linspace(1.0, 3.0, steps)
    post = furbi.fit(model, signal, np.array([0.5, -1.0]), num_samples=8000, num_chains=1, progress_bar=False)
    prior_covariance = 1.0 + np.minimum.outer(np.arange(steps), np.arange(steps))
    # With unit noise, the gain is also the posterior covariance.
    gain = prior_covariance @ np.linalg.inv(prior_covariance + np.eye(steps))
    exact = gain @ signal
    level = post.samples["level"].astype(float)
    # Four standard errors for each step: a false alarm in one of 2,000 runs at the most.
    error = level.std((0, 1)) / np.sqrt(effective_sample_size(level))
    assert np.all(np.abs(level.mean((0, 1)) - exact) < 4 * error) and error.max() < 0.02
    assert_mean((level[0] - exact) ** 2, np.diag(gain))
