"""The credible ball of Wade and Ghahramani (2018)."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from furbi_numpyro.posterior.partitions.loss import Loss, Objective, Partition
from furbi_numpyro.posterior.partitions.numbering import check_labels, number_by_size

_ROUNDING = 1e-12  # Equal distances may differ by this much, having been summed in another order.


@dataclass(frozen=True, eq=False)
class CredibleBall:
    """The smallest ball around a partition that holds a given posterior probability.

    Each bound is a draw inside the ball; where several qualify, it is one of them. All partitions have their clusters
    numbered from 0 by decreasing size.

    Attributes:
        center: The partition in the middle.
        radius: In bits for the variation of information; for Binder's loss, disagreeing pairs times `2 / rows**2`.
        upper: The upper vertical bound: the farthest from the center among those with the fewest clusters.
        lower: The lower vertical bound: the farthest from the center among those with the most clusters.
        horizontal: The horizontal bound: the farthest from the center.
    """

    center: Partition
    radius: float
    upper: Partition
    lower: Partition
    horizontal: Partition


def credible_ball(
    labels: Int[np.ndarray, "draws rows"], center: Partition, loss: Loss = "vi", prob: float = 0.95
) -> CredibleBall:
    """Finds the smallest ball around `center` that holds at least the share `prob` of the draws."""
    if not 0 < prob <= 1:
        raise ValueError(f"prob must be above 0 and at most 1, not {prob!r}.")
    objective = Objective.from_draws(labels, loss)
    center = np.asarray(center)
    num_rows = objective.num_rows
    if center.shape != (num_rows,):
        raise ValueError(f"center must have one label for each of {num_rows} rows, but has shape {center.shape}.")
    center = number_by_size(check_labels(center[None], "center")[0])
    distances = objective.distances(center)
    order = np.argsort(distances)
    held = objective.repeats[order].cumsum()
    radius = distances[order[np.searchsorted(held, prob * held[-1] * (1 - _ROUNDING))]]
    inside = distances <= radius + _ROUNDING
    num_clusters = objective.cells_per_draw

    def farthest(among: Bool[np.ndarray, " draws"]) -> Partition:
        return objective.draw(int(np.argmax(np.where(among, distances, -1.0))))

    return CredibleBall(
        center=center,
        radius=float(radius),
        upper=farthest(inside & (num_clusters == num_clusters[inside].min())),
        lower=farthest(inside & (num_clusters == num_clusters[inside].max())),
        horizontal=farthest(inside),
    )
