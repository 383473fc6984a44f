"""A nominal column whose levels fix those of another, as towns fix their regions.

Normal coordinates of their own could only make such columns agree most of the time, and the chains would stick in one
of the many ways to do so. So the inner column takes the outer one's coordinates, and adds only those that tell apart
the towns of one region.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.posterior.coding import Box, Coding, Vector
from furbi_numpyro.tables.columns import levels
from furbi_numpyro.tables.columns.levels import Levels

# Columns are taken to be nested only if unrelated ones would agree in every row with a smaller chance than this.
LARGEST_CHANCE = 1e-6
# One contrary row, or this share of the rows, is taken for slips and does not keep two columns from being nested.
SLIP_SHARE = 0.01
# This stands for the level of a missing entry, and for the outer level of a level that was never seen beside one.
UNKNOWN = -1

Places = Int[np.ndarray, " rows"]


@dataclass(frozen=True)
class NestedLevels(Levels):
    """Nominal levels, each of which lies within one level of an `outer` column.

    Attributes:
        outer_places: Each level's outer one, by its place among those. The levels for which that is `UNKNOWN` have a
            stretch of the first coordinate to themselves, within every outer level.
    """

    outer: Levels
    outer_places: tuple[int, ...]

    @cached_property
    def boxes(self) -> Box:
        """Each level's box, with the column's own coordinates before the outer one's."""
        counts = np.array(self.counts)
        places = np.array(self.outer_places)
        is_placed = places != UNKNOWN
        placed_share = counts[is_placed].sum() / counts.sum()
        cells, sizes = np.unique(places, return_counts=True)
        depth = max(levels.depth_for(sizes.max()), 1)
        own = np.empty((len(counts), depth, 2))
        for cell in cells:
            stretch = (placed_share, 1.0) if cell == UNKNOWN else (0.0, placed_share)
            own[places == cell] = levels.leaves(counts[places == cell], depth, stretch)
        inherited = np.where(is_placed[:, None, None], self.outer.boxes[places], [-np.inf, np.inf])
        return np.concatenate([levels.without_idle_coordinates(own), inherited], 1)

    @property
    def coordinate_keys(self) -> tuple[Hashable, ...]:
        return super().coordinate_keys[: self.width - self.outer.width] + self.outer.coordinate_keys

    @property
    def deciding_order(self) -> list[int]:
        num_own = self.width - self.outer.width
        return [num_own + place for place in self.outer.deciding_order] + list(range(num_own))


def with_nesting(codings: Sequence[Coding], columns: Sequence[Column]) -> list[Coding]:
    """Recodes each nominal column that fixes another's levels. Of several such others it takes that of most levels."""
    result = list(codings)
    with_levels = {at: coding for at, coding in enumerate(codings) if isinstance(coding, Levels) and coding.width}
    places = {at: _places_of(coding, coding.read(columns[at])) for at, coding in with_levels.items()}
    # The coarser columns come first, so that a region is within its country before any town is within the region.
    settled: dict[int, Levels] = {}
    for at in sorted(with_levels, key=lambda at: (len(with_levels[at].levels), not with_levels[at].is_ordered)):
        coding = with_levels[at]
        for other in () if coding.is_ordered else reversed(settled):
            nested = _nested(coding, places[at], settled[other], places[other])
            if nested is None:
                continue
            contrary = (_disagree(nested, places[at], x, places[each]) for each, x in settled.items())
            if all(_are_slips(rows.sum(), len(rows)) for rows in contrary):
                coding = nested
                break
        result[at] = settled[at] = coding
    return result


def disagreements(
    first: Coding, first_values: Vector, second: Coding, second_values: Vector
) -> Bool[np.ndarray, " rows"]:
    """Marks the rows whose entries in two columns cannot go together, such as a town and a region that it is not in."""
    assert isinstance(first, Levels) and isinstance(second, Levels), "Only columns of levels share coordinates."
    return _disagree(first, _places_of(first, first_values), second, _places_of(second, second_values))


def _places_of(coding: Levels, values: Vector) -> Places:
    return np.where(np.isnan(values), UNKNOWN, np.searchsorted(coding.level_values, values))


def _nested(inner: Levels, inner_places: Places, outer: Levels, outer_places: Places) -> NestedLevels | None:
    """Returns the inner column within the outer one, or None unless the rows that have both show it to be so."""
    places = fixed_places(inner_places, outer_places, len(inner.levels))
    # An outer level that holds no inner one would leave a part of the latent space without a level.
    if places is None or not np.isin(np.arange(len(outer.levels)), places).all():
        return None
    return NestedLevels(inner.name, inner.kind, inner.levels, inner.counts, outer, tuple(places.tolist()))


def fixed_places(inner: Places, outer: Places, num_inner: int) -> Int[np.ndarray, " inner"] | None:
    """Returns each inner level's outer one, or None unless the rows that have both show that it fixes that."""
    has_both = (inner != UNKNOWN) & (outer != UNKNOWN)
    places, sizes = commonest_beside(inner, outer, num_inner)
    num_slips = has_both.sum() - sizes.sum()
    if not has_both.any() or not _are_slips(num_slips, has_both.sum()):
        return None
    log_shares = np.log(np.unique(outer[has_both], return_counts=True)[1] / has_both.sum())
    distinct_sizes, repeats = np.unique(sizes[sizes > 0], return_counts=True)
    log_chance = repeats @ special.logsumexp(distinct_sizes[:, None] * log_shares, 1)
    # Any of the rows could have been each slip.
    return places if log_chance + num_slips * np.log(has_both.sum()) <= np.log(LARGEST_CHANCE) else None


def commonest_beside(
    inner: Places, outer: Places, num_inner: int
) -> tuple[Int[np.ndarray, " inner"], Int[np.ndarray, " inner"]]:
    """Returns the outer level that each inner one is most often seen beside, or `UNKNOWN`, and how often."""
    has_both = (inner != UNKNOWN) & (outer != UNKNOWN)
    size = int(outer.max()) + 2
    pairs, counts = np.unique(inner[has_both].astype(np.int64) * size + outer[has_both], return_counts=True)
    sizes = np.zeros(num_inner, int)
    np.maximum.at(sizes, pairs // size, counts)
    commonest = pairs[counts == sizes[pairs // size]]
    places = np.full(num_inner, UNKNOWN)
    np.maximum.at(places, commonest // size, commonest % size)
    return places, sizes


def places_of_values(values: Vector) -> tuple[Float[np.ndarray, " distinct"], Places]:
    """Returns a column's distinct values, and each row's place among them."""
    distinct = np.unique(values[~np.isnan(values)])
    return distinct, np.where(np.isnan(values), UNKNOWN, np.searchsorted(distinct, values))


def _are_slips(num_contrary: int, num_rows: int) -> bool:
    return num_contrary <= max(SLIP_SHARE * num_rows, 1)


def _disagree(first: Levels, first_places: Places, second: Levels, second_places: Places) -> Bool[np.ndarray, " rows"]:
    are_apart = np.zeros(len(first_places), bool)
    for key in set(first.coordinate_keys) & set(second.coordinate_keys):
        one = first.boxes[first_places, first.coordinate_keys.index(key)]
        other = second.boxes[second_places, second.coordinate_keys.index(key)]
        are_apart |= np.maximum(one[:, 0], other[:, 0]) >= np.minimum(one[:, 1], other[:, 1])
    return are_apart & (first_places != UNKNOWN) & (second_places != UNKNOWN)
