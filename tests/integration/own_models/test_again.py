"""Answers that run the model again take each thing for what it is, or refuse."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import log_likelihood
from scipy import special, stats

import furbi_numpyro as furbi
from tests.integration.own_models.common import GROUP, NOISE, UNIT, X, dirichlet, fit, one_group

ARM = np.array(["placebo", "drug"])[GROUP]
Y = 3.0 * GROUP + X + 0.4 * NOISE
# A model may read this, though it is not among its arguments.
SETTINGS = {"noise": 0.4}


def trial(y, x, arm, prepare=lambda x: x):
    kernel = furbi.NormalKernel(SETTINGS["noise"], offset=numpyro.sample("slope", dist.Normal()) * prepare(x))
    furbi.sample("y", dirichlet(furbi.NormalBase(0.0, 3.0), np.unique(arm)), kernel, group=arm, obs=y)


@pytest.fixture(scope="module")
def post():
    return fit(trial, Y, X, ARM, num_samples=200)


def test_groups_are_matched_by_label_in_any_subset(post):
    by_numpyro = log_likelihood(trial, post.get_samples(), Y, X, ARM)["y"]
    expected = special.logsumexp(by_numpyro, 0) - np.log(200)
    for rows in [0, 2], [1], [5, 0, 3]:
        assert_allclose(post.at(Y[rows], X[rows], ARM[rows]).log_density(), expected[rows], atol=1e-4)


def test_a_group_that_was_not_fitted_is_refused(post):
    with pytest.raises(ValueError, match=r"no draws of the group 'surgery'.*needs no rows"):
        post.at(None, X[:1], np.array(["surgery"]))


def test_a_column_of_covariates_is_refused(post):
    with pytest.raises(ValueError, match="shape"):
        post.at(None, X[:3, None], ARM[:3])


def test_a_variable_that_changed_since_the_fit_is_refused(post, monkeypatch):
    monkeypatch.setitem(SETTINGS, "noise", 2.0)
    with pytest.raises(ValueError, match="no longer as it was fitted"):
        post.at(None, X, ARM)


def test_a_saved_fit_takes_only_its_own_arguments(post, tmp_path):
    post.save(tmp_path / "fit")
    saved = furbi.load(tmp_path / "fit")
    assert_allclose(saved.with_model(trial, Y, X, ARM).log_cpo(), post.log_cpo(), atol=1e-5)
    with pytest.raises(ValueError, match="fitted"):
        saved.with_model(trial, Y, X[::-1], ARM)


@pytest.mark.parametrize(
    "prepare",
    [lambda x: x - x.mean(), pytest.param(lambda x: jnp.asarray(x) / jnp.abs(x).max(), marks=pytest.mark.slow)],
)
def test_a_quantity_that_is_computed_across_rows_is_refused_for_other_rows(prepare):
    post = fit(partial(trial, prepare=prepare), Y, X, ARM, num_samples=200)
    with pytest.raises(ValueError, match="depends on the other rows"):
        post.at(None, np.array([2.0, 5.0]), ARM[:2])
    assert post.at(None, X, ARM[::-1]).mean().mean.shape == (48,)


def at_known_draws(model, *args):
    """Only the model's structure matters here."""
    return fit(model, *args, num_warmup=5, num_samples=10)


def coded(frame):
    effects = numpyro.sample("effects", dist.Normal().expand([3]).to_event())
    offset = effects[pd.factorize(frame["arm"])[0]] + effects[2] * np.asarray(frame["x"] > frame["x"].median())
    kernel = furbi.NormalKernel(0.4, offset=offset)
    furbi.sample("y", dirichlet(furbi.NormalBase(0.0, 3.0)), kernel, group=one_group(frame), obs=frame.get("y"))


def test_codes_and_thresholds_from_the_rows_are_refused_where_they_would_change():
    frame = pd.DataFrame({"y": Y, "x": X, "arm": ARM})
    post = at_known_draws(coded, frame)
    for changed in frame[::-1], frame.assign(x=X + 0.3):
        with pytest.raises(ValueError, match="depends on the other rows"):
            post.at(changed.drop(columns="y"))
    order = np.r_[0, np.arange(47, 0, -1)]
    assert_allclose(post.at(frame.iloc[order]).log_density(), post.at(frame).log_density()[order], atol=1e-5)


def visits(y, x, subject, ward, size):
    unit, subjects = pd.factorize(subject)
    level = furbi.sample("level", dirichlet(furbi.NormalBase(0.0, 1.0)), group=one_group(subjects))
    slope = numpyro.sample("slope", dist.Normal())
    wards = numpyro.sample("wards", dist.Normal(slope * size).to_event())
    within = x - pd.Series(x).groupby(unit).transform("mean").to_numpy()
    numpyro.sample("y", dist.Normal(level[unit] + wards[ward] + slope * within), obs=y)


def test_what_is_computed_within_a_unit_is_accepted_and_what_would_be_ignored_is_not():
    ward = UNIT % 3
    post = at_known_draws(visits, Y, X, UNIT, ward, np.ones(3))
    everyone = post.at(Y, X, UNIT, ward, np.ones(3)).log_density()
    assert_allclose(post.at(Y[4:8], X[4:8], UNIT[4:8] + 99, ward[4:8], np.ones(3)).log_density(), everyone[4:8], 1e-5)
    with pytest.raises(ValueError, match="keeps the draws of the latent site 'wards'"):
        post.at(None, X, UNIT, ward, np.zeros(3))
    for y in Y[:, None], Y[:1]:
        with pytest.raises(ValueError, match="one response for each row"):
            post.at(y, X, UNIT, ward, np.ones(3))


@pytest.mark.slow
def test_computed_weights_are_computed_again():
    def model(y, x):
        weights = furbi.FiniteWeights(jnp.stack([0 * x, numpyro.sample("slope", dist.HalfNormal(3.0)) * x], 1))
        prior = furbi.NFuRBI(weights, furbi.SharedBase(dist.Normal(0.0, 3.0)), len(x))
        furbi.sample("y", prior, furbi.NormalKernel(0.4), group=np.arange(len(x)), obs=y)

    post = fit(model, 2 * np.sign(X) + 0.4 * NOISE, X)
    new = np.array([2.0, 2.0, -2.0]), np.array([-1.0, 1.5, 0.2])
    atoms = post.atoms[0, :, :, 0]
    share = special.expit(post.samples["slope"][0][:, None] * new[1])
    first, second = (stats.norm.pdf(new[0], atoms[:, k, None], 0.4) for k in (0, 1))
    assert_allclose(post.at(*new).log_density(), np.log(((1 - share) * first + share * second).mean(0)), atol=1e-3)


def test_a_unit_leaves_with_its_own_sites_and_a_new_one_draws_them():
    """The atoms are all but zero, so a unit's rows are jointly normal whatever the others are."""

    def model(y, unit, group):
        with numpyro.plate("units", len(group)):
            level = furbi.sample("level", dirichlet(furbi.NormalBase(0.0, 1e-4)), group=group)
            own = numpyro.sample("own", dist.Normal())
        numpyro.sample("y", dist.Normal((level + own)[unit], 0.5), obs=y)

    y = X[UNIT] + 0.5 * NOISE
    post = fit(model, y, UNIT, np.zeros(12, int))
    exact = stats.multivariate_normal(np.zeros(4), 1 + 0.25 * np.eye(4)).logpdf(y.reshape(12, 4))
    # The integral over the own site is refined until its error is 0.03.
    assert_allclose(post.log_cpo(), exact, atol=0.1)
    # A probability from 1,000 draws has a standard error of at most 0.016.
    below = post.at(None, np.array([0]), np.array([0])).cdf([1.0]).mean
    assert_allclose(below, stats.norm.cdf(1.0, 0.0, np.sqrt(1.25)), atol=4.5 * 0.016)


FAR = np.vstack([0.1 * np.column_stack([X, NOISE, X[::-1]])[:9], [12.0, -9.0, np.nan]])
LINE = np.column_stack([np.ones(10), 2020 + X[:10]])


def student(y, scale, df):
    return stats.multivariate_t(np.zeros(len(y)), scale, df).logpdf(y)


LONE = [
    (
        furbi.MultivariateNormalBase(0.0, np.eye(3) + 1),
        furbi.NormalKernel(np.array([0.1, 0.2, 0.3])),
        FAR,
        stats.multivariate_normal(np.zeros(2), np.diag([1.01, 1.04]) + 1).logpdf(FAR[-1, :2]),
    ),
    (
        furbi.NormalInverseGammaBase(0.0, 0.1, 30.0, 0.3),
        furbi.NormalKernel(),
        FAR,
        student([12.0], 0.11, 60) + student([-9.0], 0.11, 60),
    ),
    (
        furbi.NormalInverseWishartBase(0.0, 0.1, 42.0, 0.4 * np.eye(3)),
        furbi.NormalKernel(),
        FAR,
        student(FAR[-1, :2], 0.11 * np.eye(2), 40),
    ),
    (
        furbi.MultivariateNormalBase(0.0, np.diag([1.0, 1e-7])),
        furbi.LinearKernel(LINE, 0.1),
        FAR[:, 0],
        stats.norm.logpdf(12.0, 0.0, np.sqrt(1.01 + 1e-7 * LINE[-1, 1] ** 2)),
    ),
    (
        furbi.RegressionBase(0.0, np.diag([10.0, 1e-7]), 30.0, 0.3),
        furbi.LinearKernel(LINE),
        FAR[:, 0],
        student([12.0], 0.01 * (11 + 1e-7 * LINE[-1, 1] ** 2), 60),
    ),
]


@pytest.mark.parametrize(
    ("base", "kernel", "y", "expected"), [LONE[0], *(pytest.param(*each, marks=pytest.mark.slow) for each in LONE[1:])]
)
def test_a_lone_row_is_scored_under_the_base(base, kernel, y, expected):
    post = fit(lambda: furbi.sample("y", dirichlet(base, theta=2.0), kernel, group=one_group(y), obs=y))
    # The row opens a cluster with the chance 2 / 11. The reciprocal of a Beta(3, 9) weight deviates by 0.9 of its mean.
    assert post.log_cpo()[-1] == pytest.approx(np.log(2 / 11) + expected, abs=4.5 * 0.9 / np.sqrt(1000))


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [furbi.NormalKernel(1.0), dist.Normal])
def test_the_only_row_of_a_group_is_scored_under_a_vague_base(likelihood):
    """The groups' values are independent, so the row's density is that under the base whichever atom it is on."""
    y = np.r_[NOISE[:5], 4.0]
    prior = dirichlet(furbi.NormalBase(0.0, 300.0, 0.0), 2, theta=2.0)
    post = fit(lambda: furbi.sample("y", prior, likelihood, group=np.arange(6) // 5, obs=y), num_samples=8000)
    # The row is alone in two draws of seven, and some 500 empty atoms suit it, which makes an error of 0.06.
    assert post.log_cpo()[-1] == pytest.approx(stats.norm.logpdf(4.0, 0.0, 300.0), abs=4.5 * 0.06)


@pytest.mark.slow
def test_a_lone_row_with_no_closed_form_is_refused():
    y = np.array([1, 0, 2, 1, 3, 150])
    post = fit(lambda: furbi.sample("y", dirichlet(dist.Gamma(2.0).expand([1])), dist.Poisson, group=0 * y, obs=y))
    with pytest.raises(ValueError, match="row 5 is usually alone"):
        post.scores()


def test_units_keep_their_groups_under_a_law_whose_support_has_no_row_of_ones():
    def topics(y, group):
        shares = furbi.sample("shares", dirichlet(dist.Dirichlet(jnp.ones(3)).expand([2]), 2), group=group)
        numpyro.sample("y", dist.Multinomial(8, shares), obs=y)

    post = fit(topics, np.array([[7, 1, 0], [0, 1, 7]])[GROUP[:12]], GROUP[:12], num_samples=200)
    first, second = post.at(None, np.arange(2)).predict(2000).mean(0)[:, 0]
    # The posterior means are near 6.4 and 0.6, and a simulated count deviates by less than 2.
    assert first > 5.5 and second < 1.5
