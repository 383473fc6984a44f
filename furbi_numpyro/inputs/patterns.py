"""Tells groups that are patterns of missing entries from other groups whose labels are tuples."""

from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Bool, Int

# The label of the one group that a table's rarest patterns form.
RARE_PATTERNS = ("a rare pattern",)


def labels_name_the_holes(
    labels: Sequence[Hashable],
    group: Int[np.ndarray, " rows"],
    missing: Bool[np.ndarray, "rows columns"],
    names: Sequence[Hashable],
) -> bool:
    """Tells whether every label is a tuple of columns' names, and every row lacks just the columns of its label."""
    place = {name: column for column, name in enumerate(names)}
    named = np.zeros((len(labels), len(names)), bool)
    is_rare = np.zeros(len(labels), bool)
    for code, label in enumerate(labels):
        if isinstance(label, tuple) and all(part in place for part in label):
            named[code, [place[part] for part in label]] = True
        elif label == RARE_PATTERNS:
            is_rare[code] = True
        else:
            return False
    return bool(((named[group] == missing).all(1) | is_rare[group]).all())
