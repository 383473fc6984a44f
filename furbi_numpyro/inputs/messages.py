"""The parts of errors and warnings that several modules need."""

import inspect
import warnings
from collections.abc import Hashable, Sequence

_MOST_LABELS_SHOWN = 12  # More would bury the remedy that follows them in a message.
# The packages whose frames stand between a user's call and a warning.
_BETWEEN = ("furbi_numpyro", "numpyro", "jax")


def describe_position(index: Sequence[int], columns: Sequence[Hashable] | None = None) -> str:
    """Name an entry, such as "row 3, column 'mass'"."""
    if len(index) == 1:
        return f"row {index[0]}"
    return f"row {index[0]}, column {int(index[1]) if columns is None else columns[index[1]]!r}"


def show_labels(labels: Sequence[Hashable]) -> str:
    shown = ", ".join(map(repr, labels[:_MOST_LABELS_SHOWN]))
    return shown if len(labels) <= _MOST_LABELS_SHOWN else f"{shown}, ... ({len(labels)} in all)"


def warn(message: str) -> None:
    """Warns at the user's own line. Python shows a text once a line, so a line of ours would hide a second fit's."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)
