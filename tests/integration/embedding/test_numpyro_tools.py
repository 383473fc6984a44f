"""NumPyro's handlers around a FuRBI site, and its tools on the draws of a Gibbs kernel."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, Predictive, log_likelihood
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

pytestmark = pytest.mark.xdist_group("numpyro_tools")

COUNT, X = np.array([0, 5, 40, 6, 1, 4]), np.array([-1.0, 0.5, 0.0, 1.2, -0.4, 0.3])
GROUP, KEPT = np.array([0, 0, 0, 0, 1, 1]), np.array([True, True, False, True, True, True])


def poisson_regression(count, x, group, kept):
    theta, rho = numpyro.sample("theta", dist.Gamma(2.0, 2.0)), numpyro.sample("rho", dist.Uniform(-1.0, 1.0))
    slope = numpyro.sample("slope", dist.Normal())
    numpyro.deterministic("ratio", jnp.exp(slope))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(theta)), furbi.CopulaBase(dist.LogNormal(0.5, 0.8), rho))
    with numpyro.plate("rows", len(x)), handlers.mask(mask=kept):
        furbi.sample("y", prior, lambda rate: dist.Poisson(rate * jnp.exp(slope * x)), group=group, obs=count)


# ArviZ 1.x refuses names with the default divider, a slash.
MODEL = handlers.substitute(
    handlers.condition(handlers.scope(poisson_regression, "ward", divider="."), {"ward.theta": 1.5}), {"ward.rho": -0.7}
)


@pytest.fixture(scope="module", params=under_each_kernel(furbi.BlockedGibbs))
def mcmc(request):
    mcmc = MCMC(request.param(MODEL), **SHORT_RUN)
    mcmc.run(jax.random.key(0), COUNT, X, GROUP, KEPT)
    return mcmc


@pytest.fixture(scope="module")
def truth():
    def oracle(slope):
        def log_poisson(row, rate):
            return stats.poisson.logpmf(row[0], rate * np.exp(slope * row[1]))

        return exact.pitman_yor(1.5, 0.0), exact.copula(log_poisson, stats.lognorm(0.8, scale=np.exp(0.5)), -0.7)

    return exact.posterior(oracle, np.c_[COUNT, X][KEPT], GROUP[KEPT], slope=exact.grid(stats.norm(), 60))


def test_poisson_regression_on_a_copula_base_under_five_handlers(mcmc, truth):
    post = furbi.Posterior.from_mcmc(mcmc, COUNT, X, GROUP, KEPT)
    assert set(post.samples) == {"ward.slope", "ward.ratio"}
    assert_co_clustering(post.labels[0][:, KEPT], truth.co_clustering)
    assert_mean(post.num_clusters[0], truth.num_clusters_pmf @ np.arange(1, 6))
    assert_moments(post.samples["ward.slope"][0], truth.mean["slope"], truth.sd["slope"])
    np.testing.assert_allclose(post.samples["ward.ratio"], np.exp(post.samples["ward.slope"]), rtol=1e-5)


def test_predictive_draws_new_rows_from_the_posterior(mcmc, truth):
    new = Predictive(MODEL, mcmc.get_samples())(jax.random.key(1), None, np.array([0.5, -1.0]), np.arange(2), True)
    assert_mean(new["ward.y"] == 2, [truth.density([2, 0.5], 0), truth.density([2, -1.0], 1)])


def test_a_posterior_gives_the_samples_of_its_run(mcmc):
    ours, theirs = furbi.Posterior.from_mcmc(mcmc, COUNT, X, GROUP, KEPT).get_samples(), mcmc.get_samples()
    assert theirs.keys() - ours.keys() == {"ward.y_num_clusters"}
    for name, values in ours.items():
        np.testing.assert_array_equal(values, theirs[name], strict=True)


def test_log_likelihood_is_that_of_the_whole_mixture(mcmc):
    draws = {name: np.asarray(value[:20]) for name, value in mcmc.get_samples().items()}
    rates = draws["ward.y_atoms"][:, :, GROUP] * np.exp(draws["ward.slope"][:, None, None] * X)
    expected = special.logsumexp(draws["ward.y_weights"][:, GROUP].mT + stats.poisson.logpmf(COUNT, rates), 1)
    found = log_likelihood(MODEL, draws, COUNT, X, GROUP, KEPT)["ward.y"]
    np.testing.assert_allclose(found, expected * KEPT, atol=1e-4)


def test_print_summary_has_no_line_for_a_row_or_an_atom(mcmc, capsys):
    mcmc.print_summary()
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines() if line.strip()]
    assert names == ["mean", "ward.slope", "ward.y_num_clusters", "Number"]


# NumPyro says this of any model under `substitute`.
@pytest.mark.filterwarnings("ignore:init_to_median.. skipping initialization of site 'ward.rho'")
def test_arviz_reads_the_run(mcmc):
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        arviz = pytest.importorskip("arviz")
    data = arviz.from_numpyro(mcmc, log_likelihood=True)
    np.testing.assert_array_equal(data.posterior["ward.slope"][0], mcmc.get_samples()["ward.slope"])
    assert data.log_likelihood["ward.y"].shape == (1, SHORT_RUN["num_samples"], len(COUNT))
    assert not data.sample_stats["diverging"].any()


def test_render_model_shows_what_the_measure_depends_on():
    pytest.importorskip("graphviz")
    graph = numpyro.render_model(poisson_regression, (COUNT, X, GROUP, KEPT)).source
    for edge in ("theta -> y_weights", "rho -> y_atoms", "y_atoms -> y\n", "slope -> y\n"):
        assert edge in graph


def test_a_scale_handler_is_refused():
    with pytest.raises(ValueError, match="under a `scale` handler its rows have no labels"):
        furbi.fit(handlers.scale(poisson_regression, 0.5), COUNT, X, GROUP, KEPT)
