import sys
import warnings

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from furbi_numpyro.posterior.interface import Posterior
from tests.posterior.builders import ROWS, build, edited, exact, random_draws, with_units


@pytest.fixture
def az():
    matplotlib.use("agg")
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor once a day.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def test_dimensions_are_named_and_values_are_in_the_users_units(az):
    draws = with_units(random_draws("covariance", group_labels=("f", "m"), observed=np.arange(ROWS) != 3))
    data, kept = Posterior(draws).to_arviz(), [0, 1, 2, 4, 5, 6]
    expected = np.log(exact(draws, draws.rows.obs, draws.rows.group)) - ~np.isnan(draws.rows.obs) @ np.log(
        draws.encoding.scale
    )
    assert data.log_likelihood["y"].dims == ("chain", "draw", "row")
    assert data.log_likelihood["row"].values.tolist() == kept
    assert_allclose(data.log_likelihood["y"].values.reshape(12, -1), expected[:, kept], atol=1e-4)
    assert_allclose(data.observed_data["y"].sel(column="c"), -1.7e6 + 750 * draws.rows.obs[kept, 2])
    mean = Posterior(draws).summary()["mean[m,b]"]["mean"]
    assert_allclose(data.posterior["y_mean"].sel(group="m", column="b").mean(), mean)


# ArviZ 0.23 calls matplotlib in a way that 3.11 deprecates.
@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")
def test_arviz_summarises_scores_and_plots_a_fit(az):
    rng = np.random.default_rng(0)
    y, shape = stats.norm.ppf(np.linspace(0.05, 0.95, 30)), (2, 500)
    mean = rng.normal(0, 30**-0.5, (*shape, 1, 1))
    fields = dict(samples={"mu": mean[..., 0, 0]}, num_clusters=rng.integers(1, 4, shape))
    post = Posterior(build(np.zeros((*shape, 1, 1)), mean, y, noise_scale=np.ones((1, 1, 1)), **fields))
    data = post.to_arviz()
    assert_allclose(float(az.summary(data).loc["mu", "mean"]), mean.mean(), atol=0.01)
    loo = az.loo(data)
    assert_allclose(loo.elpd_loo if az.__version__.startswith("0.") else loo.elpd, post.scores().lpml, atol=0.05)
    az.plot_trace(data, var_names=["mu", "y_num_clusters"])
    from matplotlib import pyplot

    assert sum(len(axes.lines) for axes in pyplot.gcf().axes) >= 4
    pyplot.close("all")


def test_a_site_without_a_likelihood_exports_the_rest(az):
    draws = edited(random_draws(), form="latent", obs=None, normal_likelihood=False, noise_scale=None)
    data = Posterior(draws).to_arviz()
    assert "log_likelihood" not in data
    assert_allclose(data.posterior["rho"], draws.sites.samples["rho"])


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"furbi-numpyro\[arviz\]"):
        Posterior(random_draws()).to_arviz()
