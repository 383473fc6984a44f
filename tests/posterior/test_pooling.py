"""Pooled analyses of completed tables, and the other ways to look at those."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

from furbi_numpyro.posterior.coding import Line
from furbi_numpyro.posterior.predictive.imputed import Imputation, Layout

RNG = np.random.default_rng(0)
MISSING = np.column_stack([np.zeros(40, bool), np.arange(40) % 3 == 0])
TABLES = np.where(MISSING, RNG.normal(size=(5, 40, 2)), RNG.normal(size=(40, 2)))
WITH_HOLES = np.where(MISSING, np.nan, TABLES[0])


def imputation(table=None, tables=TABLES):
    mean = tables.mean(0)
    return Imputation(
        mean, mean, mean, tables, MISSING, ("x", "y"), mean, Layout(table, [0, 1], (Line("x"), Line("y")), None)
    )


FRAME = imputation(pd.DataFrame(WITH_HOLES, columns=["x", "y"]))


def means(table):
    return table.mean(), table.var() / len(table)


def test_the_rules_are_those_of_rubin_and_of_barnard_and_rubin():
    estimates = TABLES[..., 1].mean(1)
    within = TABLES[..., 1].var(1, ddof=1).mean() / 40
    between = 1.2 * estimates.var(ddof=1)
    total = within + between
    large_sample_df = 4 * (1 + within / between) ** 2
    observed_df = 39 / 41 * 38 * within / total
    df = large_sample_df * observed_df / (large_sample_df + observed_df)
    lower, upper = stats.t.interval(0.9, df, estimates.mean(), total**0.5)
    fmi = (between / within + 2 / (df + 3)) / (between / within + 1)
    pooled = FRAME.pool(means, 0.9)
    assert pooled["y"] == pytest.approx(
        dict(mean=estimates.mean(), sd=total**0.5, lower=lower, upper=upper, df=df, fmi=fmi)
    )
    assert FRAME.pool(means, df=np.inf)["y"]["df"] == pytest.approx(large_sample_df)

    of_complete = FRAME.pool(means, df=np.inf)["x"]
    assert of_complete["fmi"] == pytest.approx(0, abs=1e-12)
    assert of_complete["upper"] - of_complete["mean"] == pytest.approx(1.96 * of_complete["sd"], rel=1e-3)
    assert list(pooled.to_frame().index) == ["x", "y"]


def test_every_form_of_result_gives_the_same_figures():
    class Fitted:
        def __init__(self, table):
            self.params, variances = means(table)
            self.bse = variances**0.5
            self.df_resid = 38

    forms = [
        Fitted,
        lambda table: (table.mean().to_dict(), means(table)[1][::-1].to_dict()),
        lambda table: (table.mean().to_numpy(), table.cov() / 40),
        lambda table: (table.mean(), table[["y", "x"]].cov() / 40),
        lambda table: [each.tolist() for each in means(table)],
    ]
    expected = FRAME.pool(means)["y"]
    for form in forms:
        assert list(FRAME.pool(form).values())[1] == pytest.approx(expected)
    assert imputation().pool(lambda table: (table[:, 1].mean(), table[:, 1].var(ddof=1) / 40), df=38)[
        0
    ] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        (lambda table: table.y.mean(), "a pair of estimates and their variances"),
        (lambda table: (table.mean(), [1.0]), "but variances for"),
        (lambda table: (table.mean(), {"x": 1.0, "z": 1.0}), "but variances for"),
        (lambda table: (table.mean(), [1.0, np.nan]), "table 0 gave 'y' the estimate"),
        (lambda table: (table.mean(), [1.0, 0.0]), "'y' differs between the tables"),
        (lambda table: ({table.y.mean(): 1.0}, 1.0), "the same things from every table"),
        (lambda table: (np.eye(2), np.eye(2)), r"the shape \(2, 2\)"),
        (lambda table: stats.pearsonr(table.x, table.y), "a pair of estimates and their variances"),
        ("y ~ x", "takes a function"),
    ],
)
def test_an_analysis_that_cannot_be_pooled_is_refused(analysis, message):
    with pytest.raises(ValueError, match=message):
        FRAME.pool(analysis)


def test_a_fixed_estimate_is_pooled_as_it_is():
    pooled = imputation(tables=np.tile(TABLES, (4, 1, 1))).pool(lambda table: (0.1, 0.0))[0]
    assert [pooled[key] for key in ("lower", "upper", "sd")] == pytest.approx([0.1, 0.1, 0])


def test_one_table_cannot_be_pooled():
    with pytest.raises(ValueError, match="num_imputations"):
        imputation(tables=TABLES[:1]).pool(means)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table, None])
def test_the_stacked_table_has_the_holes_and_then_each_completed_table(library):
    table = library and library({"x": WITH_HOLES[:, 0], "y": WITH_HOLES[:, 1]})
    stacked = imputation(table).stacked()
    if library is not None:
        assert type(stacked) is type(table)
        stacked = np.column_stack([stacked[name] for name in (".imp", ".id", "x", "y")])
    np.testing.assert_array_equal(stacked[:, :2], np.indices((6, 40)).reshape(2, -1).T + np.array([0, 1]))
    np.testing.assert_allclose(stacked[:, 2:], np.concatenate([WITH_HOLES, *TABLES]))


def test_it_prints_as_a_short_account():
    first, _, of_y, _ = repr(FRAME).splitlines()
    assert first == "5 completed tables of 40 rows, with 14 entries imputed in 14 of the rows."
    assert [float(x) for x in of_y.split()[1:]] == pytest.approx(
        [14, np.nanmean(WITH_HOLES[:, 1]), TABLES[:, MISSING].mean()], rel=1e-3
    )


def test_a_multinomial_logit_has_a_row_for_each_equation_and_term():
    def analysis(table):
        params = pd.DataFrame([[table.y.mean(), 2.0], [3.0, 4.0]], ["Intercept", "x"], ["bus", "car"])
        return SimpleNamespace(params=params, bse=params.abs() / 10, df_resid=36)

    pooled = FRAME.pool(analysis)
    assert list(pooled) == [("bus", "Intercept"), ("bus", "x"), ("car", "Intercept"), ("car", "x")]
    assert (pooled["car", "Intercept"]["mean"], pooled["bus", "x"]["sd"]) == pytest.approx((2.0, 0.3))
    assert len(pooled.to_frame()) == 4 and "car" in repr(pooled)


def test_a_robust_covariance_keeps_its_own_degrees_of_freedom():
    def analysis(table):
        return SimpleNamespace(params=table.mean(), bse=table.sem(), df_resid=38, df_resid_inference=4)

    assert 2 < FRAME.pool(analysis)["x"]["df"] <= 4
