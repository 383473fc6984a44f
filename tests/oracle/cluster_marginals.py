"""Cluster marginals: each maps one cluster's rows `y` and their `group` to a log density, the atom integrated out.

`corr` is a scalar for every pair of groups or a matrix, and may be singular. NaN entries of `y` are missing. For scalar
rows a parameter is a scalar or one value per group; for vector rows it broadcasts to (groups, columns).
"""

import functools
import math

import numpy as np
from scipy import special, stats

from tests.oracle.quadrature import chi_rule, from_normal_scores, log_sum_exp, normal_rule


def _remembered(log_marginal):
    cache = {}

    def lookup(y, group):
        y, group = np.asarray(y, float), np.asarray(group, int)
        key = y.tobytes(), group.tobytes()
        if key not in cache:
            cache[key] = float(log_marginal(y, group))
        return cache[key]

    return lookup


def _per_entry(parameter, y, group):
    """A parameter's value for each entry of `y`."""
    parameter = np.asarray(parameter, float)
    return (parameter[group] if parameter.ndim == y.ndim else parameter) + np.zeros(y.shape)


def _between(corr, group):
    """The correlation between each pair of rows' coordinates of the atom."""
    return np.where(group[:, None] == group, 1.0, corr) if np.ndim(corr) == 0 else np.asarray(corr)[group][:, group]


def _log_normal(residual, covariance):
    """A centred normal's log density, for one covariance or a batch of them."""
    factor = np.linalg.cholesky(covariance)
    white = np.zeros(factor.shape[:-1])
    for i, entry in enumerate(residual):
        white[..., i] = (entry - np.vecdot(factor[..., i, :], white)) / factor[..., i, i]
    return -(white**2 / 2 + np.log(math.sqrt(2 * math.pi) * factor.diagonal(0, -2, -1))).sum(-1)


def shared(marginal):
    """Every group sees the first group's coordinate of the atom."""
    return lambda y, group: marginal(y, np.zeros_like(group))


def dirichlet_categorical(concentration):
    """Levels under a Dirichlet base that is independent across groups and columns, by the Pólya urn."""

    def log_marginal(y, group):
        urns, total = np.tile(np.atleast_2d(concentration).astype(float), (group.max() + 1, 1, 1)), 0.0
        for row, code in zip(y.reshape(len(y), -1), group, strict=True):
            for urn, level in zip(urns[code][~np.isnan(row)], row[~np.isnan(row)].astype(int), strict=True):
                total += math.log(urn[level] / urn.sum())
            urns[code] += row.reshape(-1, 1) == np.arange(urns.shape[-1])
        return total

    return _remembered(log_marginal)


def normal(loc, scale, corr=1.0, noise=1.0):
    """`NormalBase(loc, scale, corr)` under `NormalKernel(noise)`."""

    def log_marginal(y, group):
        y, group = y[~np.isnan(y)], group[~np.isnan(y)]
        spread = _per_entry(scale, y, group)
        covariance = _between(corr, group) * spread * spread[:, None] + np.diag(_per_entry(noise, y, group) ** 2)
        return _log_normal(y - _per_entry(loc, y, group), covariance)

    return _remembered(log_marginal)


def multivariate_normal(loc, covariance, corr=1.0, noise=1.0):
    """`MultivariateNormalBase(loc, covariance, corr)` under `NormalKernel(noise)`."""

    def log_marginal(y, group):
        seen = row, column = np.nonzero(~np.isnan(y))
        joint = _between(corr, group[row]) * np.asarray(covariance)[column][:, column]
        return _log_normal(
            (y - _per_entry(loc, y, group))[seen], joint + np.diag(_per_entry(noise, y, group)[seen] ** 2)
        )

    return _remembered(log_marginal)


def normal_inverse_gamma(loc, kappa, concentration, rate, corr=0.0):
    """`NormalInverseGammaBase` under `NormalKernel()`. The columns of vector rows are independent."""

    def log_column(y, loc, kappa, concentration, rate, group):
        if not len(y):
            return 0.0
        _, first, member = np.unique(group, return_index=True, return_inverse=True)
        shape, rate = concentration[first], rate[first]
        # Divided by its group's standard deviation 1 / w, each residual has a covariance that is free of w.
        covariance = _between(corr, group) / np.sqrt(kappa * kappa[:, None]) + np.eye(len(y))
        residuals = (y - loc)[:, None] * (member[:, None] == np.arange(len(first)))
        quadratic = residuals.T @ np.linalg.solve(covariance, residuals) + np.diag(2 * rate)
        constant = (math.log(2) + shape * np.log(rate) - special.gammaln(shape)).sum()
        constant -= np.linalg.slogdet(2 * math.pi * covariance)[1] / 2
        return constant + _log_orthant_integral(2 * shape + np.bincount(member), quadratic)

    def log_marginal(y, group):
        entries = np.stack([y, *(_per_entry(p, y, group) for p in (loc, kappa, concentration, rate))])
        columns = np.moveaxis(entries.reshape(len(entries), len(y), -1), -1, 0)
        return sum(log_column(*c[:, ~np.isnan(c[0])], group[~np.isnan(c[0])]) for c in columns)

    return _remembered(log_marginal)


def _log_orthant_integral(df, quadratic):
    """Of `prod w^(df-1) exp(-w' quadratic w / 2)` over positive w, by chi rules scaled to the joint mode."""
    size = len(df)
    mode = np.sqrt(df / quadratic.diagonal())
    for g in list(range(size)) * 3 * (size > 1):
        pull = (quadratic[g] @ mode - quadratic[g, g] * mode[g]) / 2
        mode[g] = (math.sqrt(pull**2 + quadratic[g, g] * df[g]) - pull) / quadratic[g, g]
    scale = mode / np.sqrt(df)
    excess = quadratic * scale * scale[:, None] - np.eye(size)
    nodes, log_weights = _chi_product_rule(tuple(df))
    normaliser = df * np.log(scale) + (df / 2 - 1) * math.log(2) + special.gammaln(df / 2)
    return normaliser.sum() + log_sum_exp(log_weights - np.vecdot(nodes @ excess, nodes) / 2)


@functools.lru_cache(64)
def _chi_product_rule(dfs):
    rules = [chi_rule(df, min(16, int(50_000 ** (1 / len(dfs))))) for df in dfs]
    nodes, weights = (np.stack(np.meshgrid(*axes), -1).reshape(-1, len(dfs)) for axes in zip(*rules, strict=True))
    return nodes, np.log(weights).sum(1)


def normal_inverse_wishart(loc, kappa, df, scale, corr=0.0, num_draws=2048, seed=0):
    """`NormalInverseWishartBase` under `NormalKernel()`.

    Exact for complete rows whose groups are uncorrelated or one. Otherwise the covariances are integrated by
    quasi-Monte Carlo, each drawn from its conjugate posterior given its group's complete rows.
    """
    scale = np.asarray(scale, float)
    size = len(scale)

    def log_normaliser(df, scale):
        return special.multigammaln(df / 2, size) - df / 2 * np.linalg.slogdet(scale / 2)[1]

    def conjugate_update(residuals):
        """The posterior's scale and the log marginal, for complete rows of one group."""
        n, total = len(residuals), residuals.sum(0)
        updated = scale + residuals.T @ residuals - np.outer(total, total) / (kappa + n)
        constant = size / 2 * (math.log(kappa / (kappa + n)) - n * math.log(2 * math.pi))
        return updated, constant + log_normaliser(df + n, updated) - log_normaliser(df, scale)

    def draw_factors(residuals, stream):
        """Cholesky factors of covariances from the conjugate posterior, and the log of prior over posterior."""
        n, (updated, _) = len(residuals), conjugate_update(residuals)
        bartlett, inverse = _bartlett_draws(df + n, size, stream, num_draws, seed)
        root = np.linalg.cholesky(updated)
        factors = root @ inverse
        whitened_gain = np.linalg.solve(root, np.linalg.solve(root, updated - scale).T)
        log_ratio = (
            n * np.log(factors.diagonal(0, 1, 2)).sum(1) + ((bartlett @ whitened_gain) * bartlett).sum((1, 2)) / 2
        )
        return factors, log_ratio + log_normaliser(df + n, updated) - log_normaliser(df, scale)

    def log_marginal(y, group):
        residuals = y - _per_entry(loc, y, group)
        row, column = np.nonzero(~np.isnan(y))
        present, member = np.unique(group[row], return_inverse=True)
        complete = [residuals[(group == g) & ~np.isnan(y).any(1)] for g in present]
        if sum(rows.size for rows in complete) == len(row) and np.all(_between(corr, present) == np.eye(len(present))):
            return sum(conjugate_update(rows)[1] for rows in complete)
        factors, log_ratios = zip(*(draw_factors(rows, stream) for stream, rows in enumerate(complete)), strict=True)
        loadings = np.stack(factors, 1)[:, member, column]
        coupling = _between(corr, group[row]) / kappa + (row[:, None] == row)
        log_likelihoods = _log_normal(residuals[row, column], loadings @ loadings.mT * coupling)
        return log_sum_exp(log_likelihoods + sum(log_ratios)) - math.log(num_draws)

    return _remembered(log_marginal)


@functools.lru_cache(64)
def _bartlett_draws(df, size, stream, num_draws, seed):
    """Lower triangular T with `T'T ~ Wishart(df, I)`, and their inverses. A stream has its own Sobol' coordinates."""
    row, column = np.tril_indices(size)
    points = stats.qmc.Sobol(len(row) * (stream + 1), bits=48, rng=seed).random(num_draws)[:, -len(row) :]
    draws = np.zeros((num_draws, size, size))
    draws[:, row, column] = special.ndtri(points)
    diagonal = np.arange(size)
    draws[:, diagonal, diagonal] = stats.chi.ppf(points[:, row == column], df - size + 1 + diagonal)
    return draws, np.linalg.inv(draws)


def copula(log_likelihood, marginal, corr=1.0, size=100):
    """Two groups' scalar atoms with a frozen SciPy `marginal`, joined by a Gaussian copula.

    `log_likelihood(row, atoms)` gives one row's log density under an array of atoms; a row may hold covariates too.
    """
    scores, weights = normal_rule(size)
    second = corr * scores[:, None] + math.sqrt(1 - corr**2) * scores
    atoms = from_normal_scores(marginal, scores[:, None]), from_normal_scores(marginal, second)
    log_weights = np.log(np.outer(weights, weights))
    rows = {}

    def log_row(row, g):
        key = row.tobytes(), g
        if key not in rows:
            rows[key] = log_likelihood(row, atoms[g])
        return rows[key]

    return _remembered(lambda y, group: log_sum_exp(log_weights + sum(map(log_row, y, group))))


def observed_directly(all_y, all_group, loc, scale, corr):
    """Rows that are the coordinates of `NormalBase` atoms themselves.

    It needs the whole data, because a coincidence has probability zero: a cluster must hold every row whose value it
    determines. The predictive density is then that of the continuous part, and a CPO is not defined.
    """
    all_y, all_group = np.asarray(all_y, float), np.asarray(all_group, int)

    def log_marginal(y, group):
        values, groups = np.r_[y, all_y], np.r_[group, all_group]
        residual, spread = values - _per_entry(loc, values, groups), _per_entry(scale, values, groups)
        covariance = _between(corr, groups) * spread * spread[:, None]
        log_density = 0.0
        for i in range(len(y)):
            variance = covariance[i, i]
            if variance > 1e-12:
                log_density -= (residual[i] ** 2 / variance + math.log(2 * math.pi * variance)) / 2
                gain = covariance[i] / variance
                residual, covariance = residual - gain * residual[i], covariance - np.outer(gain, covariance[i])
        determined = (covariance.diagonal() <= 1e-12) & (np.abs(residual) < 1e-9)
        members = ((y[:, None] == all_y) & (group[:, None] == all_group)).any(1).sum()
        return log_density if determined[: len(y)].all() and determined[len(y) :].sum() == members else -np.inf

    return _remembered(log_marginal)
