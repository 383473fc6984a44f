"""What kind a column is, as the user says or as its type and values show."""

import re
import reprlib
from collections.abc import Hashable

import numpy as np

from furbi_numpyro.columns.maps import Vector
from furbi_numpyro.columns.misread_text import find_misreading
from furbi_numpyro.columns.numeric import RANGES, rounding_step
from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.group_labels import TIME_TYPES
from furbi_numpyro.inputs.groups import discover_groups
from furbi_numpyro.inputs.messages import warn
from furbi_numpyro.inputs.silencing import how_to_silence
from furbi_numpyro.inputs.spellings import show_spellings, two_spellings

KINDS = (*RANGES, "binary", "ordinal", "nominal", "ignore")

# Whole numbers may be taken for ratings up to this value.
HIGHEST_RATING = 10
# Whole numbers are taken for counts up to this value.
HIGHEST_COUNT = 1000
# Among fewer entries, that all of them differ says nothing.
FEWEST_IDENTIFIERS = 20
# Numbers that stay below this are not taken for proportions, since a new row might well exceed one.
LEAST_TOP_PROPORTION = 0.75
# Whole numbers that all differ are refused under such a name, even if they are far apart.
_NAME_OF_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|key|index|unnamed\W+0)$)|[a-z]I[dD]$")
# A column is refused if most of its levels are decimals in this form.
_DECIMAL_AS_TEXT = re.compile(r"\W*[\d,]*[.,]\d+\W*")
# A column is refused if its first entries all begin with a full date.
_DATE_AS_TEXT = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")


def infer_kind(column: Column) -> str:
    """Tells a column's kind, and refuses an identifier, a date, free text or many numbers that were left as text."""
    seen = column.entries[~column.missing]
    if column.is_numeric:
        return _kind_of_numbers(column.name, column.numbers()[~column.missing])
    if any(isinstance(x, TIME_TYPES) or type(x).__name__ in ("time", "Period") for x in seen[:100]) or all(
        isinstance(x, str) and _DATE_AS_TEXT.match(x) for x in seen[:100]
    ):
        found = f"dates or times, such as {_first_entry(column)}"
        raise _refusal(column.name, found, "or turn them into numbers, such as days since the first")
    levels = discover_groups(seen, str(column.name))[1]
    decimals = sum(isinstance(level, str) and bool(_DECIMAL_AS_TEXT.fullmatch(level)) for level in levels)
    if not column.is_categorical and 2 * decimals > len(levels) > 2:
        _refuse_misread_text(column)
        # This raises, with the entry that kept the column from being read as numbers.
        column.numbers()
    if column.order is None and len(levels) > HIGHEST_RATING and 2 * len(levels) > len(seen):
        _refuse_misread_text(column)
        found = (
            f"{len(levels):,} different texts in {len(seen):,} rows, such as {_first_entry(column)}, "
            "as identifiers or free text do"
        )
        raise _refusal(column.name, found, 'or "nominal" if they are categories, or cast them if they are numbers')
    return "binary" if len(levels) == 2 else "ordinal" if column.order and len(levels) > 2 else "nominal"


def _kind_of_numbers(name: Hashable, values: Vector) -> str:
    distinct, counts = np.unique(values, return_counts=True)
    least, most = distinct[[0, -1]]
    whole = not (distinct % 1).any()
    is_serial = most - least < 1.25 * len(values) or _NAME_OF_IDENTIFIER.search(str(name))
    if whole and is_serial and len(distinct) == len(values) >= FEWEST_IDENTIFIERS:
        found = f"whole numbers that all differ, from {least:.0f} to {most:.0f}, as identifiers do"
        raise _refusal(name, found, 'or "real" if they are measured')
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


def warn_of_spellings(name: Hashable, levels: tuple[Hashable, ...]) -> None:
    """Warns of two levels that differ only in case, spaces, Unicode form or type."""
    if pair := two_spellings(levels):
        one, other = pair
        opening = f"Column {name!r} has both"
        warn(
            f"{opening} {show_spellings(levels[one], levels[other])}, which count as two levels unless spelled alike. "
            f"If they do differ, call {how_to_silence(opening)}."
        )


def _refuse_misread_text(column: Column) -> None:
    """Refuses numbers or dates that were left as text, with the remedy for their form."""
    if misreading := find_misreading(column):
        raise ValueError(
            f"{misreading} {how_to_declare(column.name, 'ignore')[:-1]} to carry the column along instead, or "
            '"nominal" if its entries are categories.'
        )


def _first_entry(column: Column) -> str:
    row = int(column.missing.argmin())
    entry = column.entry(row)
    return f"{reprlib.repr(entry) if isinstance(entry, str) else entry} at row {row}"


def _refusal(name: Hashable, found: str, otherwise: str) -> ValueError:
    return ValueError(
        f"Column {name!r} holds {found}. {how_to_declare(name, 'ignore')[:-1]} to carry it along, {otherwise}."
    )


def how_to_declare(name: Hashable, kind: str) -> str:
    return f'Give kinds={{{name!r}: "{kind}"}}.'
