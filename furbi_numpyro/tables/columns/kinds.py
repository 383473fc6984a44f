"""What kind a column is, as the user says or as its type and values show, and the coding that it then gets."""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Int

from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.groups import discover_groups
from furbi_numpyro.inputs.labels import find_labels
from furbi_numpyro.posterior.coding import Coding, Vector
from furbi_numpyro.tables.columns.levels import Levels
from furbi_numpyro.tables.columns.numeric import RANGES, Numeric, read_numbers
from furbi_numpyro.tables.columns.ranges import NO_LIMITS, Limits, require_within
from furbi_numpyro.tables.columns.rounding import rounding_step

KINDS = (*RANGES, "binary", "ordinal", "nominal", "ignore")

# Whole numbers may be taken for ratings up to this value.
HIGHEST_RATING = 10
# Whole numbers are taken for counts up to this value.
HIGHEST_COUNT = 1000
# Numbers that stay below this are not taken for proportions, since a new row might well exceed one.
LEAST_TOP_PROPORTION = 0.75


# Each level has an effect on every other column, and each hole in its column a chance of every level.
MOST_LEVELS = 1000


def infer_kind(column: Column) -> str:
    """Tells the kind of a column that `suspects.py` has let pass."""
    if column.is_numeric:
        return _kind_of_numbers(column.numbers()[~column.missing])
    levels = discover_groups(column.entries[~column.missing], str(column.name))[1]
    return "binary" if len(levels) == 2 else "ordinal" if column.order and len(levels) > 2 else "nominal"


def _kind_of_numbers(values: Vector) -> str:
    distinct, counts = np.unique(values, return_counts=True)
    least, most = distinct[[0, -1]]
    whole = not (distinct % 1).any()
    if len(distinct) == 2 and (len(values) > 4 or (least, most) == (0, 1)):
        return "binary"
    # A rating starts at one or is centred on zero, and its top is in use, where the largest count is rare.
    is_scale = least in (1, -most) and 2 < len(distinct) == most - least + 1 <= HIGHEST_RATING + (least < 0)
    if whole and is_scale and counts[-1] >= max(3, len(values) / 100):
        return "ordinal"
    if least < 0:
        return "real"
    if whole and most <= HIGHEST_COUNT and rounding_step(values) == 1:
        return "count"
    return "proportion" if LEAST_TOP_PROPORTION <= most <= 1 else "positive" if least > 0 else "non-negative"


def how_to_declare(name: Hashable, kind: str) -> str:
    return f'Give kinds={{{name!r}: "{kind}"}}.'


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
