"""Fixed quadrature rules and quasi-random points, in NumPy and float64, for the prior's closed forms."""

import numpy as np
from jaxtyping import Float
from scipy import special

Rule = tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]

# Quasi-Monte Carlo takes as many points as keep their number, times the work on each, below this: time for accuracy.
_WORK = 2**21


def sinh_nodes(reach: float, num_nodes: int) -> Rule:
    """Returns the trapezoidal rule in `asinh(x)`, for integrands on the real line with slow tails."""
    position, step = np.linspace(-reach, reach, num_nodes, retstep=True)
    return np.sinh(position), np.cosh(position) * step


def log_gamma_rule(shape: float) -> Rule:
    """Returns nodes and weights for a mean over the log of a Gamma(shape, 1) variable, with a shape of one or more."""
    offset, weights = sinh_nodes(4.0, 101)
    offset = offset / np.sqrt(shape)
    weights = weights * np.exp(shape * (offset - np.expm1(offset)))
    return np.log(shape) + offset, weights / weights.sum()


def sobol(dimension: int, cost: int = 1) -> Float[np.ndarray, "points dimension"]:
    """Returns from 256 to 16,384 scrambled Sobol points, the same in every call and never on the cube's faces."""
    from scipy.stats import qmc  # Importing scipy.stats takes about half a second, which only this needs to spend.

    power = int(np.clip(np.log2(_WORK / cost), 8, 14))
    if dimension > qmc.Sobol.MAXDIM:
        return qmc.LatinHypercube(dimension, rng=0).random(2**power)
    return qmc.Sobol(dimension, rng=0).random_base2(power) + 2.0**-31


def log_gamma_quantiles(
    shapes: Float[np.ndarray, " dimension"], points: Float[np.ndarray, "points dimension"]
) -> Float[np.ndarray, "points dimension"]:
    """Returns the log quantiles of Gamma(shape, 1) laws, which stay finite however small the shapes are."""
    power_law = (np.log(points) + special.gammaln(shapes + 1)) / shapes
    small = power_law < -30
    return np.where(small, power_law, np.log(np.where(small, 1.0, special.gammaincinv(shapes, points))))
