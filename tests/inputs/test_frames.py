"""Tables keep their library, index and types as they are completed, imitated and stored."""

import datetime
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

from furbi_numpyro.inputs.frames import columns_of
from furbi_numpyro.inputs.refill import table_like, with_entries
from furbi_numpyro.storage.frames import StoredTable
from furbi_numpyro.storage.migrations.posteriors import upgraded_table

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


def filled(table, entry, fitted=None):
    """The column "x" with the entry in its second row."""
    return with_entries(table, {0: (np.array([1]), [entry])}, fitted)["x"]


def in_every_library(array):
    table = pa.table({"x": array})
    return [table, table.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(table), table.to_pandas()]


def entries(column):
    return columns_of(column, "column")[0].entries.tolist()


def dictionary(codes, levels, ordered=True):
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int8()), levels, ordered=ordered)


def test_pandas():
    completed = with_entries(PANDAS, changes(5))
    pd.testing.assert_frame_equal(completed.iloc[::2], PANDAS.iloc[::2])
    assert completed.iloc[1].tolist() == [*FILLED, PANDAS.when.iloc[1]] and PANDAS.iloc[1].isna().sum() == 5
    pd.testing.assert_frame_equal(stored(completed), completed)
    assert stored(PANDAS).isna().equals(PANDAS.isna())
    assert table_like(PANDAS, {0: [4.0], 1: ["S"]}).dtypes.equals(PANDAS.dtypes.iloc[:2].set_axis(["count", "size"]))


def test_polars():
    completed = with_entries(POLARS, changes(4))
    assert_frame_equal(completed[::2], POLARS[::2])
    assert list(completed.row(1)) == FILLED[:4]
    assert_frame_equal(stored(POLARS), POLARS)
    assert table_like(POLARS, {0: [4.0], 1: ["S"]}).schema == POLARS[:, :2].schema


def test_an_entry_that_the_type_cannot_hold_changes_the_type_and_not_the_entry():
    for frame in (pd.DataFrame({"x": pd.array([1, None], "Int8")}), pl.DataFrame({"x": [1, None]}, {"x": pl.Int8})):
        assert list(filled(frame, 2.5)) == [1, 2.5]
        with pytest.warns(UserWarning, match="'x' has become .nt64, since Int8 cannot hold"):
            assert list(filled(frame, 300.0)) == [1, 300]


def test_arrays():
    table = np.array([[1.0, "a"], [None, None]], object)
    assert stored(with_entries(table, changes(2))).tolist() == [[1.0, "a"], [3.0, "L"]]


@pytest.mark.parametrize("table", in_every_library(pa.array([Decimal("1.50"), None], pa.decimal128(3, 2))))
def test_a_float_is_rounded_to_the_scale_of_decimals(table):
    for entry, expected in [(2.678, "2.68"), (0.1 + 0.2, "0.30"), (-0.001, "0.00"), (3.0, "3.00")]:
        assert list(map(str, entries(filled(table, entry)))) == ["1.50", expected]


@pytest.mark.parametrize("table", in_every_library(pa.array([Decimal("1.50"), None], pa.decimal128(3, 2)))[:3])
def test_a_decimal_with_too_many_digits_widens_its_column(table):
    with pytest.warns(UserWarning, match="'x' has become .ecimal.*2., since"):
        assert list(map(str, entries(filled(table, 12.345678)))) == ["1.50", "12.35"]


def test_objects_stay_the_numbers_that_they_were():
    assert repr(entries(filled(pd.DataFrame({"x": [1, None]}, dtype=object), 3.0))) == "[1, 3]"
    table = np.array([[Decimal("1.5")], [None]])
    assert repr(with_entries(table, {0: (np.array([1]), [2.26])})[1, 0]) == "Decimal('2.3')"
    assert repr(table_like(table, {0: [2.26]})[0, 0]) == "Decimal('2.3')"


@pytest.mark.parametrize("kind", [pa.float64(), pa.int64(), pa.null()])
@pytest.mark.parametrize("level", ["01", "1.0"])
def test_text_that_looks_like_a_number_is_not_cast_to_one(kind, level):
    for table in in_every_library(pa.nulls(2, kind)):
        assert entries(filled(table, level))[1] == level


@pytest.mark.parametrize("kind", [pa.float64(), pa.null()])
@pytest.mark.parametrize(
    "column, entry",
    [(dictionary([0, 1], ["1.0", "01"]), "01"), (pa.array([Decimal("1.50")]), 2.5), (pa.array([True]), False)],
)
def test_a_new_column_without_entries_takes_the_fitted_type(kind, column, entry):
    for new, fitted in zip(in_every_library(pa.nulls(2, kind)), in_every_library(column), strict=True):
        completed = with_entries(new, {0: (np.arange(2), [entry] * 2)}, fitted)["x"]
        attribute = "type" if isinstance(new, pa.Table) else "dtype"
        assert getattr(completed, attribute) == getattr(fitted["x"], attribute) and entries(completed)[1] == entry


def test_a_level_that_new_rows_lack_is_added_or_comes_with_the_fitted_order():
    for new in in_every_library(dictionary([0, None], ["S"], ordered=False)):
        (column,) = columns_of(filled(new, "L"), "column")
        assert column.is_categorical and column.entries.tolist() == ["S", "L"]
    new, fitted = (dictionary([0, None], levels).to_pandas().to_frame("x") for levels in (["M"], ["S", "M"]))
    assert columns_of(filled(new, "S", fitted), "column")[0].order == ("S", "M")
    assert entries(filled(new, "S")) == ["M", "S"]


def test_the_order_of_a_dictionary_must_be_that_of_all_its_chunks():
    chunks = [dictionary([0, 2], ["S", "M", "L"]), dictionary([1], ["S", "M", "L"])]
    for table in in_every_library(pa.chunked_array(chunks))[:2]:
        for each in (table, stored(table)):
            assert columns_of(each, "table")[0].order == ("S", "M", "L")
            assert entries(each) == ["S", "L", "M"]
    assert columns_of(pa.table({"x": dictionary([0], ["S", "L"], ordered=False)}), "table")[0].order is None
    with pytest.raises(ValueError, match="order is ambiguous"):
        columns_of(pa.chunked_array([chunks[0], dictionary([0], ["L", "S"])]), "table")


def test_large_integers_beside_gaps_stay_apart():
    for table in in_every_library(pa.array([2**60, None, 2**60 + 1]))[:3]:
        assert entries(table)[::2] == [2**60, 2**60 + 1]


DAYS = pd.date_range("2020-03-28", periods=3, tz="Europe/Rome")
COLUMNS = {
    "cut": pd.cut([1, np.nan, 9], [0, 5, 10, 20]),
    "qcut": pd.qcut([0.1, 0.7, 9.0], 2),
    "cut_days": pd.cut(DAYS, 2),
    "intervals": pd.arrays.IntervalArray.from_tuples([(0, 1.5), None, (2, np.inf)], closed="left"),
    "decimals": [Decimal("1.10"), None, Decimal("1E+3")],
    "decimal_levels": pd.Categorical([Decimal("1.10"), None, Decimal("0.1")]),
    "marks": np.array([pd.NA, np.nan, pd.NaT], object),
    "texts": pd.Categorical(["01", None, "1"], pd.Index(["1.0", "1", "01"], dtype=object)),
    "booleans": pd.Categorical([True, None, True], [True, False]),
    "floats": pd.Categorical.from_codes([1, -1, 0], np.float32([0.7, 0.1, 2])),
    "nullable_levels": pd.Categorical(pd.array([2**60 + 1, None, 1], "Int64")),
    "mixed_levels": pd.Categorical([1, "1", None]),
    "tuples": pd.Categorical(pd.Series([("a", 1), None, ("b", 2)])),
    "no_levels": pd.Categorical([None] * 3),
    "python_text": pd.array(["01", None, "a"], "string[python]"),
    "arrow_text": pd.array(["01", None, "a"], pd.ArrowDtype(pa.string())),
    "arrow_lists": pd.array([[1], None, []], pd.ArrowDtype(pa.list_(pa.int8()))),
    "arrow_floats": pd.array([0.1, None, 2], "float32[pyarrow]"),
    "arrow_dates": pd.array([datetime.date(2020, 1, 1), None, None], "date32[pyarrow]"),
    "sparse": pd.arrays.SparseArray([1.0, np.nan, 0.0]),
    "periods": pd.period_range("2020", periods=3, freq="M"),
}
AXES = [
    pd.RangeIndex(10, 4, -2, name="n"),
    DAYS,
    pd.timedelta_range(0, periods=3, freq="2h"),
    pd.period_range("2020", periods=3, freq="Q", name=("a", 1)),
    pd.interval_range(0, 3),
    pd.CategoricalIndex(["b", "a", "c"], ["c", "b", "a", "d"], ordered=True, name="level"),
    pd.Index(["01", "1", "1.0"], dtype=object),
    pd.Index([("a", 1), ("a", 2), "b"], tupleize_cols=False),
    pd.Index([Decimal("0.1"), 2, 2.5]),
    pd.Index(np.uint8([3, 2, 1])),
    pd.MultiIndex.from_arrays([["a", "b", "c"]], names=["only"]),
    pd.MultiIndex.from_arrays([["a", "a", None], pd.cut([1, 9, 9], [0, 5, 10]), DAYS], names=["x", None, 3]),
]


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_of_pandas_is_stored_and_rebuilt_exactly(name):
    frame = pd.DataFrame({"x": COLUMNS[name]})
    pd.testing.assert_frame_equal(stored(frame), frame, check_exact=True, check_index_type=True)
    assert repr(list(stored(frame)["x"])) == repr(list(frame["x"]))
    if name not in ("marks", "no_levels"):
        pd.testing.assert_series_equal(
            filled(frame, frame["x"].tolist()[0]), frame["x"][[0, 0, 2]].set_axis(frame.index)
        )


@pytest.mark.parametrize("axis", AXES, ids=lambda axis: type(axis).__name__)
def test_both_axes_of_pandas_are_kept(axis):
    frame = pd.DataFrame(np.eye(3), axis, axis)
    for same in (stored(frame), with_entries(frame, {1: (np.array([0]), [0.0])})):
        pd.testing.assert_frame_equal(same, frame, check_index_type=True, check_column_type=True)
    pd.testing.assert_index_equal(table_like(frame, {0: [1.0], 2: [1.0]}).columns, axis[[0, 2]])


def test_intervals_and_decimals_that_version_0_2_saved_as_text_are_rebuilt():
    bands = {"type": "interval[int64, right]", "labels": ["(0, 5]", "(5, 10]"]}
    parts = [
        {"type": "int64", "labels": [0, 1]},
        {"type": "category", "categories": bands, "ordered": True, "labels": ["(5, 10]", None]},
        {"type": "decimal128(5, 2)[pyarrow]", "labels": ["1.50", None]},
    ]
    frame = StoredTable(
        upgraded_table({"library": "pandas", "names": [["x", "price"], [None]], "parts": parts}), {}
    ).rebuilt()
    assert filled(frame, "(0, 5]").cat.codes.tolist() == [1, 0]
    assert with_entries(frame, {1: (np.array([1]), ["2.25"])})["price"].tolist() == [Decimal("1.5"), Decimal("2.25")]
