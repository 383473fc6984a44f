"""The expected loss of a partition, from its contingency tables with the draws or from their pairs of rows.

With `f(n) = n log2 n` for the variation of information and `f(n) = n (n - 1)` for Binder's loss, the distance between
two partitions is proportional to

    sum_k f(n_k) + sum_j f(m_j) - 2 sum_kj f(n_kj),

where `n_k` and `m_j` are the sizes of their clusters and `n_kj` those of the overlaps. The middle term belongs to the
draw alone. What is left is a sum over the partition's clusters; its mean over the draws is called the *cost* here.
A row on its own costs nothing. A *cell* is one cluster of one draw.

The scales are Wade and Ghahramani's (2018): bits, and the misjudged pairs of rows times `2 / rows**2`.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

Loss = Literal["vi", "binder"]
Partition = Int[np.ndarray, " rows"]
RowIndex = Int[np.ndarray, " size"]
Counts = Int[np.ndarray, " cells"]

_BLOCK_SIZE = 2**17  # Labels read at once; more would take fewer calls and more memory.
_MAX_ROWS_FOR_REPEATS = 64  # Longer draws seldom repeat.


# Matches are summed in single bytes, which is several times faster, over tiles that fit a core's cache.
_DRAWS_PER_TILE = 255
_PAIRS_PER_TILE = 2**11


class Objective:
    """A loss averaged over weighted draws. Its methods take partitions numbered by size.

    Attributes:
        labels: Small whole numbers, with each row's draws side by side.
        repeats: How often each draw occurred.
        tolerance: Differences in cost below this are rounding.
        negligible: A round of moves that gains less is the last. With many rows such rounds are all but endless.
    """

    def __init__(self, labels: Int[np.ndarray, "rows draws"], repeats: Int[np.ndarray, " draws"], loss: Loss) -> None:
        self.labels = np.ascontiguousarray(labels)
        self.repeats = repeats
        self.loss = loss
        self.num_rows, self.num_draws = labels.shape
        self.cells_per_draw = self.labels.max(axis=0).astype(np.intp) + 1
        self.num_cells = int(self.cells_per_draw.sum())
        self._first_cell = self.cells_per_draw.cumsum() - self.cells_per_draw
        self._cell_weight = np.repeat(2 * repeats / repeats.sum(), self.cells_per_draw)
        n = np.arange(self.num_rows + 2, dtype=float)
        self._f = n * np.log2(np.maximum(n, 1)) if loss == "vi" else n * (n - 1)
        self._f_step = np.diff(self._f)
        self._cost_per_loss = self.num_rows if loss == "vi" else self.num_rows**2
        self.tolerance = 1e-13 * self._f[-1]
        self.negligible = 1e-7 * self._cost_per_loss

    @classmethod
    def from_draws(cls, labels: Int[np.ndarray, "draws rows"], loss: Loss) -> "Objective":
        """Checks the arguments, and counts repeated partitions once."""
        if loss not in ("vi", "binder"):
            raise ValueError(f"loss must be 'vi' or 'binder', not {loss!r}.")
        labels = check_labels(labels)
        if labels.shape[1] == 0:
            raise ValueError("labels has no rows.")
        repeats = np.ones(len(labels), dtype=np.intp)
        labels = number_by_first_row(labels)
        if labels.shape[1] <= _MAX_ROWS_FOR_REPEATS:
            as_bytes = np.ascontiguousarray(labels).view(f"V{labels[0].nbytes}")[:, 0]
            _, distinct, repeats = np.unique(as_bytes, return_index=True, return_counts=True)
            labels = labels[distinct]
        return cls(labels.T, repeats, loss)

    def restrict(self, rows: RowIndex, max_draws: int) -> "Objective":
        """Returns the same loss on some rows and on at most `max_draws` evenly spaced draws."""
        if self.num_draws <= max_draws:
            return Objective(self.labels[rows], self.repeats, self.loss)
        spots = (np.arange(max_draws) + 0.5) * self.repeats.sum() / max_draws
        draws, repeats = np.unique(np.searchsorted(self.repeats.cumsum(), spots), return_counts=True)
        return Objective(self.labels[np.ix_(rows, draws)], repeats, self.loss)

    def draw(self, index: int) -> Partition:
        """Returns one of the draws, numbered by size."""
        return number_by_size(self.labels[:, index])

    def counts(self, rows: RowIndex) -> Counts:
        """Counts how many of these rows are in each cell."""
        counts = np.zeros(self.num_cells, dtype=np.intp)
        for cells in self._cells(rows):
            counts += np.bincount(cells.ravel(), minlength=self.num_cells)
        return counts

    def cluster_cost(self, counts: Counts, size: int) -> float:
        """Returns the cost of one cluster, from its counts in the cells."""
        return float(self._f[size] - (self._cell_weight * self._f[counts]).sum())

    def staying_costs(self, counts: Counts, size: int, rows: RowIndex) -> Float[np.ndarray, " size"]:
        """Returns what each of these rows of a cluster adds to its cost."""
        pull = self._cell_weight * self._f_step[counts - 1]  # Empty cells wrap round, but none of the rows reads them.
        return self._f_step[size - 1] - np.concatenate([pull[cells].sum(axis=1) for cells in self._cells(rows)])

    def joining_costs(
        self, counts: Int[np.ndarray, "cells clusters"], sizes: Int[np.ndarray, " clusters"], rows: RowIndex
    ) -> Float[np.ndarray, "size clusters"]:
        """Returns what each of these rows would add to the cost of each cluster that it is not in."""
        pull = self._cell_weight[:, None] * self._f_step[counts]
        return self._f_step[sizes] - np.concatenate([_indicators(c, self.num_cells) @ pull for c in self._cells(rows)])

    def least_joining_cost(self, size: int) -> float:
        """Returns what a row adds to a cluster of this size when it is with all of its rows in every draw."""
        return -float(self._f_step[size])

    def distances(self, partition: Partition) -> Float[np.ndarray, " draws"]:
        """Returns the loss between a partition and each draw."""
        by_cell = self._f[self.counts(np.arange(self.num_rows))]
        for rows in members(partition):
            by_cell -= 2 * self._f[self.counts(rows)]
        total = self._f[np.bincount(partition)].sum() + np.add.reduceat(by_cell, self._first_cell)
        total[total < self.tolerance] = 0.0
        return total / self._cost_per_loss

    def _cells(self, rows: RowIndex) -> Iterator[Int[np.ndarray, "block draws"]]:
        for block in slices(len(rows), max(_BLOCK_SIZE, self.num_cells) // self.num_draws):
            yield self.labels[rows[block]] + self._first_cell


def _indicators(cells: Int[np.ndarray, "block draws"], num_cells: int) -> csr_array:
    """Builds the rows-by-cells matrix with a one where the row is in the cell."""
    starts = np.arange(0, cells.size + 1, cells.shape[1])
    return csr_array((np.ones(cells.size), cells.ravel(), starts), shape=(len(cells), num_cells))


def check_labels(labels: Int[np.ndarray, "draws rows"], name: str = "labels") -> Int[np.ndarray, "draws rows"]:
    """Returns `labels` as an array, and refuses it unless it holds at least one draw of integers."""
    labels = np.asarray(labels)
    if labels.ndim != 2:
        raise ValueError(f"{name} must have shape (draws, rows), but has shape {labels.shape}.")
    if labels.dtype.kind not in "iu":
        raise ValueError(f"{name} must hold integers, but has dtype {labels.dtype}.")
    if len(labels) == 0:
        raise ValueError(f"{name} has no draws.")
    return labels


def number_by_size(partition: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Numbers the same clusters from 0, by decreasing size and then by their first row."""
    _, first_row, cluster, sizes = np.unique(partition, return_index=True, return_inverse=True, return_counts=True)
    return np.lexsort((first_row, -sizes)).argsort()[cluster]


def number_by_first_row(labels: Int[np.ndarray, "draws rows"]) -> Int[np.ndarray, "draws rows"]:
    """Numbers each draw's clusters from 0 as they appear, in the narrowest dtype, so equal partitions look equal."""
    position = np.arange(labels.shape[1])
    blocks = []
    for draws in slices(len(labels), _BLOCK_SIZE // labels.shape[1]):
        order = np.argsort(labels[draws], axis=1, kind="stable")
        ordered = np.take_along_axis(labels[draws], order, axis=1)
        run_start = np.zeros_like(order)
        run_start[:, 1:] = (ordered[:, 1:] != ordered[:, :-1]) * position[1:]
        first_row = np.empty_like(order)
        np.put_along_axis(first_row, order, np.take_along_axis(order, np.maximum.accumulate(run_start, 1), 1), axis=1)
        numbered = np.take_along_axis(np.cumsum(first_row == position, axis=1) - 1, first_row, axis=1)
        blocks.append(numbered.astype(np.min_scalar_type(numbered.max())))
    return np.concatenate(blocks)


def members(partition: Int[np.ndarray, " rows"]) -> list[Int[np.ndarray, " size"]]:
    """Lists the rows of each cluster that has two or more, in a partition numbered by size."""
    sizes = np.bincount(partition)
    sizes = sizes[sizes > 1]
    order = np.argsort(partition, kind="stable")
    return [order[end - size : end] for size, end in zip(sizes.tolist(), sizes.cumsum().tolist(), strict=True)]


def slices(length: int, step: int) -> list[slice]:
    """Cuts `range(length)` into pieces of `step`, or of one if `step` is zero."""
    step = max(1, step)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def co_clustering(
    labels_a: Int[np.ndarray, "draws rows_a"], labels_b: Int[np.ndarray, "draws rows_b"]
) -> Float[np.ndarray, "rows_a rows_b"]:
    """Returns the share of the draws in which a row of `labels_a` has the same label as a row of `labels_b`.

    The work is halved when both arguments are the same array.
    """
    symmetric = labels_a is labels_b
    labels_a = check_labels(labels_a, "labels_a")
    labels_b = check_labels(labels_b, "labels_b")
    if len(labels_a) != len(labels_b):
        raise ValueError(f"labels_a has {len(labels_a)} draws and labels_b has {len(labels_b)}; they must be the same.")
    shares = np.zeros((labels_a.shape[1], labels_b.shape[1]))
    row_tiles = slices(len(shares), _PAIRS_PER_TILE // max(1, labels_b.shape[1]))
    for draws in slices(len(labels_a), _DRAWS_PER_TILE):
        a = np.ascontiguousarray(labels_a[draws])
        b = np.ascontiguousarray(labels_b[draws])
        for rows in row_tiles:
            start = rows.start if symmetric else 0
            same = a[:, rows, None] == b[:, None, start:]
            shares[rows, start:] += same.view(np.uint8).sum(axis=0, dtype=np.uint8)
    if symmetric:
        for rows in row_tiles:
            shares[rows.stop :, rows] = shares[rows, rows.stop :].T
    shares /= len(labels_a)
    return shares
