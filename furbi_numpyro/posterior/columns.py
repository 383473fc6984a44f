"""Reads the columns that are named to a `Posterior`."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from furbi_numpyro.inputs.messages import show_labels


def column_index(names: Sequence[Hashable], column: Any, name: str) -> int:
    """Finds a column by its name, or else by its position. `name` is that of the user's argument."""
    if column in names:
        return names.index(column)
    if isinstance(column, int | np.integer) and -len(names) <= column < len(names):
        return int(column) % len(names)
    raise ValueError(f"`{name}`: the fit has no column {column!r}. Give a position or one of {show_labels(names)}.")


def column_indices(names: Sequence[Hashable], columns: Any) -> list[int]:
    """Finds one column or several, and refuses none at all or one named twice."""
    is_one_name = isinstance(columns, str | bytes) or (isinstance(columns, tuple) and columns in names)
    are_several = isinstance(columns, Iterable) and not is_one_name
    chosen = [column_index(names, column, "columns") for column in (columns if are_several else [columns])]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"`columns` must name at least one column, and none twice; got {columns!r}.")
    return chosen
