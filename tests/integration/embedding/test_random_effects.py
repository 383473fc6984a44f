"""The latent form, whose likelihood is the rest of the model."""

import itertools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS, log_likelihood
from scipy import special, stats

import furbi_numpyro as furbi
from tests.integration.embedding.agreement import (
    SHORT_RUN,
    assert_co_clustering,
    assert_mean,
    assert_moments,
    under_each_kernel,
)
from tests.oracle import enumeration as exact

GROUP = np.array([0, 0, 1, 1])


def dirichlet(scale, corr):
    return furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, scale, corr))


@pytest.mark.parametrize("kernel", under_each_kernel(furbi.MarginalGibbs))
def test_student_t_pupils_in_schools_with_an_inner_kernel_instance(kernel):
    # The pupils are in no order, and the last school has none.
    sector, school = np.array([0, 0, 1, 1, 1]), np.array([2, 0, 1, 0, 3, 2, 0, 1, 3, 0])
    x = np.random.default_rng(1).normal(size=10)
    y = np.array([1.5, 0.5, -1.2, 1.0])[school] + 0.5 * x + np.random.default_rng(2).standard_t(4, 10)

    def model(y, x, school, sector):
        slope = numpyro.sample("slope", dist.Normal())
        with numpyro.plate("schools", len(sector)):
            effect = furbi.sample("effect", dirichlet(1.5, -0.7), group=sector)
        with numpyro.plate("pupils", len(y)):
            numpyro.sample("y", dist.StudentT(4.0, effect[school] + slope * x, 1.0), obs=y)

    def oracle(slope):
        def log_likelihood(unit, atom):
            residuals = (y - slope * x)[school == unit]
            return -2.5 * np.log1p((residuals - atom[..., None]) ** 2 / 4).sum(-1)

        return exact.pitman_yor(1.0, 0.0), exact.copula(log_likelihood, stats.norm(0, 1.5), -0.7)

    truth = exact.posterior(oracle, np.arange(5), sector, slope=exact.grid(stats.norm(), 60))
    inner = NUTS(model, target_accept_prob=0.9)
    post = furbi.fit(model, y, x, school, sector, sampler=lambda model: kernel(model, inner_kernel=inner), **SHORT_RUN)
    assert_co_clustering(post.labels[0], truth.co_clustering)
    assert_moments(post.samples["slope"][0], truth.mean["slope"], truth.sd["slope"])

    draws = {name: values[:5] for name, values in post.get_samples().items()}
    expected = stats.t.logpdf(y, 4, draws["effect"][:, school] + draws["slope"][:, None] * x)
    np.testing.assert_allclose(log_likelihood(model, draws, y, x, school, sector)["y"], expected, atol=1e-4)


@pytest.mark.parametrize("kernel", under_each_kernel(furbi.FergusonKlassGibbs))
def test_a_mixture_whose_rows_depend_on_a_latent_site(kernel):
    y, proxy = np.array([2.5, -1.0, -2.0, 1.5]), np.array([1.0, 0.8, -0.9, 0.3])

    def model(y, proxy, group):
        effect = furbi.sample("effect", dirichlet(1.0, -0.6), group=group)
        numpyro.sample("proxy", dist.Normal(effect, 0.8), obs=proxy)
        furbi.sample("error", dirichlet(1.5, 0.5), furbi.NormalKernel(0.7), group=group, obs=y - effect)

    # Given both partitions, the effects and all that is observed are jointly normal.
    tied = exact.partitions(4)[:, :, None] == exact.partitions(4)[:, None, :]
    log_prior, same, seen = (
        exact.log_priors(exact.pitman_yor(1.0, 0.0), GROUP),
        GROUP[:, None] == GROUP,
        np.r_[y, proxy],
    )
    log_joint, means = np.zeros((15, 15)), np.zeros((15, 15, 4))
    for i, j in itertools.product(range(15), repeat=2):
        effect, error = tied[i] * np.where(same, 1.0, -0.6), 2.25 * tied[j] * np.where(same, 1.0, 0.5)
        covariance = np.block([[effect + error + 0.49 * np.eye(4), effect], [effect, effect + 0.64 * np.eye(4)]])
        log_joint[i, j] = log_prior[i] + log_prior[j] + stats.multivariate_normal.logpdf(seen, cov=covariance)
        means[i, j] = np.c_[effect, effect] @ np.linalg.solve(covariance, seen)
    chance = special.softmax(log_joint)

    post = furbi.fit(model, y, proxy, GROUP, sampler=kernel, site="error", **SHORT_RUN)
    effect = post.samples["effect"][0]
    assert_co_clustering(post.labels[0], np.tensordot(chance.sum(0), tied, 1))
    assert_mean(effect, np.tensordot(chance, means, 2))
    assert_mean(effect[:, [0, 2]] == effect[:, [1, 3]], chance.sum(1) @ tied[:, [0, 2], [1, 3]])


def two_outcomes(y, z, group):
    furbi.sample("y", dirichlet(1.0, 0.5), furbi.NormalKernel(0.3), group=group, obs=y)
    furbi.sample("z", dirichlet(1.0, 0.5), furbi.NormalKernel(0.3), group=group, obs=z)


@pytest.mark.parametrize("how", ["fit", *(pytest.param(x, marks=pytest.mark.slow) for x in ("from_mcmc", "fit_svi"))])
def test_samples_for_numpyro_hold_the_measure_of_every_site(how, tmp_path):
    group = np.arange(40) % 2
    data = *np.random.default_rng(0).normal([[1.0], [-2.0]], 0.3, (2, 40)), group
    if how == "fit":
        post = furbi.fit(two_outcomes, *data, site="y", num_warmup=100, num_samples=200, progress_bar=False)
    elif how == "fit_svi":
        post = furbi.fit_svi(two_outcomes, *data, site="y", num_restarts=1, progress_bar=False)
    else:
        mcmc = numpyro.infer.MCMC(furbi.BlockedGibbs(two_outcomes), num_warmup=100, num_samples=400, progress_bar=False)
        mcmc.run(jax.random.key(0), *data)
        post = furbi.Posterior.from_mcmc(mcmc, *data, site="y")
    post.save(tmp_path / "fit")
    samples = furbi.load(tmp_path / "fit").get_samples()
    new = numpyro.infer.Predictive(two_outcomes, samples)(jax.random.key(1), None, None, group)
    # A measure from the prior would be centred on zero. The bound is four standard errors of the rows' own mean.
    np.testing.assert_allclose([np.median(new["y"]), np.median(new["z"])], [1, -2], atol=4 * 0.3 / np.sqrt(40))


def test_effects_that_are_coupled_are_refused_with_the_cause():
    def model(y, group):
        effect = furbi.sample("effect", dirichlet(1.0, 0.5), group=group)
        numpyro.sample("y", dist.Normal(effect - effect.mean()), obs=y)

    with pytest.raises(ValueError, match="one term of 'y' may depend on the values of both row 0 and row 3"):
        furbi.fit(model, np.arange(4.0), GROUP)
