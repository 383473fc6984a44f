"""The rows, coloured by cluster."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import stats

from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.plots.style import (
    COLORS,
    GREY,
    MARKERS,
    axes_or_new,
    column_title,
    name_levels,
    printable,
    usual_range,
)
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.naming import column_indices
from furbi_numpyro.posterior.partitions.cluster_table import read_partition

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CLUSTERS = len(COLORS)  # A colour that served twice could not be read from the legend.
_MOST_GROUP_STRIPS = 20  # More would leave no room for their names.
_RIDGE = 0.02  # In choosing two columns, so much of each one's variance is added to it as noise.
_MOST_INTERVALS = 60  # More lines would hide the points.


@cpu_first
def clusters(post: Posterior, columns: Any = None, *, partition: Any = None, ax: Axes | None = None) -> Axes:
    """Plots the rows, coloured by cluster. Beyond the seven largest clusters they are grey.

    A row with a missing entry is hollow and stands at its posterior mean; where such rows are few, lines give their
    95% intervals. A single column is drawn as one jittered strip for each group, or for each cluster where the groups
    are one, very many, or patterns of missing entries. A table's discrete columns are jittered too. An axis is
    compressed far from its middle if its column has a long tail.

    Args:
        post: The fit.
        columns: One or two of a table's columns, by name or position; by default the two that best set the
            clusters apart, and columns of levels only if there are no others.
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
    chosen = None if columns is None else column_indices(known, columns)
    if chosen is not None and len(chosen) > 2:
        raise ValueError(f"`columns` must name one or two columns, not {len(chosen)}.")
    names, place = read_partition(draws, post.partition() if partition is None else partition)
    chosen = chosen or _separating_columns(draws, place)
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
        _compress_far_values(axis, points[:, side])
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
    if missing.any():
        ax.plot([], [], "o", color="black", markerfacecolor="white", markersize=5, label="imputed")
    ax.legend(title="cluster (rows)", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _separating_columns(draws: Draws, place: Int[np.ndarray, " rows"]) -> list[int]:
    """Picks the two columns whose ranks leave the least of their scatter within the clusters, by Wilks's lambda."""
    seen = draws.rows.seen()
    varying = [at for at, values in enumerate(seen.T) if len(np.unique(values[~np.isnan(values)])) > 1]
    # A column of levels can divide the clusters perfectly, and still show nothing but a few blobs.
    of_numbers = [at for at in varying if not draws.encoding.coding(at).has_levels]
    candidates = of_numbers if len(of_numbers) > 1 else varying
    if len(candidates) <= 2:
        return candidates or [0]
    ranks = stats.rankdata(seen[:, candidates], axis=0, nan_policy="omit")
    centred = np.nan_to_num(ranks - np.nanmean(ranks, 0))
    sums = np.stack([np.bincount(place, column) for column in centred.T], 1)
    total = centred.T @ centred
    # The ridge keeps two columns that are nearly the same from winning by what little they differ in.
    total += _RIDGE * np.diag(np.diag(total))
    within = total - sums.T @ (sums / np.bincount(place)[:, None])

    def share_within(pair: tuple[int, int]) -> float:
        return np.linalg.det(within[np.ix_(pair, pair)]) / np.linalg.det(total[np.ix_(pair, pair)])

    return [candidates[at] for at in min(combinations(range(len(candidates)), 2), key=share_within)]


def _compress_far_values(axis: Any, values: Float[np.ndarray, " rows"]) -> None:
    """Bends an axis on which a long tail would leave the other rows less than half of the room."""
    low, high = usual_range(values)
    if 2 * (high - low) >= np.ptp(values):
        return
    centre = np.median(values)
    width = (high - low) / 10
    forward_and_back = (lambda x: np.arcsinh((x - centre) / width)), (lambda x: centre + width * np.sinh(x))
    getattr(axis.axes, f"set_{axis.axis_name}scale")("function", functions=forward_and_back)
    forward, back = forward_and_back
    ticks = back(np.linspace(forward(values.min()), forward(values.max()), 6))
    # Each tick is rounded to the first digit of its distance from the nearest other.
    gaps = np.minimum(np.diff(ticks, prepend=-np.inf), np.diff(ticks, append=np.inf))
    axis.set_ticks([round(tick, -int(np.floor(np.log10(gap / 2)))) for tick, gap in zip(ticks, gaps, strict=True)])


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
    ax.scatter(x, y, s=size, facecolors="none", edgecolors=color, linewidths=0.5 + size / 50, **look)
    ax.plot([], [], marker=marker, linestyle="none", color=color, markersize=5, label=f"{name} ({members.sum():,})")
