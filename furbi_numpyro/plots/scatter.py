"""The rows, coloured by cluster."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.plots.columns import column_title, name_levels
from furbi_numpyro.plots.style import COLORS, GREY, MARKERS, axes_or_new, printable
from furbi_numpyro.posterior.columns import column_indices
from furbi_numpyro.posterior.partitions.clusters import read_partition
from furbi_numpyro.posterior.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CLUSTERS = 14  # Each colour then serves twice, with different markers.
_MOST_GROUP_STRIPS = 20  # More would leave no room for their names.
_MOST_INTERVALS = 60  # More lines would hide the points.


@cpu_first
def clusters(post: Posterior, columns: Any = None, *, partition: Any = None, ax: Axes | None = None) -> Axes:
    """Plots the rows, coloured by cluster. Beyond the fourteen largest clusters they are grey.

    A row with a missing entry is hollow and stands at its posterior mean; where such rows are few, lines give their
    95% intervals. A single column is drawn as one jittered strip for each group, or for each cluster where the groups
    are one, very many, or patterns of missing entries. A table's discrete columns are jittered too.

    Args:
        post: The fit.
        columns: One or two of a table's columns, by name or position; the first two by default.
        partition: An integer for each row; `post.partition()` by default.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        ax = furbi.plots.clusters(post)
        ```
    """
    draws = post._draws
    if not draws.rows.are_fixed:
        raise ValueError(f"`plots.clusters` needs fixed rows, and site {draws.site!r} has none. Use `co_clustering`.")
    known = draws.column_labels
    chosen = list(range(len(known)))[:2] if columns is None else column_indices(known, columns)
    if len(chosen) > 2:
        raise ValueError(f"`columns` must name one or two columns, not {len(chosen)}.")
    names, place = read_partition(draws, post.partition() if partition is None else partition)
    sizes = np.bincount(place)
    named = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_CLUSTERS])
    style = np.full(len(names), len(named))
    style[named] = np.arange(len(named))
    style = style[place]
    points = draws.rows.seen()[:, chosen]
    missing = np.isnan(points)
    ends = np.stack([points, points])
    if missing.any():
        filled = post.impute(num_imputations=1)
        tables = np.stack([filled.mean, filled.lower, filled.upper]).reshape(3, len(points), -1)[..., chosen]
        points = tables[0]
        ends = tables[1:]

    ax = axes_or_new(ax)
    for side, (axis, index) in enumerate(zip((ax.xaxis, ax.yaxis), chosen, strict=False)):
        name_levels(axis, draws, index)
        if draws.encoding.coding(index).is_discrete:
            points[:, side] += np.random.default_rng(side + 1).uniform(-0.28, 0.28, len(points))
    ax.set(xlabel=column_title(draws, chosen[0]), title="Clusters")
    if len(chosen) == 2:
        ax.set_ylabel(column_title(draws, chosen[1]))
    else:
        if 1 < len(draws.rows.group_labels) <= _MOST_GROUP_STRIPS and not draws.groups_are_patterns:
            heights = _strips(ax, draws.rows.group, [printable(label) for label in draws.rows.group_labels], "group")
        else:
            heights = _strips(ax, style, [*map(str, names[named]), "other"][: style.max() + 1], "cluster")
        points = np.column_stack([points, heights])
        missing = np.pad(missing, [(0, 0), (0, 1)])
    for number in range(style.max() + 1):
        name = f"{names[named[number]]}" if number < len(named) else f"{len(names) - len(named)} more"
        _scatter(ax, points, missing, ends, style == number, number if number < len(named) else None, name)
        if len(chosen) == 2 and len(COLORS) < len(named) and number < len(named):  # The colours repeat.
            x, y = np.median(points[style == number], axis=0)
            box = dict(boxstyle="round,pad=0.1", facecolor="white", alpha=0.7, linewidth=0)
            ax.text(x, y, name, fontsize="small", ha="center", va="center", bbox=box)
    if missing.any():
        ax.plot([], [], "o", color="black", markerfacecolor="white", markersize=5, label="imputed")
    fontsize = "small" if len(named) > 10 else None
    ax.legend(title="cluster (rows)", fontsize=fontsize, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _strips(ax: Axes, strip: Int[np.ndarray, " rows"], names: list[str], title: str) -> Float[np.ndarray, " rows"]:
    """Lays out the vertical axis in named strips, and returns a height for each row."""
    ax.set_yticks(range(len(names)), names)
    ax.set(ylabel=title, ylim=(len(names) - 0.5, -0.5))
    return strip + np.random.default_rng(0).uniform(-0.28, 0.28, len(strip))


def _scatter(
    ax: Axes,
    points: Float[np.ndarray, "rows 2"],
    missing: Bool[np.ndarray, "rows 2"],
    ends: Float[np.ndarray, "2 rows columns"],
    members: Bool[np.ndarray, " rows"],
    style: int | None,
    name: str,
) -> None:
    """Draws one cluster's rows in the numbered style, or in grey."""
    color = GREY if style is None else COLORS[style % len(COLORS)]
    marker = "o" if style is None else MARKERS[style % len(MARKERS)]
    imputed = missing.any(axis=1)
    if imputed.sum() <= _MOST_INTERVALS:
        for column in range(ends.shape[2]):
            rows = members & missing[:, column]
            lines: Any = ax.vlines if column else ax.hlines
            lines(points[rows, 1 - column], *ends[:, rows, column], color=color, linewidth=0.7, alpha=0.5, zorder=1)
    # Many rows get smaller marks, and are stored as pixels so that a vector file stays small.
    size = float(np.clip(8000 / len(points), 5, 22))
    look: dict[str, Any] = dict(marker=marker, rasterized=len(points) > 5000, zorder=1.5 if style is None else 2)
    x, y = points[members & ~imputed].T
    ax.scatter(x, y, s=size, color=color, linewidths=0, alpha=0.8, **look)
    x, y = points[members & imputed].T
    ax.scatter(x, y, s=size + 6, facecolors="white", edgecolors=color, linewidths=0.5 + size / 50, **look)
    ax.plot([], [], marker=marker, linestyle="none", color=color, markersize=5, label=f"{name} ({members.sum():,})")
