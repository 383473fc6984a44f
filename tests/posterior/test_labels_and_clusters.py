import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from furbi_numpyro.posterior import chunks, labels
from furbi_numpyro.posterior.interface import Posterior
from tests.posterior.builders import ROWS, edited, fixed, random_draws, with_units


def test_the_measure_is_shown_for_every_group_in_the_users_units():
    draws = with_units(random_draws("covariance", shared_atoms=True))
    post, scale = Posterior(draws), draws.encoding.scale
    assert_allclose(post.atoms[:, :, :, 1, :, 0], draws.encoding.shift + scale * draws.measure.atoms[:, :, :, 0, :, 0])
    assert_allclose(post.atoms[:, :, :, 1, :, 1:], np.outer(scale, scale) * draws.measure.atoms[:, :, :, 0, :, 1:])
    assert Posterior(fixed([[1.0]], [[0.0, 1.0]], [0.0], num_draws=3)).log_weights.shape == (1, 3, 2, 1)


def test_the_draws_cannot_be_edited_by_accident():
    post = Posterior(random_draws())
    for values in (post.labels, post.samples["rho"], post.num_clusters, post.atoms):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 0


def test_redrawn_labels_follow_their_conditional_law():
    weights, atoms = np.array([[0.3, 0.7, 0.0], [0.0, 0.5, 0.5]]), np.array([[-1.0, 0.0], [1.0, 2.0], [0.0, -1.0]])
    y, group = np.array([0.2, 0.2, np.nan, 50.0]), np.array([0, 1, 0, 1])
    post = Posterior(fixed(weights, atoms, y, group, num_draws=4000, observed=np.arange(4) != 3))
    odds = weights[group]
    odds[:2] *= stats.norm.pdf(0.2, atoms.T)
    expected = odds / odds.sum(1, keepdims=True)
    shares = (post.labels[0, :, :, None] == np.arange(3)).mean(0)
    assert np.all(np.abs(shares - expected) <= 4 * np.sqrt(expected * (1 - expected) / 4000))
    assert abs(post.co_clustering()[0, 2] - expected[0] @ expected[2]) < 4 * 0.5 / np.sqrt(4000)


def test_redrawn_labels_do_not_depend_on_the_subset_or_the_chunks(monkeypatch):
    draws = random_draws(labels=None)
    whole = Posterior(draws).labels.reshape(-1, ROWS)
    monkeypatch.setattr(chunks, "MOST_ROWS", 3)
    assert_array_equal(labels.labels_of(draws, labels.thinned(draws, 4)), whole[[1, 4, 7, 10]])


def test_rows_observed_directly_find_their_atoms_and_latent_ones_cannot():
    options = dict(num_draws=3, scale=None, form="direct", normal_likelihood=False)
    draws = fixed([[0.5, 0.5]], [[0.1, 0.7], [0.7, 0.3]], [0.7, 0.7, 0.1], [0, 1, 0], **options)
    assert_array_equal(Posterior(draws).labels[0], [[1, 0, 0]] * 3)
    with pytest.raises(ValueError, match="cannot be redrawn"):
        Posterior(edited(draws, form="latent", obs=None)).partition()


@pytest.mark.parametrize("at_once", [labels.LABELS_AT_ONCE, 36])
def test_co_clustering_and_hyper_ties_count_shared_labels(at_once, monkeypatch):
    monkeypatch.setattr(labels, "LABELS_AT_ONCE", at_once)
    draws = random_draws(group_labels=("f", "m", "unseen"))
    post, expected = (
        Posterior(draws),
        (draws.measure.labels[..., None] == draws.measure.labels[..., None, :]).mean((0, 1)),
    )
    assert_allclose(post.co_clustering(), expected, rtol=1e-6)
    assert_allclose(post.hyper_ties("m", "f"), expected[1::2, ::2], rtol=1e-6)
    assert post.hyper_ties("f", "unseen").shape == (4, 0)


def test_a_matrix_too_large_for_memory_is_refused_with_the_alternative():
    post = Posterior(fixed([[1.0]], [[0.0]], np.zeros(3 * 10**6), num_draws=1))
    with pytest.raises(ValueError, match=r"72\.0 TB.*`partition`"):
        post.co_clustering()


def test_the_partition_ignores_label_switching():
    truth = np.array([0, 0, 0, 0, 1, 1, 2])
    switched = (truth + np.arange(12)[:, None]) % 3
    switched[0, 0] = switched[0, 4]
    post = Posterior(random_draws(labels=switched.reshape(2, 6, ROWS)))
    for loss in ("vi", "binder"):
        found = post.partition(loss)
        assert_array_equal(found[:, None] == found, truth[:, None] == truth)
    assert post.credible_ball(prob=0.9).radius < 1e-6 < post.credible_ball(prob=0.99).radius
    assert sorted(post.cluster_table().size) == [1, 2, 4]


def test_the_cluster_table_has_counts_and_means_in_the_users_units():
    draws = with_units(random_draws("variances", group_labels=("f", "m"), observed=np.arange(ROWS) != 4))
    table = Posterior(draws).cluster_table([5, 5, 5, 5, 5, 9, 2])
    y = draws.encoding.shift + draws.encoding.scale * draws.rows.obs
    assert (table.clusters.tolist(), table.count.tolist()) == ([2, 5, 9], [[1, 0], [3, 2], [0, 1]])
    assert_allclose(table.mean[1], [np.nanmean(y[[0, 2]], 0), np.nanmean(y[[1, 3]], 0)], rtol=1e-12)
    assert_allclose(table.overall_mean[1], np.nanmean(y[:4], 0), rtol=1e-12)
    assert np.isnan(table.mean[0, 1]).all()
    assert "mean a" in str(table) and f"{y[6, 0]:.0f}" in str(table)
    with pytest.raises(ValueError, match="one integer label for each of the 7"):
        Posterior(draws).cluster_table([0, 1])
