"""Passes over the rows."""

import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped


def take_by_group(values: Shaped[Array, "*batch #groups"], group: Int[Array, " rows"]) -> Shaped[Array, "*batch #rows"]:
    """`values[..., group]`; for a few groups as selections, which vectorise where a gather does not."""
    if values.shape[-1] > 4:
        return jnp.moveaxis(jnp.moveaxis(values, -1, 0)[group], 0, -1)
    result = values[..., :1]
    for g in range(1, values.shape[-1]):
        result = jnp.where(group == g, values[..., g, None], result)
    return result
