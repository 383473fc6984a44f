"""Independent draws from the exact joint law of a tiny model, in NumPy and with nothing of the package.

A draw holds the parameters, the labels, the weight law's latent variables, every atom and the rows. Its last row is a
new one, which no sampler sees and which the reported measure must predict. Parameters are scalars or one for each draw.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tests.oracle.enumeration import partitions


class Seating(NamedTuple):
    """Labels below the number of rows, and either each group's `log u` or the root's log weights and its rest."""

    labels: np.ndarray
    log_u: np.ndarray | None = None
    log_root: np.ndarray | None = None


def _choose(rng, weights):
    return (weights.cumsum(-1)[..., :-1] < rng.random((*weights.shape[:-1], 1)) * weights.sum(-1, keepdims=True)).sum(
        -1
    )


def _log_gamma(rng, shape):
    with np.errstate(divide="ignore"):
        return np.log(rng.gamma(shape + 1)) - rng.exponential(size=np.shape(shape)) / shape


def _restaurant(rng, room, mass, discount=0.0):
    """Seats the rows in turn, each among the earlier ones of its own room. A table is named after its first row."""
    size, num_rows = room.shape
    labels, mass = np.zeros((size, num_rows), int), np.broadcast_to(mass, room.shape)
    for row in range(1, num_rows):
        near = room[:, :row] == room[:, row, None]
        sizes = ((labels[:, :row, None] == np.arange(row)) & near[..., None]).sum(1)
        opening = np.where(near.any(1), mass[:, row] + discount * (sizes > 0).sum(1), 1.0)
        joining = np.where(sizes > 0, sizes - np.reshape(discount, (-1, 1)), 0.0)
        labels[:, row] = _choose(rng, np.column_stack([joining, opening]))
    return labels


def pitman_yor(rng, size, group, theta, discount):
    return Seating(_restaurant(rng, np.zeros((size, len(group)), int), np.reshape(theta, (-1, 1)), discount))


def additive_gamma(rng, size, group, theta, z):
    """A gamma measure is its total times a Dirichlet process, and `u` is a gamma variate over a group's total."""
    own_mass, shared_mass = (np.broadcast_to(theta * share, size)[:, None] for share in (z, 1 - z))
    rows = np.bincount(group)
    own, shared = _log_gamma(rng, own_mass * np.ones(len(rows))), _log_gamma(rng, shared_mass)
    log_total = np.logaddexp(own, shared)
    at_home = rng.random((size, len(group))) < np.exp(own - log_total)[:, group]
    labels = _restaurant(rng, np.where(at_home, group, -1), np.where(at_home, own_mass, shared_mass))
    return Seating(labels, _log_gamma(rng, rows * np.ones((size, 1))) - log_total)


def hierarchical(rng, size, group, theta, theta0):
    """The Chinese restaurant franchise, and then the root's weights given its counts of tables."""
    row = np.arange(len(group))
    tables = _restaurant(rng, np.tile(group, (size, 1)), np.reshape(theta, (-1, 1)))
    dishes = _restaurant(rng, np.where(tables == row, -1, row), np.reshape(theta0, (-1, 1)))
    served = ((dishes[..., None] == row) & (tables == row)[..., None]).sum(1)
    gammas = _log_gamma(rng, np.column_stack([served, np.broadcast_to(theta0, size)]))
    return Seating(np.take_along_axis(dishes, tables, 1), log_root=special.log_softmax(gammas, 1))


def finite(rng, size, group, weights):
    return Seating(_choose(rng, np.broadcast_to(weights[group], (size, len(group), weights.shape[1]))))


def _on_grid(rng, size, group, log_tau, laplace_exponent):
    """For two groups, from the joint density of the partition and `log u` on cells too fine to show at 0.0001."""
    position, step = np.linspace(-3.3, 4.5, 391, retstep=True)
    log_u, labels = np.sinh(position), partitions(len(group))
    common = np.log(np.outer(np.cosh(position), np.cosh(position))) - laplace_exponent(log_u)
    log_tau = functools.cache(functools.partial(log_tau, log_u))
    log_joint = [
        common + sum(log_tau(*np.bincount(group[each == k], minlength=2)) for k in set(each)) for each in labels
    ]
    cells = rng.choice(len(labels) * common.size, size, p=special.softmax(log_joint).ravel())
    partition, *cell = np.unravel_index(cells, np.shape(log_joint))
    return Seating(labels[partition], np.sinh(position[np.array(cell).T] + step * (rng.random((size, 2)) - 0.5)))


def additive_generalized_gamma(rng, size, group, theta, sigma, z):
    def rates(log_u):
        first, second = np.meshgrid(log_u, log_u, indexing="ij")
        return first, second, np.logaddexp(0, [first, second, np.logaddexp(first, second)])

    def log_tau(log_u, *counts):
        first, second, log_rates = rates(log_u)
        masses = np.array([z * (counts[1] == 0), z * (counts[0] == 0), 1 - z])[:, None, None]
        constant = np.log(theta * special.poch(1 - sigma, sum(counts) - 1)) + counts[0] * first + counts[1] * second
        return constant + special.logsumexp((sigma - sum(counts)) * log_rates, 0, masses)

    def laplace_exponent(log_u):
        return theta / sigma * np.tensordot([z, z, 1 - z], np.expm1(sigma * rates(log_u)[2]), 1)

    return _on_grid(rng, size, group, log_tau, laplace_exponent)


def compound(rng, size, group, theta, shape):
    logit, step = np.linspace(-70, 25, 476, retstep=True)
    directing = step * theta * special.expit(-logit) ** shape

    def tau(log_u, *counts):
        log_ux = log_u[:, None] + special.log_expit(logit)
        first, second = (
            special.poch(shape, n) * np.exp(n * log_ux - (shape + n) * np.logaddexp(0, log_ux)) for n in counts
        )
        return first * directing @ second.T

    return _on_grid(
        rng, size, group, lambda *given: np.log(tau(*given)), lambda log_u: directing.sum() - tau(log_u, 0, 0)
    )


class Normal(NamedTuple):
    """Normal rows around means that are `factor` times standard normal vectors, correlated across the groups.

    Attributes:
        corr: Of every pair of groups; None where all groups share each atom.
        noise: The rows' deviation, a scalar or one for each draw and row. None gives each atom a covariance from
            InverseWishart(`df`, `factor` squared), which is `kappa` times that of its mean.
    """

    factor: np.ndarray
    corr: Any
    noise: Any = None
    kappa: float = 1.0
    df: Any = 0.0

    def factors(self, rng, shape):
        """Those of the means' covariance for atoms of this shape."""
        width = len(self.factor)
        if self.noise is not None:
            return np.broadcast_to(self.factor, (*shape, width, width))
        # The inverse of an upper triangular Bartlett factor, transposed, is a Cholesky factor.
        bartlett = np.tril(rng.standard_normal((*shape, width, width)), -1)
        df = np.reshape(self.df, (-1, 1, 1, 1)) - np.arange(width)[::-1]
        bartlett[..., range(width), range(width)] = np.sqrt(rng.chisquare(df, (*shape, width)))
        return self.factor @ (1 / bartlett if width == 1 else np.linalg.inv(bartlett)) / np.sqrt(self.kappa)

    def standard(self, rng, shape):
        """Standard normal variates for draws by atoms by groups by columns, correlated along the groups."""
        normal = rng.standard_normal(shape)
        if self.corr is None:
            return normal
        corr, mean = np.reshape(self.corr, (-1, 1, 1, 1)), normal.mean(2, keepdims=True)
        return np.sqrt(1 - corr) * (normal - mean) + np.sqrt(1 + (shape[2] - 1) * corr) * mean


class Draws(NamedTuple):
    """`means` and `covariances` are draws by atoms by groups; `y` lacks the new row."""

    parameters: dict[str, np.ndarray]
    labels: np.ndarray
    log_u: np.ndarray | None
    log_root: np.ndarray | None
    means: np.ndarray
    covariances: np.ndarray | None
    y: np.ndarray


def draw(rng, parameters, seating, normal, group, num_groups, num_atoms, rows=None, scattered=True):
    """Fresh rows from the model; or, for one column, those of the draws that rejection keeps for the given `rows`.

    The occupied atoms take slots at random if `scattered`, and otherwise the first ones, unless the law has as many
    atoms as there are slots.
    """
    labels, log_u, log_root = seating
    (size, num_rows), width = labels.shape, len(normal.factor)
    each, fixed_slots = np.arange(size)[:, None], num_atoms is None
    num_atoms, coordinate = num_atoms or labels.max() + 1, group * (normal.corr is not None)
    if not fixed_slots:
        slots = np.argsort(rng.random((size, num_atoms), np.float32))[:, :num_rows]
        slots = slots if scattered else np.broadcast_to(np.arange(num_rows), slots.shape)
        labels = slots[each, labels]
    if log_root is not None:
        by_slot = np.full((size, num_atoms + 1), -np.inf)
        by_slot[each, slots], by_slot[:, -1], log_root = log_root[:, :-1], log_root[:, -1], by_slot
    if log_u is not None:
        # Without the new row, its group's gamma variate is a beta share of what it was.
        log_u = np.pad(log_u, [(0, 0), (0, num_groups - log_u.shape[1])], constant_values=-np.inf)
        log_u[:, group[-1]] += np.log(rng.beta((group == group[-1]).sum() - 1, 1, size))

    shape = size, num_atoms, 1 if normal.corr is None else num_groups
    factors, standard = normal.factors(rng, shape), normal.standard(rng, (*shape, width))
    seen = each, labels[:, :-1], coordinate[:-1]
    noise = factors[seen] * np.sqrt(normal.kappa)
    if normal.noise is not None:
        noise = np.broadcast_to(normal.noise, (size, num_rows - 1))[..., None, None] * np.eye(width)
    y = (factors[seen] @ standard[seen][..., None] + noise @ rng.standard_normal((size, num_rows - 1, width, 1)))[
        ..., 0
    ]

    kept = np.ones(size, bool)
    if rows is not None:
        corr = np.reshape(1.0 if normal.corr is None else normal.corr, (-1, 1, 1, 1))
        between = np.where(np.arange(shape[2])[:, None] == coordinate[:-1], 1.0, corr)
        on_atom = labels[:, None, None, :-1] == np.arange(num_atoms)[:, None, None]
        cross = on_atom * between * factors[seen][:, None, None, :, 0, 0]
        covariance = cross[seen] * factors[seen][..., 0] + noise[..., 0] ** 2 * np.eye(num_rows - 1)
        precision = np.linalg.inv(covariance)
        log_density = 0.5 * (np.linalg.slogdet(precision)[1] - precision @ rows @ rows)
        kept = rng.exponential(size=size) > log_density.max() - log_density
        # Matheron's rule turns a draw with rows of its own into one given other rows.
        standard = standard + cross @ (precision @ (rows[:, None] - y))[:, None]
        y = np.broadcast_to(rows[:, None], y.shape)

    means = (factors @ standard[..., None])[..., 0] if width > 1 else factors[..., 0] * standard
    covariances = None if normal.noise is not None else normal.kappa * factors @ factors.mT
    parts = (None if part is None else part[kept] for part in (labels, log_u, log_root, means, covariances, y))
    return Draws({name: value[kept] for name, value in parameters.items()}, *parts)
