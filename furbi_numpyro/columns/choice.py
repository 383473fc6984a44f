"""Chooses a column's kind, and fits a coding of that kind to it."""

import numpy as np
from jaxtyping import Int

from furbi_numpyro.columns.coding import Coding
from furbi_numpyro.columns.kinds import how_to_declare, infer_kind
from furbi_numpyro.columns.levels import Levels
from furbi_numpyro.columns.limits import NO_LIMITS, Limits, require_within
from furbi_numpyro.columns.numeric import RANGES, Numeric, read_numbers
from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.group_labels import find_labels
from furbi_numpyro.inputs.groups import discover_groups

# Each level has an effect on every other column, and each hole in its column a chance of every level.
MOST_LEVELS = 1000


def coding_of(column: Column, declared: str | None, group: Int[np.ndarray, " rows"], limits: Limits) -> Coding:
    """Infers a column's kind unless it is `declared`, and fits its function to the observed entries."""
    if column.missing.all():
        raise ValueError(f"Column {column.name!r} has nothing observed. {how_to_declare(column.name, 'ignore')}")
    kind = declared or infer_kind(column)
    if limits != NO_LIMITS:
        require_within(column, limits)
        kind = declared or _kind_that_reaches(kind, limits)
    if kind in RANGES:
        values = read_numbers(column, kind, declared=declared is not None)[~column.missing]
        if np.ptp(values):
            return Numeric.of(column.name, kind, declared is not None, values, group[~column.missing], limits)
    codes, levels = discover_groups(column.entries[~column.missing], str(column.name))
    if kind == "binary" and len(levels) > 2:
        row = np.flatnonzero(~column.missing)[np.sort(np.unique(codes, return_index=True)[1])[2]]
        raise ValueError(
            f"Column {column.name!r} is binary, but has a third value, {column.entry(row)!r}, at row {row}. "
            + how_to_declare(column.name, "nominal")
        )
    if kind == "ordinal" and column.order is None and any(isinstance(level, str) for level in levels):
        raise ValueError(
            f"Column {column.name!r} is ordinal, but its text has no order. Make it an ordered categorical in pandas, "
            "or an Enum in polars."
        )
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"Column {column.name!r} has {len(levels):,} levels, and a column may have {MOST_LEVELS:,}. Join the rare "
            f"ones, or make it the `group`. {how_to_declare(column.name, 'ignore')[:-1]} to carry it along."
        )
    order = np.argsort(find_labels(column.order, levels)) if column.order else np.arange(len(levels))
    return Levels(column.name, kind, tuple(levels[place] for place in order), tuple(np.bincount(codes)[order].tolist()))


def _kind_that_reaches(kind: str, limits: Limits) -> str:
    """Widens an inferred kind whose range ends short of a limit that the user has given."""
    if kind in RANGES and -np.inf < limits[0] < 0:
        return "real"
    return "non-negative" if kind == "proportion" and 1 < limits[1] < np.inf else kind
