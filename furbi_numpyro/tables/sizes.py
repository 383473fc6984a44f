"""The sizes and the type in which a built-in model takes its arrays, so that other tables can use the same program.

The rows are padded with masked ones. Rows of a group are exchangeable and a masked one has no likelihood, so the
posterior of all else is what it would be without them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

# Fewer rows than this are not padded, since the added ones would be too large a share.
FEWEST_PADDED = 16
# More rows than this are not padded, since their sweeps cost more than compiling does.
MOST_PADDED = 16_384


def padded_size(num_rows: int) -> int:
    """Rounds up to 4, 5, 6 or 7 times a power of two, which adds less than a quarter."""
    if not FEWEST_PADDED <= num_rows <= MOST_PADDED:
        return num_rows
    step = 2 ** (num_rows.bit_length() - 3)
    return -(-num_rows // step) * step


def as_data(values: Any) -> Float[np.ndarray, "..."]:
    """Casts to JAX's precision, since `fit` would compile into the program any array that it might round too much."""
    return np.asarray(values, jnp.result_type(float))


def room_for(num_patterns: int) -> int:
    """Rounds up the number of groups. Empty ones change nothing, and one more pattern then need not compile again."""
    if num_patterns == 1:
        return 1
    return max(4, 1 << (num_patterns - 1).bit_length()) if num_patterns <= 64 else -(-num_patterns // 64) * 64
