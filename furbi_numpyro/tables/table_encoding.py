"""The encoding of `fit_table`, in which each column has a coding of its own kind."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from furbi_numpyro.inputs.frames import Column, columns_of, is_frame
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.inputs.refill import table_like
from furbi_numpyro.posterior.coding import Coding
from furbi_numpyro.posterior.encoding import Chosen, Encoding, Values
from furbi_numpyro.posterior.rows import FittedRows, ModelRows
from furbi_numpyro.tables.columns.nesting import UNKNOWN, commonest_beside, places_of_values
from furbi_numpyro.tables.columns.schema import Schema

# A coordinate this far out stands for infinity in a distribution function, whose arithmetic needs finite numbers.
FARTHEST_COORDINATE = 1e9


@dataclass(frozen=True)
class TableEncoding(Encoding):
    """Each column is a function of some coordinates of a latent normal row, as the `schema` says."""

    is_linear: ClassVar[bool] = False

    schema: Schema

    @property
    def columns(self) -> tuple[Hashable, ...]:  # type: ignore[override]
        return self.schema.names

    @property
    def kinds(self) -> dict[Hashable, str]:
        return self.schema.kinds

    @property
    def other_columns(self) -> tuple[Hashable, ...]:
        return tuple(name for name in self.schema.table_names if name not in self.columns)

    @property
    def group_column(self) -> tuple[Hashable, ...]:
        return self.schema.group_name

    def coding(self, place: int) -> Coding:
        return self.schema.codings[place]

    def coordinates(self, place: int) -> list[int]:
        return self.schema.coordinates[place].tolist()

    def least_cluster_size(self, num_rows: int) -> int:
        return math.ceil(math.sqrt(num_rows) / 3)

    def read(self, table: Any, name: str, shape: tuple[int, ...], chosen: Chosen = None) -> Values:
        schema = self.schema.margin(chosen)
        return schema.read(_named_columns(schema, table, name), name)

    def read_points(self, grid: Any, shape: tuple[int, ...], chosen: Chosen = None) -> Values:
        schema = self.schema.margin(chosen)
        return schema.read(_named_columns(schema, grid, "grid"), "grid", any_number=True)

    def read_groups(self, table: Any) -> Any:
        if not self.group_column:
            return None
        columns = _named_columns(self.schema, table, "y")
        return next((column.entries for column in columns if column.name in self.group_column), None)

    def encode(self, values: Values, chosen: Chosen = None) -> ModelRows:
        return ModelRows.within(*self.schema.margin(chosen).encode(values.reshape(len(values), -1)))

    def upper_ends(self, values: Values, chosen: Chosen = None) -> Float[np.ndarray, "rows coordinates"]:
        pairs = zip(self.schema.margin(chosen).codings, values.reshape(len(values), -1).T, strict=True)
        ends = np.column_stack([coding.at_most(column) for coding, column in pairs])
        return np.clip(ends, -FARTHEST_COORDINATE, FARTHEST_COORDINATE)

    def disagreeing(self, values: Values, chosen: Chosen = None) -> Bool[np.ndarray, " rows"]:
        return self.schema.margin(chosen).disagreeing(values)

    def decode(self, latent: Float[np.ndarray, "*batch coordinates"]) -> Float[np.ndarray, "*batch columns"]:
        return self.schema.decode(latent)

    def grid_for_user(self, values: Values, chosen: Chosen) -> np.ndarray:
        grid: np.ndarray = values.reshape(len(values), -1)
        pairs = zip(self.schema.margin(chosen).codings, grid.T, strict=True)
        entries = np.stack([np.fromiter(coding.entries(column), object, len(grid)) for coding, column in pairs], 1)
        shown = grid if (entries == grid).all() else entries
        return shown[:, 0] if shown.shape[1] == 1 else shown

    def rows_for_user(self, values: Shaped[np.ndarray, "draws ..."], fitted: FittedRows, labels: Sequence[Any]) -> Any:
        """Returns a table like the fitted one, in which the rows of one draw follow one another."""
        position = self.schema.table_names.index
        pairs = zip(self.schema.codings, values.reshape(-1, values.shape[-1]).T, strict=True)
        entries = {position(coding.name): coding.entries(column) for coding, column in pairs}
        if labels and self.group_column:
            entries[position(self.group_column[0])] = list(labels) * len(values)
        return table_like(fitted.given_table(), dict(sorted(entries.items())))

    def set_group_constants(
        self,
        tables: Float[np.ndarray, "tables rows columns"],
        fitted: FittedRows,
        codes: Int[np.ndarray, " rows"],
        drawn: Bool[np.ndarray, "*#rows_and_columns"],
        *,
        are_fitted: bool = False,
    ) -> None:
        """Fitted rows of a group that has no value share one draw of it."""
        for place in map(self.columns.index, self.schema.group_constants):
            distinct, places = places_of_values(fitted.fixed_values[:, place])
            of_rows = commonest_beside(fitted.group, places, len(fitted.group_labels))[0][codes]
            is_drawn = np.broadcast_to(drawn, tables.shape[1:])[:, place]
            is_known = is_drawn & (of_rows != UNKNOWN)
            tables[:, is_known, place] = distinct[of_rows[is_known]]
            if are_fitted:
                rows = np.flatnonzero(is_drawn & ~is_known)
                _, first, which = np.unique(codes[rows], return_index=True, return_inverse=True)
                tables[:, rows, place] = tables[:, rows[first][which], place]

    def stored(self) -> Any:
        return {"schema": self.schema.to_json()}

    def places_in(self, table: Any, num_columns: int) -> list[int]:
        if table is None or is_frame(table):
            return super().places_in(table, num_columns)
        names = [column.name for column in _named_columns(self.schema, table, "y")]
        return [names.index(name) for name in self.columns]


def _named_columns(schema: Schema, table: Any, name: str) -> list[Column]:
    """Takes a table apart. Unless it is a frame, its columns are the modelled ones, or all the fitted table's."""
    columns = columns_of(table, name)
    if is_frame(table):
        return columns
    for names in (schema.names, schema.table_names):
        if len(names) == len(columns):
            return [replace(column, name=each) for column, each in zip(columns, names, strict=True)]
    raise ValueError(
        f"`{name}` has {len(columns)} column(s), but needs {show_labels(schema.names)}. Give a frame with those, or "
        "choose a grid's margin with `column`."
    )
