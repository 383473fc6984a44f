"""`Draws` in a file.

Version 1 is an archive (see `furbi_numpyro.archive`) with an array for each array of `Draws` that is not None, under
the attribute's name, and with "units_shift", "units_scale" and "sample_0", "sample_1", ... The header has the other
attributes, the names of the "samples" in that order, and the "columns"; "thinning" and "other_measures" may be absent.
Every later release must read it.
"""

import datetime
import math
import os
from collections.abc import Hashable
from typing import Any

import numpy as np

from furbi_numpyro import inputs
from furbi_numpyro.archive import read_archive, write_archive
from furbi_numpyro.posterior.draws import Draws, Units

KIND = "posterior"
VERSION = 1

_FACTS = ("site", "form", "method", "normal_likelihood")
_ARRAYS = ("log_weights", "atoms", "num_clusters", "truncated_mass", "truncation_error", "diverging", "group")
_OPTIONAL_ARRAYS = ("labels", "obs", "observed", "noise_scale")


def save(draws: Draws, path: str | os.PathLike[str]) -> None:
    header = {name: getattr(draws, name) for name in _FACTS}
    header |= {"samples": list(draws.samples), "group_labels": _encode(draws.group_labels), "columns": None}
    header |= {"thinning": draws.thinning, "other_measures": list(draws.other_measures)}
    arrays = {name: getattr(draws, name) for name in _ARRAYS + _OPTIONAL_ARRAYS if getattr(draws, name) is not None}
    arrays |= {f"sample_{place}": values for place, values in enumerate(draws.samples.values())}
    if draws.units is not None:
        header["columns"] = _encode(draws.units.columns)
        arrays |= {"units_shift": draws.units.shift, "units_scale": draws.units.scale}
    write_archive(path, KIND, VERSION, header, arrays)


def load(path: str | os.PathLike[str]) -> Draws:
    _, header, arrays = read_archive(path, KIND, VERSION)
    try:
        fields: dict[str, Any] = {name: header[name] for name in _FACTS} | {name: arrays[name] for name in _ARRAYS}
        fields |= {name: arrays.get(name) for name in _OPTIONAL_ARRAYS}
        fields["samples"] = {name: arrays[f"sample_{place}"] for place, name in enumerate(header["samples"])}
        fields |= {"thinning": header.get("thinning", 1), "other_measures": tuple(header.get("other_measures", ()))}
        if "units_shift" in arrays:
            fields["units"] = Units(arrays["units_shift"], arrays["units_scale"], _decode(header["columns"]))
        return Draws(**fields, group_labels=_decode(header["group_labels"]))
    except KeyError as error:
        raise ValueError(
            f"{os.fspath(path)!r} is damaged: it lacks {error}. Copy it again, or write it anew."
        ) from None


def _encode(label: Hashable) -> Any:
    """JSON's own scalars stay as they are, a tuple is a list, and anything else is `{type: text}`."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return [_encode(part) for part in label]
    if isinstance(label, float) and not math.isfinite(label):
        return {"float": str(label)}
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    if isinstance(label, datetime.date):
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    # Refusing would cost the user the fit.
    inputs.warn(f"A file cannot hold a {type(label).__name__}: the label is saved as the text {str(label)!r}.")
    return str(label)


def _decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(map(_decode, stored))
    if not isinstance(stored, dict):
        return stored
    ((kind, text),) = stored.items()
    readers: dict[str, Any] = {
        "float": float,
        "bytes": bytes.fromhex,
        "date": datetime.date.fromisoformat,
        "datetime": datetime.datetime.fromisoformat,
    }
    return readers[kind](text)
