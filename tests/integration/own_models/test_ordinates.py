"""Under a vague base a row weighs much on its atom. Its CPO is held against enumeration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import furbi_numpyro as furbi
from tests.integration.own_models.common import dirichlet, fit
from tests.oracle import enumeration as exact

X = np.array([-1.0, 1.0, 0.2, -0.7, 0.9, 0.1])
Y = np.array([-3.0, 4.0, 0.3, 0.1, 0.4, 9.0])
GROUP = np.array([0, 0, 1, 1, 1, 1])
DESIGN = np.column_stack([np.ones(6), X])
PAIRS = np.column_stack([Y, X])
HOLED = np.where([[0, 0]] * 3 + [[0, 1]] + [[0, 0]] * 2, np.nan, PAIRS)
VAGUE = 10_000.0


def covariance_of_lines(x, group, corr):
    return VAGUE * np.where(group[:, None] == group, 1.0, corr) * (1 + np.outer(x, x)) + np.eye(len(x))


def lines(corr):
    return lambda rows, group: stats.multivariate_normal(None, covariance_of_lines(rows[:, 1], group, corr)).logpdf(
        rows[:, 0]
    )


def lines_with_variances(corr):
    """The two groups' variances are integrated on a grid of their logs."""
    logs = np.linspace(-6, 8, 120)
    log_prior = stats.invgamma(3.0, scale=2.0).logpdf(np.exp(logs)) + logs + np.log(logs[1] - logs[0])
    both = np.stack(np.meshgrid(logs, logs, indexing="ij"), -1)

    def log_marginal(rows, group):
        law = stats.multivariate_normal(None, covariance_of_lines(rows[:, 1], group, corr))
        given = law.logpdf(rows[:, 0] * np.exp(-both[..., group] / 2)).reshape(120, 120) - both[..., group].sum(-1) / 2
        return special.logsumexp(given + log_prior + log_prior[:, None])

    return log_marginal


CASES = {
    "two rows fix a line": (
        furbi.MultivariateNormalBase(0.0, VAGUE * np.eye(2), 0.6),
        furbi.LinearKernel(DESIGN, 1.0),
        Y,
        PAIRS,
        lines(0.6),
    ),
    "lines with variances": (
        furbi.RegressionBase(0.0, VAGUE * np.eye(2), 3.0, 2.0, 0.6),
        furbi.LinearKernel(DESIGN),
        Y,
        PAIRS,
        lines_with_variances(0.6),
    ),
    "means": (furbi.NormalBase(0.0, 30.0, -0.9), furbi.NormalKernel(0.5), Y, Y, exact.normal(0.0, 30.0, -0.9, 0.5)),
    "variances": (
        furbi.NormalInverseGammaBase(0.0, 0.002, 3.0, 1.0, 0.7),
        furbi.NormalKernel(),
        Y,
        Y,
        exact.normal_inverse_gamma(0.0, 0.002, 3.0, 1.0, 0.7),
    ),
    "covariances": (
        furbi.NormalInverseWishartBase(0.0, 0.01, 8.0, 3 * np.eye(2), 0.5),
        furbi.NormalKernel(),
        PAIRS,
        PAIRS,
        exact.normal_inverse_wishart(0.0, 0.01, 8.0, 3 * np.eye(2), 0.5),
    ),
    "shared covariances with a hole": (
        furbi.SharedBase(furbi.NormalInverseWishartBase(0.0, 0.01, 8.0, 3 * np.eye(2))),
        furbi.NormalKernel(),
        HOLED,
        HOLED,
        exact.shared(exact.normal_inverse_wishart(0.0, 0.01, 8.0, 3 * np.eye(2))),
    ),
}


def errors(name, num_samples):
    base, likelihood, y, rows, marginal = CASES[name]
    post = fit(lambda: furbi.sample("y", dirichlet(base, 2), likelihood, group=GROUP, obs=y), num_samples=num_samples)
    return post.log_cpo() - exact.posterior((exact.equal_jumps(exact.gamma(1.0)), marginal), rows, GROUP).log_cpo()


def test_two_rows_that_fix_a_line_have_their_exact_cpo():
    # With the line integrated out, their densities vary by 5% over the draws. A plain harmonic mean is off by 0.3.
    assert_allclose(errors("two rows fix a line", 2000)[:2], 0.0, atol=4.5 * 0.05 / np.sqrt(200))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_row_has_its_exact_cpo(name):
    # Over seeds, the worst row's estimate deviates by 0.2 at 2,000 draws.
    assert_allclose(errors(name, 40_000), 0.0, atol=4.5 * 0.2 / np.sqrt(20))
