"""Values that are far commoner than their neighbours, as when people round what they report."""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

# A value is a heap from this many repeats.
FEWEST_HEAPED = 3
# The density around a heap is smoothed over this many standard deviations.
BANDWIDTH = 0.25
# That density is found on a grid with this many cells to a bandwidth.
CELLS_PER_BANDWIDTH = 10
# The grid reaches at most this many standard deviations out.
REACH = 50.0


def heap_widths(
    standard: Float[np.ndarray, " values"], counts: Int[np.ndarray, " values"]
) -> Float[np.ndarray, " values"]:
    """Returns the stretch that would hold each distinct value's rows at the density around it, if it is a heap."""
    cell = np.round((np.clip(standard, -REACH, REACH) + REACH) * CELLS_PER_BANDWIDTH / BANDWIDTH).astype(int)
    around = ndimage.gaussian_filter1d(np.bincount(cell, counts), CELLS_PER_BANDWIDTH, mode="constant")[cell]
    return np.where(counts >= FEWEST_HEAPED, counts / around * BANDWIDTH / CELLS_PER_BANDWIDTH, 0.0)
