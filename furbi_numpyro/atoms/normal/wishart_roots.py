"""The Cholesky factor of an inverse Wishart matrix, in NumPy and float64, for the prior's closed forms.

It is the scale's factor times the inverse of a Bartlett factor, as in `wishart.scale_tril_from`.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from furbi_numpyro.numerics.rules import log_gamma_quantiles, sobol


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
