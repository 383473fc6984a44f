"""Answers that run the model again, on hand-made draws whose true answers are plain."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import furbi_numpyro as furbi
from furbi_numpyro.posterior import assembly
from furbi_numpyro.posterior.assembly import Record
from furbi_numpyro.posterior.predictive.replicates import replicates_of
from furbi_numpyro.sites.model.info import inspect_model
from tests.integration.embedding.regressions import dirichlet

# ArviZ 0.23 announces its successor on import.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")

DRAWS = 400
PRIOR = dirichlet(furbi.NormalBase(0.0, 1.0, 0.0))
GROUP, Y = np.array([0, 0, 1, 1]), np.array([0.0, 1.0, 2.0, 3.0])


def at_zero(model, *args, site="y", plate=(), **samples):
    """A posterior whose atoms are all zero, and whose other sites keep the given values."""
    shape = (1, DRAWS, *plate)
    zeros = np.zeros(shape)
    samples = {name: np.tile(np.float32(x), (1, DRAWS) + (1,) * np.ndim(x)) for name, x in samples.items()}
    measure = np.full((*shape, 1, 2), np.log(0.5), np.float32), np.zeros((*shape, 2, 2), np.float32)
    labels = np.zeros((*shape, len(GROUP)), np.int8) if site in samples else None
    record = Record(samples, *measure, labels, zeros.astype(int), zeros, zeros, np.zeros((1, DRAWS), bool))
    return furbi.Posterior(assembly.assemble(inspect_model(model, args, {}), site, "BlockedGibbs", record, 1))


def of_effects(law):
    def model(y, unit, group):
        numpyro.sample("y", law(furbi.sample("effect", PRIOR, group=group)[unit]), obs=y)

    return at_zero(model, Y, np.array([0, 0, 1, 1]), GROUP, site="effect", effect=np.zeros(4))


def test_new_points_are_not_taken_for_the_fitted_intervals():
    def model(obs):
        offset = numpyro.sample("level", dist.Normal())
        furbi.sample("y", PRIOR, furbi.NormalKernel(1.0, offset=offset), group=GROUP, obs=obs)

    post, grid = at_zero(model, furbi.Intervals(Y, Y + 1), level=1.0), np.array([-1.0, 0.0, 1.0, 5.0])
    assert_allclose(post.density(grid, 0).mean, stats.norm.pdf(grid, 1), rtol=1e-4)
    assert_allclose(post.log_density([9.0], 0), stats.norm.logpdf([9.0], 1), rtol=1e-4)
    assert_allclose(np.exp(post.log_cpo()), stats.norm.cdf(Y) - stats.norm.cdf(Y - 1), rtol=1e-4)


def test_the_entries_of_a_plate_are_replicated_independently():
    def model(y):
        with numpyro.plate("months", 2, dim=-2):
            furbi.sample("y", PRIOR, furbi.NormalKernel(1.0), group=GROUP, obs=y)

    post = at_zero(model, np.stack([Y, Y]), plate=(2,))
    replicates = post.to_arviz().posterior_predictive["y"].values[0]
    for pair in replicates[:, [0, 4]].T, post.labels[0, :, :, 0].T:
        assert abs(np.corrcoef(pair)[0, 1]) < 4 / np.sqrt(DRAWS)


def test_a_single_new_unit_does_not_borrow_a_fitted_ones_latent_value():
    def model(y, group):
        own = numpyro.sample("own", dist.Normal().expand([len(group)]).to_event(1))
        numpyro.sample("y", dist.Normal(furbi.sample("effect", PRIOR, group=group) + own), obs=y)

    new = at_zero(model, Y, GROUP, site="effect", effect=np.zeros(4), own=Y).at(None, GROUP[:1]).predict(4000)
    assert stats.kstest(new.ravel(), stats.norm(0.0, np.sqrt(2)).cdf).pvalue > 1e-4


def test_units_with_no_observations_are_not_scored():
    scores = of_effects(dist.Normal).scores()
    assert scores.num_rows == 2 and scores.alcpo == pytest.approx(stats.norm.logpdf(Y).sum() / 2, rel=1e-4)


def test_a_predictive_check_leaves_masked_rows_out():
    found = replicates_of(of_effects(lambda effect: dist.Normal(effect).mask(Y != 2))._draws, 0)
    assert_array_equal(found.completed[0, :, 0], [0, 1, np.nan, 3])


@pytest.mark.parametrize("as_mixture", [False, True])
def test_a_predictive_check_completes_the_rows_that_a_likelihood_censors(as_mixture):
    def law(atom):
        return dist.RightCensoredDistribution(dist.Normal(atom), Y == 0)

    post = at_zero(lambda: furbi.sample("y", PRIOR, law, group=GROUP, obs=Y)) if as_mixture else of_effects(law)
    found = replicates_of(post._draws, 0)
    completed = found.completed[:, 0, 0]
    assert_array_equal(found.is_exact[:, 0], Y != 0)
    assert (found.completed[:, 1:, 0] == Y[1:]).all() and completed.min() > 0
    assert abs(completed.mean() - stats.halfnorm.mean()) < 4 * stats.halfnorm.std() / np.sqrt(len(completed))


def test_new_rows_are_uncensored_beneath_a_mask():
    post = of_effects(lambda effect: dist.RightCensoredDistribution(dist.Normal(effect), True).mask(True))
    assert_allclose(post.at(None, GROUP[:1], GROUP[:1]).density([1.0]).mean, [[stats.norm.pdf(1)]], rtol=1e-4)


class DensityAlone(dist.Normal):
    def sample(self, key, sample_shape=()):
        raise NotImplementedError


def test_arviz_gets_no_replicates_of_a_law_that_cannot_be_drawn():
    for post in of_effects(DensityAlone), at_zero(lambda: furbi.sample("y", PRIOR, DensityAlone, group=GROUP, obs=Y)):
        data = post.to_arviz()
        assert_allclose(data.log_likelihood["y"][0, 0], stats.norm.logpdf(Y), rtol=1e-4)
        assert not hasattr(data, "posterior_predictive")


def test_an_argument_that_was_a_jax_array_is_one_when_the_model_runs_again():
    def model(y):
        furbi.sample("y", PRIOR, lambda mean: dist.Laplace(mean, 1.0), group=GROUP, obs=y.at[0].set(2.0))

    assert_allclose(at_zero(model, jnp.array(Y)).log_cpo(), stats.laplace.logpdf([2, 1, 2, 3]), rtol=1e-5)
