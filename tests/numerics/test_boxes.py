"""Normal rows in boxes, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from furbi_numpyro.numerics.boxes import lattice, simulate_boxes, truncated_normal

INF = np.inf


@pytest.mark.parametrize(
    ("low", "high"), [(-INF, INF), (-1, 0.5), (2, INF), (-INF, -8), (9, 9.5), (-INF, -20), (30, 30.05), (1, 1.002)]
)
def test_a_truncated_normal_has_its_quantiles_and_mass_however_far_or_narrow(low, high):
    uniform = np.array([0.01, 0.3, 0.5, 0.99])
    draws, log_mass = truncated_normal(3.0, 2.0, jnp.asarray(3 + 2.0 * low), jnp.asarray(3 + 2.0 * high), uniform)
    law, middle = stats.truncnorm(low, high), stats.truncnorm(low, high).median()
    np.testing.assert_allclose(law.cdf(np.asarray(draws, float)), uniform, atol=2e-3)
    assert log_mass == pytest.approx(stats.norm.logpdf(middle) - law.logpdf(middle), abs=2e-3)


def test_an_exact_value_has_its_density_and_every_gradient_is_finite():
    def log_mass(parameters):
        return truncated_normal(*parameters, jnp.array([1.5, -INF, -INF, 90]), jnp.array([1.5, INF, 0, INF]), 0.5)[1]

    assert log_mass((0.5, 2.0))[:2] == pytest.approx([stats.norm.logpdf(1.5, 0.5, 2.0), 0.0], abs=1e-6)
    assert np.isfinite(jax.jacrev(log_mass)(jnp.array([0.5, 2.0]))).all()


def test_simulated_boxes_have_their_probability_and_points_within_them():
    mean, covariance = np.array([0.2, -0.3, 0.5, 0.0]), 0.6 + np.diag([0.4, 0.9, 0.3, 1.0])
    bounds = np.array([[[0, INF], [-INF, 0], [-1, 2], [-INF, INF]], [[-INF, INF], [0, INF], [0.7, 0.7], [-INF, INF]]])
    uniforms = lattice(8, np.random.default_rng(0).random((4, 4000, 1)))
    log_weights, points = jax.jit(simulate_boxes)(
        mean[None], covariance[None], np.zeros((4000, 2), int), bounds, uniforms
    )
    assert ((bounds.T[0, :, None, None] - 1e-5 <= points) & (points <= bounds.T[1, :, None, None] + 1e-5)).all()

    estimates = np.exp(np.asarray(log_weights, float)).mean(0)
    exact = stats.multivariate_normal(mean[:3], covariance[:3, :3], seed=0).cdf(
        bounds[0, :3, 1], lower_limit=bounds[0, :3, 0]
    )
    # SciPy's own error is 1e-5.
    assert abs(estimates[:, 0].mean() - exact) < 4 * estimates[:, 0].std() / np.sqrt(4000) + 2e-5
    given = special.ndtr((-0.3 + 0.6 / 0.9 * 0.2) / np.sqrt(1.5 - 0.6**2 / 0.9)) * stats.norm.pdf(
        0.7, 0.5, np.sqrt(0.9)
    )
    np.testing.assert_allclose(estimates[:, 1], given, rtol=1e-5)
