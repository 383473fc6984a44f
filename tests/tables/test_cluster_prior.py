"""The first estimate of the covariance within clusters, and the partition's stray rows."""

import numpy as np
import pytest

import furbi_numpyro as furbi
from furbi_numpyro.tables.scales import within_covariance
from tests.built_in_cases import clean_table, incomplete_table
from tests.posterior.builders import edited, fixed


@pytest.mark.parametrize("gap", [0.0, 4.0])
def test_the_covariance_within_classes_is_found_across_the_long_axis_and_through_holes(gap):
    rng, size = np.random.default_rng(0), 600
    truth = 0.8 + 0.2 * np.eye(4)
    means = gap * 0.2**0.5 * np.array([[1, -1, 0, 0], [-1, 1, 0, 0], [0, 0, 1, -1]])
    rows = rng.multivariate_normal(np.zeros(4), truth, size) + means[np.arange(size) % 3]
    found = within_covariance(np.where(rng.random(rows.shape) < 0.15, np.nan, rows))
    # Four standard errors, of variances from the half of the rows that are complete.
    np.testing.assert_allclose(np.linalg.eigvalsh(found), np.linalg.eigvalsh(truth), rtol=4 * np.sqrt(4 / size))


def test_a_table_of_one_row_or_of_equal_columns_has_a_positive_definite_estimate():
    twice = np.repeat(np.random.default_rng(0).normal(size=(50, 1)), 2, 1)
    for rows in (np.zeros((1, 3)), twice, np.array([[1.0, np.nan], [np.nan, 1.0], [np.nan, np.nan]])):
        assert np.linalg.eigvalsh(within_covariance(rows)).min() > 1e-3


def test_stray_rows_join_the_nearest_large_cluster():
    draws, cluster = clean_table()._draws, incomplete_table()[2]
    labels = cluster.copy()
    labels[[0, 1, 117, 118]] = 2, 3, 4, 4
    post = furbi.Posterior(edited(draws, labels=np.broadcast_to(labels, draws.measure.labels.shape)))
    assert post.partition().max() == 4 and post.partition(min_size=2).max() == 2
    assert (post.partition(min_size=3) == cluster).all()
    assert post.partition(min_size=100).max() == 1


def test_a_stray_row_joins_a_cluster_of_its_own_group():
    y, labels = np.r_[np.linspace(-1, 1, 6), np.linspace(4, 6, 6), 5.0], np.repeat([0, 1, 2], [6, 6, 1])
    draws = fixed(np.ones((1, 3)) / 3, np.eye(3, 2), y, labels % 2, 4, labels=np.tile(labels, (1, 4, 1)))
    assert furbi.Posterior(draws).partition(min_size=2).tolist() == (labels % 2).tolist()
