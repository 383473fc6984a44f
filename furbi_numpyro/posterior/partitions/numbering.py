"""Checking and renumbering cluster labels, whose values are arbitrary."""

import numpy as np
from jaxtyping import Int

_BLOCK_SIZE = 2**17  # Labels renumbered at once; more would take fewer calls and more memory.


def check_labels(labels: Int[np.ndarray, "draws rows"], name: str = "labels") -> Int[np.ndarray, "draws rows"]:
    """Returns `labels` as an array, and refuses it unless it holds at least one draw of integers."""
    labels = np.asarray(labels)
    if labels.ndim != 2:
        raise ValueError(f"{name} must have shape (draws, rows), but has shape {labels.shape}.")
    if labels.dtype.kind not in "iu":
        raise ValueError(f"{name} must hold integers, but has dtype {labels.dtype}.")
    if len(labels) == 0:
        raise ValueError(f"{name} has no draws.")
    return labels


def number_by_size(partition: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Numbers the same clusters from 0, by decreasing size and then by their first row."""
    _, first_row, cluster, sizes = np.unique(partition, return_index=True, return_inverse=True, return_counts=True)
    return np.lexsort((first_row, -sizes)).argsort()[cluster]


def number_by_first_row(labels: Int[np.ndarray, "draws rows"]) -> Int[np.ndarray, "draws rows"]:
    """Numbers each draw's clusters from 0 as they appear, in the narrowest dtype, so equal partitions look equal."""
    position = np.arange(labels.shape[1])
    blocks = []
    for draws in slices(len(labels), _BLOCK_SIZE // labels.shape[1]):
        order = np.argsort(labels[draws], axis=1, kind="stable")
        ordered = np.take_along_axis(labels[draws], order, axis=1)
        run_start = np.zeros_like(order)
        run_start[:, 1:] = (ordered[:, 1:] != ordered[:, :-1]) * position[1:]
        first_row = np.empty_like(order)
        np.put_along_axis(first_row, order, np.take_along_axis(order, np.maximum.accumulate(run_start, 1), 1), axis=1)
        numbered = np.take_along_axis(np.cumsum(first_row == position, axis=1) - 1, first_row, axis=1)
        blocks.append(numbered.astype(np.min_scalar_type(numbered.max())))
    return np.concatenate(blocks)


def members(partition: Int[np.ndarray, " rows"]) -> list[Int[np.ndarray, " size"]]:
    """Lists the rows of each cluster that has two or more, in a partition numbered by size."""
    sizes = np.bincount(partition)
    sizes = sizes[sizes > 1]
    order = np.argsort(partition, kind="stable")
    return [order[end - size : end] for size, end in zip(sizes.tolist(), sizes.cumsum().tolist(), strict=True)]


def slices(length: int, step: int) -> list[slice]:
    """Cuts `range(length)` into pieces of `step`, or of one if `step` is zero."""
    step = max(1, step)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
