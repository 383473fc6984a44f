"""The encoding of a user's own model, whose rows are the model's."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float, Shaped

from furbi_numpyro import inputs
from furbi_numpyro.columns.line import Line
from furbi_numpyro.posterior.encodings.encoding import Chosen, Encoding, Values
from furbi_numpyro.posterior.rows import ModelRows


@dataclass(frozen=True)
class Identity(Encoding):
    """Values and coordinates are the same numbers, of the same type."""

    is_of_ready_model: ClassVar[bool] = False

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
            + ("Choose a margin with `columns`." if name == "grid" else "Mark entries that are missing with NaN.")
        )
    return rows.reshape(len(rows), *shape)
