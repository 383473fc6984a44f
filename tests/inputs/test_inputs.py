"""The same data give the same arrays however they arrive, and bad data a message that says where and why."""

import datetime
import os
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_array_equal

from furbi_numpyro import inputs
from furbi_numpyro.inputs import limits

NAN = np.nan
quick = settings(derandomize=True, database=None, deadline=None, max_examples=50)


def cases(**named):
    return [pytest.param(*(case if type(case) is tuple else (case,)), id=name) for name, case in named.items()]


@pytest.mark.parametrize(
    "values",
    cases(
        none=[1, None, 3],
        nan=np.array([1, NAN, 3], dtype=np.float32),
        jax=jnp.array([1, NAN, 3]),
        bfloat16=jnp.array([1, NAN, 3], dtype=jnp.bfloat16),
        jax_scalars=[jnp.array(1.0), None, jnp.array(3)],
        masked_integers=np.ma.array([1, -999, 3], mask=[0, 1, 0]),
        masked_infinity=np.ma.masked_invalid([1, np.inf, 3]),
        masked_text=np.ma.array(np.array([1, "n/a", 3], dtype=object), mask=[0, 1, 0]),
        masked_constant=[1, np.ma.masked, 3],
        decimals=[Decimal(1), None, Decimal(3)],
        pandas_index=pd.Series([1, NAN, 3], index=["z", "y", "y"]),
        pandas_integers=pd.Series([1, None, 3], dtype="Int8"),
        pandas_floats=pd.Series([1, None, 3], dtype="Float32"),
        pandas_objects=pd.Series([1, pd.NA, 3], dtype=object),
        pandas_sparse=pd.Series([1, NAN, 3], dtype="Sparse[float]"),
        pandas_array=pd.array([1, None, 3]),
        polars_integers=pl.Series([1, None, 3]),
        polars_decimals=pl.Series([Decimal(1), None, Decimal(3)]),
    ),
)
def test_every_container_gives_the_same_column(values):
    assert_array_equal(inputs.as_rows(values, "y"), np.array([1, NAN, 3]), strict=True)


@pytest.mark.parametrize(
    "values",
    cases(
        nested=[[1.5, None], [None, 1]],
        masked=np.ma.masked_equal([[1.5, 9], [9, 1]], 9),
        masked_rows=list(np.ma.masked_equal([[1.5, 9], [9, 1]], 9)),
        pandas=pd.DataFrame({"a": [1.5, None], "b": [None, True]}, index=[7, 3]).convert_dtypes(),
        pandas_numbered=pd.DataFrame([[1.5, None], [None, 1]]),
        pandas_levels=pd.DataFrame([[1.5, None], [None, 1]], columns=pd.MultiIndex.from_product([["a"], [1, 2]])),
        polars=pl.DataFrame({"a": [1.5, None], "b": [None, True]}),
    ),
)
def test_every_container_gives_the_same_table(values):
    assert_array_equal(inputs.as_rows(values, "y"), np.array([[1.5, NAN], [NAN, 1]]), strict=True)


@pytest.mark.parametrize(
    "values",
    cases(
        integers=[1, 0],
        booleans=[True, False],
        unsigned=np.array([1, 0], dtype=np.uint64),
        objects=np.array([1, 0], dtype=object),
        unmasked=np.ma.array([1, 0]),
        pandas=pd.Series([1, 0], dtype="Int8"),
        pandas_booleans=pd.Series([True, False], dtype="boolean"),
        polars=pl.Series([True, False]),
    ),
)
def test_complete_integers_stay_integers(values):
    assert_array_equal(inputs.as_rows(values, "y"), np.array([1, 0], dtype=np.int64), strict=True)


@pytest.mark.parametrize("values", [np.array([2**63], dtype=np.uint64), [2**70]])
def test_huge_integers_do_not_wrap(values):
    assert inputs.as_rows(values, "y")[0] == float(values[0])


def test_missing_values_from_r_do_not_warn_in_arithmetic():
    r_missing = np.array([0x7FF00000000007A2], dtype=np.uint64).view(np.float64)
    with np.errstate(invalid="raise"):
        assert np.isnan(inputs.as_rows(r_missing, "y") - 1).all()


def test_a_single_column_keeps_its_axis():
    assert inputs.as_rows(np.ones((3, 1)), "y").shape == inputs.as_rows(pl.DataFrame([[1, 2, 3]]), "y").shape == (3, 1)


@pytest.mark.parametrize("wrap", [np.asarray, np.ma.asarray, pd.Series, pd.DataFrame])
@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_rows_are_a_fresh_copy(wrap, dtype):
    values = wrap(np.arange(3, dtype=dtype))
    rows = inputs.as_rows(values, "y")
    assert rows.flags.writeable
    assert not np.shares_memory(rows, np.asarray(values))


@pytest.mark.parametrize(
    ("values", "message"),
    cases(
        empty=([], "no rows"),
        empty_frame=(pd.DataFrame({"a": []}), "no rows"),
        empty_series=(pl.Series([]), "no rows"),
        no_columns=(np.ones((2, 0)), "no columns"),
        scalar=(1.0, "single float"),
        mapping=({"a": [1]}, "single dict"),
        cube=(np.ones((2, 2, 2)), r"shape \(2, 2, 2\)"),
        ragged=([[1, 2], [3, 4], [5]], r"ragged.*\(1,\) in row 2"),
        infinity=([[1, 2], [3, -np.inf]], "infinite value at row 1, column 1"),
        overflow=([1, 10**400], "infinite value at row 1"),
        frame_infinity=(pd.DataFrame({"a": [1, 2], "b": [1, np.inf]}, index=[8, 9]), "row 1, column 'b'"),
        complex=([1, 2j], "complex number 2j at row 1"),
        word=([1.5, 2, "n/a"], "text 'n/a' at row 2.*NaN"),
        word_in_text=(pl.DataFrame({"a": [1, 2], "b": ["1.5", "?"]}), r"text '\?' at row 1, column 'b'"),
        comma=(pd.Series(["1", None, "2,5"]), "'2,5' at row 2.*decimal comma"),
        comma_and_thousands=(np.array([b"-1.234,5"]), "decimal comma"),
        numbers_as_text=(["1.5", "2"], "row 0.*stored as text"),
        dates=(np.array(["2021-01-01"], dtype="datetime64[ns]"), "date or time.*days since"),
        durations=(np.array([1], dtype="timedelta64[ns]"), "date or time"),
        frame_dates=(pl.DataFrame({"day": [datetime.date(2021, 1, 1)]}), "date or time.*column 'day'"),
        pandas_dates=(pd.Series(pd.to_datetime([None, "2021-01-01"])), "date or time.*row 1"),
        categorical=(pd.Categorical([1, 2]), "categorical.*cast"),
        categorical_column=(pd.DataFrame({"kind": pd.Categorical([1, 2])}), "'kind'.*categorical"),
        enum=(pl.Series(["a"], dtype=pl.Enum(["a"])), "categorical"),
        lists_in_series=(pl.Series([[1, 2], [3, 4]]), "type list at row 0"),
        repeated_names=(pd.DataFrame([[1, 2]], columns=["a", "a"]), "several columns named 'a'"),
        lazy=(pl.LazyFrame({"a": [1]}), "collect"),
        structured=(np.zeros(2, dtype=[("a", float)]), "structured"),
    ),
)
def test_bad_rows_are_refused(values, message):
    with pytest.raises(ValueError, match=message) as error:
        inputs.as_rows(values, "mass")
    assert "`mass`" in str(error.value)


def test_column_names():
    assert inputs.column_names(pd.DataFrame({"a": [1], 2: [1]})) == ("a", 2)
    assert inputs.column_names(pl.DataFrame({"a": [1], "b": [1]})) == ("a", "b")
    assert inputs.column_names(pd.Series([1], name="a")) == inputs.column_names(pl.Series("a", [1])) == ("a",)
    assert [inputs.column_names(v) for v in (pd.Series([1]), pl.Series([1]), [1], np.ones((1, 1)))] == [None] * 4


def test_an_empty_column_is_read_but_can_be_refused():
    rows = inputs.as_rows(pl.DataFrame({"a": [1, None], "b": [None, None]}), "table")
    inputs.require_observed_columns(rows[:, :1], "table")
    with pytest.raises(ValueError, match="`table` has nothing observed in column 'b'"):
        inputs.require_observed_columns(rows, "table", ("a", "b"))
    with pytest.raises(ValueError, match="column 1"):
        inputs.require_observed_columns(rows, "table")
    with pytest.raises(ValueError, match="every row is missing"):
        inputs.require_observed_columns(rows[:, 1], "y")


def test_lengths_must_agree():
    inputs.require_same_length(y=np.ones((2, 5)), group=[0, 1])
    with pytest.raises(ValueError, match="`y` has 3 rows, `group` has 2 rows"):
        inputs.require_same_length(y=np.ones(3), group=[0, 1])


@pytest.mark.parametrize(("bad", "message"), [(-1, "negative value -1.0"), (2.5, "fractional value 2.5")])
def test_counts_are_whole_and_not_negative(bad, message):
    inputs.require_counts(np.array([0, NAN, 4]), "y")
    with pytest.raises(ValueError, match=f"`y`.*{message} at row 2"):
        inputs.require_counts(np.array([0, NAN, bad, bad]), "y")


@pytest.mark.parametrize(
    "group",
    cases(
        integers=[1, 0, 1],
        floats=[1.0, 0.0, 1.0],
        booleans=np.array([True, False, True]),
        unsigned=np.array([1, 0, 1], dtype=np.uint8),
        column=np.array([[1], [0], [1]]),
        jax=jnp.array([1, 0, 1]),
        nullable=pd.Series([1, 0, 1], index=[5, 4, 3], dtype="Int64"),
        categorical=pd.Series(pd.Categorical([1, 0, 1], categories=[7, 1, 0])),
        frame=pl.DataFrame({"g": [1, 0, 1]}),
    ),
)
def test_codes_arrive_in_any_container(group):
    expected = np.array([1, 0, 1], dtype=np.int32)
    assert_array_equal(inputs.encode_groups(group, 3), expected, strict=True)
    assert_array_equal(inputs.discover_groups(group)[0], expected, strict=True)


LABELS = ["東京", "Αθήνα", "東京"]
LEVELS = ["東京", "Oslo", "Αθήνα", "Lima"]


@pytest.mark.parametrize(
    "group",
    cases(
        plain=LABELS,
        numpy=np.array(LABELS),
        numpy_scalars=list(np.array(LABELS)),
        column=[[label] for label in LABELS],
        pandas=pd.Series(LABELS),
        categorical=pd.Categorical(LABELS, categories=LEVELS),
        ordered=pd.Series(pd.Categorical(LABELS, categories=LEVELS, ordered=True)),
        polars=pl.Series(LABELS, dtype=pl.Categorical),
        enum=pl.Series(LABELS, dtype=pl.Enum(LEVELS)),
    ),
)
def test_labels_arrive_in_any_container(group):
    assert inputs.encode_groups(group, tuple(LEVELS)).tolist() == [0, 2, 0]
    codes, labels = inputs.discover_groups(group)
    assert (codes.tolist(), labels) == ([1, 0, 1], ("Αθήνα", "東京"))
    assert {type(label) for label in labels} == {str}


@pytest.mark.parametrize(
    ("group", "expected"),
    [
        (np.array([10, 2, 10]), (2, 10)),
        (np.array([2**63 - 1, -(2**63)]), (-(2**63), 2**63 - 1)),
        (np.array([True, False]), (False, True)),
        (np.array([2.5, 0.5]), (0.5, 2.5)),
        (["a", 1], (1, "a")),
        (np.array(["2021-01-01"], dtype="datetime64[ns]"), (datetime.datetime(2021, 1, 1),)),
    ],
)
def test_discovered_labels_are_sorted_python_scalars(group, expected):
    assert repr(inputs.discover_groups(group)[1]) == repr(expected)


@pytest.mark.parametrize(
    "group",
    [
        pd.Categorical(LABELS, categories=LEVELS),
        pd.DataFrame({"g": pd.Categorical(LABELS, categories=LEVELS)}),
        pl.Series(LABELS, dtype=pl.Enum(LEVELS)),
        pl.Series(LABELS + LEVELS, dtype=pl.Categorical)[:3],
        LABELS,
    ],
)
def test_a_level_with_no_row_is_no_group(group):
    codes, labels = inputs.discover_groups(group)
    assert (codes.tolist(), labels) == ([1, 0, 1], ("Αθήνα", "東京"))


@quick
@given(st.lists(st.integers(-3, 3) | st.sampled_from(["a", "é", "1"]), min_size=1), st.data())
def test_discovery_ignores_the_order_of_rows(group, data):
    codes, labels = inputs.discover_groups(group)
    assert [labels[code] for code in codes] == group
    assert inputs.discover_groups(data.draw(st.permutations(group)))[1] == labels
    assert_array_equal(inputs.encode_groups(group, labels), codes)


@pytest.mark.parametrize(
    "group",
    cases(
        none=["a", None, None],
        nan=[0, NAN, NAN],
        nan_among_text=["a", NAN, "b"],
        blank=["a", " ", "b"],
        masked=np.ma.array([0, 1, 1], mask=[0, 1, 0]),
        masked_text=np.ma.array(["a", "b", "b"], mask=[0, 1, 0]),
        pandas_na=pd.Series(["a", pd.NA], dtype="string"),
        pandas_boolean=pd.Series([True, None], dtype="boolean"),
        categorical=pd.Series(["a", None], dtype="category"),
        not_a_time=np.array(["2021-01-01", "NaT"], dtype="datetime64[ns]"),
        polars=pl.Series(["a", None]),
    ),
)
def test_missing_labels_are_refused(group):
    with pytest.raises(ValueError, match="`sex` has a missing label at row 1"):
        inputs.discover_groups(group, "sex")
    with pytest.raises(ValueError, match="`sex` has a missing label at row 1"):
        inputs.encode_groups(group, 2, "sex")


@pytest.mark.parametrize(
    ("group", "groups", "message"),
    [
        ([1, 2, 2], 2, "has 2 at row 1.*codes 0 to 1.*start at 1"),
        ([0, 5, -1], 2, "has 5 at row 1.*raise `groups`"),
        ([0, -1], 2, "has -1 at row 1"),
        ([0, 0.5], 2, "has 0.5 at row 1"),
        ([0, 2**32], 2, "has 4294967296 at row 1"),
        (["m", "f"], 2, r"'m' at row 0.*groups=\['f', 'm'\]"),
        (["f", "M"], ("f", "m"), "'M' at row 1.*does not know.*'f', 'm'"),
        ([-1], tuple(range(500)), r"11, \.\.\. \(500 in all\)"),
        ([], 2, "no rows"),
        (0, 2, "single int"),
        (np.zeros((3, 2)), 2, "one label per row"),
        (pd.DataFrame({"a": [0], "b": [1]}), 2, "one label per row"),
        (pd.Series([0, [1]]), 2, "type list at row 1"),
    ],
)
def test_bad_groups_are_refused(group, groups, message):
    with pytest.raises(ValueError, match=f"`group`.*{message}"):
        inputs.encode_groups(group, groups)


@quick
@given(hnp.arrays(bool, st.tuples(st.integers(1, 30), st.integers(1, 100))))
def test_missing_patterns_match_unique_masks(missing):
    codes, patterns = inputs.missing_patterns(np.where(missing, NAN, 1.0))
    expected_patterns, expected_codes = np.unique(missing, axis=0, return_inverse=True)
    assert_array_equal(patterns, expected_patterns, strict=True)
    assert_array_equal(codes, expected_codes.ravel().astype(np.int32), strict=True)


def test_missing_patterns_of_one_column():
    codes, patterns = inputs.missing_patterns(pl.Series([None, 1]))
    assert (codes.tolist(), patterns.tolist()) == ([1, 0], [[False], [True]])


def test_an_oversized_request_gives_its_size_and_the_alternative():
    with pytest.raises(ValueError, match=r"The matrix would take 400\.0 TB.*Use fewer rows\."):
        inputs.require_memory(np.array([10**7, 10**7], dtype=np.int32), jnp.float32, "The matrix", "Use fewer rows.")


@pytest.mark.parametrize(("limit", "total", "shown"), [("2000\n", 2000, "2.0 kB"), ("max\n", 16 * 10**9, "16.0 GB")])
def test_memory_is_the_container_limit_or_a_fallback(monkeypatch, tmp_path, limit, total, shown):
    (tmp_path / "limit").write_text(limit)
    monkeypatch.setattr(limits, "_CGROUP_LIMIT_FILES", (tmp_path / "limit", tmp_path / "absent"))
    monkeypatch.delattr(os, "sysconf", raising=False)
    inputs.require_memory((total // 2,), np.int8, "It", "")
    with pytest.raises(ValueError, match=f"machine's {shown}"):
        inputs.require_memory((total // 2 + 1,), np.int8, "It", "")


@pytest.mark.parametrize(
    ("shift", "scale", "resolves"),
    [
        (0, 1, True),
        (1e3, 1, True),
        (0, 1e-8, True),
        (0, 1e8, True),
        (1.7e9, 1e7, True),
        (1.7e9 + 0.1, 0, True),
        (NAN, 1, True),
        (1.7e9, 100, False),
        (0, 1e20, False),
        (0, 1e300, False),
        (0, 1e-25, False),
        (0, 1e-300, False),
    ],
)
def test_float32_resolves(shift, scale, resolves):
    noise = np.append(np.random.default_rng(0).normal(size=50), NAN)
    assert inputs.float32_resolves(shift + scale * noise) is resolves
    assert inputs.float32_resolves(np.column_stack([noise, shift + scale * noise])) is resolves
