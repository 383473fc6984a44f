"""A table's types and values come back from `impute` and `predict`, before and after saving. No sampler is run."""

import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import furbi_numpyro as furbi
from furbi_numpyro.inputs import discover_groups
from furbi_numpyro.inputs.frames import columns_of, copy_of
from furbi_numpyro.posterior.rows import ModelRows
from furbi_numpyro.tables.columns.schema import Schema
from furbi_numpyro.tables.table_encoding import TableEncoding
from tests.posterior.builders import fixed

# These tables have the levels "1" and "1.0" on purpose, which must stay apart.
pytestmark = pytest.mark.filterwarnings("ignore:Column .* has both")

ROWS = 24
GONE = np.arange(ROWS) % 4 == 1
CODES = np.where(GONE, -1, np.arange(ROWS) % 3)
PRICES = [None if gone else Decimal(1000 + 37 * row).scaleb(-2) for row, gone in enumerate(GONE)]
BANDS = pd.cut(np.where(GONE, np.nan, np.arange(ROWS)), [-1, 7, 15, 30, 99])
ARMS = pd.qcut(np.arange(ROWS) % 2, 2)


def categorical(levels, ordered=False):
    return pd.Categorical.from_codes(CODES, levels, ordered=ordered)


def cycled(levels):
    return [None if code < 0 else levels[code] for code in CODES]


SIZES = pa.array(categorical(["S", "M", "L", "XL"], ordered=True))
RATES = cycled([Decimal("0.10"), Decimal("0.25"), Decimal("0.70")])
PANDAS = pd.DataFrame(
    {
        "arm": ARMS,
        "price": PRICES,
        "band": BANDS,
        "code": categorical(["1.0", "01", "1", "unused"]),
        "grade": categorical([3, 1, 2, 0], ordered=True),
        "size": pd.arrays.ArrowExtensionArray(SIZES),
        "rate": pd.array(RATES, pd.ArrowDtype(pa.decimal128(5, 2))),
    },
    index=pd.date_range("2020-01-01", periods=ROWS, name="day"),
).rename_axis(columns="question")
LEVELLED = PANDAS.set_axis(pd.MultiIndex.from_product([["x"], range(7)], names=["part", "item"]), axis=1)
POLARS = pl.DataFrame(
    [
        pl.Series("arm", [Decimal("0.1"), Decimal("0.2")] * (ROWS // 2), pl.Decimal(3, 1)),
        pl.Series("price", PRICES, pl.Decimal(8, 2)),
        pl.Series("band", cycled(["3", "1", "2"]), pl.Enum(["3", "unused", "1", "2"])),
        pl.Series("code", cycled(["1.0", "01", "1"]), pl.Categorical),
        pl.Series("grade", cycled([1, 2, 3]), pl.Int8),
        pl.Series("size", cycled([0.1, 0.2, 0.4]), pl.Float32),
        pl.Series("rate", RATES, pl.Decimal(5, 2)),
    ]
)
ARROW = pa.table(
    {
        "arm": pa.array(ARMS),
        "price": pa.array(PRICES, pa.decimal128(8, 2)),
        "band": pa.array(BANDS),
        "code": pa.array(categorical(["1.0", "01", "1", "unused"])),
        "grade": pa.array(categorical([3, 1, 2, 0], ordered=True)),
        "size": pa.chunked_array([SIZES[:10], SIZES[10:]]),
        "rate": pa.array(RATES, pa.decimal128(5, 2)),
    }
)


def posterior_of(table, limits=None):
    """A fit of one standard normal cluster, grouped by the first column. All the tables give it one shape."""
    columns = columns_of(table, "table")
    codes, labels = discover_groups(columns[0].entries)
    kinds = {columns[place].name: "ordinal" for place in (4, 5, 6)}
    schema = Schema.of(columns, kinds, codes, (columns[0].name,), limits)
    values = schema.read(columns, "table")
    obs, bounds, _ = ModelRows.within(*schema.encode(values))
    fields = dict(
        bounds=bounds, encoding=TableEncoding(schema), values=values, table=copy_of(table), group_labels=labels
    )
    atoms = np.zeros((1, 1, obs.shape[1]))
    return furbi.Posterior(fixed([[1.0]], atoms, obs, codes, 50, labels=np.zeros((1, 50, ROWS), np.int8), **fields))


def described(table):
    """Everything about a table's columns but their entries."""
    if isinstance(table, pd.DataFrame):
        levels = [repr(getattr(dtype, "categories", None)) for dtype in table.dtypes]
        types = list(table.dtypes), levels, repr(table.columns)
    else:
        types = table.schema
    return types, [column.order for column in columns_of(table, "table")]


def entries(table):
    columns = columns_of(table, "table")
    return [np.where(column.missing, None, column.entries).tolist() for column in columns]


def assert_drawn_from(drawn, table):
    assert described(drawn) == described(table)
    for place, (new, old) in enumerate(zip(entries(drawn), entries(table), strict=True)):
        if place == 1:
            assert {price.as_tuple().exponent for price in new} == {-2} and 5 < min(new) < max(new) < 40
        else:
            assert set(new) <= set(old) - {None}


@pytest.mark.parametrize("table", [PANDAS, LEVELLED, POLARS, ARROW], ids=["pandas", "levels", "polars", "arrow"])
def test_types_and_values_survive(table, tmp_path):
    post = posterior_of(table)
    post.save(tmp_path / "fit")
    loaded = furbi.load(tmp_path / "fit")
    assert repr(loaded.group_labels) == repr(post.group_labels) and loaded.kinds == post.kinds

    answers = []
    for each in (post, loaded):
        imputed = each.impute(num_imputations=2)
        completed = [imputed.frame(), *imputed.frames(), each.impute(table).frame()]
        for frame in completed:
            assert_drawn_from(frame, table)
            for new, old in zip(entries(frame), entries(table), strict=True):
                assert np.array(new)[~GONE].tolist() == np.array(old)[~GONE].tolist()
            if isinstance(table, pd.DataFrame):
                assert repr(frame.index) == repr(table.index)
        predicted = each.predict(list(post.group_labels), 20)
        assert_drawn_from(predicted, table)
        answers.append(list(map(entries, [*completed, predicted])))
    assert answers[0] == answers[1]


def test_intervals_and_decimals_can_be_passed_back_after_loading(tmp_path):
    for table, arm, band in [(PANDAS, ARMS[1], pd.Interval(7, 15)), (POLARS, Decimal("0.2"), "1")]:
        posterior_of(table).save(tmp_path / "fit")
        loaded = furbi.load(tmp_path / "fit")
        for rate in (Decimal("0.1"), 0.1):
            drawn = nw.from_native(loaded.predict(arm, 5, given={"band": band, "rate": rate}))
            assert drawn["band"].to_list() == [band] * 5 and drawn["rate"].to_list() == [Decimal("0.10")] * 5


def test_levels_that_are_decimals_are_their_own_values():
    rate = posterior_of(POLARS)._draws.encoding.schema.codings[-1]
    assert rate.entries_are_values and rate.level_values.tolist() == [0.1, 0.25, 0.7]


def test_a_file_opens_without_its_tables_library_and_intervals_in_arrow_come_back_in_a_new_process(tmp_path):
    posterior_of(ARROW).save(tmp_path / "arrow")
    posterior_of(POLARS).save(tmp_path / "polars")
    code = """
import sys
sys.modules.update(pandas=None, polars=None, pyarrow=None)
import furbi_numpyro as furbi
print(*furbi.load("polars").group_labels, *furbi.load("arrow").group_labels)
for name in ("pandas", "polars", "pyarrow"):
    del sys.modules[name]
print(furbi.load("arrow")._draws.rows.table.rebuilt().schema.field("band").type.value_type.extension_name)
""".replace('load("', f'load(r"{tmp_path}/')
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.splitlines() == [f"0.1 0.2 {ARMS[0]} {ARMS[1]}", "pandas.interval"]
    assert "an Interval needs pandas" in run.stderr


def test_new_rows_that_lack_a_whole_column_get_its_fitted_type(tmp_path):
    posterior_of(PANDAS).save(tmp_path / "fit")
    new = PANDAS.assign(price=None, band=np.nan, code=np.nan, rate=None)
    assert_drawn_from(furbi.load(tmp_path / "fit").impute(new).frame(), PANDAS)


def test_the_stored_version_3_file_opens_whole():
    """Users keep their files: never rewrite this one. It is `posterior_of(PANDAS, {"price": (0, 19)})`."""
    post = furbi.load(Path(__file__).parents[1] / "data" / "posterior_v3.npz")
    assert post.group_labels == tuple(ARMS.categories)
    assert_drawn_from(post.impute().frame(), PANDAS)
    assert post.predict(ARMS[0]).price.max() == 19
