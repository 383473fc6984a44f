"""The built-in models against a known truth: small groups, and holes that depend on another column."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import furbi_numpyro as furbi
from tests.built_in_cases import SHORT

LONGER = SHORT | {"num_samples": 600}
GROUP = np.arange(20).repeat(5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
@pytest.mark.parametrize(
    "fit", [furbi.fit_groups, lambda y, group, **options: furbi.fit_table(pd.DataFrame({"y": y}), group, **options)]
)
def test_small_groups_are_shrunk_and_covered(fit):
    covered, errors = [], []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        truth = 0.4 * rng.normal(size=20)
        y = truth[GROUP] + rng.normal(size=100)
        means = np.asarray(fit(y, GROUP, **LONGER).to_arviz(log_likelihood=False).posterior["y_mean"]).reshape(-1, 20)
        lower, upper = np.quantile(means, [0.025, 0.975], 0)
        covered.append((lower < truth) & (truth < upper))
        errors.append([means.mean(0) - truth, y.reshape(20, 5).mean(1) - truth])
    # Four standard errors of a share of 200. Fixed centres cover under 80%.
    assert np.mean(covered) > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 200)
    # The best shrinkage leaves 0.44 of the squared error of a group's own mean, with a standard error of 0.05.
    ours, own = np.square(errors).mean((0, 2))
    assert ours / own < 0.44 + 4 * 0.05


@pytest.mark.slow
def test_a_confounder_of_three_levels_is_adjusted_for():
    gaps = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        level = rng.integers(3, size=320)
        effect = rng.permutation([-1.0, 0.0, 1.0])[level]
        treated = rng.random(320) < special.expit(1.5 * effect)
        frame = pd.DataFrame({"clinic": np.array(list("abc"))[level], "y": 2 * effect + rng.normal(size=320)})
        ours = furbi.fit_table(frame, treated, **LONGER).contrast(True, False, [], column="y", given=frame[["clinic"]])
        gaps.append(ours["mean"]["mean"] - np.linalg.lstsq(np.c_[treated, np.eye(3)[level]], frame.y)[0][0])
    # The gap to least squares deviates by 0.045. Clusters in place of effects leave one of 0.13.
    assert np.mean(gaps) == pytest.approx(0, abs=4 * 0.045 / np.sqrt(8))


@pytest.mark.slow
def test_a_binary_confounder_is_adjusted_for():
    gaps = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        treated = rng.random(320) < 0.5
        smokes = rng.random(320) < np.where(treated, 0.8, 0.2)
        frame = pd.DataFrame({"smokes": smokes, "y": 6 * smokes + rng.normal(size=320)})
        ours = furbi.fit_table(frame, treated, **LONGER).contrast(True, False, [], column="y", given=frame[["smokes"]])
        gaps.append(ours["mean"]["mean"] - np.linalg.lstsq(np.c_[treated, smokes, ~smokes] * 1.0, frame.y)[0][0])
    # The gap to least squares deviates by 0.04. A latent correlation in place of effects leaves one of 0.12.
    assert np.mean(gaps) == pytest.approx(0, abs=4 * 0.04 / np.sqrt(6))


@pytest.mark.slow
def test_a_binary_outcome_that_has_effects_is_adjusted():
    rng = np.random.default_rng(0)
    age = rng.normal(size=2000)
    treated = rng.random(2000) < special.expit(1.5 * age)
    frame = pd.DataFrame({"age": age, "ill": rng.random(2000) < special.expit(1.5 * age - 0.7 * treated)})
    post = furbi.fit_table(frame, treated, **LONGER)
    truth = (special.expit(1.5 * age[:200] - 0.7) - special.expit(1.5 * age[:200])).mean()
    assert post._draws.observation.num_factors == 1
    effect = post.contrast(True, False, [], column="ill", given=frame[["age"]][:200])["mean"]
    # A logistic regression has a standard error of 0.022 here. The unadjusted contrast is 0.3 higher.
    assert effect["mean"] == pytest.approx(truth, abs=4 * 0.022) and effect["sd"] == pytest.approx(0.022, rel=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"group": "school"}, {"kinds": {"school": "nominal"}}])
def test_a_column_that_whole_schools_lack_follows_their_other_columns(options):
    rng = np.random.default_rng(5)
    school = np.arange(30).repeat(8)
    wealth = np.linspace(-2, 2, 30)[school]
    y = 15 * wealth + rng.normal(0, 3, 30)[school] + rng.normal(0, 6, 240)
    gone = np.isin(school, [1, 3, 5, 24, 26, 28])
    frame = pd.DataFrame({"school": school, "wealth": wealth + rng.normal(0, 0.3, 240), "y": np.where(gone, np.nan, y)})
    imputed = furbi.fit_table(frame, **options, **LONGER | {"num_samples": 2000}).impute().mean[gone, -1]
    # The other schools give the slope with a standard error of 0.8. Uncorrelated centres give a slope near zero.
    assert np.polyfit(wealth[gone], imputed, 1)[0] == pytest.approx(15, abs=4 * 0.8)


@pytest.mark.xdist_group("estimators")
def test_holes_that_depend_on_another_column_are_no_cluster():
    """The table has the shape of those of the estimators' tests, and shares their compiled sampler."""
    x, other, noise = np.random.default_rng(0).normal(size=(3, 60))
    gone = x > 0.4
    post = furbi.fit_table(np.c_[x, other, np.where(gone, np.nan, x + 0.3 * noise)], **LONGER)
    assert post.group_labels == ((),) and "z" not in post.samples and post.partition().max() == 0
    # A line through the other rows predicts the mean of the holes with a standard error of 0.13. They lie 1.6 higher.
    assert (post.impute().mean[gone, 2] - x[gone]).mean() == pytest.approx(0, abs=4 * 0.13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": "random"}, '`missing` must be "at random" or "informative"'),
        ({"missing": "informative", "group": np.arange(40) % 2}, "takes no `group`"),
        ({"group": "a"}, "`a` looks continuous"),
    ],
)
def test_what_makes_no_model_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        furbi.fit_table(pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"]), **options)
