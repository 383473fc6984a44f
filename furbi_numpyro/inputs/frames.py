"""Takes a table apart into columns, each of which has a type of its own."""

import copy
import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Bool, Float, Shaped

from furbi_numpyro.inputs import arrow
from furbi_numpyro.inputs.containers import array_entries, as_frame_or_series, is_missing, series_entries, series_list
from furbi_numpyro.inputs.labels import as_label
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
    if any(chunk.dictionary != array.chunk(0).dictionary for chunk in array.chunks):
        raise ValueError(
            f"Column {name!r} is ordered, but its chunks have different dictionaries, so its order is ambiguous. Give "
            "every chunk the same dictionary."
        )
    return tuple(arrow.levels_of(array))
