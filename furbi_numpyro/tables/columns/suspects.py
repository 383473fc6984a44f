"""Refuses the columns that do not mean what their type says: numbers or dates as text, identifiers, and dummies.

A column whose kind the user has declared is taken as it is, and so are the levels of a categorical.
"""

import numbers
import re
import reprlib
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.labels import TIME_TYPES
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.tables.columns.kinds import how_to_declare
from furbi_numpyro.tables.columns.odd_values import check_values

# A column holds numbers, or dates, if this share of its rows or of its levels are written as such.
USUAL_SHARE = 0.8
# Up to so many numbers that are written as text may be the names of categories.
MOST_NAMED_BY_NUMBER = 10
# Fewer amounts than this, such as "5 mg" and "10 mg", are the names of treatments.
FEWEST_AMOUNTS = 5
# Fewer dates than this are the names of occasions.
FEWEST_DATES = 3
# A column that has an identifier's name is one from so many different values on.
FEWEST_NAMED = 8
# Under any other name it takes so many.
FEWEST_UNNAMED = 20
# Labels that have more rows than this, on average, are categories.
MOST_VISITS = 12
# Columns exclude each other by design if independent ones would be true together in so many rows.
FEWEST_MEETINGS = 6.0
# Dummies whose names have no common prefix must cover this share of the rows.
LEAST_COVER = 0.9
# A common prefix has at least so many characters.
LEAST_PREFIX = 3

_AMOUNT = re.compile(
    r"(\W*|(?:USD|EUR|GBP|CHF|Rs|kr)\W*)\d+(?:[' _]\d{3}|([.,])\d+)*(?:e[-+]?\d+)?(\D{0,12}|\D+[23])", re.I
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d+([-/.])\d\d?\1\d+([ t].*)?|(19|20)\d\d[-/ ]?(m|[-/])(0?\d|1[0-2])|\d\d?/\d+|\d\d?:\d\d.*"
    rf"|\d+\W?q[1-4]|q[1-4]\W?\d+|\d+\W*{_MONTH}(\W*\d+)?|{_MONTH}\W*\d+(\W+\d+)?",
    re.I,
)
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\.0)?")
_NO_NUMBER = re.compile(r"[\W_]+|#.*|n\W?[ad]\W?|<na>|nan|null|none|miss(ing)?|unk(nown)?", re.I)
_NO_CATEGORY = (".", "?", "-99", "-999", "-9999", "nan", "<NA>", "#N/A")
_PERSON = "subject|subj|patient|participant|person|respondent|individual|customer|client|user"
_UNIT = f"{_PERSON}|household|hh|family|school|student|firm|store|site|hospital|clinic|case|record"
_NAME_OF_IDENTIFIER = re.compile(
    rf"(.* )?(id|uuid|key)|id .*|[ph]+id|unnamed|{_PERSON}|({_UNIT}) ?(id|no|nr|number|code)"
)
_NAME_OF_TIME = re.compile(r"time|year|yr|month|week|day|date|hour|period|quarter|wave|age|rank|dose|^t$")
_SERIAL_LABEL = re.compile(r"[^\W\d]+[-_#.]*\d+|[-0-9a-f]{8,}")
_TRUTH = {0: 0, 1: 1, "0": 0, "1": 1, "no": 0, "yes": 1, "n": 0, "y": 1, "false": 0, "true": 1}


# These are characters of no width, and spaces other than those that keep two numbers apart.
_BLANKS = re.compile(r"[\u00ad\u200b-\u200f\u2060\ufeff]|(?<!\d)\s+|\s+(?!\d)")
# A whole number gains these zeros when it passes through a column of floats.
_IDLE_DECIMALS = re.compile(r"^(-?\d+)\.0+$")


def refuse_suspects(columns: list[Column], declared: Collection[Hashable]) -> None:
    """Raises for the first suspect among the modelled columns, and warns of values that lie far out."""
    for column in columns:
        if column.missing.all():
            continue
        if column.is_numeric:
            check_values(column.name, column.numbers(), is_declared=column.name in declared)
        if column.name not in declared:
            tally = Counter(column.entries[~column.missing].tolist())
            if not (column.is_numeric or column.is_categorical):
                _refuse_misread_text(column, tally)
            if column.is_numeric:
                _refuse_packed_dates(column, tally)
            _refuse_identifier(column, tally)
    _refuse_dummies([column for column in columns if not column.missing.all()], declared)


def _refuse_misread_text(column: Column, tally: Counter) -> None:
    if found := _dates(column, tally) or _numbers(column, tally) or _slips(column, tally):
        raise ValueError(
            f"Column {column.name!r} has {found} If its entries are categories as they stand, give it a categorical "
            f'type or kinds={{{column.name!r}: "nominal"}}; the kind "ignore" only carries it along.'
        )


def _refuse_packed_dates(column: Column, tally: Counter) -> None:
    if len(tally) >= FEWEST_DATES and all(_PACKED_DATE.fullmatch(str(level)) for level in tally):
        raise ValueError(
            f"Column {column.name!r} has dates written as numbers, such as {_first_entry(column)}. Turn them into days "
            f"since the first. {how_to_declare(column.name, 'real')[:-1]} if they are measured."
        )


def _dates(column: Column, tally: Counter) -> str | None:
    first = column.entry(int(column.missing.argmin()))
    dates = [level for level in tally if isinstance(level, str) and _DATE.fullmatch(level.strip())]
    if isinstance(first, TIME_TYPES) or type(first).__name__ in ("time", "Period"):
        return f"dates or times, such as {_first_entry(column)}. Turn them into numbers, such as days since the first."
    if len(dates) < FEWEST_DATES or not _are_usual(dates, tally):
        return None
    return (
        f"dates or times as text, such as {_point_at(column, dates[0])}. Parse them, as with `pandas.to_datetime`, and "
        "turn them into numbers, such as days since the first."
    )


def _numbers(column: Column, tally: Counter) -> str | None:
    forms = {level: form for level in tally if (form := _form_of_number(level)) is not None}
    others = [level for level in tally if level not in forms]
    marks = [level for level in others if isinstance(level, str) and _NO_NUMBER.fullmatch(level.strip())]
    if len(forms) < 2 or not _are_usual([*forms, *marks], tally):
        return None
    plain = [level for level, form in forms.items() if form in ("", ".")]
    ((commonest, size),) = Counter(forms.values()).most_common(1)
    # A dash after every number, as in "50-", starts a band.
    have_a_unit = commonest not in ("", "-") and size >= FEWEST_AMOUNTS
    if others and len(plain) >= (2 if marks else FEWEST_AMOUNTS):
        return (
            f"{_point_at(column, (marks or others)[0])}, among numbers. Correct it, or if it marks a missing entry, "
            f"read the file with `na_values=[{show_labels(others)}]` (pandas) or `null_values` (polars)."
        )
    if not have_a_unit and (len(plain) <= MOST_NAMED_BY_NUMBER or _are_codes(list(forms))):
        return None
    entry = next((level for level, form in forms.items() if form), next(iter(forms)))
    return (
        f"numbers as text, such as {_point_at(column, entry)}. Remove any unit or sign and cast them to a numeric "
        "type, or read the file with `decimal=','` or `thousands=` (pandas)."
    )


def _form_of_number(level: Any) -> str | None:
    """Returns what stands around a number's digits and between them, or None if the level is no number."""
    if not isinstance(level, str):
        return "" if isinstance(level, numbers.Real | Decimal) and not isinstance(level, bool) else None
    match = _AMOUNT.fullmatch(unicodedata.normalize("NFKC", level).replace("\N{MINUS SIGN}", "-").strip())
    return None if match is None else "".join([match[1].lstrip("-+"), match[2] or "", match[3]])


def _are_codes(levels: list[Any]) -> bool:
    """Tells whether texts count categories from zero or one, or have the leading zeros of postal codes."""
    if not all(isinstance(level, str) and level.isdecimal() for level in levels):
        return False
    return max(map(int, levels)) <= len(levels) or any(re.match(r"0\d", level) for level in levels)


def _slips(column: Column, tally: Counter) -> str | None:
    levels = list(tally)
    if marks := [level for level in levels if isinstance(level, str) and level.strip() in _NO_CATEGORY]:
        return (
            f"{_point_at(column, marks[0])}. If it marks a missing entry, replace it with None, or read the file with "
            f"`na_values={marks!r}` (pandas) or `null_values` (polars)."
        )
    if (pair := two_spellings(levels)) is None:
        return None
    rarer, commoner = sorted((levels[place] for place in pair), key=tally.__getitem__)
    return (
        f"both {show_spellings(commoner, rarer)}, the second at row {_row_of(column, rarer)}. Give the labels one "
        "type, case and spacing, as with `.astype(str).str.strip().str.lower()`."
    )


def _refuse_identifier(column: Column, tally: Counter) -> None:
    words = " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name)).lower()))
    if _numbers_units(column, words) if column.is_numeric else _names_units(column, words, tally):
        kinds = '"real" if it is measured, or "nominal"' if column.is_numeric else '"nominal" if it has categories'
        raise ValueError(
            f"Column {column.name!r} looks like an identifier{'' if column.is_numeric else ' or free text'}: it has "
            f"{len(tally):,} different entries in {tally.total():,} rows, such as {_first_entry(column)}. "
            f"{how_to_declare(column.name, 'ignore')[:-1]} to carry it along, or make it the `group`. To keep it in "
            f"the model, declare it {kinds}."
        )


def _numbers_units(column: Column, words: str) -> bool:
    values = column.numbers()[~column.missing]
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < FEWEST_NAMED or (distinct % 1).any():
        return False
    if _NAME_OF_IDENTIFIER.fullmatch(words):
        return True
    is_serial = len(distinct) >= FEWEST_UNNAMED and np.ptp(distinct) < 1.25 * len(distinct)
    if counts.max() == 1:
        return is_serial or (words == "index" and len(distinct) >= FEWEST_UNNAMED)
    is_in_even_blocks = counts.min() == counts.max() and np.count_nonzero(np.diff(values)) == len(distinct) - 1
    return bool(is_serial and is_in_even_blocks and not _NAME_OF_TIME.search(words))


def _names_units(column: Column, words: str, tally: Counter) -> bool:
    if column.order is None and len(tally) > MOST_NAMED_BY_NUMBER and 2 * len(tally) > tally.total():
        return True
    if column.is_categorical or len(tally) < FEWEST_NAMED or tally.total() > MOST_VISITS * len(tally):
        return False
    is_serial = len(tally) >= FEWEST_UNNAMED and all(_SERIAL_LABEL.fullmatch(str(level)) for level in tally)
    return is_serial or bool(_NAME_OF_IDENTIFIER.fullmatch(words))


def _refuse_dummies(columns: list[Column], declared: Collection[Hashable]) -> None:
    """Looks among the columns of two values for neighbours of which no row has two true."""
    flags = {column.name: values for column in columns if (values := _as_flags(column)) is not None}
    names = list(flags)
    start = 0
    while start < len(names):
        num_true = np.zeros(len(columns[0].entries))
        run = []
        for name in names[start:]:
            num_true += flags[name] == 1
            if num_true.max() > 1:
                break
            run.append(name)
        sets = (run[:size] for size in range(len(run), 1, -1))
        found = next((each for each in sets if _are_dummies(each, np.array([flags[name] for name in each]))), [])
        if found and not any(name in declared for name in found):
            raise ValueError(
                f"The columns {show_labels(found)} look like dummies of one category, since no row has two of them "
                "true. Modelled apart, they would be imputed with several. Join them into one column, as with "
                f"`pandas.from_dummies`. {how_to_declare(found[0], 'binary')[:-1]} if they are meant to be apart."
            )
        start += max(len(found), 1)


def _as_flags(column: Column) -> Float[np.ndarray, " rows"] | None:
    """Reads a column as zeros and ones, with NaN for its holes, or returns None unless it has just those two."""
    seen = column.entries[~column.missing].tolist()
    truth = {level: _TRUTH.get(level.lower() if isinstance(level, str) else level) for level in set(seen)}
    if set(truth.values()) != {0, 1}:
        return None
    flags = np.full(len(column.entries), np.nan)
    flags[~column.missing] = [truth[entry] for entry in seen]
    return flags


def _are_dummies(names: list[Hashable], flags: Float[np.ndarray, "dummies rows"]) -> bool:
    chances = np.where(np.isnan(flags), 0.0, np.nanmean(flags, 1, keepdims=True))
    if (chances.sum(0) ** 2 - (chances**2).sum(0)).sum() / 2 < FEWEST_MEETINGS:
        return False
    num_covered = (flags == 1).any(0).sum()
    cover = num_covered / (num_covered + (flags == 0).all(0).sum())
    has_prefix = len({str(name)[:LEAST_PREFIX] for name in names}) == 1
    return has_prefix or cover >= (LEAST_COVER if len(names) > 2 else 1.0)


def _are_usual(levels: list[Any], tally: Counter) -> bool:
    return len(levels) >= USUAL_SHARE * len(tally) or sum(map(tally.__getitem__, levels)) >= USUAL_SHARE * tally.total()


def _row_of(column: Column, level: Hashable) -> int:
    return next(row for row, entry in enumerate(column.entries) if not column.missing[row] and entry == level)


def _point_at(column: Column, level: Hashable) -> str:
    return f"{reprlib.repr(level)} at row {_row_of(column, level)}"


def _first_entry(column: Column) -> str:
    row = int(column.missing.argmin())
    entry = column.entry(row)
    return f"{reprlib.repr(entry) if isinstance(entry, str) else entry} at row {row}"


def two_spellings(labels: Sequence[Hashable]) -> tuple[int, int] | None:
    """Returns the places of the first two labels that differ only in case, spaces, Unicode form or type."""
    if not any(isinstance(label, str) for label in labels):
        return None
    first: dict[str, int] = {}
    for place, label in enumerate(labels):
        if isinstance(label, str | numbers.Real):
            other = first.setdefault(_plain(str(label)), place)
            if other != place:
                return other, place
    return None


def show_spellings(one: Hashable, other: Hashable) -> str:
    """Quotes two labels, with escapes if they would otherwise look the same on a screen."""
    look_alike = unicodedata.normalize("NFKC", repr(one)) == unicodedata.normalize("NFKC", repr(other))
    return f"{one!a} and {other!a}" if look_alike else f"{one!r} and {other!r}"


def _plain(text: str) -> str:
    folded = unicodedata.normalize("NFKC", text).casefold()
    return _IDLE_DECIMALS.sub(r"\1", _BLANKS.sub("", folded).strip("."))
