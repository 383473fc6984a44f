"""How often two rows share a cluster."""

import numpy as np
from jaxtyping import Float, Int

from furbi_numpyro.posterior.partition_labels import check_labels

_BLOCK_SIZE = 2**19  # Comparisons made at once; they fit a core's cache.
_BYTE_MAX = 255


def co_clustering(
    labels_a: Int[np.ndarray, "draws rows_a"], labels_b: Int[np.ndarray, "draws rows_b"]
) -> Float[np.ndarray, "rows_a rows_b"]:
    """The share of the draws in which a row of `labels_a` has the same label as a row of `labels_b`."""
    labels_a, labels_b = check_labels(labels_a, "labels_a"), check_labels(labels_b, "labels_b")
    if len(labels_a) != len(labels_b):
        raise ValueError(f"labels_a has {len(labels_a)} draws and labels_b has {len(labels_b)}; they must be the same.")
    shares = np.zeros((labels_a.shape[1], labels_b.shape[1]))
    step = max(1, _BLOCK_SIZE // (_BYTE_MAX * max(1, labels_b.shape[1])))
    for first in range(0, len(labels_a), _BYTE_MAX):
        a, b = labels_a[first : first + _BYTE_MAX], labels_b[first : first + _BYTE_MAX]
        for row in range(0, len(shares), step):
            same = a[:, row : row + step, None] == b[:, None, :]
            shares[row : row + step] += same.view(np.uint8).sum(axis=0, dtype=np.uint8)
    shares /= len(labels_a)
    return shares
