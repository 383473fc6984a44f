"""What the pictures share in looks."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart, without the yellow that is faint on white.
# Line styles and markers repeat what the colours say.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#999999"
LINES = ("-", "--", "-.", ":")
MARKERS = "os^Dv>"
# A figure is so many inches wide unless it needs more.
WIDTH = 6.4


def axes_or_new(ax: Axes | None, height: float = 4.2, width: float = WIDTH) -> Axes:
    return _new_figure(width, height).subplots() if ax is None else ax


def new_axes(count: int, height: float) -> list[Axes]:
    """Makes a figure of panels, one above another."""
    return list(_new_figure(WIDTH, height).subplots(count, sharex=True, squeeze=False).flat)


def new_panels(count: int, most_abreast: int) -> list[Axes]:
    """Makes a figure of small panels in a grid, each with scales of its own."""
    abreast = min(count, most_abreast)
    lines = math.ceil(count / abreast)
    figure = _new_figure(max(3.0 * abreast, 4.5), 0.5 + 2.2 * lines)
    return [figure.add_subplot(lines, abreast, place + 1) for place in range(count)]


def _new_figure(width: float, height: float) -> Figure:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`furbi.plots` needs matplotlib: pip install 'furbi-numpyro[plots]'.") from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def printable(label: Hashable) -> str:
    """Escapes a label for matplotlib, which reads dollars as mathematics and hides what starts with `_`."""
    text = f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)
    return " " * text.startswith("_") + text.replace("$", r"\$")
