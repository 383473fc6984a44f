import numpy as np
import numpyro.distributions as dist
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from furbi_numpyro.inputs.groups import RARE_PATTERNS
from furbi_numpyro.posterior.interface import Posterior
from tests.posterior.builders import (
    as_patterns,
    build,
    components,
    edited,
    exact,
    fixed,
    random_draws,
    with_callable,
    with_units,
)

FALSE_ALARM = 1e-4


def test_predictive_draws_follow_each_groups_cdf():
    post = Posterior(with_units(random_draws("variance", group_labels=("f", "m"))))
    rows = post.predict(["m", "f"], 2000)
    assert rows.shape == (2000, 2)
    for values, group in zip(rows.T, "mf", strict=True):
        assert stats.kstest(post.cdf(values, group).mean, "uniform").pvalue > FALSE_ALARM
    assert_array_equal(rows, post.predict(["m", "f"], 2000))
    assert not np.any(rows == post.predict(["m", "f"], 2000, seed=1))


def test_pooled_predictive_draws_have_the_mixtures_second_moments():
    draws = as_patterns(random_draws("covariance"))
    rows = Posterior(draws).predict(num_draws=20_000)
    expected = sum(
        (4 - group) / 7 * weight * (covariance + np.outer(mean, mean)) / 12
        for chain, draw, group in np.ndindex(2, 6, 2)
        for weight, mean, covariance in components(draws, chain, draw, group)
    )
    products = rows[:, :, None] * rows[:, None]
    assert np.all(np.abs(products.mean(0) - expected) < 4.5 * stats.sem(products))


def test_predictive_draws_of_a_callable_and_of_a_discrete_measure():
    draws = fixed([[0.25, 0.75]], [[0.0], [1.0]], [1], num_draws=2, scale=None, normal_likelihood=False)
    values = Posterior(edited(draws, form="direct")).predict(0, 4000)
    flipped = Posterior(with_callable(draws, lambda atom, _: dist.Bernoulli(1 - atom))).predict(0, 4000)
    assert set(values) == set(flipped) == {0, 1}
    assert_allclose([values.mean(), flipped.mean()], [0.75, 0.25], atol=4 * np.sqrt(0.25 * 0.75 / 4000))


def test_log_density_matches_frames_by_name_and_integrates_missing_entries_out():
    draws = with_units(random_draws("covariance", group_labels=(False, True)))
    y = draws.encoding.shift + draws.encoding.scale * draws.rows.obs
    frame = pl.DataFrame({"id": range(7), "c": y[:, 2], "a": y[:, 0], "b": y[:, 1]}).fill_nan(None)
    expected = np.log(exact(draws, draws.rows.obs, draws.rows.group).mean(0)) - ~np.isnan(y) @ np.log(
        draws.encoding.scale
    )
    assert_allclose(Posterior(draws).log_density(frame, draws.rows.group == 1), expected, atol=1e-4)
    with pytest.raises(ValueError, match="`y` has 7 rows, `group` has 2"):
        Posterior(draws).log_density(frame, [True, False])


def test_rows_take_their_own_pattern_or_else_the_pooled_mixture():
    draws = as_patterns(random_draws("variances"))
    post, y = Posterior(draws), random_draws("variances").rows.obs[:3]
    complete, lacking = (exact(draws, y, group).mean(0) for group in (0, 1))
    assert_allclose(
        np.exp(post.log_density(y)), [complete[0], lacking[1], (4 * complete[2] + 3 * lacking[2]) / 7], 1e-4
    )
    assert_allclose(np.exp(post.log_density(y, [(0,), (), ()])), [lacking[0], *complete[1:]], 1e-4)
    assert_allclose(np.exp(post.log_density(y, (0,))), lacking, 1e-4)


@pytest.mark.parametrize("pooled", [False, True])
def test_classify_is_free_of_label_switching(pooled):
    weights, means, labels = np.array([0.5, 0.4, 0.1]), np.array([-2.0, 2.0, 6.0]), np.array([0, 0, 0, 1])
    orders = np.array([[0, 1, 2], [2, 0, 1], [1, 2, 0]])
    draws = build(
        np.log(weights)[orders][None, :, None],
        np.repeat(means[orders][None, ..., None], 2, -1),
        np.full(len(labels), np.nan),
        labels=np.argsort(orders)[None, :, labels],
        noise_scale=np.ones((1, 1, 1)),
        group_labels=((0,), RARE_PATTERNS),
    )
    y, group = np.array([-0.5, 4.5, 100.0]), None if pooled else (0,)
    odds = np.log(weights) + stats.norm.logpdf(y[:, None], means)
    expected = np.exp(odds - np.logaddexp.reduce(odds, 1, keepdims=True))
    assert_allclose(Posterior(draws).classify(y, group), expected, atol=1e-5)
    # A partition that cuts the first atom's rows one to two shares its probability out likewise.
    shared_out = expected @ [[1 / 3, 2 / 3, 0], [1, 0, 0], [0, 0, 1]]
    assert_allclose(Posterior(draws).classify(y, group, partition=[3, 8, 8, 3]), shared_out, atol=1e-5)


def test_samples_for_numpyro_hold_the_measure_or_are_refused():
    draws = random_draws(shared_atoms=True)
    shapes = {name: values.shape for name, values in Posterior(draws).get_samples().items()}
    assert shapes == {"rho": (12,), "y_weights": (12, 2, 4), "y_atoms": (12, 4, 1)}
    with pytest.raises(ValueError, match="has none of 'effect'"):
        Posterior(random_draws(other_measures=("effect",))).get_samples()
    with pytest.raises(ValueError, match="After `fit_table`"):
        Posterior(with_units(draws)).get_samples()
