"""The evidence of measured normal means, by both of its algorithms, against SciPy in float64."""

import jax
import numpy as np
import pytest
from scipy import stats

from furbi_numpyro.numerics.gaussian import log_evidence


@pytest.mark.parametrize("size", [1, 2, 3, 5])
@pytest.mark.parametrize(("rank", "scale", "largest"), [(5, 1.0, 1e2), (5, 1e4, 1e6), (5, 1e-6, 1e14), (1, 2.0, 1e2)])
def test_the_evidence_is_a_normal_density(size, rank, scale, largest):
    rng = np.random.default_rng(size)
    root = scale * rng.normal(size=(size, rank + 3 * (rank > 1)))
    precision = largest * rng.random((30, size)) * (rng.random((30, size)) < 0.7)
    noise = rng.normal(size=precision.shape) / np.sqrt(np.where(precision > 0, precision, 1e-20))
    gap = rng.normal(size=(30, root.shape[1])) @ root.T + noise

    def exact(precision, gap):
        seen = precision > 0
        if not seen.any():
            return 0.0
        law = stats.multivariate_normal(cov=(root @ root.T)[np.ix_(seen, seen)] + np.diag(1 / precision[seen]))
        return law.logpdf(gap[seen]) - 0.5 * np.log(precision[seen] / (2 * np.pi)).sum()

    ours = jax.jit(log_evidence)(root @ root.T, precision, gap)
    np.testing.assert_allclose(ours, list(map(exact, precision, gap)), atol=3e-3)
