"""The bins of a histogram, which stay legible under long tails and rounding."""

import math

import numpy as np
from jaxtyping import Float

from furbi_numpyro.columns.numeric import rounding_step

# A histogram has at least this many bins, unless the values are fewer multiples of their rounding step.
FEWEST_BINS = 5
# It has at most this many, since more would have too few rows each.
MOST_BINS = 30
# The bulk of the values lies between these quantiles.
BULK = (0.05, 0.95)


def usual_range(values: Float[np.ndarray, " values"]) -> tuple[float, float]:
    """Returns the range of the values, without any that lie farther beyond their bulk than that is long."""
    low, high = np.quantile(values, BULK, method="nearest")
    reach = high - low or np.inf
    usual = values[(low - reach <= values) & (values <= high + reach)]
    return float(usual.min()), float(usual.max())


def bins_for(
    observed: Float[np.ndarray, " rows"], ends: tuple[float, float], *, are_whole: bool = False
) -> Float[np.ndarray, " edges"]:
    """Covers the stretch between the `ends`. If the observed values are rounded, each bin has as many possible ones."""
    low, high = ends
    number = int(np.clip(math.sqrt(len(observed)), FEWEST_BINS, MOST_BINS))
    # Few different values can all be multiples of some large number by chance.
    step = 1.0 if are_whole else rounding_step(observed) if len(np.unique(observed)) >= FEWEST_BINS else 0.0
    if not step:
        margin = 0.0 if high > low else abs(low) / 10 or 1.0
        return np.linspace(low - margin, high + margin, number + 1)
    first = round(low / step)
    num_values = round(high / step) - first + 1
    in_a_bin = 1 if are_whole and num_values <= MOST_BINS else math.ceil(num_values / number)
    return step * (first - 0.5 + in_a_bin * np.arange(math.ceil(num_values / in_a_bin) + 1))
