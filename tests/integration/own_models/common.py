"""Rows and priors for the small models of these tests."""

from functools import partial

import numpy as np

import furbi_numpyro as furbi
from furbi_numpyro.sites.model.info import inspect_model

_rng = np.random.default_rng(3)
X, NOISE = _rng.normal(size=(2, 48))
GROUP = np.arange(48) % 2
UNIT = np.arange(48) // 4

fit = partial(furbi.fit, num_warmup=300, num_samples=1000, num_chains=1, progress_bar=False)


def dirichlet(base, groups=1, theta=1.0):
    return furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(theta)), base, groups)


def one_group(rows):
    return np.zeros(len(rows), int)


def checked(model, *args):
    """Does all that a fit does before it compiles."""
    return inspect_model(model, args, {})


def assert_mean(draws, expected, num_batches=20):
    """A right mean is beyond 4.5 of these standard errors once in 4,000 comparisons."""
    batches = np.reshape(draws, (num_batches, -1, *np.shape(expected))).mean(1, dtype=float)
    error = batches.std(0, ddof=1) / np.sqrt(num_batches)
    assert np.all(np.abs(batches.mean(0) - expected) <= 4.5 * error), f"{batches.mean(0)} ± {error}, for {expected}"
