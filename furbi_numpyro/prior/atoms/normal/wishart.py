"""Inverse Wishart matrices, held as their Cholesky factors.

It is the scale's factor times the inverse of a Bartlett factor, as in `wishart.scale_tril_from`.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.rules import log_gamma_quantiles, sobol
from furbi_numpyro.numerics.special import gammaln
from furbi_numpyro.numerics.streams import RandomStream

ScaleTril = Float[Array, "*batch width width"]
# The log gamma variates of a Bartlett factor's diagonal, and then the normal ones below it.
Bartlett = Float[Array, "*batch width*(width+1)//2"]


def bartlett_shapes(df: Float[Array, "*batch"], width: int) -> Float[Array, "*batch width"]:
    """Returns the shapes of the gamma variates on a Bartlett factor's diagonal."""
    return 0.5 * (df[..., None] - np.arange(width - 1, -1, -1, dtype=np.float32))


def draw_log_precision(stream: RandomStream, shape: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Draws the logs of gamma variates whose reciprocals are to be variances."""
    # A vague prior's variance can overflow; one held at this bound is already far too wide to explain any row.
    return jnp.maximum(stream.log_gamma(shape), -0.55 * math.log(jnp.finfo(shape.dtype).max))


def draw_bartlett(stream: RandomStream, df: Float[Array, "*batch"], width: int) -> Bartlett:
    log_gammas = draw_log_precision(stream, bartlett_shapes(df, width))
    return jnp.concatenate([log_gammas, stream.normal((*df.shape, width * (width - 1) // 2))], -1)


def scale_tril_from(scale_factor: Float[Array, "*#batch width width"], variates: Bartlett) -> ScaleTril:
    """Turns Bartlett variates into the Cholesky factor of an inverse Wishart matrix."""
    width = scale_factor.shape[-1]
    position = np.diag(np.arange(width))
    position[np.tril_indices(width, -1)] = np.arange(width, variates.shape[-1])
    entries = jnp.concatenate([math.sqrt(2) * jnp.exp(0.5 * variates[..., :width]), variates[..., width:]], -1)
    bartlett = entries[..., None] if width == 1 else jnp.tril(entries[..., position])
    return linalg.solve_upper(bartlett, scale_factor.mT).mT


def log_normalizer(df: Float[Array, "*batch"], scale_factor: ScaleTril) -> Float[Array, "*batch"]:
    width = scale_factor.shape[-1]
    gammas = gammaln(bartlett_shapes(df, width)).sum(-1) + width * (width - 1) / 4 * math.log(math.pi)
    return gammas + df * (0.5 * width * math.log(2) - linalg.half_log_det(scale_factor))


def log_inverse_wishart(
    scale_tril: ScaleTril, df: Float[Array, "*#batch"], scale: Float[Array, "*#batch width width"]
) -> Float[Array, "*batch"]:
    factor = linalg.cholesky(jnp.asarray(scale))
    trace = (linalg.solve_lower(scale_tril, factor) ** 2).sum((-2, -1))
    return -(df + scale_tril.shape[-1] + 1) * linalg.half_log_det(scale_tril) - 0.5 * trace - log_normalizer(df, factor)


def mean_root(df: Float[np.ndarray, "*batch"], scale: Float[np.ndarray, "*batch n n"]) -> np.ndarray:
    """Returns the factor's mean; the inverse of a Bartlett factor has mean zero off its diagonal."""
    shapes = 0.5 * (df[..., None] - np.arange(scale.shape[-1])[::-1])
    return np.linalg.cholesky(scale) * special.poch(shapes, -0.5)[..., None, :] / np.sqrt(2)


def quasi_random_roots(
    df: Float[np.ndarray, "2"], scale: Float[np.ndarray, "2 n n"], row: int
) -> Float[np.ndarray, "2 points row+1"]:
    """Draws one row, up to the diagonal, of the factors of two independent matrices."""
    size = row + 1
    below = np.tril_indices(row + 1, -1)
    points = sobol(size * (size + 1), cost=max(512, size**2))
    roots = []
    for side in range(2):
        own = points[:, side::2]
        bartlett = np.zeros((len(points), size, size))
        log_gammas = log_gamma_quantiles(0.5 * (df[side] - scale.shape[-1] + 1 + np.arange(size)), own[:, :size])
        # A vague prior's variance would overflow; at this bound the mean is already outside every finite interval.
        bartlett[:, range(size), range(size)] = np.sqrt(2) * np.exp(0.5 * np.maximum(log_gammas, -200.0))
        bartlett[:, *below] = special.ndtri(own[:, size:])
        roots.append(np.linalg.solve(bartlett.mT, np.linalg.cholesky(scale[side])[row, :size]))
    return np.stack(roots)
