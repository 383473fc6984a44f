"""Finds numbers such as -99 and 999 that stand for a missing entry.

A code has one of a few customary values, and lies apart from the measurements or is heaped far above its neighbours.
"""

import re

import numpy as np
from jaxtyping import Int

from furbi_numpyro.columns.maps import Vector

# A column has at most this many codes at either end, as surveys have one for each reason why an answer is missing.
MOST_CODES = 9
# The width of a tail is measured on this many of its outermost rows.
TAIL_ROWS = 10
# A code that occurs twice, or has a sign of its own, lies at least this many widths of the tail beyond the rest.
REPEATED_GAP = 3.0
# A code that occurs once lies at least this many widths of the tail beyond the other values.
SINGLE_GAP = 6.0
# A value is in regular use if it has at least this many rows.
FEWEST_IN_USE = 5
# A heap has at least this many times the rows of any of the values nearest to it.
HEAP_FACTOR = 8
# A rating whose missing answers are coded 9 goes no higher than this.
HIGHEST_RATING = 7
# Whole numbers that all exceed this do not reach a small negative one by chance.
FAR_FROM_ZERO = 12

# These are the commonest codes, from 99 to nine nines.
_NINES = tuple(10.0**digits - 1 for digits in range(2, 10))
# These are 99, 999 and so on, the codes just below them such as 98 and 997, and the likes of 77, 888 and 999.9.
_LONG_CODE = re.compile(r"9+[6-9]|7{2,}|8{2,}|6{3,}|9{2,}\.9+")
# These negative codes are customary beside the negatives of the long ones.
_NEGATIVE_CODE = re.compile(r"[1-9]|9\.9+|1000*")

Counts = Int[np.ndarray, " distinct"]


def find_codes(distinct: Vector, counts: Counts) -> list[float]:
    """Returns the codes among a column's sorted distinct values, each of which has `counts` rows."""
    low = _num_low_codes(distinct, counts)
    high = _num_high_codes(distinct[low:], counts[low:])
    heaps = [place for place in _places_of_heaps(distinct, counts) if low <= place < len(distinct) - high]
    return [*distinct[:low].tolist(), *distinct[heaps].tolist(), *distinct[len(distinct) - high :].tolist()]


def _num_high_codes(distinct: Vector, counts: Counts) -> int:
    for number in range(min(MOST_CODES, len(distinct) - 2), 0, -1):
        codes = distinct[-number:]
        rest = distinct[:-number]
        # Among prices such as 49 and 199, one of 999 is no code.
        if np.mean(np.floor(rest) % 10 == 9) > 0.5:
            continue
        short = [code for code in codes.tolist() if not (code > 0 and _is_long(code))]
        if not short and _has_nines(codes) and _lie_apart(distinct, counts, number):
            return number
        # A count may skip one value by chance, but seldom before one that repeats.
        is_apart = codes[0] - rest[-1] >= (2 if counts[-number:].max() > 2 else 3)
        if short in ([9], [8, 9], [7, 9], [7, 8, 9]) and is_apart and _is_rating(rest, counts[:-number]):
            return number
    return 0


def _num_low_codes(distinct: Vector, counts: Counts) -> int:
    # A scale such as -2, -1, 1, 2 is symmetric about zero.
    if np.array_equal(distinct, -distinct[::-1]):
        return 0
    for number in range(min(MOST_CODES, len(distinct) - 2), 0, -1):
        codes = distinct[:number]
        rest = distinct[number:]
        if codes[-1] >= 0 or not all(map(_is_negative_code, codes.tolist())):
            continue
        # Several small negative numbers that seldom repeat are the tail of the others.
        if number > 1 and codes[0] >= -10 and counts[:number].mean() < 3:
            continue
        # Among numbers of both signs, a small negative one is nothing special.
        if rest[0] < 0 and not (codes[-1] <= -9 and _has_nines(codes)):
            continue
        if _lie_apart(-distinct[::-1], counts[::-1], number):
            return number
        if rest[0] >= 0 and _are_out_of_place(distinct, counts, number):
            return number
    return 0


def _lie_apart(distinct: Vector, counts: Counts, number: int) -> bool:
    """Tells whether the greatest `number` values lie further out than the tail of the others could reach."""
    rest = distinct[:-number]
    size = min(TAIL_ROWS, counts[:-number].sum() // 2)
    if size < 3:
        return False
    tail = np.repeat(rest[-size - 1 :], np.minimum(counts[:-number][-size - 1 :], size + 1))[-size - 1 :]
    step = np.diff(rest[-size - 1 :]).min()
    width = max((tail[1:] - tail[0]).mean(), step)
    gap = distinct[-number] - rest[-1]
    repeats = counts[-number:].max()
    if repeats > 1:
        # The more often a value repeats beyond a gap, the less it can be part of the tail.
        return gap >= max(REPEATED_GAP * width * 2 / repeats, width, REPEATED_GAP * step)
    # A heavy tail throws single values far out, so only the likeliest codes count.
    if distinct[-1] not in (1, 9, 99.9, 999.9, *_NINES):
        return False
    is_sign_alone = distinct[-1] > 0 > rest[-1]
    return gap >= (REPEATED_GAP if is_sign_alone else SINGLE_GAP) * width


def _are_out_of_place(distinct: Vector, counts: Counts, number: int) -> bool:
    """Tells whether the only negative values, the first `number`, cannot be the tail of the others."""
    rest = distinct[number:]
    rest_counts = counts[number:]
    nearest = distinct[number - 1]
    repeats = counts[:number].max()
    if -nearest in _NINES:
        return True
    if (rest % 1).any():
        # Among many different fractions, a negative number is seldom whole by chance.
        return repeats >= FEWEST_IN_USE or (nearest in (-1, -9) and np.mean(rest % 1 > 0) > 0.8 and len(rest) > 15)
    if rest[0] > 0:
        is_far = rest[0] > FAR_FROM_ZERO or (_is_rating(rest, rest_counts) and len(rest) > 2)
        return repeats >= (1 if is_far and nearest in (-1, -9) else 3)
    if len(rest) < 4:
        return False
    if nearest < -1:
        return rest_counts[0] >= FEWEST_IN_USE * (4 if nearest == -2 else 1) and (repeats > 1 or nearest == -9)
    if number > 1 or repeats < FEWEST_IN_USE:
        return False
    # Whole numbers of both signs fade out through zero, at least as fast as they fall from one to zero.
    fading = rest_counts[0] ** 2 / rest_counts[1]
    begins_abruptly = rest_counts[0] >= max(0.75 * rest_counts[1], 4 * FEWEST_IN_USE, 2 * repeats)
    return begins_abruptly or repeats > fading + 3 * np.sqrt(fading + 1)


def _places_of_heaps(distinct: Vector, counts: Counts) -> list[int]:
    """Finds heaps at 99, -99 and their like among the other values.

    Many prices end in nines, so a positive heap short of the top must also stand alone in its column.
    """
    if len(distinct) <= 2 * TAIL_ROWS:
        return []
    is_nines = np.isin(np.abs(distinct), _NINES)
    commonest = counts[~is_nines & (distinct != 0)].max()
    return [
        place
        for place in np.flatnonzero(is_nines).tolist()
        if counts[place] >= HEAP_FACTOR * _commonest_beside(counts, place)
        and (distinct[place] < 0 or place == len(distinct) - 1 or counts[place] >= 3 * commonest)
    ]


def _commonest_beside(counts: Counts, place: int) -> int:
    return int(np.r_[counts[max(place - 4, 0) : place], counts[place + 1 : place + 5]].max())


def _is_rating(distinct: Vector, counts: Counts) -> bool:
    """Tells whether the values are a short scale from zero or one whose top is in use, unlike that of a count."""
    if distinct[0] not in (0, 1) or distinct[-1] > HIGHEST_RATING or (np.diff(distinct) != 1).any():
        return False
    if distinct[0] == 1 and counts[-1] >= 2 and counts[0] < counts.max():
        return counts[-1] >= counts.sum() / 100
    return counts[-1] >= max(FEWEST_IN_USE, counts.sum() / 30)


def _is_long(value: float) -> bool:
    # Seven digits undo the error of a float32 in a code such as 99.9.
    return bool(_LONG_CODE.fullmatch(f"{abs(value):.7g}" if value % 1 else f"{abs(value):.0f}"))


def _is_negative_code(value: float) -> bool:
    return _is_long(value) or bool(_NEGATIVE_CODE.fullmatch(f"{-value:.7g}"))


def _has_nines(codes: Vector) -> bool:
    """Tells whether some code is plainly one, since 77, 88 or 96 alone may as well be a measurement."""
    return any(abs(code) > 100 or round(abs(code)) in (9, 10, 98, 99, 100) for code in codes.tolist())
