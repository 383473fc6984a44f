"""A user's table as a header and arrays, for a file that holds no pickle.

The header names the table's "library".

- NumPy's table has a "shape" and its "entries" as one part, in the sense of `pandas_storage`.
- That module describes the header of a frame of pandas.
- A table of pyarrow is an Arrow stream, in the array that "arrow" names, unless it has nothing but plain numbers.
- Any other table is a Parquet file, whose bytes are the array "table_parquet".
"""

import io
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np

from furbi_numpyro.inputs import arrow, pandas_storage
from furbi_numpyro.inputs.frames import is_frame
from furbi_numpyro.inputs.pandas_storage import Arrays

# The key of the header, at any depth, that version 0.2 cannot read.
NEWER_TABLE_KEYS = frozenset({"arrow"})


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
            header |= {"shape": table.shape, "entries": pandas_storage.plain_part(table.ravel(), arrays)}
        elif nw.dependencies.is_pandas_dataframe(table):
            header |= pandas_storage.frame_header(table, arrays)
        elif nw.dependencies.is_pyarrow_table(table) and not arrow.has_plain_numbers(table):
            header["arrow"] = pandas_storage.add_array(arrow.to_stream(table), arrays)
        else:
            file = io.BytesIO()
            nw.from_native(table, eager_only=True).write_parquet(file)
            arrays["table_parquet"] = np.frombuffer(file.getvalue(), np.uint8)
        return cls(header, arrays)

    def rebuilt(self) -> Any:
        library = self.header["library"]
        if library == "numpy":
            return pandas_storage.plain_entries(self.header["entries"], self.arrays).reshape(self.header["shape"])
        if library == "pandas":
            return pandas_storage.rebuilt_frame(self.header, self.arrays)
        if "arrow" in self.header:
            return arrow.from_stream(self.arrays[self.header["arrow"]])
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
