"""What kind a column is, as the user says or as its type and values show."""

import re
import unicodedata
from collections.abc import Hashable

import numpy as np
from jaxtyping import Int

from furbi_numpyro.columns.levels import Levels
from furbi_numpyro.columns.maps import Vector
from furbi_numpyro.columns.numeric import RANGES, Numeric, outside, rounding_step
from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.group_labels import TIME_TYPES, find_labels
from furbi_numpyro.inputs.groups import discover_groups
from furbi_numpyro.inputs.messages import show_labels, warn

Coding = Numeric | Levels
KINDS = (*RANGES, "binary", "ordinal", "nominal", "ignore")

# Whole numbers are taken for ratings up to the first of these, and for counts up to the second.
HIGHEST_RATING, HIGHEST_COUNT = 10, 1000
# Among fewer entries, that all of them differ says nothing.
FEWEST_IDENTIFIERS = 20
# Numbers that stay below this are not taken for proportions, since a new row might well exceed one.
LEAST_TOP_PROPORTION = 0.75
_NAME_OF_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|key|index|unnamed\W+0)$)|[a-z]I[dD]$")
_DECIMAL_AS_TEXT = re.compile(r"\W*[\d,]*[.,]\d+\W*")
_DATE_AS_TEXT = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")


def coding_of(column: Column, declared: str | None, group: Int[np.ndarray, " rows"]) -> Coding:
    """Infers a column's kind unless it is `declared`, and fits its function to the observed entries."""
    if column.missing.all():
        raise ValueError(f"Column {column.name!r} has nothing observed. {_how_to_declare(column.name, 'ignore')}")
    kind = declared or infer_kind(column)
    if kind in RANGES:
        values = _numbers(column, kind, declared=declared is not None)[~column.missing]
        if np.ptp(values):
            return Numeric.of(column.name, kind, declared is not None, values, group[~column.missing])
    codes, levels = discover_groups(column.entries[~column.missing], str(column.name))
    if kind == "binary" and len(levels) > 2:
        row = np.flatnonzero(~column.missing)[np.sort(np.unique(codes, return_index=True)[1])[2]]
        raise ValueError(
            f"Column {column.name!r} is binary, but has a third value, {column.entry(row)!r}, at row {row}. "
            + _how_to_declare(column.name, "nominal")
        )
    if kind == "ordinal" and column.order is None and any(isinstance(level, str) for level in levels):
        raise ValueError(
            f"Column {column.name!r} is ordinal, but its text has no order. Make it an ordered categorical in pandas, "
            "or an Enum in polars."
        )
    _warn_of_spellings(column.name, levels)
    order = np.argsort(find_labels(column.order, levels)) if column.order else np.arange(len(levels))
    return Levels(column.name, kind, tuple(levels[place] for place in order), tuple(np.bincount(codes)[order].tolist()))


def values_of(column: Column, coding: Coding, *, any_number: bool = False) -> Vector:
    """Reads a column's entries as values, with NaN for missing ones. With `any_number` the range is not checked."""
    if isinstance(coding, Numeric):
        return _numbers(column, "real" if any_number else coding.kind, declared=coding.declared)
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


def infer_kind(column: Column) -> str:
    """Tells a column's kind, and refuses an identifier, a date or free text."""
    seen = column.entries[~column.missing]
    if column.is_numeric:
        return _kind_of_numbers(column.name, _numbers(column, "real", declared=False)[~column.missing])
    if any(isinstance(x, TIME_TYPES) or type(x).__name__ in ("time", "Period") for x in seen[:100]) or all(
        isinstance(x, str) and _DATE_AS_TEXT.match(x) for x in seen[:100]
    ):
        raise _refusal(column.name, "dates or times", "or turn them into numbers, such as days since the first")
    levels = discover_groups(seen, str(column.name))[1]
    decimals = sum(isinstance(level, str) and bool(_DECIMAL_AS_TEXT.fullmatch(level)) for level in levels)
    if not column.is_categorical and 2 * decimals > len(levels) > 2:
        # This raises, with the entry that kept the column from being read as numbers.
        column.numbers()
    if column.order is None and len(levels) > HIGHEST_RATING and 2 * len(levels) > len(seen):
        found = f"{len(levels):,} different texts in {len(seen):,} rows, as identifiers or free text do"
        raise _refusal(column.name, found, 'or "nominal" if they are categories, or cast them if they are numbers')
    return "binary" if len(levels) == 2 else "ordinal" if column.order and len(levels) > 2 else "nominal"


def _kind_of_numbers(name: Hashable, values: Vector) -> str:
    distinct, counts = np.unique(values, return_counts=True)
    (least, most), whole = distinct[[0, -1]], not (distinct % 1).any()
    is_serial = most - least < 1.25 * len(values) or _NAME_OF_IDENTIFIER.search(str(name))
    if whole and is_serial and len(distinct) == len(values) >= FEWEST_IDENTIFIERS:
        raise _refusal(name, "whole numbers that all differ, as identifiers do", 'or "real" if they are measured')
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


def _warn_of_spellings(name: Hashable, levels: tuple[Hashable, ...]) -> None:
    first: dict[str, str] = {}
    for level in (each for each in levels if isinstance(each, str)):
        if (other := first.setdefault(unicodedata.normalize("NFKC", level).casefold().strip(" ."), level)) != level:
            warn(f"Column {name!r} has both {other!r} and {level!r}, which count as two levels unless spelled alike.")
            return


def _refusal(name: Hashable, found: str, otherwise: str) -> ValueError:
    return ValueError(
        f"Column {name!r} holds {found}. {_how_to_declare(name, 'ignore')[:-1]} to carry it along, {otherwise}."
    )


def _how_to_declare(name: Hashable, kind: str) -> str:
    return f'Give kinds={{{name!r}: "{kind}"}}.'
