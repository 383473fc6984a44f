"""What the ready models share in calling `fit`."""

import inspect
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from furbi_numpyro.infer.fit import FitOptions, fit
from furbi_numpyro.infer.length import Goal


def require_known(owner: str, options: dict[str, Any]) -> None:
    """Refuses an unknown option, which `fit` would hand to a model whose name means nothing to the user."""
    known = FitOptions._fields
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"{owner} has no option {unknown[0]!r}. It takes those of `fit`: {', '.join(known)}.")


def with_defaults(options: dict[str, Any]) -> FitOptions:
    """Completes some options with the defaults of `fit`."""
    parameters = inspect.signature(fit).parameters
    return FitOptions(**{name: options.get(name, parameters[name].default) for name in FitOptions._fields})


def with_length(options: dict[str, Any], goal: Goal) -> dict[str, Any]:
    """Samples until this goal is reached, unless the user has said anything of the length."""
    return options if options.keys() & {"num_samples", "thinning"} else {"num_samples": goal} | options


def as_data(values: Any) -> Float[np.ndarray, "..."]:
    """Casts to JAX's precision, since `fit` would compile into the program any array that it might round too much."""
    return np.asarray(values, jnp.result_type(float))


def room_for(num_patterns: int) -> int:
    """Rounds up the number of groups. Empty ones change nothing, and one more pattern then need not compile again."""
    if num_patterns == 1:
        return 1
    return max(4, 1 << (num_patterns - 1).bit_length()) if num_patterns <= 64 else -(-num_patterns // 64) * 64
