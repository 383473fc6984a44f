"""How often two rows share an atom."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.plots.style import axes_or_new, column_title, printable
from furbi_numpyro.posterior import labels, partitions
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.naming import group_code
from furbi_numpyro.posterior.partitions.cluster_table import read_partition

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis


@cpu_first
def co_clustering(post: Posterior, *, partition: Any = None, max_rows: int = 500, ax: Axes | None = None) -> Axes:
    """Plots the probability that two rows share an atom, from up to 1,000 draws, with the rows ordered by cluster.

    Args:
        post: The fit.
        partition: An integer for each row; `post.partition()` by default. A cluster's surest rows come first.
        max_rows: Beyond this many rows, evenly spaced ones are shown, and the title says so.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        ax = furbi.plots.co_clustering(post)
        ```
    """
    draws = post._draws
    names, place = read_partition(draws, post.partition() if partition is None else partition)
    rows = _spaced(np.argsort(place, kind="stable"), require_count("plots.co_clustering", "max_rows", max_rows))
    shares = _shares(draws, rows, rows)
    place = place[rows]
    order = np.lexsort((-np.sum(shares * (place[:, None] == place), axis=1), place))

    ax = axes_or_new(ax)
    _heatmap(ax, shares[np.ix_(order, order)], 1.0, "probability of sharing a cluster")
    for axis in (ax.xaxis, ax.yaxis):
        _mark_clusters(axis, names[place])
    ax.set(xlabel="rows, by cluster", ylabel="rows, by cluster", aspect="equal")
    ax.set_title("Co-clustering" + _subsample_note(len(rows), len(draws.rows)))
    return ax


@cpu_first
def hyper_ties(post: Posterior, a: Hashable, b: Hashable, *, max_rows: int = 500, ax: Axes | None = None) -> Axes:
    """Plots the probability that a row of group `a` and one of group `b` share an atom, from up to 1,000 draws.

    Rows of one column are ordered by value, so a negative correlation shows as a falling diagonal. Other rows are
    ordered by their cluster in `post.partition()`. The colours run up to the largest probability.

    Args:
        post: The fit.
        a: The group on the vertical axis.
        b: The group on the horizontal axis.
        max_rows: Beyond this many rows in a group, evenly spaced ones are shown, and the title says so.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        ax = furbi.plots.hyper_ties(post, 0, 1)
        ```
    """
    draws = post._draws
    max_rows = require_count("plots.hyper_ties", "max_rows", max_rows)
    codes = [group_code(draws, a, "a"), group_code(draws, b, "b")]
    members = [np.flatnonzero(draws.rows.group == code) for code in codes]
    for label, rows in zip((a, b), members, strict=True):
        if len(rows) == 0:
            raise ValueError(f"`plots.hyper_ties` needs two groups that have rows, and {label!r} has none.")
    by_value = draws.rows.are_fixed and draws.rows.fixed_obs[0].size == 1
    key = draws.rows.seen()[:, 0] if by_value else post.partition()
    shown = [_spaced(rows[np.argsort(key[rows], kind="stable")], max_rows) for rows in members]
    shares = _shares(draws, shown[0], shown[1])

    ax = axes_or_new(ax)
    _heatmap(ax, shares, shares.max() or 1.0, "probability of a hyper-tie")
    for axis, code, rows in zip((ax.yaxis, ax.xaxis), codes, shown, strict=True):
        (_mark_values if by_value else _mark_clusters)(axis, key[rows])
        ordered_by = column_title(draws, 0) if by_value else "cluster"
        label = printable(draws.rows.group_labels[code])
        axis.set_label_text(textwrap.fill(f"rows of group {label}, by {ordered_by}", 45))
    ax.set_title("Hyper-ties" + _subsample_note(sum(map(len, shown)), sum(map(len, members))))
    return ax


def _spaced(rows: Int[np.ndarray, " rows"], most: int) -> Int[np.ndarray, " shown"]:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]


def _subsample_note(shown: int, total: int) -> str:
    return f" ({shown:,} of {total:,} rows)" if shown < total else ""


def _shares(
    draws: Draws, rows_a: Int[np.ndarray, " rows_a"], rows_b: Int[np.ndarray, " rows_b"]
) -> Float[np.ndarray, "rows_a rows_b"]:
    """Computes the co-clustering of the rows on show, since that of all the rows may not fit in memory."""
    kept = labels.as_partitions(draws, labels.labels_of(draws, labels.thinned(draws, None)))
    return partitions.co_clustering(kept[:, rows_a], kept[:, rows_b])


def _heatmap(ax: Axes, shares: Float[np.ndarray, "up across"], largest: float, label: str) -> None:
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=largest, origin="lower", aspect="auto")
    image.set_interpolation("nearest" if max(shares.shape) < 100 else "auto")
    ax.figure.colorbar(image, ax=ax, label=label)


def _mark_clusters(axis: Axis, cluster: Int[np.ndarray, " shown"]) -> None:
    """Names as many clusters as there is room for, and puts a tick at the borders of all but the narrowest."""
    names, starts, sizes = np.unique(cluster, return_index=True, return_counts=True)
    wide = sizes >= len(cluster) / 50
    ticks: dict[float, str] = {}
    for middle, name in zip((starts + (sizes - 1) / 2)[wide], names[wide], strict=True):
        if middle - max(ticks, default=-np.inf) >= len(cluster) / 14:
            ticks[middle] = str(name)
    axis.set_ticks(list(ticks), list(ticks.values()))
    axis.set_ticks(np.union1d(starts[wide], (starts + sizes)[wide]) - 0.5, minor=True)
    axis.set_tick_params(which="major", length=0, pad=6)
    axis.set_tick_params(which="minor", length=5)


def _mark_values(axis: Axis, values: Float[np.ndarray, " shown"]) -> None:
    """Labels a few of the rows with their values, in enough digits to tell them apart."""
    where = _spaced(np.arange(len(values)), 6)
    seen = values[~np.isnan(values)]
    whole = len(seen) == 0 or np.all(seen % 1 == 0)
    digits = 0 if whole else max(0, 2 - int(np.ceil(np.log10(np.ptp(seen) or 1.0) - 0.3)))
    axis.set_ticks(where, ["missing" if np.isnan(value) else f"{value:z.{digits}f}" for value in values[where]])
