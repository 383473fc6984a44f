"""What the pictures show, read back from their artists."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure

import furbi_numpyro as furbi
from furbi_numpyro import plots
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.tables.affine import Affine
from tests.posterior.builders import as_patterns, edited, fixed, random_draws, with_callable, with_units

CLUSTER = np.array([0, 1, 1, 0, 0, 1, 0])
GROUP = np.array([0, 0, 0, 0, 1, 1, 1])
Y = np.array([-2.1, 1.8, 2.2, -1.9, 2.0, -2.0, 2.3])


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.subplots()
    figure.draw_without_rendering()  # Bad text or limits only fail when they are laid out.


@pytest.fixture(scope="module")
def returns():
    """Two clusters whose values have opposite signs in the two groups."""
    draws = fixed([[0.5, 0.5]], [[-2, 2], [2, -2]], Y, GROUP, num_draws=4, scale=0.5)
    units = Affine(np.array(100.0), np.array(10.0), ("return",))
    labels = np.tile(CLUSTER, (1, 4, 1))
    return Posterior(edited(draws, labels=labels, group_labels=("stocks", "bonds"), encoding=units))


@pytest.fixture(scope="module")
def table():
    return Posterior(with_units(random_draws("scales", group_labels=(("a", "b", "c"), ("a",)))))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def ticks(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def scatters(ax):
    """Each cluster's observed points and then its imputed ones."""
    return [np.asarray(artist.get_offsets()) for artist in ax.collections if isinstance(artist, PathCollection)]


def with_samples(post, **samples):
    return Posterior(edited(post._draws, samples={name: np.asarray(value)[None] for name, value in samples.items()}))


def test_density_shows_each_group_over_its_rows_in_the_users_units(returns, ax):
    assert plots.density(returns, ax=ax) is ax
    assert (legend(ax), ax.get_xlabel()) == (["stocks", "bonds"], "return")
    for code, (line, histogram) in enumerate(zip(ax.lines, ax.patches, strict=True)):
        x, height = line.get_data()
        np.testing.assert_allclose(height, returns.density(x, line.get_label()).mean)
        assert np.trapezoid(height, x) > 0.97
        rows = 100 + 10 * Y[np.equal(GROUP, code)]
        np.testing.assert_allclose(histogram.get_data().edges[[0, -1]], [rows.min(), rows.max()])


def test_density_of_a_column_mixes_the_patterns_of_missing_entries(ax):
    table = Posterior(with_units(as_patterns(random_draws("scales"), "a")))
    grid = np.array([0.0, -1e-6, 1e-6])
    plots.density(table, column="b", prob=0.5, grid=grid, ax=ax)
    band, (line,) = table.density(np.sort(grid), prob=0.5, columns="b"), ax.lines
    np.testing.assert_allclose(line.get_ydata(), band.mean)
    outline = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([outline.min(), outline.max()], [band.lower.min(), band.upper.max()])
    assert ax.get_xlabel() == "b" and "50%" in ax.get_title()


def test_density_of_a_single_row_stays_on_the_scale_of_its_units(returns, ax):
    draws = edited(returns._draws, observed=np.arange(7) == 1, encoding=Affine(np.array(0.0), np.array(1e-8)))
    plots.density(Posterior(draws), ax=ax)
    (histogram,) = ax.patches
    assert histogram.get_data().edges.mean() == pytest.approx(1.8e-8)
    assert np.ptp(ax.get_xlim()) < 1e-7


def test_density_keeps_to_the_support_of_counts(ax):
    draws = fixed([[0.5, 0.5]], [[0.0], [2.0]], np.array([0, 1, 9, 6]), num_draws=4)
    plots.density(Posterior(with_callable(draws, lambda atom, _: dist.Poisson(jnp.exp(atom)))), ax=ax)
    x, probability = ax.lines[0].get_data()
    np.testing.assert_array_equal(x, np.arange(len(x)))
    assert 0.95 < probability.sum() <= 1 and ax.get_ylabel() == "probability"


def test_co_clustering_is_block_diagonal_when_the_partition_is_certain(returns, ax):
    assert plots.co_clustering(returns, ax=ax) is ax
    ordered = np.sort(CLUSTER)
    np.testing.assert_array_equal(ax.images[0].get_array(), ordered[:, None] == ordered)
    assert (ax.get_title(), ticks(ax.xaxis)) == ("Co-clustering", ["0", "1"])


def test_a_subsample_is_noted_in_the_title(returns, ax):
    plots.co_clustering(returns, partition=5 + CLUSTER, max_rows=4, ax=ax)
    assert ax.images[0].get_array().shape == (4, 4)
    assert "4 of 7 rows" in ax.get_title() and ticks(ax.yaxis) == ["5", "6"]


def test_hyper_ties_are_ordered_by_value(returns, ax):
    assert plots.hyper_ties(returns, "stocks", "bonds", ax=ax) is ax
    np.testing.assert_array_equal(ax.images[0].get_array(), [[0, 1, 1], [0, 1, 1], [1, 0, 0], [1, 0, 0]])
    assert "stocks" in ax.get_ylabel() and "bonds" in ax.get_xlabel()
    assert [float(tick) for tick in ticks(ax.xaxis)] == [80, 120, 123]


def test_hyper_ties_of_a_table_are_ordered_by_cluster(table, ax):
    plots.hyper_ties(table, *table.group_labels, ax=ax)
    up, across = (np.argsort(table.partition()[start::2], kind="stable") for start in (0, 1))
    np.testing.assert_allclose(ax.images[0].get_array(), table.hyper_ties(*table.group_labels)[np.ix_(up, across)])


def test_clusters_marks_the_imputed_entries_of_the_chosen_columns(table, ax):
    assert plots.clusters(table, ["c", "a"], partition=CLUSTER, ax=ax) is ax
    filled = table.impute(num_imputations=1)
    for points, rows in zip(scatters(ax), [[0, 3, 4, 6], [], [5], [1, 2]], strict=True):
        np.testing.assert_array_equal(points, filled.mean[rows][:, [2, 0]])
    across, up = (line for a in ax.collections if isinstance(a, LineCollection) for line in a.get_segments())
    np.testing.assert_array_equal(across[:, 0], [filled.lower[2, 2], filled.upper[2, 2]])
    np.testing.assert_array_equal(up[:, 1], [filled.lower[1, 0], filled.upper[1, 0]])
    assert (ax.get_xlabel(), ax.get_ylabel(), legend(ax)) == ("c", "a", ["0 (4)", "1 (3)", "imputed"])


def test_clusters_of_one_column_have_a_strip_for_each_group(returns, ax):
    plots.clusters(returns, ax=ax)
    np.testing.assert_allclose(scatters(ax)[0][:, 0], 100 + 10 * Y[CLUSTER == 0])
    np.testing.assert_array_equal(scatters(ax)[0][:, 1].round(), GROUP[CLUSTER == 0])
    assert ticks(ax.yaxis) == ["stocks", "bonds"]


@pytest.mark.parametrize("columns", [0, None])
def test_many_clusters_lose_no_row(ax, columns):
    draws = fixed([[1.0]], [[[0.0, 0.0]]], np.arange(40.0).reshape(20, 2), num_draws=2)
    plots.clusters(Posterior(draws), columns, partition=np.arange(20), ax=ax)
    assert sum(map(len, scatters(ax))) == 20 and legend(ax)[-1] == "13 more (13)"


@pytest.mark.parametrize("rho", [np.linspace(-0.9, -0.1, 101), np.full(5, -0.5)])
def test_a_scalar_correlation_is_a_histogram(returns, ax, rho):
    assert plots.correlation(with_samples(returns, rho=rho), ax=ax) is ax
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert (legend(ax)[0], ax.get_xlabel()) == ("mean -0.50", "rho")


@pytest.mark.parametrize("form", [np.asarray, np.linalg.cholesky])
def test_a_correlation_matrix_shows_each_pair_by_its_groups(returns, ax, form):
    matrix = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
    post = Posterior(edited(returns._draws, group_labels=("US$", "NZ$", "_^")))
    plots.correlation(with_samples(post, corr=[form(matrix)] * 3), "corr", ax=ax)
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), [0.5, -0.2, 0.1])
    assert ticks(ax.yaxis)[0] == r"US\$ and NZ\$"


def prior_with(corr):
    return furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0, corr))


def test_prior_correlation_draws_a_curve_for_each_prior(ax):
    assert plots.prior_correlation({"repel": prior_with(-0.9), "attract": prior_with(0.5)}, grid=[1, 0], ax=ax) is ax
    # Sheppard's formula for a quadrant.
    at_zero = [line.get_ydata()[0] for line in ax.lines[1:]]
    np.testing.assert_allclose(at_zero, 2 / np.pi * np.arcsin([-0.9, 0.5]), atol=1e-5)
    assert legend(ax) == ["repel", "attract"]


@pytest.mark.parametrize(("priors", "number"), [(prior_with(1), 1), ([prior_with(1), prior_with(0)], 2)])
def test_without_axes_a_new_figure_is_made(priors, number):
    pyplot.switch_backend("agg")
    ax = plots.prior_correlation(priors)
    assert pyplot.fignum_exists(ax.figure.number) and len(ax.lines) == 1 + number
    pyplot.close(ax.figure)


def test_without_matplotlib_the_module_imports_and_names_the_extra():
    code = """
import sys, types
sys.modules["matplotlib"] = None
from furbi_numpyro import plots
plots.prior_correlation(types.SimpleNamespace(measure_correlation=lambda a, b: 0.0))
"""
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "ImportError: `furbi.plots` needs matplotlib" in error and "furbi-numpyro[plots]" in error


def latent(post):
    return Posterior(edited(post._draws, form="latent", obs=None))


def with_groups(post, *labels):
    return Posterior(edited(post._draws, group_labels=labels))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda post: plots.density(post, "gold"), "'gold', a label that the fit does not know"),
        (lambda post: plots.density(post, column="price"), "no column 'price'"),
        (lambda post: plots.density(with_groups(post, *range(8))), "1 to 7 groups, not 8"),
        (lambda post: plots.density(latent(post)), "needs a likelihood"),
        (lambda post: plots.co_clustering(post, max_rows=0), "max_rows"),
        (lambda post: plots.co_clustering(post, partition=[0]), "each of the 7 fitted rows"),
        (lambda post: plots.hyper_ties(with_groups(post, "a", "b", "c"), "a", "c"), "'c' has none"),
        (lambda post: plots.clusters(post, [0, 0]), "none twice"),
        (lambda post: plots.clusters(latent(post)), "needs fixed rows"),
        (lambda post: plots.correlation(with_samples(post, z=[0.5])), r"no site 'rho'.*\['z'\]"),
        (lambda post: plots.correlation(with_samples(post, rho=[3.0])), "does not hold correlations"),
        (lambda post: plots.correlation(with_samples(post, rho=[np.full((2, 2), 0.5)])), "unit diagonal"),
        (lambda post: plots.prior_correlation(post), "must be an NFuRBI"),
        (lambda post: plots.prior_correlation(prior_with(1), grid=[np.nan]), "finite numbers"),
    ],
)
def test_bad_input_is_refused_before_a_figure_is_made(returns, call, message):
    before = pyplot.get_fignums()
    with pytest.raises(ValueError, match=message):
        call(returns)
    assert pyplot.get_fignums() == before


def test_a_scatter_takes_at_most_two_columns():
    with pytest.raises(ValueError, match="one or two columns"):
        plots.clusters(Posterior(random_draws("covariance")), [0, 1, 2])
