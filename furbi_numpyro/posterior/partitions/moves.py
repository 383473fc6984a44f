"""Local moves on a partition: reallocating rows, merging clusters and pairing lone rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from furbi_numpyro.posterior.partitions.loss import (
    Counts,
    Objective,
    Partition,
    RowIndex,
    co_clustering,
    members,
    number_by_size,
    slices,
)

_TABLE_SIZE = 2**22  # Entries of a table with one column for each cluster; more would save recounts, and take memory.
_HOSTS_PER_BLOCK = 24  # Smaller blocks let more rows skip the small clusters, but take more calls.
# Binder's loss can leave a large share of the rows on their own. So many cannot each have a column.
_MAX_LONE_HOSTS = 16
_MAX_LONE_COMPARED = 1024  # Their matrix of pairs grows as the square of this.
_MAX_NEW_PAIRS = 16  # A few suffice, since reallocation makes them grow.
_MERGE_PARTNERS = 3  # More would miss fewer merges, but each costs a pass over the cells.
_MIN_ROWS_TO_FOCUS = 256  # With fewer, a round over all the rows costs little more than one over some.


class Clustering:
    """A partition numbered by size, with its cost and, where they fit in memory, its contingency tables."""

    def __init__(self, objective: Objective, partition: Partition, before: "Clustering | None" = None) -> None:
        """`before` is a similar clustering, whose tables are cheaper to amend than to count again."""
        self.objective = objective
        self.partition = number_by_size(partition)
        self.sizes = np.bincount(self.partition)
        self.clusters = members(self.partition)
        self._tables: dict[int, Counts] = {}
        self.costs = np.zeros(len(self.sizes))
        for cluster, rows in enumerate(self.clusters):
            counts = objective.counts(rows) if before is None else before._amended(rows, self.partition == cluster)
            self.costs[cluster] = objective.cluster_cost(counts, len(rows))
            if cluster * objective.num_cells < _TABLE_SIZE:
                self._tables[cluster] = counts
        self.cost = float(self.costs.sum())

    def rows(self, cluster: int) -> RowIndex:
        """Returns the rows of a cluster, which may be a lone one."""
        return self.clusters[cluster] if cluster < len(self.clusters) else np.flatnonzero(self.partition == cluster)

    def counts(self, cluster: int) -> Counts:
        """Returns how many rows of a cluster are in each cell."""
        return self._tables[cluster] if cluster in self._tables else self.objective.counts(self.rows(cluster))

    def moved(self, rows: RowIndex, clusters: Int[np.ndarray, " size"] | int) -> "Clustering":
        """Returns the clustering with these rows put in these clusters, which may be new."""
        partition = self.partition.copy()
        partition[rows] = clusters
        return Clustering(self.objective, partition, self)

    def beats(self, other: "Clustering") -> bool:
        """Tells whether the expected loss is lower by more than rounding."""
        return self.cost < other.cost - self.objective.tolerance

    def clearly_beats(self, other: "Clustering") -> bool:
        """Tells whether the expected loss is lower by enough to try another round of moves."""
        return self.cost < other.cost - self.objective.negligible

    def _amended(self, rows: RowIndex, is_member: Bool[np.ndarray, " rows"]) -> Counts:
        """Derives the counts of a new cluster from those of the old cluster that gave it the most rows."""
        old = int(np.bincount(self.partition[rows]).argmax())
        if old in self._tables:
            came = rows[self.partition[rows] != old]
            left = self.clusters[old][~is_member[self.clusters[old]]]
            if len(came) + len(left) == 0:
                return self._tables[old]
            if len(came) + len(left) < len(rows) // 2:
                return self._tables[old] + self.objective.counts(came) - self.objective.counts(left)
        return self.objective.counts(rows)


class Options(NamedTuple):
    """Where each of some rows could go, if it alone moved.

    Attributes:
        neighbor: The best other cluster, leaving out small ones that cannot win the row; its own if there is none.
        target: That cluster, or a new one for the row alone if that is better.
        change: The change in cost on going to the target.
    """

    neighbor: Int[np.ndarray, " size"]
    target: Int[np.ndarray, " size"]
    change: Float[np.ndarray, " size"]


def options(state: Clustering, rows: RowIndex, *, may_open: bool = True) -> Options:
    """Finds the best move of each of these rows, which unless it `may_open` a cluster is to a present one."""
    objective = state.objective
    own = state.partition[rows]
    num_hosts = min(len(state.sizes), len(state.clusters) + _MAX_LONE_HOSTS)
    staying = np.zeros(len(rows))
    joining = np.full(len(rows), np.inf)
    neighbor = own.copy()
    for cluster in np.unique(own[own < len(state.clusters)]).tolist():
        inside = own == cluster
        staying[inside] = objective.staying_costs(state.counts(cluster), state.sizes[cluster], rows[inside])
    for block in slices(num_hosts, min(_HOSTS_PER_BLOCK, _TABLE_SIZE // objective.num_cells)):
        # A small cluster has little to offer, so only loosely held rows need look at those after the largest.
        offer = objective.least_joining_cost(state.sizes[block.start]) if block.start else -np.inf
        loose = np.flatnonzero(np.minimum(staying, joining) >= offer)
        if len(loose) == 0:
            break
        hosts = np.arange(block.start, block.stop)
        counts = np.stack([state.counts(cluster) for cluster in hosts.tolist()], axis=1)
        costs = objective.joining_costs(counts, state.sizes[block], rows[loose])
        costs[own[loose, None] == hosts] = np.inf
        better = costs.min(axis=1) < joining[loose]
        neighbor[loose[better]] = hosts[costs[better].argmin(axis=1)]
        joining[loose[better]] = costs[better].min(axis=1)
    if not may_open:
        return Options(neighbor, neighbor, joining - staying)
    # Going alone costs nothing, but it is no move for a row that is alone already.
    alone = np.where(own < len(state.clusters), 0.0, np.inf)
    target = np.where(joining < 0, neighbor, len(state.sizes) + rows)
    return Options(neighbor, target, np.minimum(joining, alone) - staying)


def reallocate(state: Clustering) -> tuple[Clustering, Options]:
    """Moves rows until none gains by moving. Returns every row's options at the end, too."""
    all_rows = np.arange(state.objective.num_rows)
    while True:
        everyone = options(state, all_rows)
        moved = move_batch(state, all_rows, everyone)
        if moved is None:
            return state, everyone
        before = state
        state = moved
        if len(all_rows) >= _MIN_ROWS_TO_FOCUS:
            # Most rows are far from moving, so the next rounds look only at those that were close.
            close = np.argsort(everyone.change, kind="stable")[: 2 * np.sum(everyone.change < 0) + len(all_rows) // 16]
            while (moved := move_batch(state, close, options(state, close))) is not None:
                last = state
                state = moved
                if not state.clearly_beats(last):
                    break
        if not state.clearly_beats(before):
            return state, options(state, all_rows)


def move_batch(state: Clustering, rows: RowIndex, choice: Options) -> Clustering | None:
    """Makes the moves that gain, all at once. If together they do not, tries the better half, and so on."""
    batch = np.flatnonzero(choice.change < -state.objective.tolerance)
    batch = batch[np.argsort(choice.change[batch], kind="stable")]
    while len(batch):
        moved = state.moved(rows[batch], choice.target[batch])
        if moved.beats(state):
            return moved
        batch = batch[: len(batch) // 2]
    return None


def merge_changes(state: Clustering, neighbor: Int[np.ndarray, " rows"]) -> list[tuple[float, int, int]]:
    """Lists the change in cost on merging each cluster with those that most of its rows are next to, best first."""
    pairs = set()
    for cluster, rows in enumerate(state.clusters):
        votes = np.bincount(neighbor[rows])
        for other in np.argsort(-votes, kind="stable")[:_MERGE_PARTNERS].tolist():
            if other != cluster:
                pairs.add((min(cluster, other), max(cluster, other)))
    changes = []
    for a, b in pairs:
        merged = state.objective.cluster_cost(state.counts(a) + state.counts(b), state.sizes[a] + state.sizes[b])
        changes.append((float(merged - state.costs[a] - state.costs[b]), a, b))
    return sorted(changes)


def _merge(state: Clustering, changes: list[tuple[float, int, int]]) -> Clustering | None:
    """Makes the merges that gain, each cluster in one at most, so that their gains add up."""
    into = np.arange(len(state.sizes))
    taken = set[int]()
    for change, a, b in changes:
        if change < -state.objective.tolerance and taken.isdisjoint((a, b)):
            into[b] = a
            taken.update((a, b))
    return Clustering(state.objective, into[state.partition], state) if taken else None


def _pair_changes(state: Clustering, neighbor: Int[np.ndarray, " rows"]) -> list[tuple[float, int, int]]:
    """Lists the best merges of two lone rows, where these are too many to host other rows.

    Under both losses the cost changes by `2 - 4 p` for two rows that are together with probability `p`.
    """
    objective = state.objective
    lone = np.flatnonzero(state.partition >= len(state.clusters))
    if len(lone) <= _MAX_LONE_HOSTS:
        return []
    lone = lone[np.argsort(neighbor[lone], kind="stable")]
    changes = []
    for block in slices(len(lone), _MAX_LONE_COMPARED):
        rows = lone[block]
        labels = np.repeat(objective.labels[rows].T, objective.repeats, axis=0)
        shares = np.triu(co_clustering(labels, labels), 1)
        clusters = state.partition[rows].tolist()
        partner = shares.argmax(axis=1)
        changes += [(2 - 4 * shares[i, j], clusters[i], clusters[j]) for i, j in enumerate(partner)]
    return sorted(changes)[:_MAX_NEW_PAIRS]


def descend(state: Clustering) -> Clustering:
    """Reallocates rows and merges clusters until neither lowers the expected loss."""
    while True:
        state, choice = reallocate(state)
        merged = _merge(state, merge_changes(state, choice.neighbor))
        merged = merged or _merge(state, _pair_changes(state, choice.neighbor))
        if merged is None:
            return state
        if not merged.clearly_beats(state):
            return reallocate(merged)[0]
        state = merged
