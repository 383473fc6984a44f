import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from furbi_numpyro.internals import disk_cache
from furbi_numpyro.posterior import chunks
from furbi_numpyro.posterior.interface import Posterior
from tests.posterior.builders import (
    KINDS,
    ROWS,
    as_patterns,
    edited,
    exact,
    fixed,
    random_draws,
    with_callable,
    with_units,
)

POINTS = np.random.default_rng(1).normal(size=(5, 3))


def assert_band(band, values, prob=0.95, atol=1e-7):
    expected = [values.mean(0), *np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)]
    assert_allclose([band.mean, band.lower, band.upper], expected, rtol=1e-4, atol=atol)


def on_margin(columns):
    return np.where(np.isin(np.arange(3), columns), POINTS, np.nan)


@pytest.mark.parametrize("kind", KINDS)
def test_density_and_bands_match_the_formula(kind):
    draws = random_draws(kind)
    grid = POINTS if draws.rows.obs.ndim == 2 else POINTS[:, 0]
    for group in (0, 1):
        assert_band(Posterior(draws).density(grid, group, prob=0.8), exact(draws, grid, group), prob=0.8)


@pytest.mark.parametrize(("kind", "columns"), [("scales", [2, 0]), ("covariance", [1]), ("covariance", [2, 0])])
def test_margins_match_the_formula(kind, columns):
    draws = random_draws(kind)
    post, grid = Posterior(draws), POINTS[:, columns]
    assert_band(post.density(grid, 1, columns=columns), exact(draws, on_margin(columns), 1))
    assert_band(post.cdf(grid, 1, columns=columns), exact(draws, on_margin(columns), 1, "cdf"), atol=2e-5)


def test_cdf_of_a_nearly_singular_pair_has_the_orthant_probability():
    post = Posterior(fixed([[1.0]], [[[[0, 1, -0.999], [0, -0.999, 1]]]], np.zeros((1, 2)), num_draws=1, scale=None))
    assert_allclose(post.cdf([[0, 0], [9, 0.3]]).mean, [np.arccos(0.999) / (2 * np.pi), stats.norm.cdf(0.3)], atol=1e-5)


def test_small_chunks_change_nothing_and_compile_once(monkeypatch):
    draws = random_draws()
    monkeypatch.setattr(chunks, "MOST_ROWS", 2)
    monkeypatch.setattr(chunks, "BLOCK_SIZE", 95)
    monkeypatch.setattr(chunks, "WORKING_SIZE", 60)
    monkeypatch.setattr(disk_cache, "_loaded", {})
    for draws in (random_draws(seed=1), random_draws(seed=2)):
        for group in (0, 1):
            assert_band(Posterior(draws).density(POINTS[:, 0], group), exact(draws, POINTS[:, 0], group))
    assert len(disk_cache._loaded) == 1


def test_density_in_the_users_units_integrates_to_the_cdf():
    post = Posterior(with_units(random_draws("variance")))
    grid = 1.7e9 + 250 * np.linspace(-12, 12, 601)
    density, cdf = post.density(grid, 0).mean, post.cdf(grid, 0).mean
    assert_allclose(np.trapezoid(density, grid), 1, atol=1e-5)
    assert_allclose(np.trapezoid(density[:301], grid[:301]), cdf[300], atol=1e-4)


def test_columns_are_found_by_name_and_bring_their_jacobian():
    draws = with_units(random_draws("covariance"))
    frame = pd.DataFrame(draws.encoding.shift + draws.encoding.scale * POINTS, columns=["a", "b", "c"])
    band = Posterior(draws).density(frame, 1, columns=["c", "a"])
    assert_band(band, exact(draws, on_margin([0, 2]), 1) / (250 * 750), atol=0)
    assert_allclose(band.grid, frame[["c", "a"]])
    assert_band(Posterior(draws).density(frame["b"], 1, columns="b"), exact(draws, on_margin([1]), 1) / 250e-8)


@pytest.mark.parametrize("shared_atoms", [False, True])
def test_patterns_are_pooled_by_their_share_of_the_rows(shared_atoms):
    draws, grid = as_patterns(random_draws(shared_atoms=shared_atoms)), POINTS[:, 0]
    assert_band(Posterior(draws).density(grid), (4 * exact(draws, grid, 0) + 3 * exact(draws, grid, 1)) / 7)
    assert_band(Posterior(draws).density(grid, (0,)), exact(draws, grid, 1))
    assert_band(Posterior(draws).density(grid, ()), exact(draws, grid, 0))


def test_a_callable_sees_each_draw_of_the_sites():
    draws = edited(random_draws(), obs=np.arange(ROWS))
    post = Posterior(with_callable(draws, lambda atom, sample: dist.Poisson(jnp.exp(atom + sample["rho"]))))
    rates = np.exp(draws.measure.atoms[..., 1] + draws.sites.samples["rho"][..., None]).reshape(12, 1, -1)
    weights = np.exp(draws.measure.log_weights[:, :, 1]).reshape(12, 1, -1)
    assert_band(post.density([0, 3], 1), (weights * stats.poisson.pmf([[0], [3]], rates)).sum(-1))
    assert_band(post.cdf([-1, 2.5], 1), (weights * stats.poisson.cdf([[-1], [2.5]], rates)).sum(-1))
    with pytest.raises(ValueError, match="fractional"):
        post.density([0.5], 1)


def test_margins_of_a_callable():
    draws = random_draws("covariance")
    post = Posterior(with_callable(draws, lambda atom, _: dist.MultivariateNormal(atom[..., 0], atom[..., 1:])))
    assert_band(post.density(POINTS[:, 1], 0, columns=1), exact(draws, on_margin([1]), 0))
    assert_band(post.cdf(POINTS[:, 1], 0, columns=1), exact(draws, on_margin([1]), 0, "cdf"))


@pytest.mark.parametrize("mean", [lambda atom, x: atom + x, lambda atom, x: jnp.stack([atom, x]).sum(0)])
def test_covariates_are_refused_even_on_a_grid_as_long_as_the_rows(mean):
    x = np.linspace(0, 1, ROWS)
    post = Posterior(with_callable(random_draws(), lambda atom, _: dist.Normal(mean(atom, x))))
    with pytest.raises(ValueError, match="per-row values, such as covariates"):
        post.density(x, 0)


def test_a_scale_for_each_row_is_refused():
    with pytest.raises(ValueError, match="a scale for each fitted row"):
        Posterior(random_draws(noise_scale=np.ones((1, 1, ROWS)))).cdf([0.0], 0)


def test_a_discrete_measure_has_a_cdf_and_no_density():
    draws = fixed([[0.2, 0.8]], [[1.0], [3.0]], [1.0], num_draws=2, scale=None, form="direct", normal_likelihood=False)
    assert_allclose(Posterior(draws).cdf([0, 1, 2, 3]).mean, [0, 0.2, 0.2, 1], atol=1e-6)
    with pytest.raises(ValueError, match="discrete and has no density"):
        Posterior(draws).density([0.0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(group=None), "must be one group's label: 0, 1"),
        (dict(group=[0, 1]), "must be one group's label"),
        (dict(group="x"), "does not know. Its groups are 0, 1"),
        (dict(prob=95), "`prob` must lie strictly between"),
        (dict(grid=POINTS[:, 0]), "needs 3 column"),
        (dict(grid=on_margin([0])), "`grid` has NaN at row 0"),
        (dict(columns="z"), "no column 'z'. Give a position or one of 'a', 'b', 'c'"),
        (dict(columns=[0, "a"]), "none twice"),
        (dict(grid=pd.DataFrame({"a": [1.0]})), "lacks the column 'b'"),
        (dict(), "ones or pairs"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        Posterior(with_units(random_draws("covariance"))).cdf(**dict(grid=POINTS, group=0) | arguments)
