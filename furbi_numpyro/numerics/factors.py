"""A factor: a column of unordered levels, each of which is a box of some coordinates of a normal row."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.numerics import linalg


class Factor(NamedTuple):
    """The boxes divide the space of the coordinates among the levels. The rows' groups are a factor with none.

    Attributes:
        nodes: For each level, the node of its tree that each of the row's coordinates decides, or 0 if that is not
            shifted. See `tables/moves/thresholds.py`.
    """

    coordinates: Int[Any, " width"]
    boxes: Float[Any, "levels width 2"]
    nodes: Int[Any, "levels columns"]

    def possible(self, bounds: Float[Any, "rows columns 2"]) -> Bool[Any, "levels rows"]:
        """Marks the levels whose boxes meet each row's bounds. It takes NumPy's arrays too."""
        own = bounds[:, self.coordinates]
        return ((self.boxes[:, None, :, 0] < own[..., 1]) & (own[..., 0] < self.boxes[:, None, :, 1])).all(-1)

    def level_at(
        self, rows: Float[Array, "*batch columns"], shifts: Float[Array, "*#batch nodes"]
    ) -> Int[Array, "*batch"]:
        """Returns the level in whose box each complete row lies, once the nodes have shifted it."""
        own = rows[..., None, self.coordinates] + shifts[..., self.nodes[:, self.coordinates]]
        return ((self.boxes[..., 0] < own) & (own <= self.boxes[..., 1])).all(-1).argmax(-1)

    def rough_chances(
        self,
        means: Float[Array, "components columns"],
        covariances: Float[Array, "components columns columns"],
        shifts: Float[Array, " nodes"],
    ) -> Float[Array, "levels components"]:
        """Returns the levels' probabilities under some normal laws, as if the coordinates were independent."""
        boxes = self.boxes - shifts[self.nodes[:, self.coordinates], None]
        deviations = jnp.sqrt(linalg.diagonal(covariances))[:, self.coordinates, None]
        below = ndtr((boxes[:, None] - means[:, self.coordinates, None]) / deviations)
        return jnp.nan_to_num((below[..., 1] - below[..., 0]).prod(-1))

    def offsets(
        self,
        effects: Float[Array, "levels columns"],
        shifts: Float[Array, "#groups nodes"],
        levels: Int[Array, "*batch rows"],
        group: Int[Array, " #rows"],
    ) -> Float[Array, "*batch rows columns"]:
        """Returns what some levels add to the rows: their effects, and on the factor's own coordinates their shifts."""
        return effects[levels] + shifts[group[:, None] * (len(shifts) > 1), self.nodes[levels]]

    def whole_boxes(self, num_columns: int) -> Float[Array, "levels columns 2"]:
        """Returns the boxes on all the coordinates, of which the others are free."""
        free = jnp.tile(jnp.array([-jnp.inf, jnp.inf], self.boxes.dtype), (len(self.boxes), num_columns, 1))
        return free.at[:, self.coordinates].set(self.boxes)


def intersection(first: Float[Array, "*#batch 2"], second: Float[Array, "*#batch 2"]) -> Float[Array, "*batch 2"]:
    """Intersects intervals. Where they do not meet, the lower end is not below the upper."""
    return jnp.stack([jnp.maximum(first[..., 0], second[..., 0]), jnp.minimum(first[..., 1], second[..., 1])], -1)
