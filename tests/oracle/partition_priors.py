"""Partition priors: each maps a (clusters, groups) count matrix to the log probability of one such partition."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from tests.oracle.quadrature import log_sum_exp, stretched_rule, tanh_sinh_rule


class Levy(NamedTuple):
    """The jump intensity `theta s^(-1-sigma) exp(-tilt s) / Gamma(1-sigma)`."""

    theta: float
    sigma: float
    tilt: float


def gamma(theta):
    return Levy(theta, 0.0, 1.0)


def generalized_gamma(theta, sigma, tilt=1.0):
    return Levy(theta, sigma, tilt)


def inverse_gaussian(theta):
    return Levy(theta / math.sqrt(2), 0.5, 0.5)


def stable(sigma):
    return Levy(1.0, sigma, 0.0)


def _remembered(log_prob):
    cached = functools.cache(lambda clusters: float(log_prob(np.array(clusters))))
    return lambda counts: cached(tuple(sorted(map(tuple, np.asarray(counts).tolist()))))


def _log_rising(x, n):
    return math.lgamma(x + n) - math.lgamma(x) if n else 0.0


def _log_pitman_yor(sizes, theta, discount=0.0):
    if not len(sizes):
        return 0.0
    openings = sum(math.log(theta + k * discount) for k in range(1, len(sizes)))
    return openings + sum(_log_rising(1 - discount, n - 1) for n in sizes) - _log_rising(theta + 1, sum(sizes) - 1)


def pitman_yor(theta, discount):
    return _remembered(lambda counts: _log_pitman_yor(counts.sum(1), theta, discount))


def equal_jumps(levy):
    if levy.sigma == 0:
        return pitman_yor(levy.theta, 0.0)
    pooled = additive(levy, 0.0)
    return lambda counts: pooled(np.sum(counts, 1, keepdims=True))


def additive(levy, z):
    """Sums over which clusters sit on the shared measure, and which on their group's own."""
    if levy.sigma == 0 and z == 0:
        return equal_jumps(levy)
    log_placement = _gamma_placement(levy.theta, z) if levy.sigma == 0 else _generalized_gamma_placement(levy, z)

    def log_prob(counts):
        counts = counts[:, counts.any(0)]
        sizes, rows = counts.sum(1).tolist(), counts.sum(0).tolist()
        # A cluster's home is the group whose measure it sits on, or None for the shared measure.
        options = [[None] * int(z < 1) + [c.argmax()] * int(z > 0 and np.count_nonzero(c) == 1) for c in counts]
        terms = []
        for homes in itertools.product(*options):
            shared, *own = (
                [size for size, home in zip(sizes, homes, strict=True) if home == measure]
                for measure in (None, *range(len(rows)))
            )
            terms.append(log_placement(shared, own, rows))
        return log_sum_exp(terms)

    return _remembered(log_prob)


def _gamma_placement(theta, z):
    """Normalised gamma measures are Dirichlet processes, independent of their masses.

    Group g draws from its own with probability `T_g / (T_g + T_0)`. Given the shared mass `T_0` these are independent,
    so the integral is two-dimensional for any number of groups.
    """
    own_mass, shared_mass = z * theta, (1 - z) * theta
    if z == 1:
        return lambda shared, own, rows: sum(_log_pitman_yor(sizes, theta) for sizes in own)

    def log_density(log_total, shape):
        return shape * log_total - np.exp(log_total) - math.lgamma(shape)

    width = 1 / math.sqrt(1 + shared_mass)
    offsets, weights = stretched_rule((-10 * width - 25 / shared_mass) / width, 3 + 5 * (1 - width), step=0.12)
    log_shared = math.log(1 + shared_mass) + width * offsets
    log_shared_weights = np.log(width * weights) + log_density(log_shared, shared_mass)

    # In log T_g the integrand bends at log T_0 and at the gamma's shoulder, which may lie thousands apart.
    low, high = np.sort([log_shared, np.full_like(log_shared, math.log(1 + own_mass))], 0)
    edges = np.stack([low - 25 / own_mass - 3, low, high, high + 4], 1)[..., None]
    unit, lengths = tanh_sinh_rule(), np.diff(edges, axis=1)
    log_own = (edges[:, :-1] + lengths * unit.nodes).reshape(len(low), -1)
    own_weights = (lengths * unit.weights).reshape(len(low), -1) * np.exp(log_density(log_own, own_mass))
    own_share, shared_share = special.expit(log_own - log_shared[:, None]), special.expit(log_shared[:, None] - log_own)

    @functools.cache
    def log_moment(own_rows, shared_rows):
        moment = math.prod([own_share] * own_rows + [shared_share] * shared_rows, start=own_weights).sum(1)
        return np.log(np.maximum(moment, np.finfo(float).tiny))

    @functools.cache
    def log_split(splits):
        return log_sum_exp(log_shared_weights + sum(log_moment(*split) for split in splits))

    def log_placement(shared, own, rows):
        splits = tuple(sorted((sum(sizes), n - sum(sizes)) for sizes, n in zip(own, rows, strict=True)))
        within = _log_pitman_yor(shared, shared_mass) + sum(_log_pitman_yor(sizes, own_mass) for sizes in own)
        return within + log_split(splits)

    return log_placement


def _generalized_gamma_placement(levy, z):
    """The integral over the latent U, one group at a time: the shared measure sees only the sum of the U."""
    theta, sigma, tilt = levy
    step = 0.35
    log_tilt = math.log(tilt) if tilt else -np.inf

    # The grid runs from where the Laplace exponent is negligible to where it kills the integrand.
    low = math.log(1e-9 * sigma / theta) / sigma
    if tilt:
        low = min(log_tilt, (1 - sigma) * log_tilt - math.log(theta)) - 18
    high = math.log(50 * sigma / theta + tilt**sigma) / sigma
    log_u = np.arange(low, high + step, step)
    log_sums = np.logaddexp.outer(log_u, log_u)

    def log_measure(log_u, share, clusters, rows):
        """`exp(-psi) prod tau`, less the factors that are constant in u."""
        log_rate = np.logaddexp(log_u, log_tilt)
        return (clusters * sigma - rows) * log_rate - share * theta / sigma * (np.exp(sigma * log_rate) - tilt**sigma)

    @functools.cache
    def log_group_weights(rows, *own):
        return math.log(step) + rows * log_u - math.lgamma(rows) + log_measure(log_u, z, *own)

    @functools.lru_cache(64)
    def log_integral_at_sums(shared, groups):
        if not groups:
            return log_measure(log_sums, 1 - z, *shared)
        return interpolate.CubicSpline(log_u, log_integral(shared, groups))(np.minimum(log_sums, log_u[-1]))

    @functools.cache
    def log_integral(shared, groups):
        """With the U of these groups integrated out, as a function of the sum of the others."""
        if not groups:
            return log_measure(log_u, 1 - z, *shared)
        return log_sum_exp(log_group_weights(*groups[0]) + log_integral_at_sums(shared, groups[1:]), 1)

    def log_constants(sizes, share):
        return sum(math.log(share * theta) + _log_rising(1 - sigma, size - 1) for size in sizes)

    def log_placement(shared, own, rows):
        last, *others = sorted((n, len(sizes), sum(sizes)) for sizes, n in zip(own, rows, strict=True))
        integral = log_sum_exp(log_group_weights(*last) + log_integral((len(shared), sum(shared)), tuple(others)))
        return integral + log_constants(shared, 1 - z) + sum(log_constants(sizes, z) for sizes in own)

    return log_placement


def compound(theta, shape):
    """By a product rule over the latent U, so for at most three groups with rows."""
    step = 0.6 / max(1.0, min(theta, shape, 9.0)) ** 0.25
    log_u = np.arange(-14 - math.log(1 + theta), 5 + 14 / theta, step)
    logit_x = np.arange(-log_u[-1] - 18 - math.log(shape), 3 + 18 / shape, step)
    directing = step * theta * np.exp(shape * special.log_expit(-logit_x))
    log_ux = log_u[:, None] + special.log_expit(logit_x)

    @functools.cache
    def scaled_tau(cluster):
        """`theta tau_c(u) prod u_g^c_g` on the grid, with the gamma scores integrated out."""
        *others, last = (
            np.exp(_log_rising(shape, n) + n * log_ux - (shape + n) * np.logaddexp(0, log_ux)) for n in cluster
        )
        return functools.reduce(lambda product, factor: product[..., None, :] * factor, others, directing) @ last.T

    @functools.cache
    def laplace_transform(num_groups):
        return np.exp(scaled_tau((0,) * num_groups) - directing.sum())

    def log_prob(counts):
        counts = counts[:, counts.any(0)]
        num_groups = counts.shape[1]
        if num_groups > 3:
            raise ValueError(f"compound takes at most 3 groups with rows, not {num_groups}")
        integrand = math.prod((scaled_tau(tuple(c)) for c in counts), start=laplace_transform(num_groups))
        return math.log(integrand.sum() * step**num_groups) - special.gammaln(counts.sum(0)).sum()

    return _remembered(log_prob)


@functools.cache
def _stirling(rows, tables):
    """The unsigned Stirling number of the first kind."""
    if rows == 0 or tables == 0:
        return int(rows == tables)
    return _stirling(rows - 1, tables - 1) + (rows - 1) * _stirling(rows - 1, tables)


def hierarchical(theta, theta0):
    """Sums over the table counts of the Chinese restaurant franchise."""

    def log_prob(counts):
        cluster, _ = np.nonzero(counts)
        cells = counts[counts > 0].tolist()
        terms = [
            sum(math.log(_stirling(n, m)) + m * math.log(theta) for n, m in zip(cells, tables, strict=True))
            + _log_pitman_yor(np.bincount(cluster, tables), theta0)
            for tables in itertools.product(*(range(1, n + 1) for n in cells))
        ]
        return log_sum_exp(terms) - sum(_log_rising(theta, n) for n in counts.sum(0))

    return _remembered(log_prob)


def finite(weights):
    """Fixed (groups, components) weights, each row summing to one."""
    weights = np.asarray(weights, float)

    def log_prob(counts):
        on_component = np.prod(weights[: counts.shape[1]] ** counts[:, :, None], 1)
        # placed[subset]: the probability that these clusters sit on distinct components among those passed so far.
        subsets, bits = np.arange(2 ** len(counts)), 2 ** np.arange(len(counts))[:, None]
        placed = (subsets == 0).astype(float)
        for probabilities in on_component.T:
            placed = placed + probabilities @ np.where(subsets & bits, placed[subsets ^ bits], 0.0)
        return math.log(placed[-1]) if placed[-1] else -np.inf

    return _remembered(log_prob)
