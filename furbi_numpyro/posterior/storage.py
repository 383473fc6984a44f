"""`Draws` in a file.

Version 1 is an archive (see `furbi_numpyro.archive`) with an array for each array of `Draws` that is not None, under
the attribute's name, and with "units_shift", "units_scale" and "sample_0", "sample_1", ... The header has the other
attributes, the names of the "samples" in that order, and the "columns"; "thinning" and "other_measures" may be absent.
The "group_labels" and "columns" hold only the types that every release reads. Where that loses something of a date or
a duration, "exact_group_labels" or "exact_columns" stands beside them. "params", "moves" and "other_draws", if
present, nest the names of their arrays. A "table" is the header of a `StoredTable`, whose arrays start with "table_".

Version 2 adds "bounds", "values" and a "schema", without which its rows would be misread.

Version 3 adds to each numeric coding of the "schema" its "bounds", a pair of floats that may be infinite. It adds the
labels `{"decimal": text}` and `{"interval": [text, [left, right], closed]}`, the entry `{"missing": "NA" or "NaT"}` in
a column of objects, and an "arrow" stream for a table or a column whose types Parquet or a name would not keep. Earlier
versions have decimals and intervals as text.

A fit is written in the lowest version that holds it: 3 if it has a schema or anything else that version 3 adds, 2 if it
has "bounds", and otherwise 1. Every later release must read all three.
"""

import os
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from furbi_numpyro import inputs
from furbi_numpyro.archive import read_archive, write_archive
from furbi_numpyro.columns.schema import Schema
from furbi_numpyro.inputs.frame_storage import NEWER_TABLE_KEYS, StoredTable
from furbi_numpyro.inputs.label_json import NEWER_LABEL_KEYS, decode_label, encode_label
from furbi_numpyro.posterior.draws import Draws, Units

KIND = "posterior"
VERSION = 3

_FACTS = ("site", "form", "method", "normal_likelihood")
_ARRAYS = ("log_weights", "atoms", "num_clusters", "truncated_mass", "truncation_error", "diverging", "group")
_OPTIONAL_ARRAYS = ("labels", "obs", "observed", "noise_scale", "entropy", "log_likelihood", "bounds", "values")
_TREES = ("params", "moves", "other_draws")


def save(draws: Draws, path: str | os.PathLike[str]) -> None:
    header = {name: getattr(draws, name) for name in _FACTS}
    header |= {"samples": list(draws.samples), "columns": None} | _entries("group_labels", draws.group_labels)
    header |= {"thinning": draws.thinning, "other_measures": list(draws.other_measures), "device": draws.device}
    arrays = {name: getattr(draws, name) for name in _ARRAYS + _OPTIONAL_ARRAYS if getattr(draws, name) is not None}
    arrays |= {f"sample_{place}": values for place, values in enumerate(draws.samples.values())}
    if draws.units is not None:
        header |= _entries("columns", draws.units.columns)
        arrays |= {"units_shift": draws.units.shift, "units_scale": draws.units.scale}
    header |= {name: _nesting(getattr(draws, name), arrays) for name in _TREES if getattr(draws, name) is not None}
    if draws.table is not None:
        stored = StoredTable.of(draws.table)
        header["table"], arrays = stored.header, arrays | stored.arrays
    header |= {} if draws.schema is None else {"schema": draws.schema.to_json()}
    write_archive(path, KIND, _lowest_version(draws, header), header, arrays)


def load(path: str | os.PathLike[str]) -> Draws:
    _, header, arrays = read_archive(path, KIND, VERSION)
    try:
        fields: dict[str, Any] = {name: header[name] for name in _FACTS} | {name: arrays[name] for name in _ARRAYS}
        fields |= {name: arrays.get(name) for name in _OPTIONAL_ARRAYS}
        fields["samples"] = {name: arrays[f"sample_{place}"] for place, name in enumerate(header["samples"])}
        fields |= {"thinning": header.get("thinning", 1), "other_measures": tuple(header.get("other_measures", ()))}
        fields["device"] = header.get("device")
        if "units_shift" in arrays:
            fields["units"] = Units(arrays["units_shift"], arrays["units_scale"], _labels(header, "columns"))
        fields |= {name: _nested(header.get(name), arrays) for name in _TREES}
        if "table" in header:
            fields["table"] = StoredTable(
                header["table"], {key: x for key, x in arrays.items() if key.startswith("table_")}
            )
        fields["schema"] = Schema.from_json(header["schema"]) if "schema" in header else None
        return Draws(**fields, group_labels=_labels(header, "group_labels"))
    except KeyError as error:
        raise ValueError(
            f"{os.fspath(path)!r} is damaged: it lacks {error}. Copy it again, or write it anew."
        ) from None


def _lowest_version(draws: Draws, header: dict[str, Any]) -> int:
    if draws.schema is not None or _has_key(header, NEWER_LABEL_KEYS | NEWER_TABLE_KEYS):
        return 3
    return 1 if draws.bounds is None else 2


def _has_key(stored: Any, keys: frozenset[str]) -> bool:
    """Tells whether a part of the header has one of the keys, at any depth. No key there is a name of the user's."""
    if isinstance(stored, dict):
        return not keys.isdisjoint(stored) or _has_key(list(stored.values()), keys)
    return isinstance(stored, list) and any(_has_key(part, keys) for part in stored)


def _nesting(tree: Any, arrays: dict[str, Any]) -> Any:
    """Describe a pytree for the header, and add its leaves to `arrays`, where the description names them."""
    if tree is None:
        return None
    if isinstance(tree, np.ndarray | np.generic | int | float):
        arrays[name := f"leaf_{len(arrays)}"] = tree
        return name
    if type(tree) is dict:
        return {"dict": [[encode_label(key, exact=True), _nesting(part, arrays)] for key, part in tree.items()]}
    if type(tree) not in (list, tuple):
        inputs.warn(f"A file cannot hold a {type(tree).__name__}: such a param is saved as the list of its arrays.")
        tree = jax.tree.leaves(tree)
    return {type(tree).__name__: [_nesting(part, arrays) for part in tree]}


def _nested(nesting: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(nesting, dict):
        return None if nesting is None else arrays[nesting]
    ((kind, parts),) = nesting.items()
    if kind == "dict":
        return {decode_label(key): _nested(part, arrays) for key, part in parts}
    return (tuple if kind == "tuple" else list)(_nested(part, arrays) for part in parts)


def _entries(name: str, labels: tuple[Hashable, ...] | None) -> dict[str, Any]:
    plain, exact = encode_label(labels, exact=False), encode_label(labels, exact=True)
    return {name: plain} if plain == exact else {name: plain, f"exact_{name}": exact}


def _labels(header: dict[str, Any], name: str) -> Any:
    return decode_label(header.get(f"exact_{name}", header[name]))
