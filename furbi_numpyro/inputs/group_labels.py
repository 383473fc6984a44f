"""The form in which a group's label is kept, and when two labels are the same.

The dates and durations of Python, NumPy and pandas do not compare or hash alike, and NumPy's `item` turns some of them
into bare integers. So every comparison of labels goes through `label_key`.
"""

import datetime
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal

import narwhals as nw
import numpy as np
from jaxtyping import Shaped

from furbi_numpyro.inputs.containers import is_missing, series_entries

TIME_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)

_EPOCH = datetime.datetime(1970, 1, 1)
_SECONDS = {"W": 604800, "D": 86400, "h": 3600, "m": 60, "s": 1}
_ATTOSECONDS = {unit: seconds * 10**18 for unit, seconds in _SECONDS.items()}
_ATTOSECONDS |= {"ms": 10**15, "us": 10**12, "ns": 10**9, "ps": 10**6, "fs": 10**3, "as": 1}
_MICROSECOND = _ATTOSECONDS["us"]
_MONTHS = {"Y": 12, "M": 1}


@dataclass(frozen=True, order=True)
class _Time:
    """An exact date or duration. `ticks` are attoseconds, from 1970 for a date, unless the kind names another unit."""

    kind: Literal["naive", "zoned", "duration", "months", "unitless"]
    ticks: int


def as_label(label: Any) -> Any:
    """Return a NumPy or JAX scalar as the Python scalar of exactly its value, if there is one, and NaT as None."""
    if getattr(label, "ndim", None) == 0:
        label = np.asarray(label)[()]
    if isinstance(label, TIME_TYPES) and is_missing(label):
        return None
    if not isinstance(label, np.datetime64 | np.timedelta64):
        return label.item() if isinstance(label, np.generic) else label
    time = _numpy_time(label)
    if time.kind in ("naive", "duration") and time.ticks % _MICROSECOND == 0:
        # Python's dates end at the years 1 and 9999.
        with suppress(OverflowError):
            span = datetime.timedelta(microseconds=time.ticks // _MICROSECOND)
            if time.kind == "duration":
                return span
            return (_EPOCH + span).date() if np.datetime_data(label.dtype)[0] in tuple("YMWD") else _EPOCH + span
    return label


def as_labels(labels: Iterable[Any], name: str) -> tuple[Any, ...]:
    """Return `as_label` of each entry of a list, an array or a series."""
    series = nw.from_native(labels, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and series.dtype.is_temporal():
        labels = series_labels(series, name)
    # The entries of a single column are arrays of one value.
    return tuple(as_label(label[0] if getattr(label, "shape", None) == (1,) else label) for label in labels)


def series_labels(series: nw.Series, name: str) -> Shaped[np.ndarray, " rows"]:
    """Return the entries of a series, with the nanoseconds that polars drops when it makes Python objects."""
    dtype = series.dtype
    if series.implementation.is_pandas_like() or not dtype.is_temporal() or series.null_count():
        return series_entries(series)
    zone = getattr(dtype, "time_zone", None)
    if getattr(dtype, "time_unit", None) == "ns":
        if zone is None:
            return series.to_numpy()
        in_utc = series.dt.timestamp("ns").to_numpy()
        # Only pandas has a type with both nanoseconds and a time zone.
        with suppress(ImportError):
            if np.any(in_utc % 1000):
                import pandas

                return pandas.to_datetime(in_utc, unit="ns", utc=True).tz_convert(zone).to_numpy(object)
    distinct = series.unique().to_list()
    if len(set(map(label_key, distinct))) < len(distinct):
        raise ValueError(
            f"`{name}` has times less than a microsecond apart, which Python's `datetime` cannot tell apart. "
            "Round them, or cast them to integers."
        )
    return series_entries(series)


def label_key(label: Any) -> Any:
    """Return a value that is equal for the same label under any type, and that sorts dates and durations by time.

    A day is the same as its midnight. A date with a time zone is never the same as one without.
    """
    if isinstance(label, tuple):
        return tuple(map(label_key, label))
    if not isinstance(label, TIME_TYPES) or is_missing(label):
        return label
    if isinstance(label, np.datetime64 | np.timedelta64):
        return _numpy_time(label)
    zoned = isinstance(label, datetime.datetime) and label.utcoffset() is not None
    if hasattr(label, "asm8"):
        # This is pandas' own count, in UTC and with its nanoseconds.
        time = _numpy_time(label.asm8)
        return replace(time, kind="zoned") if zoned else time
    if isinstance(label, datetime.timedelta):
        return _Time("duration", _ticks(label))
    if not isinstance(label, datetime.datetime):
        return _Time("naive", _ticks(label - _EPOCH.date()))
    return _Time("zoned" if zoned else "naive", _ticks(label - _EPOCH.replace(tzinfo=datetime.UTC if zoned else None)))


def listed_key(label: Any) -> Hashable:
    """Return what must differ between a prior's labels, among which a day and its midnight may be two groups."""
    if isinstance(label, tuple):
        return tuple(map(listed_key, label))
    return label_key(label), type(label) is datetime.date


def find_label(known: Sequence[Any], label: Any) -> int | None:
    """Return the place of one label among the known ones, or None if it is not there."""
    label = as_label(label)
    try:
        hash(label)
    except TypeError:
        return None
    # A label is usually given as it is kept, and then the others need no keys. NumPy has deprecated comparing
    # a duration with an integer, and a program may turn that warning into an error.
    with suppress(TypeError, ValueError, OverflowError, DeprecationWarning):
        if listed_key(known[code := known.index(label)]) == listed_key(label):
            return code
    (code,) = _find_exactly(known, [label])
    if code < 0 and (_may_be_cut(label) or isinstance(label, float)):
        (code,) = find_labels(known, [label])
    return None if code < 0 else code


def find_labels(known: Sequence[Any], labels: Sequence[Any]) -> list[int]:
    """Return the place of each of some distinct labels among the known ones, or -1 if it is not there.

    Polars hands out Python's types, which stop at microseconds. Such a value stands for a finer one within its
    microsecond, as long as neither side has a second value there. A float stands for the decimal that it prints as.
    """
    codes = _find_exactly(known, labels)
    if -1 not in codes:
        return codes
    decimals = {label: code for code, label in enumerate(known) if isinstance(label, Decimal)}
    for at, label in enumerate(labels):
        if codes[at] < 0 and isinstance(label, float):
            codes[at] = decimals.get(Decimal(str(label)), -1)
    ours, theirs = ([_microsecond_of(label) for label in side] for side in (known, labels))
    code_of = {key: code for code, key in enumerate(ours)}
    count = Counter(ours + theirs)
    for at, key in enumerate(theirs):
        alone = codes[at] < 0 and key in code_of and count[key] == 2
        if alone and (_may_be_cut(labels[at]) or _may_be_cut(known[code_of[key]])):
            codes[at] = code_of[key]
    return codes


def _find_exactly(known: Sequence[Any], labels: Sequence[Any]) -> list[int]:
    # Equal numbers hash alike, so True and 1.0 both find the code 1.
    as_listed, by_value = ({key(label): code for code, label in enumerate(known)} for key in (listed_key, label_key))
    return [as_listed.get(listed_key(label), by_value.get(label_key(label), -1)) for label in labels]


def _may_be_cut(label: Any) -> bool:
    return type(label) in (datetime.datetime, datetime.timedelta)


def _microsecond_of(label: Any) -> Hashable:
    key = label_key(label)
    if isinstance(key, _Time) and key.kind in ("naive", "zoned", "duration"):
        return replace(key, ticks=key.ticks // _MICROSECOND)
    return key


def _ticks(span: datetime.timedelta) -> int:
    return span // datetime.timedelta(microseconds=1) * _MICROSECOND


def _numpy_time(value: np.datetime64 | np.timedelta64) -> _Time:
    """Count in Python's integers, since NumPy's conversions between units overflow silently."""
    is_date = isinstance(value, np.datetime64)
    if is_date and np.datetime_data(value.dtype)[0] in _MONTHS:
        value = value.astype("datetime64[D]")
    unit, step = np.datetime_data(value.dtype)
    count = step * int(value.astype(np.int64))
    if unit in _ATTOSECONDS:
        return _Time("naive" if is_date else "duration", count * _ATTOSECONDS[unit])
    return _Time("months", count * _MONTHS[unit]) if unit in _MONTHS else _Time("unitless", count)
