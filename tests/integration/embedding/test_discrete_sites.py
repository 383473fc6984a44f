"""Discrete sites on which the rows depend: the chains start apart, and leave the clusters that a wrong value makes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan

import furbi_numpyro as furbi

GROUP = np.arange(60) % 2
DOSE = np.arange(60) * 2 // 3
NOISE = 0.3 * np.random.default_rng(0).normal(size=60)
PRIOR = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0, 0.5))


def residuals(y, most):
    threshold = numpyro.sample("threshold", dist.DiscreteUniform(0, most))
    furbi.sample("y", PRIOR, furbi.NormalKernel(0.3), group=GROUP, obs=y - 5.0 * (threshold <= DOSE))


def in_the_likelihood(y, most):
    jump = 5.0 * (numpyro.sample("threshold", dist.Categorical(np.ones(40) / 40)) <= DOSE)
    furbi.sample("y", PRIOR, lambda atom: dist.Normal(atom + jump, 0.3), group=GROUP, obs=y)


def beside_an_effect(y, most):
    jump = 5.0 * (numpyro.sample("threshold", dist.DiscreteUniform(0, most)) <= DOSE)
    numpyro.sample("y", dist.Normal(furbi.sample("effect", PRIOR, group=GROUP) + jump, 0.3), obs=y)


def one_for_each_group(y, most):
    threshold = numpyro.sample("threshold", dist.DiscreteUniform(0, most).expand([2]))
    furbi.sample("y", PRIOR, furbi.NormalKernel(0.3), group=GROUP, obs=y - 5.0 * (threshold[GROUP] <= DOSE))


def of_two_sites(y, most):
    y = y - 5.0 * (numpyro.sample("threshold", dist.DiscreteUniform(0, most)) <= DOSE)
    furbi.sample("y", PRIOR, furbi.NormalKernel(0.3), group=GROUP, obs=y)
    furbi.sample("mirrored", PRIOR, furbi.NormalKernel(0.3), group=GROUP, obs=-y)


SLOW_MODELS = [in_the_likelihood, beside_an_effect, one_for_each_group, of_two_sites]


@pytest.mark.parametrize("model", [residuals, *(pytest.param(each, marks=pytest.mark.slow) for each in SLOW_MODELS)])
@pytest.mark.parametrize("true", [4, 36])
def test_every_chain_finds_a_threshold_among_forty(true, model):
    site = "effect" if model is beside_an_effect else "y"
    y = NOISE + 5.0 * (true <= DOSE)
    post = furbi.fit(model, y, np.array(39), num_samples=100, num_chains=8, site=site, progress_bar=False)
    # Any other threshold that parts the rows otherwise needs an atom five standard deviations from the base's centre.
    found = np.median(post.samples["threshold"], 1).reshape(8, -1)
    found = found[:, GROUP] if model is one_for_each_group else found
    assert ((found <= DOSE) == (true <= DOSE)).all()


@pytest.mark.slow
def test_chains_start_apart_or_where_they_are_told():
    def model(y):
        _, steps = scan(lambda *_: (None, numpyro.sample("steps", dist.Poisson(30.0))), None, None, length=2)
        residuals(y + 0.01 * steps.sum(), 39)

    keys = jax.random.split(jax.random.key(0), 8)
    start = furbi.BlockedGibbs(model).init(keys, 10, {"threshold": jnp.arange(8)}, (NOISE,)).z
    np.testing.assert_array_equal(start["threshold"], np.arange(8))
    assert len(np.unique(start["steps"], axis=0)) > 4
