"""Groups that are patterns of missing entries, and groups whose labels only look like those."""

import numpy as np
import pytest

from furbi_numpyro import Posterior
from furbi_numpyro.inputs import discover_groups
from tests.posterior.builders import fixed

LACKS = np.arange(40) >= 20
ROWS = np.where(LACKS[:, None] & [False, True], np.nan, 1.0)


def two_clusters(labels, group_labels=((), (1,)), weights=((0.9, 0.1), (0.1, 0.9))):
    atoms = np.array([[[0.0, 0.0]], [[10.0, 10.0]]])
    labels = np.broadcast_to(np.int8(labels), (1, 50, len(ROWS)))
    return fixed(np.array(weights), atoms, ROWS, LACKS.astype(int), 50, labels=labels, group_labels=group_labels)


@pytest.mark.parametrize("labels", [(("f", "north"), ("m", "north")), ((), ("drug",)), ((), (0,))])
def test_other_tuples_are_groups_like_any_other(labels):
    post = Posterior(two_clusters(LACKS, labels))
    means = [row["mean"] for name, row in post.summary().items() if name.startswith("mean")]
    np.testing.assert_allclose(means, [1, 1, 9, 9], rtol=1e-5)
    with pytest.raises(ValueError, match="must be one group's label"):
        post.density([[0.0, 0.0]])
    with pytest.raises(ValueError, match="a label that the fit does not know"):
        post.log_density(ROWS[:2], [labels[0], ("x", "y")])
    assert discover_groups([labels[1], labels[0], labels[1]])[0].tolist() == [1, 0, 1]


def test_patterns_are_pooled():
    assert Posterior(two_clusters(LACKS)).summary()["mean[0]"]["mean"] == pytest.approx(5)


def test_imputing_from_a_cluster_that_never_saw_the_column_is_warned_of():
    with pytest.warns(UserWarning, match='100% of the imputations of 1 come from.*missing="at random"'):
        Posterior(two_clusters(LACKS)).impute()
    # Warnings are errors here. These clusters have seen the column, and these new rows do not lack it.
    Posterior(two_clusters(np.arange(40) % 2)).impute()
    Posterior(two_clusters(LACKS)).impute([[np.nan, 1.0]])
    Posterior(two_clusters(LACKS, weights=[[0.5, 0.5]])).impute()
