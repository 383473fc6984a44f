"""The log gamma function, and the derivation of seeds."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from furbi_numpyro.numerics.special import gammaln, log_gamma_ratio
from furbi_numpyro.numerics.streams import RandomStream


@pytest.mark.parametrize(("x64", "tolerance"), [(False, 3e-6), (True, 3e-14)])
def test_log_gamma_and_its_slope_keep_their_digits(x64, tolerance):
    x = np.r_[np.logspace(-20, 12, 200), np.arange(1, 120) / 8].astype(np.float64 if x64 else np.float32)
    with jax.enable_x64(x64):
        values, slopes = jax.vmap(jax.value_and_grad(gammaln))(x)
        ratio = log_gamma_ratio(np.array([1.0, 17.0, 1e6]), 2.0)
    np.testing.assert_allclose(values, special.gammaln(x.astype(float)), rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(slopes, special.digamma(x.astype(float)), rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(ratio, np.log([2, 17 * 18, 1e6 * (1e6 + 1)]), atol=10 * tolerance)


def test_nested_streams_have_keys_far_apart_and_independent_draws():
    def children(seed):
        stream = RandomStream(seed)
        return jax.numpy.concatenate([stream.seeds()[None], stream.seeds(6), stream.seeds(3, 3).reshape(9, 2)])

    levels = [np.zeros((1, 2), np.uint32)]
    for _ in range(4):
        levels.append(jax.vmap(children)(levels[-1]).reshape(-1, 2))
    seeds = np.concatenate(levels)
    # A stream's blocks have the keys that follow its seed in the second word.
    assert np.diff(np.sort(seeds.astype(np.uint64) @ np.array([2**32, 1], np.uint64))).min() > 1000
    draws = np.asarray(jax.jit(jax.vmap(lambda seed: RandomStream(seed, block=2).uniform()))(seeds))
    for lag in (1, 7, 16, 256):
        cells = np.histogram2d(draws[:-lag], draws[lag:], 8, [(0, 1)] * 2)[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-4
