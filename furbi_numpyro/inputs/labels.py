"""The form in which a label is kept, and when two labels are the same.

Times are kept in Python's types or in those of pandas, which compare alike. NumPy's compare with neither.
"""

import datetime
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Shaped

from furbi_numpyro.inputs.containers import is_missing, series_entries

TIME_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def as_label(label: Any) -> Any:
    """Returns a NumPy or JAX scalar as the Python scalar of exactly its value, if there is one, and NaT as None."""
    if getattr(label, "ndim", None) == 0:
        label = np.asarray(label)[()]
    if isinstance(label, TIME_TYPES) and is_missing(label):
        return None
    if not isinstance(label, np.datetime64 | np.timedelta64):
        return label.item() if isinstance(label, np.generic) else label
    # NumPy's `item` would make a bare integer of nanoseconds.
    in_microseconds = label.astype(f"{label.dtype.kind}8[us]")
    is_finer = np.datetime_data(label.dtype)[0] in ("ns", "ps", "fs", "as") and in_microseconds == label
    plain = (in_microseconds if is_finer else label).item()
    return plain if isinstance(plain, TIME_TYPES) else label


def as_labels(labels: Iterable[Any], name: str) -> tuple[Any, ...]:
    """Returns `as_label` of each entry of a list, an array or a series."""
    series = nw.from_native(labels, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and series.dtype.is_temporal():
        labels = series_labels(series, name)
    # The entries of a single column are arrays of one value.
    return tuple(as_label(label[0] if getattr(label, "shape", None) == (1,) else label) for label in labels)


def series_labels(series: nw.Series, name: str) -> Shaped[np.ndarray, " rows"]:
    """Returns the entries of a series, and refuses times that would become equal as Python's objects."""
    if series.dtype.is_temporal():
        distinct = series.drop_nulls().unique().to_list()
        if len(set(map(label_key, distinct))) < len(distinct):
            raise inexact_times(name)
    return series_entries(series)


def inexact_times(name: str) -> ValueError:
    """Refuses labels that Python's `datetime` cannot hold."""
    return ValueError(
        f"`{name}` has times that Python's `datetime` cannot hold, such as those less than a microsecond apart. Round "
        "them, or cast them to integers."
    )


def label_key(label: Any) -> Any:
    """Returns a value that is equal for the same label under any type. A day is the same as its midnight."""
    if isinstance(label, tuple):
        return tuple(label_key(as_label(part)) for part in label)
    if isinstance(label, np.timedelta64):
        # NumPy takes a duration for the integer that counts it.
        return str(label), label.dtype
    if not isinstance(label, datetime.date) or is_missing(label):
        return label
    if not isinstance(label, datetime.datetime):
        return datetime.datetime.combine(label, datetime.time())
    # Within one zone, Python takes the two instants of a repeated hour, when the clocks go back, to be equal.
    return label if label.tzinfo is None else label.astimezone(datetime.UTC)


def find_label(known: Sequence[Any], label: Any) -> int | None:
    """Returns the place of one label among the known ones, or None if it is not there."""
    try:
        (code,) = find_labels(known, [as_label(label)])
    except TypeError:
        # What cannot be hashed is no label.
        return None
    return None if code < 0 else code


def find_labels(known: Sequence[Any], labels: Sequence[Any]) -> list[int]:
    """Returns each label's place among the known ones, or -1. A float stands for the decimal that it prints as."""
    # Equal numbers hash alike, so True and 1.0 both find the code 1.
    code_of = {label_key(label): code for code, label in enumerate(known)}
    decimals = {float(label): code for code, label in enumerate(known) if isinstance(label, Decimal)}
    return [code_of.get(label_key(label), decimals.get(label, -1)) for label in labels]
