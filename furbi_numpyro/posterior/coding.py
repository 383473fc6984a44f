"""What the rest of the package may ask of a column's coding."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float

from furbi_numpyro.inputs.frames import Column

# The lower and the upper end of each coordinate's interval. Equal ends fix the coordinate, and infinite ones free it.
Box = Float[np.ndarray, "values coordinates 2"]

Vector = Float[np.ndarray, " values"]


# Cuts of a coordinate, and a typical value on each of the stretches that they leave.
Cells = tuple[Float[np.ndarray, " cuts"], Float[np.ndarray, " cuts+1"]]

# The cells of a column of numbers reach at least so many deviations out, and beyond all its fitted values.
FARTHEST_CELL = 12.25


class Coding:
    """One column as a function of some coordinates of the model's row.

    A new kind of column is a subclass in a file of its own, and its line in `choice.coding_of`. The defaults describe
    a continuous column of numbers with one coordinate.
    """

    name: Hashable
    kind: str

    # A linear coding's mean is that of its coordinate, decoded. Any other needs `cells`.
    is_linear: ClassVar[bool] = False

    @property
    def width(self) -> int:
        """The number of the column's coordinates, which is zero for a constant."""
        return 1

    @property
    def coordinate_keys(self) -> tuple[Hashable, ...]:
        """A key for each of those coordinates. Columns that have a key in common share that coordinate."""
        return tuple((self.name, place) for place in range(self.width))

    @property
    def is_discrete(self) -> bool:
        """Whether every value has a probability, and none a density."""
        return False

    @property
    def is_ordered(self) -> bool:
        """Whether the values have an order, and so a mean, quantiles and a distribution function."""
        return True

    @property
    def has_ties(self) -> bool:
        """Whether some value has a probability of its own, rounding aside."""
        return self.is_discrete

    @property
    def heaps(self) -> tuple[float, ...]:
        """The values of a continuous column that have a probability, and so no part in its density."""
        return ()

    @property
    def value_range(self) -> tuple[float, float]:
        """The least and the greatest value that the column's kind allows."""
        return -np.inf, np.inf

    @property
    def origin(self) -> float:
        """The value at a linear coding's coordinate of zero. A summary tells a constant by the distances from it."""
        return 0.0

    @property
    def level_values(self) -> Vector:
        """The increasing values of the column's levels. A column of numbers has none."""
        return np.empty(0)

    @property
    def has_levels(self) -> bool:
        """Whether the column takes only the levels that the fit has seen."""
        return len(self.level_values) > 0

    @property
    def needs_effects(self) -> bool:
        """Whether its coordinates' correlations are too few to give each level an effect of its own on a column."""
        return not self.is_ordered and len(self.level_values) > self.width + 1

    @property
    def entries_are_values(self) -> bool:
        """Whether the user's entries are ordered numbers, which stand for themselves in arrays."""
        return True

    def read(self, column: Column, *, any_number: bool = False) -> Vector:
        """Returns a column's entries as values, with NaN for missing ones. With `any_number` no range is checked."""
        return column.numbers()

    def entries(self, values: Vector) -> list[Any]:
        """Returns the values as a frame should hold them."""
        return values.tolist()

    def encode(self, values: Vector) -> tuple[Box, Vector]:
        """Returns each value's box, and what its log density gains on the way back to the user's units."""
        raise NotImplementedError

    def coarsened(self, values: Vector, boxes: Box) -> Box:
        """Widens the fitted values' boxes to those that the sampler sees."""
        return boxes

    def decode(self, latent: Float[np.ndarray, "*batch coordinates"]) -> Float[np.ndarray, "*batch"]:
        """Returns the values at some coordinates."""
        raise NotImplementedError

    def unrounded(self) -> Self:
        """Returns the coding without the rounding of the data, which is no part of their law."""
        return self

    def at_most(self, values: Vector) -> Vector:
        """Returns the coordinate below which the column is at most each value."""
        raise NotImplementedError

    def cells(self) -> Cells:
        """Cuts the coordinate into short stretches, and returns the cuts and the column's typical value on each."""
        raise NotImplementedError


@dataclass(frozen=True)
class Line(Coding):
    """The value is `shift + scale * coordinate`. Every fit but that of a table describes its columns so."""

    name: Hashable
    shift: float = 0.0
    scale: float = 1.0
    kind: str = "real"

    is_linear: ClassVar[bool] = True

    @property
    def origin(self) -> float:
        return self.shift

    def decode(self, latent: Float[np.ndarray, "*batch 1"]) -> Float[np.ndarray, "*batch"]:
        return self.shift + self.scale * latent[..., 0]
