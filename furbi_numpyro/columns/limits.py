"""The least and the greatest value that a column of numbers can have, as the user says or as a heap there shows."""

import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Int
from scipy import special

from furbi_numpyro.columns.maps import Vector

Limits = tuple[float, float]

NO_LIMITS: Limits = (-np.inf, np.inf)
# The count of an extreme value is compared with the counts of so many distinct values next to it.
NEIGHBOURS = 3
# A heap has at least this multiple of its neighbours' mean count, which a density that only rises to its end has not.
LEAST_HEAP_RATIO = 2.0
# Chance must explain a heap less often than this, since every column of every table is asked twice.
LARGEST_CHANCE = 0.005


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
    """Takes an extreme value for the limit on its side, if there is none yet and the values are heaped there."""
    distinct, counts = np.unique(values, return_counts=True)
    least, most = limits
    if np.isinf(least) and _starts_with_heap(counts):
        least = float(distinct[0])
    if np.isinf(most) and _starts_with_heap(counts[::-1]):
        most = float(distinct[-1])
    return least, most


def _starts_with_heap(counts: Int[np.ndarray, " distinct"]) -> bool:
    if len(counts) <= NEIGHBOURS:
        return False
    typical = counts[1 : 1 + NEIGHBOURS].mean()
    # The neighbours' own counts are noisy, so the heap must also hold most of what the four have together.
    chance = special.bdtrc(counts[0] - 1, counts[: 1 + NEIGHBOURS].sum(), 1 / (1 + NEIGHBOURS))
    return bool(counts[0] >= LEAST_HEAP_RATIO * typical and chance < LARGEST_CHANCE)
