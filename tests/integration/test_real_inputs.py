"""The same answer however the data arrive, and a clear message where there is none, at every way in."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpyro.infer import MCMC

import furbi_numpyro as furbi
from furbi_numpyro.gibbs.step import Chain
from furbi_numpyro.sites.model import checks
from furbi_numpyro.sites.model.info import inspect_model
from tests.built_in_cases import (
    NUM_ROWS,
    SHORT,
    assert_same_draws,
    assert_separates,
    clean_groups,
    clean_table,
    incomplete_table,
    two_groups,
)
from tests.posterior.builders import edited

pytestmark = pytest.mark.xdist_group("built_in_models")

UNIX_TIME = 1.7e9
CENTRE = np.zeros(2)


def own_model(y, group):
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(CENTRE, 1.0, 0.5))
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)


def count_model(y, group):
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0), ["a", "b"])
    furbi.sample("y", prior, lambda atom: dist.Poisson(jax.numpy.exp(atom)), group=group, obs=y)


def own_data():
    return np.linspace(-2, 2, 12), np.arange(12) % 2


def run_mcmc(model, *args, kernel=furbi.BlockedGibbs):
    mcmc = MCMC(kernel(model), num_warmup=10, num_samples=50, progress_bar=False)
    mcmc.run(jax.random.key(0), *args)
    return mcmc


class CompilationBegan(Exception):
    pass


@pytest.fixture
def no_compiling(monkeypatch):
    def refuse(*args, **kwargs):
        raise CompilationBegan

    monkeypatch.setattr(Chain, "__init__", refuse)


OWN_ENTRIES = {
    "fit": lambda model, *args: furbi.fit(model, *args, **SHORT),
    "BlockedGibbs": run_mcmc,
    "MarginalGibbs": lambda model, *args: run_mcmc(model, *args, kernel=furbi.MarginalGibbs),
    "FergusonKlassGibbs": lambda model, *args: run_mcmc(model, *args, kernel=furbi.FergusonKlassGibbs),
}
own_entries = pytest.mark.parametrize("enter", OWN_ENTRIES.values(), ids=OWN_ENTRIES)


# Units.


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-8), (0, 1e8), (UNIX_TIME, 1), (0, 1e200)])
def test_units_change_only_the_units_of_the_answers(shift, scale):
    y, group, _ = two_groups()
    post, clean = furbi.fit_groups(shift + scale * y, group, **SHORT), clean_groups()
    assert_same_draws(post, clean)
    expected = clean.log_density(y[:9], 0) - np.log(scale)
    np.testing.assert_allclose(post.log_density(shift + scale * y[:9], 0), expected, atol=1e-4)


@pytest.mark.slow
def test_each_column_may_have_its_own_units():
    table, shift, scale = incomplete_table()[0], np.array([0, 0, UNIX_TIME]), np.array([1e-8, 1e8, 1])
    post = furbi.fit_incomplete(shift + scale * table, **SHORT)
    assert_same_draws(post, clean_table())
    np.testing.assert_allclose((post.impute().mean - shift) / scale, clean_table().impute().mean, atol=1e-4)


# Containers. Each takes whole numbers with NaN for the missing ones.

COLUMNS = {
    "list": lambda y: [None if np.isnan(value) else int(value) for value in y],
    "masked integers": lambda y: np.ma.array(np.nan_to_num(y, nan=-999).astype(int), mask=np.isnan(y)),
    "one column": lambda y: y[:, None],
    "nullable pandas": lambda y: pd.Series(y, index=np.arange(len(y))[::-1] // 2).astype("Int64"),
    "pandas frame": lambda y: pd.DataFrame({"y": y}).astype("Float32"),
    "polars": lambda y: pl.Series("y", y, nan_to_null=True).cast(pl.Int32),
}
TABLES = {
    "lists": lambda table: np.where(np.isnan(table), None, table).tolist(),
    "masked": lambda table: np.ma.array(np.nan_to_num(table, nan=np.inf), mask=np.isnan(table)),
    "nullable pandas": lambda table: pd.DataFrame(table, index=["same"] * len(table)).astype("Float64"),
    "polars": lambda table: pl.DataFrame(table).fill_nan(None),
}


@pytest.fixture(scope="module")
def whole_numbers():
    y, group, _ = two_groups()
    y = np.where(np.arange(NUM_ROWS) % 50 == 3, np.nan, np.round(100 * y))
    return y, group, furbi.fit_groups(y, group, **SHORT)


@pytest.mark.parametrize("wrap", COLUMNS.values(), ids=COLUMNS)
def test_any_column_gives_the_same_fit_and_the_same_scores(whole_numbers, wrap):
    y, group, clean = whole_numbers
    post = furbi.fit_groups(wrap(y), pd.Series(group), **SHORT)
    assert_same_draws(post, clean)
    assert post.labels.shape[-1] == NUM_ROWS
    np.testing.assert_array_equal(post.log_density(wrap(y[:9]), list(group[:9])), clean.log_density(y[:9], group[:9]))


@pytest.mark.parametrize("wrap", TABLES.values(), ids=TABLES)
def test_any_table_gives_the_same_fit_and_the_same_memberships(wrap):
    table, _, cluster = incomplete_table()
    post = furbi.fit_incomplete(wrap(table), **SHORT)
    assert_same_draws(post, clean_table())
    expected = clean_table().classify(table[:9], partition=cluster)
    np.testing.assert_array_equal(post.classify(wrap(table[:9]), partition=cluster), expected)


@pytest.mark.parametrize("wrap", COLUMNS.values(), ids=COLUMNS)
def test_an_own_model_sees_the_same_rows_in_any_column(wrap):
    y, group = np.array([1, np.nan, 0, -2]), pl.Series([True, False, True, False])
    site = inspect_model(own_model, (wrap(y), group), {}).centre.sites["y"]
    np.testing.assert_array_equal(site.obs, y, strict=True)
    np.testing.assert_array_equal(site.group, [1, 0, 1, 0])


@pytest.mark.slow
def test_a_kernel_takes_frames_columns_under_plain_mcmc():
    y, group = pd.Series([3, None, 3, -3] * 5, dtype="Int64"), pl.Series([False, False, False, True] * 5)
    post = furbi.Posterior.from_mcmc(run_mcmc(own_model, y, group), y, group)
    assert post.labels.shape == (1, 50, 20)
    assert post.summary()["mean[0]"]["mean"] > 1 > -1 > post.summary()["mean[1]"]["mean"]


# Groups.


@pytest.mark.parametrize(
    ("labels", "wrap"),
    [
        (("женщины", "男性"), list),
        ((False, True), np.array),
        ((1, 2), np.array),
        (("a", "b"), lambda group: pd.Categorical(group, ["unused", "b", "a"])),
        (("a", "b"), lambda group: pl.Series(group, dtype=pl.Enum(["b", "unused", "a"]))),
    ],
)
def test_any_labels_give_the_same_fit(labels, wrap):
    y, group, _ = two_groups()
    post = furbi.fit_groups(y, wrap([labels[code] for code in group]), **SHORT)
    assert_same_draws(post, clean_groups())
    assert post.group_labels == labels
    np.testing.assert_array_equal(post.log_density(y[:9], labels[1]), clean_groups().log_density(y[:9], 1))


def test_rows_in_any_order_have_the_same_clusters():
    order = np.random.default_rng(0).permutation(NUM_ROWS)
    y, group, cluster = (part[order] for part in two_groups())
    post = furbi.fit_groups(y, group, **SHORT)
    for code in (0, 1):
        assert_separates(post, cluster, group == code)


# Awkward data.


@pytest.mark.parametrize("size", [1, 3])
def test_a_tiny_group_stays_uncertain_and_leaves_the_large_one_alone(size):
    y, group, cluster = two_groups()
    y, group = y - 50 * group, np.arange(NUM_ROWS) < size
    post = furbi.fit_groups(y, group, **SHORT)
    assert_separates(post, cluster, ~group)
    # The tiny group's rows are all in one cluster of unit deviation, and the large group has two more.
    assert np.ptp(np.quantile(post.predict(True), [0.05, 0.95])) > 3.3


def test_a_group_with_nothing_observed_is_kept():
    y, group, cluster = two_groups()
    post = furbi.fit_groups(np.where(group == 1, np.nan, y), group, **SHORT)
    assert_separates(post, cluster, group == 0)
    assert np.isfinite(post.impute().mean).all()


def test_repeated_values_do_not_collapse_the_variances():
    y = np.round(np.random.default_rng(0).normal(0, 1.2, NUM_ROWS))
    y[:12] = np.arange(-6, 6)
    post = furbi.fit_groups(y, two_groups()[1], **SHORT)
    # A density that keeps to the unit steps of the data cannot exceed one.
    assert post.density(np.linspace(-3, 3, 61), 0).upper.max() < 1


@pytest.mark.parametrize("value", [0.0, UNIX_TIME])
def test_rows_that_are_all_equal_predict_their_value(value):
    post = furbi.fit_groups(np.full(NUM_ROWS, value), two_groups()[1], **SHORT)
    assert np.median(post.predict(0)) == pytest.approx(value, rel=1e-6, abs=1e-6)


def test_a_constant_column_changes_nothing():
    table = incomplete_table()[0]
    post = furbi.fit_incomplete(np.insert(table, 1, 42.0, axis=1), **SHORT)
    assert_same_draws(post, clean_table())
    np.testing.assert_array_equal(np.delete(np.delete(post.atoms, 1, -2), 2, -1), clean_table().atoms)
    np.testing.assert_allclose(post.predict()[:, 1], 42.0, rtol=1e-5)
    y, group, _ = two_groups()
    assert_same_draws(furbi.fit_groups(np.column_stack([0 * y, y]), group, **SHORT), clean_groups())


@pytest.mark.parametrize("far", [5e3, 1e6])
def test_a_far_row_gets_a_cluster_of_its_own_and_spares_the_others(far):
    y, group, cluster = two_groups()
    y[0], cluster[0] = far, 3
    with pytest.warns(UserWarning, match="at row 0.*modelled as data"):
        assert_separates(furbi.fit_groups(y, group, **SHORT), cluster, group == 0)
    table, _, cluster = incomplete_table()
    table[1], cluster[1] = far, 2
    with pytest.warns(UserWarning, match="at row 1.*modelled as data"):
        assert_separates(furbi.fit_incomplete(table, **SHORT), cluster)


def test_a_row_with_nothing_observed_is_kept():
    table, complete, _ = incomplete_table()
    table[:, 0], table[1] = complete[:, 0], np.nan
    filled = furbi.fit_incomplete(table, **SHORT).impute()
    assert filled.mean.shape == table.shape
    # It may belong to either cluster.
    assert np.all((filled.lower[1] < [0, -12, 0]) & (filled.upper[1] > [12, 0, 12]))


# Refusals.

BAD_COLUMNS = [
    ([], [], "has no rows"),
    ([1.0, 2.0, 3.0], [0, 1], "lengths differ.* has 3 rows.*`group` has 2 rows"),
    ([1.0, 2.0, 3.0], [0, None, 1], "`group`.*row 1"),
    ([1.0, np.inf, 3.0], [0, 1, 1], "infinite value at row 1.*NaN"),
    ([1.0, 2.0, "n/a"], [0, 1, 1], "'n/a' at row 2"),
    (pd.Series(["1,5", "2,5"]), [0, 1], "row 0.*decimal comma"),
]
NOTHING_OBSERVED = ([np.nan, np.nan], [0, 1], "nothing observed")


@pytest.mark.parametrize(("y", "group", "message"), [*BAD_COLUMNS, NOTHING_OBSERVED])
def test_bad_columns_are_refused_by_every_fit(no_compiling, y, group, message):
    with pytest.raises(ValueError, match=message):
        furbi.fit_groups(y, group)
    for enter in OWN_ENTRIES.values():
        with pytest.raises(ValueError, match=message):
            enter(own_model, y, group)


@pytest.mark.parametrize(("y", "group", "message"), [*BAD_COLUMNS, ([1.0], [2], "2 at row 0.*does not know")])
def test_bad_columns_are_refused_by_the_posterior(y, group, message):
    for method in (clean_groups().log_density, clean_groups().classify):
        with pytest.raises(ValueError, match=message):
            method(y, group)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.empty((0, 3)), "`table` has no rows"),
        (pd.DataFrame({"a": [1, 2], "b": [None, None]}), "`table` has nothing observed in column 'b'"),
        (pl.DataFrame({"a": [1, 2], "b": [0.0, -np.inf]}), "infinite value at row 1, column 'b'"),
        (pl.DataFrame({"a": [1, 2], "b": ["1,5", "2"]}), "row 0, column 'b'.*decimal comma"),
        (pd.DataFrame({"a": [*range(9), 9.97e36]}), "`table` has 9.97e.36 at row 9, column 'a'.*NaN"),
    ],
)
def test_bad_tables_are_refused(no_compiling, table, message):
    with pytest.raises(ValueError, match=message):
        furbi.fit_incomplete(table)


def test_unknown_options_are_refused(no_compiling):
    with pytest.raises(ValueError, match='`covariance` must be "full" or "diagonal"'):
        furbi.fit_incomplete(incomplete_table()[0], "diag")
    with pytest.raises(TypeError, match=r"fit_groups.*'num_draws'.*num_samples"):
        furbi.fit_groups(*own_data(), num_draws=10)


@own_entries
@pytest.mark.parametrize(
    ("y", "group", "message"),
    [
        ([1, -2], ["a", "b"], "negative value -2 at row 1"),
        ([1.5, 2], ["a", "b"], "fractional value 1.5 at row 0"),
        ([1, 2], ["a", "c"], "'c' at row 1, a label that the prior does not know"),
    ],
)
def test_bad_counts_and_unknown_labels_are_refused(no_compiling, enter, y, group, message):
    with pytest.raises(ValueError, match=message):
        enter(count_model, np.array(y), np.array(group))


def test_requests_beyond_the_memory_give_their_size_and_the_alternative(no_compiling):
    with pytest.raises(ValueError, match=r"would take .*B .*`thinning`"):
        furbi.fit_groups(*own_data(), num_samples=10**12)


def test_the_co_clustering_of_a_million_rows_gives_its_size_and_the_alternative():
    million = {"group": np.zeros(10**6, np.int32), "obs": np.zeros(10**6), "labels": None}
    with pytest.raises(ValueError, match=r"would take .* TB .*partition"):
        furbi.Posterior(edited(clean_groups()._draws, **million)).co_clustering()


def test_too_many_imputations_give_their_size_and_the_alternative():
    with pytest.raises(ValueError, match=r"would take .*B .*`num_imputations`"):
        clean_table().impute(num_imputations=10**12)


@own_entries
@pytest.mark.parametrize(
    "base",
    [
        lambda factor: furbi.NormalBase(0.0, 1.0, factor),
        lambda factor: furbi.SharedBase(furbi.MultivariateNormalBase(0.0, factor)),
    ],
    ids=["corr", "covariance"],
)
def test_a_latent_cholesky_factor_is_not_taken_for_its_matrix(no_compiling, enter, base):
    def model(group):
        factor = numpyro.sample("factor", dist.LKJCholesky(2))
        furbi.sample("y", furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), base(factor)), group=group)

    with pytest.raises(ValueError, match="For a Cholesky factor L, pass L @"):
        enter(model, own_data()[1])


def test_a_series_as_a_covariate_is_explained(no_compiling):
    def model(y, exposure, group):
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0))
        furbi.sample("y", prior, lambda atom: dist.Poisson(exposure * jax.numpy.exp(atom)), group=group, obs=y)

    with pytest.raises(ValueError, match="to_numpy"):
        furbi.fit(model, np.arange(4), pd.Series(np.ones(4)), np.arange(4) % 2)


@pytest.mark.parametrize(("name", "remedy"), [("truncation", "Give it to the kernel"), ("rng_key", "`seed`")])
def test_a_keyword_that_went_astray_is_shown_its_place(no_compiling, name, remedy):
    with pytest.raises(TypeError, match=remedy):
        furbi.fit(own_model, *own_data(), **{name: 40})
    with pytest.raises(CompilationBegan):
        furbi.fit(lambda y, group, **_: own_model(y, group), *own_data(), **{name: 40})


def test_the_class_of_the_normal_likelihood_is_refused():
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0))
    with pytest.raises(ValueError, match="Call it"):
        furbi.sample("y", prior, furbi.NormalKernel, group=[0, 1])


# Never silent.


@own_entries
def test_an_own_model_warns_of_rows_far_from_its_base(no_compiling, enter):
    y, group = own_data()
    with pytest.warns(UserWarning, match="Site 'y'.*far outside the base") as caught, pytest.raises(CompilationBegan):
        enter(own_model, y + 1000, group)
    assert {warning.filename for warning in caught} == {__file__}


@own_entries
def test_an_own_model_refuses_rows_that_float32_cannot_resolve(no_compiling, enter):
    y, group = own_data()
    with pytest.raises(ValueError, match="Site 'y': float32 cannot resolve"):
        enter(own_model, y + UNIX_TIME, group)


@pytest.fixture
def any_rows(monkeypatch):
    monkeypatch.setattr(checks, "require_resolved_rows", lambda *_: None)


def test_a_state_that_is_not_finite_is_reported_with_its_iteration(any_rows):
    y, group = own_data()
    y[3] = 1e30
    with pytest.raises(FloatingPointError, match="at iteration 0"):
        furbi.fit(own_model, y.astype(np.float32), group, **SHORT)


@pytest.mark.slow
def test_a_state_that_is_not_finite_is_reported_under_plain_mcmc(any_rows):
    y, group = own_data()
    y[3] = 1e30
    mcmc = run_mcmc(own_model, y, group)
    assert np.isnan(mcmc.get_samples()["y_atoms"]).all()
    with pytest.raises(FloatingPointError, match="at iteration 0"):
        furbi.Posterior.from_mcmc(mcmc, y, group)


def test_the_seed_decides_the_draws():
    first, again, other = (furbi.fit(own_model, *own_data(), seed=seed, **SHORT).atoms for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.any(first == other)


def test_an_argument_edited_in_place_is_new_and_spares_the_earlier_fit():
    y, group = own_data()
    before = furbi.fit(own_model, y, group, **SHORT)
    y += 3
    after = furbi.fit(own_model, y, group, **SHORT)
    np.testing.assert_array_equal(after.atoms, furbi.fit(own_model, own_data()[0] + 3, group, **SHORT).atoms)
    np.testing.assert_array_equal(before.log_cpo(), furbi.fit(own_model, *own_data(), **SHORT).log_cpo())


def test_a_frame_edited_in_place_is_new():
    frame = pd.DataFrame(incomplete_table()[0] ** 3)
    furbi.fit_incomplete(frame, **SHORT)
    frame.iloc[:] = incomplete_table()[0]
    assert_same_draws(furbi.fit_incomplete(frame, **SHORT), clean_table())


def test_an_array_that_the_model_closes_over_is_new_once_edited():
    y, group = own_data()
    before = furbi.fit(own_model, y, group, **SHORT)
    CENTRE[:] = 4.0
    try:
        after = furbi.fit(own_model, y, group, **SHORT)
    finally:
        CENTRE[:] = 0.0
    # Most atoms are empty, and so draws from the base.
    assert np.median(after.atoms) - np.median(before.atoms) > 3


@pytest.mark.slow
def test_plain_mcmc_sees_an_edit_in_place():
    y, group = own_data()
    mcmc = MCMC(furbi.BlockedGibbs(own_model), num_warmup=10, num_samples=50, progress_bar=False)
    mcmc.run(jax.random.key(0), y, group)
    y += 3
    mcmc.run(jax.random.key(0), y, group)
    expected = run_mcmc(own_model, y.copy(), group).get_samples()["y_atoms"]
    np.testing.assert_array_equal(mcmc.get_samples()["y_atoms"], expected)


@pytest.mark.slow
def test_a_covariate_that_the_likelihood_closes_over_is_new_once_edited():
    offset = np.zeros(12)

    def model(y, group):
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 5.0))
        furbi.sample("y", prior, lambda atom: dist.Normal(atom + offset, 1.0), group=group, obs=y)

    before = furbi.fit(model, *own_data(), **SHORT)
    offset += 10
    after = furbi.fit(model, *own_data(), **SHORT)
    first_rows = (post.atoms[0, np.arange(200), post.labels[0, :, 0], 0].mean() for post in (before, after))
    assert np.subtract(*first_rows) > 5
