"""Read observations into a numeric array, and check what a model needs of them."""

import datetime
import math
import numbers
import re
from collections.abc import Hashable, Sequence, Sized
from decimal import Decimal
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Bool, Real, Shaped

from furbi_numpyro.inputs.containers import array_entries, as_frame_or_series, is_missing, series_entries
from furbi_numpyro.inputs.messages import describe_position

_DECIMAL_COMMA = re.compile(r"[+-]?[\d.\s]*,\d+([eE][+-]?\d+)?")
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def as_rows(values: Any, name: str, *, allow_infinite: bool = False) -> Real[np.ndarray, "rows *columns"]:
    """Copies a list, array, series or frame into a fresh array, with NaN for every kind of missing entry.

    The result is int64 for integers and booleans with nothing missing, and float64 otherwise. No rows, more than two
    axes, or an entry that is neither a finite number nor missing raise a `ValueError`, which calls the argument `name`.
    """
    wrapped = as_frame_or_series(values, name)
    columns = None
    if isinstance(wrapped, nw.DataFrame):
        require_table_shape(wrapped.shape, name)
        columns = wrapped.columns
        parts = []
        for series in wrapped.iter_columns():
            _refuse_categorical(series, f"Column {series.name!r} of `{name}`")
            parts.append(as_numbers(series_entries(series)[:, None], name, (series.name,)))
        rows = np.column_stack(parts)
    else:
        _refuse_categorical(values if wrapped is None else wrapped, f"`{name}`")
        entries = array_entries(values, name) if wrapped is None else series_entries(wrapped)
        require_table_shape(entries.shape, name)
        rows = as_numbers(entries, name)

    if not allow_infinite:
        require_finite(rows, name, columns)
    if rows.dtype.kind == "f":
        # R's NA is a signalling NaN, which makes all later arithmetic on it warn.
        rows[np.isnan(rows)] = np.nan
    return rows


def require_finite(rows: Real[np.ndarray, "rows *columns"], name: str, columns: Sequence[Hashable] | None) -> None:
    """Refuses an infinite entry; missing ones pass."""
    if (index := _first(np.isinf(rows))) is not None:
        raise ValueError(
            f"`{name}` has an infinite value at {describe_position(index, columns)}. "
            "Correct it, or replace it with NaN to treat it as missing."
        )


def require_observed_columns(
    rows: Real[np.ndarray, "rows *columns"], name: str, columns: Sequence[Hashable] | None = None
) -> None:
    """Refuse a column in which every entry is missing; `columns` are the names to use in the message."""
    empty = np.isnan(rows).all(axis=0)
    if not empty.any():
        return
    if rows.ndim == 1:
        raise ValueError(f"`{name}` has nothing observed: every row is missing. Check how the data were read.")
    column = int(empty.argmax())
    raise ValueError(
        f"`{name}` has nothing observed in column {column if columns is None else columns[column]!r}. "
        "Drop that column, or check how it was read."
    )


def require_same_length(**arrays: Sized) -> None:
    """Refuse arguments whose numbers of rows differ; the keywords are their names."""
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"`{name}` has {len(array)} rows" for name, array in arrays.items())
        raise ValueError(f"The lengths differ: {lengths}. Give each of them one entry per row.")


def require_counts(rows: Real[np.ndarray, "rows *columns"], name: str) -> None:
    """Refuse negative and fractional entries; missing ones pass."""
    if (index := _first((rows < 0) | (rows > np.floor(rows)))) is not None:
        problem = "negative" if rows[index] < 0 else "fractional"
        raise ValueError(
            f"`{name}` must hold counts, but has the {problem} value {rows[index]} at {describe_position(index)}. "
            "Correct it, mark it as missing with NaN, or choose a likelihood for real values."
        )


def _first(flags: Bool[np.ndarray, "..."]) -> tuple[int, ...] | None:
    return tuple(map(int, np.unravel_index(flags.argmax(), flags.shape))) if flags.any() else None


def require_table_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) > 2:
        raise ValueError(f"`{name}` has shape {shape}. Reshape it to (rows,) or (rows, columns).")
    if 0 in shape:
        axis = "rows" if shape[0] == 0 else "columns"
        raise ValueError(f"`{name}` has no {axis}. Pass at least one, and check any filter applied to the data.")


def _refuse_categorical(values: Any, subject: str) -> None:
    if isinstance(values, nw.Series):
        categorical = values.dtype in (nw.Categorical, nw.Enum)
    else:
        categorical = hasattr(getattr(values, "dtype", None), "categories")
    if categorical:
        raise ValueError(
            f"{subject} is categorical. Use it as the group or leave it out; if its levels are measurements, "
            "cast it to a numeric type."
        )


def as_numbers(
    entries: Shaped[np.ndarray, "*shape"], name: str, columns: Sequence[Hashable] | None = None
) -> Real[np.ndarray, "*shape"]:
    kind = entries.dtype.kind
    if kind in "bi" or (kind == "u" and int(entries.max()) < 2**63):
        return entries.astype(np.int64, order="C")
    # `can_cast` admits JAX's bfloat16, which NumPy does not count among the floats.
    if kind in "uf" or np.can_cast(entries.dtype, np.float64):
        return entries.astype(np.float64, order="C")

    converted = []
    for position, entry in enumerate(entries.flat):
        number = _as_number(entry)
        if number is None:
            raise _not_a_number(entries, position, name, columns)
        converted.append(number)
    return as_numbers(np.reshape(converted, entries.shape), name)


def _as_number(entry: Any) -> float | None:
    """Return one object as an int that fits int64 or as a float, or None if it is no real number."""
    if is_missing(entry):
        return math.nan
    # NumPy registers its durations as integers.
    if isinstance(entry, np.timedelta64):
        return None
    if isinstance(entry, numbers.Integral | np.bool_) and abs(int(entry)) < 2**63:
        return int(entry)
    if isinstance(entry, numbers.Real | Decimal):
        try:
            return float(entry)
        except OverflowError:
            return math.inf
    if getattr(entry, "shape", None) == () and not isinstance(entry, np.generic):
        return _as_number(np.asarray(entry)[()])
    return None


def _not_a_number(
    entries: Shaped[np.ndarray, "..."], position: int, name: str, columns: Sequence[Hashable] | None
) -> ValueError:
    if isinstance(entries.flat[position], str | bytes):
        # One stray word makes a file reader leave the whole column as text: point at that word.
        position = next((at for at, entry in enumerate(entries.flat) if _is_unreadable_text(entry)), position)
    elif entries.dtype.kind == "c":
        position = int((entries.imag != 0).argmax())
    where = describe_position(tuple(map(int, np.unravel_index(position, entries.shape))), columns)
    found, remedy = _diagnose(entries.flat[position])
    return ValueError(f"`{name}` must hold real numbers, but has {found} at {where}. {remedy}")


def _is_unreadable_text(entry: Any) -> bool:
    if not isinstance(entry, str | bytes):
        return False
    try:
        float(entry)
    except ValueError:
        return True
    return False


def _diagnose(entry: Any) -> tuple[str, str]:
    """Say what an entry is, and what to do about it."""
    if isinstance(entry, _TIME_TYPES):
        return (
            f"the date or time {entry}",
            "Convert dates and durations to numbers, such as days since a starting date.",
        )
    if isinstance(entry, complex | np.complexfloating):
        return f"the complex number {entry}", "Pass the real and imaginary parts as two columns."
    if not isinstance(entry, str | bytes):
        return f"an object of type {type(entry).__name__}", "Give each entry one number, or None where it is missing."

    text = entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry)
    if _DECIMAL_COMMA.fullmatch(text.strip()):
        remedy = (
            "It looks like a decimal comma: read the file with `decimal=','` (pandas) or `decimal_comma=True` "
            "(polars). If the comma separates thousands, remove it."
        )
    elif _is_unreadable_text(text):
        remedy = "Replace it with a number, or with NaN if it marks a missing entry; leave out columns of labels."
    else:
        remedy = "The numbers are stored as text: cast them to a numeric type."
    return f"the text {text!r}", remedy
