"""One round of EM against SciPy's densities and the conditional laws of a normal row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from furbi_numpyro.numerics import em

RNG = np.random.default_rng(0)
MEANS = RNG.normal(size=(2, 3))
COVARIANCE = np.array([[1.0, 0.5, -0.3], [0.5, 2.0, 0.4], [-0.3, 0.4, 0.7]])
WEIGHTS = np.array([0.3, 0.7])


@pytest.mark.parametrize("share_missing", [0.0, 0.3])
def test_a_round_with_a_common_covariance_follows_the_conditional_laws(share_missing):
    points = np.where(RNG.random((12, 3)) < [0, share_missing, share_missing], np.nan, RNG.normal(size=(12, 3)))
    log_joint, filled, of_gaps = np.zeros((2, 12)), np.tile(points, (2, 1, 1)), np.zeros((3, 3))
    for row, values in enumerate(points):
        seen = ~np.isnan(values)
        slopes = np.linalg.solve(COVARIANCE[seen][:, seen], COVARIANCE[seen])
        of_gaps += COVARIANCE - COVARIANCE[:, seen] @ slopes
        filled[:, row] = MEANS + (values - MEANS)[:, seen] @ slopes
        densities = stats.multivariate_normal.logpdf((values - MEANS)[:, seen], cov=COVARIANCE[seen][:, seen])
        log_joint[:, row] = np.log(WEIGHTS) + densities + seen.sum() * np.log(2 * np.pi) / 2
    shares = special.softmax(log_joint, 0)
    means = np.einsum("kr,krc->kc", shares, filled) / shares.sum(1, keepdims=True)
    scatter = np.einsum("kr,krc,krd->cd", shares, filled - means[:, None], filled - means[:, None]) + of_gaps

    family, start = em.Common(2.0, 0.1), em.Mixture(np.log(WEIGHTS)[None], MEANS[None], COVARIANCE[None])
    assert_allclose(em.run_em(family, points, start, 0).log_likelihoods, special.logsumexp(log_joint, 0).sum())
    after = em.run_em(family, points, start, 1).mixtures
    assert_allclose(after.means[0], means)
    assert_allclose(after.spread[0], (scatter + 0.2 * np.eye(3)) / 14)


def test_independent_columns_get_each_clusters_own_variances():
    points = np.r_[RNG.normal(-20, 1, (50, 2)), RNG.normal(20, 3, (70, 2))]
    start = em.from_partitions(family := em.Independent(0.01), points, np.arange(120)[None] // 60, 2)
    assert_allclose(em.run_em(family, points, start, 20).mixtures.spread[0], [points[:50].var(0), points[50:].var(0)])
