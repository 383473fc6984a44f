"""The points at which a density or a distribution function is asked for."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from furbi_numpyro.inputs.limits import require_few_points
from furbi_numpyro.posterior.columns import column_indices
from furbi_numpyro.posterior.predictive.new_rows import read_values
from furbi_numpyro.posterior.predictive.row_law import RowLaw


class Grid(NamedTuple):
    """Points in the user's units, on the `chosen` columns or, for None, on all."""

    points: Float[np.ndarray, "points *columns"]
    chosen: list[int] | None

    @classmethod
    def read(cls, law: RowLaw, grid: Any, columns: Any) -> Self:
        """Reads the user's `grid`, which by default is on all the columns that are not known."""
        require_few_points(grid, "grid")
        chosen = _chosen_columns(law, columns)
        points = read_values(law.draws, grid, "grid", chosen).astype(float)
        if np.isnan(points).any():
            row = np.argwhere(np.isnan(points))[0, 0]
            raise ValueError(f"`grid` has NaN at row {row}. Choose a margin with `columns`.")
        return cls(points[:, 0] if chosen and points.shape[1:] == (1,) else points, chosen)


def _chosen_columns(law: RowLaw, columns: Any) -> list[int] | None:
    names = law.draws.column_labels
    known = law.known.columns
    if columns is None:
        return [place for place in range(len(names)) if place not in known] if known else None
    if len(shape := law.draws.row_shape) > 1:
        raise ValueError(f"`columns` needs rows that are vectors, and those of {law.draws.subject} have shape {shape}.")
    chosen = column_indices(names, columns)
    if both := set(chosen) & set(known):
        raise ValueError(f"The column {names[both.pop()]!r} is in both `columns` and `given`.")
    # A row that is a single number has no axis of columns to choose along.
    return chosen if shape else None
