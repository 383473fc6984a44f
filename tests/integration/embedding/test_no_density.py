"""A model whose own sites have no density must not return a chain that never moved."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import furbi_numpyro as furbi


def model(x, score, y):
    numpyro.sample(
        "score", dist.Normal(numpyro.sample("slope", dist.Normal()) * x, 1.0, validate_args=False), obs=score
    )
    prior = furbi.NFuRBI(furbi.FiniteWeights(np.zeros(1)), furbi.NormalBase(0.0, 2.0), groups=1)
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=np.zeros(len(y), int), obs=y)


def fit(x, score):
    return furbi.fit(model, np.array(x), np.array(score), np.zeros(2), num_warmup=5, num_samples=5, progress_bar=False)


def test_nan_among_an_ordinary_sites_observations_is_refused():
    with pytest.raises(ValueError, match=r"'score'.*entry 1"):
        fit([1.0, 2.0], [0.5, np.nan])


def test_a_nan_covariate_is_reported():
    with pytest.raises(FloatingPointError, match="iteration 6"):
        fit([1.0, np.nan], [0.5, 0.5])
