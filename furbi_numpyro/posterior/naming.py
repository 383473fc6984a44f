"""Reads the groups and the columns that a question names."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int, Shaped

from furbi_numpyro import inputs
from furbi_numpyro.inputs.containers import is_missing
from furbi_numpyro.inputs.labels import as_label, find_label
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.posterior.draws import Draws

# A row with this code is served by the mixture of all the groups.
POOLED = -1


def is_one_label(draws: Draws, group: Any) -> bool:
    """Tells one group's label, which may be a tuple, from a label for each of several rows."""
    labels = draws.rows.group_labels
    if isinstance(group, tuple):
        all_hashable = all(isinstance(part, Hashable) for part in group)
        labels_are_tuples = all(isinstance(label, tuple) for label in labels)
        is_flat = not any(isinstance(part, tuple) for part in group)
        return all_hashable and ((labels_are_tuples and is_flat) or find_label(labels, group) is not None)
    return isinstance(group, str | bytes) or not isinstance(group, Iterable) or getattr(group, "ndim", None) == 0


def group_code(draws: Draws, group: Any, name: str = "group") -> int:
    """Returns a label's code; without a label, that of the only group, or `POOLED` for patterns of missing entries."""
    labels = draws.rows.group_labels
    if group is None and len(labels) == 1:
        return 0
    if group is None and draws.groups_are_patterns:
        return POOLED
    if group is None or not is_one_label(draws, group):
        raise ValueError(f"`{name}` must be one group's label: {show_labels(labels)}.")
    if (code := find_label(labels, group)) is None:
        found = f"{group}, a missing label" if is_missing(as_label(group)) else f"{as_label(group)!r}, a label"
        raise ValueError(f"`{name}` is {found} that the fit does not know. Its groups are {show_labels(labels)}.")
    return code


def pair_of_codes(draws: Draws, a: Hashable, b: Hashable, what: str) -> tuple[int, int]:
    """Returns the codes of the two groups that `what` compares."""
    if a is None or b is None:
        raise ValueError(f"{what} needs the labels of two groups, `a` and `b`.")
    return group_code(draws, a, "a"), group_code(draws, b, "b")


def group_codes(draws: Draws, group: Any) -> Int[np.ndarray, " rows"]:
    """Returns each row's code, from one label for each row."""
    if isinstance(group, list | tuple) and any(isinstance(label, tuple) for label in group):
        # A pattern of one missing column would else be read as a row of a single column.
        group = np.fromiter(group, object, len(group))
    return inputs.encode_groups(group, draws.rows.group_labels, fitted=True)


def codes_of_rows(draws: Draws, y: Shaped[np.ndarray, "rows *columns"], group: Any) -> Int[np.ndarray, " rows"]:
    """Returns each new row's code, from one label, a label for each row, or the rows' own patterns of holes."""
    if group is None and draws.groups_are_patterns:
        return _own_patterns(draws, y)
    if group is None or is_one_label(draws, group):
        return np.full(len(y), group_code(draws, group))
    codes = group_codes(draws, group)
    inputs.require_same_length(y=y, group=codes)
    return codes


def _own_patterns(draws: Draws, y: Shaped[np.ndarray, "rows *columns"]) -> Int[np.ndarray, " rows"]:
    indices, patterns = inputs.missing_patterns(y)
    names = draws.column_labels
    code_of = {label: code for code, label in enumerate(draws.rows.group_labels)}
    labels = (tuple(names[column] for column in np.flatnonzero(pattern).tolist()) for pattern in patterns)
    return np.array([code_of.get(label, POOLED) for label in labels])[indices]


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
    chosen = [column_index(names, column, "column") for column in (columns if are_several else [columns])]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"`column` must name at least one column, and none twice; got {columns!r}.")
    return chosen
