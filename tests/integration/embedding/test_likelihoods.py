"""Mixtures with callable likelihoods and other bases, among the model's other sites."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS
from scipy import special, stats

import furbi_numpyro as furbi
from furbi_numpyro.gibbs import coefficients
from tests.integration.embedding.agreement import (
    SHORT_RUN,
    assert_co_clustering,
    assert_mean,
    assert_moments,
    under_each_kernel,
)
from tests.oracle import enumeration as exact

GROUP = np.array([0, 0, 0, 1, 1])
X = np.array([-1.0, 0.5, 1.2, -0.4, 0.9])


@pytest.mark.slow
@pytest.mark.parametrize("kernel", under_each_kernel(furbi.MarginalGibbs))
def test_censored_survival_times_with_a_gamma_base_and_discrete_sites(kernel):
    time, censored = np.array([0.2, 2.5, 3.0, 0.4, 1.5]), np.array([False, False, True, False, True])
    shapes, chances = np.array([0.7, 1.0, 2.0]), np.array([0.3, 0.3, 0.4])

    def model(time, censored, group):
        choice = numpyro.sample("choice", dist.Categorical(chances))
        # A site whose support follows `choice`. It is known to be near 0.5, which divides the odds by `choice + 1`.
        numpyro.sample("near", dist.Normal(numpyro.sample("below", dist.Uniform(0.0, choice + 1.0)), 0.05), obs=0.5)
        numpyro.sample("seen", dist.Normal(numpyro.sample("count", dist.Poisson(3.0)), 2.0), obs=7.0)

        def survival(scale):
            return dist.RightCensoredDistribution(dist.Weibull(scale, jnp.asarray(shapes)[choice]), censored)

        prior = furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(1.5), 0.3), dist.Gamma(3.0, 2.0).expand([2]))
        furbi.sample("time", prior, survival, group=group, obs=time)

    def oracle(choice):
        def log_likelihood(row, scale):
            return (stats.weibull_min.logsf if row[1] else stats.weibull_min.logpdf)(row[0], shapes[choice], 0, scale)

        return exact.additive(exact.gamma(1.5), 0.3), exact.copula(log_likelihood, stats.gamma(3, scale=0.5), 0.0)

    truth = exact.posterior(oracle, np.c_[time, censored], GROUP, choice=exact.Rule(np.arange(3), chances / [1, 2, 3]))
    post = furbi.fit(model, time, censored, GROUP, sampler=kernel, **SHORT_RUN)
    draws, counts = {name: value[0] for name, value in post.samples.items()}, np.arange(40)
    assert_co_clustering(post.labels[0], truth.co_clustering)
    assert_mean(draws["count"], np.average(counts, weights=stats.poisson.pmf(counts, 3) * stats.norm.pdf(7, counts, 2)))
    assert_moments(draws["choice"], truth.mean["choice"], truth.sd["choice"])
    assert_moments(draws["below"], 0.5, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", under_each_kernel(furbi.FergusonKlassGibbs))
def test_logistic_regression_with_opposite_atoms_and_an_inner_kernel_that_diverges(kernel):
    successes = np.array([1, 7, 8, 2, 1])

    def model(successes, x, group):
        slope, spread = numpyro.sample("slope", dist.Normal()), numpyro.sample("spread", dist.Uniform(0.5, 2.5))
        # A wall makes NUTS diverge without making it wrong.
        numpyro.factor("wall", jnp.where(numpyro.sample("walled", dist.Normal()) < 2.0, 0.0, -1e4))
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, spread, -1.0))
        furbi.sample("y", prior, lambda atom: dist.Binomial(8, logits=atom + slope * x), group=group, obs=successes)

    def oracle(slope, spread):
        def log_likelihood(row, atom):
            logit = atom + slope * row[1]
            return row[0] * special.log_expit(logit) + (8 - row[0]) * special.log_expit(-logit)

        return exact.pitman_yor(1.0, 0.0), exact.copula(log_likelihood, stats.norm(0, spread), -1.0, size=60)

    rules = {"slope": exact.grid(stats.norm(), 40), "spread": exact.grid(stats.uniform(0.5, 2), 6)}
    truth = exact.posterior(oracle, np.c_[successes, X], GROUP, **rules)
    with pytest.warns(UserWarning, match="diverged in"):
        post = furbi.fit(model, successes, X, GROUP, sampler=lambda x: kernel(x, inner_kernel=NUTS), **SHORT_RUN)
    assert_co_clustering(post.labels[0], truth.co_clustering)
    for name in rules:
        assert_moments(post.samples[name][0], truth.mean[name], truth.sd[name])
    np.testing.assert_allclose(post.atoms[..., 0], -post.atoms[..., 1], atol=1e-4)
    assert any("diverged in" in warning for warning in post.summary().warnings)


@pytest.mark.parametrize("kernel", under_each_kernel(furbi.BlockedGibbs))
@pytest.mark.parametrize("by_nuts", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_residuals_of_a_regression_with_seven_coefficients(kernel, by_nuts, monkeypatch):
    if by_nuts:
        monkeypatch.setattr(coefficients, "MOST_COEFFICIENTS", 6)
    y, design = np.array([-2.0, 2.5, 3.0, -2.2, 1.0]), np.random.default_rng(0).normal(0, 0.4, (5, 7))

    def model(y, design, group):
        beta = numpyro.sample("beta", dist.Normal().expand([7]).to_event(1))
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 2.0, -0.8))
        furbi.sample("y", prior, furbi.NormalKernel(0.7), group=group, obs=y - design @ beta)

    # Given the partition, the rows and the coefficients are jointly normal.
    tied = exact.partitions(5)[:, :, None] == exact.partitions(5)[:, None, :]
    covariance = tied * np.where(GROUP[:, None] == GROUP, 4.0, -3.2) + design @ design.T + 0.49 * np.eye(5)
    evidence = [stats.multivariate_normal.logpdf(y, cov=each) for each in covariance]
    chance = special.softmax(exact.log_priors(exact.pitman_yor(1.0, 0.0), GROUP) + evidence)
    gain = design.T @ np.linalg.inv(covariance)
    squares = (gain @ y) ** 2 + 1 - np.diagonal(gain @ design, 0, 1, 2)

    mcmc = numpyro.infer.MCMC(kernel(model), **SHORT_RUN)
    mcmc.run(jax.random.key(0), y, design, GROUP, extra_fields=["chain.tuning.num_steps"] * by_nuts)
    beta = mcmc.get_samples()["beta"]
    assert_co_clustering(furbi.Posterior.from_mcmc(mcmc, y, design, GROUP).labels[0], np.tensordot(chance, tied, 1))
    assert_mean(beta, chance @ (gain @ y))
    assert_mean(beta**2, chance @ squares)
    assert not by_nuts or mcmc.get_extra_fields()["chain.tuning.num_steps"].mean() > 1
    assert not mcmc.get_extra_fields()["diverging"].any()
