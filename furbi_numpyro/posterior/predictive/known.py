"""Known entries of new rows, on which a question about their other columns is conditioned."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
from jaxtyping import Float, Shaped

from furbi_numpyro.inputs.frames import Column, columns_of, is_frame
from furbi_numpyro.inputs.messages import show_labels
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


class Covariates(NamedTuple):
    """One row of known entries or many, over which an answer is averaged.

    Attributes:
        columns: The known columns' places among the fit's.
        values: Their values in the user's units, with NaN where they are missing.
        groups: The entries of a table's own column of groups, if that is among the given ones.
    """

    columns: list[int]
    values: Float[np.ndarray, "rows known"]
    groups: Shaped[np.ndarray, " rows"] | None


def read_given(draws: Draws, given: Any, group: Any) -> tuple[Known, Any]:
    """Returns the known entries of one row, and its group, which a table's own column may give in place of `group`."""
    columns, values, groups = read_covariates(draws, given)
    if len(values) != 1:
        raise ValueError(f"`given` must be one row, but has {len(values)}. For several, use `impute`.")
    return Known(columns, values[0]), groups[0] if group is None and groups is not None else group


def read_covariates(draws: Draws, given: Any) -> Covariates:
    """Reads the user's `given`. It passes over a table's ignored columns, and those that have no entry."""
    if len(shape := draws.row_shape) != 1:
        raise ValueError(f"`given` needs rows of several columns, and those of {draws.subject} have shape {shape}.")
    encoding = draws.encoding
    names = draws.column_labels
    columns = _columns(given, (*names, *encoding.other_columns))
    known: dict[int, Float[np.ndarray, " rows"]] = {}
    for column in columns:
        if column.name in encoding.other_columns:
            continue
        place = column_index(names, column.name, "given")
        if place in known:
            raise ValueError(f"`given` has the column {names[place]!r} twice, by its name and by its position.")
        if not column.missing.all():
            known[place] = encoding.coding(place).read(replace(column, name=names[place]))
    if len(known) == len(names):
        raise ValueError("`given` has every column, which leaves nothing to ask about. Leave one out.")
    num_rows = len(columns[0].entries) if columns else 1
    groups = next((column.entries for column in columns if column.name in encoding.group_column), None)
    values = np.reshape(list(known.values()), (len(known), num_rows)).T
    if (disagree := encoding.disagreeing(values, list(known))).any():
        with_levels = [names[place] for place in known if encoding.coding(place).has_levels]
        raise ValueError(
            f"Row {disagree.argmax()} of `given` has density zero, since its entries in {show_labels(with_levels)} "
            "cannot go together: in the fitted rows such columns are nested, as towns are in regions. Correct one."
        )
    return Covariates(list(known), values, groups)


def _columns(given: Any, names: tuple[Hashable, ...]) -> list[Column]:
    """Takes `given` apart. A series is one column if it has a column's name, and its index is not of columns."""
    is_column = nw.dependencies.is_into_series(given) and getattr(given, "name", None) in names
    if is_frame(given) or (is_column and not set(getattr(given, "index", [None])) <= set(names)):
        return columns_of(given, "given")
    if not hasattr(given, "items") or any(np.ndim(x) for _, x in given.items() if not isinstance(x, tuple)):
        raise ValueError(f"`given` must be a dict from columns to single values, or a frame; got {given!r}.")
    return [Column(name, np.fromiter([entry], object, 1)) for name, entry in given.items()]
