"""What the ready models share in calling `fit`."""

import inspect
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from furbi_numpyro.infer.fit import AUTO_DRAWS, FitOptions, fit

# The sweeps of a default run times the work of each stay within this, which is some ten minutes.
SWEEP_BUDGET = 3 * 10**9
# An entry of an atom costs a sweep as much as this many of the products of a row's coordinates.
WORK_OF_ATOM_ENTRY = 200
# A default run has at least this many sweeps, however large the problem.
FEWEST_SWEEPS = 400
# A problem that can afford this many sweeps gets the usual run.
USUAL_SWEEPS = 3000
# A chain's draws times the entries of an atom stay within this, at which two chains of 32 atoms take two gigabytes.
MOST_KEPT_ENTRIES = 8 * 10**6
# Thinning leaves a chain at least this many draws.
FEWEST_DRAWS = 100


def require_known(owner: str, options: dict[str, Any]) -> None:
    """Refuses an unknown option, which `fit` would hand to a model whose name means nothing to the user."""
    known = FitOptions._fields
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"{owner} has no option {unknown[0]!r}. It takes those of `fit`: {', '.join(known)}.")


def with_defaults(options: dict[str, Any]) -> FitOptions:
    """Completes some options with the defaults of `fit`."""
    parameters = inspect.signature(fit).parameters
    return FitOptions(**{name: options.get(name, parameters[name].default) for name in FitOptions._fields})


def with_length(options: dict[str, Any], *, atom_entries: int = 0, row_work: int = 0) -> dict[str, Any]:
    """Samples until the chains converge, unless the user has said anything of the length.

    A problem whose usual run would take hours, or whose draws would take gigabytes, gets a run of fixed length.

    Args:
        options: The user's options of `fit`.
        atom_entries: The numbers in one atom, over all the groups, if those have values of their own.
        row_work: The rows of a table times the square of its coordinates.
    """
    if options.keys() & {"num_samples", "thinning"}:
        return options
    sweeps = max(SWEEP_BUDGET // max(row_work + WORK_OF_ATOM_ENTRY * atom_entries, 1), FEWEST_SWEEPS)
    length: dict[str, Any] = {"num_samples": "auto"}
    if sweeps < USUAL_SWEEPS:
        length = {"num_warmup": sweeps // 2, "num_samples": sweeps // 2}
    num_draws = length["num_samples"] if sweeps < USUAL_SWEEPS else AUTO_DRAWS
    if (thinning := math.ceil(num_draws * atom_entries / MOST_KEPT_ENTRIES)) > 1:
        length |= {"num_samples": num_draws, "thinning": min(thinning, num_draws // FEWEST_DRAWS)}
    return length | options


def as_data(values: Any) -> Float[np.ndarray, "..."]:
    """Casts to JAX's precision, since `fit` would compile into the program any array that it might round too much."""
    return np.asarray(values, jnp.result_type(float))


def room_for(num_patterns: int) -> int:
    """Rounds up the number of groups. Empty ones change nothing, and one more pattern then need not compile again."""
    if num_patterns == 1:
        return 1
    return max(4, 1 << (num_patterns - 1).bit_length()) if num_patterns <= 64 else -(-num_patterns // 64) * 64
