"""How often two rows share a cluster."""

import numpy as np
from jaxtyping import Float, Int

from furbi_numpyro.posterior.partitions.numbering import check_labels, slices

# Matches are summed in single bytes, which is several times faster, over tiles that fit a core's cache.
_DRAWS_PER_TILE = 255
_PAIRS_PER_TILE = 2**11


def co_clustering(
    labels_a: Int[np.ndarray, "draws rows_a"], labels_b: Int[np.ndarray, "draws rows_b"]
) -> Float[np.ndarray, "rows_a rows_b"]:
    """Returns the share of the draws in which a row of `labels_a` has the same label as a row of `labels_b`.

    The work is halved when both arguments are the same array.
    """
    symmetric = labels_a is labels_b
    labels_a = check_labels(labels_a, "labels_a")
    labels_b = check_labels(labels_b, "labels_b")
    if len(labels_a) != len(labels_b):
        raise ValueError(f"labels_a has {len(labels_a)} draws and labels_b has {len(labels_b)}; they must be the same.")
    shares = np.zeros((labels_a.shape[1], labels_b.shape[1]))
    row_tiles = slices(len(shares), _PAIRS_PER_TILE // max(1, labels_b.shape[1]))
    for draws in slices(len(labels_a), _DRAWS_PER_TILE):
        a = np.ascontiguousarray(labels_a[draws])
        b = np.ascontiguousarray(labels_b[draws])
        for rows in row_tiles:
            start = rows.start if symmetric else 0
            same = a[:, rows, None] == b[:, None, start:]
            shares[rows, start:] += same.view(np.uint8).sum(axis=0, dtype=np.uint8)
    if symmetric:
        for rows in row_tiles:
            shares[rows.stop :, rows] = shares[rows, rows.stop :].T
    shares /= len(labels_a)
    return shares
