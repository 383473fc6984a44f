"""Rows that are draws from the measures themselves: their hyper-ties (Corollary 2) and prediction (Theorem 2)."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import furbi_numpyro as furbi
from tests.correctness import monte_carlo
from tests.correctness.runs import SERIES, fit, spread, starting_with
from tests.oracle import enumeration as exact

# Float32 holds these exactly, so a predicted tie is an equality.
Y, GROUP = np.array([1.0, 1.0, -0.5, -0.75, 0.25]), np.array([0, 0, 0, 1, 1])
PRIOR = exact.additive(exact.gamma(1.5), 0.25)
SEEN, CUT = np.array([-0.75, 0.25]), -0.25


def model(y, group):
    base = furbi.NormalBase(0.0, 1.0, numpyro.sample("rho", dist.Uniform(-0.9, 0.3)))
    furbi.sample("y", furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(1.5), 0.25), base), group=group, obs=y)


def posterior(y, group):
    def pieces(rho):
        return PRIOR, exact.observed_directly(y, group, 0.0, 1.0, rho)

    return exact.posterior(pieces, y, group, rho=exact.grid(stats.uniform(-0.9, 1.2), 6))


@functools.cache
def exact_prediction():
    """For a new row of the second group: the chance of each value that it has seen, and of one below the cut."""
    given = posterior(Y, GROUP)
    ties = np.exp([posterior(np.append(Y, x), np.append(GROUP, 1)).log_evidence - given.log_evidence for x in SEEN])
    nodes, weights = special.roots_sh_legendre(14)
    fresh = 4.5 * weights @ [given.density(x, 1) for x in CUT - 4.5 * nodes]
    return np.append(ties, fresh + ties[SEEN <= CUT].sum())


@pytest.mark.parametrize(("_", "kernel"), spread({"additive": starting_with(SERIES)}))
def test_hyper_ties_and_prediction(_, kernel):
    post, truth = fit(model, Y, GROUP, sampler=kernel), posterior(Y, GROUP)
    monte_carlo.assert_partitions(post.labels[0], post.num_clusters[0], truth)
    monte_carlo.assert_moments("rho", post.samples["rho"][0], truth.mean["rho"], truth.sd["rho"])

    batches = list(monte_carlo.in_batches(post))
    below = [batch.cdf(np.array([CUT]), 1).mean[0] for batch in batches]
    monte_carlo.assert_batches("distribution function", below, exact_prediction()[-1], 0.003)
    new = np.concatenate([batch.predict(1, 1000, seed=seed) for seed, batch in enumerate(batches)])
    events = np.column_stack([new[:, None] == SEEN, new <= CUT])
    monte_carlo.assert_probabilities("predicted rows", events, exact_prediction())
