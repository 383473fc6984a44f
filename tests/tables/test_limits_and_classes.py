"""A column's bounds, given or inferred, and the map of a column whose classes lie apart."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from furbi_numpyro.inputs.frames import columns_of
from furbi_numpyro.tables.columns.ranges import NO_LIMITS
from furbi_numpyro.tables.columns.schema import Schema
from tests.tables.test_columns import log_standard_density

N = 1000
NORMAL = np.random.default_rng(0).normal(size=N)
LATENT = special.ndtri((np.arange(20_001) + 0.5) / 20_001)[:, None]


def schema_of(values, bounds=None):
    columns = columns_of(pd.DataFrame({"x": values}), "table")
    return Schema.of(columns, None, np.zeros(len(values), int), (), bounds)


@pytest.mark.parametrize(
    ("values", "given", "expected"),
    [
        (np.minimum(np.round(85 + 13 * NORMAL), 100), None, (-np.inf, 100)),
        (np.minimum(np.round(16.5 + 2.5 * NORMAL), 20), None, (-np.inf, 20)),
        (np.minimum(np.round(13.5 + 2.5 * NORMAL), 20), None, (-np.inf, 20)),
        (np.minimum(np.exp(NORMAL), 3.5), None, (-np.inf, 3.5)),
        (np.clip(NORMAL, -1.5, 0.75).round(2), None, (-1.5, 0.75)),
        (np.maximum(np.exp(NORMAL), 0.4), None, (0.4, np.inf)),
        (np.round(50 + 5 * NORMAL), (30, 70.5), (30, 70)),
        (50 + 5 * NORMAL, (None, 70), (-np.inf, 70)),
        (special.ndtr(NORMAL), (0, 100), (-np.inf, 100)),
    ],
)
def test_a_bounded_column_is_a_distribution_within_its_bounds(values, given, expected):
    schema = schema_of(values, given and {"x": given})
    (coding,) = schema.codings
    assert coding.bounds == expected
    assert Schema.from_json(json.loads(json.dumps(schema.to_json(), allow_nan=False))) == schema
    far = coding.decode(np.array([[-1e3], [1e3]]))
    assert all(end == drawn for end, drawn in zip(expected, far, strict=True) if np.isfinite(end))

    ends = np.array([end for end in expected if np.isfinite(end)])
    drawn = coding.decode(LATENT)
    if coding.is_discrete:
        total = np.exp(log_standard_density(coding, np.arange(200))).sum()
    else:
        grid = np.clip(coding.map.inverse(1.5 * LATENT[:, 0]), expected[0] + 1e-9, expected[1] - 1e-9)
        total = np.trapezoid(np.exp(log_standard_density(coding, grid)), grid)
        total += np.exp(log_standard_density(coding, ends)).sum()
    assert total == pytest.approx(1, abs=1e-3)
    # A heap keeps its share of the rows, within four standard errors.
    for end in ends:
        assert np.mean(drawn == end) == pytest.approx(np.mean(values == end), abs=2 / np.sqrt(N))
    outside = np.array([expected[0] - 1, expected[1]])
    assert special.ndtr(coding.at_most(np.clip(outside, -1e9, 1e9))).tolist() == [0, 1]


def test_columns_that_are_neither_heaped_nor_cut_off_get_no_bounds():
    rng = np.random.default_rng(1)
    laws = stats.norm(50, 3), stats.poisson(9), stats.lognorm(0.5, 0, 30), stats.binom(30, 0.5)
    columns = [law.rvs(size, random_state=rng).round() for law in laws for size in (19, 200, 2000) for _ in range(4)]
    assert [x for x in columns if schema_of(x).codings[0].bounds != NO_LIMITS] == []


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"x": (0, 60)}, r"'x' has 6\d.* at row \d+, outside its bounds of 0 to 60"),
        ({"y": (0, 1)}, "'y', which is no modelled column"),
        ({"x": (5, 1)}, "a pair"),
        ({"x": (0, np.nan)}, "a pair"),
        ({"x": 100}, "a pair"),
        ((0, 100), "must be a dict"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        schema_of(50 + 5 * NORMAL, bounds)


def test_a_new_row_beyond_a_bound_is_pointed_out_and_has_no_density():
    schema = schema_of(50 + 5 * NORMAL, {"x": (0, 70)})
    with pytest.warns(UserWarning, match="has 75 at row 1"):
        values = schema.read(columns_of(pd.DataFrame({"x": [70, 75]}), "y"), "y")
    assert np.isfinite(schema.encode(values)[1]).tolist() == [True, False]


@pytest.mark.parametrize("shift", [0.0, 10.0])
def test_classes_that_lie_apart_keep_a_straight_map_and_a_skewed_column_does_not(shift):
    def bend(values):
        return 1 - np.corrcoef(values, schema_of(values).codings[0].map(values))[0, 1]

    classes = shift + NORMAL[:300] + 4.5 * (np.arange(300) % 10 == 0)
    assert bend(classes) < 0.001
    skewed = np.exp(NORMAL[:300]) + shift - 1
    assert bend(skewed) > 0.005


def test_the_end_of_a_long_tail_does_not_pass_for_a_class():
    prices = np.r_[1400 + 400 * NORMAL[:300].clip(-3), 8000, 11_000]
    assert schema_of(prices).codings[0].map(prices).max() < 0.7 * stats.zscore(prices).max()


@pytest.mark.filterwarnings("ignore:Column 'x' has 0.01")
def test_a_few_positive_values_keep_the_logarithm_unless_they_reject_it():
    def is_logarithm(values):
        return np.corrcoef(np.log(values), schema_of(values).codings[0].map(values))[0, 1] > 0.999

    assert np.mean([is_logarithm(np.exp(each)) for each in NORMAL.reshape(-1, 10)]) > 0.9
    assert not is_logarithm(np.r_[0.01, 5 + NORMAL[:19]])
