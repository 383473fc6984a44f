"""`given=`, against ratios of exact densities."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.predictive.gaps import resample
from tests.posterior.builders import build, exact, random_draws, with_callable, with_units

GRID = np.linspace(-12, 12, 241)


def exact_density(draws, given=(1.5,)):
    """That of the first column in group 1, averaged over some values of the last and then over the draws."""
    rows = (np.column_stack([GRID, np.full_like(GRID, np.nan), np.full_like(GRID, last)]) for last in given)
    return np.mean([exact(draws, each, 1) / exact(draws, [[np.nan, *each[0, 1:]]], 1) for each in rows], (0, 1))


@pytest.mark.parametrize("kind", ["scales", "covariance", "function"])
def test_every_answer_is_of_the_same_law_given_some_rows(kind):
    draws = random_draws("variances" if kind == "function" else kind)
    expected = exact_density(draws, [1.5, -0.5])
    if kind == "function":
        draws = with_callable(draws, lambda atom, _: dist.Normal(atom[..., 0], atom[..., 1] ** 0.5))
    post, below = Posterior(draws), integrate.cumulative_simpson(expected, x=GRID, initial=0)
    given = pd.DataFrame({2: [1.5, -0.5], 1: np.nan})
    # Two rows' regressions may share a bin.
    assert_allclose(post.density(GRID, 1, column=0, given=given).mean, expected, atol=1e-4)
    assert_allclose(post.cdf(GRID, 1, columns=0, given=given).mean, below, atol=1e-4)
    drawn = post.predict(1, 4000, given=given)
    assert set(drawn[:, 2]) == {1.5, -0.5}
    # This is four standard errors.
    assert abs((drawn[:, 0] <= GRID[125]).mean() - below[125]) < 4 * 0.5 / np.sqrt(4000)


def test_two_columns_given_a_third_have_the_margins_of_each_alone():
    draws = random_draws("covariance")
    post, far = Posterior(draws), np.full_like(GRID, 50.0)
    pairs = np.stack(np.meshgrid(GRID[::4], GRID[::4], indexing="ij"), -1).reshape(-1, 2)
    joint = post.density(pairs, 1, given={2: 1.5}).mean.reshape(61, 61)
    assert_allclose(joint.sum(1) * 0.4, exact_density(draws)[::4], atol=1e-3)
    # Boxes are simulated, from eight points for each of twelve draws.
    alone = post.cdf(GRID, 1, column=0, given={2: 1.5}).mean
    assert_allclose(post.cdf(np.column_stack([GRID, far]), 1, given={2: 1.5}).mean, alone, atol=4 * 0.5 / np.sqrt(96))
    with pytest.raises(TypeError, match="two spellings"):
        post.cdf(GRID, 1, column=0, columns=0)


def test_given_entries_are_no_evidence_of_the_draws_and_those_of_a_row_to_impute_are():
    """Half of the draws put both columns near 0, and half near 10."""
    atoms = np.repeat([0.0, 10.0], 500).reshape(1, 1000, 1, 1, 1) * np.ones(2)
    post = Posterior(build(np.zeros((1, 1000, 1, 1)), atoms, np.zeros((1, 2)), noise_scale=np.ones((1, 1, 1, 2))))
    assert post.cdf([5.0], given={1: 9.0}).mean == pytest.approx(0.5)
    assert post.quantile([0.5], column=0, given={1: 9.0}).mean == pytest.approx(5)
    assert (post.predict(given={1: 9.0})[:, 0] < 5).mean() == pytest.approx(0.5, abs=0.002)
    assert post.impute([[np.nan, 9.0], [1.0, np.nan]]).mean == pytest.approx(np.array([[10, 9], [1, 0]]))


def test_an_unusual_row_that_only_one_draw_explains_keeps_its_uncertainty():
    atoms = np.zeros((1, 2000, 1, 1, 2))
    atoms[0, 7, ..., 0] = 20.0
    post = Posterior(build(np.zeros((1, 2000, 1, 1)), atoms, np.zeros((1, 2)), noise_scale=np.ones((1, 1, 1, 2))))
    filled = post.impute([[0.0, np.nan], [20.0, np.nan]])
    # Four standard errors of a normal's 97.5% quantile from 2,000 values.
    assert_allclose([-filled.lower[:, 1], filled.upper[:, 1]], 1.96, atol=4 * 2.67 / np.sqrt(2000))


@pytest.mark.slow
def test_what_is_given_is_in_the_users_units_and_in_any_container():
    draws = with_units(random_draws("covariance"))
    post, (shift, scale) = Posterior(draws), (draws.encoding.shift, draws.encoding.scale)
    known = {"c": shift[2] + 1.5 * scale[2]}
    for given in (known, pd.Series(known), pd.DataFrame([known]), pl.DataFrame([known])):
        band = post.density(shift[0] + scale[0] * GRID, 1, columns="a", given=given)
        assert_allclose(band.mean * scale[0], exact_density(draws), atol=1e-5)
    for options, message in (
        ({"given": {"d": 1}}, "`given`: the fit has no column 'd'"),
        ({"given": known, "columns": "c"}, "the one asked about"),
        ({"given": {"a": 1, "b": 1, "c": 1}}, "nothing to ask"),
        ({"given": {"c": [1, 2]}}, "single values"),
        ({"given": {"c": "high"}}, "high"),
    ):
        with pytest.raises(ValueError, match=message):
            post.density([0.0], 1, **{"columns": "a"} | options)
    with pytest.raises(ValueError, match="several columns"):
        Posterior(random_draws()).predict(0, given={0: 1.0})


def test_resampling_repeats_each_draw_as_its_weight_asks():
    with np.errstate(divide="ignore"):
        assert resample(np.log([[1, 0], [1, 3], [1, 0], [1, 1]])).T.tolist() == [[0, 1, 2, 3], [1, 1, 1, 3]]
