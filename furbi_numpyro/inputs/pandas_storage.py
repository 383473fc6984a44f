"""A frame of pandas as a header and arrays.

The header has the "names" of the columns and of the index's levels, and the "parts": those levels, then the columns.
"index" and "columns" say what else the two axes have. Version 0.2 neither writes nor needs them.

A part has the name of its "type", and its entries as the name of an "array", as a list of "labels", or as the name of
an "arrow" stream if it has an Arrow type that no name identifies. A categorical also has its "categories", which are a
part, and whether they are "ordered". A type of text also has its "storage".
"""

import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
from jaxtyping import Shaped

from furbi_numpyro.inputs import arrow
from furbi_numpyro.inputs.column_types import place_among
from furbi_numpyro.inputs.containers import is_missing
from furbi_numpyro.inputs.label_json import decode_label, encode_label
from furbi_numpyro.inputs.messages import warn

Arrays = dict[str, np.ndarray]
Part = dict[str, Any]

_ARROW_DECIMAL = re.compile(r"(decimal\d+)\((\d+), (-?\d+)\)\[pyarrow\]")


def frame_header(frame: Any, arrays: Arrays) -> dict[str, Any]:
    """Describes a frame, and adds to `arrays` those that the description names."""
    columns = [column for _, column in frame.items()]
    return {
        "names": encode_label((tuple(frame.columns), tuple(frame.index.names)), exact=True),
        "parts": [_part(each, arrays) for each in (*_levels(frame.index), *columns)],
        "index": _axis_facts(frame.index),
        "columns": {
            "names": encode_label(tuple(frame.columns.names), exact=True),
            "parts": [_part(level, arrays) for level in _levels(frame.columns)],
            **_axis_facts(frame.columns),
        },
    }


def rebuilt_frame(header: dict[str, Any], arrays: Arrays) -> Any:
    import pandas

    names, index_names = decode_label(header["names"])
    parts = [_series(part, arrays) for part in header["parts"]]
    frame = pandas.concat(parts[len(index_names) :], axis=1)
    frame.index = _axis(parts[: len(index_names)], index_names, header.get("index", {}))
    if (columns := header.get("columns")) is None:
        frame.columns = list(names)
    else:
        levels = [_series(part, arrays) for part in columns["parts"]]
        frame.columns = _axis(levels, decode_label(columns["names"]), columns)
    return frame


def add_array(array: np.ndarray, arrays: Arrays) -> str:
    """Adds an array under a new name, and returns that name."""
    name = f"table_{len(arrays)}"
    arrays[name] = array
    return name


def plain_part(column: Any, arrays: Arrays) -> Part:
    """Describes a column by the name of its type and its entries alone, for which pandas is not needed."""
    name = str(column.dtype)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmMU":
        return {"type": name, "array": add_array(np.asarray(column), arrays)}
    # Only a column of objects has several marks for a missing entry to tell apart.
    entries = column if name == "object" else (None if is_missing(entry) else entry for entry in column)
    return {"type": name, "labels": [_encode_entry(entry) for entry in entries]}


def plain_entries(part: Part, arrays: Arrays) -> Shaped[np.ndarray, " rows"]:
    if "array" in part:
        return arrays[part["array"]]
    return np.fromiter(map(decode_label, part["labels"]), object, len(part["labels"]))


def _encode_entry(entry: Any) -> Any:
    if (mark := type(entry).__name__) in ("NAType", "NaTType"):
        return {"missing": mark.removesuffix("Type")}
    return None if entry is np.ma.masked else encode_label(entry, exact=True)


def _part(column: Any, arrays: Arrays) -> Part:
    import pandas

    dtype = column.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        return plain_part(column, arrays) | {"categories": _part(dtype.categories, arrays), "ordered": dtype.ordered}
    if isinstance(dtype, pandas.StringDtype):
        return plain_part(column, arrays) | {"storage": dtype.storage}
    with suppress(TypeError, ValueError, NotImplementedError):
        if pandas.api.types.pandas_dtype(str(dtype)) == dtype:
            return plain_part(column, arrays)
    if isinstance(dtype, pandas.ArrowDtype):
        import pyarrow

        stream = arrow.to_stream(pyarrow.table({"entries": column.array.__arrow_array__()}))
        return {"type": str(dtype), "arrow": add_array(stream, arrays)}
    warn(
        f"A file cannot hold the type {dtype} exactly: {column.name!r} is saved with its entries, but may change type."
    )
    return plain_part(column, arrays)


def _series(part: Part, arrays: Arrays) -> Any:
    import pandas

    if "arrow" in part:
        return pandas.Series(pandas.arrays.ArrowExtensionArray(arrow.from_stream(arrays[part["arrow"]]).column(0)))
    entries = plain_entries(part, arrays)
    if "categories" in part:
        levels = _series(part["categories"], arrays)
        dtype = pandas.CategoricalDtype(_index(levels), part["ordered"])
        return pandas.Series(pandas.Categorical.from_codes(place_among(list(levels), list(entries)), dtype=dtype))
    # Version 0.2 saved decimals and intervals as text. Intervals stay text, as they are among the fit's levels.
    if found := _ARROW_DECIMAL.fullmatch(part["type"]):
        import pyarrow

        dtype = pandas.ArrowDtype(getattr(pyarrow, found[1])(int(found[2]), int(found[3])))
        return pandas.Series([None if text is None else Decimal(text) for text in entries], dtype=dtype)
    if part["type"].startswith("interval") and any(isinstance(entry, str) for entry in entries):
        return pandas.Series(entries)
    try:
        return pandas.Series(entries, dtype=_named_type(part))
    except (TypeError, ValueError, NotImplementedError):
        warn(f"pandas cannot rebuild the saved type {part['type']}, so it infers one from the entries.")
        return pandas.Series(list(entries))


def _named_type(part: Part) -> Any:
    import pandas

    dtype = pandas.api.types.pandas_dtype(part["type"])
    if "storage" not in part or not isinstance(dtype, pandas.StringDtype):
        # Before version 3, pandas takes the name "str" for NumPy's text, which would spell out a missing entry.
        return object if part["type"] == "str" and isinstance(dtype, np.dtype) else dtype
    # Without pyarrow, the same text is kept in Python's strings.
    with suppress(ImportError), pandas.option_context("mode.string_storage", part["storage"]):
        return pandas.api.types.pandas_dtype(part["type"])
    return dtype


def _levels(axis: Any) -> list[Any]:
    return [axis.get_level_values(level) for level in range(axis.nlevels)]


def _axis_facts(axis: Any) -> dict[str, Any]:
    """Describes what an axis has beside the names and the entries of its levels."""
    import pandas

    if isinstance(axis, pandas.RangeIndex):
        return {"range": [int(axis.start), int(axis.stop), int(axis.step)]}
    if isinstance(axis, pandas.DatetimeIndex | pandas.TimedeltaIndex):
        return {"frequency": axis.freqstr}
    return {"levels": list(map(_axis_facts, _levels(axis)))} if isinstance(axis, pandas.MultiIndex) else {}


def _axis(levels: list[Any], names: tuple[Any, ...], facts: dict[str, Any]) -> Any:
    import pandas

    if len(levels) > 1 or "levels" in facts:
        described = zip(levels, names, facts.get("levels", [{}] * len(levels)), strict=True)
        return pandas.MultiIndex.from_arrays([_axis([level], (name,), own) for level, name, own in described])
    axis = pandas.RangeIndex(*facts["range"]) if "range" in facts else _index(levels[0])
    if facts.get("frequency"):
        try:
            axis = type(axis)(axis, freq=facts["frequency"])
        except ValueError:
            warn(f"pandas cannot rebuild the saved frequency {facts['frequency']!r}, so the dates go without one.")
    axis.name = names[0]
    return axis


def _index(series: Any) -> Any:
    import pandas

    # Left to itself, pandas would infer a type for objects, and make levels of tuples.
    return pandas.Index(series.array, dtype=series.dtype, tupleize_cols=False)
