"""Columns in Arrow's memory, whether a table of pyarrow holds them or a frame of pandas.

Narwhals hides a dictionary's levels and their order. The package does not require pyarrow, so it is imported only
where one of its objects is at hand.
"""

import graphlib
import itertools
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import UInt8

# The name of the extension type under which pandas hands intervals to Arrow.
_PANDAS_INTERVAL = "pandas.interval"
# In a stream, this key of a field's metadata has the extension type of a dictionary's levels, as a schema in hex.
_TYPE_OF_LEVELS = b"furbi_numpyro.levels"


def chunked_array(series: nw.Series) -> Any:
    """Returns the chunked array behind a series, or None if the series has no Arrow type."""
    native = series.to_native()
    if series.implementation.is_pyarrow():
        return native
    return native.array.__arrow_array__() if hasattr(native.dtype, "pyarrow_dtype") else None


def is_dictionary(array: Any) -> bool:
    import pyarrow

    return pyarrow.types.is_dictionary(array.type)


def entries_of(array: Any) -> list[Any]:
    """Returns the entries as Python objects. Those that were intervals in pandas are intervals again."""
    value_type = array.type.value_type if is_dictionary(array) else array.type
    entries = array.to_pylist()
    if not _is_interval(value_type):
        return entries
    import pandas

    return [None if ends is None else pandas.Interval(**ends, closed=value_type.closed) for ends in entries]


def array_of(entries: list[Any], arrow_type: Any) -> Any:
    """Makes an array of a type that is no dictionary. It undoes `entries_of`."""
    import pyarrow

    if _is_interval(arrow_type):
        entries = [None if each is None else {"left": each.left, "right": each.right} for each in entries]
    return pyarrow.array(entries, arrow_type)


def levels_of(array: Any) -> tuple[list[Hashable], bool]:
    """Returns the levels of a column of dictionaries, and whether its chunks settle the order of all of them."""
    listed = [[level for level in entries_of(chunk.dictionary) if level is not None] for chunk in array.chunks]
    levels = list(dict.fromkeys(itertools.chain(*listed)))
    neighbours = {pair for each in listed for pair in itertools.pairwise(dict.fromkeys(each))}
    # Arrow's own `unify_dictionaries` puts a level that the first chunk lacks last, wherever it belongs.
    sorter: graphlib.TopologicalSorter[Hashable] = graphlib.TopologicalSorter(dict.fromkeys(levels, ()))
    for lower, higher in neighbours:
        sorter.add(higher, lower)
    with suppress(graphlib.CycleError):
        ordered = list(sorter.static_order())
        if neighbours.issuperset(itertools.pairwise(ordered)):
            return ordered, True
    return levels, False


def dictionary_of(codes: list[int], levels: list[Any], arrow_type: Any) -> Any:
    """Makes an array of a dictionary type from each row's place among the levels, which is -1 if it is missing."""
    import pyarrow

    indices = pyarrow.array([None if code < 0 else code for code in codes], arrow_type.index_type)
    dictionary = array_of(levels, arrow_type.value_type)
    return pyarrow.DictionaryArray.from_arrays(indices, dictionary, ordered=arrow_type.ordered)


def has_plain_numbers(table: Any) -> bool:
    """Tells whether a table has only booleans and the numbers that every version of Parquet keeps as they are."""
    from pyarrow import types

    tests = (types.is_boolean, types.is_integer, types.is_float32, types.is_float64, types.is_decimal128)
    return all(any(test(each) for test in tests) for each in table.schema.types)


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
    if any(mark in content for mark in (_PANDAS_INTERVAL.encode(), b"pandas.period", _TYPE_OF_LEVELS)):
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


def _is_interval(arrow_type: Any) -> bool:
    return getattr(arrow_type, "extension_name", None) == _PANDAS_INTERVAL
