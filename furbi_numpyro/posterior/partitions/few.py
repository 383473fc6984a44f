"""The search for the partition of least expected loss among those that have few clusters."""

import numpy as np
from jaxtyping import Int

from furbi_numpyro.posterior.partitions.loss import Loss, Objective, Partition
from furbi_numpyro.posterior.partitions.moves import Clustering, merge_changes, move_batch, options

# Beside the best of all partitions, so many evenly spaced draws serve as starts.
NUM_STARTS = 4
# A start keeps at most so many more clusters than are wanted, and its smaller ones are shared out at once.
SPARE_CLUSTERS = 12


def best_with_at_most(
    labels: Int[np.ndarray, "draws rows"], loss: Loss, best: Partition, max_clusters: int
) -> Partition:
    """Cuts down the `best` of all partitions and some draws, and returns the best of the results."""
    if best.max() < max_clusters:
        return best
    objective = Objective.from_draws(labels, loss)
    draws = np.unique(np.linspace(0, objective.num_draws - 1, NUM_STARTS).astype(int))
    starts = [best, *map(objective.draw, draws)]
    ends = [_cut_down(Clustering(objective, start), max_clusters) for start in starts]
    return min(ends, key=lambda state: state.cost).partition


def _cut_down(state: Clustering, max_clusters: int) -> Clustering:
    """Takes away one cluster after another, by the best merge or by sharing out the rows of the smallest."""
    state = _shared_out(state, max_clusters + SPARE_CLUSTERS)
    all_rows = np.arange(state.objective.num_rows)
    while len(state.sizes) > max_clusters:
        merges = merge_changes(state, options(state, all_rows).neighbor)
        candidates = [state.moved(state.rows(b), a) for _, a, b in merges[:1]]
        candidates.append(_shared_out(state, len(state.sizes) - 1))
        state = min(map(_reallocated, candidates), key=lambda candidate: candidate.cost)
    return _reallocated(state)


def _shared_out(state: Clustering, num_kept: int) -> Clustering:
    """Keeps so many of the largest clusters, and puts every other row in the one of them where it costs least."""
    if not (rows := np.flatnonzero(state.partition >= num_kept)).size:
        return state
    counts = np.stack([state.counts(cluster) for cluster in range(num_kept)], 1)
    return state.moved(rows, state.objective.joining_costs(counts, state.sizes[:num_kept], rows).argmin(1))


def _reallocated(state: Clustering) -> Clustering:
    """Moves rows among the present clusters while that lowers the expected loss."""
    all_rows = np.arange(state.objective.num_rows)
    while (moved := move_batch(state, all_rows, options(state, all_rows, may_open=False))) is not None:
        if not moved.clearly_beats(state):
            return moved
        state = moved
    return state
