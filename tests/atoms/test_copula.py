"""A copula's marginal needs only a `cdf`."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import furbi_numpyro as furbi

SCORES = np.linspace(-3, 3, 7)


def quantiles(marginal):
    return furbi.CopulaBase(marginal).bind(1, None).from_free(SCORES.reshape(-1, 1, 1))[:, 0]


@pytest.mark.parametrize(
    ("marginal", "exact"),
    [
        (dist.Gamma(0.5, 2.0), stats.gamma(0.5, scale=0.5)),
        (dist.Beta(2.0, 3.0), stats.beta(2, 3)),
        (dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
    ],
    ids=["gamma", "beta", "student"],
)
def test_quantiles_by_bisection_are_those_of_scipy(marginal, exact):
    np.testing.assert_allclose(jax.jit(quantiles)(marginal), exact.ppf(stats.norm.cdf(SCORES)), rtol=1e-3)


def test_they_have_the_gradient_of_the_true_quantiles():
    gradient = jax.jit(jax.jacfwd(lambda rate: quantiles(dist.Gamma(3.0, rate))))(2.0)
    np.testing.assert_allclose(gradient, -stats.gamma(3).ppf(stats.norm.cdf(SCORES)) / 4, rtol=1e-3)


def test_a_marginal_with_no_cdf_is_refused():
    with pytest.raises(ValueError, match="needs a `cdf`"):
        furbi.CopulaBase(dist.VonMises(0.0, 1.0))
