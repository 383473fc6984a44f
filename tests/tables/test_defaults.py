"""Tables whose truth is known, on which a simpler model of `fit_table` would be wrong."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import furbi_numpyro as furbi
from tests.built_in_cases import SHORT

STORED = Path(__file__).parents[1] / "data"
LONGER = SHORT | {"num_warmup": 300, "num_samples": 600}
pytestmark = pytest.mark.filterwarnings("ignore:The fit of the data")


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack(columns).astype(float), y)[0][0]


@pytest.mark.slow
def test_a_confounder_of_twelve_levels_with_holes():
    rng = np.random.default_rng(0)
    level = rng.integers(12, size=600)
    effect = rng.permutation(np.linspace(-2, 2, 12))[level]
    arm = 1 * (rng.random(600) < special.expit(effect))
    whole = pd.DataFrame({"clinic": [chr(97 + k) for k in level], "y": effect + rng.normal(size=600)})
    frame = whole.assign(clinic=whole.clinic.mask(rng.random(600) < 0.1))
    post = furbi.fit_table(frame, arm, **LONGER)
    # The holes cost a tenth of the rows, which moves the estimate by a third of its standard error of 0.1.
    adjusted = post.contrast(1, 0, [], column="y", given=frame[["clinic"]])["mean"]["mean"]
    assert adjusted == pytest.approx(least_squares(whole.y, arm, np.eye(12)[level]), abs=4 * 0.033)
    # The groups' own means rest on their shares of the levels, and are known from all the rows.
    unadjusted = post.contrast(1, 0, [], column="y")["mean"]
    assert unadjusted["mean"] == pytest.approx(np.diff(whole.y.groupby(arm).mean())[0], abs=unadjusted["sd"])
    assert unadjusted["sd"] == pytest.approx(np.hypot(*whole.y.groupby(arm).sem()), rel=0.2)


@pytest.mark.slow
def test_forty_groups_of_eleven_columns_keep_their_own_means(tmp_path):
    group, truth = np.arange(400) % 40, np.linspace(-1.5, 1.5, 40)
    table = np.random.default_rng(0).normal(size=(400, 11))
    table[:, 0] += truth[group]
    table[::7, 0] = np.nan
    furbi.fit_table(table, group, **LONGER).save(tmp_path / "fit")
    post = furbi.load(tmp_path / "fit")
    means = post.group_table(column=0).to_frame()
    assert np.mean((means.lower < truth) & (truth < means.upper)) > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 40)
    assert np.mean(means.upper - means.lower) < 1.5
    # Each group's mean has an error of a third, where the true means deviate by 0.9.
    assert np.corrcoef(post.impute().mean[::7, 0], truth[group[::7]])[0, 1] > 0.85
    assert post.predict([39])[:, 0].mean() == pytest.approx(means["mean"][39], abs=4 * 1.1 / np.sqrt(1000))


@pytest.mark.slow
def test_holes_in_the_given_rows_leave_the_adjustment():
    rng = np.random.default_rng(0)
    arm = np.arange(600) % 2
    x = rng.normal(size=600) + arm
    frame = pd.DataFrame({"x": np.where(rng.random(600) < 0.4, np.nan, x), "y": 2 * x + rng.normal(0, 0.5, 600)})
    contrast = furbi.fit_table(frame, arm, **LONGER).contrast(1, 0, [], column="y", given=frame[["x"]])["mean"]
    assert abs(contrast["mean"]) < 3 * contrast["sd"] < 0.25


@pytest.mark.slow
def test_a_column_that_is_constant_within_groups_keeps_its_value():
    rng = np.random.default_rng(0)
    who = np.arange(100) // 5
    age = rng.normal(45, 9, 20).round()[who]
    frame = pd.DataFrame(
        {"age": np.where((np.arange(100) % 4 == 0) | (who == 3), np.nan, age), "y": rng.normal(size=100)}
    )
    post = furbi.fit_table(frame, who, **SHORT)
    ages = np.array([each.age for each in post.impute().frames()])
    assert (ages[:, who != 3] == age[who != 3]).all() and (post.predict(7, 50).age == age[35]).all()
    assert not np.ptp(ages[:, who == 3], axis=1).any() and np.ptp(ages[:, 15]) > 0


@pytest.mark.xdist_group("estimators")
def test_a_small_segment_far_away_stays_unless_a_least_size_is_given():
    table = np.random.default_rng(0).normal(size=(60, 3)) + 12.0 * (np.arange(60) < 2)[:, None]
    table[5, 0] = np.nan
    post = furbi.fit_table(table, kinds=dict.fromkeys(range(3), "real"), **SHORT)
    partition = post.partition()
    assert np.flatnonzero(partition == partition[0]).tolist() == [0, 1]
    assert np.bincount(post.partition(min_size=3)).min() >= 3


def test_a_run_of_a_model_that_was_since_corrected_is_refused_and_can_be_read(tmp_path):
    path = Path(shutil.copy(STORED / "checkpoint_v2_groups.npz", tmp_path))
    before = path.read_bytes()
    row = np.arange(100)
    size = np.random.default_rng(0).normal(size=(2, 100))[1] + 6.0 * (row % 10 == 0)
    options = {"num_warmup": 10, "num_samples": 10, "num_chains": 1, "checkpoint": path}
    with pytest.raises(ValueError, match=r"corrected the built-in model.*read_checkpoint"):
        furbi.fit_groups(pd.Series(size).mask(row % 9 == 2), row % 2, **options)
    assert path.read_bytes() == before
    draws = furbi.read_checkpoint(path)
    assert draws["theta"].shape == draws["y_num_clusters"].shape == draws["y_atoms"].shape[:2] == (1, 10)
    assert draws["theta"].min() > 0


def test_a_run_of_a_built_in_model_that_is_as_it_was_resumes(tmp_path):
    path = shutil.copy(STORED / "checkpoint_v3_groups.npz", tmp_path)
    stored = furbi.read_checkpoint(path)["theta"]
    group = np.arange(60) % 2
    y = np.random.default_rng(0).normal(size=60) + 2 * group
    post = furbi.fit_groups(y, group, num_warmup=5, num_samples=5, num_chains=1, progress_bar=False, checkpoint=path)
    np.testing.assert_array_equal(post.samples["theta"], stored)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: furbi.fit_table(np.zeros((30, 2000))), "2,000 latent coordinates, and a fit may have 150"),
        (lambda: furbi.fit_incomplete(np.zeros((30, 151))), "151 latent coordinates"),
        (lambda: furbi.fit_table(np.arange(5005) % 1001, kinds={0: "nominal"}), "1,001 levels"),
        (lambda: furbi.load(STORED / "posterior_v1.npz").density(np.broadcast_to(0.0, 10**9), "é"), "points"),
        (lambda: furbi.load(STORED / "posterior_v1.npz").predict("é", 10**11), "Lower `num_draws`"),
    ],
)
def test_what_is_past_a_limit_is_refused_at_once(call, message):
    with pytest.raises(ValueError, match=message):
        call()
