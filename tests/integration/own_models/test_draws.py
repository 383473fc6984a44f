"""The draws are right in float32 at the edges of a support, on covariates as they come, and under any handler."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
from scipy import special

import furbi_numpyro as furbi
from tests.integration.own_models.common import GROUP, NOISE, X, assert_mean, dirichlet, fit, one_group

# Under so small a mass all the rows share one atom, whose posterior is then conjugate.
ONE_CLUSTER = 1e-6


def atom_of_first_row(post):
    return post.atoms[0, np.arange(post.labels.shape[1]), post.labels[0, :, 0], 0]


def test_sparse_shares_have_their_conjugate_posterior():
    words = np.random.default_rng(0).multinomial(5, np.r_[0.5, 0.3, 0.2, np.zeros(9)], 6)

    def model():
        prior = dirichlet(furbi.SharedBase(dist.Dirichlet(jnp.full(12, 0.2))), theta=ONE_CLUSTER)
        furbi.sample("y", prior, lambda shares: dist.Multinomial(5, shares), group=one_group(words), obs=words)

    shapes = 0.2 + words.sum(0)
    log_shares = np.log(atom_of_first_row(fit(model, num_samples=4000)))
    assert_mean(log_shares, special.digamma(shapes) - special.digamma(shapes.sum()))


@pytest.mark.slow
def test_a_rate_with_no_events_has_its_conjugate_posterior():
    def model():
        prior = dirichlet(furbi.SharedBase(dist.Gamma(0.05, 1.0)), theta=ONE_CLUSTER)
        furbi.sample("y", prior, dist.Poisson, group=np.zeros(4, int), obs=np.zeros(4, int))

    rate = atom_of_first_row(fit(model, num_samples=8000))
    levels = np.array([1e-30, 1e-10, 1e-2])
    assert_mean(rate[:, None] < levels, special.gammainc(0.05, 5 * levels))


@pytest.mark.parametrize("scale", [0.3, pytest.param(None, marks=pytest.mark.slow)])
def test_a_line_on_the_year_has_its_conjugate_posterior(scale):
    year = 2021 + X.round()
    design = np.column_stack([np.ones(48), year])
    y = 0.5 * (year - 2021) + 0.3 * NOISE
    covariance = np.diag([1e8, 1e2])

    def model():
        known = furbi.MultivariateNormalBase(0.0, 0.09 * covariance)
        base = known if scale else furbi.RegressionBase(0.0, covariance, 3.0, 0.3)
        furbi.sample("y", dirichlet(base, theta=ONE_CLUSTER), furbi.LinearKernel(design, scale), group=0 * GROUP, obs=y)

    ends = np.array([[1.0, 2019.0], [1.0, 2023.0]])
    exact = np.linalg.solve(design.T @ design + np.linalg.inv(covariance), design.T @ y)
    assert_mean(atom_of_first_row(fit(model))[:, :2].astype(float) @ ends.T, ends @ exact)


def rows(y=NOISE):
    furbi.sample("y", dirichlet(furbi.NormalBase(0.0, 1.0, 0.5), 2), furbi.NormalKernel(1.0), group=GROUP, obs=y)


@pytest.mark.parametrize("num_unrelated", [1, pytest.param(10, marks=pytest.mark.slow)])
def test_handlers_give_one_density_to_slice_steps_and_to_nuts(num_unrelated):
    def model():
        with numpyro.handlers.scale(scale=3.0):
            numpyro.sample("scaled", dist.Gamma(2.0, 1.0))
        centre = numpyro.sample("centre", dist.Normal())
        with numpyro.plate("assays", 3):
            numpyro.sample("assay", dist.LogNormal(centre), obs=jnp.array([2.0, 9.0, 4.0]), obs_mask=np.arange(3) != 1)
        numpyro.sample("unrelated", dist.Normal().expand([num_unrelated]).to_event())
        rows()

    samples = fit(model, num_samples=4000).samples
    # NumPyro scales the Jacobian too, which makes the site Gamma(6, 3).
    assert_mean(samples["scaled"], 2.0)
    assert_mean(samples["centre"], np.log(8) / 3)


def rates(y):
    furbi.sample("y", dirichlet(dist.Gamma(2.0, 1.0).expand([2]), 2), dist.Poisson, group=GROUP, obs=y)


@pytest.fixture(scope="module")
def run():
    mcmc = MCMC(furbi.BlockedGibbs(rates), num_warmup=5, num_samples=10, progress_bar=False)
    mcmc.run(jax.random.key(0), GROUP + 2)
    return mcmc


def test_log_density_takes_a_draw_as_given(run):
    draw = {name: values[-1] for name, values in run.get_samples().items()}
    terms = draw["y_weights"][GROUP] + dist.Poisson(draw["y_atoms"].T[GROUP]).log_prob(GROUP[:, None] + 2)
    assert log_density(rates, (GROUP + 2,), {}, draw)[0] == pytest.approx(special.logsumexp(terms, 1).sum(), rel=1e-5)


def test_a_run_is_not_joined_to_other_arguments(run):
    with pytest.raises(ValueError, match=r"not those that `mcmc\.run` was given"):
        furbi.Posterior.from_mcmc(run, GROUP + 3)


def test_a_run_that_kept_no_atoms_says_so(run, monkeypatch):
    samples = {name: values for name, values in run.get_samples(True).items() if name != "y_atoms"}
    monkeypatch.setattr(run, "get_samples", lambda group_by_chain: samples)
    with pytest.raises(ValueError, match="did not keep the site 'y_atoms'"):
        furbi.Posterior.from_mcmc(run, GROUP + 2)


def test_a_state_whose_atoms_are_their_values_is_refused(run):
    digest = replace(run.last_state.digest, has_free_atoms=False)
    with pytest.raises(ValueError, match="holds its atoms otherwise"):
        run.sampler.sample(run.last_state._replace(digest=digest), (GROUP + 2,), {})


@pytest.mark.slow
def test_a_default_truncation_that_is_far_too_small_is_refused():
    def model(y):
        prior = dirichlet(furbi.NormalBase(0.0, 30.0), theta=0.5)
        furbi.sample("y", prior, furbi.NormalKernel(0.1), group=one_group(y), obs=y)

    y = np.arange(-24.0, 24.0)
    mcmc = MCMC(furbi.BlockedGibbs(model), num_warmup=100, num_samples=100, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    with pytest.raises(ValueError, match="needs more than its truncation"):
        furbi.Posterior.from_mcmc(mcmc, y)
    assert fit(model, y).num_clusters.min() == 48


@pytest.mark.slow
def test_angles_are_averaged_around_the_circle():
    angle = np.random.default_rng(0).vonmises(np.pi, 20.0, 48)

    def model():
        prior = dirichlet(dist.VonMises(0.0, 0.1).expand([1]), theta=ONE_CLUSTER)
        furbi.sample("y", prior, lambda centre: dist.VonMises(centre, 20.0), group=one_group(angle), obs=angle)

    post = fit(model)
    direction = np.angle(0.1 + 20 * np.exp(1j * angle).sum())
    # The posterior's deviation is 0.03.
    assert np.cos(post.cluster_table().to_frame()["atom"][0] - direction) > np.cos(0.01)
    with pytest.raises(ValueError, match="angle"):
        post.quantile([0.5], 0)
