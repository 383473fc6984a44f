"""The rank-one updates of Student's predictive densities, against SciPy on the rows themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import furbi_numpyro as furbi
from furbi_numpyro.prior.atoms.likelihood import Rows

WIDTH, KAPPA, DF, LOC = 7, 0.3, 9.5, 50.0
RNG = np.random.default_rng(0)
SCALE = np.cov(RNG.normal(size=(WIDTH, 30)))
WHOLE, LABELS = LOC + RNG.normal(size=(24, WIDTH)), np.r_[0, np.arange(23) % 2 * 2]
MISSING = np.isin(np.arange(WIDTH), [1, 2, 5]) & (np.arange(24) == 0)[:, None]


def tally_of(whole, labels):
    rows = Rows(furbi.NormalKernel(), jnp.where(MISSING, jnp.nan, whole), jnp.zeros(24, int), None, 4)
    pair = furbi.NormalInverseWishartBase(LOC, KAPPA, DF, SCALE).bind(None, WIDTH).conjugate(rows.completed(whole))
    return pair.tally(pair.summarize(labels, jnp.full((3, 1, WIDTH, WIDTH + 1), LOC)), rows)


def predictive(rows, columns):
    kappa, df, centred = KAPPA + len(rows), DF + len(rows) - WIDTH + 1, rows - LOC
    mean = centred.sum(0) / kappa
    scale = (SCALE + centred.T @ centred - kappa * np.outer(mean, mean)) * (kappa + 1) / (kappa * df)
    return stats.multivariate_t(LOC + mean[columns], scale[np.ix_(columns, columns)], df)


def without_first_row(whole, labels, uniforms, keep):
    tally = tally_of(whole, labels)
    row = jax.tree.map(lambda x: x[0], tally.rows)
    carried = tally.move(tally.start, -1.0 * (np.arange(3) == labels[0]), row)
    prediction = jax.vmap(lambda uniforms: tally.predict(carried, row, uniforms, jnp.array(keep)))(uniforms)
    return prediction, tally.completed(prediction.row)


@pytest.mark.parametrize("label", [0, 1], ids=["among others", "alone"])
def test_a_row_that_has_left_is_predicted_from_the_others(label):
    labels = np.r_[label, LABELS[1:]]
    prediction, _ = without_first_row(WHOLE, labels, jnp.full((1, 8, 1), 0.5), keep=True)
    for columns, found in ((~MISSING[0], 0.0), (np.ones(WIDTH, bool), prediction.log_completion[0])):
        expected = [predictive(WHOLE[1:][labels[1:] == k], columns).logpdf(WHOLE[0, columns]) for k in range(3)]
        np.testing.assert_allclose(prediction.log_density[0] + found, expected, atol=2e-3)


def test_missing_entries_are_drawn_with_the_density_that_is_reported():
    size = 2**15
    prediction, completed = without_first_row(WHOLE, LABELS, RNG.random((size, 8, 1), np.float32), keep=False)
    rows, everything = np.asarray(completed[..., 1], float), np.ones(WIDTH, bool)
    found = prediction.log_density[:, 1] + prediction.log_completion[:, 1]
    np.testing.assert_allclose(found, predictive(WHOLE[:0], everything).logpdf(rows), atol=5e-3)
    # Any density over that of the draws has the mean one. A narrower one keeps the ratio bounded.
    gaps = rows[:, MISSING[0]]
    narrow = stats.multivariate_normal(np.median(gaps, 0), 0.3 * np.cov(gaps.T))
    ratio = np.exp(narrow.logpdf(gaps) - prediction.log_completion[:, 1])
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(size) < 0.05


def test_a_cluster_that_loses_its_digits_says_so():
    far = WHOLE + 1e3 * (np.arange(24) == 0)[:, None]
    prediction, _ = without_first_row(far, LABELS, jnp.full((1, 8, 1), 0.5), keep=True)
    assert np.isnan(prediction.log_density[0]).tolist() == [True, False, False]
