"""Contrasts and quantiles given other columns, and the table of all the groups."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import furbi_numpyro as furbi
from furbi_numpyro.posterior.predictive import conditioning
from furbi_numpyro.posterior.predictive.questions import Covariates
from tests.posterior import builders

LEVELS = [0.1, 0.5, 0.8]


def conditional_components(draws, chain, draw, group, rows):
    """The weights, means and deviations of the last column given the others, over all the rows and atoms."""
    parts = []
    for row in rows:
        seen = np.flatnonzero(~np.isnan(row))
        of_row = []
        for weight, mean, covariance in builders.components(draws, chain, draw, group):
            known = covariance[np.ix_(seen, seen)]
            slopes = np.linalg.solve(known, covariance[seen, -1])
            density = weight * stats.multivariate_normal.pdf(row[seen], mean[seen], known)
            variance = covariance[-1, -1] - slopes @ covariance[seen, -1]
            of_row.append([density, mean[-1] + slopes @ (row[seen] - mean[seen]), variance**0.5])
        parts.append(np.array(of_row) / [sum(x[0] for x in of_row) * len(rows), 1, 1])
    return np.concatenate(parts).T


def exact_answers(draws, group, rows):
    """Each draw's mean and quantiles."""
    answers = []
    for chain, draw in np.ndindex(draws.measure.shape):
        weights, means, deviations = conditional_components(draws, chain, draw, group, rows)

        def excess(x, level, weights=weights, means=means, deviations=deviations):
            return weights @ special.ndtr((x - means) / deviations) - level

        answers.append([weights @ means, *(optimize.brentq(excess, -30, 30, (level,)) for level in LEVELS)])
    return np.array(answers)


# Many rows are gathered into bins.
@pytest.mark.parametrize(
    ("kind", "num_rows", "has_holes", "tolerance"),
    [
        ("variances", 9, True, 1e-4),
        ("covariance", 1, False, 1e-4),
        ("covariance", 30, False, 2e-3),
        ("covariance", 3, True, 2e-3),
    ],
)
def test_an_adjusted_contrast_averages_the_exact_conditional_laws(kind, num_rows, has_holes, tolerance):
    draws = builders.random_draws(kind)
    rows = np.random.default_rng(1).normal(size=(num_rows, 2))
    rows[0, 1] = np.nan if has_holes else rows[0, 1]
    rows[-1] = rows[num_rows // 2]
    # Both groups are averaged over the same completed rows.
    completed = conditioning.without_holes(draws, Covariates([0, 1], rows, None)).values
    assert ((completed.reshape(-1, *rows.shape) == rows) | np.isnan(rows)).all() and np.isfinite(completed).all()
    first, second = (exact_answers(draws, group, completed) for group in (0, 1))
    post = furbi.Posterior(draws)
    contrast = post.contrast(0, 1, LEVELS, column=2, given=pd.DataFrame(rows))
    found = [contrast[name]["mean"] for name in ("mean", *(f"quantile[{level}]" for level in LEVELS))]
    np.testing.assert_allclose(found, (first - second).mean(0), atol=tolerance)
    band = post.quantile(LEVELS, 0, column=2, given=pd.DataFrame(rows))
    np.testing.assert_allclose(band.mean, first[:, 1:].mean(0), atol=tolerance)
    assert band.given == (0, 1)
    assert "It is adjusted for 0, 1" in str(contrast)


def test_the_answer_says_that_it_is_unadjusted_and_the_column_itself_cannot_be_given():
    post = furbi.Posterior(builders.random_draws("covariance"))
    assert "not adjusted" in str(post.contrast(0, 1, column=2))
    assert "adjusted" not in str(furbi.Posterior(builders.random_draws()).contrast(0, 1))
    with pytest.raises(ValueError, match="the one asked about"):
        post.contrast(0, 1, column=2, given={2: 0.0})
    with pytest.raises(ValueError, match="nothing to adjust for"):
        post.contrast(0, 1, column=2, given={0: np.nan})


def test_a_series_with_a_columns_name_is_that_column_and_any_other_is_a_row():
    post = furbi.Posterior(builders.with_units(builders.random_draws("variances"), 0.0, 1.0))
    frame = pd.DataFrame({"a": [0.5, -1.0], "b": 0.0})
    assert post.quantile([0.5], 0, column="c", given=frame.a).given == ("a",)
    assert post.quantile([0.5], 0, column="c", given=frame.iloc[0]).given == ("a", "b")


@pytest.mark.slow
def test_an_adjustment_finds_a_known_effect_that_confounding_reverses():
    rng = np.random.default_rng(0)
    age = rng.normal(size=400)
    is_smoker = rng.random(400) < 0.4
    treated = rng.random(400) < special.expit(1.2 * age + 1.5 * is_smoker - 0.6)
    score = treated - 2 * age - 1.5 * is_smoker + rng.normal(size=400)
    frame = pd.DataFrame({"treated": treated, "age": age, "smoker": is_smoker, "score": score})
    post = furbi.fit_table(frame, "treated", num_warmup=200, num_samples=200, progress_bar=False)
    assert post.contrast(True, False, [], column="score")["mean"]["upper"] < 0
    adjusted = post.contrast(True, False, [], column="score", given=frame.drop(columns="score"))["mean"]
    assert abs(adjusted["mean"] - 1) < 3 * adjusted["sd"] < 0.6
    median = post.quantile([0.5], column="score", given={"treated": True, "age": 1.0, "smoker": True})
    design = np.column_stack([np.ones(400), treated, age, is_smoker])
    by_least_squares = np.linalg.lstsq(design, score)[0].sum()
    assert median.lower[0] < by_least_squares < median.upper[0]


def test_the_table_of_groups_has_each_ones_mean_and_rank():
    draws = builders.random_draws("variances", group_labels=("a", "b"))
    shape = draws.measure.shape
    means = np.array(
        [[sum(w * m[1] for w, m, _ in builders.components(draws, *at, g)) for g in (0, 1)] for at in np.ndindex(shape)]
    )
    table = furbi.Posterior(draws).group_table(0.5, column=1).to_frame()
    assert list(table.index) == ["a", "b"]
    assert table["size"].tolist() == [4, 3]
    np.testing.assert_allclose(table[["lower", "upper"]].T, np.quantile(means, [0.25, 0.75], 0), atol=1e-5)
    np.testing.assert_allclose(table["mean"], means.mean(0), atol=1e-5)
    assert table["rank"].idxmin() == table["mean"].idxmax()

    apart = builders.fixed([[1.0]], [[0.0, 5.0, 2.0, 2.0]], np.zeros(4), np.arange(4), num_draws=10)
    ranks = furbi.Posterior(apart).group_table().to_frame()[["rank", "rank_lower", "rank_upper"]]
    assert ranks.to_numpy().tolist() == [[4, 4, 4], [1, 1, 1], [2, 2, 3], [2, 2, 3]]
