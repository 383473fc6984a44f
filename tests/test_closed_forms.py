"""The prior's closed forms, against published values, independent formulas and draws from `furbi.sample`."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from scipy import integrate, special, stats

import furbi_numpyro as furbi
from tests.closed_form_tools import OwnGeneralizedGamma, assert_mean, run

BASE = furbi.NormalBase(0.0, 1.0, -0.6)
DIRICHLET = furbi.EqualJumps(furbi.GammaProcess(1.0))
FINITE = np.array([[0.5, 0.3, 0.2, 0.0], [0.1, 0.1, 0.2, 0.6], [0.25, 0.25, 0.25, 0.25]])
CORR = np.array([[1.0, -0.8, 0.3], [-0.8, 1.0, 0.0], [0.3, 0.0, 1.0]])
SCALE = np.array([[1.0, 0.6], [0.6, 2.0]])
BELOW_ZERO = (-np.inf, 0.0)


def prior_of(weights=DIRICHLET, base=BASE, groups=2):
    return furbi.NFuRBI(weights, base, groups)


def finite_weights():
    return furbi.FiniteWeights(special.xlogy(1, FINITE))


def simulate(prior, group, num_draws, truncation=None):
    def model():
        furbi.sample("x", prior, group=np.array(group), truncation=truncation)

    return run(Predictive(model, num_samples=num_draws, parallel=True), jax.random.key(0))


def within(values, interval):
    return (values > interval[0]) & (values <= interval[1])


@pytest.mark.parametrize(
    ("weights", "tie", "hyper_tie"),
    [
        (furbi.Additive(furbi.GammaProcess(1.5), 0.4), 0.400000, 0.209502),
        (furbi.EqualJumps(furbi.InverseGaussianProcess(1)), 0.298174, 0.298174),
        (furbi.Additive(furbi.GeneralizedGammaProcess(1, 0.3), 0.3), 0.325759, 0.211499),
        (furbi.Additive(OwnGeneralizedGamma(1.0, 0.3, 1.0), 0.3), 0.325759, 0.211499),
        (furbi.Compound(1.5, 2), 0.400000, 0.334855),
        (furbi.Hierarchical(2, 1.5), 0.600000, 0.400000),
    ],
)
def test_reference_values(weights, tie, hyper_tie):
    prior = prior_of(weights)
    assert prior.tie_probability() == pytest.approx(tie, abs=1e-6)
    assert prior.hyper_tie_probability() == pytest.approx(hyper_tie, abs=1e-6)
    assert prior.correlation() == pytest.approx(-0.6 * hyper_tie, abs=1e-6)
    assert type(prior.hyper_tie_probability()) is float
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(("theta", "z"), list(itertools.product([0.001, 1.0, 100.0], [0.0, 0.3, 0.99, 1.0])))
def test_additive_gamma_against_a_fine_grid(theta, z):
    """Proposition 7 written out, over the mean of the two `log u` and half their difference."""
    shared, own = (1 - z) * theta, z * theta
    position, step = np.linspace(-4.0, 11.0, 600, retstep=True)
    mean, gap = np.sinh(position)[:, None], np.sinh(np.arange(0.02, 4.0, 0.04))
    log_total = np.logaddexp(0, np.logaddexp(mean - gap, mean + gap))
    log_own = np.logaddexp(0, mean - gap) + np.logaddexp(0, mean + gap)
    density = shared * np.exp(2 * mean - (shared + 2) * log_total - own * log_own)
    expected = 4 * step * 0.04 * np.cosh(position) @ density @ np.hypot(1, gap)
    prior = prior_of(furbi.Additive(furbi.GammaProcess(theta), z))
    assert prior.hyper_tie_probability() == pytest.approx(expected, rel=3e-6)


@pytest.mark.parametrize("sigma", [0.05, 0.5, 0.9])
def test_stable_jumps_are_pitman_yor_weights_without_concentration(sigma):
    stable, sticks = prior_of(furbi.EqualJumps(furbi.StableProcess(sigma))), prior_of(furbi.PitmanYor(0.0, sigma))
    assert stable.tie_probability() == pytest.approx(1 - sigma, rel=1e-6)
    for size in (1, 7, 10**6):
        expected = special.poch(size, sigma) / special.gamma(1 + sigma)
        assert sticks.expected_num_clusters([size, 0]) == pytest.approx(expected, rel=1e-6)
        assert stable.expected_num_clusters([0, size]) == pytest.approx(expected, rel=1e-5)
    share = integrate.quad(lambda v: (0.6 + 0.4 * (v**sigma + (1 - v) ** sigma)) ** -1, 0, 1)[0]
    additive = prior_of(furbi.Additive(furbi.StableProcess(sigma), 0.4))
    assert additive.hyper_tie_probability() == pytest.approx(0.6 * (1 - sigma) * share, rel=1e-6)


@pytest.mark.parametrize(("theta", "sigma"), [(0.001, 0.0), (0.001, 0.9), (1.0, 0.5), (100.0, 0.05), (100.0, 0.9)])
def test_a_users_intensity_gets_every_closed_form(theta, sigma):
    known = furbi.GeneralizedGammaProcess(theta, sigma) if sigma else furbi.GammaProcess(theta)
    own, built_in = (prior_of(furbi.Additive(levy, 0.4)) for levy in (OwnGeneralizedGamma(theta, sigma, 1.0), known))
    for form, tolerance in [
        (lambda prior: prior.tie_probability(), 1e-5),
        (lambda prior: prior.hyper_tie_probability(), 1e-5),
        (lambda prior: np.log(prior.laplace_functional(BELOW_ZERO, (-1, 2), (0.5, 3.0))), 1e-5),
        (lambda prior: prior.expected_num_clusters([10**6, 0]), 1e-4),
        (lambda prior: prior.expected_num_clusters([1000, 300]), 1e-3),
    ]:
        assert form(own) == pytest.approx(form(built_in), rel=tolerance)
    # Two rows make two clusters unless they share an atom, and the two sides come from unrelated formulas.
    assert own.expected_num_clusters([2, 0]) == pytest.approx(2 - own.tie_probability(), rel=1e-4)
    assert own.expected_num_clusters([1, 1]) == pytest.approx(2 - own.hyper_tie_probability(), rel=1e-3)


@pytest.mark.parametrize(("theta", "shape"), [(0.001, 0.5), (1.5, 0.05), (100.0, 0.05), (100.0, 50.0)])
def test_compound_clusters_agree_with_its_hyper_ties(theta, shape):
    prior = prior_of(furbi.Compound(theta, shape))
    assert prior.expected_num_clusters([1, 1]) == pytest.approx(2 - prior.hyper_tie_probability(), rel=1e-2)


@pytest.mark.parametrize(("theta", "theta0"), [(0.001, 100.0), (2.0, 1.5), (100.0, 0.001)])
def test_hierarchical_clusters_against_the_law_of_the_tables(theta, theta0):
    tables = np.ones(1)
    for seated in (*range(40), *range(300)):
        tables = np.convolve(tables, np.array([seated, theta]) / (seated + theta))
    expected = tables @ (theta0 * (special.digamma(theta0 + np.arange(341)) - special.digamma(theta0)))
    prior = prior_of(furbi.Hierarchical(theta, theta0), furbi.SharedBase(BASE), 3)
    assert prior.expected_num_clusters([40, 0, 300]) == pytest.approx(expected, rel=1e-6)


def test_a_million_rows_of_a_dirichlet_process():
    expected = (2 / (2 + np.arange(10**6))).sum()
    for weights in (furbi.EqualJumps(furbi.GammaProcess(2.0)), furbi.PitmanYor(2.0, 0.0)):
        assert prior_of(weights).expected_num_clusters([400_000, 600_000]) == pytest.approx(expected, rel=1e-9)
    independent = prior_of(furbi.Additive(furbi.GammaProcess(2.0), 1.0))
    assert independent.expected_num_clusters([10**6, 10**6]) == pytest.approx(2 * expected, rel=1e-9)
    assert independent.expected_num_clusters([0, 0]) == 0


@pytest.mark.parametrize(
    "weights",
    [
        furbi.Additive(furbi.GammaProcess(1.5), 0.4),
        furbi.EqualJumps(furbi.InverseGaussianProcess(1.0)),
        pytest.param(furbi.Additive(OwnGeneralizedGamma(1.0, 0.3, 1.0), 0.3), marks=pytest.mark.slow),
        pytest.param(furbi.Compound(1.5, 0.7), marks=pytest.mark.slow),
        furbi.PitmanYor(1.0, 0.3),
        furbi.Hierarchical(2.0, 1.5),
        finite_weights(),
    ],
    ids=lambda weights: type(weights).__name__,
)
def test_weights_against_the_truncated_prior(weights):
    prior, sizes = prior_of(weights, furbi.NormalBase(0.0, 1.0, CORR), 3), np.array([12, 5, 2])
    draws = simulate(prior, np.repeat(np.arange(3), sizes), 4000, truncation=32)
    values, atoms = draws["x"], draws["x_atoms"]
    masses = np.broadcast_to(np.exp(draws["x_log_weights"].astype(float)), (len(atoms), 3, atoms.shape[1]))
    assert_mean(values[:, 12] == values[:, 13], prior.tie_probability(1))
    assert_mean((masses[:, 1] ** 2).sum(1), prior.tie_probability(1))
    assert_mean((masses[:, 0] * masses[:, 2]).sum(1), prior.hyper_tie_probability((0, 2)))
    assert_mean((1 - ((1 - masses.clip(max=1)) ** sizes[:, None]).prod(1)).sum(1), prior.expected_num_clusters(sizes))
    assert_mean(values[:, 0] * values[:, 12], prior.correlation())

    a, b = BELOW_ZERO, (-0.5, 1.5)
    assert_mean(within(values[:, 0], a) & within(values[:, 12], b), prior.pair_probability(a, b))
    assert_mean(within(values[:, 0], a) & within(values[:, 1], b), prior.pair_probability(a, b, groups=(0, 0)))
    scores = []
    for group, interval in enumerate([a, b]):
        mean = np.diff(stats.norm.cdf(interval))
        mass = (masses[:, group] * within(atoms[..., group], interval)).sum(1)
        scores.append((mass - mean) / np.sqrt(prior.tie_probability(group) * mean * (1 - mean)))
    assert_mean(scores[0] * scores[1], prior.measure_correlation(a, b))


@pytest.mark.parametrize(
    ("base", "column"),
    [
        (furbi.NormalBase(np.array([0.0, 1.0]), np.array([1.0, 2.0]), -1.0), None),
        (furbi.MultivariateNormalBase(np.array([0.0, 1.0]), np.stack([SCALE, SCALE[::-1, ::-1]]), 0.7), 1),
        (furbi.NormalInverseGammaBase(0.5, 2.0, np.array([3.0, 4.0]), 2.0, -0.9), None),
        (furbi.NormalInverseWishartBase(0.5, 2.0, 8.0, np.stack([SCALE, 3 * np.eye(2)]), 1.0), 1),
        (furbi.CopulaBase(dist.Exponential(np.array([1.0, 2.0])), -0.9), None),
        (furbi.SharedBase(furbi.NormalInverseGammaBase(0.5, 2.0, 3.0, 2.0)), None),
        (dist.LowRankMultivariateNormal(np.zeros(2), np.array([[1.0], [-2.0]]), np.ones(2)), None),
    ],
    ids=lambda value: type(value).__name__,
)
def test_bases_against_the_truncated_prior(base, column):
    # With one component the two rows are always on one atom, so nothing dilutes the base's part.
    prior = prior_of(furbi.FiniteWeights(np.zeros(1)), base)
    values = simulate(prior, [0, 1], 40_000)["x"].astype(float)
    values = values[..., 0] if prior._atom_law().has_covariance else values
    by_batch = [stats.pearsonr(batch[:, 0], batch[:, 1]).statistic for batch in np.split(values, 20)]
    assert_mean(by_batch, prior.correlation())
    first, second = (values if column is None else values[..., column]).T
    for a, b in [((-np.inf, 0.7), (0.3, np.inf)), ((0.2, 1.5), (-1.0, 0.6))]:
        assert_mean(within(first, a) & within(second, b), prior.pair_probability(a, b, column=column))


def test_correlations_that_are_not_simply_corr():
    lognormal = prior_of(base=furbi.CopulaBase(dist.LogNormal(0.0, 1.0), -0.5))
    assert lognormal.correlation() == pytest.approx(0.5 * np.expm1(-0.5) / np.expm1(1), rel=1e-6)
    half_normal = prior_of(base=furbi.CopulaBase(dist.TruncatedNormal(0.0, 1.0, low=0.0), 1.0))
    assert half_normal.correlation() == pytest.approx(0.5)
    spread = stats.invgamma(3, scale=2)
    student = prior_of(base=furbi.NormalInverseGammaBase(0.0, 1.0, 3.0, 2.0, 0.5))
    assert student.correlation() == pytest.approx(0.25 * spread.expect(np.sqrt) ** 2 / spread.mean(), rel=1e-6)
    assert student.correlation((1, 1)) == pytest.approx(0.5)
    assert prior_of(base=furbi.MultivariateNormalBase(0.0, SCALE, 0.5)).correlation() == pytest.approx([0.25, 0.25])


@pytest.mark.parametrize(
    "base",
    [
        furbi.NormalInverseGammaBase(0.0, 1.0, 1.0, 1.0, 0.5),
        furbi.NormalInverseWishartBase(0.0, 1.0, 3.0, SCALE, 0.5),
        furbi.CopulaBase(dist.Cauchy(0.0, 1.0), 0.5),
    ],
)
def test_without_a_variance_only_the_measures_are_correlated(base):
    with pytest.raises(ValueError, match="no finite variance"):
        prior_of(base=base).correlation()
    # Sheppard's formula holds whatever the spreads are.
    assert prior_of(base=base).measure_correlation(BELOW_ZERO, BELOW_ZERO, column=0) == pytest.approx(1 / 3, abs=1e-6)


@pytest.mark.parametrize("corr", [-1.0, -0.999, -0.5, 0.0, 0.9, 1.0])
def test_the_correlation_curve_is_one_call(corr):
    x = np.linspace(-4, 4, 17)
    curve = prior_of(base=furbi.NormalBase(0.0, 1.0, corr)).measure_correlation((-np.inf, x), (-np.inf, x))
    mass = stats.norm.cdf(x)
    slope = np.sqrt((1 - corr) / (1 + corr)) if corr > -1 else np.inf
    both = mass - 2 * special.owens_t(x, slope)
    np.testing.assert_allclose(curve, (both - mass**2) / (mass * (1 - mass)), atol=1e-6)


def test_far_tails_and_certain_sets():
    prior = prior_of(base=furbi.NormalBase(0.0, 1.0, -1.0))
    assert prior.measure_correlation((12.0, np.inf), (-np.inf, -12.0)) == pytest.approx(1.0)
    assert np.isnan(prior.measure_correlation((-np.inf, np.inf), BELOW_ZERO))
    assert prior.pair_probability((-np.inf, np.inf), (1.0, 2.0)) == pytest.approx(np.diff(stats.norm.cdf([1, 2]))[0])


def test_laplace_functional_against_gamma_variables():
    """The masses of the parts of the base that are in one set, the other or both are independent gamma variables."""
    theta, z, rates = 1.5, 0.4, np.array([0.7, 2.0])
    both = 0.25 + np.arcsin(-0.6) / (2 * np.pi)
    rng = np.random.default_rng(0)
    apart = rng.gamma(theta * (z * 0.5 + (1 - z) * (0.5 - both)), size=(100_000, 2))
    masses = apart + rng.gamma(theta * (1 - z) * both, size=(100_000, 1))
    prior = prior_of(furbi.Additive(furbi.GammaProcess(theta), z))
    assert_mean(np.exp(-masses @ rates), prior.laplace_functional(BELOW_ZERO, BELOW_ZERO, rates))


@pytest.mark.parametrize("weights", [DIRICHLET, furbi.Additive(furbi.GammaProcess(1.0), 0.3), furbi.Compound(1.0, 2.0)])
def test_laplace_functional_of_one_gamma_measure(weights):
    prior, rate = prior_of(weights), np.array([0.0, 1.0, 8.0])
    np.testing.assert_allclose(prior.laplace_functional(BELOW_ZERO, (-1, 1), (rate, 0.0)), (1 + rate) ** -0.5, 1e-6)
    assert prior.laplace_functional(BELOW_ZERO, BELOW_ZERO, (1.0, 2.0), groups=(1, 1)) == pytest.approx(0.5)


def test_laplace_functional_of_compound_measures():
    def integrand(x):
        return 1.5 * (1 - x) / x * (1 - ((1 + 0.7 * x) * (1 + 3 * x)) ** -2)

    everything = (-np.inf, np.inf)
    value = prior_of(furbi.Compound(1.5, 2.0)).laplace_functional(everything, everything, (0.7, 3.0))
    assert value == pytest.approx(np.exp(-integrate.quad(integrand, 0, 1)[0]), rel=1e-6)


def test_groups_go_by_label():
    prior = prior_of(finite_weights(), furbi.NormalBase(0.0, 1.0, CORR), ["a", "b", "c"])
    assert prior.tie_probability("b") == pytest.approx(FINITE[1] @ FINITE[1])
    assert prior.correlation(("c", "a")) == pytest.approx(0.3 * FINITE[0] @ FINITE[2])
    assert prior.expected_num_clusters({"c": 3, "a": 2}) == prior.expected_num_clusters([2, 0, 3])


def test_a_prior_of_constants_answers_under_jit():
    def scaled(x):
        return x * prior_of(furbi.Additive(furbi.GammaProcess(1.5), 0.4)).correlation()

    assert jax.jit(scaled)(1.0) == pytest.approx(-0.6 * 0.209502, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jax.jit(lambda t: prior_of(furbi.PitmanYor(t, 0.1)).tie_probability())(1.0), "concrete numbers"),
        (lambda: jax.grad(lambda r: prior_of(base=furbi.NormalBase(0, 1, r)).correlation())(0.1), "concrete numbers"),
        (lambda: jax.jit(lambda x: prior_of().pair_probability((0, x), (0, 1)))(1.0), "concrete numbers"),
        (lambda: prior_of(furbi.PitmanYor(1, 0.1)).laplace_functional((0, 1), (0, 1)), "completely random"),
        (lambda: prior_of().laplace_functional((0, 1), (0, 1), (-1, 1)), "`rates` must be zero or more"),
        (lambda: prior_of().measure_correlation((1, 0), (0, 1)), "`a` must have low <= high"),
        (lambda: prior_of().measure_correlation((0, 1), 3.0), "`b` must be an interval"),
        (lambda: prior_of().measure_correlation((0, np.ones(2)), (0, np.ones(3))), "do not match"),
        (lambda: prior_of(base=furbi.MultivariateNormalBase(0, SCALE)).pair_probability((0, 1), (0, 1)), "`column`"),
        (lambda: prior_of().correlation((0, 2)), "`groups` names 2"),
        (lambda: prior_of(groups=1).hyper_tie_probability(), "one group only"),
        (lambda: prior_of().expected_num_clusters(100), "one entry for each of the 2 groups"),
        (lambda: prior_of().expected_num_clusters([3, -1]), "whole numbers"),
        (lambda: prior_of().expected_num_clusters([3, 1.5]), "whole numbers"),
        (lambda: prior_of(furbi.EqualJumps(OwnGeneralizedGamma(1.0, -1.0, 1.0))).tie_probability(), "infinitely many"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
