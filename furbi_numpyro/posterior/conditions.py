"""Known entries of a new row, on which a question about its other columns is conditioned.

They count as one more observation. So a draw of the posterior is weighted by the density that it gives them, and the
answer is the ratio of two predictive densities, not the plain mean of each draw's ratio.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from furbi_numpyro.columns.codings import values_of
from furbi_numpyro.inputs.frames import Column, columns_of, is_frame
from furbi_numpyro.posterior import arguments, availability
from furbi_numpyro.posterior.draws import Draws


class Given(NamedTuple):
    """The known columns' places among the fit's, their values in the user's units, and the row's group."""

    columns: list[int]
    values: Float[np.ndarray, " known"]
    group: Any

    @classmethod
    def read(cls, draws: Draws, given: Any, group: Any) -> Self:
        """A table's ignored columns are passed over, and its group's column names the group unless `group` does."""
        if len(shape := availability.row_shape(draws)) != 1:
            raise ValueError(f"`given` needs rows of several columns, and those of {draws.subject} have shape {shape}.")
        known, schema = {}, draws.schema
        names = arguments.column_labels(draws, shape[0])
        for name, entry in _entries(given).items():
            if schema is not None and name in schema.table_names and name not in names:
                group = entry if group is None and name in schema.group_name else group
                continue
            place = arguments.column_index(names, name, "given")
            column = Column(names[place], np.fromiter([entry], object, 1))
            if place in known:
                raise ValueError(f"`given` has the column {names[place]!r} twice, by its name and by its position.")
            if not column.missing[0]:
                known[place] = (column.numbers() if schema is None else values_of(column, schema.codings[place]))[0]
        if len(known) == len(names):
            raise ValueError("`given` has every column, which leaves nothing to ask about. Leave one out.")
        return cls(list(known), np.array(list(known.values())), group)

    def row(self, num_columns: int) -> Float[np.ndarray, "1 columns"]:
        """Lays the values out as a row whose other entries are missing."""
        row = np.full((1, num_columns), np.nan)
        row[0, self.columns] = self.values
        return row


def resample(log_weights: Float[np.ndarray, "draws *rows"]) -> Int[np.ndarray, "draws *rows"]:
    """Picks as many draws as there are, for each row, evenly along their cumulative weights."""
    size = len(log_weights)
    ends = np.floor(size * special.softmax(np.asarray(log_weights, float), 0).cumsum(0) + 0.5).astype(int)
    repeats = np.diff(ends, axis=0, prepend=0).reshape(size, -1).T
    return np.tile(np.arange(size), len(repeats)).repeat(repeats.ravel()).reshape(-1, size).T.reshape(ends.shape)


def _entries(given: Any) -> dict[Hashable, Any]:
    if is_frame(given):
        if len((columns := columns_of(given, "given"))[0].entries) != 1:
            raise ValueError(f"`given` must be one row, but has {len(columns[0].entries)}. For several, use `impute`.")
        return {column.name: column.entries[0] for column in columns}
    if not hasattr(given, "items") or any(np.ndim(x) for _, x in given.items() if not isinstance(x, tuple)):
        raise ValueError(f"`given` must be a dict from columns to single values, or one row of a frame; got {given!r}.")
    return dict(given.items())
