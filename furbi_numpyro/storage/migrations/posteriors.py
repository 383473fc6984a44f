"""Saved posteriors of the versions before 5.

| Version | Adds |
|---|---|
| 1 | the measure, the rows, "sample_0" and so on, and a linear encoding's "units_shift", "units_scale" and "columns" |
| 2 | "bounds", "values" and a table's "schema"; its decimals and intervals are text |
| 3 | decimals and intervals as labels, the "bounds" of a column, nested columns, and the axes of a frame of pandas |
| 4 | "named_atoms" and a "plate" |

Each of them may lack a field that it has no use for. Their "group_labels" and "columns" have only the types that
version 1 reads, and "exact_group_labels" or "exact_columns" stands beside them where that loses something.
"""

import re
from typing import Any

import numpy as np

from furbi_numpyro.storage.archive import Arrays
from furbi_numpyro.storage.label_json import encode_label

Header = dict[str, Any]

# The fields of the draws that some release lacked, or left out, and the values that they stood for.
ABSENT: Header = dict.fromkeys(["device", "plate_index", "waited_for", "signature", "own_atoms", "periods", "shifts"])
ABSENT |= {"thinning": 1, "other_measures": ()}
# Those of a table's schema.
ABSENT_IN_SCHEMA = {"group_constants": (), "slip_share": 0.0}
# Those of a column of numbers.
ABSENT_IN_COLUMN = {"bounds": (-np.inf, np.inf)}

_ARROW_DECIMAL = re.compile(r"decimal\d+\(\d+, -?\d+\)\[pyarrow\]")


def upgraded(version: int, header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Returns today's header and arrays."""
    if version >= 5:
        return header, arrays
    header = ABSENT | dict.fromkeys(["named_atoms", "plate", "table"]) | header
    header |= {name: header.get(name) or {"dict": []} for name in ("params", "moves", "other_draws")}
    header["samples"] = {"dict": [[name, f"sample_{place}"] for place, name in enumerate(header["samples"])]}
    header["group_labels"] = header.get("exact_group_labels", header["group_labels"])
    header["encoding"] = _encoding(header, arrays)
    header["table"] = header["table"] and upgraded_table(header["table"])
    for name in lacking_masses(header["other_measures"], dict(header["other_draws"]["dict"])):
        header["other_draws"]["dict"].append([name, "unknown_mass"])
        arrays["unknown_mass"] = np.full(arrays["diverging"].shape, np.nan)
    return header, arrays


def lacking_masses(other_measures: Any, other_draws: dict[str, Any]) -> list[str]:
    """Names the truncated masses of the other FuRBI sites, where only their weights and atoms were kept."""
    names = (f"{site}_truncated_mass" for site in other_measures if f"{site}_weights" in other_draws)
    return [name for name in names if name not in other_draws]


def upgraded_table(table: Header) -> Header:
    """Returns today's header of a stored table."""
    if table["library"] != "pandas" or "columns" in table:
        return table
    names, _ = table["names"]
    # A frame whose columns are all tuples had them as levels.
    are_levels = all(isinstance(name, list) and len(name) == len(names[0]) for name in names)
    levels = list(map(list, zip(*names, strict=True))) if are_levels else [names]
    inferred = {frozenset([int]): "int64", frozenset([str]): "str"}
    types = [inferred.get(frozenset(map(type, level)), "object") for level in levels]
    parts = [{"type": kind, "labels": level} for kind, level in zip(types, levels, strict=True)]
    columns = {"names": [None] * len(levels), "parts": parts}
    return table | {"index": {}, "columns": columns, "parts": list(map(_with_typed_text, table["parts"]))}


def _with_typed_text(part: Header) -> Header:
    """Makes decimals of their text again. Intervals stay text, as they are among the fit's levels."""
    if _ARROW_DECIMAL.fullmatch(part["type"]):
        return part | {"labels": [text and {"decimal": text} for text in part["labels"]]}
    if "categories" in part:
        return part | {"categories": _with_typed_text(part["categories"])}
    return part | {"type": "object"} if part["type"].startswith("interval") else part


def _encoding(header: Header, arrays: Arrays) -> Header | None:
    if "schema" in header:
        schema = {name: encode_label(value) for name, value in ABSENT_IN_SCHEMA.items()} | header["schema"]
        absent = {name: encode_label(value) for name, value in ABSENT_IN_COLUMN.items()}
        return {"schema": schema | {"codings": [absent | x if "map" in x else x for x in schema["codings"]]}}
    if "units_shift" not in arrays:
        return None
    columns = header.get("exact_columns", header["columns"])
    return {"shift": arrays["units_shift"].tolist(), "scale": arrays["units_scale"].tolist(), "columns": columns}
