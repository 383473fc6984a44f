"""What the summaries may ask of the map between the user's columns and the model's coordinates."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import narwhals as nw
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from furbi_numpyro import inputs
from furbi_numpyro.posterior.coding import Coding, Line
from furbi_numpyro.posterior.observations.model import ObservationModel
from furbi_numpyro.posterior.rows import FittedRows, ModelRows

# The user's entries as numbers, with NaN where they are missing. A level that is no number has its place.
Values = Shaped[np.ndarray, "rows *columns"]
# The places of some of the modelled columns. None stands for all of them.
Chosen = Sequence[int] | None


class Encoding:
    """The way from the user's table to values, from values to the model's coordinates, and back. It works in float64.

    What concerns a single column is asked of that column's `coding`.
    """

    # Whether a built-in model chose the encoding, so that the user wrote no model.
    is_built_in: ClassVar[bool] = True
    # Whether `decode` is linear, and so takes a mean to a mean.
    is_linear: ClassVar[bool] = True

    # The modelled columns' names, or None if they are not known.
    columns: tuple[Hashable, ...] | None

    @property
    def kinds(self) -> dict[Hashable, str]:
        """The kind of each column, if the columns have kinds."""
        return {}

    @property
    def other_columns(self) -> tuple[Hashable, ...]:
        """The names of the table's columns that are not modelled."""
        return ()

    @property
    def group_column(self) -> tuple[Hashable, ...]:
        """The name of the column that has the rows' groups, in a tuple that is empty if there is none."""
        return ()

    def coding(self, place: int) -> Coding:
        """Returns the coding of one column."""
        raise NotImplementedError

    def coordinates(self, place: int) -> list[int]:
        """Returns the coordinates of the model's row on which one column depends. A constant column has none."""
        return [place]

    def least_cluster_size(self, num_rows: int) -> int:
        """Returns the fewest rows that a reported cluster has by default."""
        return 1

    # These lead from the user to the model.

    def read(self, table: Any, name: str, shape: tuple[int, ...], chosen: Chosen = None) -> Values:
        """Returns the values of the user's argument `name`, as rows of this `shape` that have the chosen columns."""
        raise NotImplementedError

    def read_points(self, grid: Any, shape: tuple[int, ...], chosen: Chosen = None) -> Values:
        """Does as `read` for the user's `grid`, whose points may lie outside the range of their columns."""
        return self.read(grid, "grid", shape, chosen)

    def read_groups(self, table: Any) -> Any:
        """Returns the rows' groups, if the table has them in `group_column`, and otherwise None."""
        return None

    def encode(self, values: Values, chosen: Chosen = None) -> ModelRows:
        """Returns rows of the chosen columns in the model's terms. A missing entry has no Jacobian."""
        raise NotImplementedError

    def upper_ends(self, values: Values, chosen: Chosen = None) -> Float[np.ndarray, "rows *coordinates"]:
        """Returns the coordinates below which the chosen columns are at most these values."""
        return self.encode(values, chosen).obs

    def disagreeing(self, values: Values, chosen: Chosen = None) -> Bool[np.ndarray, " rows"]:
        """Marks the rows whose entries in the chosen columns cannot go together."""
        return np.zeros(len(values), bool)

    def unknown_entries(
        self, values: Values, bounds: Float[np.ndarray, "rows *coordinates 2"] | None
    ) -> Bool[np.ndarray, "rows *columns"]:
        """Marks the entries whose values the user does not know."""
        return np.isnan(values)

    # These lead from the model to the user.

    def decode(self, latent: Shaped[np.ndarray, "*batch_and_coordinates"]) -> Shaped[np.ndarray, "*batch_and_columns"]:
        """Returns the values of complete rows of the model."""
        raise NotImplementedError

    def atoms_for_user(self, atoms: Any, observation: ObservationModel) -> Any:
        """Returns the atoms in the user's units, if they have any."""
        return atoms

    def grid_for_user(self, values: Values, chosen: Chosen) -> np.ndarray:
        """Returns a grid of values with the entries that the user would write."""
        return values

    def rows_for_user(self, values: Shaped[np.ndarray, "draws ..."], fitted: FittedRows, labels: Sequence[Any]) -> Any:
        """Lays out draws of one new row, or of several new rows that have these group `labels`."""
        return values

    def places_in(self, table: Any, num_columns: int) -> list[int]:
        """Returns the position of each modelled column in a table that `read` has taken."""
        names = list(inputs.column_names(table) or ())
        if self.columns and set(self.columns) <= set(names):
            return [names.index(name) for name in self.columns]
        return list(range(num_columns))

    def set_group_constants(
        self,
        tables: Float[np.ndarray, "tables rows *columns"],
        fitted: FittedRows,
        codes: Int[np.ndarray, " rows"],
        drawn: Bool[np.ndarray, "*#rows_and_columns"],
        *,
        are_fitted: bool = False,
    ) -> None:
        """Gives the `drawn` entries of any column that is constant within the groups their group's value, in place."""

    def stored(self) -> Any:
        """Describes the encoding in what JSON can hold, for a file."""
        return None

    # These are the same for every encoding.

    def margin_coordinates(self, chosen: Sequence[int]) -> list[int]:
        """Returns the coordinates of some columns, each once, and refuses columns that have none."""
        found = list(dict.fromkeys(coordinate for place in chosen for coordinate in self.coordinates(place)))
        if not found:
            raise ValueError(f"Column {self.coding(chosen[0]).name!r} is constant, so it has no distribution to show.")
        return found

    def as_table(self, given: Any, num_columns: int) -> Any:
        """Makes a table of a single row or a single entry, and returns anything else as it is."""
        if nw.dependencies.is_pandas_series(given) and self._is_one_row(given, num_columns):
            return given.to_frame().T
        return [given] if np.isscalar(given) else given

    def _is_one_row(self, series: Any, num_columns: int) -> bool:
        """Tells whether a pandas series is one row, as `frame.iloc[3]` is, or else one column of many rows."""
        known = self.columns
        if known is None or series.index.dtype.kind in "iu":
            # Integers may as well number rows, so only the length can tell.
            return num_columns > 1 and len(series) in (num_columns, len(known or ()))
        if num_columns > 1:
            return len(series) == num_columns or any(column in known for column in series.index)
        # The one column of a margin may also come in a row of the whole table.
        return len(known) > 1 and set(known) <= set(series.index)


@dataclass(frozen=True)
class Identity(Encoding):
    """Values and coordinates are the same numbers, of the same type."""

    is_built_in: ClassVar[bool] = False

    columns: None = None

    def coding(self, place: int) -> Line:
        return Line(place)

    def read(self, table: Any, name: str, shape: tuple[int, ...], chosen: Chosen = None) -> Values:
        return rows_of_shape(table, name, shape)

    def encode(self, values: Values, chosen: Chosen = None) -> ModelRows:
        return ModelRows(values, None, np.zeros(len(values)))

    def unknown_entries(
        self, values: Values, bounds: Float[np.ndarray, "rows *columns 2"] | None
    ) -> Bool[np.ndarray, "rows *columns"]:
        # Here an interval is the user's own, and its value is only a point within it.
        return np.isnan(values) if bounds is None else np.isnan(values) | (bounds[..., 0] < bounds[..., 1])

    def decode(self, latent: Shaped[np.ndarray, "*batch"]) -> Shaped[np.ndarray, "*batch"]:
        return latent


def rows_of_shape(table: Any, name: str, shape: tuple[int, ...]) -> Values:
    """Reads a table of numbers, and refuses one whose rows cannot have this shape."""
    rows = inputs.as_rows(table, name)
    if rows[0].size != math.prod(shape):
        raise ValueError(
            f"`{name}` has shape {rows.shape}, but needs {math.prod(shape)} column(s), with one row per point. "
            "Mark a row's missing entries with NaN, or choose a grid's margin with `column`."
        )
    return rows.reshape(len(rows), *shape)
