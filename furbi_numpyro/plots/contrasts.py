"""How two groups differ, from their low values to their high ones."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.plots.style import COLORS, GREY, axes_or_new, chosen_column, column_title, printable
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.predictive import functionals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A line of the title has at most this many characters.
TITLE_WIDTH = 65


@cpu_first
def shift(
    post: Posterior,
    a: Hashable,
    b: Hashable,
    *,
    column: Hashable = None,
    prob: float = 0.95,
    levels: Any = None,
    given: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plots each quantile of one group less that of another, with its credible band. A flat line is a mere shift.

    Args:
        post: The fit, of rows or of random effects.
        a: The label of the first group.
        b: That of the group which is subtracted.
        column: The name or position of a table's column.
        prob: The probability inside the pointwise band.
        levels: Those of the quantiles; by default from 0.05 to 0.95.
        given: Values of other columns to adjust for, as in `Posterior.contrast`.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        ax = furbi.plots.shift(post, 0, 1)
        ```
    """
    draws = post._draws
    levels = np.linspace(0.05, 0.95, 31) if levels is None else levels
    band = functionals.shift(draws, (a, b), levels, prob, column, given)
    index = chosen_column(draws, column)
    order = np.argsort(band.grid)

    ax = axes_or_new(ax)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.fill_between(band.grid[order], band.lower[order], band.upper[order], color=COLORS[0], alpha=0.3, linewidth=0)
    ax.plot(band.grid[order], band.mean[order], color=COLORS[0], linewidth=2)
    ax.set(xlabel="level of the quantile", xlim=(0, 1), ylabel=f"difference in {column_title(draws, index)}")
    title = f"{printable(a)} less {printable(b)}, with a {100 * prob:g}% credible band"
    if band.given:
        title += "\n" + textwrap.shorten("adjusted for " + ", ".join(map(printable, band.given)), TITLE_WIDTH)
    elif len(draws.column_labels) > 1:
        title += "\nnot adjusted for the other columns"
    ax.set_title(title)
    return ax
