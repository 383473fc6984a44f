"""Quantiles and contrasts, against float64 formulas."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.predictive.column_laws import NormalColumn, NormalMixtures
from furbi_numpyro.posterior.predictive.likelihood_column import SIMULATED_ROWS
from furbi_numpyro.tables.columns.numeric import Numeric
from tests.posterior.builders import KINDS, components, edited, fixed, random_draws, with_callable, with_units

LEVELS = [0.01, 0.5, 0.9]

STANDARD_NORMAL = NormalMixtures(np.zeros((1, 1)), np.zeros((1, 1)), np.ones((1, 1)))


def margins(draws, group):
    """For each draw, the weights, means and deviations of the last column."""
    for chain, draw in np.ndindex(draws.measure.num_clusters.shape):
        yield np.array([(w, m[-1], v[-1, -1] ** 0.5) for w, m, v in components(draws, chain, draw, group)]).T


def exact_quantiles(draws, group):
    def of(weight, mean, deviation, level):
        return optimize.brentq(lambda x: weight @ stats.norm.cdf(x, mean, deviation) - level, -50, 50)

    return np.array([[of(*margin, level) for level in LEVELS] for margin in margins(draws, group)])


@pytest.mark.parametrize("kind", KINDS)
def test_quantiles_and_contrasts_are_those_of_each_draw_in_the_users_units(kind):
    draws = with_units(random_draws(kind))
    post, column = Posterior(draws), None if draws.rows.obs.ndim == 1 else "c"
    shift, scale = np.ravel(draws.encoding.shift)[-1], np.ravel(draws.encoding.scale)[-1]
    band, first = post.quantile(LEVELS, 1, 0.8, column=column), exact_quantiles(draws, 1)
    expected = [first.mean(0), *np.quantile(first, [0.1, 0.9], axis=0)]
    assert_allclose((np.array([band.mean, band.lower, band.upper]) - shift) / scale, expected, atol=1e-4)

    pairs = list(zip(margins(draws, 1), margins(draws, 0), strict=True))
    expected = {
        "mean": [scale * (a[0] @ a[1] - b[0] @ b[1]) for a, b in pairs],
        "quantile[0.9]": scale * (first - exact_quantiles(draws, 0))[:, 2],
        "superiority": [
            a[0] @ stats.norm.cdf(a[1, :, None] - b[1], 0, np.hypot(a[2, :, None], b[2])) @ b[0] for a, b in pairs
        ],
    }
    contrast = post.contrast(1, 0, 0.9, 0.8, column=column)
    assert list(contrast) == list(expected) and contrast["mean"].keys() == post.summary()["rho"].keys()
    for name, values in expected.items():
        found = [contrast[name][key] for key in ("mean", "lower", "upper")]
        assert_allclose(found, [np.mean(values), *np.quantile(values, [0.1, 0.9])], rtol=1e-3, atol=1e-4)


def test_random_effects_are_compared_atom_by_atom_and_may_be_equal():
    weights, atoms = [[0.2, 0.5, 0.3], [0.6, 0.4, 0.0]], [[2.0], [-1.0], [5.0]]
    post = Posterior(fixed(weights, atoms, None, [0, 1], 8, None, form="latent", normal_likelihood=False))
    assert post.quantile([0.4, 0.6, 0.8], 0).mean.tolist() == [-1, 2, 5]
    found = {name: row["mean"] for name, row in post.contrast(0, 1, [0.45, 0.95]).items()}
    expected = {"mean": 0.6, "quantile[0.45]": -3, "quantile[0.95]": 3, "superiority": 0.38, "equality": 0.32}
    assert found == pytest.approx(expected, abs=1e-6)


def test_atoms_that_round_to_one_number_in_one_draw_are_no_equality():
    draws = fixed([[0.999, 0.001], [0.001, 0.999]], [[2.0], [-1.0]], None, [0, 1], 8000, None, form="latent")
    apart = np.broadcast_to(np.float32([[2.0, 3.0], [-1.0, -2.0]]), (*draws.measure.num_clusters.shape, 2, 2)).copy()
    apart[0, 0, 0] = 2.0
    assert "equality" not in Posterior(edited(draws, atoms=apart, normal_likelihood=False)).contrast(0, 1)


def test_a_likelihood_that_is_a_function_has_exact_means_and_simulated_comparisons():
    draws = fixed([[1.0]], [[3.0, 2.0]], np.array([1, 2]), [0, 1], num_draws=50)
    contrast = Posterior(with_callable(draws, lambda atom, _: dist.Poisson(atom))).contrast(0, 1, [0.5])
    error, difference = 4 / np.sqrt(50 * SIMULATED_ROWS), stats.skellam(3, 2)
    assert contrast["mean"]["mean"] == pytest.approx(1)
    assert contrast["superiority"]["mean"] == pytest.approx(difference.sf(0), abs=error / 2)
    assert contrast["equality"]["mean"] == pytest.approx(difference.pmf(0), abs=error / 2)
    assert contrast["quantile[0.5]"]["mean"] == 1


def test_large_counts_tie_as_often_as_their_probabilities_say():
    counts = np.random.default_rng(0).normal(200, 14, 500).round()
    coding = Numeric.of("n", "count", True, counts, np.zeros(500, int))
    law, cells = NormalColumn(STANDARD_NORMAL, coding), np.arange(400.0)
    equal = (np.diff(stats.norm.cdf(coding.at_most(cells))) ** 2).sum()
    assert_allclose(np.ravel(law.exceeds(law)), [(1 - equal) / 2, equal], atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "values", "heaps"),
    [
        ("non-negative", lambda u, v: np.exp(u) * (v > 0), [0]),
        ("proportion", lambda u, v: np.clip(0.5 + 0.6 * u, 0, 1), [0, 1]),
        ("real", lambda u, v: np.minimum(u, 0.25), [0.25]),
        ("count", lambda u, v: np.where(v > 0, 0, np.round(9 + 2 * u)), range(40)),
        ("count", lambda u, v: np.minimum(np.round(95 + 9 * u), 100), range(101)),
    ],
)
def test_rows_on_a_heap_tie(kind, values, heaps):
    values = values(*np.random.default_rng(0).normal(size=(2, 2000)))
    coding = Numeric.of("x", kind, True, values, np.zeros(2000, int))
    law = NormalColumn(STANDARD_NORMAL, coding)
    shares = np.diff(stats.norm.cdf(coding.encode(np.array(heaps, float))[0]))
    equal = (shares**2).sum()
    assert equal > 0.05
    assert_allclose(np.ravel(law.exceeds(law)), [(1 - equal) / 2, equal], atol=2e-3)


def test_what_cannot_be_compared_is_refused():
    post = Posterior(with_units(random_draws("scales")))
    for call, message in (
        (lambda: post.contrast(0, 1), "Give `column`, one of.*'a'"),
        (lambda: post.contrast(0, 2, column="a"), "`b` is 2, a label"),
        (lambda: post.contrast(0, None, column="a"), "two groups"),
        (lambda: post.quantile([5, 95], 0, column="a"), "strictly between 0 and 1"),
        (lambda: post.quantile([], 0, column="a"), "empty"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
