"""Runs the samplers and holds their draws against exact answers."""

import itertools

import numpy as np
import pytest

import furbi_numpyro as furbi

# A t statistic on 39 degrees of freedom exceeds this once in 16,000 comparisons.
MOST_ERRORS, NUM_BATCHES = 4.5, 40
SHORT_RUN = {"num_warmup": 500, "num_samples": 16_000, "num_chains": 1, "progress_bar": False}


def under_each_kernel(quick):
    """Parametrises `kernel`; the two other than `quick` are slow tests, since each costs a compilation."""
    kernels = furbi.BlockedGibbs, furbi.MarginalGibbs, furbi.FergusonKlassGibbs
    return [pytest.param(k, id=k.__name__, marks=() if k is quick else pytest.mark.slow) for k in kernels]


def assert_mean(draws, expected):
    """Within the Monte Carlo error of one chain, by batch means. A chain too sticky to tell fails as well."""
    draws = np.asarray(draws, float)
    batches = draws.reshape(NUM_BATCHES, -1, *draws.shape[1:]).mean(1)
    error = batches.std(0, ddof=1) / np.sqrt(NUM_BATCHES)
    assert np.all(error <= draws.std(0) / np.sqrt(100)), "fewer than 100 effective draws"
    np.testing.assert_array_less(np.abs(draws.mean(0) - expected), MOST_ERRORS * error)


def assert_moments(draws, mean, sd):
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, np.square(sd))


def assert_co_clustering(labels, expected):
    first, second = np.array(list(itertools.combinations(range(len(expected)), 2))).T
    assert_mean(labels[:, first] == labels[:, second], expected[first, second])
