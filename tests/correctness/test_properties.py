"""Invariants that hold for any parameters and any data, on examples that are the same in every run."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpyro import handlers

import furbi_numpyro as furbi
from furbi_numpyro.distributions import Mixture
from furbi_numpyro.numerics.streams import RandomStream, seed_of
from furbi_numpyro.prior.atoms.base import Clusters
from furbi_numpyro.prior.atoms.likelihood import Rows

quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)
compiled = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})

thetas = st.floats(-3, 2).map(lambda power: 10.0**power)
shares = st.integers(0, 1000).map(lambda n: n / 1000)
seeds = st.integers(0, 2**31 - 1)
group_orders = st.permutations(range(3)).map(np.array)

WEIGHTS = {
    "additive gamma": lambda theta, x: furbi.Additive(furbi.GammaProcess(theta), x),
    "additive tilted": lambda theta, x: furbi.Additive(furbi.GeneralizedGammaProcess(theta, 0.9 - 0.85 * x), x),
    "compound": lambda theta, x: furbi.Compound(theta, 0.05 + 20 * x),
    "pitman-yor": lambda theta, x: furbi.PitmanYor(theta, 0.9 * x),
    "hierarchical": lambda theta, x: furbi.Hierarchical(theta, 10 ** (5 * x - 3)),
}
SHARED = furbi.SharedBase(furbi.NormalBase(0.0, 1.0))


def correlation_matrix(rng):
    root = rng.normal(size=(3, rng.integers(1, 5)))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


@partial(compiled, static_argnums=0)
def draw_log_weights(name, theta, x, seed):
    prior = furbi.NFuRBI(WEIGHTS[name](theta, x), SHARED, 3)
    trace = handlers.trace(handlers.seed(furbi.sample, jax.random.key(seed))).get_trace("x", prior, group=np.arange(3))
    return trace["x_log_weights"]["value"]


@pytest.mark.parametrize("name", WEIGHTS)
@quick
@given(theta=thetas, x=shares, seed=seeds)
def test_weights_sum_to_one(name, theta, x, seed):
    np.testing.assert_allclose(np.exp(np.asarray(draw_log_weights(name, theta, x, seed))).sum(1), 1, atol=1e-5)


@pytest.mark.parametrize("name", WEIGHTS)
@quick
@given(theta=thetas, x=shares)
def test_a_hyper_tie_is_no_likelier_than_a_tie(name, theta, x):
    prior = furbi.NFuRBI(WEIGHTS[name](theta, x), SHARED)
    # Where the two are equal, they still come from different quadratures.
    assert 0 <= prior.hyper_tie_probability() <= prior.tie_probability() * (1 + 1e-6) <= 1


@pytest.mark.parametrize("name", WEIGHTS)
@settings(quick, max_examples=4)
@given(theta=thetas, x=shares, sizes=arrays(int, 3, elements=st.integers(0, 10**6), unique=True), order=group_orders)
def test_cluster_counts_ignore_the_order_of_groups(name, theta, x, sizes, order):
    prior = furbi.NFuRBI(WEIGHTS[name](theta, x), SHARED, 3)
    count = prior.expected_num_clusters(sizes)
    assert 1 <= count <= sizes.sum() and prior.expected_num_clusters(sizes[order]) == pytest.approx(count, rel=1e-12)


@quick
@given(seed=seeds, order=group_orders)
def test_closed_forms_ignore_the_order_of_groups(seed, order):
    rng = np.random.default_rng(seed)
    log_weights, loc, corr = rng.normal(size=(3, 4)), rng.normal(size=3), correlation_matrix(rng)
    a, b = np.sort(rng.normal(size=(2, 2)))

    def forms(order):
        base = furbi.NormalBase(loc[order], 1.0, corr[np.ix_(order, order)])
        prior = furbi.NFuRBI(furbi.FiniteWeights(log_weights[order]), base, order)
        return [
            prior.tie_probability(2),
            prior.correlation((0, 2)),
            prior.pair_probability(a, b, groups=(0, 2)),
            prior.expected_num_clusters({0: 3, 1: 0, 2: 8}),
        ]

    np.testing.assert_allclose(forms(order), forms(np.arange(3)), atol=1e-4)


LIKELIHOODS = {
    "known noise": (lambda loc, corr: furbi.MultivariateNormalBase(loc, np.eye(2), corr), furbi.NormalKernel(0.7)),
    "variances": (lambda loc, corr: furbi.NormalInverseGammaBase(loc, 0.5, 3.0, 2.0, corr), furbi.NormalKernel()),
    "covariance": (
        lambda loc, corr: furbi.NormalInverseWishartBase(loc, 0.5, 5, np.eye(2), corr),
        furbi.NormalKernel(),
    ),
}


@partial(compiled, static_argnums=0)
def cluster_log_weights(name, loc, corr, variances, obs, group, labels):
    make_base, likelihood = LIKELIHOODS[name]
    law = make_base(loc, corr).bind(3, 2)
    model = law.conjugate(Rows(likelihood, obs, group, most_missing=0))
    atoms = jnp.zeros((2, *law.shape))
    if law.has_covariance:
        atoms = atoms.at[..., 1:].set(variances[..., None] * (np.eye(2) if law.width == 2 else 1))
    return model.log_evidence(Clusters(model.summarize(labels, atoms), model.uncollapsed_part(atoms)))


@pytest.mark.parametrize("name", LIKELIHOODS)
@quick
@given(seed=seeds, rows=st.permutations(range(8)).map(np.array), order=group_orders)
def test_cluster_likelihoods_ignore_the_order_of_rows_and_groups(name, seed, rows, order):
    rng = np.random.default_rng(seed)
    loc, corr, variances = rng.normal(size=(3, 2)), correlation_matrix(rng), rng.uniform(0.5, 2, (2, 3, 2))
    obs, group, labels = rng.normal(size=(8, 2)), rng.integers(3, size=8), rng.integers(2, size=8)
    before = cluster_log_weights(name, loc, corr, variances, obs, group, labels)
    parameters = loc[order], corr[np.ix_(order, order)], variances[:, order]
    after = cluster_log_weights(name, *parameters, obs[rows], np.argsort(order)[group[rows]], labels[rows])
    assert np.isfinite(np.asarray(before)).all()
    np.testing.assert_allclose(after, before, rtol=1e-3, atol=1e-3)


GRID = np.linspace(-60, 60, 2401)


@compiled
def mixture_densities(theta, rho, seed):
    log_weights = draw_log_weights.__wrapped__("additive gamma", theta, 0.5, seed)[:2]
    atoms = furbi.NormalInverseGammaBase(0.0, 1.0, 6.0, 5.0, rho).bind(2, None)
    atoms = atoms.project(atoms.draw(RandomStream(seed_of(jax.random.key(seed + 1))), log_weights.shape[1:]))
    return jnp.exp(Mixture(log_weights, atoms, furbi.NormalKernel(), np.arange(2)).log_prob(GRID[:, None]))


@quick
@given(theta=thetas, share=shares, seed=seeds)
def test_densities_integrate_to_one(theta, share, seed):
    densities = np.asarray(mixture_densities(theta, 2 * share - 1, seed))
    np.testing.assert_allclose(np.trapezoid(densities, GRID, axis=0), 1, atol=1e-4)
