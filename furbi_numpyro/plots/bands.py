"""Any band that a fit has given: densities, survival curves, quantiles or means, of one row or of several."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from furbi_numpyro.plots.style import COLORS, LINES, axes_or_new, printable
from furbi_numpyro.posterior.tabular import Band

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def band(band: Band, *, x: Any = None, labels: Sequence[Hashable] | None = None, ax: Axes | None = None) -> Axes:
    """Plots a band's mean and its credible intervals, with a curve for each of up to seven new rows.

    Args:
        band: One from `Predictions` or from a `Posterior`, on a grid of one dimension.
        x: The place of each point on the axis, in place of the grid: a covariate for `mean()`, or times for their logs.
        labels: A name for each curve, for the legend.
        ax: Where to draw. Curves that are added to it take the next colours.

    Returns:
        The axes that were drawn on. A band does not know what it is of, so give them their labels.

    Example:
        ```python
        new = post.at(None, np.array([0, 1]))
        ax = furbi.plots.band(new.survival(np.linspace(-15, 15, 100)), labels=["first", "second"])
        ```
    """
    if not isinstance(band, Band) or band.grid.ndim != 1:
        raise ValueError("`band` must be a Band on a grid of one dimension, such as `post.at(...).density(grid)`.")
    x = np.asarray(band.grid if x is None else x)
    if x.shape != band.grid.shape:
        raise ValueError(f"`x` has shape {x.shape}, but the band has {len(band.grid)} points.")
    order = np.argsort(x)
    curves = np.stack([np.atleast_2d(values)[:, order] for values in (band.mean, band.lower, band.upper)], 1)
    if len(curves) > len(COLORS):
        raise ValueError(f"One picture can show up to {len(COLORS)} rows, not {len(curves)}. Give `at` fewer.")
    if labels is not None and (isinstance(labels, str) or len(labels) != len(curves)):
        raise ValueError(f"`labels` must be a list with a name for each of the {len(curves)} curves.")
    names = labels if labels is not None else [f"row {row}" for row in range(len(curves))] if len(curves) > 1 else None
    ax = axes_or_new(ax)
    for row, (mean, lower, upper) in enumerate(curves):
        number = len(ax.lines)
        color = COLORS[number % len(COLORS)]
        label = None if names is None else printable(names[row])
        ax.fill_between(x[order], lower, upper, color=color, alpha=0.3, linewidth=0)
        ax.plot(x[order], mean, color=color, linestyle=LINES[number % len(LINES)], linewidth=2, label=label)
    if names is not None:
        ax.legend(frameon=False)
    return ax
