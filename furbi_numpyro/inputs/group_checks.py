"""Checks that a column of labels divides the rows into groups."""

import numbers
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from jaxtyping import Int

from furbi_numpyro.inputs.containers import as_frame_or_series
from furbi_numpyro.inputs.frames import Column, columns_of
from furbi_numpyro.inputs.groups import discover_groups
from furbi_numpyro.inputs.spellings import show_spellings, two_spellings

# Fractional labels may be doses while they number at most this many.
MOST_DOSES = 20
# Numbers nearly all differ if there are at least this many distinct ones for each row.
NEARLY_ALL = 0.85
# Whole numbers that nearly all differ are refused from this many labels on.
FEWEST_WHOLE = 20
# Fractional numbers that nearly all differ are refused from this many labels on.
FEWEST_FRACTIONAL = 10


def read_groups(group: Any, name: str) -> tuple[Int[np.ndarray, " rows"], tuple[Hashable, ...]]:
    """Codes a built-in model's `Column` or container of labels, which messages call `name`.

    It refuses a continuous column, and a label that is spelled in two ways, unless the type is categorical.
    """
    is_column = isinstance(group, Column)
    codes, labels = discover_groups(group.entries if is_column else group)
    if group.is_categorical if is_column else _is_categorical(group):
        return codes, labels
    sizes = np.bincount(codes, minlength=len(labels))
    if _is_continuous(labels, sizes):
        raise ValueError(
            f"`{name}` looks continuous: it has {len(labels):,} different numbers in {len(codes):,} rows, such as "
            f"{labels[codes[0]]} at row 0, and each would be a group. Cut it into a few bands, as with `pandas.qcut`, "
            "or model it as a column. If the numbers do name groups, convert them to text."
        )
    if pair := two_spellings(labels):
        one, other = pair
        rarer = min(pair, key=lambda code: sizes[code])
        raise ValueError(
            f"`{name}` has both {show_spellings(labels[one], labels[other])}; the rarer is first at row "
            f"{(codes == rarer).argmax()}. Give the labels one type, case and spacing, as with "
            "`.astype(str).str.strip().str.lower()`. If they are two groups, give the labels a categorical type."
        )
    return codes, labels


def _is_categorical(group: Any) -> bool:
    # A bare `pandas.Categorical` is no series.
    if str(getattr(group, "dtype", None)) == "category":
        return True
    return as_frame_or_series(group, "group") is not None and columns_of(group, "group")[0].is_categorical


def _is_continuous(labels: Sequence[Any], sizes: Int[np.ndarray, " groups"]) -> bool:
    types = set(map(type, labels))
    # NumPy registers its durations as integers.
    if np.timedelta64 in types or not all(issubclass(each, numbers.Real | Decimal) for each in types):
        return False
    nearly_all_differ = len(labels) >= NEARLY_ALL * sizes.sum()
    if not any(abs(label) < np.inf and label % 1 for label in labels):
        return nearly_all_differ and len(labels) >= FEWEST_WHOLE
    # An experiment repeats each of its doses equally often, which measurements never do.
    is_design = sizes.min() == sizes.max() > 2
    return len(labels) >= FEWEST_FRACTIONAL if nearly_all_differ else len(labels) > MOST_DOSES and not is_design
