"""Turn group labels, or a table's patterns of missing entries, into integer codes."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Bool, Int, Int32

from furbi_numpyro.inputs.containers import array_entries, as_frame_or_series, is_missing
from furbi_numpyro.inputs.labels import TIME_TYPES, as_label, find_labels, inexact_times, label_key, series_labels
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.inputs.rows import as_rows

# The label of the one group that a table's rarest patterns form.
RARE_PATTERNS = ("a rare pattern",)


def encode_groups(
    group: Any, groups: int | tuple[Hashable, ...], name: str = "group", *, fitted: bool = False
) -> Int32[np.ndarray, " rows"]:
    """Gives each row the code of its group in a prior, and refuses a label that is missing or unknown.

    `group` has a code or label for each row, in any container or as a single column, and messages call it `name`.
    `groups` is the number of groups, if rows carry codes from 0, or else the labels in the order of their codes.
    Those of a finished fit are `fitted`, and then the remedy is not to change the prior.
    """
    indices, labels = _factorize(group, name)
    known = range(groups) if isinstance(groups, int | np.integer) else groups
    codes = np.array(find_labels(known, labels), dtype=np.int32)[indices]
    if codes.min() >= 0:
        return codes

    row = int((codes < 0).argmax())
    found = f"`{name}` has {labels[indices[row]]!r} at row {row}"
    if fitted:
        raise ValueError(
            f"{found}, a label that the fit does not know. Its groups are {show_labels(known)}. "
            "Correct the label, or fit again with rows of that group."
        )
    if isinstance(known, range):
        raise ValueError(
            f"{found}, but a prior with groups={groups} takes the codes 0 to {len(known) - 1}. "
            + _remedy_for_codes(labels, len(known))
        )
    raise ValueError(
        f"{found}, a label that the prior does not know. Its groups are {show_labels(known)}. "
        "Correct the label, or add it to the prior's `groups`."
    )


def discover_groups(group: Any, name: str = "group") -> tuple[Int32[np.ndarray, " rows"], tuple[Hashable, ...]]:
    """Returns each row's code and the distinct labels, for a `group` such as `encode_groups` takes.

    The labels are Python scalars where those can hold them. They are sorted, so neither the order of the rows nor that
    of a categorical's levels matters.
    """
    indices, labels = _factorize(group, name)
    if any(isinstance(label, np.datetime64 | np.timedelta64) for label in labels):
        raise inexact_times(name)
    order = _sorted_order(labels)
    return np.argsort(order).astype(np.int32)[indices], tuple(labels[at] for at in order)


def missing_patterns(table: Any) -> tuple[Int32[np.ndarray, " rows"], Bool[np.ndarray, "patterns columns"]]:
    """Group the rows of a table by which of their entries are missing.

    Only the patterns that occur are listed, so the cost does not grow with the number of possible ones.

    Args:
        table: An array, nested list or data frame, with NaN, None, null or a mask for missing entries.

    Returns:
        Each row's group code, and for each code its pattern, True where the entry is missing. The patterns are in
        lexicographic order, so complete rows, if there are any, have the code 0.

    Example:
        ```python
        codes, patterns = furbi.missing_patterns([[1.0, None], [2.0, 3.0], [4.0, None]])  # codes are 1, 0, 1
        ```
    """
    rows = as_rows(table, "table")
    missing = np.isnan(rows).reshape(len(rows), -1)
    codes = np.zeros(len(rows), dtype=np.int64)
    # Refining the codes by eight columns at a time avoids sorting whole rows, which is many times slower.
    for byte in np.packbits(missing, axis=1).T:
        codes, _ = _factorize_integers(256 * codes + byte)
    example_row = np.empty(codes.max() + 1, dtype=np.int64)
    example_row[codes] = np.arange(len(rows))
    return codes.astype(np.int32), missing[example_row]


def _factorize(group: Any, name: str) -> tuple[Int[np.ndarray, " rows"], list[Any]]:
    """Return the distinct labels and each row's index among them, refusing missing labels. Equal keys are merged."""
    if isinstance(group, list | tuple) and any(isinstance(label, tuple) and len(label) != 1 for label in group):
        # NumPy would read the tuples as a second axis.
        group = np.fromiter(group, object, len(group))
    wrapped = as_frame_or_series(group, name)
    if isinstance(wrapped, nw.DataFrame):
        _require_single_column(wrapped.shape, name)
        wrapped = next(wrapped.iter_columns())
    entries = array_entries(group, name) if wrapped is None else series_labels(wrapped, name)
    if len(entries) == 0:
        raise ValueError(f"`{name}` has no rows. Pass at least one, and check any filter applied to the data.")
    _require_single_column(entries.shape, name)
    entries = entries.ravel()
    if entries.dtype.kind in "bi":
        indices, distinct = _factorize_integers(entries.astype(np.int64, copy=False))
        labels = distinct.astype(entries.dtype).tolist()
    elif entries.dtype.kind in "ufmM":
        distinct, indices = np.unique(entries, return_inverse=True)
        labels = [as_label(label) for label in distinct]
    else:
        indices, labels = _factorize_objects(entries.tolist(), name)

    # A blank is what an empty cell of a text file becomes.
    missing = np.array([is_missing(label) or (isinstance(label, str) and not label.strip()) for label in labels])
    if missing.any():
        raise ValueError(
            f"`{name}` has a missing label at row {missing[indices].argmax()}. "
            "Fill it in, give such rows a group of their own, or drop them."
        )
    return indices, labels


def _require_single_column(shape: tuple[int, ...], name: str) -> None:
    if shape[1:] not in ((), (1,)):
        raise ValueError(
            f"`{name}` has shape {shape}, but needs one label per row. Select one column, or join several into one."
        )


def _factorize_integers(values: Int[np.ndarray, " rows"]) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " used"]]:
    """Return each value's rank among the distinct ones, and those; by counting if they lie close together."""
    low = int(values.min())
    if int(values.max()) - low > len(values):
        distinct, indices = np.unique(values, return_inverse=True)
        return indices, distinct
    offsets = values - low
    used = np.bincount(offsets) > 0
    return (np.cumsum(used) - 1)[offsets], np.flatnonzero(used) + low


def _factorize_objects(entries: list[Any], name: str) -> tuple[Int[np.ndarray, " rows"], list[Any]]:
    has_times = any(issubclass(kind, (*TIME_TYPES, tuple)) for kind in set(map(type, entries)))
    keys = [label_key(as_label(entry)) for entry in entries] if has_times else entries
    try:
        entry_of = dict(zip(keys, entries, strict=True))
    except TypeError:
        row = next((row for row, entry in enumerate(entries) if not isinstance(entry, Hashable)), 0)
        raise ValueError(
            f"`{name}` has an object of type {type(entries[row]).__name__} at row {row}. "
            "Give each row one label, such as a string or an integer."
        ) from None
    index_of = {key: index for index, key in enumerate(entry_of)}
    indices = np.fromiter(map(index_of.__getitem__, keys), dtype=np.int64, count=len(entries))
    return indices, list(map(as_label, entry_of.values() if has_times else entry_of))


def _sorted_order(labels: Sequence[Any]) -> list[int]:
    try:
        return sorted(range(len(labels)), key=lambda at: label_key(labels[at]))
    except TypeError:
        # Labels of several types cannot be compared, but need some order that is the same every time.
        return sorted(range(len(labels)), key=lambda at: (type(labels[at]).__name__, repr(labels[at])))


def _remedy_for_codes(labels: Sequence[Any], num_groups: int) -> str:
    listed = f"groups=[{show_labels([labels[at] for at in _sorted_order(labels)])}]"
    if not all(isinstance(label_key(label), numbers.Real) for label in labels):
        return f"To use text or other labels, give them to the prior: {listed}."
    if set(labels) <= set(range(1, num_groups + 1)):
        return f"The codes seem to start at 1: subtract 1, or give the prior its labels, {listed}."
    return f"Correct the code, raise `groups`, or give the prior its labels, {listed}."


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
