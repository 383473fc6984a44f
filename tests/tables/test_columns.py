"""How a table's columns are read, and that each is a distribution on its own scale."""

import datetime
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special, stats

from furbi_numpyro.inputs.frames import columns_of
from furbi_numpyro.tables.columns.numeric import Numeric
from furbi_numpyro.tables.columns.rounding import rounding_step
from furbi_numpyro.tables.columns.schema import Schema

RNG, N = np.random.default_rng(0), 400
COLUMNS = {
    "normal": ("real", RNG.normal(size=N)),
    "delay": ("real", np.round(RNG.gamma(1.0, 30.0, N)) - 20),
    "height": ("positive", RNG.normal(170, 8, N).round(1)),
    "price": ("positive", np.exp(RNG.normal(8, 1, N)).round()),
    "spent": ("non-negative", np.exp(RNG.normal(size=N)) * (RNG.random(N) < 0.5)),
    "share": ("proportion", RNG.beta(2, 2, N)),
    "capped": ("proportion", np.clip(RNG.normal(0.5, 0.4, N), 0, 1).round(2)),
    "visits": ("count", RNG.poisson(4, N) * (RNG.random(N) < 0.6)),
    "flag": ("binary", RNG.random(N) < 0.2),
    "sex": ("binary", RNG.choice(["f", "m"], N)),
    "rating": ("ordinal", RNG.integers(1, 6, N)),
    "size": ("ordinal", pd.Categorical(RNG.choice(["L", "S", "M"], N), ["S", "M", "L", "XL"], ordered=True)),
    "state": ("nominal", np.array([f"s{code}" for code in RNG.geometric(0.15, N) % 20])),
    "same": ("nominal", ["x"] * N),
}
FRAME = pd.DataFrame({name: values for name, (_, values) in COLUMNS.items()})


def schema_of(table, kinds=None):
    columns = columns_of(table, "table")
    schema = Schema.of(columns, kinds, np.zeros(len(table), int), ())
    return schema, schema.read(columns, "table")


def coded(name):
    schema, values = schema_of(FRAME[[name, "flag"] if name == "same" else [name]])
    return schema.codings[0], values[:, 0]


def log_standard_density(coding, values):
    """That of the column if its coordinates are standard normal."""
    bounds, gain = coding.encode(np.asarray(values, float))
    lower, upper = bounds[..., 0], bounds[..., 1]
    with np.errstate(divide="ignore"):
        terms = np.where(lower == upper, stats.norm.logpdf(lower), np.log(special.ndtr(upper) - special.ndtr(lower)))
    return terms.sum(1) + gain


def test_kinds_are_inferred_alike_in_both_libraries_and_can_be_overruled():
    polars = pl.DataFrame({name: list(FRAME[name]) for name in FRAME}).cast({"size": pl.Enum(["S", "M", "L", "XL"])})
    for table in (FRAME, polars):
        schema, _ = schema_of(table)
        assert schema.kinds == {name: kind for name, (kind, _) in COLUMNS.items()}
        assert schema.codings[schema.names.index("size")].levels == ("S", "M", "L")
        assert Schema.from_json(json.loads(json.dumps(schema.to_json(), allow_nan=False))) == schema
    given = {"rating": "nominal", "price": "ignore"}
    assert schema_of(FRAME, given)[0].kinds.items() >= given.items()


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_is_a_distribution_whose_draws_are_possible_values(name):
    (coding, values), latent = coded(name), special.ndtri((np.arange(20_001) + 0.5) / 20_001)
    inside = (np.clip(x := coding.encode(values)[0], -40, 40)[..., 0] + np.clip(x, -40, 40)[..., 1]) / 2
    np.testing.assert_allclose(coding.decode(inside), values, rtol=1e-9)
    if coding.is_discrete:
        total = np.exp(log_standard_density(coding, coding.level_values if coding.has_levels else np.arange(500))).sum()
    else:
        grid = coding.map.inverse(latent)
        total = np.trapezoid(np.exp(log_standard_density(coding, grid)), grid)
        total += np.exp(log_standard_density(coding, coding.spikes)).sum()
    assert total == pytest.approx(1, abs=5e-4)

    drawn = coding.decode(np.random.default_rng(1).standard_cauchy((5000, coding.width)) * 10)
    assert np.isfinite(log_standard_density(coding, np.clip(drawn, values.min(), values.max()))).all()
    assert (
        np.isfinite(drawn).all() and (values.min() < 0 or drawn.min() >= 0) and (values.min() <= 0 or drawn.min() > 0)
    )
    assert (values % 1).any() or not (drawn % 1).any()
    if coding.kind != "nominal":
        cuts, typical = coding.cells()
        mean = np.diff(special.ndtr(np.r_[-np.inf, cuts, np.inf])) @ typical
        assert mean == pytest.approx(coding.decode(latent[:, None]).mean(), abs=0.005 * values.std())


def test_a_skewed_column_is_made_normal_and_a_normal_one_loses_nothing():
    for name, law in (("price", stats.lognorm(1, scale=np.exp(8))), ("height", stats.norm(170, 8))):
        coding, values = coded(name)
        assert log_standard_density(coding, values).mean() > law.logpdf(values).mean() - 0.005
    assert abs(stats.skew(coded("delay")[0].map(coded("delay")[1]))) < 0.4


def test_rounded_and_heaped_values_are_intervals_and_exact_ones_are_not():
    rng = np.random.default_rng(2)
    heaped = np.where(rng.random(N) < 0.2, 50.0, rng.normal(50, 10, N))
    schema, values = schema_of(pd.DataFrame({"rounded": rng.normal(0, 0.5, N).round(1), "heaped": heaped}))
    widths = np.diff(schema.coarsened(values, schema.encode(values)[0]))[..., 0]
    assert widths[:, 0].min() == pytest.approx(0.1 / values[:, 0].std())
    assert (widths[heaped == 50, 1] > 0.2).all() and not widths[heaped != 50, 1].any()
    steps = [
        rounding_step(np.array(x)) for x in ([0.3, 1.1, 2.0], [50.0, 350, 1200], [0.25, 3], [np.pi, 1], [3.0, 4e15])
    ]
    assert steps == [0.1, 50, 0.25, 0, 1] and rounding_step(np.float32([0.1, 0.7, 5.3]).astype(float)) == 0.1


@pytest.mark.parametrize(
    ("column", "kind", "message"),
    [
        (np.arange(N), None, "an identifier.* Give kinds={'x': \"ignore\"}"),
        ([f"note {row}" for row in range(N)], None, "free text.* Give kinds={'x': \"ignore\"}"),
        ([datetime.date(2020, 1, 1 + row % 3) for row in range(N)], None, 'dates or times.*"ignore"'),
        (pd.date_range("2020", periods=N), None, "dates or times"),
        (["2020-01-02", "2021-03-04", "2021-05-06", "2022-01-01"] * (N // 4), None, "dates or times"),
        ([f"{row % 50}.5" for row in range(N - 1)] + ["n/a"], None, "Column 'x' has 'n/a' at row 399"),
        ([np.nan] * N, None, "nothing observed"),
        ([1.5, np.inf] * (N // 2), None, "infinite value at row 1, column 'x'"),
        ([1.0, 0.0] * (N // 2), "positive", "declared 'positive', but has 0 at row 1"),
        ([1.0, 2.5] * (N // 2), "count", "has 2.5 at row 1"),
        (list("abca") * (N // 4), "binary", "third value, 'c', at row 2"),
        (list("abca") * (N // 4), "ordinal", "no order"),
        (list("abca") * (N // 4), "real", "text 'a' at row 0"),
        (list("abca") * (N // 4), "category", "The kinds are"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name_and_row(column, kind, message):
    with pytest.raises(ValueError, match=message):
        schema_of(FRAME[["normal"]].assign(x=column), kind and {"x": kind})


def test_new_rows_are_held_to_the_fitted_columns():
    schema, new = schema_of(FRAME)[0], FRAME.head(3)
    with pytest.raises(ValueError, match="'size' has 'XL' at row 1, a level that the fit has not seen"):
        schema.read(columns_of(new.assign(size=["S", "XL", "M"]), "y"), "y")
    negative = columns_of(new.assign(price=[1, 0, -3]), "y")
    with pytest.raises(ValueError, match="declared 'non-negative', but has -3 at row 2"):
        schema_of(FRAME, {"price": "non-negative"})[0].read(negative, "y")
    with pytest.warns(UserWarning, match="inferred to be 'positive', but has -3 at row 2"):
        values = schema.read(negative, "y")
    bounds, gain = schema.margin([column := schema.names.index("price")]).encode(values[:, [column]])
    assert np.isfinite(gain).tolist() == [True, True, False] and (bounds[2] == bounds[1]).all()
    # The data only suggested that the heights are never zero.
    assert np.isfinite(schema.encode(schema.read(columns_of(new.assign(height=0), "y"), "y"))[1]).all()


def test_the_cells_of_a_mean_reach_a_value_that_is_far_out():
    values = np.r_[np.random.default_rng(0).normal(size=2000), 200.0]
    coding = Numeric.straight("y", values, 0.0, values.std())
    cuts, typical = coding.cells()
    np.testing.assert_allclose(typical[np.searchsorted(cuts, 200 / values.std())], 200, rtol=0.08)
