"""A nominal column whose levels fix those of another, as towns fix their regions.

Normal coordinates of their own could only make such columns agree most of the time, and the chains would stick in one
of the many ways to do so. So the inner column takes the outer one's coordinates, and adds only those that tell apart
the towns of one region.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int
from scipy import special

from furbi_numpyro.columns import trees
from furbi_numpyro.columns.coding import Box, Coding
from furbi_numpyro.columns.levels import Levels
from furbi_numpyro.columns.maps import Vector
from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.messages import show_labels, warn
from furbi_numpyro.inputs.silencing import how_to_silence

# Columns are taken to be nested only if unrelated ones would agree in every row with a smaller chance than this.
LARGEST_CHANCE = 1e-6
# If at most this share of the rows keep two columns from being nested, those rows are pointed out as likely slips.
SUSPECT_SHARE = 0.01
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
        depth = max(trees.depth_for(sizes.max()), 1)
        own = np.empty((len(counts), depth, 2))
        for cell in cells:
            stretch = (placed_share, 1.0) if cell == UNKNOWN else (0.0, placed_share)
            own[places == cell] = trees.leaves(counts[places == cell], depth, stretch)
        inherited = np.where(is_placed[:, None, None], self.outer.boxes[places], [-np.inf, np.inf])
        return np.concatenate([trees.without_idle_coordinates(own), inherited], 1)

    @property
    def coordinate_keys(self) -> tuple[Hashable, ...]:
        return super().coordinate_keys[: self.width - self.outer.width] + self.outer.coordinate_keys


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
            if nested and not any(_disagree(nested, places[at], x, places[each]).any() for each, x in settled.items()):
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
    has_both = (inner_places != UNKNOWN) & (outer_places != UNKNOWN)
    together = np.zeros((len(inner.levels), len(outer.levels)), int)
    np.add.at(together, (inner_places[has_both], outer_places[has_both]), 1)
    sizes = together.max(1)
    places = np.where(sizes > 0, together.argmax(1), UNKNOWN)
    (exceptions,) = np.nonzero(has_both & (outer_places != places[inner_places]))
    # An outer level that holds no inner one would leave a part of the latent space without a level.
    fills_outer = np.isin(np.arange(len(outer.levels)), places).all()
    if len(exceptions) > SUSPECT_SHARE * has_both.sum() or not fills_outer:
        return None
    log_shares = np.log(together.sum(0) / together.sum())
    log_chance = special.logsumexp(sizes[sizes > 0, None] * log_shares, 1).sum()
    # Any of the rows could have been each exception.
    if log_chance + len(exceptions) * np.log(has_both.sum()) > np.log(LARGEST_CHANCE):
        return None
    if exceptions.size:
        _warn_of_exceptions(inner, outer, exceptions)
        return None
    return NestedLevels(inner.name, inner.kind, inner.levels, inner.counts, outer, tuple(places.tolist()))


def _warn_of_exceptions(inner: Levels, outer: Levels, rows: Int[np.ndarray, " exceptions"]) -> None:
    opening = f"Column {inner.name!r} fixes {outer.name!r}"
    warn(
        f"{opening}, as a town does its region, in all the rows but {show_labels(rows.tolist())}. So the two are "
        "modelled apart, and their imputed entries will often disagree. If those rows have slips, correct them or mark "
        f"an entry as missing. If they are right, call {how_to_silence(opening)}."
    )


def _disagree(first: Levels, first_places: Places, second: Levels, second_places: Places) -> Bool[np.ndarray, " rows"]:
    are_apart = np.zeros(len(first_places), bool)
    for key in set(first.coordinate_keys) & set(second.coordinate_keys):
        one = first.boxes[first_places, first.coordinate_keys.index(key)]
        other = second.boxes[second_places, second.coordinate_keys.index(key)]
        are_apart |= np.maximum(one[:, 0], other[:, 0]) >= np.minimum(one[:, 1], other[:, 1])
    return are_apart & (first_places != UNKNOWN) & (second_places != UNKNOWN)
