"""The oracle against identities, closed forms and plain simulation. Simulations are seeded and allow five errors."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from tests.oracle import enumeration as exact

Y = np.array([1.9, 2.4, -0.7, -2.1, -1.6, 0.9])
GROUP = np.array([0, 0, 0, 1, 1, 1])
TABLE = np.array([[0.8, -0.3], [np.nan, 0.4], [-0.5, 1.0], [0.2, np.nan]])
TABLE_GROUP = np.array([0, 0, 1, 2])
CORR = np.array([[1.0, -0.8, 0.5], [-0.8, 1.0, -0.3], [0.5, -0.3, 1.0]])
COVARIANCE = np.array([[2.0, -0.6], [-0.6, 1.0]])
LOC = np.array([[0.3, 0.0], [-0.2, 0.5], [0.0, -0.4]])
NUM_DRAWS = 100_000

PRIORS = {
    "dirichlet": exact.equal_jumps(exact.gamma(1.3)),
    "inverse_gaussian": exact.equal_jumps(exact.inverse_gaussian(1.0)),
    "stable": exact.equal_jumps(exact.stable(0.05)),
    "additive_gamma": exact.additive(exact.gamma(1.5), 0.3),
    "additive_tiny_mass": exact.additive(exact.gamma(0.001), 0.5),
    "additive_large_mass": exact.additive(exact.gamma(100.0), 0.99),
    "independent_gamma": exact.additive(exact.gamma(1.5), 1.0),
    "additive_generalized_gamma": exact.additive(exact.generalized_gamma(2.0, 0.3, 0.5), 0.3),
    "additive_stable": exact.additive(exact.stable(0.9), 0.6),
    "independent_inverse_gaussian": exact.additive(exact.inverse_gaussian(1.0), 1.0),
    "compound": exact.compound(1.5, 2.0),
    "pitman_yor": exact.pitman_yor(-0.1, 0.3),
    "hierarchical": exact.hierarchical(2.0, 1.5),
    "finite": exact.finite(np.random.default_rng(0).dirichlet(np.ones(4), 6)),
}


def probabilities(prior, group):
    return np.exp(exact.log_priors(prior, group))


def test_partitions_are_counted_by_the_bell_numbers():
    assert [len(np.unique(exact.partitions(n), axis=0)) for n in range(1, 8)] == [1, 2, 5, 15, 52, 203, 877]


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("group", [[0] * 5, GROUP, [3, 0, 3, 1, 0]], ids=["one", "two", "one_without_rows"])
def test_priors_sum_to_one(name, group):
    assert_allclose(probabilities(PRIORS[name], group).sum(), 1, atol=1e-4)


@pytest.mark.parametrize("name", [name for name in PRIORS if name != "compound"])
def test_priors_sum_to_one_over_six_groups(name):
    assert_allclose(probabilities(PRIORS[name], range(6)).sum(), 1, atol=3e-4)


def test_compound_refuses_a_grid_that_would_not_fit():
    with pytest.raises(ValueError, match="at most 3 groups"):
        exact.log_priors(PRIORS["compound"], range(4))


@pytest.mark.parametrize("name", PRIORS)
def test_dropping_a_row_gives_the_prior_of_the_rest(name):
    _, parent = np.unique(exact.partitions(5)[:, :-1], axis=0, return_inverse=True)
    summed = np.bincount(parent, probabilities(PRIORS[name], [0, 1, 0, 1, 2]))
    assert_allclose(summed, probabilities(PRIORS[name], [0, 1, 0, 1]), atol=1e-4)


@pytest.mark.parametrize(
    ("prior", "same", "group"),
    [
        (exact.equal_jumps(exact.stable(0.4)), exact.pitman_yor(0.0, 0.4), GROUP),
        (exact.additive(exact.stable(0.4), 0.0), exact.pitman_yor(0.0, 0.4), GROUP),
        (exact.additive(exact.gamma(1.3), 1e-9), PRIORS["dirichlet"], GROUP),
        (exact.additive(exact.gamma(1.5), 1 - 1e-6), PRIORS["independent_gamma"], GROUP),
        (exact.additive(exact.generalized_gamma(1.5, 1e-6), 0.3), PRIORS["additive_gamma"], [0, 0, 1, 1, 2]),
        (exact.additive(exact.inverse_gaussian(1.0), 0.4), PRIORS["inverse_gaussian"], [0] * 5),
        (exact.compound(1.3, 2.0), PRIORS["dirichlet"], [0] * 5),
        (exact.hierarchical(1e7, 1.3), PRIORS["dirichlet"], GROUP),
    ],
)
def test_special_cases_agree(prior, same, group):
    assert_allclose(probabilities(prior, group), probabilities(same, group), atol=1e-5)


def test_inverse_gaussian_tie_probability():
    theta = 0.7
    expected = (1 - theta + theta**2 * np.exp(theta) * special.exp1(theta)) / 2
    assert_allclose(probabilities(exact.equal_jumps(exact.inverse_gaussian(theta)), [0, 1])[0], expected)


def test_finite_weights_against_every_labelling():
    weights, group = np.array([[0.5, 0.3, 0.2], [0.0, 0.1, 0.9]]), [0, 1, 1, 0]
    expected = dict.fromkeys(map(tuple, exact.partitions(4)), 0.0)
    for labels in itertools.product(range(3), repeat=4):
        order = list(dict.fromkeys(labels))
        expected[tuple(map(order.index, labels))] += weights[group, labels].prod()
    assert_allclose(probabilities(exact.finite(weights), group), list(expected.values()))


def assert_matches_simulation(marginal, means, covariances):
    """`means` and `covariances` are prior draws of atoms, with leading axes (draws, groups)."""
    likelihood = np.ones(NUM_DRAWS)
    for row, g in zip(TABLE, TABLE_GROUP, strict=True):
        seen = ~np.isnan(row)
        residual, covariance = (row - means[:, g])[:, seen], covariances[:, g][:, seen][:, :, seen]
        distance = np.vecdot(residual, np.linalg.solve(covariance, residual[..., None])[..., 0])
        likelihood *= np.exp(-distance / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance))
    assert abs(np.exp(marginal(TABLE, TABLE_GROUP)) - likelihood.mean()) < 5 * stats.sem(likelihood)


def correlated_scores(rng):
    return np.linalg.cholesky(CORR) @ rng.normal(size=(NUM_DRAWS, 3, 2))


def test_multivariate_normal_against_simulation():
    means = LOC + correlated_scores(np.random.default_rng(0)) @ np.linalg.cholesky(COVARIANCE).T
    noise = np.array([0.7, 1.2])
    covariances = np.broadcast_to(np.diag(noise**2), (NUM_DRAWS, 3, 2, 2))
    assert_matches_simulation(exact.multivariate_normal(LOC, COVARIANCE, CORR, noise), means, covariances)


def test_normal_inverse_gamma_against_simulation():
    rng, rate = np.random.default_rng(1), np.array([1.0, 2.0])
    variances = rate / rng.gamma(3.0, size=(NUM_DRAWS, 3, 2))
    means = LOC + np.sqrt(variances / 0.5) * correlated_scores(rng)
    marginal = exact.normal_inverse_gamma(LOC, 0.5, 3.0, rate, CORR)
    assert_matches_simulation(marginal, means, variances[..., None] * np.eye(2))


def test_normal_inverse_wishart_against_simulation():
    rng = np.random.default_rng(2)
    covariances = stats.invwishart(5, COVARIANCE).rvs((NUM_DRAWS, 3), rng)
    means = LOC + (np.linalg.cholesky(covariances) @ correlated_scores(rng)[..., None])[..., 0] / np.sqrt(0.5)
    assert_matches_simulation(exact.normal_inverse_wishart(LOC, 0.5, 5, COVARIANCE, CORR), means, covariances)


def test_normal_inverse_wishart_of_one_row_is_student():
    marginal, student = exact.normal_inverse_wishart(LOC, 0.5, 5, COVARIANCE), 3 * COVARIANCE / 4
    assert_allclose(marginal(TABLE[:1], [1]), stats.multivariate_t(LOC[1], student, 4).logpdf(TABLE[0]))
    assert_allclose(marginal(TABLE[1:2], [1]), stats.t(4, LOC[1, 1], student[1, 1] ** 0.5).logpdf(0.4), atol=1e-3)


@pytest.mark.parametrize("corr", [0.0, -0.8, 1.0])
def test_inverse_wishart_of_one_column_is_inverse_gamma(corr):
    wishart = exact.normal_inverse_wishart(0.3, 0.5, 6, [[2.0]], corr)(Y[:, None], GROUP)
    assert_allclose(wishart, exact.normal_inverse_gamma(0.3, 0.5, 3.0, 1.0, corr)(Y, GROUP), atol=5e-3)


@pytest.mark.parametrize("corr", [-1.0, -0.8, 0.0, 1.0])
def test_normal_copula_is_the_normal_base(corr):
    marginal = exact.copula(lambda y, atoms: stats.norm.logpdf(y, atoms, 1.5), stats.norm(0.3, 1.2), corr)
    assert_allclose(marginal(Y, GROUP), exact.normal(0.3, 1.2, corr, noise=1.5)(Y, GROUP), atol=1e-6)


def test_shared_normal_is_perfect_correlation():
    assert_allclose(exact.shared(exact.normal(0.0, 2.0, -0.5))(Y, GROUP), exact.normal(0.0, 2.0, 1.0)(Y, GROUP))


@pytest.mark.parametrize(
    "marginal",
    [
        exact.multivariate_normal(LOC, COVARIANCE, CORR),
        exact.normal_inverse_gamma(LOC, 0.5, 3.0, 1.0, CORR),
        exact.normal_inverse_wishart(LOC, 0.5, 5, COVARIANCE, CORR),
    ],
)
def test_a_row_with_nothing_observed_changes_nothing(marginal):
    table = np.vstack([TABLE[:3], [np.nan, np.nan]])
    assert marginal(table[3:], [2]) == 0
    assert_allclose(marginal(table, TABLE_GROUP), marginal(TABLE[:3], TABLE_GROUP[:3]))


def test_observed_rows_keep_their_ties_and_weigh_a_hyper_tie():
    y, group, theta = [1.2, 1.2, -1.0], [0, 0, 1], 1.5
    model = exact.equal_jumps(exact.gamma(theta)), exact.observed_directly(y, group, 0.0, 1.0, -0.8)
    linked, apart = 2 * stats.norm(-0.8 * 1.2, 0.6).pdf(-1.0), theta * stats.norm.pdf(-1.0)
    assert_allclose(exact.posterior(model, y, group).co_clustering[0], [1, 1, linked / (linked + apart)])


def test_observed_rows_under_a_singular_base_have_one_partition():
    y, group = [1.2, 0.4, -1.2, 0.4], [0, 0, 1, 1]
    post = exact.posterior((PRIORS["dirichlet"], exact.observed_directly(y, group, 0.0, 1.0, -1.0)), y, group)
    assert post.labels[post.probabilities > 0].tolist() == [[0, 1, 0, 2]]


def test_posterior_of_two_rows_by_hand():
    y, theta = [1.0, -1.5], 0.8

    def evidence(weight, linked):
        def integrand(rho):
            covariance = [[5, 4 * rho * linked], [4 * rho * linked, 5]]
            return weight(rho) * stats.multivariate_normal(cov=covariance).pdf(y) / 2

        return integrate.quad(integrand, -1, 1)[0] * (1 if linked else theta) / (1 + theta)

    def model(rho):
        return exact.equal_jumps(exact.gamma(theta)), exact.normal(0.0, 2.0, rho)

    post = exact.posterior(model, y, [0, 1], rho=exact.grid(stats.uniform(-1, 2)))
    linked, apart = evidence(np.ones_like, True), evidence(np.ones_like, False)
    assert_allclose(post.num_clusters_pmf, np.array([linked, apart]) / (linked + apart))
    assert_allclose(post.co_clustering[0, 1], linked / (linked + apart))
    assert_allclose(post.mean["rho"], evidence(lambda rho: rho, True) / (linked + apart))
    assert_allclose(post.log_cpo(), np.log(linked + apart) - stats.norm(0, 5**0.5).logpdf(y[::-1]))


def test_hyperparameters_keep_their_priors_when_nothing_is_observed():
    def model(theta, z):
        return exact.additive(exact.gamma(theta), z), exact.normal(0.0, 1.0)

    priors = {"theta": stats.gamma(3, scale=0.5), "z": stats.uniform()}
    post = exact.posterior(
        model, [np.nan] * 2, [0, 1], theta=exact.grid(priors["theta"], 8), z=exact.grid(priors["z"], 3)
    )
    for name, prior in priors.items():
        assert_allclose([post.mean[name], post.sd[name]], [prior.mean(), prior.std()], rtol=1e-4)


def test_the_predictive_is_a_density_and_gives_the_cpo():
    model = PRIORS["additive_gamma"], exact.normal(0.0, 2.0, CORR)
    rest = exact.posterior(model, Y[1:5], GROUP[1:5])
    assert_allclose(sum(rest.density(at, group=2) for at in range(-15, 16)), 1, atol=1e-6)
    assert_allclose(np.log(rest.density(Y[0], group=0)), exact.posterior(model, Y[:5], GROUP[:5]).log_cpo()[0])
