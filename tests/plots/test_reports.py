"""The pictures of groups, of imputations and of adjusted contrasts, and the bins of all histograms."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import furbi_numpyro as furbi
from furbi_numpyro import plots
from furbi_numpyro.plots.style import bins_for, usual_range
from tests.posterior import builders
from tests.posterior.test_pooling import FRAME, TABLES, WITH_HOLES

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_the_groups_are_drawn_in_order_of_their_means():
    draws = builders.fixed([[1.0]], [[0.0, 5.0, 2.0]], np.zeros(4), [0, 1, 2, 2], 10, group_labels=("a", "b", "c"))
    ax = plots.groups(furbi.Posterior(draws))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b (1)", "c (2)", "a (1)"]
    assert ax.collections[1].get_offsets()[:, 0].tolist() == [5, 2, 0]


def test_imputed_values_are_drawn_against_the_observed_ones():
    (ax,) = plots.imputed(FRAME)
    assert ax.get_title() == "y (14 missing)"
    is_hole = np.isnan(WITH_HOLES[:, 1])
    for stairs, values in zip(ax.patches, (TABLES[0, ~is_hole, 1], TABLES[:, is_hole, 1]), strict=True):
        shares, edges, _ = stairs.get_data()
        np.testing.assert_allclose(shares, np.histogram(values, edges)[0] / values.size)
    with pytest.raises(ValueError, match="'x' has no holes"):
        plots.imputed(FRAME, ["y", "x"])


def test_a_shift_says_whether_it_is_adjusted():
    post = furbi.Posterior(builders.random_draws("variances"))
    assert plots.shift(post, 0, 1, column=2).get_title().endswith("not adjusted for the other columns")
    assert plots.shift(post, 0, 1, column=2, given={0: 1.0}).get_title().endswith("\nadjusted for 0")


def test_bins_leave_out_a_far_value_and_hold_equally_many_rounded_ones():
    possible = np.arange(0, 53) / 10
    values = np.r_[np.tile(possible, 5), 900.0]
    assert usual_range(values) == (0, 5.2)
    counts, _ = np.histogram(possible, bins_for(values, usual_range(values)))
    assert len(set(counts[:-1])) == 1 and counts.sum() == len(possible) and len(counts) > 10
