"""Reads the parts of a question: the `given` entries, the points of a grid, and the levels of quantiles."""

import math
import reprlib
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
from jaxtyping import Float, Shaped

from furbi_numpyro.inputs.frames import Column, columns_of, is_frame
from furbi_numpyro.inputs.limits import require_few_points
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.posterior.angles import refusal_of_angles
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.encoding import Chosen, Values
from furbi_numpyro.posterior.naming import (
    column_index,
    column_indices,
)

# Each level of a quantile takes a search under every draw.
MOST_LEVELS = 10_000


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

    def as_rows(self, num_columns: int) -> Float[np.ndarray, "rows columns"]:
        """Lays the values out as rows whose other entries are missing."""
        rows = np.full((len(self.values), num_columns), np.nan)
        rows[:, self.columns] = self.values
        return rows


def read_covariates(draws: Draws, given: Any, outcome: Any = None) -> Covariates:
    """Reads the user's `given`. It passes over a table's ignored columns, and over those that have no entry.

    Where groups are compared in an `outcome`, the latter stay as holes. Each group would else average over its own law
    of them, which brings their confounding back.
    """
    if len(shape := draws.row_shape) != 1:
        raise ValueError(f"`given` needs rows of several columns, and those of {draws.subject} have shape {shape}.")
    encoding = draws.encoding
    names = draws.column_labels
    columns = _columns(given, (*names, *encoding.other_columns))
    known: dict[int, Float[np.ndarray, " rows"]] = {}
    blank = []
    for column in columns:
        if column.name in encoding.other_columns:
            continue
        place = column_index(names, column.name, "given")
        if place in known:
            raise ValueError(f"`given` has the column {names[place]!r} twice, by its name and by its position.")
        if column.missing.all():
            blank.append(place)
        else:
            known[place] = encoding.coding(place).read(replace(column, name=names[place]))
    if len(known) == len(names):
        raise ValueError("`given` has every column, which leaves nothing to ask about. Leave out the one asked about.")
    num_rows = len(columns[0].entries) if columns else 1
    if known and outcome is not None:
        asked = set(encoding.margin_coordinates([column_index(names, outcome, "column")]))
        known |= {place: np.full(num_rows, np.nan) for place in blank if asked.isdisjoint(encoding.coordinates(place))}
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
        raise ValueError(
            f"`given` must be a dict from columns to single values, or for many rows a frame; "
            f"got {reprlib.repr(given)}."
        )
    return [Column(name, np.fromiter([entry], object, 1)) for name, entry in given.items()]


def read_values(draws: Draws, given: Any, name: str) -> Values:
    """Reads the user's argument `name` as rows like the fitted ones."""
    return draws.encoding.read(as_table(draws, given), name, draws.row_shape)


def as_table(draws: Draws, given: Any) -> Any:
    """Makes a table of a single whole row, and returns anything else as it is."""
    return draws.encoding.as_table(given, math.prod(draws.row_shape))


def read_levels(levels: Any, name: str, *, may_be_empty: bool = False) -> Float[np.ndarray, " levels"]:
    """Reads the user's argument `name` as the levels of quantiles."""
    values = np.atleast_1d(levels)
    if values.size > MOST_LEVELS:
        raise ValueError(f"`{name}` has {values.size:,} levels, and may have {MOST_LEVELS:,}. Ask for them in parts.")
    if values.ndim > 1 or values.dtype.kind not in "iuf" or not ((values > 0) & (values < 1)).all():
        raise ValueError(f"`{name}` must be numbers strictly between 0 and 1, such as [0.1, 0.5, 0.9]; got {levels!r}.")
    if not (len(values) or may_be_empty):
        raise ValueError(f"`{name}` is empty.")
    return values.astype(float)


def read_grid(draws: Draws, grid: Any, chosen: Chosen) -> Float[np.ndarray, "points *columns"]:
    """Reads the user's `grid`, as points in the user's units on the chosen columns."""
    require_few_points(grid, "grid")
    shape = draws.row_shape if chosen is None else (len(chosen),)
    points = draws.encoding.read_points(draws.encoding.as_table(grid, math.prod(shape)), shape, chosen).astype(float)
    if np.isnan(points).any():
        raise ValueError(f"`grid` has NaN at row {np.argwhere(np.isnan(points))[0, 0]}. Choose a margin with `column`.")
    return points[:, 0] if chosen and points.shape[1:] == (1,) else points


def read_margin(draws: Draws, column: Any, given: Sequence[int]) -> list[int] | None:
    """Reads the user's `column` or columns, which by default are all that are not given. None stands for all."""
    names = draws.column_labels
    if column is None:
        return [place for place in range(len(names)) if place not in given] if given else None
    if len(shape := draws.row_shape) > 1:
        raise ValueError(f"`column` needs rows that are vectors, and those of {draws.subject} have shape {shape}.")
    chosen = column_indices(names, column)
    if both := set(chosen) & set(given):
        raise ValueError(f"`given` has the column {names[both.pop()]!r}, which is the one asked about. Leave it out.")
    # A row that is a single number has no axis of columns to choose along.
    return chosen if shape else None


def read_ordered_column(draws: Draws, column: Any, what: str, given: Sequence[int] = ()) -> int:
    """Returns the place of the `column` whose mean or quantiles the user's call `what` asks for."""
    names = draws.column_labels
    if column is None and len(names) > 1:
        raise ValueError(f"{what} is of one column. Give `column`, one of {show_labels(names)}.")
    place = 0 if column is None else column_index(names, column, "column")
    if not draws.encoding.coding(place).is_ordered:
        raise ValueError(f"{what} needs an order, and the column {names[place]!r} is nominal. Use `density`.")
    if draws.sites.periods is not None and np.ravel(draws.sites.periods.row)[place]:
        raise refusal_of_angles(what)
    if place in given:
        raise ValueError(f"`given` has the column {names[place]!r}, which is the one asked about. Leave it out.")
    for other in given:
        if not set(draws.encoding.coordinates(other)).isdisjoint(draws.encoding.margin_coordinates([place])):
            raise ValueError(f"`given` has the column {names[other]!r}, which fixes {names[place]!r}. Leave it out.")
    return place
