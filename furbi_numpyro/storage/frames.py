"""A user's table as a header and arrays, for a file that holds no pickle. The header names the table's "library".

- A table of polars or pyarrow is the Arrow stream in the array that "arrow" names, or else Parquet in "table_parquet".
- A frame of pandas has "parts": the levels of its index, and then its columns. "index" and "columns" say what else the
  two axes have. Arrow would not do for it, since it refuses a column of mixed objects and loses the bins of `cut`.
- NumPy's table has a "shape", and its "entries" as one part.

A part has the name of its "type", and its entries as the name of an "array", as a list of "labels", or as the name of
an "arrow" stream if it has an Arrow type that no name identifies. A categorical also has its "categories", which are a
part, and whether they are "ordered". A type of text also has its "storage".
"""

import io
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Shaped, UInt8

from furbi_numpyro.inputs.arrow import PANDAS_INTERVAL, is_dictionary
from furbi_numpyro.inputs.containers import is_missing
from furbi_numpyro.inputs.frames import is_frame
from furbi_numpyro.inputs.messages import warn
from furbi_numpyro.inputs.refill import place_among
from furbi_numpyro.storage.archive import Arrays
from furbi_numpyro.storage.label_json import decode_label, encode_label

Part = dict[str, Any]


# In a stream, this key of a field's metadata has the extension type of a dictionary's levels, as a schema in hex.
_TYPE_OF_LEVELS = b"furbi_numpyro.levels"


@dataclass(frozen=True, eq=False)
class StoredTable:
    """A stored table is rebuilt only when it is needed, so a file opens without the table's library."""

    header: dict[str, Any]
    arrays: Arrays

    @classmethod
    def of(cls, table: Any) -> "StoredTable":
        if isinstance(table, StoredTable):
            return table
        arrays: Arrays = {}
        header: dict[str, Any] = {"library": _library(table)}
        if not is_frame(table):
            header |= {"shape": table.shape, "entries": plain_part(table.ravel(), arrays)}
        elif nw.dependencies.is_pandas_dataframe(table):
            header |= frame_header(table, arrays)
        elif nw.dependencies.is_pyarrow_table(table):
            header["arrow"] = add_array(to_stream(table), arrays)
        else:
            file = io.BytesIO()
            nw.from_native(table, eager_only=True).write_parquet(file)
            arrays["table_parquet"] = np.frombuffer(file.getvalue(), np.uint8)
        return cls(header, arrays)

    def rebuilt(self) -> Any:
        library = self.header["library"]
        if library == "numpy":
            return plain_entries(self.header["entries"], self.arrays).reshape(self.header["shape"])
        if library == "pandas":
            return rebuilt_frame(self.header, self.arrays)
        if "arrow" in self.header:
            return from_stream(self.arrays[self.header["arrow"]])
        file = io.BytesIO(self.arrays["table_parquet"].tobytes())
        if library == "polars":
            return nw.Implementation.POLARS.to_native_namespace().read_parquet(file)
        from pyarrow import parquet

        return parquet.read_table(file)


def in_same_library(fitted: Any, new_rows: Any) -> Any:
    """Returns the fitted table, stored or not, if it is a frame of the new rows' library, and otherwise None."""
    if not is_frame(new_rows) or _library(fitted) != _library(new_rows):
        return None
    return fitted.rebuilt() if isinstance(fitted, StoredTable) else fitted


def _library(table: Any) -> str:
    if isinstance(table, StoredTable):
        return table.header["library"]
    return nw.from_native(table, eager_only=True).implementation.value if is_frame(table) else "numpy"


def frame_header(frame: Any, arrays: Arrays) -> dict[str, Any]:
    """Describes a frame, and adds to `arrays` those that the description names."""
    columns = [column for _, column in frame.items()]
    return {
        "names": encode_label((tuple(frame.columns), tuple(frame.index.names))),
        "parts": [_part(each, arrays) for each in (*_levels(frame.index), *columns)],
        "index": _axis_facts(frame.index),
        "columns": {
            "names": encode_label(tuple(frame.columns.names)),
            "parts": [_part(level, arrays) for level in _levels(frame.columns)],
            **_axis_facts(frame.columns),
        },
    }


def rebuilt_frame(header: dict[str, Any], arrays: Arrays) -> Any:
    import pandas

    _, index_names = decode_label(header["names"])
    parts = [_series(part, arrays) for part in header["parts"]]
    frame = pandas.concat(parts[len(index_names) :], axis=1)
    frame.index = _axis(parts[: len(index_names)], index_names, header["index"])
    columns = header["columns"]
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
    return None if entry is np.ma.masked else encode_label(entry)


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

        stream = to_stream(pyarrow.table({"entries": column.array.__arrow_array__()}))
        return {"type": str(dtype), "arrow": add_array(stream, arrays)}
    warn(
        f"A file cannot hold the type {dtype} exactly: {column.name!r} is saved with its entries, but may change type."
    )
    return plain_part(column, arrays)


def _series(part: Part, arrays: Arrays) -> Any:
    import pandas

    if "arrow" in part:
        return pandas.Series(pandas.arrays.ArrowExtensionArray(from_stream(arrays[part["arrow"]]).column(0)))
    entries = plain_entries(part, arrays)
    if "categories" in part:
        levels = _series(part["categories"], arrays)
        dtype = pandas.CategoricalDtype(_index(levels), part["ordered"])
        return pandas.Series(pandas.Categorical.from_codes(place_among(list(levels), list(entries)), dtype=dtype))
    try:
        return pandas.Series(entries, dtype=_named_type(part))
    except (TypeError, ValueError, NotImplementedError):
        warn(f"pandas cannot rebuild the saved type {part['type']}, so it infers one from the entries.")
        return pandas.Series(list(entries))


def _named_type(part: Part) -> Any:
    import pandas

    # pandas cannot read the name that it gives an Arrow decimal.
    if found := re.fullmatch(r"(decimal\d+)\((\d+), (-?\d+)\)\[pyarrow\]", part["type"]):
        import pyarrow

        return pandas.ArrowDtype(getattr(pyarrow, found[1])(int(found[2]), int(found[3])))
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


def to_stream(table: Any) -> UInt8[np.ndarray, " bytes"]:
    """Writes a table in Arrow's streaming format, which keeps every type and the dictionary of each chunk."""
    import pyarrow

    for position in range(table.num_columns):
        table = table.set_column(position, *_without_extension(table.field(position), table.column(position)))
    sink = pyarrow.BufferOutputStream()
    with pyarrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def from_stream(stream: UInt8[np.ndarray, " bytes"]) -> Any:
    import pyarrow

    content = stream.tobytes()
    if any(mark in content for mark in (PANDAS_INTERVAL.encode(), b"pandas.period", _TYPE_OF_LEVELS)):
        with suppress(ImportError):
            import pandas

            # pandas tells Arrow of its own types when it first converts one of them.
            pyarrow.array(pandas.arrays.IntervalArray.from_breaks([0, 1]))
    table = pyarrow.ipc.open_stream(content).read_all()
    for position in range(table.num_columns):
        table = table.set_column(position, *_with_extension(table.field(position), table.column(position)))
    return table


def _without_extension(field: Any, array: Any) -> tuple[Any, Any]:
    """Moves the extension type of a dictionary's levels to the metadata, since Arrow cannot read it from a stream."""
    import pyarrow

    if not (is_dictionary(array) and isinstance(array.type.value_type, pyarrow.BaseExtensionType)):
        return field, array
    description = pyarrow.schema({"levels": array.type.value_type}).serialize().hex()
    array = _with_levels(array, [chunk.dictionary.storage for chunk in array.chunks])
    return field.with_type(array.type).with_metadata((field.metadata or {}) | {_TYPE_OF_LEVELS: description}), array


def _with_extension(field: Any, array: Any) -> tuple[Any, Any]:
    """Undoes `_without_extension`, if this process knows the extension type."""
    import pyarrow

    metadata = dict(field.metadata or {})
    if (description := metadata.pop(_TYPE_OF_LEVELS, None)) is None:
        return field, array
    (extension,) = pyarrow.ipc.read_schema(pyarrow.py_buffer(bytes.fromhex(description.decode()))).types
    if not isinstance(extension, pyarrow.BaseExtensionType):
        return field, array
    array = _with_levels(array, [extension.wrap_array(chunk.dictionary) for chunk in array.chunks])
    return pyarrow.field(field.name, array.type, field.nullable, metadata or None), array


def _with_levels(array: Any, dictionaries: list[Any]) -> Any:
    """Gives each chunk of a column another dictionary."""
    import pyarrow

    return pyarrow.chunked_array(
        pyarrow.DictionaryArray.from_arrays(chunk.indices, dictionary, ordered=array.type.ordered)
        for chunk, dictionary in zip(array.chunks, dictionaries, strict=True)
    )
