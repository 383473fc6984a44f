"""Known entries of a new row, on which a question about its other columns is conditioned."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from furbi_numpyro.inputs.frames import Column, columns_of, is_frame
from furbi_numpyro.posterior.columns import column_index
from furbi_numpyro.posterior.draws import Draws


class Known(NamedTuple):
    """The known columns' places among the fit's, and their values in the user's units."""

    columns: list[int]
    values: Float[np.ndarray, " known"]

    def row(self, num_columns: int) -> Float[np.ndarray, "1 columns"]:
        """Lays the values out as a row whose other entries are missing."""
        row = np.full((1, num_columns), np.nan)
        row[0, self.columns] = self.values
        return row


NOTHING_KNOWN = Known([], np.empty(0))


def read_given(draws: Draws, given: Any, group: Any) -> tuple[Known, Any]:
    """Returns the known entries, and the row's group, which a table's own column may give in place of `group`.

    A table's ignored columns are passed over.
    """
    if len(shape := draws.row_shape) != 1:
        raise ValueError(f"`given` needs rows of several columns, and those of {draws.subject} have shape {shape}.")
    encoding = draws.encoding
    names = draws.column_labels
    known: dict[int, float] = {}
    for name, entry in _entries(given).items():
        if name in encoding.group_column and group is None:
            group = entry
        if name in encoding.other_columns:
            continue
        place = column_index(names, name, "given")
        if place in known:
            raise ValueError(f"`given` has the column {names[place]!r} twice, by its name and by its position.")
        column = Column(names[place], np.fromiter([entry], object, 1))
        if not column.missing[0]:
            known[place] = encoding.coding(place).read(column)[0]
    if len(known) == len(names):
        raise ValueError("`given` has every column, which leaves nothing to ask about. Leave one out.")
    return Known(list(known), np.array(list(known.values()))), group


def _entries(given: Any) -> dict[Hashable, Any]:
    if is_frame(given):
        columns = columns_of(given, "given")
        if len(columns[0].entries) != 1:
            raise ValueError(f"`given` must be one row, but has {len(columns[0].entries)}. For several, use `impute`.")
        return {column.name: column.entries[0] for column in columns}
    if not hasattr(given, "items") or any(np.ndim(x) for _, x in given.items() if not isinstance(x, tuple)):
        raise ValueError(f"`given` must be a dict from columns to single values, or one row of a frame; got {given!r}.")
    return dict(given.items())
