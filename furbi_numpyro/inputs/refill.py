"""New entries in a copy of a user's table, whose columns keep their types.

The libraries cast in silence: the text "01" becomes the number 1, and a level that a categorical lacks becomes missing.
So a type is kept only if the entries come out of it as they went in. Otherwise the type gives way.
"""

import decimal
import numbers
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Shaped

from furbi_numpyro.inputs import arrow
from furbi_numpyro.inputs.containers import is_missing, series_list
from furbi_numpyro.inputs.frames import is_frame
from furbi_numpyro.inputs.labels import find_labels, label_key
from furbi_numpyro.inputs.messages import warn

# A decimal of 128 bits holds this many digits.
MOST_DIGITS = 38
# The user's own context of decimals may round in another way, or to fewer digits than a column has.
_EXACT = decimal.Context(prec=decimal.MAX_PREC, rounding=decimal.ROUND_HALF_EVEN)


def typed(entries: list[Any], like: nw.Series, fitted: nw.Series | None = None) -> Any:
    """Makes a native series of the entries with the type of `like`, or else with one that can hold them.

    If `like` is a column of new rows, `fitted` is the same column of the fitted table, in the same library. It lends
    its type where that of `like` cannot hold the entries, or only says that all of its own are missing.
    """
    entries = [None if is_missing(entry) else entry for entry in entries]
    models = [like]
    if fitted is not None:
        models = [fitted, like] if _has_no_type(like, fitted) else [like, fitted]
        if _holds_objects(like) and _holds_objects(fitted):
            # A few new rows may show fewer decimal places than the column has.
            entries = like_objects(entries, [*series_list(fitted), *series_list(like)])
    for model in models:
        # Each library has its own errors for an entry that a type cannot hold.
        with suppress(Exception):
            adapted = _adapted(entries, model)
            column = _with_type(adapted, model)
            if _is_float(model) or _are_same(series_list(nw.from_native(column, series_only=True)), adapted):
                return column
    return _with_wider_type(entries, like)


def like_objects(entries: list[Any], objects: Sequence[Any]) -> list[Any]:
    """Turns floats into the kind of number that a column of objects holds: decimals with its places, or integers."""
    seen = [each for each in objects if not is_missing(each) and not (isinstance(each, str) and not each.strip())]
    if not seen or not all(isinstance(each, Decimal | numbers.Integral) for each in seen):
        return entries
    exponents = [int(each.as_tuple().exponent) for each in seen if isinstance(each, Decimal) and each.is_finite()]
    if exponents:
        scale = max(-min(exponents), 0)
        return [_as_decimal(entry, scale) if isinstance(entry, float) else entry for entry in entries]
    return [int(entry) if isinstance(entry, float) and entry.is_integer() else entry for entry in entries]


def place_among(levels: list[Any], entries: list[Any]) -> list[int]:
    """Returns each entry's place among the levels, or -1 if it is not there."""
    distinct = list(dict.fromkeys(entries))
    place_of = dict(zip(distinct, find_labels(levels, distinct), strict=True))
    return [place_of[entry] for entry in entries]


def _adapted(entries: list[Any], like: nw.Series) -> list[Any]:
    """Turns numbers into the kind of number that a column holds. Only a float is ever rounded."""
    if _holds_objects(like):
        return like_objects(entries, series_list(like))
    if like.dtype == nw.Decimal:
        scale = _native_type(like).scale
        return [None if entry is None else _as_decimal(entry, scale) for entry in entries]
    if not (_is_float(like) or like.dtype.is_integer()):
        return entries
    if not _are_numbers(entries):
        raise TypeError("A column of numbers cannot hold these entries.")
    number = float if _is_float(like) or any(entry % 1 for entry in entries if entry is not None) else int
    return [None if entry is None else number(entry) for entry in entries]


def _as_decimal(entry: Any, scale: int) -> Decimal:
    if not isinstance(entry, float):
        return Decimal(entry)
    rounded = _EXACT.quantize(Decimal(str(entry)), Decimal(f"1e{-scale}"))
    # Adding zero takes the sign off "-0.00".
    return _EXACT.add(rounded, 0) if rounded.is_zero() else rounded


def _with_type(entries: list[Any], like: nw.Series) -> Any:
    native = like.to_native()
    if (array := arrow.chunked_array(like)) is not None:
        if not arrow.is_dictionary(array):
            return _from_arrow(arrow.array_of(entries, array.type), like)
        levels = _with_new_levels(arrow.levels_of(array), entries, ordered=array.type.ordered)
        return _from_arrow(arrow.dictionary_of(place_among(levels, entries), levels, array.type), like)
    if not hasattr(native.dtype, "ordered"):
        return _native_series(entries, like, native.dtype)
    known = list(native.dtype.categories)
    levels = _with_new_levels(known, entries, ordered=native.dtype.ordered)
    dtype = native.cat.add_categories(levels[len(known) :]).dtype if len(levels) > len(known) else native.dtype
    return type(native)(type(native.array).from_codes(place_among(levels, entries), dtype=dtype), name=native.name)


def _with_new_levels(levels: list[Any], entries: list[Any], *, ordered: bool) -> list[Any]:
    """Appends the entries that the levels lack, unless those are ordered, since a new level's rank is unknown."""
    if ordered:
        return levels
    distinct = [entry for entry in dict.fromkeys(entries) if entry is not None]
    return levels + [entry for entry, place in zip(distinct, find_labels(levels, distinct), strict=True) if place < 0]


def _with_wider_type(entries: list[Any], like: nw.Series) -> Any:
    """Makes a column of entries that the type of `like` cannot hold, and warns if a number is beyond its range."""
    if not _are_numbers(entries) or not (like.dtype.is_integer() or like.dtype == nw.Decimal):
        return _with_inferred_type(entries, like)
    entries = _adapted(entries, like)
    column = _with_inferred_type(entries, like)
    if any(isinstance(entry, float) for entry in entries):
        # A posterior mean of whole numbers is expected to have a fraction.
        return column
    wider = _native_type(nw.from_native(column, series_only=True))
    warn(
        f"Column {like.name!r} has become {wider}, since {_native_type(like)} cannot hold all the values drawn for it."
    )
    return column


def _with_inferred_type(entries: list[Any], like: nw.Series) -> Any:
    is_arrow_decimal = like.dtype == nw.Decimal and arrow.chunked_array(like) is not None
    if not (like.implementation.is_pyarrow() or is_arrow_decimal):
        return _native_series(entries, like, None)
    import pyarrow

    array = pyarrow.array(entries)
    if pyarrow.types.is_decimal128(array.type):
        # The least precision would differ from one completed table to the next.
        array = array.cast(pyarrow.decimal128(MOST_DIGITS, array.type.scale))
    return _from_arrow(array, like)


def _native_series(entries: list[Any], like: nw.Series, dtype: Any) -> Any:
    """Makes a series of pandas or polars, which infer its type if `dtype` is None."""
    series_type = type(like.to_native())
    if like.implementation.is_pandas_like():
        return series_type(entries, dtype=dtype, name=like.name)
    return series_type(like.name, entries, dtype)


def _from_arrow(array: Any, like: nw.Series) -> Any:
    import pyarrow

    if like.implementation.is_pyarrow():
        return pyarrow.chunked_array([array])
    native = like.to_native()
    return type(native)(type(native.array)(array), name=native.name)


def _native_type(series: nw.Series) -> Any:
    array = arrow.chunked_array(series)
    return series.to_native().dtype if array is None else array.type


def _has_no_type(series: nw.Series, fitted: nw.Series) -> bool:
    """Tells whether a column has the type that None or NaN alone gets, and that says less than the fitted one."""
    is_plain_number = _is_float(fitted) or fitted.dtype.is_integer()
    is_default = _holds_objects(series) or series.dtype == nw.Unknown or (_is_float(series) and not is_plain_number)
    return is_default and all(map(is_missing, series_list(series)))


def _holds_objects(series: nw.Series) -> bool:
    # Narwhals calls such a column text if its first entries are text or missing.
    return series.implementation.is_pandas_like() and str(series.to_native().dtype) == "object"


def _is_float(series: nw.Series) -> bool:
    # Narwhals does not know the sparse floats of pandas.
    return series.dtype.is_float() or getattr(_native_type(series), "kind", None) == "f"


def _are_numbers(entries: list[Any]) -> bool:
    return all(issubclass(kind, numbers.Real | Decimal | None) for kind in set(map(type, entries)))


def _are_same(made: list[Any], entries: list[Any]) -> bool:
    made = [None if is_missing(entry) else entry for entry in made]
    return made == entries or list(map(label_key, made)) == list(map(label_key, entries))


def with_entries(table: Any, changes: Mapping[int, tuple[np.ndarray, list[Any]]], fitted: Any = None) -> Any:
    """Returns a copy of `copy_of(table)` in which some rows of the columns at some positions have other entries.

    If the table has new rows, `fitted` may be the fitted frame, in the same library. See `typed` for what it adds.
    """
    if not is_frame(table):
        table = table.astype(object if table.dtype.kind in "OU" else float if changes else table.dtype)
        for position, (rows, entries) in changes.items():
            table.reshape(len(table), -1)[rows, position] = _for_array(table, position, entries)
        return table
    frame = nw.from_native(table, eager_only=True)
    fitted_columns = [] if fitted is None else nw.from_native(fitted, eager_only=True).iter_columns()
    fitted_by_name = {series.name: series for series in fitted_columns}
    columns = {}
    for position, (rows, entries) in changes.items():
        series = frame[:, position]
        completed = series_list(series)
        for row, entry in zip(rows.tolist(), entries, strict=True):
            completed[row] = entry
        columns[position] = typed(completed, series, fitted_by_name.get(series.name))
    return _with_columns(frame, columns)


def table_like(table: Any, columns: Mapping[int, list[Any]]) -> Any:
    """Makes a table of new entries, with the names and types of the columns at some positions of `copy_of(table)`."""
    if not is_frame(table):
        entries = [_for_array(table, position, each) for position, each in columns.items()]
        new = np.array(entries, object if table.dtype.kind in "OU" else float).T
        return new[:, 0] if table.ndim == 1 else new
    frame = nw.from_native(table, eager_only=True)
    library = nw.get_native_namespace(frame)
    series = [typed(entries, frame[:, position]) for position, entries in columns.items()]
    if frame.implementation.is_pandas_like():
        return library.concat(series, axis=1, ignore_index=True).set_axis(table.columns[list(columns)], axis=1)
    if frame.implementation.is_pyarrow():
        fields = [table.field(position).with_type(each.type) for position, each in zip(columns, series, strict=True)]
        return library.table(series, schema=library.schema(fields, table.schema.metadata))
    return library.DataFrame(series)


def stacked(tables: Sequence[Any], table_column: str, row_column: str) -> Any:
    """Puts like tables one below another, after two columns that number the tables from 0 and their rows from 1."""
    num_rows = len(tables[0])
    numbers = {
        table_column: np.arange(len(tables)).repeat(num_rows),
        row_column: np.tile(1 + np.arange(num_rows), len(tables)),
    }
    if not is_frame(tables[0]):
        return np.column_stack([*numbers.values(), np.concatenate(tables)])
    frame = nw.from_native(tables[0], eager_only=True)
    if taken := [name for name in numbers if name in frame.columns]:
        raise ValueError(f"The table already has a column {taken[0]!r}, which the stacked one needs. Rename it.")
    library = nw.get_native_namespace(frame)
    if frame.implementation.is_pyarrow():
        whole = library.concat_tables(tables, promote_options="permissive")
        return whole.add_column(0, table_column, [numbers[table_column]]).add_column(
            1, row_column, [numbers[row_column]]
        )
    if not frame.implementation.is_pandas_like():
        return library.DataFrame(numbers).hstack(library.concat(tables, how="vertical_relaxed"))
    whole = library.concat(tables, ignore_index=True)
    for position, (name, entries) in enumerate(numbers.items()):
        whole.insert(position, name, entries)
    return whole


def _for_array(table: Shaped[np.ndarray, "rows *columns"], position: int, entries: list[Any]) -> list[Any]:
    return (
        like_objects(entries, table.reshape(len(table), -1)[:, position].tolist()) if table.dtype == object else entries
    )


def _with_columns(frame: nw.DataFrame, columns: Mapping[int, Any]) -> Any:
    """Returns a native copy of a frame with other native columns at some positions."""
    table = frame.to_native()
    if frame.implementation.is_pyarrow():
        for position, column in columns.items():
            table = table.set_column(position, table.field(position).with_type(column.type), column)
        return table
    if not frame.implementation.is_pandas_like():
        return table.with_columns(*columns.values())
    table = table.copy()
    for position, column in columns.items():
        table.isetitem(position, column.set_axis(table.index))
    return table
