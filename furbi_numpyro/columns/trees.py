"""Unordered levels as the leaves of a binary tree, whose branches of one depth are decided by one coordinate."""

import math

import numpy as np
from jaxtyping import Int
from scipy import special

from furbi_numpyro.columns.coding import Box

# A tree may take so many coordinates even where fewer would tell its levels apart.
SPARE_COORDINATES = 3


def depth_for(num_levels: int) -> int:
    """Returns the most coordinates that a tree of so many levels may take."""
    return max(math.ceil(math.log2(num_levels)), min(num_levels - 1, SPARE_COORDINATES))


def leaves(counts: Int[np.ndarray, " levels"], depth: int, stretch: tuple[float, float] = (0.0, 1.0)) -> Box:
    """Returns each level's box, whose standard normal probability is in proportion to its count.

    Together the boxes fill the `stretch` of the first coordinate, whose ends are given as probabilities.
    """
    boxes = np.tile([-np.inf, np.inf], (len(counts), depth, 1))
    boxes[:, :1] = special.ndtri(stretch)

    def divide(members: Int[np.ndarray, " members"], coordinate: int) -> None:
        """Halves the rows as evenly as leaves either side no more levels than its depth can hold."""
        if len(members) > 1:
            room = 2 ** (depth - coordinate - 1)
            shares = counts[members].cumsum() / counts[members].sum()
            size = int(np.clip(np.abs(shares[:-1] - 0.5).argmin() + 1, len(members) - room, room))
            start, end = (0.0, 1.0) if coordinate else stretch
            threshold = special.ndtri(start + (end - start) * shares[size - 1])
            boxes[members[:size], coordinate, 1] = threshold
            boxes[members[size:], coordinate, 0] = threshold
            divide(members[:size], coordinate + 1)
            divide(members[size:], coordinate + 1)

    divide(np.argsort(-counts, kind="stable"), 0)
    return boxes


def shifted_nodes(boxes: Box, counts: Int[np.ndarray, " levels"], order: list[int]) -> Int[np.ndarray, "levels width"]:
    """Numbers from 1 the nodes whose thresholds are learned, for coordinates that decide in this `order`.

    Each coordinate's commonest node gets 0, since the coordinate's mean serves it. So do all the nodes of a coordinate
    if the earlier ones do not tell them apart.
    """
    nodes = np.zeros(boxes.shape[:2], np.int32)
    for depth, coordinate in enumerate(order[1:], 1):
        paths, path = np.unique(boxes[:, order[:depth]], return_inverse=True, axis=0)
        meets = ((paths[:, None, :, 0] < paths[..., 1]) & (paths[..., 0] < paths[:, None, :, 1])).all(-1)
        sizes = np.bincount(path.ravel(), counts * np.isfinite(boxes[:, coordinate]).any(1))
        is_learned = (sizes > 0) & (np.arange(len(sizes)) != sizes.argmax()) & (meets.sum() == len(paths))
        nodes[:, coordinate] = np.where(is_learned, nodes.max() + is_learned.cumsum(), 0)[path.ravel()]
    return nodes


def without_idle_coordinates(boxes: Box) -> Box:
    """Drops the coordinates that no box bounds."""
    return boxes[:, np.isfinite(boxes).any((0, 2))]
