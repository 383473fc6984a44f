"""A column of levels as a division of some latent coordinates into boxes."""

import math
import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.groups import discover_groups
from furbi_numpyro.inputs.labels import find_labels
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.posterior.coding import Box, Cells, Coding, Vector

# A tree may take so many coordinates even where fewer would tell its levels apart.
SPARE_COORDINATES = 3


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
        return without_idle_coordinates(leaves(counts, depth_for(len(counts))))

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

    def cells(self) -> Cells:
        """Returns the cuts between ordered levels, and the levels' values."""
        return self.boxes[:-1, :1, 1].ravel(), self.level_values

    def entries(self, values: Vector) -> list[Any]:
        """Returns the levels that have these values."""
        return [self.levels[place] for place in np.searchsorted(self.level_values, values).tolist()]

    def _boxes_of(self, values: Vector) -> Box:
        return self.boxes[np.searchsorted(self.level_values, values)]


def depth_for(num_levels: int) -> int:
    """Returns the most coordinates that a tree of so many levels may take."""
    return max(math.ceil(math.log2(num_levels)), min(num_levels - 1, SPARE_COORDINATES))


def leaves(counts: Int[np.ndarray, " levels"], depth: int, stretch: tuple[float, float] = (0.0, 1.0)) -> Box:
    """Returns each level's box, whose standard normal probability is in proportion to its count.

    Together the boxes fill the `stretch` of the first coordinate, whose ends are given as probabilities.
    """
    boxes = np.tile([-np.inf, np.inf], (len(counts), depth, 1))
    boxes[:, :1] = special.ndtri(stretch)

    def divide(members: Int[np.ndarray, " members"], coordinate: int) -> None:
        """Halves the rows as evenly as leaves either side no more levels than its depth can hold."""
        if len(members) > 1:
            room = 2 ** (depth - coordinate - 1)
            shares = counts[members].cumsum() / counts[members].sum()
            size = int(np.clip(np.abs(shares[:-1] - 0.5).argmin() + 1, len(members) - room, room))
            start, end = (0.0, 1.0) if coordinate else stretch
            threshold = special.ndtri(start + (end - start) * shares[size - 1])
            boxes[members[:size], coordinate, 1] = threshold
            boxes[members[size:], coordinate, 0] = threshold
            divide(members[:size], coordinate + 1)
            divide(members[size:], coordinate + 1)

    divide(np.argsort(-counts, kind="stable"), 0)
    return boxes


def shifted_nodes(boxes: Box, counts: Int[np.ndarray, " levels"], order: list[int]) -> Int[np.ndarray, "levels width"]:
    """Numbers from 1 the nodes whose thresholds are learned, for coordinates that decide in this `order`.

    Each coordinate's commonest node gets 0, since the coordinate's mean serves it. So do all the nodes of a coordinate
    if the earlier ones do not tell them apart.
    """
    nodes = np.zeros(boxes.shape[:2], np.int32)
    for depth, coordinate in enumerate(order[1:], 1):
        paths, path = np.unique(boxes[:, order[:depth]], return_inverse=True, axis=0)
        meets = ((paths[:, None, :, 0] < paths[..., 1]) & (paths[..., 0] < paths[:, None, :, 1])).all(-1)
        sizes = np.bincount(path.ravel(), counts * np.isfinite(boxes[:, coordinate]).any(1))
        is_learned = (sizes > 0) & (np.arange(len(sizes)) != sizes.argmax()) & (meets.sum() == len(paths))
        nodes[:, coordinate] = np.where(is_learned, nodes.max() + is_learned.cumsum(), 0)[path.ravel()]
    return nodes


def without_idle_coordinates(boxes: Box) -> Float[np.ndarray, "values bounded 2"]:
    """Drops the coordinates that no box bounds."""
    return boxes[:, np.isfinite(boxes).any((0, 2))]
