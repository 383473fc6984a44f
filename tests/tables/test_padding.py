"""Padding the rows must change no posterior, and must not show."""

import numpy as np
import pytest

import furbi_numpyro as furbi
from furbi_numpyro.tables import pipeline
from furbi_numpyro.tables.sizes import padded_size
from tests.correctness import monte_carlo


def test_sizes_are_few_and_never_much_larger():
    rows = np.arange(1, 20_000)
    sizes = np.array(list(map(padded_size, rows.tolist())))
    assert ((rows <= sizes) & (sizes < 1.25 * rows)).all() and len(set(sizes[15:16_384])) == 41


@pytest.mark.slow
def test_even_three_times_the_rows_leave_the_posterior_as_it_is(monkeypatch):
    rows, group, summaries = [-1.4, -1.2, 0.9, 1.3, -0.8, 1.1], [0, 0, 0, 0, 1, 1], []
    for size in (6, 18):
        monkeypatch.setattr(pipeline, "padded_size", lambda _, size=size: size)
        draws = furbi.fit_groups(rows, group, num_samples=20_000, num_chains=1, seed=size, progress_bar=False)._draws
        labels = draws.measure.labels[0]
        assert labels.shape[1] == len(draws.rows.group) == 6
        assert draws.measure.num_clusters[0].tolist() == [len(set(each)) for each in labels.tolist()]
        sites = [np.tanh(draws.sites.samples[name][0]) for name in ("theta", "z", "spread", "rho")]
        summaries.append(monte_carlo.batch_means(np.column_stack([*sites, labels[:, :1] == labels[:, 1:]])))
    error = np.hypot(*map(monte_carlo.standard_error, summaries))
    monte_carlo.assert_close("sites and ties", *(each.mean(0) for each in summaries), error, 0.02)
