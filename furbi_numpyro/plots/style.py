"""What the pictures share in looks."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart, without the yellow that is faint on white.
# Line styles and markers repeat what the colours say.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#999999"
LINES = ("-", "--", "-.", ":")
MARKERS = "os^Dv>"


def axes_or_new(ax: Axes | None, height: float = 4.2) -> Axes:
    return new_axes(1, height)[0] if ax is None else ax


def new_axes(count: int, height: float) -> list[Axes]:
    """Makes a figure of panels, one above another."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`furbi.plots` needs matplotlib: pip install 'furbi-numpyro[plots]'.") from error
    return list(pyplot.subplots(count, figsize=(6.4, height), layout="constrained", sharex=True, squeeze=False)[1].flat)


def printable(label: Hashable) -> str:
    """Escapes a label for matplotlib, which reads dollars as mathematics and hides what starts with `_`."""
    text = f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)
    return " " * text.startswith("_") + text.replace("$", r"\$")
