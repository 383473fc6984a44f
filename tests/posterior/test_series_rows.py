"""A pandas series is one row where a row has several columns, and a column of rows otherwise."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from furbi_numpyro.posterior.interface import Posterior
from tests.posterior.builders import edited, random_draws, with_units

DRAWS = with_units(random_draws("variances"), shift=0.0, scale=1.0)
NAMED, UNNAMED = Posterior(DRAWS), Posterior(random_draws("variances"))
FRAME = pd.DataFrame({"c": [0.5, 2.0], "a": [1.0, -1.0], "b": [0.0, 1e-8]}, index=[7, 3])
METHODS = {
    "classify": lambda post, y: post.classify(y, 1),
    "log_density": lambda post, y: post.log_density(y, [1]),
    "density": lambda post, y: post.density(y, 1).mean,
    "cdf": lambda post, y: post.cdf(y, 1).mean,
}


@pytest.mark.parametrize("ask", METHODS.values(), ids=METHODS)
def test_a_series_is_a_row_matched_by_name(ask):
    expected, with_text = ask(NAMED, [[-1.0, 1e-8, 2.0]]), FRAME.assign(kind="x")
    for row in (FRAME.iloc[1], with_text.iloc[1], with_text.iloc[[1]], FRAME.astype("Float64").iloc[1]):
        assert_array_equal(ask(NAMED, row), expected)
    assert_array_equal(ask(UNNAMED, FRAME.iloc[1]), ask(UNNAMED, FRAME.iloc[[1]]))


def test_a_series_may_have_missing_entries():
    row = pd.Series({"b": pd.NA, "c": 2, "a": None})
    assert_array_equal(NAMED.log_density(row, 0), NAMED.log_density([[np.nan, np.nan, 2.0]], 0))


def test_on_a_margin_the_index_tells_a_row_from_a_column():
    assert NAMED.density(FRAME.iloc[1], 0, columns=["a", "c"]).grid.tolist() == [[-1.0, 2.0]]
    assert NAMED.density(FRAME.iloc[1], 0, columns="a").grid.tolist() == [-1.0]
    assert NAMED.density(FRAME["a"], 0, columns="a").grid.tolist() == [1.0, -1.0]


def test_a_series_is_many_rows_of_one_column():
    draws = with_units(random_draws(), shift=0.0, scale=1.0)
    post = Posterior(edited(draws, encoding=replace(draws.encoding, columns=("a",))))
    for series in (FRAME["a"], FRAME.iloc[1]):
        assert_array_equal(post.classify(series, 0), post.classify(series.to_numpy(), 0))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (FRAME.iloc[1].drop("b"), "lacks the column 'b'"),
        (pd.Series([1.0, 2.0, 3.0, 4.0], list("abca")), "several columns named 'a'"),
        (pd.Series({"a": 1.0, "b": "x", "c": 2.0}), "the text 'x' at row 0, column 'b'"),
        (FRAME["a"], "needs 3 column"),
    ],
)
def test_a_bad_series_is_refused(row, message):
    with pytest.raises(ValueError, match=message):
        NAMED.classify(row, 0)


def test_a_column_is_not_taken_for_a_row_of_numbered_columns():
    post = Posterior(edited(DRAWS, encoding=replace(DRAWS.encoding, columns=(0, 1, 2))))
    assert_array_equal(
        post.log_density(pd.Series([2.0, 0.0, 1.0], [2, 1, 0]), 0), post.log_density([[1.0, 0.0, 2.0]], 0)
    )
    with pytest.raises(ValueError, match="needs 3 column"):
        post.log_density(pd.Series(np.zeros(10)), 0)
