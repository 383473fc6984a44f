"""Functions of each draw of the measure that no relabelling of its atoms changes."""

import numpy as np
from jaxtyping import Float

from furbi_numpyro.posterior import arguments, units
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures


def mean_name(draws: Draws) -> str:
    """Names the mean of the measure, which under a callable likelihood need not be the mean of the rows."""
    return "mean" if draws.normal_likelihood or not draws.has_likelihood else "mean_atom"


def group_mean(draws: Draws, code: int) -> Float[np.ndarray, "chains draws *columns"]:
    """Returns each draw's mean of a group's measure, in the model's units; `code` may be `POOLED`."""
    mixtures = arguments.of_code(draws, Mixtures.of(draws), code)
    weights, atoms = np.exp(mixtures.log_weights[:, 0], dtype=float), mixtures.atoms[:, :, 0]
    locations = atoms[..., 0] if units.carries_covariance(draws) else atoms
    locations = np.where((weights > 0).reshape(weights.shape + (1,) * (locations.ndim - 2)), locations, 0)
    return np.einsum("dk,dk...->d...", weights, locations).reshape(draws.num_clusters.shape + locations.shape[2:])


def tie_probability(draws: Draws, a: int, b: int) -> Float[np.ndarray, "chains draws"]:
    """Returns each draw's chance that a new row of group `a` and one of group `b` fall on the same atom."""
    first, second = (draws.log_weights[:, :, code if draws.log_weights.shape[2] > 1 else 0] for code in (a, b))
    return np.exp(first + second, dtype=float).sum(-1)
