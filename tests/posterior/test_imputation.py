import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from furbi_numpyro.posterior import chunks
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.predictive.imputation import NUM_VALUES
from tests.posterior.builders import edited, fixed, random_draws, with_callable, with_units

# The standard error of the 2.5% quantile of a standard normal.
QUANTILE_ERROR = np.sqrt(0.025 * 0.975 / NUM_VALUES) / stats.norm.pdf(1.96)


def on_one_atom(atom, obs, **fields):
    return fixed([[1.0]], [[atom]], obs, num_draws=10, labels=np.zeros((1, 10, len(obs)), int), **fields)


def assert_normal(result, where, mean, sd):
    assert np.all(np.abs(result.mean[where] - mean) < 4 * sd / np.sqrt(NUM_VALUES))
    for end, z in [(result.lower, -1.96), (result.upper, 1.96)]:
        assert np.all(np.abs(end[where] - (mean + z * sd)) < 4 * QUANTILE_ERROR * sd)


@pytest.mark.parametrize("columns", [3, 6])
def test_a_full_covariance_gives_the_conditional_normal(columns, monkeypatch):
    monkeypatch.setattr(chunks, "MOST_ROWS", 2)
    rng = np.random.default_rng(0)
    mean, root, obs = rng.normal(size=columns), rng.normal(size=(columns, columns)), rng.normal(size=(4, columns))
    covariance = root @ root.T + 0.3 * np.eye(columns)
    obs[0, 1] = obs[2, :2] = obs[3] = np.nan
    result = Posterior(on_one_atom(np.column_stack([mean, covariance]), obs, scale=None)).impute(num_imputations=1000)
    for row in (0, 2, 3):
        lost, seen = np.isnan(obs[row]), ~np.isnan(obs[row])
        slope = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, lost)]).T
        center = mean[lost] + slope @ (obs[row] - mean)[seen]
        spread = covariance[np.ix_(lost, lost)] - slope @ covariance[np.ix_(seen, lost)]
        assert_allclose(result.mean[row, lost], center, atol=1e-4)
        assert_normal(result, (row, lost), center, np.sqrt(np.diag(spread)))
        residuals = result.draws[:, row, lost] - center
        distances = (residuals * np.linalg.solve(spread, residuals.T).T).sum(1)
        assert stats.kstest(distances, stats.chi2(lost.sum()).cdf).pvalue > 1e-4
    # Rows 0 and 3 have the same place in their chunks, and must not share their noise.
    assert abs(np.corrcoef(result.draws[:, 0, 1], result.draws[:, 3, 1])[0, 1]) < 4 / np.sqrt(1000)


def test_observed_entries_come_back_and_missing_ones_follow_the_labels():
    draws = with_units(random_draws("variances"))
    result, (shift, scale) = Posterior(draws).impute(num_imputations=3), (draws.encoding.shift, draws.encoding.scale)
    seen = ~np.isnan(draws.rows.obs)
    assert_array_equal(result.missing, ~seen)
    for table in (result.mean, result.lower, result.upper, *result.draws):
        assert_array_equal(table[seen], (shift + scale * draws.rows.obs)[seen])
    means = np.take_along_axis(draws.measure.atoms[:, :, :, 1, 0, 0], draws.measure.labels[:, :, 1:2], 2)
    assert_allclose((result.mean[1, 0] - shift[0]) / scale[0], means.mean(), atol=1e-6)
    assert result.columns == ("a", "b", "c")


def test_masked_rows_are_filled_in_with_their_own_scale():
    draws = on_one_atom(2.0, [1.0, np.nan, 7.0], observed=np.array([True, True, False]))
    result = Posterior(edited(draws, noise_scale=np.array([[[1.0, 0.1, 3.0]]]))).impute()
    assert_normal(result, slice(1, None), 2.0, np.array([0.1, 3.0]))


def test_a_callable_imputes_with_each_rows_covariate():
    x = np.array([0.0, 5.0, -5.0])
    draws = with_callable(on_one_atom(2.0, [1.0, np.nan, np.nan]), lambda atom, _: dist.Normal(atom + x, 0.5))
    assert_normal(Posterior(draws).impute(), slice(1, None), 2 + x[1:], 0.5)


def test_complete_rows_are_returned_as_they_are():
    draws = random_draws()
    assert_array_equal(Posterior(draws).impute(num_imputations=2).draws, [draws.rows.obs] * 2)


def test_a_new_row_takes_each_atom_by_its_weight_and_its_observed_entries():
    atoms, weights = np.array([[[-1.0, -10.0]], [[1.0, 10.0]]]), np.array([[0.3, 0.7], [0.9, 0.1]])
    post = Posterior(fixed(weights, atoms, np.zeros((2, 2)), [0, 1]))
    filled = post.impute([[0.5, np.nan], [np.nan, np.nan], [3.0, 4.0]], [0, 1, 0], num_imputations=NUM_VALUES)
    odds = 0.7 / 0.3 * np.exp(2 * 0.5)
    assert_allclose((filled.draws[:, :2, 1] > 0).mean(0), [odds / (1 + odds), 0.1], atol=4 * np.sqrt(0.12 / NUM_VALUES))
    assert filled.frame()[2].tolist() == [3.0, 4.0] and filled.frames()[0][0, 0] == 0.5
