"""What the built-in models find, and in which terms they answer."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import furbi_numpyro as furbi
from furbi_numpyro.run import compile as programs
from furbi_numpyro.tables import scales
from furbi_numpyro.tables.columns.numeric import Numeric
from furbi_numpyro.tables.models import OwnShare
from tests.built_in_cases import SHORT, assert_separates, clean_groups, clean_table, incomplete_table, two_groups

pytestmark = pytest.mark.xdist_group("built_in_models")


@pytest.mark.parametrize("sign", [1, -1])
def test_rho_tells_like_groups_from_mirrored_ones_whatever_their_shift(sign):
    y, group, _ = two_groups(sign)
    rho = furbi.fit_groups(y, group, **SHORT | {"num_samples": 2000}).samples["rho"]
    assert sign * np.median(rho) > 0.5


@pytest.mark.slow
def test_a_few_small_groups_are_fitted_without_divergences():
    # At NumPyro's usual acceptance rate, most such fits have some.
    group = np.repeat(np.arange(4), 10)
    for seed in range(6):
        y = group - np.random.default_rng(seed).exponential(size=40) * 2.0**group
        post = furbi.fit_groups(y, group, seed=seed, progress_bar=False)
        assert not any("diverged" in warning for warning in post.summary().warnings)


def test_densities_are_in_the_units_of_the_data():
    y, group, cluster = two_groups()
    grid = np.linspace(-40, 120, 1601)
    for code in (0, 1):
        mass = 0.1 * clean_groups().density(grid, code).mean
        assert_separates(clean_groups(), cluster, group == code)
        # A few rows' worth of mass stays with the prior, whose tails leave the grid.
        assert mass.sum() == pytest.approx(1, abs=0.01)
        assert mass @ grid == pytest.approx(y[group == code].mean(), abs=y[group == code].std() / np.sqrt(166))


@pytest.mark.slow
def test_three_groups_of_two_columns_have_a_correlation_matrix():
    rng = np.random.default_rng(2)
    group, cluster = np.tile(["c", "a", "b"], 50), np.repeat([0, 1, 2], [90, 45, 15])
    means = np.array([[0, 0], [12, -12], [24, 12]])[cluster] * np.where(group == "c", -1, 1)[:, None]
    frame = pd.DataFrame(rng.normal(means), columns=["u", "v"]).mask(np.arange(300).reshape(-1, 2) % 41 == 0)
    post = furbi.fit_groups(frame, group, **SHORT | {"num_samples": 1000})
    assert post.group_labels == ("a", "b", "c")
    assert set(post.samples) == {"theta", "z", "corr", "kappa", "spread", "extra_df"}
    np.testing.assert_array_equal(np.sign(post.samples["corr"].mean((0, 1))), np.outer([1, 1, -1], [1, 1, -1]))
    assert "mean[c,v]" in post.summary()


@pytest.mark.slow
def test_one_group_with_more_columns_than_rows():
    y = np.random.default_rng(3).normal(100.0, 5.0, (4, 6))
    post = furbi.fit_groups(y, ["only"] * 4, **SHORT)
    assert set(post.samples) == {"theta", "kappa", "spread", "extra_df"}
    assert np.all(np.abs(np.median(post.predict(), 0) - y.mean(0)) < y.std(0))
    assert post.log_density(y).min() > post.log_density(y + 50).max()


@pytest.mark.slow
def test_dozens_of_groups_share_one_correlation():
    rng = np.random.default_rng(4)
    group, cluster = np.repeat(np.arange(30), 20), np.tile(np.repeat([0, 1], [14, 6]), 30)
    post = furbi.fit_groups(rng.normal(10.0 * cluster + group), group, **SHORT)
    assert np.median(post.samples["rho"]) > 0.5
    assert_separates(post, cluster, group == 7)


def test_full_covariances_impute_from_the_other_columns():
    table, complete, cluster = incomplete_table()
    filled, missing = clean_table().impute(), np.isnan(table)
    assert_separates(clean_table(), cluster)
    np.testing.assert_allclose(filled.mean[~missing], table[~missing], atol=1e-12)
    # Given two columns the third has deviation 0.54, against 1 alone. Both bounds are three standard errors of 40.
    assert np.sqrt(np.mean((filled.mean - complete)[missing] ** 2)) < 0.54 * (1 + 3 / np.sqrt(80))
    assert ((filled.lower < complete) & (complete < filled.upper))[missing].mean() > 0.95 - 3 * np.sqrt(0.0475 / 40)


@pytest.mark.slow
# After so short a warm-up, a step of the inner NUTS may diverge at the outlier.
@pytest.mark.filterwarnings("ignore:The update of the model's parameters diverged in 1 of")
def test_the_diagonal_model_learns_each_columns_noise_despite_an_outlier_and_a_constant_column():
    table, _, cluster = incomplete_table()
    deviation = np.array([0.5, 1.0, 2.0])
    table = 0 * table + np.random.default_rng(5).normal(30.0 * cluster[:, None] * [1, -1, 1], deviation)
    table[1] = 5000.0
    with pytest.warns(UserWarning, match="has 5000 at row 1"):
        post = furbi.fit_incomplete(np.column_stack([table, np.full(120, 7.0)]), "diagonal", **SHORT)
    assert_separates(post, np.where(np.arange(120) == 1, 2, cluster))
    assert post.samples["column_corr"].shape[2:] == (3, 3)
    new = post.predict(num_draws=4000)
    np.testing.assert_allclose(new[:, 3], 7.0, rtol=1e-4)
    lower, upper = np.quantile(new[np.abs(new[:, 0]) < 10, :3], [0.1587, 0.8413], axis=0)
    # Three standard errors of a deviation from 100 values, and of its quantiles from 2,000 draws.
    np.testing.assert_allclose((upper - lower) / 2, deviation, rtol=3 * np.sqrt(1 / 200 + 1 / 2000))


def test_patterns_are_named_by_their_missing_columns(tmp_path):
    table, complete, _ = incomplete_table()
    assert clean_table().group_labels == ((),)
    table[np.isfinite(table).all(1), 2] = np.nan
    post = furbi.fit_incomplete(pd.DataFrame(table, columns=["a", "b", "c"]), missing="informative", **SHORT)
    assert post.group_labels == ((), ("c",), ("b",), ("a",))
    assert post.impute().columns == ("a", "b", "c")
    post.save(tmp_path / "fit")
    np.testing.assert_array_equal(furbi.load(tmp_path / "fit").log_density(complete), post.log_density(complete))


def test_new_data_of_about_the_same_size_does_not_compile_again(monkeypatch):
    clean_groups(), furbi.fit_incomplete(incomplete_table()[0], missing="informative", **SHORT)
    monkeypatch.delattr(programs, "_compile")
    y, group, _ = two_groups(-1)
    fewer = furbi.fit_groups(y[3:] ** 2, np.where(group[3:], "x", "y"), **SHORT)
    assert fewer.group_labels == ("x", "y") and len(fewer.partition()) == len(y) - 3
    table, complete, _ = incomplete_table()
    table[:, 0] = complete[:, 0]
    post = furbi.fit_incomplete(table, missing="informative", **SHORT)
    assert post.log_weights.shape[2] == len(post.group_labels) == 3


def test_the_priors_correlation_survives_gaps_and_an_outlier():
    truth = np.array([[1.0, 0.9, -0.5], [0.9, 1.0, -0.5], [-0.5, -0.5, 1.0]])
    rng = np.random.default_rng(6)
    rows = np.where(rng.random((2000, 3)) < 0.3, np.nan, rng.multivariate_normal(np.zeros(3), truth, 2000))
    rows[0] = 1e6
    # Each pair is seen together in about 1,000 rows.
    assert np.all(np.abs(scales.correlation(rows) - truth) <= 3 * (1 - truth**2) / np.sqrt(1000) + 1e-12)


def widths_in_the_sampler(column):
    coding = Numeric.straight("y", column, 0.0, 1.0)
    return np.diff(coding.coarsened(column, coding.encode(column)[0]))[:, 0, 0]


def test_a_rounded_value_is_the_interval_that_rounds_to_it():
    np.testing.assert_allclose(widths_in_the_sampler(np.array([0.0, 0.0, 0.25, 0.5, 0.5, 0.75])), 0.25)


def test_a_heap_is_as_wide_as_would_hold_its_rows():
    column = np.random.default_rng(7).normal(size=10_000)
    column[:5000] = column[:5000].round(1)
    widths = widths_in_the_sampler(column)
    # Half the rows of a step of 0.1 lie on its heap. A central heap has some 200, whose count varies by 7%.
    np.testing.assert_allclose(widths[:5000][np.abs(column[:5000]) < 0.5], 0.05, rtol=4 * 0.07)
    assert not widths[5000:].any()


@pytest.mark.parametrize(
    ("draw", "means"),
    [
        (lambda rng, group: rng.random(len(group)) < 0.1 + 0.2 * group, [0.1, 0.3]),
        (lambda rng, group: rng.poisson(0.5 + group), [0.5, 1.5]),
        (lambda rng, group: rng.poisson(5 + 3 * group), [5, 8]),
        pytest.param(
            lambda rng, group: rng.exponential(2, len(group)) * (rng.random(len(group)) < 0.4 + 0.3 * group),
            [0.8, 1.4],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_discrete_or_heaped_column_keeps_to_its_values(draw, means):
    group = np.arange(400) % 2
    y = draw(np.random.default_rng(0), group).astype(float)
    post = furbi.fit_groups(y, group, **SHORT | {"num_samples": 1000})
    for code, mean in enumerate(means):
        own = y[group == code]
        new = np.ravel(post.predict(code, 4000))
        # The posterior differs from the rows by less than their own standard error, and the truth by less than four.
        error = own.std() / np.sqrt(len(own))
        assert (
            abs(post.summary()[f"mean[{code},0]"]["mean"] - own.mean()) < error and abs(new.mean() - mean) < 4 * error
        )
        assert new.min() >= 0 and (y % 1).any() == (new % 1).any()
        assert abs(np.mean(new == 0) - np.mean(own == 0)) < 1 / np.sqrt(len(own))


@pytest.mark.parametrize("b", [1.0, 2.0, 31.0])
def test_the_prior_of_z_is_a_beta(b):
    z = np.array([0.0, 1e-6, 0.3, 0.999, 1.0], np.float32)
    np.testing.assert_allclose(OwnShare(b).log_prob(z), scipy.stats.beta(1, b).logpdf(z.astype(float)), atol=1e-4)
