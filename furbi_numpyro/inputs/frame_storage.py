"""A user's table as a header and arrays, for a file that holds no pickle."""

import io
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np

from furbi_numpyro.inputs.containers import is_missing
from furbi_numpyro.inputs.frames import is_frame
from furbi_numpyro.inputs.label_json import decode_label, encode_label

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class StoredTable:
    """It is rebuilt only when it is needed, so a file opens without the table's library.

    The header names the "library". NumPy's and pandas' columns are each an array, or a list of labels with the name of
    its type. Any other library's table is the bytes of a Parquet file.
    """

    header: dict[str, Any]
    arrays: Arrays

    @classmethod
    def of(cls, table: Any) -> "StoredTable":
        arrays: Arrays = {}
        if isinstance(table, StoredTable):
            return table
        if not is_frame(table):
            return cls({"library": "numpy", "shape": table.shape, "entries": _stored(table.ravel(), arrays)}, arrays)
        if nw.dependencies.is_pandas_dataframe(table):
            index = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
            names = encode_label((tuple(table.columns), tuple(table.index.names)), exact=True)
            parts = [_stored(part, arrays) for part in (*index, *(column for _, column in table.items()))]
            return cls({"library": "pandas", "names": names, "parts": parts}, arrays)
        frame, file = nw.from_native(table, eager_only=True), io.BytesIO()
        frame.write_parquet(file)
        return cls({"library": frame.implementation.value}, {"table_parquet": np.frombuffer(file.getvalue(), np.uint8)})

    def rebuilt(self) -> Any:
        library = self.header["library"]
        if library == "numpy":
            return self._entries(self.header["entries"]).reshape(self.header["shape"])
        if library != "pandas":
            module = nw.Implementation.from_backend(library).to_native_namespace()
            file = io.BytesIO(self.arrays["table_parquet"].tobytes())
            if library == "polars":
                return module.read_parquet(file)
            from pyarrow import parquet

            return parquet.read_table(file)
        import pandas

        def series(part: dict[str, Any]) -> Any:
            dtype = part["type"]
            if "categories" in part:
                dtype = pandas.CategoricalDtype(series(part["categories"]), part["ordered"])
            return pandas.Series(self._entries(part), dtype=dtype)

        (names, index_names), parts = decode_label(self.header["names"]), list(map(series, self.header["parts"]))
        table = pandas.concat(parts[len(index_names) :], axis=1).set_axis(list(names), axis=1)
        index = pandas.MultiIndex.from_arrays(parts[: len(index_names)], names=index_names)
        return table.set_axis(index if len(index_names) > 1 else pandas.Index(parts[0], name=index_names[0]))

    def _entries(self, part: dict[str, Any]) -> np.ndarray:
        if "array" in part:
            return self.arrays[part["array"]]
        return np.fromiter(map(decode_label, part["labels"]), object, len(part["labels"]))


def _stored(column: Any, arrays: Arrays) -> dict[str, Any]:
    part: dict[str, Any] = {"type": str(column.dtype)}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmMU":
        arrays[name := f"table_{len(arrays)}"] = np.asarray(column)
        return part | {"array": name}
    if hasattr(column.dtype, "categories"):
        part |= {"categories": _stored(column.dtype.categories, arrays), "ordered": column.dtype.ordered}
    return part | {"labels": [None if is_missing(x) else encode_label(x, exact=True) for x in column]}
