"""The variational family: a normal law in which everything may lean on the model's own parameters."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from furbi_numpyro.infer.model.call import Values

# The key, in a point, of all the `numpyro.param` sites as one unconstrained vector.
PARAMS = "_furbi_params"
MOST_LEADERS = 32  # More would capture more dependence, but each adds a coefficient to every entry.
# A coefficient is this times the sinh of its parameter. An optimizer's steps then barely disturb one that should be
# zero, which would otherwise force its leader's scale down to that of the best determined atom.
LEAN_UNIT = 0.01


class Guide(NamedTuple):
    """Independent deviations from `loc`, to which each entry adds a linear function of the first few, the leaders.

    Without that, the sticks of the occupied atoms would pin theta, and the atoms a regression's slopes.
    """

    loc: Float[Array, " entries"]
    log_scale: Float[Array, " entries"]
    lean: Float[Array, "leaders entries"]
    params: Float[Array, " params"]

    def draw(self, normal: Float[Array, " entries"]) -> Float[Array, " entries+params"]:
        deviation = jnp.exp(self.log_scale) * normal
        coefficients = LEAN_UNIT * jnp.sinh(jnp.triu(self.lean, 1))
        # The map is unit triangular, so it leaves the entropy alone.
        return jnp.append(self.loc + deviation + (deviation[: len(self.lean), None] * coefficients).sum(0), self.params)

    def entropy(self) -> Float[Array, ""]:
        return (self.log_scale + 0.5 * math.log(2 * math.pi * math.e)).sum()


class Layout:
    """The sites in one vector: the model's own first, and of those the smallest first."""

    def __init__(self, point: Values, own: Sequence[str]) -> None:
        names = sorted(point.keys() - {PARAMS}, key=lambda name: (name not in own, point[name].size, name))
        self.shapes = {name: point[name].shape for name in names}
        self.ends = np.cumsum([point[name].size for name in names])
        self.num_leaders = min(sum(point[name].size for name in own), MOST_LEADERS)

    def flatten(self, point: Values) -> Float[Array, " entries"]:
        return jnp.concatenate([jnp.ravel(point[name]) for name in self.shapes])

    def unflatten(self, vector: Float[Array, " entries"]) -> Values:
        """Cuts a vector into the sites' values; whatever follows their entries is the params."""
        *parts, params = jnp.split(vector, self.ends)
        sites = {name: part.reshape(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
        return sites | {PARAMS: params}

    def guide_at(self, point: Values, scale: float) -> Guide:
        loc = self.flatten(point)
        lean = jnp.zeros((self.num_leaders, len(loc)), loc.dtype)
        return Guide(loc, jnp.full_like(loc, math.log(scale)), lean, point[PARAMS])
