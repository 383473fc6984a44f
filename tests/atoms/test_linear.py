"""The evidence of regressions keeps its digits in float32, under a vague prior and a covariate far from zero."""

import jax
import numpy as np
import pytest
from scipy import stats

import furbi_numpyro as furbi
from furbi_numpyro.prior.atoms.base import Clusters
from furbi_numpyro.prior.atoms.likelihood import Rows

DESIGN = np.column_stack([np.ones(7), [2019.0, 2021.5, 2020.2, 2023.0, 2018.4, 2021.0, 2022.2]])
Y = np.array([0.3, -1.1, 0.8, 1.9, -0.4, 0.2, 1.0])
GROUP = np.array([0, 0, 1, 1, 2, 2, 1])
LABELS = np.array([0, 1, 1, 2, 3, 3, 3])


@pytest.mark.parametrize("corr", [-0.45, 0.9, 1.0])
@pytest.mark.parametrize("variances", [(1e6, 0.25), (1e8, 1e2)])
def test_the_evidence_of_correlated_groups_is_that_of_their_joint_normal_law(corr, variances):
    base = furbi.MultivariateNormalBase(0.0, np.diag(variances), corr).bind(3, None)

    @jax.jit
    def evidence(y, group):
        pair = base.conjugate(Rows(furbi.LinearKernel(DESIGN, 1.0), y, group))
        return pair.log_evidence(Clusters(pair.summarize(LABELS, np.zeros((4, 3, 2), np.float32))))

    covariance = np.where(GROUP[:, None] == GROUP, 1.0, corr) * (DESIGN * variances @ DESIGN.T) + np.eye(7)
    exact = []
    for rows in np.arange(4)[:, None] == LABELS:
        factor = np.linalg.cholesky(covariance[np.ix_(rows, rows)])
        white = np.linalg.solve(factor, Y[rows])
        exact.append((stats.norm.logpdf(white) - stats.norm.logpdf(0.0) - np.log(np.diag(factor))).sum())
    np.testing.assert_allclose(evidence(Y, GROUP), exact, atol=2e-3)
