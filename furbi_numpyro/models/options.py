"""What the ready models share in calling `fit`."""

import inspect
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from furbi_numpyro.infer.fit import fit

# With so many entries in each atom, over all the groups, the draws of a default run take two gigabytes.
MOST_UNTHINNED_ENTRIES = 4000


def require_known(owner: str, options: dict[str, Any]) -> None:
    """Refuses an unknown option, which `fit` would hand to a model whose name means nothing to the user."""
    known = [name for name, each in inspect.signature(fit).parameters.items() if each.kind is each.KEYWORD_ONLY]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"{owner} has no option {unknown[0]!r}. It takes those of `fit`: {', '.join(known)}.")


def with_length(options: dict[str, Any], atom_entries: int = 0) -> dict[str, Any]:
    """Samples until the chains converge, unless the user has said anything of the length.

    Atoms of so many entries that the usual draws would take gigabytes get a run of fixed length, which is thinned.
    """
    if options.keys() & {"num_samples", "thinning"}:
        return options
    thinning = math.ceil(atom_entries / MOST_UNTHINNED_ENTRIES)
    return options | ({"thinning": thinning} if thinning > 1 else {"num_samples": "auto"})


def as_data(values: Any) -> Float[np.ndarray, "..."]:
    """Casts to JAX's precision, since `fit` would compile into the program any array that it might round too much."""
    return np.asarray(values, jnp.result_type(float))


def room_for(num_patterns: int) -> int:
    """Rounds up the number of groups. Empty ones change nothing, and one more pattern then need not compile again."""
    if num_patterns == 1:
        return 1
    return max(4, 1 << (num_patterns - 1).bit_length()) if num_patterns <= 64 else -(-num_patterns // 64) * 64
