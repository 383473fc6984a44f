"""Data of a few fixed shapes, so that the tests of the built-in models share their compilations.

The values are multiples of 2**-16, which float64 holds exactly even beside a Unix time.
"""

import functools

import numpy as np

import furbi_numpyro as furbi

SHORT = {"num_warmup": 200, "num_samples": 200, "num_chains": 1, "progress_bar": False}
# As many as the demonstration has penguins.
NUM_ROWS = 333


def on_grid(values):
    return np.round(values * 2**16) / 2**16


def two_groups(sign=1.0):
    """Clusters of 60%, 30% and 10% at the same places in both groups, or mirrored; the second group is shifted."""
    rng = np.random.default_rng(0)
    group, cluster = np.arange(NUM_ROWS) % 2, np.repeat([0, 1, 2], [200, 100, 33])
    means = np.array([0.0, 12.0, 30.0])[cluster]
    return on_grid(rng.normal(np.where(group == 1, 50 + sign * means, means))), group, cluster


def incomplete_table():
    """Two far clusters whose three columns are correlated 0.8, with one entry gone from every third row."""
    rng = np.random.default_rng(1)
    cluster = np.repeat([0, 1], 60)
    noise = rng.multivariate_normal(np.zeros(3), 0.8 + 0.2 * np.eye(3), len(cluster))
    complete = on_grid(np.array([[0.0, 0.0, 0.0], [12.0, -12.0, 12.0]])[cluster] + noise)
    table, rows = complete.copy(), np.arange(0, len(cluster), 3)
    table[rows, np.arange(len(rows)) % 3] = np.nan
    return table, complete, cluster


@functools.cache
def clean_groups():
    return furbi.fit_groups(*two_groups()[:2], **SHORT)


@functools.cache
def clean_table():
    return furbi.fit_incomplete(incomplete_table()[0], **SHORT)


def assert_same_draws(post, clean):
    np.testing.assert_array_equal(post.labels, clean.labels)
    np.testing.assert_array_equal(post.samples["theta"], clean.samples["theta"])


def assert_separates(post, cluster, rows=slice(None)):
    """In the typical draw no atom holds rows of two true clusters, and most of each cluster is on one atom."""
    labels, cluster = post.labels[0][:, rows], cluster[rows]
    together, alike = labels[:, :, None] == labels[:, None, :], cluster[:, None] == cluster
    assert np.median(together[:, ~alike].mean(1)) == 0
    assert together[:, alike].mean() > 0.5
