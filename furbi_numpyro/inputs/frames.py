"""Tables whose columns have types of their own: taking them apart, and putting entries back in."""

import copy
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Bool, Float, Shaped

from furbi_numpyro.inputs import arrow
from furbi_numpyro.inputs.column_types import like_objects, typed
from furbi_numpyro.inputs.containers import array_entries, as_frame_or_series, is_missing, series_entries, series_list
from furbi_numpyro.inputs.group_labels import as_label
from furbi_numpyro.inputs.messages import warn
from furbi_numpyro.inputs.rows import as_numbers, require_finite, require_table_shape

# A float holds every integer up to this one.
LARGEST_EXACT_INTEGER = 2**53


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Attributes:
        order: The levels of an ordered categorical.
        is_categorical: Whether its type says that its entries are levels, as that of booleans does too.
    """

    name: Hashable
    entries: Shaped[np.ndarray, " rows"]
    order: tuple[Hashable, ...] | None = None
    is_categorical: bool = False

    @cached_property
    def missing(self) -> Bool[np.ndarray, " rows"]:
        """Marks the missing entries. A blank is what an empty cell of a text file becomes."""
        if self.entries.dtype.kind in "biuf":
            return np.isnan(self.entries)
        return np.array([is_missing(x) or (isinstance(x, str) and not x.strip()) for x in self.entries], bool)

    @property
    def is_numeric(self) -> bool:
        if self.is_categorical or self.entries.dtype.kind != "O":
            return not self.is_categorical and self.entries.dtype.kind in "iuf"
        types = set(map(type, self.entries[~self.missing]))
        return all(issubclass(x, numbers.Real | Decimal) and x not in (bool, np.timedelta64) for x in types)

    def entry(self, row: int) -> Any:
        return as_label(self.entries[row])

    def numbers(self) -> Float[np.ndarray, " rows"]:
        """Returns the entries as floats, with NaN for missing ones, and refuses any other."""
        entries = (
            np.where(self.missing, np.array(None), self.entries) if self.entries.dtype.kind in "OU" else self.entries
        )
        values = as_numbers(entries[:, None], "table", (self.name,)).astype(float)
        require_finite(values, "table", (self.name,))
        return np.where(self.missing, np.nan, values[:, 0])


def columns_of(table: Any, name: str) -> list[Column]:
    """Takes a frame, a series, an array or a list apart. The columns of the last two are named by their positions."""
    wrapped = as_frame_or_series(table, name)
    if wrapped is None:
        entries = array_entries(table, name)
        require_table_shape(entries.shape, name)
        return [Column(*each) for each in enumerate(entries.reshape(len(entries), -1).T)]
    require_table_shape(wrapped.shape, name)
    if isinstance(wrapped, nw.Series):
        return [_column(0 if wrapped.name in (None, "") else wrapped.name, wrapped)]
    return [_column(series.name, series) for series in wrapped.iter_columns()]


def is_frame(table: Any) -> bool:
    return nw.dependencies.is_into_dataframe(table)


def copy_of(table: Any) -> Any:
    """Copies a table, which the user may go on to edit. A series becomes a frame, and a list an array."""
    wrapped = as_frame_or_series(table, "table")
    if wrapped is None:
        return array_entries(table, "table").copy()
    if isinstance(wrapped, nw.Series):
        return copy.deepcopy(table.to_frame() if hasattr(table, "to_frame") else wrapped.to_frame().to_native())
    return copy.deepcopy(table)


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


def _column(name: Hashable, series: nw.Series) -> Column:
    is_categorical = series.dtype in (nw.Categorical, nw.Enum, nw.Boolean)
    if not (is_categorical or _has_integers_that_floats_would_change(series)):
        return Column(name, series_entries(series))
    entries = np.fromiter(series_list(series), object, len(series))
    if (array := arrow.chunked_array(series)) is not None:
        return Column(name, entries, _order_of_dictionary(name, array), is_categorical)
    dtype: Any = series.to_native().dtype if series.implementation.is_pandas_like() else series.dtype
    is_ordered = getattr(dtype, "ordered", series.dtype == nw.Enum)
    return Column(name, entries, tuple(dtype.categories) if is_ordered else None, is_categorical)


def _has_integers_that_floats_would_change(series: nw.Series) -> bool:
    """Tells whether a series of integers has gaps, for which `series_entries` makes floats, and very large entries."""
    if not series.dtype.is_integer() or not 0 < series.null_count() < len(series):
        return False
    return max(-int(series.min()), int(series.max())) > LARGEST_EXACT_INTEGER


def _order_of_dictionary(name: Hashable, array: Any) -> tuple[Hashable, ...] | None:
    if not (arrow.is_dictionary(array) and array.type.ordered):
        return None
    levels, is_settled = arrow.levels_of(array)
    if is_settled:
        return tuple(levels)
    warn(
        f"Column {name!r} is ordered, but its chunks' dictionaries do not settle one order, so it is read as "
        "unordered. Give every chunk the same dictionary."
    )
    return None
