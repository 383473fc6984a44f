"""A plate of measures, against the product of its entries' exact posteriors."""

import functools
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood
from scipy import special, stats

import furbi_numpyro as furbi
from furbi_numpyro.gibbs.state import Clock
from furbi_numpyro.gibbs.step import Chain
from furbi_numpyro.sites.model.info import inspect_model
from tests.integration.embedding.agreement import (
    SHORT_RUN,
    assert_co_clustering,
    assert_mean,
    assert_moments,
    under_each_kernel,
)
from tests.integration.embedding.regressions import dirichlet
from tests.oracle import enumeration as exact

pytestmark = pytest.mark.xdist_group("plates")

# The second entry has a row fewer, and groups of its own.
Y = np.array([[1.9, 1.4, -1.7, -0.2], [-1.5, 1.2, 1.6, np.nan]])
GROUP = np.array([[0, 0, 1, 1], [0, 1, 1, 1]])
THETA, NOISE = np.array([[0.6], [2.0]]), np.array([[0.5], [0.9]])


def months(y, group, as_function=False):
    rho = numpyro.sample("rho", dist.Uniform(-1, 1))
    with numpyro.plate("months", 2, dim=-2):
        loc = numpyro.sample("loc", dist.Normal(0.0, 0.5))
        likelihood = (lambda atom: dist.Normal(atom, NOISE)) if as_function else furbi.NormalKernel(NOISE)
        furbi.sample("y", dirichlet(furbi.NormalBase(loc, 1.5, rho), THETA), likelihood, group=group, obs=y)


@functools.cache
def fitted(kernel, as_function=False):
    return furbi.fit(months, Y, GROUP, as_function, sampler=kernel, **SHORT_RUN)


@functools.cache
def truth():
    """The nodes and weights of rho's posterior, and each entry's exact posterior at each node."""
    nodes, weights = exact.grid(stats.uniform(-1, 2), 16)

    def of_entry(index, rho):
        def oracle(loc):
            return exact.pitman_yor(THETA[index, 0], 0.0), exact.normal(loc, 1.5, rho, NOISE[index, 0])

        seen = ~np.isnan(Y[index])
        return exact.posterior(oracle, Y[index, seen], GROUP[index, seen], loc=exact.grid(stats.norm(0, 0.5), 12))

    by_node = [[of_entry(index, rho) for index in (0, 1)] for rho in nodes]
    return nodes, special.softmax(np.log(weights) + [sum(x.log_evidence for x in each) for each in by_node]), by_node


def assert_exact(post):
    nodes, chance, by_node = truth()
    mean = chance @ nodes
    assert_moments(post.samples["rho"][0], mean, np.sqrt(chance @ (nodes - mean) ** 2))
    for index in (0, 1):
        entries, month = [each[index] for each in by_node], post.select(index=index)
        assert_co_clustering(month.labels[0], np.tensordot(chance, [x.co_clustering for x in entries], 1))
        assert_mean(post.samples["loc"][0, :, index, 0], chance @ [x.mean["loc"] for x in entries])
        pmf = chance @ np.array([x.num_clusters_pmf for x in entries])
        assert_mean(month.num_clusters[0], pmf @ np.arange(1, len(pmf) + 1))


@pytest.mark.parametrize("kernel", [*under_each_kernel(furbi.BlockedGibbs), pytest.param(NUTS, marks=pytest.mark.slow)])
@pytest.mark.parametrize("as_function", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_each_entry_has_its_exact_posterior(kernel, as_function):
    assert_exact(fitted(kernel, as_function))


@pytest.mark.slow
def test_so_it_has_under_plain_mcmc_with_vectorised_chains():
    mcmc = MCMC(
        furbi.MarginalGibbs(months),
        num_warmup=500,
        num_samples=16_000,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), Y, GROUP)
    assert_exact(furbi.Posterior.from_mcmc(mcmc, Y, GROUP))


def test_the_whole_plate_is_summarised_scored_and_saved(tmp_path):
    post = fitted(furbi.BlockedGibbs, False)
    month = post.select(index=-1)
    assert post.summary()["num_clusters"]["mean"] == pytest.approx(post.num_clusters.mean())
    assert_array_equal(post.atoms[:, :, 1], month.atoms)
    assert_array_equal(post.log_cpo()[1], month.log_cpo())
    assert post.scores().num_rows == 7 and furbi.compare({"a": post, "b": post})["b"]["lpml_diff"] == 0
    assert_allclose(month.at(None, GROUP).density([0.3]).mean[0], month.density([0.3], 0).mean, rtol=1e-4)

    post.save(tmp_path / "fit")
    for again in (furbi.load(tmp_path / "fit"), pickle.loads(pickle.dumps(post))):
        assert_array_equal(again.labels, post.labels)
        assert_array_equal(again.select(index=1).density([0.3], 0).upper, month.density([0.3], 0).upper)
    assert_array_equal(again.with_model(months, Y, GROUP).log_weights, post.log_weights)

    with pytest.raises(ValueError, match=r"each entry of the plate 'months'.*select\(index"):
        post.density([0.0], 0)
    with pytest.raises(ValueError, match="from 0 to 1"):
        post.select(index=2)
    with pytest.raises(ValueError, match="whole plate"):
        month.get_samples()


def named_months(y, group):
    rho = numpyro.sample("rho", dist.Uniform(-1, 1))
    base = {"level": furbi.NormalBase(0.0, 1.5, rho), "noise": furbi.CopulaBase(dist.LogNormal(), rho)}
    with numpyro.plate("months", 2, dim=-2):
        furbi.sample("y", dirichlet(base), lambda atom: dist.Normal(atom["level"], atom["noise"]), group=group, obs=y)


def test_the_stored_version_4_file_opens_whole():
    """Users keep their files: never rewrite this one. It has ten draws of `named_months(Y, GROUP)`."""
    post = furbi.load(Path(__file__).parents[2] / "data" / "posterior_v4.npz").with_model(named_months, Y, GROUP)
    assert post.atoms["noise"].shape[:3] == (1, 10, 2) and post.atoms["noise"].min() > 0
    assert_array_equal(post.num_clusters[0, :, 0], [len(set(labels)) for labels in post.labels[0, :, 0]])
    level, noise = (post.atoms[name][0, :, 1, :, 0] for name in ("level", "noise"))
    expected = (np.exp(post.log_weights[0, :, 1, 0]) * stats.norm.pdf(0.3, level, noise)).sum(1).mean()
    assert_allclose(post.select(index=1).at(None, GROUP).density([0.3]).mean[0], expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
@pytest.mark.parametrize("as_function", [False, True])
def test_numpyro_and_arviz_score_the_rows_alike(as_function):
    post = fitted(furbi.BlockedGibbs, False)
    draws = {name: values[:5] for name, values in post.get_samples().items()}
    exported = post.to_arviz()
    found = log_likelihood(months, draws, Y, GROUP, as_function)["y"]
    assert_allclose(found[:, ~np.isnan(Y)], exported.log_likelihood["y"][0, :5], atol=1e-4)
    assert exported.posterior["y_mean"].dims == ("chain", "draw", "months", "group")


@pytest.mark.parametrize(
    "weights", [lambda theta: furbi.EqualJumps(furbi.GammaProcess(theta)), lambda theta: furbi.Hierarchical(theta, 2.0)]
)
def test_under_predictive_each_entry_has_a_measure_and_parameters_of_its_own(weights):
    def model():
        base = furbi.SharedBase(dist.Normal(np.array([[0.0], [5.0]]), 1.0))
        with numpyro.plate("months", 2, dim=-2), numpyro.plate("rows", 2):
            furbi.sample("effect", furbi.NFuRBI(weights(THETA), base), group=[0, 0], truncation=40)

    effect = Predictive(model, num_samples=4000)(jax.random.key(0))["effect"]
    ties = [furbi.NFuRBI(weights(theta), dist.Normal().expand([2])).tie_probability() for theta in THETA[:, 0]]
    assert_mean(effect[..., 0] == effect[..., 1], ties)
    assert_mean(effect[..., 0], [0.0, 5.0])
    assert_mean(effect[:, 0, 0] * (effect[:, 1, 0] - 5), 0.0)


def test_the_program_does_not_grow_with_the_plate_and_its_arrays_grow_in_proportion():
    def model(y, x):
        with numpyro.plate("months", len(y), dim=-2):
            furbi.sample(
                "y", dirichlet(furbi.NormalBase(0.0, 1.0)), lambda atom: dist.Normal(atom * x), group=GROUP[0], obs=y
            )

    def step_of(size):
        kernel, info = furbi.BlockedGibbs(model), inspect_model(model, (np.ones((size, 4)),) * 2, {})
        chain = Chain(kernel.sampler, info, kernel.sampler.structure([info]))
        state = jax.eval_shape(lambda: chain.init(jax.random.key(0), info.data, {}, 0))
        return jax.jit(chain.step).lower(state, info.data, Clock(jnp.int32(0), jnp.int32(0))).as_text()

    small, large = step_of(7), step_of(101)
    assert small.count("\n") == large.count("\n") and "101x101" not in large


@pytest.mark.parametrize(
    ("plates", "theta", "y", "message"),
    [
        ([("a", 2, -2), ("b", 3, -3)], 1.0, Y, "a single plate of measures, at dim=-2"),
        ([("a", 3, -2)], 1.0, Y, r"must have the shape \(3, 4\)"),
        ([("a", 3, -2)], THETA, np.ones((3, 4)), r"numpyro.plate\(name, 2, dim=-2\)"),
        ([], THETA, Y[0], r"numpyro.plate\(name, 2, dim=-2\)"),
    ],
)
def test_plates_that_do_not_suit_the_site_are_refused(plates, theta, y, message):
    def site():
        furbi.sample("y", dirichlet(furbi.NormalBase(0.0, 1.0), theta), furbi.NormalKernel(1.0), group=GROUP[0], obs=y)

    def model(plates=plates):
        if not plates:
            return site()
        with numpyro.plate(*plates[0][:2], dim=plates[0][2]):
            return model(plates[1:])

    for run in (furbi.fit, lambda model: Predictive(model, num_samples=1)(jax.random.key(0))):
        with pytest.raises(ValueError, match=message):
            run(model)
