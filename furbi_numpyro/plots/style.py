"""What the pictures share: their looks, the names of the columns, and the bins of a histogram."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.naming import column_index
from furbi_numpyro.tables.columns.rounding import rounding_step

# A histogram has at least this many bins, unless the values are fewer multiples of their rounding step.
FEWEST_BINS = 5
# It has at most this many, since more would have too few rows each.
MOST_BINS = 30
# The bulk of the values lies between these quantiles.
BULK = (0.05, 0.95)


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


def chosen_column(draws: Draws, column: Hashable) -> int:
    """Returns the place of the user's `column`, which by default is the first."""
    return 0 if column is None else column_index(draws.column_labels, column, "column")


def column_title(draws: Draws, index: int) -> str:
    """Returns the label of an axis that shows a column."""
    if known := draws.encoding.columns:
        return printable(known[index])
    return printable(draws.site if len(draws.column_labels) == 1 else f"{draws.site}, column {index}")


def name_levels(axis: Any, draws: Draws, index: int) -> None:
    """Puts the levels of a table's column at their values on an axis."""
    coding = draws.encoding.coding(index)
    if coding.has_levels:
        axis.set_ticks(coding.level_values, [printable(level) for level in coding.entries(coding.level_values)])


def usual_range(values: Float[np.ndarray, " values"]) -> tuple[float, float]:
    """Returns the range of the values, without any that lie farther beyond their bulk than that is long."""
    low, high = np.quantile(values, BULK, method="nearest")
    reach = high - low or np.inf
    usual = values[(low - reach <= values) & (values <= high + reach)]
    return float(usual.min()), float(usual.max())


def bins_for(
    observed: Float[np.ndarray, " rows"], ends: tuple[float, float], *, are_whole: bool = False
) -> Float[np.ndarray, " edges"]:
    """Covers the stretch between the `ends`. If the observed values are rounded, each bin has as many possible ones."""
    low, high = ends
    number = int(np.clip(math.sqrt(len(observed)), FEWEST_BINS, MOST_BINS))
    # Few different values can all be multiples of some large number by chance.
    step = 1.0 if are_whole else rounding_step(observed) if len(np.unique(observed)) >= FEWEST_BINS else 0.0
    if not step:
        margin = 0.0 if high > low else abs(low) / 10 or 1.0
        return np.linspace(low - margin, high + margin, number + 1)
    first = round(low / step)
    num_values = round(high / step) - first + 1
    in_a_bin = 1 if are_whole and num_values <= MOST_BINS else math.ceil(num_values / number)
    return step * (first - 0.5 + in_a_bin * np.arange(math.ceil(num_values / in_a_bin) + 1))
