"""The clusters of one partition, in terms of the fit's rows, groups and columns."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree, Shaped

from furbi_numpyro import inputs
from furbi_numpyro.posterior import labels
from furbi_numpyro.posterior.angles import Periods, mean_of_turns, with_turns
from furbi_numpyro.posterior.coding import Coding
from furbi_numpyro.posterior.diagnostics.quantities import subscript
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import join_chains
from furbi_numpyro.posterior.partitions.profiles import Profiles, profiles
from furbi_numpyro.posterior.tabular import Printable, format_number

# The printed table splits a cluster by at most this many groups, since each adds a line. The arrays have them all.
MOST_GROUPS_SHOWN = 8
# The printed table has at most this many clusters, or it would be too long to read.
MOST_CLUSTERS_SHOWN = 50


@dataclass(frozen=True, repr=False, eq=False)
class ClusterTable(Printable):
    """The clusters of one partition. Means are of the observed entries, and NaN where there is none.

    The mean of an angle is its mean direction.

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
        atom: The posterior mean of the atom of each group's rows, as a dict if its parts have names. It is None where
            atoms are only their rows' means and variances.
        profiles: Each cluster's medians and shares of levels beside the whole table's, and the columns that set it
            apart; None where the site has no fixed rows, or they are angles.
    """

    clusters: Int[np.ndarray, " clusters"]
    size: Int[np.ndarray, " clusters"]
    count: Int[np.ndarray, "clusters groups"]
    mean: Float[np.ndarray, "clusters groups *columns"] | None
    overall_mean: Float[np.ndarray, "clusters *columns"] | None
    group_labels: tuple[Hashable, ...]
    columns: tuple[Hashable, ...] | None
    commonest: dict[Hashable, Shaped[np.ndarray, "clusters 1+groups"]]
    atom: PyTree[Float[np.ndarray, "clusters groups *atom"]] | None
    profiles: Profiles | None
    # A table of the user's prints as its profiles, since its groups may be patterns and its columns of any kind.
    _prints_profiles: bool
    _periods: Periods | None

    def _columns(self) -> dict[Hashable, Any]:
        """Has a row for each cluster, whose group is None, and then one for each of several groups that is in it."""
        counts = np.column_stack([self.size, self.count])
        groups = (None, *map(str, self.group_labels))
        cells = np.nonzero(counts[:, : len(groups) if len(groups) > 2 else 1])
        columns: dict[Hashable, Any] = {"cluster": self.clusters[cells[0]], "group": [groups[g] for g in cells[1]]}
        columns["rows"] = counts[cells]
        means = self._means()[cells].T
        for name, mean in zip(self.columns or range(len(means)), means, strict=False):
            columns[self._title(name)] = self.commonest[name][cells] if name in self.commonest else mean
        return columns | {title: values[cells] for title, values in self._atom_entries().items()}

    def _atom_entries(self) -> dict[Hashable, Float[np.ndarray, "clusters 1+groups"]]:
        """Gives each entry of the atom a title. Its mean over all of a cluster's rows comes first."""
        entries: dict[Hashable, np.ndarray] = {}
        parts = self.atom if isinstance(self.atom, dict) else {} if self.atom is None else {"atom": self.atom}
        for name, part in parts.items():
            for index in np.ndindex(part.shape[2:]):
                by_group = part[(..., *index)]
                period = self._period(name)[index] if self._periods else 0.0
                turns = with_turns(np.nan_to_num(by_group), period) * self.count[..., None]
                overall = mean_of_turns(turns.sum(1) / self.size[:, None], period)
                entries[subscript(name, index)] = np.column_stack([overall, by_group])
        return entries

    def _period(self, part: str) -> Float[np.ndarray, "*atom"]:
        assert self._periods is not None
        return self._periods.atom[part] if isinstance(self.atom, dict) else self._periods.atom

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
        if self.profiles is not None and self._prints_profiles:
            return self.profiles._cells()
        counts = np.column_stack([self.size, self.count])
        means = self._means()
        steps = (np.fmax.reduce(means, (0, 1)) - np.fmin.reduce(means, (0, 1))) / 10
        names = self.columns or range(len(steps))
        atoms = self._atom_entries()

        def entries(c: int, g: int) -> list[str]:
            levels = {name: "-" if each[c, g] is None else str(each[c, g]) for name, each in self.commonest.items()}
            of_rows = [levels.get(x, format_number(*cell)) for x, *cell in zip(names, means[c, g], steps, strict=False)]
            return of_rows + [format_number(values[c, g]) for values in atoms.values()]

        groups = ["all", *(map(str, self.group_labels) if 1 < len(self.group_labels) <= MOST_GROUPS_SHOWN else ())]
        return [["cluster", "group", "rows", *map(self._title, names), *map(str, atoms)]] + [
            ["" if g else str(self.clusters[c]), group, str(counts[c, g]), *entries(c, g)]
            for c in np.sort(np.argsort(-self.size, kind="stable")[:MOST_CLUSTERS_SHOWN])
            for g, group in enumerate(groups)
            if counts[c, g]
        ]

    def _notes(self) -> list[str]:
        if self.profiles is not None and self._prints_profiles:
            return self.profiles._notes()
        notes = []
        if len(self.size) > MOST_CLUSTERS_SHOWN:
            notes.append(
                f"These are the {MOST_CLUSTERS_SHOWN} largest of {len(self.size)} clusters; the arrays have all."
            )
        if len(self.group_labels) > MOST_GROUPS_SHOWN:
            notes.append(f"`count` and `mean` split the clusters by the {len(self.group_labels)} groups.")
        return notes


def read_partition(draws: Draws, partition: Any) -> tuple[Int[np.ndarray, " clusters"], Int[np.ndarray, " rows"]]:
    """Returns the distinct labels in increasing order, and each row's place among them."""
    given = inputs.as_rows(partition, "partition")
    if given.shape != (len(draws.rows),) or not np.all(given % 1 == 0):
        raise ValueError(f"`partition` must have one integer label for each of the {len(draws.rows)} fitted rows.")
    return np.unique(given.astype(int), return_inverse=True)


def cluster_table(draws: Draws, partition: Any) -> ClusterTable:
    """Describes the clusters of a partition of the fitted rows."""
    rows = draws.rows
    clusters, place = read_partition(draws, partition)
    shape = (len(clusters), len(rows.group_labels))
    cell = np.ravel_multi_index((place, rows.group), shape)
    count = _totals(cell, shape)
    names = rows.group_labels, draws.encoding.columns
    table = ClusterTable(clusters, count.sum(1), count, None, None, *names, {}, None, None, False, None)
    periods = draws.sites.periods
    if not draws.observation.atoms_are_means and labels.are_known(draws):
        table = replace(table, atom=_mean_atoms(draws, cell, count), _periods=periods)
    if not rows.are_fixed:
        return table

    columns = rows.seen().T
    period = np.zeros(len(columns)) if periods is None else np.ravel(periods.row)
    by_column = [np.nan_to_num(with_turns(column, own)).T for column, own in zip(columns, period, strict=True)]
    totals = np.stack([np.stack([_totals(cell, shape, part) for part in parts], -1) for parts in by_column], -2)
    numbers = np.stack([_totals(cell[~np.isnan(column)], shape) for column in columns], -1)[..., None]
    commonest = {}
    for index, column in enumerate(columns):
        coding = draws.encoding.coding(index)
        if not coding.entries_are_values:
            commonest[coding.name] = _commonest(coding, column, cell, shape)
        if not coding.is_ordered:
            totals[:, :, index] = np.nan
    with np.errstate(invalid="ignore"):
        mean = mean_of_turns(totals / numbers, period).reshape(shape + draws.row_shape)
        overall_mean = mean_of_turns(totals.sum(1) / numbers.sum(1), period).reshape(len(clusters), *draws.row_shape)
    return replace(
        table,
        mean=mean,
        overall_mean=overall_mean,
        commonest=commonest,
        profiles=None if period.any() else profiles(draws, clusters, place),
        _prints_profiles=bool(draws.encoding.kinds) or draws.groups_are_patterns,
    )


def _mean_atoms(draws: Draws, cell: Int[np.ndarray, " rows"], count: Int[np.ndarray, "clusters groups"]) -> Any:
    """Averages each row's own atom over the draws and over the rows of each cell, which no relabelling changes."""
    kept = labels.thinned(draws, None)
    num_atoms = draws.measure.num_atoms
    by_draw = jax.tree.map(join_chains, draws.measure.atoms)
    total = jax.tree.map(lambda leaf: np.zeros((count.size, *leaf.shape[3:], 3)), by_draw)
    periods = jax.tree.map(lambda _: 0.0, by_draw) if draws.sites.periods is None else draws.sites.periods.atom
    drawn = (each for block in labels.label_blocks(draws, kept) for each in block)
    for draw, own_labels in zip(kept, drawn, strict=True):
        # Each pair of a cell and an atom that has rows is visited once.
        pairs, sizes = np.unique(cell * num_atoms + own_labels, return_counts=True)
        cells, atoms = np.divmod(pairs, num_atoms)
        for sums, leaf, period in zip(*map(jax.tree.leaves, (total, by_draw, periods)), strict=True):
            values = leaf[draw, atoms, cells % count.shape[1] if leaf.shape[2] > 1 else 0]
            np.add.at(sums, cells, (sizes * with_turns(values, period).T).T)

    def mean(sums: np.ndarray, period: Any) -> Float[np.ndarray, "clusters groups *atom"]:
        num_values = np.where(count > 0, len(kept) * count, np.nan)
        return mean_of_turns((sums.T / num_values.ravel()).T, period).reshape(count.shape + sums.shape[1:-1])

    return jax.tree.map(mean, total, periods)


def _totals(cell: Int[np.ndarray, " rows"], shape: tuple[int, ...], terms: np.ndarray | None = None) -> np.ndarray:
    """Sums the rows' terms, or counts the rows, in each cell of a table of this shape."""
    return np.bincount(cell, terms, math.prod(shape)).reshape(shape)


def _commonest(
    coding: Coding, values: Float[np.ndarray, " rows"], cell: Int[np.ndarray, " rows"], shape: tuple[int, int]
) -> Shaped[np.ndarray, "clusters 1+groups"]:
    seen = ~np.isnan(values)
    levels = np.fromiter(coding.entries(coding.level_values), object, len(coding.level_values))
    level = np.searchsorted(coding.level_values, values[seen])
    by_group = _totals(cell[seen] * len(levels) + level, (*shape, len(levels)))
    counts = np.concatenate([by_group.sum(1, keepdims=True), by_group], 1)
    return np.where(counts.any(2), levels[counts.argmax(2)], np.array(None))
