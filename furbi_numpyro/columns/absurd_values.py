"""Finds the few values that lie so far from all others that they are probably slips of the pen or of the unit."""

import numpy as np
from jaxtyping import Int

from furbi_numpyro.columns.maps import Vector

# Fewer rows than this say too little of where a column's values can lie.
FEWEST_ROWS = 15
# The other values must have at least this many distinct ones.
FEWEST_DISTINCT = 4
# This many rows may be absurd together. More would be a cluster, which is for the model to find.
MOST_ABSURD = 3
# The width of a tail is measured on this many of its outermost rows.
TAIL_ROWS = 10
# An absurd value is further from the others than this many times their whole range.
RANGES_AWAY = 4.0
# On a log scale it is also this many widths of the tail away, which even a power law reaches once in a thousand times.
TAIL_WIDTHS_AWAY = 10.0
# A value that is this many times smaller than all the others is absurd if those lie close together.
NARROW_FACTOR = 4.0
# They lie close together if it is this many times their range away from them.
NARROW_RANGES_AWAY = 1.25


def find_absurd(distinct: Vector, counts: Int[np.ndarray, " distinct"]) -> list[float]:
    """Returns the absurd ones among a column's sorted distinct values, each of which has `counts` rows."""
    if counts.sum() < FEWEST_ROWS:
        return []
    most_rows = min(MOST_ABSURD, counts.sum() // FEWEST_ROWS)
    ends = [(low, high) for low in range(most_rows + 1) for high in range(most_rows + 1 - low) if low or high]
    for low, high in sorted(ends, key=sum, reverse=True):
        stop = len(distinct) - high
        if stop - low < FEWEST_DISTINCT or counts[:low].sum() + counts[stop:].sum() > most_rows:
            continue
        rest = distinct[low:stop]
        rest_counts = counts[low:stop]
        if high and not _is_far_above(distinct[stop], rest, rest_counts):
            continue
        if not low or _is_far_below(distinct[low - 1], rest, rest_counts):
            return [*distinct[:low].tolist(), *distinct[stop:].tolist()]
    return []


def _is_far_above(value: float, rest: Vector, counts: Int[np.ndarray, " distinct"]) -> bool:
    if value - rest[-1] <= RANGES_AWAY * (rest[-1] - rest[0]):
        return False
    origin = min(rest[0], 0.0)
    size = min(TAIL_ROWS, counts.sum() // 2) + 1
    tail = np.repeat(rest[-size:], np.minimum(counts[-size:], size))[-size:] - origin
    if tail[0] <= 0:
        return False
    step = np.diff(rest[-size:]).min()
    width = max(np.log(tail[1:] / tail[0]).mean(), np.log1p(step / tail[-1]))
    return np.log(value - origin) - np.log(tail[-1]) > TAIL_WIDTHS_AWAY * width


def _is_far_below(value: float, rest: Vector, counts: Int[np.ndarray, " distinct"]) -> bool:
    if NARROW_FACTOR * value < rest[0] and rest[0] - max(value, 0) > NARROW_RANGES_AWAY * (rest[-1] - rest[0]):
        return True
    return _is_far_above(-value, -rest[::-1], counts[::-1])
