"""Take lists, arrays, series and frames apart without judging their entries."""

from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Shaped

from furbi_numpyro.inputs import arrow


def column_names(values: Any) -> tuple[Hashable, ...] | None:
    """Return a frame's column names, a named series' name as a 1-tuple, or None for anything else."""
    if nw.dependencies.is_into_dataframe(values):
        # Arrow tables keep the arrays themselves under `columns`.
        names = nw.from_native(values).columns if nw.dependencies.is_pyarrow_table(values) else values.columns
        return tuple(names)
    if nw.dependencies.is_into_series(values):
        name = nw.from_native(values, series_only=True).name
        return None if name is None or name == "" else (name,)
    return None


def as_frame_or_series(values: Any, name: str) -> nw.DataFrame | nw.Series | None:
    """Wrap a pandas, polars or Arrow object in narwhals; return None for other containers."""
    try:
        wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:
        names = list(values.columns)
        repeated = next(column for column in names if names.count(column) > 1)
        raise ValueError(f"`{name}` has several columns named {repeated!r}. Rename or drop the extra ones.") from None
    if isinstance(wrapped, nw.LazyFrame):
        raise ValueError(f"`{name}` is a lazy frame. Call `.collect()` on it first.")
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def series_entries(series: nw.Series) -> Shaped[np.ndarray, " rows"]:
    """Return a numeric series as a numeric array with NaN for nulls, and any other as an array of objects."""
    dtype = series.dtype
    if dtype.is_float() or dtype.is_integer() or dtype == nw.Boolean:
        return (series.cast(nw.Float64) if series.null_count() else series).to_numpy()
    return np.fromiter(series_list(series), dtype=object, count=len(series))


def series_list(series: nw.Series) -> list[Any]:
    """Return the entries of a series as Python objects."""
    array = arrow.chunked_array(series)
    return series.to_list() if array is None else arrow.entries_of(array)


def array_entries(values: Any, name: str) -> Shaped[np.ndarray, "rows ..."]:
    """Return a list or array as an array with at least one axis, with NaN or None where it was masked."""
    if isinstance(values, list | tuple):
        return _list_entries(values, name)
    entries = np.asarray(values)
    if entries.ndim == 0:
        raise ValueError(
            f"`{name}` must have one entry per row, but is a single {type(values).__name__}. "
            "Pass a list, an array, a series or a data frame."
        )
    if entries.dtype.names:
        raise ValueError(
            f"`{name}` is a structured array with fields {entries.dtype.names}. "
            "Select one field, or join several with `numpy.column_stack`."
        )
    if np.ma.is_masked(values) and entries.dtype.kind in "mM":
        # As objects, nanoseconds would turn into integers.
        return np.where(np.ma.getmaskarray(values), np.array("NaT", entries.dtype), entries)
    if np.ma.is_masked(values):
        numeric = entries.dtype.kind in "biufc"
        entries = entries.astype(np.result_type(entries, np.float64) if numeric else object)
        entries[np.ma.getmaskarray(values)] = np.nan if numeric else None
    return entries


def _list_entries(values: Sequence[Any], name: str) -> Shaped[np.ndarray, "rows ..."]:
    kinds = set(map(type, values))
    if kinds & {np.datetime64, np.timedelta64}:
        # A common unit may not exist or may overflow, and would make durations of the numbers beside them.
        return np.fromiter(values, dtype=object, count=len(values))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        # `asarray` would drop the masks of the rows and expose what lies under them.
        values = [row.tolist() if isinstance(row, np.ma.MaskedArray) else row for row in values]
    try:
        entries = np.asarray(values)
    except ValueError:
        shapes = [np.asarray(row, dtype=object).shape for row in values]
        row = next((row for row, shape in enumerate(shapes) if shape != shapes[0]), None)
        problem = "entries that are lists" if row is None else f"shape {shapes[0]} in row 0, {shapes[row]} in row {row}"
        raise ValueError(
            f"`{name}` is ragged: it has {problem}. Give every row the same length, with None for a missing entry."
        ) from None
    # One string turns every number beside it into text, and NaN into "nan".
    return np.asarray(values, dtype=object) if entries.dtype.kind in "SU" else entries


def is_missing(entry: Any) -> bool:
    """Tell whether one object is any library's mark for a missing value."""
    if entry is None or entry is np.ma.masked or type(entry).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(entry, float | np.floating | np.datetime64 | np.timedelta64 | Decimal) and bool(entry != entry)
