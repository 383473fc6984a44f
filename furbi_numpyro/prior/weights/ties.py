"""The chances of ties and the expected numbers of clusters under the laws of weights, in NumPy and float64.

Ties follow from Proposition 7. Cluster counts follow from one identity: the expected number of occupied atoms is the
mean of `psi(U)`, where each group's `U` is a Gamma(rows, 1) variable over the group's total mass.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import interpolate, optimize, special

from furbi_numpyro.internals.jaxprs import jit_by_formula
from furbi_numpyro.numerics.rules import log_gamma_quantiles, log_gamma_rule, sinh_nodes, sobol
from furbi_numpyro.prior.weights.levy import LevyIntensity

# The table is in `asinh(log u)`. The standard deviation of `log u` grows as `1 / theta`, so it must reach very far.
_POSITIONS, _STEP = np.linspace(-12.0, 24.0, 4801, retstep=True)
_LARGEST_LOG_EXPONENT = 200.0  # Entries beyond this are dropped, well before their exponentials overflow.


class Normalized:
    """A Lévy intensity's Laplace exponent, tabulated once, and the expectations that follow from it."""

    def __init__(self, levy: LevyIntensity) -> None:
        self._gamma_mass = None if levy.gamma_mass is None else float(np.asarray(levy.gamma_mass))
        log_exponent, log_pairs = (np.asarray(x) for x in _tabulate(levy, np.sinh(_POSITIONS)))
        usable = np.abs(log_exponent) < _LARGEST_LOG_EXPONENT
        if not (usable.any() and log_exponent[usable].min() < -12 and log_exponent[usable].max() > 3):
            raise ValueError(
                f"The Laplace exponent of {levy!r} does not rise from zero to infinity. A Lévy intensity needs "
                "infinitely many jumps with a finite sum."
            )
        self._positions = _POSITIONS[usable]
        self._log_exponent = log_exponent[usable]
        self._log_pairs = log_pairs[usable] + np.log(np.cosh(self._positions) * _STEP)
        self._spline = interpolate.CubicSpline(self._positions, self._log_exponent)

    def tie_probability(self) -> float:
        if self._gamma_mass is not None:
            return 1 / (1 + self._gamma_mass)
        return float(np.exp(self._log_pairs - np.exp(self._log_exponent)).sum())

    def hyper_tie_probability(self, z: float) -> float:
        """Integrates Proposition 7 for additive weights over the total `u` and the logit of one group's share."""
        if z in (0, 1):
            return (1 - z) * self.tie_probability()
        logit, weights = sinh_nodes(4.5, 91)
        shares = special.log_expit(logit)
        own = self._exponent(np.sinh(self._positions)[:, None] + shares)
        apart = np.exp(shares + shares[::-1] - z * (own + own[:, ::-1])) @ weights
        return float((1 - z) * np.exp(self._log_pairs - (1 - z) * np.exp(self._log_exponent)) @ apart)

    def expected_num_clusters(self, sizes: Int[np.ndarray, " groups"], z: float = 0.0) -> float:
        """Returns the mean number of clusters under additive weights, for groups that all have rows."""
        if z == 0 or len(sizes) == 1:
            return float(self._clusters_alone(sizes.sum(keepdims=True))[0])
        alone = self._clusters_alone(sizes)
        if z == 1:
            return float(alone.sum())
        points = sobol(2 * len(sizes) + 1, cost=len(sizes))
        shared = self._total_quantiles(1 - z, points[:, :1])
        own = self._total_quantiles(z, points[:, 1::2])
        log_u = log_gamma_quantiles(sizes, points[:, 2::2]) - np.logaddexp(shared, own)
        # The largest group's own count is known, so only the other groups' addition to it is left to sample.
        added = self._exponent(special.logsumexp(log_u, 1)) - self._exponent(log_u[:, sizes.argmax()])
        return float(z * alone.sum() + (1 - z) * (alone.max() + added.mean()))

    def _clusters_alone(self, sizes: Int[np.ndarray, " groups"]) -> Float[np.ndarray, " groups"]:
        if self._gamma_mass is not None:
            return pitman_yor_clusters(self._gamma_mass, 0.0, sizes)
        log_totals, chances = self._total_law(1.0)

        def mean_exponent(size: int) -> float:
            log_gammas, weights = log_gamma_rule(size)
            return chances @ self._exponent(log_gammas - log_totals[:, None]) @ weights

        # One row makes exactly one cluster; taking the difference cancels most of the error in the total's law.
        distinct, index = np.unique(sizes, return_inverse=True)
        return 1 + np.array([mean_exponent(size) for size in distinct])[index] - mean_exponent(1)

    def _total_law(self, mass: float) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
        """Fits a discrete law of the log of the total mass, so that it has the total's Laplace transform.

        It need not resemble the true law, but the two agree on functions as smooth as a Laplace exponent.
        """
        levels = np.log(np.logaddexp(0.0, np.sinh(np.linspace(-3.7, 3.7, 481))) / mass)
        grid = np.unique(np.sinh(np.interp(levels, np.maximum.accumulate(self._log_exponent), self._positions)))
        log_totals = -np.append(grid[:-1:2], grid[-1])
        log_u = np.append(grid[1:-1:2], -np.inf)
        transforms = np.exp(-np.exp(np.minimum(log_u[:, None] + log_totals, 50.0)))
        chances = optimize.nnls(transforms, np.exp(-mass * self._exponent(log_u)), maxiter=100 * len(grid))[0]
        return log_totals[chances > 0], chances[chances > 0] / chances.sum()

    def _total_quantiles(self, mass: float, points: np.ndarray) -> np.ndarray:
        if self._gamma_mass is not None:
            return log_gamma_quantiles(np.full(points.shape[1], mass * self._gamma_mass), points)
        log_totals, chances = self._total_law(mass)
        return log_totals[np.searchsorted(chances.cumsum()[:-1], points)]

    def _exponent(self, log_u: np.ndarray) -> np.ndarray:
        return np.exp(self._spline(np.clip(np.arcsinh(log_u), self._positions[0], self._positions[-1])))


@jit_by_formula
def _tabulate(levy: LevyIntensity, log_u: Array) -> tuple[Array, Array]:
    return jnp.log(levy.laplace_exponent(log_u)), levy.log_scaled_tau(2.0, log_u)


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
