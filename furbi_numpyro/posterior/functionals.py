"""Functions of each draw of the measure that no relabelling of its atoms changes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from furbi_numpyro.columns.codings import Coding
from furbi_numpyro.posterior import arguments, units
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures


def mean_name(draws: Draws) -> str:
    """Names the mean of the measure, which under a callable likelihood need not be the mean of the rows."""
    return "mean" if draws.normal_likelihood or not draws.has_likelihood else "mean_atom"


def group_mean(draws: Draws, code: int) -> Float[np.ndarray, "chains draws *columns"]:
    """Returns each draw's mean of a group's measure, in the model's units; `code` may be `POOLED`.

    A table's is that of its columns' values, and NaN for a nominal column.
    """
    mixtures = arguments.of_code(draws, Mixtures.of(draws), code)
    if draws.schema is not None:
        pairs = zip(draws.schema.codings, draws.schema.coordinates, strict=True)
        return np.stack([_column_mean(mixtures, *pair) for pair in pairs], -1).reshape(*draws.num_clusters.shape, -1)
    weights, atoms = np.exp(mixtures.log_weights[:, 0], dtype=float), mixtures.atoms[:, :, 0]
    locations = atoms[..., 0] if units.carries_covariance(draws) else atoms
    locations = np.where((weights > 0).reshape(weights.shape + (1,) * (locations.ndim - 2)), locations, 0)
    return np.einsum("dk,dk...->d...", weights, locations).reshape(draws.num_clusters.shape + locations.shape[2:])


def _column_mean(
    mixtures: Mixtures, coding: Coding, coordinates: Int[np.ndarray, " width"]
) -> Float[np.ndarray, " draws"]:
    if coding.kind == "nominal" or not coding.width:
        return np.full(len(mixtures), np.nan if coding.kind == "nominal" else coding.cells()[1][0])
    atoms = mixtures.atoms[:, :, 0, coordinates[0]]
    return coded_mean(coding, mixtures.log_weights[:, 0], atoms[..., 0], atoms[..., 1 + coordinates[0]])


def coded_mean(coding: Coding, *mixtures: Any) -> Float[np.ndarray, " draws"]:
    """Sums a column's typical values on short stretches of its coordinate, times their probabilities."""
    cuts, values = coding.cells()
    return cell_shares(cuts, *mixtures) @ values


def cell_shares(cuts: Float[np.ndarray, " cuts"], *mixtures: Any) -> Float[np.ndarray, "draws cuts+1"]:
    """Returns the probability of each stretch between cuts, from each draw's log weights, means and variances."""
    # With a few lengths of cuts, the columns share their programs.
    above = _shares_above(np.pad(cuts, (0, -len(cuts) % 16), constant_values=np.inf), *mixtures)
    return -np.diff(np.asarray(above, float)[:, : len(cuts)], prepend=1.0, append=0.0)


@jax.jit
def _shares_above(cuts: Array, log_weights: Array, means: Array, variances: Array) -> Float[Array, "draws cuts"]:
    def of_draw(draw: tuple[Array, Array, Array]) -> Array:
        weights, mean, variance = jnp.exp(draw[0]), draw[1], draw[2]
        return jnp.where(weights > 0, weights * ndtr((mean - cuts[:, None]) / jnp.sqrt(variance)), 0.0).sum(1)

    return jax.lax.map(of_draw, (log_weights, means, variances))


def tie_probability(draws: Draws, a: int, b: int) -> Float[np.ndarray, "chains draws"]:
    """Returns each draw's chance that a new row of group `a` and one of group `b` fall on the same atom."""
    first, second = (draws.log_weights[:, :, code if draws.log_weights.shape[2] > 1 else 0] for code in (a, b))
    return np.exp(first + second, dtype=float).sum(-1)
