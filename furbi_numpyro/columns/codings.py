"""Fits a coding to a column of a known kind, and reads a column's entries under its coding."""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Int

from furbi_numpyro.columns.kinds import how_to_declare, infer_kind, warn_of_spellings
from furbi_numpyro.columns.levels import Levels
from furbi_numpyro.columns.limits import NO_LIMITS, Limits
from furbi_numpyro.columns.maps import Vector
from furbi_numpyro.columns.numeric import RANGES, Numeric, outside
from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.group_labels import find_labels
from furbi_numpyro.inputs.groups import discover_groups
from furbi_numpyro.inputs.messages import show_labels, warn

Coding = Numeric | Levels


def coding_of(
    column: Column, declared: str | None, group: Int[np.ndarray, " rows"], limits: Limits, *, refined: bool
) -> Coding:
    """Infers a column's kind unless it is `declared`, and fits its function to the observed entries."""
    if column.missing.all():
        raise ValueError(f"Column {column.name!r} has nothing observed. {how_to_declare(column.name, 'ignore')}")
    kind = declared or infer_kind(column)
    if limits != NO_LIMITS:
        _require_within(column, limits)
        kind = declared or _kind_that_reaches(kind, limits)
    if kind in RANGES:
        values = _numbers(column, kind, declared=declared is not None)[~column.missing]
        if np.ptp(values):
            return Numeric.of(
                column.name, kind, declared is not None, values, group[~column.missing], limits, refined=refined
            )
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
    warn_of_spellings(column.name, levels)
    order = np.argsort(find_labels(column.order, levels)) if column.order else np.arange(len(levels))
    return Levels(column.name, kind, tuple(levels[place] for place in order), tuple(np.bincount(codes)[order].tolist()))


def values_of(column: Column, coding: Coding, *, any_number: bool = False) -> Vector:
    """Reads a column's entries as values, with NaN for missing ones. With `any_number` the range is not checked."""
    if isinstance(coding, Numeric):
        values = _numbers(column, "real" if any_number else coding.kind, declared=coding.declared)
        if not any_number:
            _warn_if_beyond(column.name, values, coding.bounds)
        return values
    values, seen = np.full(len(column.missing), np.nan), np.flatnonzero(~column.missing)
    if seen.size:
        codes, levels = discover_groups(column.entries[seen], str(column.name))
        places = np.array(find_labels(coding.levels, levels))[codes]
        if places.min() < 0:
            row = seen[places.argmin()]
            raise ValueError(
                f"Column {coding.name!r} has {column.entry(row)!r} at row {row}, a level that the fit has not seen. "
                f"Its levels are {show_labels(coding.levels)}. Correct the entry, or mark it as missing."
            )
        values[seen] = coding.numbers[places]
    return values


def _numbers(column: Column, kind: str, *, declared: bool) -> Vector:
    values = column.numbers()
    if (rows := np.flatnonzero(outside(kind, values, declared=declared))).size:
        found = f"{kind!r}, but has {values[rows[0]]:g} at row {rows[0]}."
        remedy = f'Correct the entry, mark it as missing, or fit with kinds={{{column.name!r}: "real"}}.'
        if declared:
            raise ValueError(f"Column {column.name!r} is declared {found} {remedy}")
        warn(
            f"Column {column.name!r} was inferred to be {found} Such a row has density zero, and is otherwise read as "
            f"if it had the nearest possible value. {remedy}"
        )
    return values


def _require_within(column: Column, limits: Limits) -> None:
    if not column.is_numeric:
        raise ValueError(f"`bounds` names {column.name!r}, which is not a column of numbers.")
    values = column.numbers()
    if (rows := _rows_beyond(values, limits)).size:
        raise ValueError(
            f"Column {column.name!r} has {values[rows[0]]:g} at row {rows[0]}, outside its bounds of {limits[0]:g} to "
            f"{limits[1]:g}. Correct the entry, mark it as missing, or widen the bounds."
        )


def _warn_if_beyond(name: Hashable, values: Vector, limits: Limits) -> None:
    if (rows := _rows_beyond(values, limits)).size:
        warn(
            f"Column {name!r} was fitted with values from {limits[0]:g} to {limits[1]:g}, but has {values[rows[0]]:g} "
            f"at row {rows[0]}. Such a row has density zero, and is otherwise read as if it had the nearest possible "
            "value. Correct the entry, mark it as missing, or fit with wider `bounds`."
        )


def _rows_beyond(values: Vector, limits: Limits) -> Int[np.ndarray, " beyond"]:
    return np.flatnonzero((values < limits[0]) | (values > limits[1]))


def _kind_that_reaches(kind: str, limits: Limits) -> str:
    """Widens an inferred kind whose range ends short of a limit that the user has given."""
    if kind in RANGES and -np.inf < limits[0] < 0:
        return "real"
    return "non-negative" if kind == "proportion" and 1 < limits[1] < np.inf else kind
