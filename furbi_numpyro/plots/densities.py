"""The groups' densities over their rows."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from numpyro.distributions import constraints

from furbi_numpyro.inputs.labels import as_labels
from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.plots.style import (
    COLORS,
    GREY,
    LINES,
    MARKERS,
    axes_or_new,
    bins_for,
    chosen_column,
    column_title,
    name_levels,
    printable,
    usual_range,
)
from furbi_numpyro.posterior.coding import Coding
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.naming import POOLED, group_code, is_one_label
from furbi_numpyro.posterior.predictive.questions import read_grid
from furbi_numpyro.posterior.predictive.row_law import RowLaw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 300  # More would give a smoother curve, but each is evaluated under every draw.


@cpu_first
def density(
    post: Posterior,
    group: Any = None,
    *,
    column: Hashable = None,
    prob: float = 0.95,
    grid: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plots each group's density and its credible band, over the histogram of its rows.

    Args:
        post: A fit with a likelihood.
        group: One label or a list of up to seven. By default all groups; after `fit_incomplete`, their mixture.
        column: The name or position of a table's column; the first by default.
        prob: The probability inside the pointwise band.
        grid: The points; by default they cover all but the farthest rows, and most of the predictive distribution.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        ax = furbi.plots.density(post, group=0)
        ```
    """
    draws = post._draws
    draws.require_new_rows("`plots.density`", needs_density=True)
    index = chosen_column(draws, column)
    coding = draws.encoding.coding(index)
    support = _support(draws, index)
    discrete = support.is_discrete
    codes = _chosen_groups(draws, group)
    groups = [None if code == POOLED else draws.rows.group_labels[code] for code in codes]
    values = draws.rows.seen()[:, index] if draws.rows.are_fixed else np.full(len(draws.rows), np.nan)
    data = [values[~np.isnan(values) & ((draws.rows.group == code) | (code == POOLED))] for code in codes]
    if grid is None and coding.has_levels:
        grid = coding.entries(coding.level_values)
    elif grid is None:
        predicted = [RowLaw(draws, code, "`plots.density`").sample(500, 0).reshape(500, -1) for code in codes]
        ends = [usual_range(rows) for rows in data if len(rows)]
        grid = _grid(np.ravel([*ends, *(np.quantile(new[:, index], [0.02, 0.98]) for new in predicted)]), support)
    bands = [post.density(grid, label, prob, column=[draws.column_labels[index]]) for label in groups]

    ax = axes_or_new(ax)
    for number, (label, rows, band) in enumerate(zip(groups, data, bands, strict=True)):
        x = read_grid(draws, band.grid, [index])
        color = COLORS[number]
        x, mean, lower, upper = np.array([x, band.mean, band.lower, band.upper])[:, np.argsort(x)]
        if len(rows):
            # A heap at an end of the range has a probability, and no part in the density.
            spread = rows[~np.isin(rows, coding.heaps)]
            counts, edges = np.histogram(spread, bins_for(rows, usual_range(rows), are_whole=discrete))
            heights = counts / np.diff(edges) / len(rows)
            if len(groups) == 1:
                ax.stairs(heights, edges, fill=True, color=GREY, alpha=0.35, linewidth=0)
            else:  # Filled histograms would blend with each other and with the bands.
                ax.stairs(heights, edges, color=color, alpha=0.6, linewidth=0.8)
        if discrete:
            x = x + 0.6 * ((number + 0.5) / len(groups) - 0.5)
            ax.vlines(x, lower, upper, color=color, linewidth=1.2)
            ax.plot(x, mean, MARKERS[number % len(MARKERS)], color=color, markersize=4, label=printable(label))
        else:
            ax.fill_between(x, lower, upper, color=color, alpha=0.3, linewidth=0)
            ax.plot(x, mean, color=color, linestyle=LINES[number % len(LINES)], linewidth=2, label=printable(label))
    if discrete:
        ax.locator_params(axis="x", integer=True)
    name_levels(ax.xaxis, draws, index)
    ax.set(
        xlabel=column_title(draws, index) + _heaps(coding, values) + _far_out(data),
        ylabel="probability" if discrete else "density",
        ylim=(0, None),
    )
    ax.set_title(f"Posterior mean and {100 * prob:g}% credible {'intervals' if discrete else 'band'}")
    if len(draws.rows.group_labels) > 1 and codes != [POOLED]:
        ax.legend(title="group", frameon=False)
    return ax


def _support(draws: Draws, index: int) -> constraints.Constraint:
    """Returns the values that a column can take. A linear coding leaves that to the likelihood."""
    coding = draws.encoding.coding(index)
    if coding.is_linear:
        return draws.observation.support(index)
    return constraints.nonnegative_integer if coding.is_discrete else constraints.interval(*coding.value_range)


def _heaps(coding: Coding, values: Float[np.ndarray, " rows"]) -> str:
    return "".join(f"; {np.mean(values[~np.isnan(values)] == x):.0%} at {x:g} not shown" for x in coding.heaps)


def _far_out(data: list[Float[np.ndarray, " rows"]]) -> str:
    count = sum((rows != rows.clip(*usual_range(rows))).sum() for rows in data if len(rows))
    return f"; {count:,} far out not shown" if count else ""


def _chosen_groups(draws: Draws, group: Any) -> list[int]:
    if group is None and not draws.groups_are_patterns:
        codes = list(range(len(draws.rows.group_labels)))
    elif group is None or is_one_label(draws, group):
        codes = [group_code(draws, group)]
    else:
        codes = [group_code(draws, label) for label in as_labels(group, "group")]
    if not 1 <= len(codes) <= len(COLORS):
        raise ValueError(f"One picture can show 1 to {len(COLORS)} groups, not {len(codes)}. List some in `group`.")
    return codes


def _grid(values: Float[np.ndarray, " values"], support: Any) -> Float[np.ndarray, " points"]:
    """Chooses points that cover the values and a margin, inside the likelihood's support."""
    margin = 0.08 * np.ptp(values)
    low = max(values.min() - margin, float(np.min(getattr(support, "lower_bound", -np.inf))))
    high = min(values.max() + margin, float(np.max(getattr(support, "upper_bound", np.inf))))
    if support.is_discrete:
        if not hasattr(support, "lower_bound"):
            low = values.min()
            high = values.max()
        return np.unique(np.linspace(np.ceil(low), np.floor(high), _GRID_POINTS).round())
    # Midpoints, since a density may be infinite at the edge of its support.
    return low + (high - low) * (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
