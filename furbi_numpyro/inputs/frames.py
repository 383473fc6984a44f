"""Tables whose columns have types of their own: taking them apart, and putting entries back in."""

import copy
import numbers
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Bool, Float, Shaped

from furbi_numpyro.inputs.containers import array_entries, as_frame_or_series, is_missing, series_entries
from furbi_numpyro.inputs.group_labels import as_label
from furbi_numpyro.inputs.rows import as_numbers, require_finite, require_table_shape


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


def with_entries(table: Any, changes: Mapping[int, tuple[np.ndarray, list[Any]]]) -> Any:
    """Returns a copy of `copy_of(table)` in which some rows of the columns at some positions have other entries."""
    if not is_frame(table):
        table = table.astype(object if table.dtype.kind in "OU" else float if changes else table.dtype)
        for position, (rows, entries) in changes.items():
            table.reshape(len(table), -1)[rows, position] = entries
        return table
    frame, columns = nw.from_native(table, eager_only=True), {}
    for position, (rows, entries) in changes.items():
        columns[position] = frame[:, position].to_list()
        for row, entry in zip(rows.tolist(), entries, strict=True):
            columns[position][row] = entry
    if not frame.implementation.is_pandas_like():
        return frame.with_columns(*(_typed(frame[:, at], entries) for at, entries in columns.items())).to_native()
    table = table.copy()
    for position, entries in columns.items():
        table.isetitem(position, _typed(frame[:, position], entries).to_native().set_axis(table.index))
    return table


def table_like(table: Any, columns: Mapping[int, list[Any]]) -> Any:
    """Makes a table of new entries, with the names and types of the columns at some positions of `copy_of(table)`."""
    if not is_frame(table):
        new = np.array(list(columns.values()), object if table.dtype.kind in "OU" else float).T
        return new[:, 0] if table.ndim == 1 else new
    frame = nw.from_native(table, eager_only=True)
    series = [_typed(frame[:, position], entries) for position, entries in columns.items()]
    if frame.implementation.is_pandas_like():
        return nw.get_native_namespace(frame).concat([each.to_native() for each in series], axis=1)
    return series[0].to_frame().with_columns(*series[1:]).to_native()


def _column(name: Hashable, series: nw.Series) -> Column:
    dtype: Any = series.to_native().dtype if series.implementation.is_pandas_like() else series.dtype
    order = tuple(dtype.categories) if getattr(dtype, "ordered", series.dtype == nw.Enum) else None
    if series.dtype in (nw.Categorical, nw.Enum, nw.Boolean):
        return Column(name, np.fromiter(series.to_list(), object, len(series)), order, is_categorical=True)
    return Column(name, series_entries(series))


def _typed(like: nw.Series, entries: list[Any]) -> nw.Series:
    """Gives entries the type of a series, unless that would change them."""
    fits = not like.dtype.is_integer() or not any(entry % 1 for entry in entries)
    if like.dtype.is_integer():
        entries = list(map(int if fits else float, entries))

    def make(typed: bool) -> nw.Series:
        if not like.implementation.is_pandas_like():
            return nw.new_series(like.name, entries, like.dtype if typed else None, backend=like.implementation)
        native = like.to_native()
        return nw.from_native(
            type(native)(entries, name=native.name, dtype=native.dtype if typed else None), series_only=True
        )

    if fits and _has_levels(like, entries):
        # Each library has its own errors for a number that its type cannot hold.
        with suppress(Exception):
            return make(typed=True)
    return make(typed=False)


def _has_levels(like: nw.Series, entries: list[Any]) -> bool:
    """Tells whether a categorical of pandas knows the entries, since it would make others missing."""
    levels = (
        getattr(getattr(like.to_native(), "dtype", None), "categories", None)
        if like.implementation.is_pandas_like()
        else None
    )
    return levels is None or set(entries) <= set(levels)
