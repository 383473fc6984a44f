"""Columns in Arrow's memory, whether a table of pyarrow holds them or a frame of pandas.

Narwhals hides a dictionary's levels and their order. The package does not require pyarrow, so it is imported only
where one of its objects is at hand.
"""

from collections.abc import Hashable
from typing import Any

import narwhals as nw

# The name of the extension type under which pandas hands intervals to Arrow.
PANDAS_INTERVAL = "pandas.interval"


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


def levels_of(array: Any) -> list[Hashable]:
    """Returns the levels of a column of dictionaries."""
    levels = (level for chunk in array.chunks for level in entries_of(chunk.dictionary) if level is not None)
    return list(dict.fromkeys(levels))


def dictionary_of(codes: list[int], levels: list[Any], arrow_type: Any) -> Any:
    """Makes an array of a dictionary type from each row's place among the levels, which is -1 if it is missing."""
    import pyarrow

    indices = pyarrow.array([None if code < 0 else code for code in codes], arrow_type.index_type)
    dictionary = array_of(levels, arrow_type.value_type)
    return pyarrow.DictionaryArray.from_arrays(indices, dictionary, ordered=arrow_type.ordered)


def _is_interval(arrow_type: Any) -> bool:
    return getattr(arrow_type, "extension_name", None) == PANDAS_INTERVAL
