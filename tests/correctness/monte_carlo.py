"""Comparisons with exact answers, at tolerances that the run's own Monte Carlo error sets."""

import numpy as np

import furbi_numpyro as furbi
from furbi_numpyro.posterior.files import to_fields
from tests.posterior.builders import edited

# A t statistic on 39 degrees of freedom exceeds 4.8 once in 40,000 comparisons. A test makes at most 50, so a right
# sampler fails it under about one seed in 800.
NUM_BATCHES, MOST_ERRORS = 40, 4.8


def batch_means(draws):
    draws = np.asarray(draws, float)
    return draws.reshape(NUM_BATCHES, -1, *draws.shape[1:]).mean(1)


def standard_error(batches):
    return np.std(batches, 0, ddof=1) / np.sqrt(len(batches))


def assert_close(what, estimate, expected, error, largest_error):
    """`largest_error` gives the test its power: a chain too sticky to tell right from wrong fails as well."""
    summary = f"{what}: {np.round(estimate, 4)} for {np.round(expected, 4)}, with errors {np.round(error, 4)}"
    assert np.all(np.abs(estimate - expected) <= MOST_ERRORS * error), f"Wrong {summary}"
    assert np.all(error <= largest_error), f"Too noisy {summary}"


def assert_batches(what, batches, expected, largest_error):
    assert_close(what, np.mean(batches, 0), expected, standard_error(batches), largest_error)


def assert_probabilities(what, events, expected, largest_error=0.01):
    """An event too rare for batch means gets the error of independent draws and two more; an impossible one none."""
    variance = np.clip(expected * (1 - expected), 0.0, None) + np.where(expected > 0, 4 / len(events), 0.0)
    error = np.maximum(standard_error(batch_means(events)), np.sqrt(variance / len(events)))
    assert not np.any(events[:, expected == 0]), f"Wrong {what}: an impossible event was drawn"
    assert_close(what, events.mean(0), expected, error, largest_error)


def assert_moments(what, draws, mean, sd):
    standard = (np.asarray(draws, float) - mean) / sd
    assert_batches(f"mean of {what}", batch_means(standard), 0.0, 0.04)
    assert_batches(f"variance of {what}", batch_means(standard**2), 1.0, 0.08)


def assert_partitions(labels, num_clusters, exact, largest_error=0.01):
    """The co-clustering and the law of the number of clusters, for draws on the leading axis."""
    first, second = np.triu_indices(labels.shape[1], 1)
    together, counts = labels[:, first] == labels[:, second], np.arange(1, labels.shape[1] + 1)
    assert_probabilities("co-clustering", together, exact.co_clustering[first, second], largest_error)
    assert_probabilities("cluster count", num_clusters[:, None] == counts, exact.num_clusters_pmf, largest_error)


def in_batches(post, num_batches=NUM_BATCHES):
    """One chain's posterior cut into consecutive ones, which gives any of its summaries a Monte Carlo error."""
    draws, num_draws = post._draws, post.num_clusters.shape[1]
    by_draw = {
        name: value
        for name, value in to_fields(draws).items()
        if isinstance(value, np.ndarray) and value.shape[:2] == (1, num_draws)
    }
    for kept in np.split(np.arange(num_draws), num_batches):
        parts = {name: value[:, kept] for name, value in by_draw.items()}
        samples = {name: value[:, kept] for name, value in draws.sites.samples.items()}
        yield furbi.Posterior(edited(draws, samples=samples, **parts))
