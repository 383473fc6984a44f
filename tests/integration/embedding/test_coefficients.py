"""An intercept beside random effects, and covariates that are far from orthogonal, mix without the user's help."""

from collections import deque

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import furbi_numpyro as furbi
from furbi_numpyro.gibbs import coefficients
from furbi_numpyro.run import compile as programs

RNG = np.random.default_rng(0)
UNIT, GROUP, AGE = np.arange(600) % 30, np.arange(30) % 2, RNG.uniform(20, 60, 600)
X = np.c_[np.ones(600), AGE / 10, AGE**2 / 1000]
Y = X @ [1.0, 0.5, -0.3] + RNG.choice([-1.0, 1.0], 30)[UNIT] + RNG.normal(0, 0.3, 600)


def model(y):
    beta = numpyro.sample("beta", dist.Normal(0.0, 5.0).expand([3]).to_event(1))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0, 0.5))
    numpyro.sample("y", dist.Normal(X @ beta + furbi.sample("effect", prior, group=GROUP)[UNIT], 0.3), obs=y)


@pytest.mark.slow
def test_the_coefficients_mix_and_the_slopes_are_those_of_least_squares(monkeypatch):
    post = furbi.fit(model, Y, progress_bar=False)
    rows = [post.summary()[f"beta[{index}]"] for index in range(3)]
    monkeypatch.setattr(coefficients, "MOST_COEFFICIENTS", 0)
    monkeypatch.setattr(programs, "_compiled", deque())
    with pytest.warns(UserWarning, match="has not converged"):
        entry_by_entry = furbi.fit(model, Y, progress_bar=False).summary()
    assert min(row["n_eff"] for row in rows) > 20 * entry_by_entry["beta[0]"]["n_eff"]
    # The units' effects are so far apart that the clusters are known, and the slopes' posterior is nearly flat-prior.
    block = 2 * post.partition() + GROUP
    slopes = np.linalg.lstsq(np.c_[X[:, 1:], block[UNIT, None] == np.unique(block)], Y)[0][:2]
    for row, slope in zip(rows[1:], slopes, strict=True):
        assert abs(row["mean"] - slope) < 0.3 * row["sd"]


@pytest.mark.slow
def test_an_intercept_mixes_beside_more_normal_effects_than_the_move_can_take():
    def crossed(y):
        level = numpyro.sample("level", dist.Normal(0.0, 5.0))
        by_rater = numpyro.sample("by_rater", dist.Normal(0.0, 0.1).expand([100]).to_event(1))
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0, 0.5))
        mean = level + by_rater[np.arange(600) // 6] + furbi.sample("effect", prior, group=GROUP)[UNIT]
        numpyro.sample("y", dist.Normal(mean, 0.3), obs=y)

    post = furbi.fit(crossed, Y - X @ [0.0, 0.5, -0.3], progress_bar=False)
    assert post.acceptance_rates["coefficients"] > 0 and post.summary()["level"]["n_eff"] > 400


@pytest.mark.slow
def test_overlapping_clusters_of_residuals_get_more_splits_than_those_of_fixed_rows():
    def mixture(y):
        prior = furbi.NFuRBI(
            furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalInverseGammaBase(0.0, 0.1, 2.0, 0.3)
        )
        furbi.sample("y", prior, furbi.NormalKernel(), group=UNIT % 2, obs=y)

    def attempts(model):
        moves = furbi.fit(model, Y, num_warmup=16, num_samples=64, progress_bar=False)._draws.run.moves
        return (moves["split"] + moves["merge"])[..., 1].sum()

    assert attempts(lambda y: mixture(y - numpyro.sample("slope", dist.Normal()) * X[:, 1])) == 4 * attempts(mixture)
