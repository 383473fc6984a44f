"""How a column's values are rounded: to a step, and in heaps, as when people round what they report."""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from furbi_numpyro.posterior.coding import Vector

# A value is a heap from this many repeats.
FEWEST_HEAPED = 3
# A value that has more than this share of the rows is no product of rounding, and may be a cluster of its own.
LARGEST_HEAP = 0.25
# The density around a heap is smoothed over this many standard deviations.
BANDWIDTH = 0.25
# That density is found on a grid with this many cells to a bandwidth.
CELLS_PER_BANDWIDTH = 10
# The grid reaches at most this many standard deviations out.
REACH = 50.0


def heap_widths(
    standard: Float[np.ndarray, " values"], counts: Int[np.ndarray, " values"], num_rows: int
) -> Float[np.ndarray, " values"]:
    """Returns the stretch that would hold each distinct value's rows at the density around it, if it is a heap."""
    cell = np.round((np.clip(standard, -REACH, REACH) + REACH) * CELLS_PER_BANDWIDTH / BANDWIDTH).astype(int)
    around = ndimage.gaussian_filter1d(np.bincount(cell, counts), CELLS_PER_BANDWIDTH, mode="constant")[cell]
    is_heap = (counts >= FEWEST_HEAPED) & (counts <= LARGEST_HEAP * num_rows)
    return np.where(is_heap, counts / around * BANDWIDTH / CELLS_PER_BANDWIDTH, 0.0)


def rounding_step(values: Vector) -> float:
    """Returns the largest round number of which all the values are multiples, or zero if that is next to nothing."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        return float(not distinct[0] % 1)
    # A float32 that was 0.1 differs from it in the eighth digit.
    with np.errstate(over="ignore"):
        was_float32 = (distinct.astype(np.float32) == distinct).all() and (distinct % 1).any()
    slack = np.abs(distinct) * (2e-7 if was_float32 else 1e-13)
    top = int(np.floor(np.log10(np.diff(distinct).min() * 1.001)))
    for step in (factor * 10.0**power for power in range(top, top - 7, -1) for factor in (5, 2.5, 2, 1)):
        if step > 20 * slack.max() and (np.abs(np.round(distinct / step) * step - distinct) <= slack).all():
            return 1.0 if step % 1 and not (distinct % 1).any() else step
    return float(not (distinct % 1).any())
