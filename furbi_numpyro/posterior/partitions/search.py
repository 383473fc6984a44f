"""The search for the partition of least expected loss, and the credible ball around it (Wade and Ghahramani 2018)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from furbi_numpyro.posterior.partitions.loss import Loss, Objective, Partition, RowIndex, check_labels, number_by_size
from furbi_numpyro.posterior.partitions.moves import Clustering, descend, merge_changes, move_batch, options

# Starts, splits and shakes are explored on a sample of the rows and draws, and then judged on all of them.
# Raising any of these limits makes a poor local minimum less likely, and the search slower.
_SAMPLE_ROWS = 1024
_SAMPLE_LABELS = 2**18
_NUM_STARTS = 8
_NUM_SPLIT_STARTS = 3
_NUM_FINALISTS = 3
_MAX_DRAWS_RANKED = 256
_RANKING_LABELS = 2**24  # Labels read to find the draws that are the best starts.
_MAX_SHAKEN = 24
_MAX_ROUNDS = 3
_WORK_PER_STAGE = 2**27  # In labels times clusters, summed over the descents.


# Beside the best of all partitions, so many evenly spaced draws serve as starts.
NUM_STARTS = 4
# A start keeps at most so many more clusters than are wanted, and its smaller ones are shared out at once.
SPARE_CLUSTERS = 12


_ROUNDING = 1e-12  # Equal distances may differ by this much, having been summed in another order.


def best_partition(labels: Int[np.ndarray, "draws rows"], loss: Loss = "vi") -> Partition:
    """Returns the partition of least expected loss that a greedy search finds, numbered from 0 by decreasing size.

    The search starts from several draws and from a single cluster. It reallocates rows and merges, splits and
    dissolves clusters, so the answer need not be one of the draws. It minimises the exact loss over all the draws,
    forms no rows-by-rows matrix and gives the same answer every time. The minimum may be a local one.
    """
    objective = Objective.from_draws(labels, loss)
    rows, sample = _sample(objective, np.arange(objective.num_rows))
    found = _local_minima(sample, _NUM_STARTS)[:_NUM_FINALISTS]
    found = _distinct([_shake(_split(state)) for state in found[:1]] + found)
    finalists = _distinct([_extend(objective, rows, state.partition) for state in found[:_NUM_FINALISTS]])
    finalists = [descend(state) for state in finalists[: _affordable(finalists[0], _NUM_FINALISTS)]]
    finalists.append(Clustering(objective, np.zeros(objective.num_rows, dtype=np.intp)))
    return _split(descend(_distinct(finalists)[0])).partition


def _sample(objective: Objective, rows: RowIndex) -> tuple[Int[np.ndarray, " sampled"], Objective]:
    """Returns a sample of positions within `rows`, and the loss on those rows and on some of the draws."""
    # Not evenly spaced, because rows often come in a repeating order.
    chosen = np.sort(np.random.default_rng(0).permutation(len(rows))[:_SAMPLE_ROWS])
    return chosen, objective.restrict(rows[chosen], _SAMPLE_LABELS // len(chosen))


def _extend(objective: Objective, rows: RowIndex, partition: Partition) -> Clustering:
    """Extends a partition of some rows to all, by putting each of the others where it costs least."""
    whole = len(rows) + np.arange(objective.num_rows)
    whole[rows] = partition
    state = Clustering(objective, whole)
    others = np.delete(np.arange(objective.num_rows), rows)
    return state.moved(others, options(state, others).target) if len(others) else state


def _affordable(state: Clustering, wanted: int) -> int:
    """Decides how many descents to make from partitions like this one: fewer where each is slow, but at least one."""
    work = state.objective.labels.size * max(1, len(state.clusters))
    return max(1, min(wanted, _WORK_PER_STAGE // work))


def _distinct(states: list[Clustering]) -> list[Clustering]:
    """Lists each partition once, best first."""
    return sorted({state.partition.tobytes(): state for state in states}.values(), key=lambda state: state.cost)


def _local_minima(objective: Objective, num_starts: int) -> list[Clustering]:
    """Descends from the best draws, from others and from the two extremes, and lists the ends, best first."""
    num_ranked = min(_MAX_DRAWS_RANKED, _RANKING_LABELS // objective.labels.size) * num_starts // _NUM_STARTS
    draws = np.unique(np.linspace(0, objective.num_draws - 1, max(num_starts, num_ranked)).astype(int))
    ranked = _distinct([Clustering(objective, objective.draw(draw)) for draw in draws])
    # The best draws resemble each other; the finest one leaves the most to the merges.
    starts = ranked[: num_starts // 2] + ranked[:: max(1, 2 * len(ranked) // num_starts)]
    starts.append(max(ranked, key=lambda state: len(state.clusters)))
    starts.append(Clustering(objective, np.zeros(objective.num_rows, dtype=np.intp)))
    if objective.num_rows <= 64:
        starts.append(Clustering(objective, np.arange(objective.num_rows)))
    return _distinct([descend(state) for state in _distinct(starts)])


def _split(state: Clustering) -> Clustering:
    """Splits clusters and descends while that helps. Costs add up, so a split is a search on one cluster's rows."""
    objective = state.objective
    for _ in range(_MAX_ROUNDS):
        before = state
        for rows in before.clusters:
            if len(rows) < 4:  # Reallocation tries every split of three rows.
                continue
            chosen, sample = _sample(objective, rows)
            pieces = _local_minima(sample, _NUM_SPLIT_STARTS)[0].partition
            if pieces.any():
                pieces = _extend(objective.restrict(rows, objective.num_draws), chosen, pieces).partition
                split = state.moved(rows, len(state.sizes) + pieces)
                state = split if split.beats(state) else state
        if not state.clearly_beats(before):
            break
        state = descend(state)
    return state


def _shake(state: Clustering) -> Clustering:
    """Looks past moves that raise the loss, by descending after each of them."""
    for _ in range(_MAX_ROUNDS):
        best = _distinct([state, *_shaken(state)])[0]
        if not best.beats(state):
            break
        state = _split(best)
    return state


def _shaken(state: Clustering) -> Iterator[Clustering]:
    all_rows = np.arange(state.objective.num_rows)
    choice = options(state, all_rows)
    number = _affordable(state, 2 * _MAX_SHAKEN) // 2
    for rows in state.clusters[:number]:
        yield descend(state.moved(rows, choice.target[rows]))
    # Under the variation of information several clusters can gain by merging where no two of them do.
    for _ in range(number):
        changes = merge_changes(state, options(state, all_rows).neighbor)
        if not changes:
            break
        _, a, b = changes[0]
        state = state.moved(state.rows(b), a)
        yield descend(state)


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
