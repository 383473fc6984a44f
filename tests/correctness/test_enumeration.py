"""Every sampler against posteriors that are known by summing over all partitions."""

from functools import partial

import numpy as np
import pytest

from tests.correctness import monte_carlo
from tests.correctness.cases import CASES
from tests.correctness.runs import fit, spread

KERNELS_OF = {name: case.kernels for name, case in CASES.items()}


@pytest.mark.parametrize(("name", "kernel"), spread(KERNELS_OF, [name for name, case in CASES.items() if case.slow]))
def test_draws_match_the_exact_posterior(name, kernel):
    case = CASES[name]
    sampler = partial(kernel, truncation=case.truncation)
    post, exact = fit(case.model, case.y, case.group, sampler=sampler, num_samples=case.num_samples), case.posterior()

    monte_carlo.assert_partitions(post.labels[0], post.num_clusters[0], exact)
    for site, mean in exact.mean.items():
        monte_carlo.assert_moments(site, post.samples[site][0], mean, exact.sd[site])

    batches = list(monte_carlo.in_batches(post))
    for group, point in case.points.items():
        densities = np.array([batch.density(np.array([point]), group).mean[0] for batch in batches])
        monte_carlo.assert_batches(f"density of group {group}", densities / exact.density(point, group), 1.0, 0.015)

    # A CPO is a harmonic mean, so it is the batches' reciprocals that average to the whole run's.
    log_cpos, seen = np.array([batch.log_cpo() for batch in batches]), ~np.isnan(case.y).reshape(len(case.y), -1).all(1)
    monte_carlo.assert_batches("reciprocal CPO", np.exp(exact.log_cpo() - log_cpos)[:, seen], 1.0, 0.025)
    assert not log_cpos[:, ~seen].any()
