"""Geweke's test: sweeps that alternate with fresh rows must leave the prior of everything invariant."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import furbi_numpyro as furbi
from furbi_numpyro.internals.xla import compiler_options
from tests.correctness import monte_carlo
from tests.correctness.cases import GROUP, SCALARS, Case, gamma, piece, uniform
from tests.correctness.runs import BLOCKED, MARGINAL, SERIES, spread, starting_with
from tests.oracle import enumeration as exact

NUM_WARMUP, NUM_SWEEPS = 500, 30_000


class Joint(NamedTuple):
    """`read(values, atoms)` gives the rows' means, their noise, and the means as standard normal variates."""

    case: Case
    read: Callable


def no_evidence(**_):
    """Under this cluster marginal the oracle's posterior is the prior."""
    return lambda y, group: 0.0


def with_normal_means(weights, kernels):
    atoms = piece(
        lambda loc, rho, noise: (furbi.NormalBase(loc, 0.8, rho), furbi.NormalKernel(noise)),
        no_evidence,
        loc=uniform(-1.0, 1.0),
        rho=uniform(-1.0, 0.5),
        noise=gamma(8.0, 6.0),
    )
    return Joint(Case(weights, atoms, kernels, SCALARS, {}), lambda at, x: (x, at["noise"], (x - at["loc"]) / 0.8))


def with_variances(weights, kernels):
    atoms = piece(
        lambda kappa, rate, rho: (furbi.NormalInverseGammaBase(0.0, kappa, 3.0, rate, rho), furbi.NormalKernel()),
        no_evidence,
        kappa=uniform(0.5, 3.0),
        rate=gamma(8.0, 4.0),
        rho=uniform(-1.0, 0.5),
    )

    def read(at, x):
        return x[:, 0], jnp.sqrt(x[:, 1]), x[:, 0] * jnp.sqrt(at["kappa"] / x[:, 1])

    return Joint(Case(weights, atoms, kernels, SCALARS, {}), read)


JOINTS = {
    "additive_gamma": with_variances(
        piece(
            lambda theta, z: furbi.Additive(furbi.GammaProcess(theta), z),
            lambda theta, z: exact.additive(exact.gamma(theta), z),
            theta=gamma(6.0, 4.0),
            z=uniform(0.0, 1.0),
        ),
        starting_with(BLOCKED),
    ),
    "pitman_yor": with_normal_means(
        piece(furbi.PitmanYor, exact.pitman_yor, theta=gamma(3.0, 3.0), discount=uniform(0.0, 0.4)),
        (MARGINAL, BLOCKED),
    ),
    "generalized_gamma": with_normal_means(
        piece(
            lambda theta, sigma: furbi.EqualJumps(furbi.GeneralizedGammaProcess(theta, sigma)),
            lambda theta, sigma: exact.equal_jumps(exact.generalized_gamma(theta, sigma)),
            theta=gamma(6.0, 6.0),
            sigma=uniform(0.1, 0.4),
        ),
        (SERIES, MARGINAL),
    ),
}


def alternate(kernel, joint):
    """The hyperparameters, the labels and the rows' standardised means after each sweep."""

    def step(carry, normal):
        state, y = carry
        state = kernel.sample(state, (y, GROUP), {})
        site, values = state.chain.sites["y"], state.chain.values
        mean, noise, standard = joint.read(values, site.atoms[site.labels, GROUP])
        return (state, mean + noise * normal), (values, site.labels, standard)

    start = kernel.init(jax.random.key(0), NUM_WARMUP, None, (SCALARS, GROUP), {}), jnp.asarray(SCALARS)
    normals = np.random.default_rng(0).normal(size=(NUM_WARMUP + NUM_SWEEPS, len(GROUP)))
    options = compiler_options(threaded=False)
    run = jax.jit(lambda start, normals: jax.lax.scan(step, start, normals)[1], compiler_options=options)
    return jax.tree.map(lambda x: np.asarray(x)[NUM_WARMUP:], run(start, normals))


@pytest.mark.parametrize(
    ("name", "kernel"),
    spread({name: joint.case.kernels for name, joint in JOINTS.items()}, ["additive_gamma", "generalized_gamma"]),
)
def test_sweeps_and_fresh_rows_keep_the_prior(name, kernel):
    joint = JOINTS[name]
    weights, atoms = joint.case.weights, joint.case.atoms
    values, labels, standard = alternate(kernel(joint.case.model), joint)

    for site, law in (weights.hyperpriors | atoms.hyperpriors).items():
        monte_carlo.assert_moments(site, values[site], law.scipy.mean(), law.scipy.std())

    rules = {site: exact.grid(law.scipy, 8) for site, law in weights.hyperpriors.items()}
    prior = exact.posterior(lambda **at: (weights.oracle(**at), no_evidence()), SCALARS, GROUP, **rules)
    num_clusters = 1 + (np.diff(np.sort(labels), axis=1) > 0).sum(1)
    monte_carlo.assert_partitions(labels, num_clusters, prior)

    # The first and the last row are of different groups: correlated by rho on one atom, and otherwise not at all.
    monte_carlo.assert_moments("the atoms", standard[:, [0, -1]], 0.0, 1.0)
    tied = labels[:, 0] == labels[:, -1]
    excess = standard[:, 0] * standard[:, -1] - tied * values["rho"]
    products = np.stack([excess * ~tied, excess * tied, excess * tied * values["rho"]], 1)
    monte_carlo.assert_batches("covariance of the atoms", monte_carlo.batch_means(products), 0.0, 0.015)
