"""The axes along which slice steps move an atom."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from furbi_numpyro.numerics.streams import RandomStream

# A sweep uses only a few lines, and all the axes of an atom of many groups would take the square of its memory.
MOST_AXES = 48


def some_axes(stream: RandomStream, among: Bool[np.ndarray, "*shape"]) -> Float[Array, "lines *shape"]:
    """Returns the unit vectors of the marked entries, or of a random few of them if they are many."""
    entries = jnp.asarray(np.flatnonzero(among))
    if len(entries) > MOST_AXES:
        entries = entries[stream.integers(len(entries), (MOST_AXES,))]
    return (entries[:, None] == jnp.arange(among.size)).astype(float).reshape(-1, *among.shape)
