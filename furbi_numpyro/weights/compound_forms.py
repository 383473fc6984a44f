"""The hyper-tie probability and the expected number of clusters under compound weights, in float64."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import integrate, special

from furbi_numpyro.numerics.rules import log_gamma_quantiles, sinh_nodes, sobol
from furbi_numpyro.weights.cluster_counts import pitman_yor_clusters
from furbi_numpyro.weights.law import WeightLaw

_NUM_JUMPS = 48  # More would leave less to the gamma approximation of the rest, but each takes a Sobol dimension.


def hyper_tie_probability(law: WeightLaw, theta: float, shape: float) -> float:
    """Integrates Proposition 7 over the mean of the two `log u` and half their distance."""
    position, step = np.linspace(-4.2, np.arcsinh(40 + 40 / theta), 140, retstep=True)
    # With a large theta the integrand peaks near u = 1 / theta.
    centre = np.sinh(position) - np.log1p(theta)
    half_gap, weights = (x[40:] for x in sinh_nodes(np.arcsinh(20 + 20 / min(theta + shape, 1.0)), 80))
    log_u = centre[:, None, None] + half_gap[:, None] * np.array([-1.0, 1.0])
    return float(4 * step * np.cosh(position) @ np.asarray(_pair_density(law, log_u)) @ weights)


def expected_num_clusters(law: WeightLaw, theta: float, shape: float, sizes: Int[np.ndarray, " groups"]) -> float:
    """Averages `psi(U)`, where each group's `U` is a Gamma(rows, 1) variable over the group's total mass."""
    num_groups = len(sizes)
    largest = float(pitman_yor_clusters(theta, 0.0, sizes).max())
    if num_groups == 1:
        return largest
    points = sobol(num_groups + _NUM_JUMPS, cost=_NUM_JUMPS * num_groups)
    log_totals = _draw_log_totals(theta, shape, points[:, num_groups:], num_groups)
    log_u = log_gamma_quantiles(sizes, points[:, :num_groups]) - log_totals
    # Each group alone has a Dirichlet process, so only the others' addition to the largest is left to sample.
    added = np.asarray(_exponent(law, log_u)) - theta * np.logaddexp(0.0, log_u[:, sizes == sizes.max()]).mean(1)
    return largest + float(added.mean())


def _draw_log_totals(
    theta: float, shape: float, points: Float[np.ndarray, "points jumps"], num_groups: int
) -> Float[np.ndarray, "points groups"]:
    """Sums the largest directing jumps times their scores, and a gamma variable with the others' mean and variance."""
    depth = sinh_nodes(np.arcsinh(60 + 200 / min(theta, shape)), 8001)[0]
    intensity = theta * np.exp(shape * special.log_expit(depth))
    above = integrate.cumulative_trapezoid(intensity, depth, initial=0)
    depths = np.interp(-np.log(points).cumsum(1), above, depth)
    # The integrals of x and x^2 over the intensity below the last jump, which are incomplete beta functions.
    last_depth = np.minimum(depths[:, -1:], 230.0)
    last = special.expit(-last_depth)
    log_power = shape * special.log_expit(last_depth)
    first = theta / shape * -np.expm1(log_power)
    # Near one the jump has lost the digits of its complement, which a small shape needs.
    share = np.where(last < 0.5, special.betainc(2, shape, last), -np.expm1(log_power + np.log1p(shape * last)))
    second = theta / (shape * (shape + 1)) * share
    scale = (shape + 1) * second / first

    rng = np.random.default_rng(0)
    shapes = np.concatenate([np.full(depths.shape, shape), shape * first / scale], 1)[..., None]
    size = (*shapes.shape[:2], num_groups)
    log_scores = np.log(rng.standard_gamma(shapes + 1, size)) - rng.standard_exponential(size) / shapes
    log_scale = np.log(scale / last) + special.log_expit(-depths[:, -1:])
    return special.logsumexp(np.concatenate([special.log_expit(-depths), log_scale], 1)[..., None] + log_scores, 1)


@jax.jit
def _pair_density(law: Any, log_u: Float[Array, "*batch 2"]) -> Float[Array, "*batch"]:
    return jnp.exp(law.log_scaled_tau(jnp.ones(2), log_u) - law.laplace_exponent(log_u))


@jax.jit
def _exponent(law: WeightLaw, log_u: Float[Array, "points groups"]) -> Float[Array, " points"]:
    return law.laplace_exponent(log_u)
