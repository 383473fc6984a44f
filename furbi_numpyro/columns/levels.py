"""A column of levels as a division of some latent coordinates into boxes."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from furbi_numpyro.columns import trees
from furbi_numpyro.columns.coding import Box, Coding
from furbi_numpyro.columns.maps import Vector
from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.group_labels import find_labels
from furbi_numpyro.inputs.groups import discover_groups
from furbi_numpyro.inputs.messages import show_labels


@dataclass(frozen=True)
class Levels(Coding):
    """Under a standard normal row, each level's box has that level's share of the observed entries.

    Ordered levels are intervals of one coordinate. Nominal ones are the leaves of a binary tree, whose branches of one
    depth are decided by one coordinate, each at a threshold of its own. So fifty levels take six coordinates. A single
    level takes none.
    """

    name: Hashable
    kind: str
    levels: tuple[Hashable, ...]
    counts: tuple[int, ...]

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def is_ordered(self) -> bool:
        return self.kind != "nominal"

    @cached_property
    def level_values(self) -> Vector:
        """The value of each level: itself if they are increasing numbers, and otherwise its place."""
        if all(isinstance(level, numbers.Real | Decimal) for level in self.levels):
            values = np.array(self.levels, float)
            if (np.diff(values) > 0).all():
                return values
        return np.arange(len(self.levels), dtype=float)

    @property
    def entries_are_values(self) -> bool:
        # No float equals a decimal such as 0.1.
        levels = [float(level) if isinstance(level, Decimal) else level for level in self.levels]
        return self.is_ordered and self.level_values.tolist() == levels

    @cached_property
    def boxes(self) -> Box:
        counts = np.array(self.counts)
        if self.is_ordered and len(counts) > 1:
            cuts = special.ndtri(np.r_[0, counts.cumsum()] / counts.sum())
            return np.column_stack([cuts[:-1], cuts[1:]])[:, None]
        return trees.without_idle_coordinates(trees.leaves(counts, trees.depth_for(len(counts))))

    @property
    def width(self) -> int:
        return self.boxes.shape[1]

    @property
    def deciding_order(self) -> list[int]:
        """The places of the coordinates, from the root of the tree down."""
        return list(range(self.width))

    def read(self, column: Column, *, any_number: bool = False) -> Vector:
        values = np.full(len(column.missing), np.nan)
        seen = np.flatnonzero(~column.missing)
        if not seen.size:
            return values
        codes, levels = discover_groups(column.entries[seen], str(column.name))
        places = np.array(find_labels(self.levels, levels))[codes]
        if places.min() < 0:
            row = seen[places.argmin()]
            raise ValueError(
                f"Column {self.name!r} has {column.entry(row)!r} at row {row}, a level that the fit has not seen. "
                f"Its levels are {show_labels(self.levels)}. Correct the entry, or mark it as missing."
            )
        values[seen] = self.level_values[places]
        return values

    def encode(self, values: Vector) -> tuple[Box, Vector]:
        """Returns each value's box. A probability gains nothing on the way back."""
        return self._boxes_of(values), np.zeros(len(values))

    def at_most(self, values: Vector) -> Vector:
        """Returns the coordinate below which the column is at most each level."""
        if not self.is_ordered or not self.width:
            raise ValueError(f"Column {self.name!r} has no order, and so no distribution function. Use `density`.")
        return self._boxes_of(values)[:, 0, 1]

    def decode(self, latent: Float[np.ndarray, "*batch coordinates"]) -> Float[np.ndarray, "*batch"]:
        values = np.full(latent.shape[:-1], self.level_values[0])
        for number, box in zip(self.level_values[1:], self.boxes[1:], strict=True):
            values[((box[:, 0] < latent) & (latent <= box[:, 1])).all(-1)] = number
        return values

    def cells(self) -> tuple[Vector, Vector]:
        """Returns the cuts between ordered levels, and the levels' values."""
        return self.boxes[:-1, :1, 1].ravel(), self.level_values

    def entries(self, values: Vector) -> list[Any]:
        """Returns the levels that have these values."""
        return [self.levels[place] for place in np.searchsorted(self.level_values, values).tolist()]

    def _boxes_of(self, values: Vector) -> Box:
        return self.boxes[np.searchsorted(self.level_values, values)]
