"""Quadrature rules of the oracle."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg, special


class Rule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray


def log_sum_exp(terms, axis=None):
    """SciPy's has an overhead that would dominate these many small sums."""
    terms = np.asarray(terms, float)
    peak = np.maximum(terms.max(axis, keepdims=True, initial=-np.inf), -1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(terms - peak).sum(axis)) + peak.squeeze(axis)


def from_normal_scores(distribution, scores):
    """The quantiles of a SciPy distribution at standard normal scores, accurate in both tails."""
    tail = special.ndtr(-np.abs(scores))
    return np.where(scores < 0, distribution.ppf(tail), distribution.isf(tail))


@functools.cache
def normal_rule(size):
    """Gauss-Hermite for a standard normal, less the nodes whose weight is negligible."""
    nodes, weights = special.roots_hermitenorm(size)
    kept = weights > 1e-12
    return Rule(nodes[kept], weights[kept] / weights[kept].sum())


def grid(distribution, size=24):
    """A rule for expectations under a frozen SciPy distribution."""
    if np.isfinite(distribution.support()).all():
        nodes, weights = special.roots_sh_legendre(size)
        return Rule(distribution.ppf(nodes), weights)
    scores, weights = normal_rule(size)
    return Rule(from_normal_scores(distribution, scores), weights)


@functools.cache
def chi_rule(df, size):
    """The Gauss rule of the chi distribution, by Lanczos' recurrence on a fine discretisation."""
    points = np.exp(np.linspace(-30 / df, np.log(np.sqrt(df) + 16), 4000))
    log_mass = df * np.log(points) - points**2 / 2
    previous, current = 0.0, np.exp((log_mass - log_sum_exp(log_mass)) / 2)
    diagonal, off_diagonal = [], [0.0]
    for _ in range(size):
        diagonal.append(points @ current**2)
        following = (points - diagonal[-1]) * current - off_diagonal[-1] * previous
        off_diagonal.append(np.linalg.norm(following))
        previous, current = current, following / off_diagonal[-1]
    nodes, vectors = linalg.eigh_tridiagonal(diagonal, off_diagonal[1:-1])
    return Rule(nodes, vectors[0] ** 2)


def stretched_rule(low, high, step=0.1):
    """The trapezoid rule over (low, high) in asinh(x): fine near zero, and coarse along slow exponential tails."""
    positions = np.arange(np.arcsinh(low), np.arcsinh(high) + step, step)
    return Rule(np.sinh(positions), step * np.cosh(positions))


def tanh_sinh_rule(step=0.06):
    """A rule on (0, 1) whose nodes crowd at both ends."""
    positions = np.arange(-3.0, 3.0 + step / 2, step)
    logits = np.pi * np.sinh(positions)
    nodes = special.expit(logits)
    return Rule(nodes, step * np.pi * np.cosh(positions) * nodes * special.expit(-logits))
