"""Values that a model would misread: codes such as -99, which are refused, and far or repeated ones, which are not."""

import re
from collections.abc import Hashable
from itertools import takewhile

import numpy as np
from jaxtyping import Int

from furbi_numpyro.inputs.messages import warn
from furbi_numpyro.posterior.coding import Vector
from furbi_numpyro.tables.scales import DataMatrix

# The width of a tail is measured on so many of its outermost rows.
TAIL_ROWS = 10
# A code that repeats lies at least so many of those widths beyond the other values.
REPEATED_GAP = 3.0
# A code that occurs once lies so many beyond them.
SINGLE_GAP = 10.0
# A small code such as -1 or 9 is told from a measurement only if it has so many rows.
FEWEST_SMALL_CODES = 3
# A code among the other values has so many times the rows of any of those but zero.
HEAP_FACTOR = 5
# A rating whose missing answers are coded 8 or 9 goes no higher than this.
HIGHEST_RATING = 6
# So many rows may be far out together. More would be a cluster, which is for the model to find.
MOST_FAR_ROWS = 3
# For each of them the column must have so many rows.
ROWS_PER_FAR_ROW = 15
# A far value lies beyond the others by so many times their whole range.
RANGES_AWAY = 4.0

# These are 99, 999 and so on.
_NINES = 10.0 ** np.arange(2, 10) - 1
# Surveys also use the numbers just below those, and the likes of 777, 888 and 999.9.
_LONG_CODE = re.compile(r"9+[6-9]|7{2,}|8{2,}|9{2,}\.9+")

Counts = Int[np.ndarray, " distinct"]


# A column that is plainly discrete has at most this many values.
MOST_LEVELS = 10
# Each of those values occurs at least this often, on average.
FEWEST_REPEATS = 5
# It is heaped if zero is its least value, and has this share of the entries.
ZERO_SHARE = 0.1
# Whole numbers are counts, and no rounded measurements, if they come down to this.
LEAST_OF_COUNTS = 2
# Their standard deviation must also be at most this, so that a step of one matters.
WIDEST_COUNTS = 5.0
# Rows are repeated if this share of them are copies, beyond those that independent columns would give by chance.
COPY_SHARE = 0.2
# Those copies must also number at least this many.
FEWEST_COPIES = 10
# Where chance makes more than this share of the rows copies, the columns are too coarse to tell.
MOST_COPIES_BY_CHANCE = 0.05


def check_values(name: Hashable, values: Vector, *, is_declared: bool = False) -> None:
    """Refuses a code for a missing entry, unless the column's kind `is_declared`, and warns of far values."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if not is_declared and (codes := _codes(distinct, counts)):
        raise ValueError(
            f"{_describe(name, values, codes)} That looks like a code for a missing entry. Replace it with NaN. If it "
            f'is a measurement, give `fit_table` its kind, as in kinds={{{name!r}: "real"}}.'
        )
    if far := _far_values(distinct, counts):
        warn(
            f"{_describe(name, values, far)} That looks like a slip or another unit, but is modelled as data. If it is "
            "wrong, correct it or replace it with NaN."
        )


def _codes(distinct: Vector, counts: Counts) -> list[float]:
    """Finds customary codes at either end that lie apart from the measurements, or else a heap at one among them."""
    num_low = len(list(takewhile(lambda x: x < 0 and (_is_long_code(-x) or -x in range(10)), distinct.tolist())))
    num_high = len(list(takewhile(_is_long_code, distinct[::-1].tolist())))
    low = max((size for size in range(1, num_low + 1) if _are_low_codes(distinct, counts, size)), default=0)
    high = max((size for size in range(1, num_high + 1) if _are_high_codes(distinct, counts, size)), default=0)
    high = high or _num_codes_of_rating(distinct[low:], counts[low:])
    is_nines = np.isin(np.abs(distinct), _NINES)
    commonest = counts[~is_nines & (distinct != 0)].max(initial=1)
    is_code = is_nines & (counts >= HEAP_FACTOR * commonest) & (len(distinct) > 2 * TAIL_ROWS)
    is_code[:low] = is_code[len(distinct) - high :] = True
    return distinct[is_code].tolist()


def _are_high_codes(distinct: Vector, counts: Counts, size: int) -> bool:
    # Among prices such as 49 and 199, one of 999 is no code. And 77 or 88 alone may as well be measured.
    are_prices = len(distinct) > size and np.mean(np.floor(distinct[:-size]) % 10 == 9) > 0.5
    return distinct[-1] >= 98 and not are_prices and _lie_apart(distinct, counts, size)


def _are_low_codes(distinct: Vector, counts: Counts, size: int) -> bool:
    codes, rest = np.split(distinct, [size])
    if len(rest) < 2 or np.array_equal(distinct, -distinct[::-1]):
        return False
    if (rest[0] >= 0 or codes[-1] <= -9) and _lie_apart(-distinct[::-1], counts[::-1], size):
        return True
    if rest[0] < 0 or counts[:size].max() < FEWEST_SMALL_CODES:
        return bool(rest[0] >= 0 and -codes[-1] in _NINES)
    if rest[0] > 0 or codes[-1] < -1:
        return bool(codes[-1] == -1 or codes[0] <= -9)
    # Whole numbers of both signs would fade out through zero, where counts begin abruptly.
    return size == 1 and len(rest) > 3 and counts[1] >= max(0.75 * counts[2], 2 * counts[0]) and not (rest % 1).any()


def _num_codes_of_rating(distinct: Vector, counts: Counts) -> int:
    """Counts an 8 and a 9 beyond a short scale whose top is in use, as that of a count is not."""
    scale = distinct[distinct <= HIGHEST_RATING]
    is_scale = len(scale) > 1 and scale[0] in (0, 1) and (np.diff(scale) == 1).all()
    if not is_scale or distinct[len(scale) :].tolist() not in ([9], [8, 9]):
        return 0
    is_in_use = counts[len(scale) - 1] >= counts.sum() / 30 and counts[len(scale) :].max() >= FEWEST_SMALL_CODES
    return (len(distinct) - len(scale)) * int(is_in_use)


def _lie_apart(distinct: Vector, counts: Counts, size: int) -> bool:
    """Tells whether the greatest `size` values lie further out than the tail of the others could reach."""
    rest = distinct[:-size][-TAIL_ROWS - 1 :]
    tail = np.repeat(rest, np.minimum(counts[:-size][-TAIL_ROWS - 1 :], TAIL_ROWS))[-TAIL_ROWS - 1 :]
    if len(rest) < 2 or len(tail) < TAIL_ROWS:
        return False
    width = max((tail[1:] - tail[0]).mean(), np.diff(rest).min())
    gap = distinct[-size] - rest[-1]
    if counts[-size:].max() > 1:
        return gap >= REPEATED_GAP * width
    return distinct[-1] in (1, 9, *_NINES) and gap >= SINGLE_GAP * width


def _is_long_code(value: float) -> bool:
    # Seven digits undo the error of a float32 in a code such as 99.9.
    return bool(_LONG_CODE.fullmatch(f"{value:.7g}" if value % 1 else f"{value:.0f}"))


def _far_values(distinct: Vector, counts: Counts) -> list[float]:
    """Finds a few rows at either end that lie far from all the others. Positive ones must also in their logarithms."""
    most_rows = min(MOST_FAR_ROWS, counts.sum() // ROWS_PER_FAR_ROW)
    for size in range(min(most_rows, len(distinct) - 4), 0, -1):
        rest = distinct[:-size]
        is_far = distinct[-size] - rest[-1] > RANGES_AWAY * np.ptp(rest) and counts[-size:].sum() <= most_rows
        if is_far and (rest[0] < 0 or distinct[-size] / rest[-1] > rest[-1] / rest[rest > 0][0]):
            return distinct[-size:].tolist()
        line = np.log(distinct) if distinct[0] > 0 else distinct
        if line[size] - line[size - 1] > RANGES_AWAY * np.ptp(line[size:]) and counts[:size].sum() <= most_rows:
            return distinct[:size].tolist()
    return []


def _describe(name: Hashable, values: Vector, odd: list[float]) -> str:
    is_odd = np.isin(values, odd)
    rows = np.flatnonzero(is_odd)
    where = f"at row {rows[0]}" if len(rows) == 1 else f"in {len(rows):,} rows, the first being row {rows[0]}"
    least, most = np.nanquantile(values[~is_odd], [0, 1])
    return (
        f"Column {name!r} has {' and '.join(map(_show, odd))} {where}, while its other values run from {_show(least)} "
        f"to {_show(most)}."
    )


def _show(value: float) -> str:
    return f"{value:.7g}" if value % 1 else f"{value:.15g}"


def is_discrete_or_heaped(values: Vector) -> bool:
    """Tells whether a column has few values, small counts or a heap at zero, so that no straight line would serve."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    is_discrete = len(distinct) <= min(MOST_LEVELS, counts.sum() / FEWEST_REPEATS)
    is_heaped = distinct[0] == 0 and counts[0] >= max(ZERO_SHARE * counts.sum(), FEWEST_REPEATS)
    are_counts = 0 <= distinct[0] <= LEAST_OF_COUNTS and not (distinct % 1).any() and np.nanstd(values) <= WIDEST_COUNTS
    return len(distinct) > 1 and (is_discrete or is_heaped or are_counts)


def warn_of_copies(owner: str, values: DataMatrix) -> None:
    """Warns if many whole rows are repeated."""
    filled = np.nan_to_num(values[~np.isnan(values).all(1)], nan=np.inf) + 0.0
    copies, by_chance = (_num_copies(x) for x in (filled, np.random.default_rng(0).permuted(filled, axis=0)))
    are_many = copies - by_chance >= max(COPY_SHARE * len(values), FEWEST_COPIES)
    if are_many and by_chance < MOST_COPIES_BY_CHANCE * len(values):
        warn(
            f"{owner}: {copies:,} of the {len(values):,} rows repeat another row in full. Each set of copies will tend "
            "to a cluster of its own. Drop them if they come from a join or from resampling."
        )


def _num_copies(rows: DataMatrix) -> int:
    return len(rows) - len(np.unique(np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}")))
