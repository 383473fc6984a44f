"""From a function's value under each draw to its posterior mean and credible band."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int
from scipy import special

# Each item has the places of some points, and a function's values there under all the draws.
Chunks = Iterable[tuple[slice, Float[np.ndarray, "draws chunk"]]]


def require_probability(prob: float) -> None:
    """Refuses a `prob` that no interval can hold."""
    if isinstance(prob, str) or not 0 < prob < 1:
        raise ValueError(f"`prob` must lie strictly between 0 and 1, such as 0.95; got {prob!r}.")


def tails(prob: float) -> Float[np.ndarray, "2"]:
    """Returns the levels of the two ends of an equal-tailed interval."""
    require_probability(prob)
    return np.array([1 - prob, 1 + prob]) / 2


def summarise(
    values: Chunks,
    num_points: int,
    prob: float,
    log_draw_weights: Float[np.ndarray, " draws"] | None = None,
    *,
    are_logs: bool = False,
) -> Float[np.ndarray, "3 points"]:
    """Returns the mean, the lower end and the upper end at each point.

    Args:
        log_draw_weights: The draws' unnormalised log weights, unless they all count the same.
        are_logs: Whether the values are the logarithms of what is summarised.
    """
    levels = tails(prob)
    result = np.empty((3, num_points))
    for where, some in values:
        if log_draw_weights is not None:
            result[0, where] = special.softmax(log_draw_weights) @ (np.exp(some) if are_logs else some)
            some = some[resample(log_draw_weights)]
        # A vectorised sort of contiguous rows is several times quicker than the selection in `np.quantile`.
        ordered = np.array(some.T, order="C")
        ordered.sort()
        ordered = np.exp(ordered, dtype=float) if are_logs else ordered.astype(float)
        if log_draw_weights is None:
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


def resample(log_weights: Float[np.ndarray, "draws *rows"]) -> Int[np.ndarray, "draws *rows"]:
    """Picks as many draws as there are, for each row, evenly along their cumulative weights."""
    size = len(log_weights)
    ends = np.floor(size * special.softmax(np.asarray(log_weights, float), 0).cumsum(0) + 0.5).astype(int)
    repeats = np.diff(ends, axis=0, prepend=0).reshape(size, -1).T
    picked = np.tile(np.arange(size), len(repeats)).repeat(repeats.ravel())
    return picked.reshape(-1, size).T.reshape(ends.shape)
