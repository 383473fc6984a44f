"""Labels of any type as JSON, for files."""

import datetime
import math
import zoneinfo
from collections.abc import Hashable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from furbi_numpyro.inputs.labels import as_label
from furbi_numpyro.inputs.messages import warn


def encode_label(label: Hashable) -> Any:
    """JSON's own scalars stay as they are, a tuple is a list, and anything else is `{type: value}`."""
    label = as_label(label)
    if isinstance(label, tuple):
        return [encode_label(part) for part in label]
    if (time := _encode_time(label)) is not None:
        return time
    if isinstance(label, Decimal):
        return {"decimal": str(label)}
    if _is_from_pandas(label) and type(label).__name__ == "Interval":
        return {"interval": [str(label), encode_label((label.left, label.right)), label.closed]}
    if isinstance(label, float) and not math.isfinite(label):
        return {"float": str(label)}
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    if isinstance(label, datetime.date):
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    # Refusing would cost the user the fit.
    warn(f"A file cannot hold a {type(label).__name__}: the label is saved as the text {str(label)!r}.")
    return str(label)


def _is_from_pandas(label: Any) -> bool:
    return type(label).__module__.partition(".")[0] == "pandas"


def _encode_time(label: Any) -> dict[str, Any] | None:
    """Encode a date or a duration that an ISO date cannot hold exactly, and return None for any other label."""
    kind = type(label).__name__
    from_pandas = _is_from_pandas(label)
    # The zones of `zoneinfo` have a key, and those of pytz a `zone`.
    zone = getattr(tzinfo := getattr(label, "tzinfo", None), "key", None) or getattr(tzinfo, "zone", None)
    if from_pandas and kind == "Period":
        return {"pandas": [kind, str(label), label.ordinal, label.freqstr]}
    if from_pandas and kind in ("Timestamp", "Timedelta"):
        offset = None if tzinfo is None else label.utcoffset().total_seconds()
        return {"pandas": [kind, str(label), _encode_time(label.asm8), [offset, zone]]}
    if isinstance(label, np.datetime64 | np.timedelta64):
        return {"numpy": [int(label.astype(np.int64)), label.dtype.name]}
    if isinstance(label, datetime.datetime) and zone:
        return {"zoned": [label.isoformat(), zone]}
    if isinstance(label, datetime.time):
        return {"time": [label.isoformat(), zone]}
    if isinstance(label, datetime.timedelta):
        return {"timedelta": [label.days, label.seconds, label.microseconds]}
    return None


def decode_label(stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(map(decode_label, stored))
    if not isinstance(stored, dict):
        return stored
    ((kind, value),) = stored.items()
    readers: dict[str, Any] = {
        "float": float,
        "bytes": bytes.fromhex,
        "date": datetime.date.fromisoformat,
        "datetime": datetime.datetime.fromisoformat,
        "zoned": lambda parts: _in_zone(datetime.datetime.fromisoformat(parts[0]), parts[1]),
        "time": lambda parts: _decode_time_of_day(*parts),
        "timedelta": lambda parts: datetime.timedelta(*parts),
        "numpy": lambda parts: np.int64(parts[0]).astype(parts[1]),
        "pandas": lambda parts: _decode_pandas(*parts),
        "decimal": Decimal,
        "interval": lambda parts: _decode_interval(*parts),
        "missing": _decode_missing,
    }
    return readers[kind](value)


def _decode_interval(text: str, ends: Any, closed: str) -> Any:
    try:
        import pandas
    except ImportError:
        warn(f"The label {text!r} is read as text, since an Interval needs pandas, which is not installed.")
        return text
    return pandas.Interval(*decode_label(ends), closed=closed)


def _decode_missing(mark: str) -> Any:
    """Return the mark "NA" or "NaT" of pandas, or None where that is not installed."""
    try:
        import pandas
    except ImportError:
        return None
    return {"NA": pandas.NA, "NaT": pandas.NaT}[mark]


def _decode_time_of_day(text: str, zone: str | None) -> datetime.time:
    time = datetime.time.fromisoformat(text)
    return time.replace(tzinfo=time.tzinfo or _zone(zone))


def _decode_pandas(kind: str, text: str, value: Any, detail: Any) -> Any:
    """Rebuild a Period from its ordinal and frequency, or a Timestamp or Timedelta from its NumPy value and zone."""
    value = decode_label(value)
    offset, zone = (None, None) if kind == "Period" else detail
    try:
        import pandas
    except ImportError:
        if kind != "Period" and offset is None:
            return as_label(value)
        if kind != "Period" and isinstance(as_label(value), datetime.datetime):
            return _in_zone(datetime.datetime.fromisoformat(text), zone)
        warn(f"The label {text!r} is read as text, since a {kind} needs pandas, which is not installed.")
        return text
    if kind == "Period":
        return pandas.Period(ordinal=value, freq=detail)
    if kind == "Timedelta":
        return pandas.Timedelta(value)
    if offset is None:
        return pandas.Timestamp(value)
    fixed = datetime.timezone(datetime.timedelta(seconds=offset))
    return pandas.Timestamp(value).tz_localize("UTC").tz_convert(_zone(zone) or fixed)


def _in_zone(instant: datetime.datetime, zone: str | None) -> datetime.datetime:
    """Give an instant its named zone, or leave it its offset where the clocks there would show another time."""
    for fold in (0, 1):
        if (named := instant.replace(tzinfo=_zone(zone), fold=fold)).utcoffset() == instant.utcoffset():
            return named
    return instant


def _zone(name: str | None) -> datetime.tzinfo | None:
    """Find a time zone, or return None if this machine lacks it; the saved offset still gives the instant."""
    with suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return None if name is None else zoneinfo.ZoneInfo(name)
    return None
