"""The exact posterior of an n-FuRBI mixture of five or six rows, by summing over every partition.

This is the samplers' oracle, so it uses NumPy and SciPy and nothing of the package. A model is a function from
hyperparameters to a partition prior and a cluster marginal:

    from tests.oracle import enumeration as exact

    def model(rho):
        return exact.additive(exact.gamma(1.5), z=0.25), exact.normal(0.0, 2.0, rho, noise=1.0)

    post = exact.posterior(model, y, group, rho=exact.grid(scipy.stats.uniform(-1, 2)))
    post.co_clustering, post.num_clusters_pmf, post.mean["rho"], post.density(2.0, group=0), post.log_cpo()

With no hyperparameters, pass the pair itself. Each piece remembers its values, so one that does not depend on the
hyperparameters is best built outside the function.

Partition priors, `prior(counts)`, the log probability of a partition with a (clusters, groups) count matrix:
    equal_jumps(levy), additive(levy, z), compound(theta, shape), pitman_yor(theta, discount),
    hierarchical(theta, theta0), finite(weights); where `levy` is one of
    gamma(theta), generalized_gamma(theta, sigma, tilt), inverse_gaussian(theta), stable(sigma)

Cluster marginals, `marginal(y, group)`, the log density of the rows of one cluster:
    normal(loc, scale, corr, noise), multivariate_normal(loc, covariance, corr, noise),
    normal_inverse_gamma(loc, kappa, concentration, rate, corr), normal_inverse_wishart(loc, kappa, df, scale, corr),
    copula(log_likelihood, marginal, corr), observed_directly(y, group, loc, scale, corr), shared(marginal),
    dirichlet_categorical(concentration)

Hyperpriors: `grid(frozen_scipy_distribution, size)`, or any `Rule(nodes, weights)`. Several are independent.
"""

import functools
import itertools

import numpy as np

from tests.oracle.cluster_marginals import (
    copula,
    dirichlet_categorical,
    multivariate_normal,
    normal,
    normal_inverse_gamma,
    normal_inverse_wishart,
    observed_directly,
    shared,
)
from tests.oracle.partition_priors import (
    additive,
    compound,
    equal_jumps,
    finite,
    gamma,
    generalized_gamma,
    hierarchical,
    inverse_gaussian,
    pitman_yor,
    stable,
)
from tests.oracle.quadrature import Rule, grid, log_sum_exp

__all__ = [
    "ExactPosterior",
    "Rule",
    "additive",
    "compound",
    "copula",
    "dirichlet_categorical",
    "equal_jumps",
    "finite",
    "gamma",
    "generalized_gamma",
    "grid",
    "hierarchical",
    "inverse_gaussian",
    "log_priors",
    "multivariate_normal",
    "normal",
    "normal_inverse_gamma",
    "normal_inverse_wishart",
    "observed_directly",
    "partitions",
    "pitman_yor",
    "posterior",
    "shared",
    "stable",
]


@functools.cache
def partitions(num_rows):
    """Every partition as a row of labels, numbered in order of first appearance."""
    found = [()]
    for _ in range(num_rows):
        found = [(*labels, label) for labels in found for label in range(max(labels, default=-1) + 2)]
    return np.array(found)


@functools.cache
def _memberships(num_rows):
    """Indicators of shape (partitions, clusters, rows), padded with empty clusters."""
    return (partitions(num_rows)[:, None, :] == np.arange(num_rows)[:, None]).astype(int)


@functools.cache
def _count_matrices(group):
    """The distinct count matrices, and which of them each partition has."""
    counts = _memberships(len(group)) @ np.eye(max(group) + 1, dtype=int)[list(group)]
    distinct = {}
    index = [distinct.setdefault(tuple(sorted(map(tuple, c[c.any(1)].tolist()))), len(distinct)) for c in counts]
    return [np.array(matrix) for matrix in distinct], np.array(index)


def log_priors(prior, group):
    """The log prior probability of each of `partitions(len(group))`."""
    matrices, index = _count_matrices(tuple(map(int, group)))
    return np.array([prior(matrix) for matrix in matrices])[index]


class ExactPosterior:
    """What `posterior` returns.

    Attributes:
        labels, probabilities: every partition, of shape (partitions, rows), and its posterior probability.
        co_clustering: the probability that two rows share an atom.
        num_clusters_pmf: the probabilities of 1, 2, ... clusters.
        mean, sd: the posterior moments of each hyperparameter, by name.
        log_evidence: the log marginal density of the rows.
    """

    def __init__(self, pieces, log_weights, nodes, y, group):
        self._pieces, self._log_weights, self._y, self._group = pieces, log_weights, y, group
        log_joint = self._log_joint(y, group)
        self.log_evidence = log_sum_exp(log_joint)
        joint = np.exp(log_joint - self.log_evidence)
        self.labels, self.probabilities = partitions(len(y)), joint.sum(0)
        self.co_clustering = np.tensordot(self.probabilities, self.labels[:, :, None] == self.labels[:, None, :], 1)
        self.num_clusters_pmf = np.bincount(self.labels.max(1), self.probabilities)
        self.mean = {name: joint.sum(1) @ x for name, x in nodes.items()}
        self.sd = {name: np.sqrt(joint.sum(1) @ (x - self.mean[name]) ** 2) for name, x in nodes.items()}

    def density(self, at, group):
        """The predictive density of one new row, in a group that need not have rows."""
        log_joint = self._log_joint(np.concatenate([self._y, [at]]), np.append(self._group, group))
        return np.exp(log_sum_exp(log_joint) - self.log_evidence)

    def log_cpo(self):
        """Each row's log density given all the others."""
        others = ~np.eye(len(self._y), dtype=bool)
        return self.log_evidence - np.array([log_sum_exp(self._log_joint(self._y[i], self._group[i])) for i in others])

    def _log_joint(self, y, group):
        """Of the rows, each node of the hyperparameters, and each partition."""
        bits = 2 ** np.arange(len(y))
        subsets = [(y[rows], group[rows]) for rows in (np.arange(1, 2 ** len(y))[:, None] & bits) > 0]
        subset_of_cluster = _memberships(len(y)) @ bits

        @functools.cache
        def log_likelihoods(marginal):
            return np.array([0.0, *itertools.starmap(marginal, subsets)])[subset_of_cluster].sum(1)

        given_nodes = [log_priors(prior, group) + log_likelihoods(marginal) for prior, marginal in self._pieces]
        return self._log_weights[:, None] + np.array(given_nodes)


def posterior(model, y, group, **hyperpriors):
    """The posterior under `model(**hyperparameters) -> (prior, marginal)`, given a `Rule` for each hyperparameter."""
    points = list(itertools.product(*(zip(*rule, strict=True) for rule in hyperpriors.values())))
    settings = [{name: node for name, (node, _) in zip(hyperpriors, point, strict=True)} for point in points]
    return ExactPosterior(
        pieces=[model(**setting) if callable(model) else model for setting in settings],
        log_weights=np.array([sum(np.log(weight) for _, weight in point) for point in points], float),
        nodes={name: np.array([setting[name] for setting in settings]) for name in hyperpriors},
        y=np.asarray(y, float),
        group=np.asarray(group, int),
    )
