"""`Draws` in a file.

Version 1 is an archive (see `furbi_numpyro.archive`) with an array for each array of `to_fields` that is not None,
under the field's name, and with "units_shift", "units_scale" and "sample_0", "sample_1", ... The header has the other
fields, the names of the "samples" in that order, and the "columns"; "thinning" and "other_measures" may be absent.
The "group_labels" and "columns" hold only the types that every release reads. Where that loses something of a date or
a duration, "exact_group_labels" or "exact_columns" stands beside them. "params", "moves" and "other_draws", if
present, nest the names of their arrays. A "table" is the header of a `StoredTable`, whose arrays start with "table_".

Version 2 adds "bounds", "values" and a "schema", without which its rows would be misread.

Version 3 adds to each numeric coding of the "schema" its "bounds", a pair of floats that may be infinite, and to
that of a nested column the "outer" coding and its "outer_places". It adds the
labels `{"decimal": text}` and `{"interval": [text, [left, right], closed]}`, the entry `{"missing": "NA" or "NaT"}` in
a column of objects, and an "arrow" stream for a table or a column whose types Parquet or a name would not keep. Earlier
versions have decimals and intervals as text.

Version 4 adds "named_atoms", which nests the names of the atoms' parts in place of the array "atoms", and the name of a
"plate" of measures. All the arrays of `to_fields` but those of `_SHARED` then have that plate's entries on a first
axis. One entry that is saved alone has its "plate_index", in any version, and a run that went on until it
converged says what it "waited_for".

Version 5 adds "own_atoms", the number of each site's last slots on which the groups are not tied, and "periods", which
nests those of any angles. "shifts" nests a table's "centres" of groups, its "factors", each with coordinates, boxes
and nodes, and their "effects" and "shifts". The "schema" has "group_constants" and a "slip_share".
A fit of a user's own model has that model's "signature", in any version.

A fit is written in the lowest version that holds it: 5 with any of those, 4 with named atoms or a plate, 3 if it has
a schema or anything else that version 3 adds, 2 if it has "bounds", and otherwise 1. Every later release must read all
five.
"""

import os
from collections.abc import Hashable
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from furbi_numpyro import inputs
from furbi_numpyro.archive import read_archive, write_archive
from furbi_numpyro.columns.schema import Schema
from furbi_numpyro.inputs.frame_storage import NEWER_TABLE_KEYS, StoredTable
from furbi_numpyro.inputs.label_json import NEWER_LABEL_KEYS, decode_label, encode_label
from furbi_numpyro.posterior.encodings.affine import Affine
from furbi_numpyro.posterior.io.fields import Fields, from_fields, to_fields
from furbi_numpyro.posterior.plates import AnyDraws, PlateDraws

KIND = "posterior"
VERSION = 5

_FACTS = ("site", "form", "method", "normal_likelihood")
_OPTIONAL_FACTS = ("thinning", "other_measures", "device", "plate_index", "waited_for", "signature", "own_atoms")
_ARRAYS = ("log_weights", "atoms", "num_clusters", "truncated_mass", "truncation_error", "diverging", "group")
_OPTIONAL_ARRAYS = ("labels", "obs", "observed", "noise_scale", "entropy", "log_likelihood", "bounds", "values")
_TREES = ("params", "moves", "other_draws", "periods", "shifts")
# All the entries of a plate share these arrays, and each has its own of the others.
_SHARED = ("diverging", "log_likelihood")
_BY_ENTRY = tuple(name for name in _ARRAYS + _OPTIONAL_ARRAYS if name not in _SHARED)


def save(draws: AnyDraws, path: str | os.PathLike[str]) -> None:
    """Writes the draws in the lowest version that holds them."""
    fields = to_fields(draws.entries[0])
    if isinstance(draws, PlateDraws):
        fields |= draws.gather(lambda entry: _by_entry(to_fields(entry)), axis=0) | {"plate_index": None}
    if isinstance(fields["atoms"], dict):
        fields |= {"atoms": None, "named_atoms": fields["atoms"]}
    present = {name for name, value in fields.items() if value is not None}
    header = {name: fields[name] for name in _FACTS}
    header |= {"samples": list(fields["samples"]), "columns": None} | _entries("group_labels", fields["group_labels"])
    header |= {name: fields[name] for name in _OPTIONAL_FACTS}
    arrays = {name: fields[name] for name in _ARRAYS + _OPTIONAL_ARRAYS if name in present}
    arrays |= {f"sample_{place}": values for place, values in enumerate(fields["samples"].values())}
    if "units" in present:
        header |= _entries("columns", fields["units"].columns)
        arrays |= {"units_shift": fields["units"].shift, "units_scale": fields["units"].scale}
    header |= {name: _nesting(fields[name], arrays) for name in (*_TREES, "named_atoms") if name in present}
    if isinstance(draws, PlateDraws):
        header["plate"] = draws.plate
    if "table" in present:
        stored = StoredTable.of(fields["table"])
        header["table"] = stored.header
        arrays |= stored.arrays
    if "schema" in present:
        header["schema"] = fields["schema"].to_json()
    write_archive(path, KIND, _lowest_version(header, arrays), header, arrays)


def load(path: str | os.PathLike[str]) -> AnyDraws:
    """Reads the draws from a file of any version."""
    _, header, arrays = read_archive(path, KIND, VERSION)
    try:
        fields = _read_fields(header, arrays)
    except KeyError as error:
        raise ValueError(
            f"{os.fspath(path)!r} is damaged: it lacks {error}. Copy it again, or write it anew."
        ) from None
    if "plate" not in header:
        return from_fields(fields)
    entries = (
        fields | jax.tree.map(itemgetter(index), _by_entry(fields)) | {"plate_index": index}
        for index in range(len(fields["group"]))
    )
    return PlateDraws(header["plate"], tuple(map(from_fields, entries)))


def _by_entry(fields: Fields) -> Fields:
    return {name: fields[name] for name in _BY_ENTRY}


def _read_fields(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Fields:
    if "named_atoms" in header:
        arrays = arrays | {"atoms": _nested(header["named_atoms"], arrays)}
    fields: Fields = {name: header[name] for name in _FACTS} | {name: arrays[name] for name in _ARRAYS}
    fields |= {name: header[name] for name in _OPTIONAL_FACTS if name in header}
    fields |= {name: arrays.get(name) for name in _OPTIONAL_ARRAYS}
    fields |= {name: _nested(header.get(name), arrays) for name in _TREES}
    fields["samples"] = {name: arrays[f"sample_{place}"] for place, name in enumerate(header["samples"])}
    fields["group_labels"] = _labels(header, "group_labels")
    if "units_shift" in arrays:
        fields["units"] = Affine(arrays["units_shift"], arrays["units_scale"], _labels(header, "columns"))
    if "table" in header:
        of_table = {name: values for name, values in arrays.items() if name.startswith("table_")}
        fields["table"] = StoredTable(header["table"], of_table)
    if "schema" in header:
        fields["schema"] = Schema.from_json(header["schema"])
    return fields


def _lowest_version(header: dict[str, Any], arrays: dict[str, Any]) -> int:
    schema = header.get("schema", {})
    if (
        header["own_atoms"]
        or header.keys() & {"periods", "shifts"}
        or schema.get("slip_share")
        or schema.get("group_constants")
    ):
        return 5
    if "named_atoms" in header or "plate" in header:
        return 4
    if "schema" in header or _has_key(header, NEWER_LABEL_KEYS | NEWER_TABLE_KEYS):
        return 3
    return 2 if "bounds" in arrays else 1


def _has_key(stored: Any, keys: frozenset[str]) -> bool:
    """Tells whether a part of the header has one of the keys, at any depth. No key there is a name of the user's."""
    if isinstance(stored, dict):
        return not keys.isdisjoint(stored) or _has_key(list(stored.values()), keys)
    return isinstance(stored, list) and any(_has_key(part, keys) for part in stored)


def _nesting(tree: Any, arrays: dict[str, Any]) -> Any:
    """Describes a pytree for the header, and adds its leaves to `arrays`, where the description names them."""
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
    plain = encode_label(labels, exact=False)
    exact = encode_label(labels, exact=True)
    return {name: plain} if plain == exact else {name: plain, f"exact_{name}": exact}


def _labels(header: dict[str, Any], name: str) -> Any:
    return decode_label(header.get(f"exact_{name}", header[name]))
