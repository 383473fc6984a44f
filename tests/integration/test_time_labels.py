"""Dates, times and durations as the labels of groups."""

import datetime as dt
import sys
from zoneinfo import ZoneInfo

import numpy as np
import numpyro
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import furbi_numpyro as furbi
from furbi_numpyro import inputs, plots
from furbi_numpyro.loading import load
from furbi_numpyro.posterior.interface import Posterior
from tests.posterior.builders import random_draws

ROME = ZoneInfo("Europe/Rome")
DAYS = pd.Series(pd.to_datetime(["2021-01-01", "2021-03-01"]))
NANOSECONDS = np.array([1_600_000_000 * 10**9, 1_600_000_000 * 10**9 + 1], "M8[ns]")
# The clocks go back, and show half past two twice.
TWICE = [dt.datetime(2021, 10, 31, 2, 30, tzinfo=ROME, fold=fold) for fold in (0, 1)]
UNITS = ["W", "D", "h", "m", "s", "ms", "us"]
# Each has two labels in increasing order.
COLUMNS = {
    "date": [dt.date(1, 1, 1), dt.date(9999, 12, 31)],
    "datetime": [dt.datetime(2021, 1, 1), dt.datetime(2021, 1, 1, 0, 0, 0, 1)],
    "repeated_hour": TWICE,
    "time": [dt.time(0), dt.time(9, 30, 0, 5)],
    "zoned_time": [dt.time(9, tzinfo=dt.timezone(dt.timedelta(hours=2))), dt.time(9, tzinfo=dt.UTC)],
    "timedelta": [dt.timedelta(microseconds=-1), dt.timedelta.max],
    **{f"{kind}[{unit}]": np.array([0, 1], f"{kind}[{unit}]") for kind in ("M8", "m8") for unit in UNITS},
    "M8[ns]": DAYS.to_numpy("M8[ns]"),
    "M8[M]": np.array([0, 1], "M8[M]"),
    "mixed_units": [NANOSECONDS[0], np.datetime64("3000-01-01")],
    "pandas": DAYS,
    "pandas_index": pd.DatetimeIndex(DAYS),
    "pandas_zoned": pd.Series(NANOSECONDS).dt.tz_localize(ROME),
    "pandas_repeated_hour": pd.Series(pd.to_datetime(["2021-10-31 00:30Z", "2021-10-31 01:30Z"]).tz_convert(ROME)),
    "pandas_durations": pd.Series(pd.to_timedelta([1, 86400 * 10**9])),
    "pandas_periods": pd.Series(pd.period_range("2020", periods=2, freq="Q-MAR")),
    "categorical": pd.Categorical(DAYS),
    "categorical_zoned": DAYS.dt.tz_localize(ROME).astype("category"),
    "categorical_periods": pd.Categorical(pd.period_range("2020", periods=2, freq="W")),
    "polars_date": pl.Series([dt.date(2021, 1, 1), dt.date(2021, 1, 2)]),
    "polars_datetime": pl.Series(DAYS.to_numpy("M8[ns]")),
    "polars_zoned": pl.Series(DAYS.to_numpy("M8[ns]")).dt.replace_time_zone("Europe/Rome"),
    "polars_repeated_hour": pl.Series([each.astimezone(dt.UTC) for each in TWICE]).dt.convert_time_zone("Europe/Rome"),
    "polars_time": pl.Series([dt.time(1), dt.time(2)]),
    "polars_duration": pl.Series(np.array([1000, 2000], "m8[ns]")),
}
each_column = pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)


def prior_of(groups):
    return furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0, 0.5), groups)


def posterior_of(column):
    return Posterior(random_draws(group_labels=inputs.discover_groups(column)[1]))


@pytest.fixture(scope="module")
def by_code():
    return Posterior(random_draws())


@each_column
def test_a_prior_and_a_ready_model_find_the_same_labels(column):
    codes, labels = inputs.discover_groups(column[::-1])
    assert codes.tolist() == [1, 0]
    assert not any(isinstance(label, int) for label in labels)
    prior = prior_of(column)
    assert inputs.encode_groups(column, prior.groups).tolist() == [0, 1]
    assert inputs.encode_groups(list(labels), prior.groups).tolist() == [0, 1]
    assert prior.correlation(labels[::-1]) == prior_of(2).correlation()


@each_column
def test_labels_are_found_before_and_after_saving(column, by_code, tmp_path):
    post = posterior_of(column)
    post.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    assert loaded.group_labels == post.group_labels
    assert list(map(type, loaded.group_labels)) == list(map(type, post.group_labels))
    assert (str(loaded.summary()), str(loaded.cluster_table())) == (str(post.summary()), str(post.cluster_table()))
    assert len(loaded.summary()) == len(by_code.summary())
    first, second = column
    assert_array_equal(loaded.hyper_ties(second, first), by_code.hyper_ties(1, 0))
    assert_array_equal(loaded.log_density([0.0, 1.0], column), by_code.log_density([0.0, 1.0], [0, 1]))


@pytest.mark.parametrize(
    "spellings",
    [
        [
            *(dt.date(2021, 3, 1), dt.datetime(2021, 3, 1), pd.Timestamp("2021-03-01"), np.datetime64("2021-03")),
            *(np.datetime64("2021-03-01", "ns"), np.datetime64("2021-03-01", "s")),
        ],
        [TWICE[1], dt.datetime(2021, 10, 31, 1, 30, tzinfo=dt.UTC), pd.Timestamp("2021-10-31 10:30", tz="Asia/Tokyo")],
        [dt.timedelta(weeks=1), pd.Timedelta(days=7), np.timedelta64(1, "W"), np.timedelta64(604800 * 10**9, "ns")],
    ],
)
def test_one_value_is_found_under_every_type(spellings, by_code):
    assert len(inputs.discover_groups(spellings)[1]) == 1
    for known in spellings:
        prior = prior_of(["other", known])
        post = Posterior(random_draws(group_labels=prior.group_labels))
        assert inputs.encode_groups(spellings, prior.groups).tolist() == [1] * len(spellings)
        for given in [*spellings, np.asarray(spellings[-1])]:
            assert_array_equal(post.predict(given, 3), by_code.predict(1, 3))
        for given in spellings:
            assert prior.expected_num_clusters({given: 1}) == pytest.approx(1, abs=1e-3)
    with pytest.raises(ValueError, match="each group once"):
        prior_of(spellings[-2:])


def test_times_inside_tuples_are_found_and_saved(by_code, tmp_path):
    labels = (("a", pd.Timedelta(1000)), ("b", pd.Timedelta(1000)))
    Posterior(random_draws(group_labels=labels)).save(tmp_path / "fit")
    assert_array_equal(load(tmp_path / "fit").predict(("b", np.timedelta64(1, "us")), 3), by_code.predict(1, 3))


@pytest.mark.parametrize(
    ("column", "given"),
    [
        (COLUMNS["m8[us]"], 1),
        ([0, 1], np.timedelta64(1, "ns")),
        (DAYS, pd.Timestamp("2021-01-01", tz="UTC")),
        (DAYS, np.datetime64("2021-01-01T00:00:00.000000001")),
        (COLUMNS["polars_duration"], dt.timedelta(0)),
    ],
)
def test_another_value_is_not_found(column, given):
    with pytest.raises(ValueError, match="does not know"):
        posterior_of(column).predict(given)
    with pytest.raises(ValueError, match="the prior's groups are"):
        prior_of(column).tie_probability(given)


@pytest.mark.parametrize(
    "column",
    [pl.Series([1, 2]).cast(pl.Time), pl.Series(NANOSECONDS), NANOSECONDS, np.array(["12020", "2020"], "M8[Y]")],
)
def test_times_that_python_cannot_hold_are_refused(column):
    with pytest.raises(ValueError, match="less than a microsecond"):
        inputs.discover_groups(column)


@pytest.mark.parametrize(
    "column",
    [
        np.array([1, "NaT"], "m8[ns]"),
        np.ma.array(NANOSECONDS, mask=[0, 1]),
        [dt.timedelta(1), np.timedelta64("NaT", "s")],
        [dt.date(2021, 1, 1), pd.NaT],
        pd.Series(pd.PeriodIndex(["2020-01", None], freq="M")),
        pd.Categorical(pd.to_datetime(["2021-01-01", None], utc=True)),
        pl.Series([1, None]).cast(pl.Datetime("ns", "UTC")),
        pl.Series([1, None]).cast(pl.Duration("ns")),
        pl.Series([1, None]).cast(pl.Time),
    ],
)
def test_not_a_time_is_a_missing_label(column):
    with pytest.raises(ValueError, match="`group` has a missing label at row 1"):
        inputs.discover_groups(column)


@pytest.mark.parametrize("missing", [pd.NaT, np.datetime64("NaT", "ns"), np.timedelta64("NaT", "s")])
def test_not_a_time_names_no_group(missing):
    with pytest.raises(ValueError, match="missing label"):
        posterior_of(DAYS).predict(missing)


@pytest.mark.parametrize("name", ["M8[ns]", "repeated_hour", "pandas_periods", "polars_zoned"])
def test_pictures_and_arviz_name_the_groups(name):
    post = posterior_of(COLUMNS[name])
    names = list(map(str, post.group_labels))
    legend = plots.density(post, COLUMNS[name], ax=Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == names
    assert [text.get_text() for text in plots.clusters(post, ax=Figure().subplots()).get_yticklabels()] == names
    pytest.importorskip("arviz")
    assert post.to_arviz().posterior["group"].values.tolist() == names


def test_a_file_opens_without_pandas(tmp_path, monkeypatch):
    labels = (pd.Timestamp(NANOSECONDS[1]), pd.Timestamp(TWICE[0]), pd.Timedelta(days=1), pd.Period("2020Q1"))
    Posterior(random_draws(group_labels=labels)).save(tmp_path / "fit")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.warns(UserWarning, match="2020Q1.*pandas"):
        loaded = load(tmp_path / "fit").group_labels
    assert loaded == (NANOSECONDS[1], TWICE[0], dt.timedelta(1), "2020Q1")


def test_a_model_is_fitted_to_labelled_rows():
    def model(y, group):
        furbi.sample("y", prior_of(np.unique(group)), furbi.NormalKernel(1.0), group=group, obs=y)

    y, group = np.arange(6.0), np.tile(COLUMNS["M8[ns]"][::-1], 3)
    assert numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(y, group)["y"]["fn"].group[0] == 1
    post = furbi.fit(model, y, group, num_warmup=5, num_samples=5, num_chains=1)
    assert post.hyper_ties(*pd.DatetimeIndex(DAYS)).shape == (3, 3)
