"""Tables keep their library, index and types as they are completed, imitated and stored."""

import json

import numpy as np
import pandas as pd
import polars as pl
from polars.testing import assert_frame_equal

from furbi_numpyro.inputs.frame_storage import StoredTable
from furbi_numpyro.inputs.frames import table_like, with_entries

PANDAS = pd.DataFrame(
    {
        "count": pd.array([1, None, 2**60 + 1], "Int64"),
        "size": pd.Categorical(["M", None, "S"], ["S", "M", "L"], ordered=True),
        "flag": pd.array([True, None, False], "boolean"),
        "small": np.float32([0.5, np.nan, 1.5]),
        7: ["a", None, "b"],
        "when": pd.date_range("2020-01-01", periods=3, tz="Europe/Rome"),
    }
).set_axis(pd.MultiIndex.from_tuples([("a", 1), ("a", 1), ("b", 0)], names=["site", "visit"]))
POLARS = pl.DataFrame(
    {"count": [1, None, 2**60 + 1], "size": ["M", None, "S"], "flag": [True, None, False], "small": [0.5, np.nan, 1.5]},
    schema_overrides={"size": pl.Enum(["S", "M", "L"]), "small": pl.Float32},
)
FILLED = [3.0, "L", True, 2.5, "b"]


def stored(table):
    kept = StoredTable.of(table)
    return StoredTable(json.loads(json.dumps(kept.header, allow_nan=False)), kept.arrays).rebuilt()


def changes(count):
    return {place: (np.array([1]), [entry]) for place, entry in enumerate(FILLED[:count])}


def test_pandas():
    filled = with_entries(PANDAS, changes(5))
    pd.testing.assert_frame_equal(filled.iloc[::2], PANDAS.iloc[::2])
    assert filled.iloc[1].tolist() == [*FILLED, PANDAS.when.iloc[1]] and PANDAS.iloc[1].isna().sum() == 5
    pd.testing.assert_frame_equal(stored(filled), filled)
    assert stored(PANDAS).isna().equals(PANDAS.isna())
    assert table_like(PANDAS, {0: [4.0], 1: ["S"]}).dtypes.equals(PANDAS.dtypes.iloc[:2].set_axis(["count", "size"]))


def test_polars():
    filled = with_entries(POLARS, changes(4))
    assert_frame_equal(filled[::2], POLARS[::2])
    assert list(filled.row(1)) == FILLED[:4]
    assert_frame_equal(stored(POLARS), POLARS)
    assert table_like(POLARS, {0: [4.0], 1: ["S"]}).schema == POLARS[:, :2].schema


def test_an_entry_that_the_type_cannot_hold_changes_the_type_and_not_the_entry():
    for frame in (pd.DataFrame({"x": pd.array([1, None], "Int8")}), pl.DataFrame({"x": [1, None]}, {"x": pl.Int8})):
        for entry in (300.0, 2.5):
            assert list(with_entries(frame, {0: (np.array([1]), [entry])})["x"]) == [1, entry]


def test_arrays():
    table = np.array([[1.0, "a"], [None, None]], object)
    assert stored(with_entries(table, changes(2))).tolist() == [[1.0, "a"], [3.0, "L"]]
