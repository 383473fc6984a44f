"""The pictures of convergence, of fit and of a contrast, read back from their artists."""

import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure

from furbi_numpyro import Posterior, plots
from tests.posterior.builders import fixed, random_draws, with_callable, with_units


def test_a_trace_has_each_chain_of_each_quantity_in_the_users_units():
    post = Posterior(with_units(random_draws()))
    rho, clusters = plots.trace(post, axes=Figure().subplots(2))
    np.testing.assert_array_equal([line.get_ydata() for line in rho.lines], post.samples["rho"])
    assert "R-hat" in rho.get_title("right") and clusters.get_title("left") == "num_clusters"
    (mean,) = plots.trace(post, "mean[1]", axes=Figure().subplots())
    assert np.mean([line.get_ydata() for line in mean.lines]) == pytest.approx(
        post.summary()["mean[1]"]["mean"], abs=0.01
    )
    with pytest.raises(ValueError, match=r"rows of the summary.*'rho'"):
        plots.trace(post, ["theta"])
    with pytest.raises(ValueError, match="each of the 2 names"):
        plots.trace(post, axes=Figure().subplots(3))


def share_outside(draws, **options):
    ax = plots.predictive_check(Posterior(draws), prob=0.99, ax=Figure().subplots(), **options)
    heights, ends = (
        np.array([bar.get_height() for bar in ax.patches]),
        np.array(ax.collections[0].get_segments())[..., 1],
    )
    assert heights.sum() == pytest.approx(ax.lines[0].get_ydata().sum())
    return np.mean((heights < ends[:, 0]) | (heights > ends[:, 1]))


def test_a_predictive_check_passes_the_true_model_and_shows_a_wrong_one():
    rng, group, exposure = np.random.default_rng(0), np.arange(1000) % 2, np.linspace(1, 4, 1000)
    y = rng.normal(3.0 * group)
    y[:10] = np.nan
    # Of 30 bars that each miss once in a hundred, more than three do so once in 4,000 times.
    assert share_outside(fixed([[1.0]], [[0.0, 3.0]], y, group, 4)) <= 0.1
    wrong = fixed([[1.0]], [[0.0, 2.0]], y, group, 4)
    assert share_outside(wrong, group=0) <= 0.1 < share_outside(wrong, group=1)
    counts = fixed([[1.0]], [[3.0]], rng.poisson(3 * exposure), num_draws=4)
    assert share_outside(with_callable(counts, lambda atom, _: dist.Poisson(atom * exposure))) <= 0.1
    assert share_outside(with_callable(counts, lambda atom, _: dist.Poisson(atom * 2.5))) > 0.1


def test_the_shift_is_the_contrast_of_the_quantiles():
    post = Posterior(with_units(random_draws("covariance")))
    ax = plots.shift(post, 1, 0, column="c", levels=[0.9, 0.1], ax=Figure().subplots())
    contrast = post.contrast(1, 0, [0.1, 0.9], column="c")
    assert ax.lines[-1].get_ydata() == pytest.approx([contrast[f"quantile[{p}]"]["mean"] for p in (0.1, 0.9)])
    assert ax.get_ylabel() == "difference in c" and ax.get_title().startswith("1 less 0")
