"""Expected numbers of clusters under stick-breaking weights, in NumPy and float64."""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from furbi_numpyro.numerics.rules import sinh_nodes


def pitman_yor_clusters(theta: float, discount: float, sizes: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Returns the expected number of clusters under a Pitman-Yor process, for each size of one row or more."""
    if discount == 0:
        return 1 + theta * (special.digamma(theta + sizes) - special.digamma(theta + 1))
    log_ratio = _log_gamma_step(theta + sizes, discount) - _log_gamma_step(theta + 1, discount)
    return 1 + (theta + discount) * np.expm1(log_ratio) / discount


def hierarchical_clusters(theta: float, theta0: float, sizes: Int[np.ndarray, " groups"]) -> float:
    """Integrates the chance that some row is on an atom of root weight `p` over the intensity of those weights."""
    logit, weights = sinh_nodes(np.arcsinh(60 + 40 / theta0), 1201)
    step = -theta * special.expit(logit)
    log_rest = special.log_expit(-logit)
    distinct, repeats = np.unique(sizes, return_counts=True)
    # The atom's weight in a group is Beta(theta p, theta (1 - p)); the first row misses it with chance 1 - p.
    later_rows = _log_gamma_step(theta + distinct[:, None], step) - _log_gamma_step(theta + 1, step)
    return float(theta0 * (-np.expm1(repeats @ (log_rest + later_rows)) * np.exp(theta0 * log_rest)) @ weights)


def _log_gamma_step(start: np.ndarray | float, step: np.ndarray | float) -> np.ndarray:
    """Returns `log(Gamma(start + step) / Gamma(start))`, by Taylor's series where a difference would lose digits."""
    series = sum(special.polygamma(n - 1, start) * step**n / special.factorial(n) for n in range(1, 5))
    return np.where(np.abs(step) < 1e-3 * start, series, special.gammaln(start + step) - special.gammaln(start))
