"""Compiled functionals of one mixture of normals in each draw, in one dimension."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from furbi_numpyro.internals.disk_cache import call_compiled

# A quantile's bracket is halved this many times, which uses up the digits of a float32.
HALVINGS = 32
# The first bracket reaches this many deviations beyond every component.
REACH = 8.0
# A call takes this many cuts, so that all columns share one program.
CUTS_AT_ONCE = 16
# It takes this many draws, so that runs of any length do.
DRAWS_AT_ONCE = 256


class NormalMixtures(NamedTuple):
    """The components' log weights, means and variances, each with the axes of draws and components."""

    log_weights: Any
    means: Any
    variances: Any


def cell_shares(cuts: Float[np.ndarray, " cuts"], mixtures: NormalMixtures) -> Float[np.ndarray, "draws cuts+1"]:
    """Returns the probability of each stretch between the cuts."""
    padded = np.pad(cuts, (0, -len(cuts) % CUTS_AT_ONCE), constant_values=np.inf)
    by_cuts = [_in_blocks(_shares_above, some, mixtures) for some in padded.reshape(-1, CUTS_AT_ONCE)]
    above = np.concatenate([np.empty((len(mixtures.means), 0)), *by_cuts], 1)[:, : len(cuts)]
    return -np.diff(above, prepend=1.0, append=0.0)


def quantiles(levels: Float[np.ndarray, " levels"], mixtures: NormalMixtures) -> Float[np.ndarray, "draws levels"]:
    """Finds the quantiles by bisection."""
    return _in_blocks(_quantiles, levels, mixtures)


def _in_blocks(
    function: Callable[..., Array], points: np.ndarray, mixtures: NormalMixtures
) -> Float[np.ndarray, "draws ..."]:
    num_draws = len(mixtures.means)
    blocks = np.arange(num_draws + -num_draws % DRAWS_AT_ONCE).reshape(-1, DRAWS_AT_ONCE) % num_draws
    pieces = (NormalMixtures(*(values[block] for values in mixtures)) for block in blocks)
    results = [call_compiled(function, {}, (), points, piece) for piece in pieces]
    return np.concatenate(results, dtype=float)[:num_draws]


@jax.jit
def _quantiles(levels: Float[Array, " levels"], mixtures: NormalMixtures) -> Float[Array, "draws levels"]:
    def of_draw(draw: NormalMixtures) -> Array:
        weights = jnp.exp(draw.log_weights)
        deviations = jnp.sqrt(draw.variances)
        centre = draw.means[jnp.argmax(weights)]
        unit = deviations[jnp.argmax(weights)]

        # Halving the inverse hyperbolic sine keeps the digits where some light atom lies very far out.
        def point(position: Array) -> Array:
            return centre + unit * jnp.sinh(position)

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            is_short = (weights * ndtr((point(middle)[:, None] - draw.means) / deviations)).sum(1) < levels
            return jnp.where(is_short, middle, low), jnp.where(is_short, high, middle)

        farthest = (jnp.abs(draw.means - centre) + REACH * deviations).max()
        reach = jnp.full_like(levels, jnp.arcsinh(farthest / unit))
        _, high = jax.lax.fori_loop(0, HALVINGS, halve, (-reach, reach))
        return point(high)

    return jax.lax.map(of_draw, mixtures, batch_size=64)


@jax.jit
def superiority(first: NormalMixtures, second: NormalMixtures) -> Float[Array, " draws"]:
    """Returns the chance that a row of the first mixture exceeds an independent row of the second."""

    def of_draw(pair: tuple[NormalMixtures, NormalMixtures]) -> Array:
        a, b = pair
        weights = jnp.exp(a.log_weights[:, None] + b.log_weights)
        return (weights * ndtr((a.means[:, None] - b.means) / jnp.sqrt(a.variances[:, None] + b.variances))).sum()

    return jax.lax.map(of_draw, (first, second))


@jax.jit
def _shares_above(cuts: Float[Array, " cuts"], mixtures: NormalMixtures) -> Float[Array, "draws cuts"]:
    def of_draw(draw: NormalMixtures) -> Array:
        weights = jnp.exp(draw.log_weights)
        above = ndtr((draw.means - cuts[:, None]) / jnp.sqrt(draw.variances))
        return jnp.where(weights > 0, weights * above, 0.0).sum(1)

    return jax.lax.map(of_draw, mixtures)
