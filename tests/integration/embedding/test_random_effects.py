"""The latent form, whose likelihood is the rest of the model."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS, log_likelihood
from scipy import special, stats

import furbi_numpyro as furbi
from tests.correctness import monte_carlo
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


@pytest.mark.slow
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


@pytest.mark.slow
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
    other = post.select(site="z")
    assert np.median(other.predict(0)) == pytest.approx(-2, abs=0.3) and np.isfinite(other.truncated_mass).all()
    np.testing.assert_array_equal(other.select(site="y").atoms, post.atoms)
    post.save(tmp_path / "fit")
    samples = furbi.load(tmp_path / "fit").get_samples()
    new = numpyro.infer.Predictive(two_outcomes, samples)(jax.random.key(1), None, None, group)
    # A measure from the prior would be centred on zero. The bound is four standard errors of the rows' own mean.
    np.testing.assert_allclose([np.median(new["y"]), np.median(new["z"])], [1, -2], atol=4 * 0.3 / np.sqrt(40))


TIED = exact.partitions(4)[:, :, None] == exact.partitions(4)[:, None, :]
LOG_PRIOR = exact.log_priors(exact.pitman_yor(1.0, 0.0), GROUP)
Y = np.array([1.5, 0.9, -1.0, -0.2])


def between_groups(corr):
    return np.where(GROUP[:, None] == GROUP, 1.0, corr)


@pytest.mark.parametrize("kernel", under_each_kernel(furbi.BlockedGibbs))
def test_effects_that_sum_to_zero(kernel):
    def model(y, group):
        effect = furbi.sample("effect", dirichlet(1.0, 0.5), group=group)
        numpyro.sample("y", dist.Normal(effect - effect.mean(), 0.5), obs=y)

    # Given the partition, the effects and the observations are jointly normal.
    centring = np.eye(4) - 0.25
    of_effects = TIED * between_groups(0.5)
    of_rows = centring @ of_effects @ centring + 0.25 * np.eye(4)
    chance = special.softmax(LOG_PRIOR + [stats.multivariate_normal.logpdf(Y, cov=each) for each in of_rows])

    post = furbi.fit(model, Y, GROUP, sampler=kernel, **SHORT_RUN)
    assert_co_clustering(post.labels[0], np.tensordot(chance, TIED, 1))
    assert_mean(post.samples["effect"][0], chance @ (of_effects @ centring @ np.linalg.inv(of_rows) @ Y))
    for question in (post.scores, lambda: post.at(None, GROUP)):
        with pytest.raises(ValueError, match="several of its effects together"):
            question()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", under_each_kernel(None))
def test_a_base_that_depends_on_another_sites_effects(kernel):
    def model(y, group):
        centre = furbi.sample("centre", dirichlet(1.5, 0.0), group=[0, 0])
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(centre, 0.5, -0.6))
        furbi.sample("y", prior, furbi.NormalKernel(0.4), group=group, obs=y)

    # The two centres are tied with probability one half.
    of_centres = 2.25 * np.array([np.eye(2), np.ones((2, 2))])[:, None]
    of_rows = of_centres[..., GROUP[:, None], GROUP] + 0.25 * TIED * between_groups(-0.6) + 0.16 * np.eye(4)
    chance = special.softmax(LOG_PRIOR - 0.5 * (np.linalg.slogdet(of_rows)[1] + np.linalg.inv(of_rows) @ Y @ Y))

    post = furbi.fit(model, Y, GROUP, sampler=kernel, site="y", **SHORT_RUN)
    centre = post.samples["centre"][0]
    assert_co_clustering(post.labels[0], np.tensordot(chance.sum(0), TIED, 1))
    assert_mean(centre, np.tensordot(chance, of_centres[..., GROUP] @ np.linalg.inv(of_rows) @ Y, 2))
    assert_mean(post.select(site="centre").num_clusters[0], chance.sum(1) @ [2, 1])
    # The last atom is nearly always empty, and must be a draw from the base at that draw's own centres.
    assert_mean((post.atoms[0, :, -1] - centre) ** 2, 0.25)


SCHOOL = np.array([2, 0, 1, 0, 3, 2, 1])
SCORE = np.array([-1.2, 1.5, 0.4, 1.1, 0.9, -0.7, 0.8])


def schools(y, school, sector):
    level = numpyro.sample("level", dist.Normal(0.0, 0.5))
    effect = furbi.sample("effect", dirichlet(1.0, -0.7), group=sector)
    with numpyro.plate("pupils", len(school)):
        numpyro.sample("y", dist.Normal(level + effect[school], 0.8), obs=y)


@pytest.fixture(scope="module")
def of_schools():
    return furbi.fit(schools, SCORE, SCHOOL, GROUP, **SHORT_RUN)


@pytest.mark.xdist_group("schools")
def test_units_are_scored_and_new_ones_predicted_as_the_exact_posterior_has_it(of_schools):
    def oracle(level):
        def log_likelihood(unit, atom):
            # A unit that is no school's number stands for a new school with one score, which is that number.
            scores = SCORE[unit == SCHOOL] if unit in SCHOOL else np.array([unit])
            return stats.norm.logpdf(scores, level + atom[..., None], 0.8).sum(-1)

        return exact.pitman_yor(1.0, 0.0), exact.copula(log_likelihood, stats.norm(), -0.7, 40)

    truth = exact.posterior(oracle, np.arange(4), GROUP, level=exact.grid(stats.norm(0, 0.5), 12))
    by_batch = [batch.log_cpo() for batch in monte_carlo.in_batches(of_schools, 8)]
    errors = np.std(by_batch, 0, ddof=1) / np.sqrt(8)
    # A t statistic on seven degrees of freedom exceeds six once in 2,000 comparisons.
    assert (np.abs(of_schools.log_cpo() - truth.log_cpo()) < 6 * errors).all() and (errors < 0.03).all()

    new = of_schools.at(None, np.array([1, 0, 1]), np.array([0, 1]))
    by_draw = np.exp(replace(new._rows.column(0, "density"), most_draws=16_000).log_densities_by_row(np.array([0.5])))[
        ..., 0
    ]
    assert_mean(by_draw, [truth.density(0.5, sector) for sector in (1, 0, 1)])
    # Two pupils of one school share its effect, and so differ by their noise alone.
    pupils = new.predict(4000)
    assert_mean((pupils[:, 0] - pupils[:, 2]) ** 2, 2 * 0.8**2)


@pytest.mark.xdist_group("schools")
@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_arviz_and_the_predictive_check_get_the_models_own_observations(of_schools):
    exported = of_schools.to_arviz()
    mean = of_schools.samples["level"][..., None] + of_schools.samples["effect"][..., SCHOOL]
    np.testing.assert_allclose(exported.log_likelihood["y"], stats.norm.logpdf(SCORE, mean, 0.8), atol=1e-4)
    np.testing.assert_allclose(exported.observed_data["y"], SCORE, rtol=1e-6)
    assert_moments(np.asarray(exported.posterior_predictive["y"] - mean)[0], 0.0, 0.8)
    (bars,) = furbi.plots.predictive_check(of_schools, group=1).containers
    assert sum(bars.datavalues) == 3
