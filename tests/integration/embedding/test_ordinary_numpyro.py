"""Params, modules, discrete sites, handlers, threads and pickles behave as they do in plain NumPyro."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.example_libraries import stax
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import stats

import furbi_numpyro as furbi
from furbi_numpyro.sites.model.info import inspect_model
from tests.correctness import monte_carlo

GROUP = np.arange(60) % 2
X, NOISE = np.random.default_rng(0).normal(size=(2, 60))
fit = partial(furbi.fit, num_warmup=100, num_samples=200, num_chains=1, progress_bar=False)


def rows(y, likelihood=None):
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0, 0.5))
    furbi.sample("y", prior, likelihood or furbi.NormalKernel(0.3), group=GROUP, obs=y)


def with_params(y, x):
    layer = numpyro.module("layer", stax.Dense(1), (1,))
    noise = numpyro.param("noise", lambda key: 1 + jax.random.uniform(key), constraint=dist.constraints.positive)
    slope = numpyro.deterministic("slope", layer(np.ones(1)) - layer(np.zeros(1)))
    rows(y, lambda atom: dist.Normal(atom + slope * x, noise))


def test_svi_trains_params_and_modules_and_a_file_keeps_them(tmp_path):
    post = furbi.fit_svi(with_params, 2 * X + 0.3 * NOISE, X, num_restarts=1, progress_bar=False)
    # Four standard errors of the slope and of the deviation, from 60 rows.
    assert abs(post.params["layer$params"][0].item() - 2) < 0.16 and abs(post.params["noise"] - 0.3) < 0.11
    np.testing.assert_allclose(post.samples["slope"], post.params["layer$params"][0].item(), rtol=1e-5)
    assert post.log_cpo().mean() > stats.norm(0, 0.3).logpdf(0.3 * NOISE).mean() - 0.2
    replicas = Predictive(with_params, post.get_samples(), params=post.params)(jax.random.key(0), None, X)["y"]
    assert np.abs(replicas.mean(0) - 2 * X).max() < 0.6
    post.save(tmp_path / "fit.npz")
    jax.tree.map(np.testing.assert_array_equal, furbi.load(tmp_path / "fit.npz").params, post.params)


def test_mcmc_holds_params_at_one_value_and_the_posterior_pickles():
    post = fit(with_params, NOISE, X, num_chains=2)
    np.testing.assert_allclose(post.samples["slope"], post.params["layer$params"][0].item(), rtol=1e-5)
    assert 1 < post.params["noise"] < 2
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(post)).log_cpo(), post.log_cpo())


def test_a_seeded_param_has_the_value_that_numpyro_gives_it():
    def shift():
        return numpyro.param("shift", jax.random.normal)

    held = inspect_model(handlers.seed(lambda: rows(NOISE + shift()), 5), (), {}).centre.params()
    assert held == {"shift": handlers.seed(shift, 5)()}


@pytest.mark.slow
def test_discrete_sites_of_any_shape_and_bound_get_their_exact_posterior():
    def model(y, most):
        flags = numpyro.sample("flags", dist.Bernoulli(0.3).expand([2]).to_event(1))
        numpyro.sample("seen", dist.Normal(flags[0], 1.0), obs=1.0)
        trials = numpyro.sample("trials", dist.Binomial(most, 0.5))
        numpyro.sample("hits", dist.Binomial(trials, 0.4))
        numpyro.sample("by_entry", dist.Binomial(np.array([1, 4]), 0.5).to_event(1))
        scan(lambda bound, _: (numpyro.sample("chain", dist.Binomial(bound, 0.5)), None), 3, None, length=2)
        # The first row is so far out that it is never believed.
        believed = numpyro.sample("believed", dist.Bernoulli(0.5))
        with handlers.mask(mask=(np.arange(60) > 0) | (believed == 1)):
            rows(y.at[0].set(15.0))

    samples = {name: x[0] for name, x in fit(model, jnp.array(NOISE), np.array(5), num_samples=20_000).samples.items()}
    first = 0.3 / (0.3 + 0.7 * np.exp(-0.5))
    monte_carlo.assert_probabilities("flags", samples["flags"] == 1, np.array([first, 0.3]))
    counts = {"trials": (5, 0.5), "hits": (5, 0.2), "by_entry": (4, 0.5), "chain": (3, 0.25), "believed": (1, 0.0)}
    for name, law in counts.items():
        events = samples[name].reshape(20_000, -1)[:, -1:] == np.arange(7)
        monte_carlo.assert_probabilities(name, events, stats.binom(*law).pmf(np.arange(7)))


def regression(y, x):
    rows(y - numpyro.sample("slope", dist.Normal(0.0, 5.0)) * x)


def test_handlers_may_read_the_name_and_the_law_of_every_message():
    def hiding(name):
        return handlers.block(
            handlers.seed(regression, 0), lambda site: site["name"] == name and not site["fn"].support.is_discrete
        )

    assert "y" in handlers.trace(hiding("slope")).get_trace(NOISE, X)
    assert list(inspect_model(hiding("slope"), (NOISE, X), {}).centre.sites) == ["y"]
    with pytest.raises(ValueError, match="no FuRBI site"):
        fit(hiding("y"), NOISE, X)


@pytest.mark.slow
def test_fits_from_several_threads_give_the_serial_draws():
    def slopes(seed):
        return fit(regression, 2 * X + NOISE, X, seed=seed).samples["slope"]

    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(slopes, range(12)))
    np.testing.assert_array_equal(threaded, list(map(slopes, range(12))))


def test_a_scaled_run_of_nuts_is_not_told_to_run_nuts(monkeypatch):
    finished = MCMC(NUTS(handlers.scale(rows, 0.5)), num_warmup=0, num_samples=1)
    monkeypatch.setattr(MCMC, "last_state", ())
    with pytest.raises(ValueError, match="get_samples") as refusal:
        furbi.Posterior.from_mcmc(finished, NOISE)
    assert "NUTS" not in str(refusal.value)
