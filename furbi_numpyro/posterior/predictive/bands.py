"""From a function's value under each draw to its posterior mean and credible band."""

import numpy as np
from jaxtyping import Float

from furbi_numpyro.posterior.chunks import Chunks


def require_probability(prob: float) -> None:
    """Refuses a `prob` that no interval can hold."""
    if isinstance(prob, str) or not 0 < prob < 1:
        raise ValueError(f"`prob` must lie strictly between 0 and 1, such as 0.95; got {prob!r}.")


def tails(prob: float) -> Float[np.ndarray, "2"]:
    """Returns the levels of the two ends of an equal-tailed interval."""
    require_probability(prob)
    return np.array([1 - prob, 1 + prob]) / 2


def summarise(values: Chunks, num_points: int, prob: float, *, are_logs: bool = False) -> Float[np.ndarray, "3 points"]:
    """Returns the mean, the lower end and the upper end at each point, from the values or their logarithms."""
    levels = tails(prob)
    result = np.empty((3, num_points))
    for where, some in values:
        # A vectorised sort of contiguous rows is several times quicker than the selection in `np.quantile`.
        ordered = np.array(some.T, order="C")
        ordered.sort()
        ordered = np.exp(ordered, dtype=float) if are_logs else ordered.astype(float)
        result[0, where] = ordered.mean(1)
        result[1:, where] = quantiles_of_sorted(ordered, levels)
    return result


def quantiles_of_sorted(
    ordered: Float[np.ndarray, "points draws"], levels: Float[np.ndarray, " levels"]
) -> Float[np.ndarray, "levels points"]:
    """Interpolates each point's quantiles between its sorted draws."""
    place = levels * (ordered.shape[1] - 1)
    below = ordered[:, np.floor(place).astype(int)]
    above = ordered[:, np.ceil(place).astype(int)]
    return (below + (above - below) * (place % 1)).T
