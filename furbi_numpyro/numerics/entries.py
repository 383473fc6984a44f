"""One entry of a plate of measures, and how to read its share of parameters that have the plate's axis."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Int, Shaped

from furbi_numpyro.internals.numpyro_stack import without_batch_axes


class Entry(NamedTuple):
    """One of a plate's entries.

    Attributes:
        place: Its index in the plate.
        size: The plate's number of entries.
        axis_name: That of the `vmap` over the plate, or None if this entry is evaluated alone.
    """

    place: int | Int[Array, ""]
    size: int
    axis_name: Hashable = None

    def of(self, values: Shaped[Array, "#entries ..."]) -> Any:
        """Picks this entry along a first axis that is the plate's, or that has length one."""
        if len(values) == 1:
            return values[0]
        return values[self.place] if isinstance(self.place, int) else jnp.asarray(values)[self.place]

    def of_rows(self, owner: str, values: Any, ndim: int) -> Any:
        """Picks this entry of a parameter that broadcasts against the rows, if it has more than their `ndim` axes."""
        if values is None or np.ndim(values) <= ndim:
            return values
        if len(values) not in (1, self.size):
            raise ValueError(f"{owner} has shape {np.shape(values)}, but the plate has {self.size} entries.")
        return self.of(values)

    def of_prior(self, prior: Any) -> Any:
        """Picks this entry of each of a prior's parameters whose shape begins with `(entries, 1)`."""

        def of_parameter(parameter: Any) -> Any:
            if isinstance(parameter, dist.Distribution):
                has_plate = parameter.batch_shape[:2] == (self.size, 1)
                return without_batch_axes(parameter, 2, self._of_column) if has_plate else parameter
            return self._of_column(parameter) if np.shape(parameter)[:2] == (self.size, 1) else parameter

        return jax.tree.map(of_parameter, prior, is_leaf=lambda node: isinstance(node, dist.Distribution))

    def of_law(self, law: dist.Distribution) -> dist.Distribution:
        """Picks this entry of a distribution whose first batch axis is the plate's."""
        return without_batch_axes(law, 1, self.of)

    def among_all(self, values: Any) -> Any:
        """Lays this entry's arrays out along the plate, for code of the user's that computes with all the entries.

        Under `vmap` the others are the other entries' own, so that such code runs once for all of them.
        """
        if self.axis_name is None:
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.size, *jnp.shape(leaf))), values)
        return lax.all_gather(values, self.axis_name)

    def _of_column(self, values: Shaped[Array, "#entries 1 ..."]) -> Any:
        return self.of(values)[0, ...]


def shape_in_entry(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Returns the shape that a prior's parameter would have in one entry, if its first axis is that of a plate."""
    return shape[2:] if shape[1:2] == (1,) else shape


def plate_sizes(prior: Any) -> set[int]:
    """Lists the sizes of the plates for which some parameter of a prior has the right shape."""
    parameters = jax.tree.leaves(prior, is_leaf=lambda node: isinstance(node, dist.Distribution))
    shapes = (x.batch_shape if isinstance(x, dist.Distribution) else np.shape(x) for x in parameters)
    return {shape[0] for shape in shapes if shape_in_entry(shape) != shape}
