"""The ends of the parameters' ranges in float32. `fit` raises if any state is not finite."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import furbi_numpyro as furbi
from tests.correctness import monte_carlo
from tests.correctness.cases import GROUP, SCALARS
from tests.correctness.runs import BLOCKED, MARGINAL, SERIES, fit, spread, starting_with
from tests.oracle import enumeration as exact

TRUNCATION = 48
USUAL = {"theta": 1.0, "sigma": 0.25, "z": 0.4, "rho": -0.5}
EDGES = [("theta", 0.001), ("theta", 100), ("sigma", 0.05), ("sigma", 0.9), ("z", 0), ("z", 1), ("rho", -1), ("rho", 1)]
# These spread the mass over far more atoms than the truncation has, which only the marginal kernel can ignore.
CROWDED = [("theta", 100), ("sigma", 0.9)]

# Each intensity for the package and for the oracle.
INTENSITIES = {
    "gamma": (lambda theta, _: furbi.GammaProcess(theta), lambda theta, _: exact.gamma(theta)),
    "generalized": (furbi.GeneralizedGammaProcess, exact.generalized_gamma),
}
QUICK = [("gamma", BLOCKED)]
SLOW = [("gamma", MARGINAL), ("gamma", SERIES), ("generalized", MARGINAL), ("generalized", SERIES)]


def edges_by_compilation():
    for intensity, kernel in QUICK + SLOW:
        label = f"{intensity}-{kernel.__name__}"
        marks = [pytest.mark.xdist_group(f"edges-{label}"), *[pytest.mark.slow] * ((intensity, kernel) in SLOW)]
        for name, value in EDGES:
            if (intensity, name) != ("gamma", "sigma"):
                yield pytest.param(intensity, kernel, name, value, id=f"{label}-{name}={value}", marks=marks)


@pytest.mark.parametrize(("intensity", "kernel", "name", "value"), list(edges_by_compilation()))
def test_extreme_parameters(intensity, kernel, name, value):
    for_furbi, for_oracle = INTENSITIES[intensity]

    def model(y, group, theta, sigma, z, rho):
        prior = furbi.NFuRBI(furbi.Additive(for_furbi(theta, sigma), z), furbi.NormalBase(0.0, 1.5, rho))
        furbi.sample("y", prior, furbi.NormalKernel(0.7), group=group, obs=y)

    def run(num_samples):
        # As arrays the parameters are data, so that one compilation serves all their values.
        arrays = (np.array(x, np.float32) for x in (theta, sigma, z, rho))
        return fit(model, SCALARS, GROUP, *arrays, sampler=lambda m: kernel(m, TRUNCATION), num_samples=num_samples)

    theta, sigma, z, rho = (USUAL | {name: value}).values()
    if (name, value) in CROWDED and kernel is not MARGINAL:
        with pytest.warns(UserWarning, match=f"truncation of {TRUNCATION} atoms"):
            post = run(2000)
    else:
        post = run(12_000)
        pieces = exact.additive(for_oracle(theta, sigma), z), exact.normal(0.0, 1.5, rho, 0.7)
        truth = exact.posterior(pieces, SCALARS, GROUP)
        monte_carlo.assert_partitions(post.labels[0], post.num_clusters[0], truth, largest_error=0.02)

    assert post.atoms.dtype == np.float32
    assert np.isfinite(post.atoms).all()
    np.testing.assert_allclose(np.exp(post.log_weights).sum(-1), 1.0, atol=1e-4)


@pytest.mark.parametrize(("_", "kernel"), spread({"additive": starting_with(BLOCKED)}))
def test_a_cluster_of_100_000_rows(_, kernel):
    """Far from zero as well, where sums of squares would lose their digits."""
    group = np.arange(100_000) % 2
    y = np.random.default_rng(0).normal(np.array([1003.0, 997.0])[group])

    def model(y, group):
        theta, noise = numpyro.sample("theta", dist.Gamma(2.0, 20.0)), numpyro.sample("noise", dist.LogNormal())
        prior = furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(theta), 0.3), furbi.NormalBase(1000.0, 3.0, -0.9))
        furbi.sample("y", prior, furbi.NormalKernel(noise), group=group, obs=y)

    post = fit(model, y, group, sampler=lambda m: kernel(m, 16), num_warmup=200, num_samples=200)

    # With so many rows the noise has the normal posterior of a single cluster, and the density is that cluster's.
    means = np.array([y[group == g].mean() for g in (0, 1)])
    noise, sd = (y - means[group]).std(), np.sqrt(0.5 / len(y))
    assert abs(post.samples["noise"].mean() - noise) < sd
    assert 0.7 * sd < post.samples["noise"].std() < 1.4 * sd
    assert np.exp(post.log_weights.max(-1)).mean() > 0.99
    for g, mean in enumerate(means):
        grid = mean + np.array([-1.0, 0.0, 1.0])
        np.testing.assert_allclose(post.density(grid, g).mean, stats.norm.pdf(grid, mean, noise), rtol=0.005)
