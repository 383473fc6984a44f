"""`Draws` in a file.

Version 1 is an archive (see `furbi_numpyro.archive`) with an array for each array of `Draws` that is not None, under
the attribute's name, and with "units_shift", "units_scale" and "sample_0", "sample_1", ... The header has the other
attributes, the names of the "samples" in that order, and the "columns"; "thinning" and "other_measures" may be absent.
The "group_labels" and "columns" hold only the types that every release reads. Where that loses something of a date or
a duration, "exact_group_labels" or "exact_columns" stands beside them. "params" and "moves", if present, nest
the names of their arrays. Every later release must read it.
"""

import datetime
import math
import os
import zoneinfo
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from furbi_numpyro import inputs
from furbi_numpyro.archive import read_archive, write_archive
from furbi_numpyro.inputs.group_labels import as_label
from furbi_numpyro.posterior.draws import Draws, Units

KIND = "posterior"
VERSION = 1

_FACTS = ("site", "form", "method", "normal_likelihood")
_ARRAYS = ("log_weights", "atoms", "num_clusters", "truncated_mass", "truncation_error", "diverging", "group")
_OPTIONAL_ARRAYS = ("labels", "obs", "observed", "noise_scale", "entropy", "log_likelihood")
_TREES = ("params", "moves")


def save(draws: Draws, path: str | os.PathLike[str]) -> None:
    header = {name: getattr(draws, name) for name in _FACTS}
    header |= {"samples": list(draws.samples), "columns": None} | _entries("group_labels", draws.group_labels)
    header |= {"thinning": draws.thinning, "other_measures": list(draws.other_measures)}
    arrays = {name: getattr(draws, name) for name in _ARRAYS + _OPTIONAL_ARRAYS if getattr(draws, name) is not None}
    arrays |= {f"sample_{place}": values for place, values in enumerate(draws.samples.values())}
    if draws.units is not None:
        header |= _entries("columns", draws.units.columns)
        arrays |= {"units_shift": draws.units.shift, "units_scale": draws.units.scale}
    header |= {name: _nesting(getattr(draws, name), arrays) for name in _TREES if getattr(draws, name) is not None}
    write_archive(path, KIND, VERSION, header, arrays)


def load(path: str | os.PathLike[str]) -> Draws:
    _, header, arrays = read_archive(path, KIND, VERSION)
    try:
        fields: dict[str, Any] = {name: header[name] for name in _FACTS} | {name: arrays[name] for name in _ARRAYS}
        fields |= {name: arrays.get(name) for name in _OPTIONAL_ARRAYS}
        fields["samples"] = {name: arrays[f"sample_{place}"] for place, name in enumerate(header["samples"])}
        fields |= {"thinning": header.get("thinning", 1), "other_measures": tuple(header.get("other_measures", ()))}
        if "units_shift" in arrays:
            fields["units"] = Units(arrays["units_shift"], arrays["units_scale"], _labels(header, "columns"))
        fields |= {name: _nested(header.get(name), arrays) for name in _TREES}
        return Draws(**fields, group_labels=_labels(header, "group_labels"))
    except KeyError as error:
        raise ValueError(
            f"{os.fspath(path)!r} is damaged: it lacks {error}. Copy it again, or write it anew."
        ) from None


def _nesting(tree: Any, arrays: dict[str, Any]) -> Any:
    """Describe a pytree for the header, and add its leaves to `arrays`, where the description names them."""
    if tree is None:
        return None
    if isinstance(tree, np.ndarray | np.generic | int | float):
        arrays[name := f"leaf_{len(arrays)}"] = tree
        return name
    if type(tree) is dict:
        return {"dict": [[_encode(key, exact=True), _nesting(part, arrays)] for key, part in tree.items()]}
    if type(tree) not in (list, tuple):
        inputs.warn(f"A file cannot hold a {type(tree).__name__}: such a param is saved as the list of its arrays.")
        tree = jax.tree.leaves(tree)
    return {type(tree).__name__: [_nesting(part, arrays) for part in tree]}


def _nested(nesting: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(nesting, dict):
        return None if nesting is None else arrays[nesting]
    ((kind, parts),) = nesting.items()
    if kind == "dict":
        return {_decode(key): _nested(part, arrays) for key, part in parts}
    return (tuple if kind == "tuple" else list)(_nested(part, arrays) for part in parts)


def _entries(name: str, labels: tuple[Hashable, ...] | None) -> dict[str, Any]:
    plain, exact = _encode(labels, exact=False), _encode(labels, exact=True)
    return {name: plain} if plain == exact else {name: plain, f"exact_{name}": exact}


def _labels(header: dict[str, Any], name: str) -> Any:
    return _decode(header.get(f"exact_{name}", header[name]))


def _encode(label: Hashable, *, exact: bool) -> Any:
    """JSON's own scalars stay as they are, a tuple is a list, and anything else is `{type: value}`."""
    label = as_label(label)
    if isinstance(label, tuple):
        return [_encode(part, exact=exact) for part in label]
    if exact and (time := _encode_time(label)) is not None:
        return time
    if isinstance(label, float) and not math.isfinite(label):
        return {"float": str(label)}
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    if isinstance(label, datetime.date):
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if exact:
        # Refusing would cost the user the fit.
        inputs.warn(f"A file cannot hold a {type(label).__name__}: the label is saved as the text {str(label)!r}.")
    return str(label)


def _encode_time(label: Any) -> dict[str, Any] | None:
    """Encode a date or a duration that an ISO date cannot hold exactly, and return None for any other label."""
    kind = type(label).__name__
    from_pandas = type(label).__module__.partition(".")[0] == "pandas"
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


def _decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(map(_decode, stored))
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
    }
    return readers[kind](value)


def _decode_time_of_day(text: str, zone: str | None) -> datetime.time:
    time = datetime.time.fromisoformat(text)
    return time.replace(tzinfo=time.tzinfo or _zone(zone))


def _decode_pandas(kind: str, text: str, value: Any, detail: Any) -> Any:
    """Rebuild a Period from its ordinal and frequency, or a Timestamp or Timedelta from its NumPy value and zone."""
    value, (offset, zone) = _decode(value), (None, None) if kind == "Period" else detail
    try:
        import pandas
    except ImportError:
        if kind != "Period" and offset is None:
            return as_label(value)
        if kind != "Period" and isinstance(as_label(value), datetime.datetime):
            return _in_zone(datetime.datetime.fromisoformat(text), zone)
        inputs.warn(f"The label {text!r} is read as text, since a {kind} needs pandas, which is not installed.")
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
