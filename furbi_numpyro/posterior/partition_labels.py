"""Checking and renumbering cluster labels, whose values are arbitrary."""

import numpy as np
from jaxtyping import Int


def check_labels(labels: Int[np.ndarray, "draws rows"], name: str = "labels") -> Int[np.ndarray, "draws rows"]:
    """`labels` as an array, refused unless it holds at least one draw of integers."""
    labels = np.asarray(labels)
    if labels.ndim != 2:
        raise ValueError(f"{name} must have shape (draws, rows), but has shape {labels.shape}.")
    if labels.dtype.kind not in "iu":
        raise ValueError(f"{name} must hold integers, but has dtype {labels.dtype}.")
    if len(labels) == 0:
        raise ValueError(f"{name} has no draws.")
    return labels
