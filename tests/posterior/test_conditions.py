"""`given=`, against ratios of exact densities."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from furbi_numpyro.posterior.posterior import Posterior
from furbi_numpyro.posterior.predictive.bands import resample
from tests.posterior.builders import build, exact, random_draws, with_callable, with_units

GRID = np.linspace(-12, 12, 241)


def exact_density(draws):
    """That of the first column where the last is 1.5, in group 1."""
    rows = np.column_stack([GRID, np.full_like(GRID, np.nan), np.full_like(GRID, 1.5)])
    return exact(draws, rows, 1).sum(0) / exact(draws, [[np.nan, np.nan, 1.5]], 1).sum()


@pytest.mark.parametrize("kind", ["scales", "covariance", "function"])
def test_the_density_the_distribution_function_and_the_draws_are_those_of_a_new_row(kind):
    draws = random_draws("variances" if kind == "function" else kind)
    expected = exact_density(draws)
    if kind == "function":
        draws = with_callable(draws, lambda atom, _: dist.Normal(atom[..., 0], atom[..., 1] ** 0.5))
    post, below = Posterior(draws), integrate.cumulative_simpson(expected, x=GRID, initial=0)
    band = post.density(GRID, 1, columns=0, given={2: 1.5})
    assert_allclose(band.mean, expected, atol=1e-5)
    assert band.lower[120] < band.mean[120] < band.upper[120]
    assert_allclose(post.cdf(GRID, 1, columns=0, given={2: 1.5, 1: None}).mean, below, atol=1e-4)


def test_draws_that_cannot_explain_the_known_entries_have_no_say():
    """Half of the draws put both columns near 0, and half near 10."""
    atoms = np.repeat([0.0, 10.0], 500).reshape(1, 1000, 1, 1, 1) * np.ones(2)
    post = Posterior(build(np.zeros((1, 1000, 1, 1)), atoms, np.zeros((1, 2)), noise_scale=np.ones((1, 1, 1, 2))))
    band, drawn = post.cdf([5.0], given={1: 9.0}), post.predict(given={1: 9.0})
    assert band.upper[0] < 1e-5 and (drawn[:, 1] == 9).all()
    # The bounds are four standard errors.
    assert abs(drawn[:, 0].mean() - 10) < 4 / np.sqrt(1000) and abs(drawn[:, 0].std() - 1) < 4 / np.sqrt(2000)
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
        ({"given": known, "columns": "c"}, "in both"),
        ({"given": {"a": 1, "b": 1, "c": 1}}, "nothing to ask"),
        ({"given": {"c": [1, 2]}}, "single values"),
        ({"given": {"c": "high"}}, "high"),
        ({"given": pd.DataFrame([known] * 2)}, "one row"),
    ):
        with pytest.raises(ValueError, match=message):
            post.density([0.0], 1, **{"columns": "a"} | options)
    with pytest.raises(ValueError, match="several columns"):
        Posterior(random_draws()).predict(0, given={0: 1.0})


def test_resampling_repeats_each_draw_as_its_weight_asks():
    with np.errstate(divide="ignore"):
        assert resample(np.log([[1, 0], [1, 3], [1, 0], [1, 1]])).T.tolist() == [[0, 1, 2, 3], [1, 1, 1, 3]]
