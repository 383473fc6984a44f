"""The measures that are reported, and those that `Predictive` draws, have the prior's law beyond any truncation."""

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from scipy import special

import furbi_numpyro as furbi
from tests.integration.own_models.common import assert_mean, fit

NUM_ROWS = 120
GROUP = np.arange(NUM_ROWS) % 2


def dirichlet_count(theta, size):
    return (theta / (theta + np.arange(size))).sum()


def pitman_yor_count(theta, discount, size):
    rising = special.gammaln([theta + discount + size, theta + 1, theta + discount, theta + size]) @ [1, 1, -1, -1]
    return (np.exp(rising) - theta) / discount


def hierarchical_count(theta, theta0, size):
    tables = (np.random.default_rng(0).random((10**5, size)) < theta / (theta + np.arange(size))).sum(1)
    return np.mean(theta0 * (special.digamma(theta0 + tables) - special.digamma(theta0)))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("weights", "group", "expected"),
    [
        (furbi.EqualJumps(furbi.GammaProcess(20.0)), GROUP, dirichlet_count(20.0, NUM_ROWS)),
        (furbi.Additive(furbi.GammaProcess(20.0), 1.0), GROUP, 2 * dirichlet_count(20.0, NUM_ROWS // 2)),
        slow(furbi.Additive(furbi.GammaProcess(20.0), 0.4), 0 * GROUP, dirichlet_count(20.0, NUM_ROWS)),
        slow(furbi.PitmanYor(5.0, 0.5), GROUP, pitman_yor_count(5.0, 0.5, NUM_ROWS)),
        slow(furbi.EqualJumps(furbi.StableProcess(0.6)), GROUP, pitman_yor_count(0.0, 0.6, NUM_ROWS)),
        slow(furbi.Hierarchical(20.0, 15.0), 0 * GROUP, hierarchical_count(20.0, 15.0, NUM_ROWS)),
        slow(furbi.Compound(20.0, 1.5), 0 * GROUP, dirichlet_count(20.0, NUM_ROWS)),
    ],
)
def test_the_prior_has_all_its_clusters(weights, group, expected):
    prior = furbi.NFuRBI(weights, furbi.SharedBase(furbi.MultivariateNormalBase(0.0, np.eye(2))))
    predictive = Predictive(lambda: furbi.sample("x", prior, group=group, truncation=8), num_samples=1000)
    values = np.asarray(predictive(jax.random.key(0))["x"])
    assert_mean([len(np.unique(each, axis=0)) for each in values], expected)


@pytest.mark.parametrize(
    ("weights", "base"),
    [
        (furbi.Additive(furbi.GammaProcess(4.0), 1.0), furbi.SharedBase(furbi.NormalBase(0.0, 1.0))),
        slow(furbi.Additive(furbi.GeneralizedGammaProcess(2.0, 0.3), 0.6), furbi.NormalBase(0.0, 1.0, 0.8)),
    ],
)
def test_many_groups_have_unoccupied_atoms_of_their_own(weights, base):
    prior = furbi.NFuRBI(weights, base, 12)
    post = fit(lambda: furbi.sample("y", prior, furbi.NormalKernel(1e3), group=np.arange(12), obs=np.zeros(12)))
    means = np.einsum("dgk,dkg->dg", np.exp(post.log_weights[0]), post.atoms[0])
    assert_mean((means * np.roll(means, 1, 1)).mean(1), prior.correlation())
    # The remainder atoms hold several small jumps each, which adds at most their squared weight.
    excess = (means**2).mean(1) - prior.tie_probability()
    error = excess.reshape(20, -1).mean(1).std(ddof=1) / np.sqrt(20)
    assert -4.5 * error < excess.mean() < 4.5 * error + np.mean(post.truncated_mass**2)
