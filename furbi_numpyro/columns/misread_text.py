"""Finds the numbers and dates that a column holds as text, and says how to have them read."""

import numbers
import re
from collections import Counter
from collections.abc import Hashable, Mapping
from decimal import Decimal
from itertools import islice
from typing import Any

from furbi_numpyro.columns.text_forms import Form, WrittenNumber, is_date, written_number
from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.messages import describe_position, show_labels

# Numbers with nothing amiss may have been made text on purpose, as codes, while they number at most this many.
MOST_CODES = 10
# Fewer amounts than this, such as "5 mg" and "10 mg", are taken for the names of treatments.
FEWEST_AMOUNTS = 5
# Fewer dates than this are taken for the names of occasions.
FEWEST_DATES = 3
# A column holds numbers, or dates, if at least this share of its levels or of its rows are such.
USUAL_SHARE = 0.8
# Texts that have more different endings than this are codes or addresses, and not amounts with units.
MOST_UNITS = 4
# A column with more different words than this among its numbers holds codes or notes.
MOST_WORDS = 12
# This many levels show whether a column of very many is worth reading to its end.
PREVIEWED_LEVELS = 1000

# These texts stand for a missing entry when the other entries are numbers.
_NO_NUMBER = re.compile(
    r"[\W_]+|#.*|\.[a-z]|n\W?[ad]\W?|<na>|nan|null|nil|none|miss(ing)?|unk(nown)?|refused|dk|don.?t know"
    r"|no (data|answer)|not (available|applicable|known|recorded|stated)|k\.? ?a\.?|tb[cd]",
    re.I,
)
# These texts stand for a missing entry even among categories.
_NO_CATEGORY = (".", "?", "-99", "-999", "-9999", "nan", "<NA>", "#N/A")
# Each form of a number has a description and a remedy. The form that hides the others comes first.
_FORMS: dict[Form, tuple[str, str]] = {
    "currency": ("an amount with a currency", "Remove the currency and any mark between thousands, and cast to float."),
    "percent": ("a number with a percent sign", "Remove the sign, as with `.str.rstrip('% ')`, and cast to float."),
    "unit": ("a number with a unit or a note", "Bring the entries to one unit, remove the text, and cast to float."),
    "comma": (
        "a number with a decimal comma",
        "Read the file with `decimal=','` (pandas) or `decimal_comma=True` (polars).",
    ),
    "thousands": (
        "a number with a mark between its thousands",
        "Remove the mark, or name it in `thousands=` (pandas). If it is a decimal comma, read with `decimal=','`.",
    ),
    "accounting": ("a number with an unusual sign", "Write it with a plain minus sign or none, and cast to float."),
    "bound": ("a bound among numbers", "Replace it with a number, such as the limit, or with NaN, and cast to float."),
}

Tally = Mapping[Any, int]


def find_misreading(column: Column) -> str | None:
    """Describes numbers or dates that were left as text, by one entry and a remedy. Categories give None."""
    tally = Counter(column.entries[~column.missing].tolist())
    preview = islice(tally, PREVIEWED_LEVELS)
    readable = sum(_written(level) is not None or is_date(str(level)) for level in preview)
    if len(tally) > PREVIEWED_LEVELS and 2 * readable < PREVIEWED_LEVELS:
        return None
    return _as_dates(column, tally) or _as_numbers(column, tally) or _as_placeholder(column, tally)


def _as_dates(column: Column, tally: Tally) -> str | None:
    dates = [level for level in tally if isinstance(level, str) and is_date(level)]
    others = sum(not _marks_no_number(level) for level in tally) - len(dates)
    if len(dates) < FEWEST_DATES or len(dates) < USUAL_SHARE * (len(dates) + others):
        return None
    return (
        f"{_point_at(column, dates[0])}, a date or a time. Parse the column, as with `pandas.to_datetime` and a "
        "`format`, and turn it into numbers, such as days since the first."
    )


def _as_numbers(column: Column, tally: Tally) -> str | None:
    written = {level: number for level in tally if (number := _written(level))}
    strays = [level for level in tally if level not in written]
    marks = [level for level in strays if _marks_no_number(level)]
    if not _holds_numbers(tally, written, set(strays) - set(marks)):
        return None
    # Where every number ends in a dash, as in "50-", each is the start of a band.
    if all(str(level).endswith("-") for level in written):
        return None
    forms = {number.form for number in written.values()}
    form = next((each for each in _FORMS if each in forms), None)
    if form and (len(written) > MOST_CODES if form == "bound" else len(written) >= FEWEST_AMOUNTS):
        entry = next(level for level, number in written.items() if number.form == form)
        description, remedy = _FORMS[form]
        also = f" Mark {show_labels(strays)} as missing too." if strays else ""
        return f"{_point_at(column, entry)}, {description}. {remedy}{also}"
    if (marks and form in (None, "bound")) or (strays and len(written) >= FEWEST_AMOUNTS):
        return (
            f"{_point_at(column, (marks or strays)[0])}, among numbers. Correct it, or if it marks a missing entry, "
            f"read the file with `na_values=[{show_labels(strays)}]` (pandas) or `null_values` (polars)."
        )
    texts = [level for level in written if isinstance(level, str)]
    # A leading zero shows a code, such as a postal one.
    if len(written) > MOST_CODES and texts and not any(re.match(r"0\d", text) for text in texts):
        return f"{_point_at(column, texts[0])}. The numbers are stored as text: cast them to a numeric type."
    return None


def _holds_numbers(tally: Tally, written: Mapping[Any, WrittenNumber], words: set[Hashable]) -> bool:
    """Tells whether the levels that are `written` as numbers outweigh the `words`, and agree in their units."""
    units = {number.unit for number in written.values()} - {""}
    # Single letters after numbers, as in "1a" and "1b", count subdivisions.
    if len(written) < 2 or len(words) > MOST_WORDS or len(units) > MOST_UNITS or {"a", "b"} <= units:
        return False
    if len(written) >= USUAL_SHARE * (len(written) + len(words)):
        return True
    number_rows = sum(tally[level] for level in written)
    word_rows = sum(tally[level] for level in words)
    return len(written) > len(words) and number_rows >= USUAL_SHARE * (number_rows + word_rows)


def _as_placeholder(column: Column, tally: Tally) -> str | None:
    marks = [level for level in tally if isinstance(level, str) and level.strip() in _NO_CATEGORY]
    if not marks or 2 * len(tally) > max(sum(tally.values()), 2 * MOST_CODES):
        return None
    return (
        f"{_point_at(column, marks[0])}. If it marks a missing entry, replace it with None, or read the file with "
        f"`na_values={marks!r}` (pandas) or `null_values` (polars)."
    )


def _is_number(level: Any) -> bool:
    return isinstance(level, numbers.Real | Decimal) and not isinstance(level, bool)


def _written(level: Any) -> WrittenNumber | None:
    if isinstance(level, str):
        return written_number(level)
    return WrittenNumber("plain") if _is_number(level) else None


def _marks_no_number(level: Any) -> bool:
    return isinstance(level, str) and bool(_NO_NUMBER.fullmatch(level.strip()))


def _point_at(column: Column, level: Hashable) -> str:
    row = next(row for row, entry in enumerate(column.entries) if not column.missing[row] and entry == level)
    return f"The table has the text {level!r} at {describe_position((row, 0), (column.name,))}"
