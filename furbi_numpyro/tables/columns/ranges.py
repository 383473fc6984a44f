"""The least and the greatest value that a column of numbers can have, as the user says or as a heap there shows."""

import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Int
from scipy import special

from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.messages import warn
from furbi_numpyro.posterior.coding import Vector

Limits = tuple[float, float]

NO_LIMITS: Limits = (-np.inf, np.inf)
# The count of an extreme value is compared with the counts of so many distinct values next to it.
NEIGHBOURS = 3
# A heap has at least this multiple of its neighbours' mean count, which a density that only rises to its end has not.
LEAST_HEAP_RATIO = 2.0
# Chance must explain a heap less often than this, since every column of every table is asked twice.
LARGEST_CHANCE = 0.005
# Marks are out of one of these.
FULL_MARKS = (10, 20, 100)
# Such a greatest value is taken for a limit if it has so many rows.
FEWEST_FULL_MARKS = 3


def read_limits(name: Hashable, given: Any) -> Limits:
    """Reads one entry of `bounds`, in which None stands for no limit."""
    wanted = f"`bounds` must give {name!r} a pair (lowest, highest) of numbers, with None for no limit; got {given!r}."
    if not isinstance(given, tuple | list | np.ndarray) or np.shape(given) != (2,):
        raise ValueError(wanted)
    least, most = (default if end is None else end for end, default in zip(given, NO_LIMITS, strict=True))
    if not (isinstance(least, numbers.Real) and isinstance(most, numbers.Real) and float(least) < float(most)):
        raise ValueError(wanted)
    return float(least), float(most)


def with_heaped_ends(limits: Limits, values: Vector) -> Limits:
    """Takes an extreme value for the limit on its side, if it has none and the values are heaped or cut off there."""
    distinct, counts = np.unique(values, return_counts=True)
    least, most = limits
    if len(distinct) <= NEIGHBOURS:
        return limits
    is_full_marks = distinct[-1] in FULL_MARKS and counts[-1] >= FEWEST_FULL_MARKS
    if np.isinf(least) and (_starts_with_heap(counts) or _starts_abruptly(counts)):
        least = float(distinct[0])
    if np.isinf(most) and (_starts_with_heap(counts[::-1]) or _starts_abruptly(counts[::-1]) or is_full_marks):
        most = float(distinct[-1])
    return least, most


def _starts_abruptly(counts: Int[np.ndarray, " distinct"]) -> bool:
    """Tells whether the next value would hardly be absent, if the counts went on falling as they do to the first."""
    expected = counts[0] * min(counts[0] / counts[1 : 1 + NEIGHBOURS].max(), 1.0)
    return bool(np.exp(-expected) < LARGEST_CHANCE)


def _starts_with_heap(counts: Int[np.ndarray, " distinct"]) -> bool:
    typical = counts[1 : 1 + NEIGHBOURS].mean()
    # The neighbours' own counts are noisy, so the heap must also hold most of what the four have together.
    chance = special.bdtrc(counts[0] - 1, counts[: 1 + NEIGHBOURS].sum(), 1 / (1 + NEIGHBOURS))
    return bool(counts[0] >= LEAST_HEAP_RATIO * typical and chance < LARGEST_CHANCE)


def require_within(column: Column, limits: Limits) -> None:
    """Refuses a fitted column that has a value beyond the limits which the user gave."""
    if not column.is_numeric:
        raise ValueError(f"`bounds` names {column.name!r}, which is not a column of numbers.")
    values = column.numbers()
    if (rows := _rows_beyond(values, limits)).size:
        raise ValueError(
            f"Column {column.name!r} has {values[rows[0]]:g} at row {rows[0]}, outside its bounds of {limits[0]:g} to "
            f"{limits[1]:g}. Correct the entry, mark it as missing, or widen the bounds."
        )


def warn_if_beyond(name: Hashable, values: Vector, limits: Limits) -> None:
    """Warns of a new row that has a value beyond the fit's limits."""
    if (rows := _rows_beyond(values, limits)).size:
        warn(
            f"Column {name!r} was fitted with values from {limits[0]:g} to {limits[1]:g}, but has {values[rows[0]]:g} "
            f"at row {rows[0]}. Such a row has density zero, and is otherwise read as if it had the nearest possible "
            "value. Correct the entry, mark it as missing, or fit with wider `bounds`."
        )


def _rows_beyond(values: Vector, limits: Limits) -> Int[np.ndarray, " beyond"]:
    return np.flatnonzero((values < limits[0]) | (values > limits[1]))
