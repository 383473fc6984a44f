"""Summaries of the partition in terms of the fit's rows, groups and columns."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from furbi_numpyro import inputs
from furbi_numpyro.columns.levels import Levels
from furbi_numpyro.posterior import arguments, labels, partitions, units
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import evenly_spaced
from furbi_numpyro.posterior.tables import Printable, format_number

MOST_GROUPS_SHOWN = 8  # Each adds a printed line to every cluster; the arrays have them all.
MOST_CLUSTERS_SHOWN = 50  # More would make the printed table too long to read.


@dataclass(frozen=True, repr=False, eq=False)
class ClusterTable(Printable):
    """The clusters of one partition. Means are of the observed entries, and NaN where there is none.

    Attributes:
        clusters: The partition's labels, in increasing order; the first axis of the other arrays.
        size: The rows in each cluster.
        count: Those of each group. A cluster with rows of several groups is a hyper-tie.
        mean: The mean of each group's rows; None where the site has no fixed rows.
        overall_mean: The mean of all of a cluster's rows; None likewise.
        group_labels: The groups, in the order of their axis.
        columns: The columns' names, if the fit knows them.
        commonest: For each of a table's columns whose levels are unordered or no numbers, the commonest level in each
            cluster, of all its rows and then of each group's; None where there is none. A nominal column has no mean.
    """

    clusters: Int[np.ndarray, " clusters"]
    size: Int[np.ndarray, " clusters"]
    count: Int[np.ndarray, "clusters groups"]
    mean: Float[np.ndarray, "clusters groups *columns"] | None
    overall_mean: Float[np.ndarray, "clusters *columns"] | None
    group_labels: tuple[Hashable, ...]
    columns: tuple[Hashable, ...] | None
    commonest: dict[Hashable, Shaped[np.ndarray, "clusters 1+groups"]] = field(default_factory=dict)

    def _columns(self) -> dict[Hashable, Any]:
        """Has a row for each cluster, whose group is None, and then one for each of several groups that is in it."""
        counts, labels = np.column_stack([self.size, self.count]), (None, *map(str, self.group_labels))
        cells = np.nonzero(counts[:, : len(labels) if len(labels) > 2 else 1])
        columns: dict[Hashable, Any] = {"cluster": self.clusters[cells[0]], "group": [labels[g] for g in cells[1]]}
        columns["rows"], means = counts[cells], self._means()[cells].T
        for name, mean in zip(self.columns or range(len(means)), means, strict=False):
            columns[self._title(name)] = self.commonest[name][cells] if name in self.commonest else mean
        return columns

    def _means(self) -> Float[np.ndarray, "clusters 1+groups columns"]:
        """The overall means come first, as if of one more group."""
        shape = len(self.size), 1 + self.count.shape[1]
        if self.mean is None or self.overall_mean is None:
            return np.empty((*shape, 0))
        return np.concatenate([self.overall_mean[:, None], self.mean], 1).reshape(*shape, -1)

    def _title(self, name: Hashable) -> str:
        if self.columns is None and self._means().shape[2] == 1:
            return "mean"
        return f"{'commonest' if name in self.commonest else 'mean'} {name}"

    def _cells(self) -> list[list[str]]:
        counts, means = np.column_stack([self.size, self.count]), self._means()
        steps = (np.fmax.reduce(means, (0, 1)) - np.fmin.reduce(means, (0, 1))) / 10
        names = self.columns or range(len(steps))

        def entries(c: int, g: int) -> list[str]:
            levels = {name: "-" if each[c, g] is None else str(each[c, g]) for name, each in self.commonest.items()}
            return [levels.get(x, format_number(*cell)) for x, *cell in zip(names, means[c, g], steps, strict=False)]

        groups = ["all", *(map(str, self.group_labels) if 1 < len(self.group_labels) <= MOST_GROUPS_SHOWN else ())]
        return [["cluster", "group", "rows", *map(self._title, names)]] + [
            ["" if g else str(self.clusters[c]), group, str(counts[c, g]), *entries(c, g)]
            for c in np.sort(np.argsort(-self.size, kind="stable")[:MOST_CLUSTERS_SHOWN])
            for g, group in enumerate(groups)
            if counts[c, g]
        ]

    def _notes(self) -> list[str]:
        notes = []
        if len(self.size) > MOST_CLUSTERS_SHOWN:
            notes.append(
                f"These are the {MOST_CLUSTERS_SHOWN} largest of {len(self.size)} clusters; the arrays have all."
            )
        if len(self.group_labels) > MOST_GROUPS_SHOWN:
            notes.append(f"`count` and `mean` split the clusters by the {len(self.group_labels)} groups.")
        return notes


def co_clustering(draws: Draws, max_draws: int | None) -> Float[np.ndarray, "rows rows"]:
    what, alternative = f"The co-clustering of {len(draws.group):,} rows", "Use `partition` and `credible_ball`."
    inputs.require_memory((len(draws.group),) * 2, float, what, alternative)
    every_row = slice(None)
    return _share_together(draws, every_row, every_row, max_draws)


def hyper_ties(draws: Draws, a: Any, b: Any, max_draws: int | None) -> Float[np.ndarray, "rows_a rows_b"]:
    if a is None or b is None:
        raise ValueError("`hyper_ties` needs the labels of two groups, `a` and `b`.")
    rows_a = np.flatnonzero(draws.group == arguments.group_code(draws, a, "a"))
    rows_b = np.flatnonzero(draws.group == arguments.group_code(draws, b, "b"))
    what = f"The hyper-ties of {len(rows_a):,} rows with {len(rows_b):,}"
    alternative = "`cluster_table` counts each cluster's rows by group."
    inputs.require_memory((len(rows_a), len(rows_b)), float, what, alternative)
    if not (len(rows_a) and len(rows_b)):
        return np.zeros((len(rows_a), len(rows_b)))
    return _share_together(draws, rows_a, rows_b, max_draws)


def read_partition(draws: Draws, partition: Any) -> tuple[Int[np.ndarray, " clusters"], Int[np.ndarray, " rows"]]:
    """Returns the distinct labels in increasing order, and each row's place among them."""
    given = inputs.as_rows(partition, "partition")
    if given.shape != draws.group.shape or not np.all(given % 1 == 0):
        raise ValueError(f"`partition` must have one integer label for each of the {len(draws.group)} fitted rows.")
    return np.unique(given.astype(int), return_inverse=True)


def cluster_table(draws: Draws, partition: Any) -> ClusterTable:
    clusters, place = read_partition(draws, partition)
    shape = (len(clusters), len(draws.group_labels))
    cell, size = place * shape[1] + draws.group, shape[0] * shape[1]
    count = np.bincount(cell, minlength=size).reshape(shape)
    mean, overall_mean, commonest = None, None, {}
    if draws.obs is not None:
        rows = units.user_rows(draws)
        columns = rows.reshape(len(cell), -1).T
        seen = ~np.isnan(columns) & (True if draws.observed is None else draws.observed)
        totals, numbers = (
            np.stack([np.bincount(cell, column, size) for column in terms], -1).reshape(shape + rows.shape[1:])
            for terms in (np.where(seen, columns, 0), seen)
        )
        with np.errstate(invalid="ignore"):
            mean, overall_mean = totals / numbers, totals.sum(1) / numbers.sum(1)
        for at, coding in enumerate(units.codings(draws)):
            if isinstance(coding, Levels) and not coding.are_numbers:
                commonest[coding.name] = _commonest(coding, rows[:, at], cell, shape)
            if coding.kind == "nominal":
                mean[..., at] = overall_mean[:, at] = np.nan
    names = units.known_columns(draws)
    return ClusterTable(clusters, count.sum(1), count, mean, overall_mean, draws.group_labels, names, commonest)


def _commonest(
    coding: Levels, values: Float[np.ndarray, " rows"], cell: Int[np.ndarray, " rows"], shape: tuple[int, int]
) -> Shaped[np.ndarray, "clusters 1+groups"]:
    seen, size = ~np.isnan(values), len(coding.levels)
    bins = cell[seen] * size + np.searchsorted(coding.numbers, values[seen])
    counts = np.bincount(bins, minlength=shape[0] * shape[1] * size).reshape(*shape, size)
    counts = np.concatenate([counts.sum(1, keepdims=True), counts], 1)
    return np.where(counts.any(2), np.fromiter(coding.levels, object, size)[counts.argmax(2)], np.array(None))


def _share_together(
    draws: Draws, rows_a: Any, rows_b: Any, max_draws: int | None
) -> Float[np.ndarray, "rows_a rows_b"]:
    kept, total = evenly_spaced(draws.num_clusters.size, max_draws), None
    for block in labels.label_blocks(draws, kept):
        first = block[:, rows_a]
        share = partitions.co_clustering(first, first if rows_b is rows_a else block[:, rows_b])
        if len(block) == len(kept):
            return share
        total = len(block) * share if total is None else np.add(total, len(block) * share, out=total)
    assert total is not None
    return np.divide(total, len(kept), out=total)
