"""What the clusters of a table are like, in terms that need no statistics: medians, and shares of levels."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import stats

from furbi_numpyro.posterior.coding import Coding
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.tabular import Printable

# A column shows this many of its commonest levels, and any other that best sets some cluster apart.
MOST_LEVELS_SHOWN = 6
# At most so many columns are said to set one cluster apart.
MOST_APART = 3
# Such a column has a lean of at least this size.
LEAST_LEAN = 0.2
# Its lean is also this many standard errors from zero, so that a few rows do not stand out by chance.
LEAST_ERRORS = 2.5
# The printed table and the picture have at most this many clusters, the largest, to fit on a screen.
MOST_CLUSTERS_SHOWN = 12


class Trait(NamedTuple):
    """One line of a profile: a column's median, or the share of one of its levels.

    Attributes:
        values: That median or share among the observed entries of each cluster, and last of the whole table.
        lean: The chance that a row of the cluster exceeds one outside it, less the chance of the reverse (Cliff 1993).
            For a level that is the difference of the two shares.
        is_marked: Whether the lean is large, and more than chance would give.
    """

    column: Hashable
    title: str
    is_share: bool
    values: Float[np.ndarray, " clusters+1"]
    lean: Float[np.ndarray, " clusters"]
    is_marked: Bool[np.ndarray, " clusters"]

    def text(self, cluster: int) -> str:
        """Writes the value of the cluster at this place, where the last place is the whole table's."""
        value = self.values[cluster]
        if np.isnan(value):
            return "-"
        if self.is_share:
            return f"{value:.0%}"
        # Four digits may be a year, which takes no comma.
        return f"{value:,.0f}" if 9999.5 <= abs(value) < 1e15 else f"{value:.4g}"


@dataclass(frozen=True, repr=False, eq=False)
class Profiles(Printable):
    """Each cluster's medians and shares of levels beside those of the whole table, from the observed entries.

    Attributes:
        clusters: The partition's labels, in increasing order.
        size: The rows in each cluster.
    """

    clusters: Int[np.ndarray, " clusters"]
    size: Int[np.ndarray, " clusters"]
    _traits: list[Trait]

    @property
    def apart(self) -> dict[int, tuple[Hashable, ...]]:
        """For each cluster, up to three columns in which it differs most from the other rows, the foremost first."""
        return {
            cluster: tuple(trait.column for trait in self._setting_apart(place))
            for place, cluster in enumerate(self.clusters.tolist())
        }

    def _setting_apart(self, place: int) -> list[Trait]:
        """Picks the marked traits of the largest leans, each from another column."""
        by_column: dict[Hashable, Trait] = {}
        for trait in sorted(self._traits, key=lambda trait: -abs(trait.lean[place])):
            if trait.is_marked[place]:
                by_column.setdefault(trait.column, trait)
        return list(by_column.values())[:MOST_APART]

    @property
    def _shown(self) -> list[int]:
        return np.sort(np.argsort(-self.size, kind="stable")[:MOST_CLUSTERS_SHOWN]).tolist()

    def _columns(self) -> dict[Hashable, Any]:
        values = np.array([[*self.size, self.size.sum()], *(trait.values for trait in self._traits)])
        names = ["rows", *(trait.title for trait in self._traits)]
        return {"name": names, **dict(zip([*self.clusters.tolist(), "all"], values.T, strict=True))}

    def _cells(self) -> list[list[str]]:
        marked = {place: [trait.title for trait in self._setting_apart(place)] for place in self._shown}

        def line(trait: Trait) -> list[str]:
            cells = [trait.text(place) + ("*" if trait.title in titles else " ") for place, titles in marked.items()]
            return [trait.title, *cells, trait.text(-1)]

        header = ["cluster", *(f"{self.clusters[place]} " for place in marked), "all"]
        sizes = ["rows", *(f"{self.size[place]:,} " for place in marked), f"{self.size.sum():,}"]
        return [header, sizes, *map(line, self._traits)]

    def _notes(self) -> list[str]:
        notes = ["Numbers are medians and percentages are shares of the rows. A * marks what sets a cluster apart."]
        if len(self.size) > MOST_CLUSTERS_SHOWN:
            notes.append(
                f"These are the {MOST_CLUSTERS_SHOWN} largest of {len(self.size)} clusters. "
                "`profiles.to_frame()` has all, and `partition(max_clusters=...)` gives fewer."
            )
        return notes


def profiles(draws: Draws, clusters: Int[np.ndarray, " clusters"], place: Int[np.ndarray, " rows"]) -> Profiles:
    """Describes the fitted rows of each cluster. Their groups count as a column, unless those are patterns of holes."""
    traits: list[Trait] = []
    labels = draws.rows.group_labels
    if len(labels) > 1 and not draws.groups_are_patterns:
        (name,) = draws.encoding.group_column or ("group",)
        traits += _shares(name, list(labels), draws.rows.group, place, len(clusters))
    for index, values in enumerate(draws.rows.seen().T):
        seen = ~np.isnan(values)
        traits += _of_column(draws.encoding.coding(index), values[seen], place[seen], len(clusters))
    return Profiles(clusters, np.bincount(place), traits)


def _of_column(
    coding: Coding, values: Float[np.ndarray, " seen"], place: Int[np.ndarray, " seen"], num_clusters: int
) -> Iterator[Trait]:
    if coding.has_levels and (len(coding.level_values) <= 2 or not coding.entries_are_values):
        level = np.searchsorted(coding.level_values, values)
        yield from _shares(coding.name, coding.entries(coding.level_values), level, place, num_clusters)
        return
    by_cluster = [values[place == each] for each in range(num_clusters)]
    medians = np.array([np.median(some) if some.size else np.nan for some in (*by_cluster, values)])
    yield Trait(coding.name, str(coding.name), False, medians, *_leans(values, place, num_clusters))


def _shares(
    name: Hashable,
    levels: list[Any],
    level: Int[np.ndarray, " seen"],
    place: Int[np.ndarray, " seen"],
    num_clusters: int,
) -> list[Trait]:
    """Describes the most telling levels, in their own order. Of two levels the rarer says all."""
    counts = np.zeros((len(levels), num_clusters))
    np.add.at(counts, (level, place), 1)
    counts = np.column_stack([counts, counts.sum(1)])
    with np.errstate(invalid="ignore"):
        shares = counts / counts.sum(0)
    traits = [
        Trait(name, f"{name}: {entry}", True, shares[at], *_leans(1.0 * (level == at), place, num_clusters))
        for at, entry in enumerate(levels)
    ]
    if len(traits) == 2:
        return [min(reversed(traits), key=lambda trait: trait.values[-1])]
    commonest = np.argsort(-shares[:, -1], kind="stable")[:MOST_LEVELS_SHOWN]
    marked_leans = np.array([np.abs(trait.lean) * trait.is_marked for trait in traits])
    telling = marked_leans.argmax(0)[marked_leans.any(0)]
    return [traits[at] for at in np.union1d(commonest, telling)]


def _leans(
    values: Float[np.ndarray, " seen"], place: Int[np.ndarray, " seen"], num_clusters: int
) -> tuple[Float[np.ndarray, " clusters"], Bool[np.ndarray, " clusters"]]:
    """Returns each cluster's lean from the sum of its ranks, and whether to mark it, by Wilcoxon's statistic."""
    centred_ranks = stats.rankdata(values) - (len(values) + 1) / 2
    inside = np.bincount(place, minlength=num_clusters)
    num_pairs = np.maximum(inside * (len(values) - inside), 1)
    rank_sums = np.bincount(place, centred_ranks, num_clusters)
    lean = 2 * rank_sums / num_pairs
    error = np.sqrt(num_pairs * (centred_ranks**2).sum() / max(len(values) * (len(values) - 1), 1))
    return lean, (np.abs(lean) >= LEAST_LEAN) & (np.abs(rank_sums) > LEAST_ERRORS * error)
