"""The groups' densities over their rows."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from numpyro.distributions import constraints

from furbi_numpyro.atoms.columns import Columns
from furbi_numpyro.atoms.likelihood import without_events
from furbi_numpyro.columns.codings import Coding
from furbi_numpyro.columns.levels import Levels
from furbi_numpyro.columns.numeric import RANGES, Numeric
from furbi_numpyro.inputs.group_labels import as_labels
from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.plots.columns import column_names, column_title, name_levels, user_table
from furbi_numpyro.plots.style import COLORS, GREY, LINES, MARKERS, axes_or_new, printable
from furbi_numpyro.posterior import arguments, availability, prediction
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures
from furbi_numpyro.posterior.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BINS = 60  # Narrower bars would be hard to tell apart.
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
        grid: The points; by default they cover the data and most of the predictive distribution.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        ax = furbi.plots.density(post, group=0)
        ```
    """
    draws = post._draws
    mixtures = availability.for_new_rows(draws, "`plots.density`")
    index = arguments.column_index(column_names(draws), 0 if column is None else column, "column")
    coding = None if draws.schema is None else draws.schema.codings[index]
    support = _support(draws, mixtures, index)
    discrete = support is not None and support.is_discrete
    codes = _chosen_groups(draws, group)
    groups = [None if code == arguments.POOLED else draws.group_labels[code] for code in codes]
    values = np.full(len(draws.group), np.nan) if draws.obs is None else user_table(draws)[:, index]
    data = [values[~np.isnan(values) & ((draws.group == code) | (code == arguments.POOLED))] for code in codes]
    if grid is None and isinstance(coding, Levels):
        grid = list(coding.levels)
    elif grid is None:
        predicted = [prediction.predicted_values(draws, label, 500, 0).reshape(500, -1)[:, index] for label in groups]
        grid = _grid(np.concatenate([*data, *(np.quantile(new, [0.02, 0.98]) for new in predicted)]), support)
    bands = [post.density(grid, label, prob, columns=[column_names(draws)[index]]) for label in groups]

    ax = axes_or_new(ax)
    for number, (label, rows, band) in enumerate(zip(groups, data, bands, strict=True)):
        x = band.grid if coding is None else arguments.new_rows(draws, band.grid, "grid", [index])[:, 0]
        color, order = COLORS[number], np.argsort(x)
        x, mean, lower, upper = x[order], band.mean[order], band.lower[order], band.upper[order]
        if len(rows):
            # A heap at an end of the range has a probability, and no part in the density.
            spread = rows if discrete or not isinstance(coding, Numeric) else rows[~np.isin(rows, coding.spikes)]
            counts, edges = np.histogram(spread, _bins(rows, discrete, float(np.ptp(x))))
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
        xlabel=column_title(draws, index) + _heaps(coding, values),
        ylabel="probability" if discrete else "density",
        ylim=(0, None),
    )
    ax.set_title(f"Posterior mean and {100 * prob:g}% credible {'intervals' if discrete else 'band'}")
    if len(draws.group_labels) > 1 and codes != [arguments.POOLED]:
        ax.legend(title="group", frameon=False)
    return ax


def _support(draws: Draws, mixtures: Mixtures, index: int) -> Any:
    if draws.schema is not None:
        coding = draws.schema.codings[index]
        return constraints.nonnegative_integer if coding.is_discrete else constraints.interval(*RANGES[coding.kind])
    law = None if draws.normal_likelihood else without_events(availability.single_row_law(mixtures))
    return None if law is None else (law.laws[index] if isinstance(law, Columns) else law).support


def _heaps(coding: Coding | None, values: Float[np.ndarray, " rows"]) -> str:
    spikes = coding.spikes if isinstance(coding, Numeric) and not coding.is_discrete else ()
    return "".join(f"; {np.mean(values[~np.isnan(values)] == x):.0%} at {x:g} not shown" for x in spikes)


def _chosen_groups(draws: Draws, group: Any) -> list[int]:
    if group is None and not arguments.groups_are_patterns(draws):
        codes = list(range(len(draws.group_labels)))
    elif group is None or arguments.is_one_label(draws, group):
        codes = [arguments.group_code(draws, group)]
    else:
        codes = [arguments.group_code(draws, label) for label in as_labels(group, "group")]
    if not 1 <= len(codes) <= len(COLORS):
        raise ValueError(f"One picture can show 1 to {len(COLORS)} groups, not {len(codes)}. List some in `group`.")
    return codes


def _grid(values: Float[np.ndarray, " values"], support: Any) -> Float[np.ndarray, " points"]:
    """Chooses points that cover the values and a margin, inside the likelihood's support."""
    margin = 0.08 * np.ptp(values)
    low = max(values.min() - margin, float(np.min(getattr(support, "lower_bound", -np.inf))))
    high = min(values.max() + margin, float(np.max(getattr(support, "upper_bound", np.inf))))
    if support is not None and support.is_discrete:
        if not hasattr(support, "lower_bound"):
            low, high = values.min(), values.max()
        return np.unique(np.linspace(np.ceil(low), np.floor(high), _GRID_POINTS).round())
    # Midpoints, since a density may be infinite at the edge of its support.
    return low + (high - low) * (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS


def _bins(values: Float[np.ndarray, " rows"], discrete: bool, axis_length: float) -> Float[np.ndarray, " edges"]:
    if discrete:
        width = 1 + np.ptp(values) // _MOST_BINS
        return np.arange(values.min(), values.max() + width + 1, width) - 0.5
    # A single value has no range of its own, and a fixed width would suit only some units.
    margin = 0.0 if np.ptp(values) else (axis_length or 1.0) / 10
    number = min(int(1.5 * np.sqrt(len(values))), _MOST_BINS) if np.ptp(values) else 1
    return np.linspace(values.min() - margin, values.max() + margin, number + 1)
