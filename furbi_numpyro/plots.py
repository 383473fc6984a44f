"""Pictures of a fit and of a prior. Each draws on `ax`, or on a new figure, and returns the axes.

They need matplotlib, which the extra `plots` installs.
"""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior import arguments, availability, labels, partitions, units
from furbi_numpyro.posterior.clusters import read_partition
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import without_events
from furbi_numpyro.posterior.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

__all__ = ["clusters", "co_clustering", "correlation", "density", "hyper_ties", "prior_correlation"]

# Okabe and Ito's colours, which colour-blind readers can tell apart, without the yellow that is faint on white.
# Line styles and markers repeat what the colours say.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_GREY = "#999999"
_LINES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv>"
_MOST_CLUSTERS = 14
_MOST_GROUP_STRIPS = 20
_MOST_INTERVALS = 60
_MOST_BINS = 60
_GRID_POINTS = 300


def density(
    post: Posterior,
    group: Any = None,
    *,
    column: Hashable = None,
    prob: float = 0.95,
    grid: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each group's density and its credible band, over the histogram of its rows.

    Args:
        post: A fit with a likelihood.
        group: One label or a list of up to seven. By default all groups; after `fit_incomplete`, their mixture.
        column: The name or position of a table's column; the first by default.
        prob: The probability inside the pointwise band.
        grid: The points; by default they cover the data and most of the predictive distribution.
        ax: Where to draw.
    """
    draws = post._draws
    mixtures = availability.for_new_rows(draws, "`plots.density`")
    support = None if draws.normal_likelihood else without_events(availability.single_row_law(mixtures)).support
    discrete = support is not None and support.is_discrete
    index, codes = _column_index(draws, 0 if column is None else column), _chosen_groups(draws, group)
    groups = [None if code == arguments.POOLED else draws.group_labels[code] for code in codes]
    values = np.full(len(draws.group), np.nan) if draws.obs is None else _table(draws)[:, index]
    data = [values[~np.isnan(values) & ((draws.group == code) | (code == arguments.POOLED))] for code in codes]
    if grid is None:
        predicted = [post.predict(label, 500).reshape(500, -1)[:, index] for label in groups]
        grid = _grid(np.concatenate([*data, *(np.quantile(new, [0.02, 0.98]) for new in predicted)]), support)
    bands = [post.density(grid, label, prob, [_columns(draws)[index]]) for label in groups]

    ax = _axes(ax)
    for number, (label, rows, band) in enumerate(zip(groups, data, bands, strict=True)):
        color, order = _COLORS[number], np.argsort(band.grid)
        x, mean, lower, upper = band.grid[order], band.mean[order], band.lower[order], band.upper[order]
        if len(rows):
            heights, edges = np.histogram(rows, _bins(rows, discrete, float(np.ptp(x))), density=True)
            if len(groups) == 1:
                ax.stairs(heights, edges, fill=True, color=_GREY, alpha=0.35, linewidth=0)
            else:  # Filled histograms would blend with each other and with the bands.
                ax.stairs(heights, edges, color=color, alpha=0.6, linewidth=0.8)
        if discrete:
            x = x + 0.6 * ((number + 0.5) / len(groups) - 0.5)
            ax.vlines(x, lower, upper, color=color, linewidth=1.2)
            ax.plot(x, mean, _MARKERS[number % len(_MARKERS)], color=color, markersize=4, label=_name(label))
        else:
            ax.fill_between(x, lower, upper, color=color, alpha=0.3, linewidth=0)
            ax.plot(x, mean, color=color, linestyle=_LINES[number % len(_LINES)], linewidth=2, label=_name(label))
    if discrete:
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=_column_name(draws, index), ylabel="probability" if discrete else "density", ylim=(0, None))
    ax.set_title(f"Posterior mean and {100 * prob:g}% credible {'intervals' if discrete else 'band'}")
    if len(draws.group_labels) > 1 and codes != [arguments.POOLED]:
        ax.legend(title="group", frameon=False)
    return ax


def co_clustering(post: Posterior, *, partition: Any = None, max_rows: int = 500, ax: Axes | None = None) -> Axes:
    """The probability that two rows share an atom, from up to 1,000 draws, with the rows ordered by cluster.

    Args:
        post: The fit.
        partition: An integer for each row; `post.partition()` by default. A cluster's surest rows come first.
        max_rows: Beyond this many rows, evenly spaced ones are shown, and the title says so.
        ax: Where to draw.
    """
    draws = post._draws
    names, place = read_partition(draws, post.partition() if partition is None else partition)
    rows = _spaced(np.argsort(place, kind="stable"), require_count("plots.co_clustering", "max_rows", max_rows))
    shares, place = _shares(draws, rows, rows), place[rows]
    order = np.lexsort((-np.sum(shares * (place[:, None] == place), axis=1), place))

    ax = _axes(ax)
    _heatmap(ax, shares[np.ix_(order, order)], 1.0, "probability of sharing a cluster")
    for axis in (ax.xaxis, ax.yaxis):
        _mark_clusters(axis, names[place])
    ax.set(xlabel="rows, by cluster", ylabel="rows, by cluster", aspect="equal")
    ax.set_title("Co-clustering" + _subsample_note(len(rows), len(draws.group)))
    return ax


def hyper_ties(post: Posterior, a: Hashable, b: Hashable, *, max_rows: int = 500, ax: Axes | None = None) -> Axes:
    """The probability that a row of group `a` and one of group `b` share an atom, from up to 1,000 draws.

    Rows of one column are ordered by value, so a negative correlation shows as a falling diagonal. Other rows are
    ordered by their cluster in `post.partition()`. The colours run up to the largest probability.

    Args:
        post: The fit.
        a: The group on the vertical axis.
        b: The group on the horizontal axis.
        max_rows: Beyond this many rows in a group, evenly spaced ones are shown, and the title says so.
        ax: Where to draw.
    """
    draws, max_rows = post._draws, require_count("plots.hyper_ties", "max_rows", max_rows)
    codes = [arguments.group_code(draws, a, "a"), arguments.group_code(draws, b, "b")]
    members = [np.flatnonzero(draws.group == code) for code in codes]
    for label, rows in zip((a, b), members, strict=True):
        if len(rows) == 0:
            raise ValueError(f"`plots.hyper_ties` needs two groups that have rows, and {label!r} has none.")
    by_value = draws.obs is not None and draws.obs[0].size == 1
    key = _table(draws)[:, 0] if by_value else post.partition()
    shown = [_spaced(rows[np.argsort(key[rows], kind="stable")], max_rows) for rows in members]
    shares = _shares(draws, shown[0], shown[1])

    ax = _axes(ax)
    _heatmap(ax, shares, shares.max() or 1.0, "probability of a hyper-tie")
    for axis, code, rows in zip((ax.yaxis, ax.xaxis), codes, shown, strict=True):
        (_mark_values if by_value else _mark_clusters)(axis, key[rows])
        ordered_by = _column_name(draws, 0) if by_value else "cluster"
        axis.set_label_text(textwrap.fill(f"rows of group {_name(draws.group_labels[code])}, by {ordered_by}", 45))
    ax.set_title("Hyper-ties" + _subsample_note(sum(map(len, shown)), sum(map(len, members))))
    return ax


def clusters(post: Posterior, columns: Any = None, *, partition: Any = None, ax: Axes | None = None) -> Axes:
    """The rows, coloured by cluster. Beyond the fourteen largest clusters they are grey.

    A row with a missing entry is hollow and stands at its posterior mean; where such rows are few, lines give their
    95% intervals. A single column is drawn as one jittered strip for each group, or for each cluster where the groups
    are one, very many, or patterns of missing entries.

    Args:
        post: The fit.
        columns: One or two of a table's columns, by name or position; the first two by default.
        partition: An integer for each row; `post.partition()` by default.
        ax: Where to draw.
    """
    draws = post._draws
    if draws.obs is None:
        raise ValueError(f"`plots.clusters` needs fixed rows, and site {draws.site!r} has none. Use `co_clustering`.")
    chosen = _chosen_columns(draws, columns)
    names, place = read_partition(draws, post.partition() if partition is None else partition)
    sizes = np.bincount(place)
    named = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_CLUSTERS])
    style = np.full(len(names), len(named))
    style[named] = np.arange(len(named))
    style = style[place]
    points = _table(draws)[:, chosen]
    missing, ends = np.isnan(points), np.stack([points, points])
    if missing.any():
        filled = post.impute(num_imputations=1)
        tables = np.stack([filled.mean, filled.lower, filled.upper]).reshape(3, len(points), -1)[..., chosen]
        points, ends = tables[0], tables[1:]

    ax = _axes(ax)
    ax.set(xlabel=_column_name(draws, chosen[0]), title="Clusters")
    if len(chosen) == 2:
        ax.set_ylabel(_column_name(draws, chosen[1]))
    else:
        if 1 < len(draws.group_labels) <= _MOST_GROUP_STRIPS and not arguments.groups_are_patterns(draws):
            heights = _strips(ax, draws.group, [_name(label) for label in draws.group_labels], "group")
        else:
            heights = _strips(ax, style, [*map(str, names[named]), "other"][: style.max() + 1], "cluster")
        points, missing = np.column_stack([points, heights]), np.pad(missing, [(0, 0), (0, 1)])
    for number in range(style.max() + 1):
        name = f"{names[named[number]]}" if number < len(named) else f"{len(names) - len(named)} more"
        _scatter(ax, points, missing, ends, style == number, number if number < len(named) else None, name)
        if len(chosen) == 2 and len(_COLORS) < len(named) and number < len(named):  # The colours repeat.
            x, y = np.median(points[style == number], axis=0)
            box = dict(boxstyle="round,pad=0.1", facecolor="white", alpha=0.7, linewidth=0)
            ax.text(x, y, name, fontsize="small", ha="center", va="center", bbox=box)
    if missing.any():
        ax.plot([], [], "o", color="black", markerfacecolor="white", markersize=5, label="imputed")
    fontsize = "small" if len(named) > 10 else None
    ax.legend(title="cluster (rows)", fontsize=fontsize, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def correlation(post: Posterior, site: str = "rho", *, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """The posterior of a correlation: a histogram, or for a matrix the mean and credible interval of each pair.

    Args:
        post: The fit.
        site: A latent site that holds a correlation, a vector or matrix of them, or such a matrix's Cholesky factor.
        prob: The probability inside the intervals.
        ax: Where to draw.
    """
    if site not in post.samples:
        raise ValueError(f"The fit has no site {site!r}. Give `site`, one of {list(post.samples)}.")
    values, names = _correlations(post.samples[site], site, post.group_labels)
    means, (lower, upper) = values.mean(0), np.quantile(values, arguments.tails(prob), axis=0)
    interval = f"{100 * prob:g}% credible interval"

    ax = _axes(ax, height=max(4.2, 1 + 0.2 * len(names)))
    ax.axvline(0, color=_GREY, linewidth=0.8, zorder=0)
    if len(names) == 1:
        spread = max(float(np.ptp(values)), 0.02)
        edges = np.linspace(values.min(), values.min() + spread, 2 + min(30, int(100 * spread)))
        ax.stairs(*np.histogram(values, edges, density=True), fill=True, color=_COLORS[0], alpha=0.6)
        ax.axvline(means[0], color="black", label=f"mean {means[0]:.2f}")
        label = f"{interval}\n{lower[0]:.2f} to {upper[0]:.2f}"
        ax.axvspan(lower[0], upper[0], color=_GREY, alpha=0.2, linewidth=0, zorder=0, label=label)
        ax.set(xlabel=names[0] if post.samples[site].ndim == 2 else f"{site}: {names[0]}", ylabel="posterior density")
        ax.set_title(f"Posterior of {site}")
        ax.legend(frameon=False)
    else:
        heights = np.arange(len(names))
        ax.hlines(heights, lower, upper, color=_COLORS[0], linewidth=2)
        ax.plot(means, heights, "o", color=_COLORS[0])
        ax.set_yticks(heights, names)
        ax.set(xlabel=site, ylim=(len(names) - 0.5, -0.5), title=f"Posterior mean and {interval}")
    ax.set_xlim(-1.03, 1.03)
    return ax


def prior_correlation(priors: Any, *, grid: Any = None, ax: Axes | None = None) -> Axes:
    """The prior correlation between the masses that two groups' measures give to `(-inf, x]`, against `x`.

    Args:
        priors: An `NFuRBI`, a list of them, or a dict from the legend's names to them.
        grid: The values of `x`; by default from -5 to 5, which suits a standard normal base.
        ax: Where to draw.
    """
    if isinstance(priors, Mapping):
        named = list(priors.items())
    else:
        several = isinstance(priors, Iterable) and not hasattr(priors, "measure_correlation")
        named = [(f"prior {number}", prior) for number, prior in enumerate(priors if several else [priors], 1)]
    if not named or not all(hasattr(prior, "measure_correlation") for _, prior in named):
        raise ValueError("`priors` must be an NFuRBI prior, a list of them, or a dict from names to them.")
    x = np.linspace(-5, 5, 101) if grid is None else np.asarray(grid, float)
    if x.ndim != 1 or len(x) == 0 or not np.isfinite(x).all():
        raise ValueError("`grid` must be a vector of finite numbers.")
    x = np.sort(x)
    curves = [prior.measure_correlation((-np.inf, x), (-np.inf, x)) for _, prior in named]

    ax = _axes(ax)
    ax.axhline(0, color=_GREY, linewidth=0.8, zorder=0)
    for number, ((name, _), curve) in enumerate(zip(named, curves, strict=True)):
        color, line = _COLORS[number % len(_COLORS)], _LINES[number % len(_LINES)]
        ax.plot(x, curve, color=color, linestyle=line, linewidth=2, label=str(name))
    ax.set(xlabel="$x$", ylabel=r"correlation on $(-\infty, x]$", ylim=(-1.05, 1.05))
    ax.set_title("Prior correlation of two groups' measures")
    if len(named) > 1 or isinstance(priors, Mapping):
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


# What to show.


def _columns(draws: Draws) -> list[Hashable]:
    return list(arguments.column_labels(draws, int(np.prod(availability.row_shape(draws)))))


def _column_index(draws: Draws, column: Any) -> int:
    names = _columns(draws)
    if column in names:
        return names.index(column)
    if isinstance(column, int | np.integer) and -len(names) <= column < len(names):
        return int(column) % len(names)
    raise ValueError(f"The fit has no column {column!r}. Give a position or one of {names}.")


def _column_name(draws: Draws, index: int) -> str:
    if known := units.known_columns(draws):
        return _name(known[index])
    return draws.site if len(_columns(draws)) == 1 else f"{draws.site}, column {index}"


def _chosen_columns(draws: Draws, columns: Any) -> list[int]:
    if columns is None:
        return list(range(len(_columns(draws))))[:2]
    several = isinstance(columns, Iterable) and not isinstance(columns, str | bytes)
    chosen = [_column_index(draws, column) for column in (columns if several else [columns])]
    if len(chosen) not in (1, 2):
        raise ValueError(f"`columns` must name one or two columns, not {len(chosen)}.")
    return chosen


def _chosen_groups(draws: Draws, group: Any) -> list[int]:
    if group is None and not arguments.groups_are_patterns(draws):
        codes = list(range(len(draws.group_labels)))
    elif group is None or arguments.is_one_label(draws, group):
        codes = [arguments.group_code(draws, group)]
    else:
        codes = [arguments.group_code(draws, label) for label in group]
    if not 1 <= len(codes) <= len(_COLORS):
        raise ValueError(f"One picture can show 1 to {len(_COLORS)} groups, not {len(codes)}. List some in `group`.")
    return codes


def _name(label: Hashable) -> str:
    """A label as matplotlib will print it: it reads dollars as mathematics, and hides what starts with `_`."""
    text = f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _table(draws: Draws) -> Float[np.ndarray, "rows columns"]:
    """The rows in the user's units, with NaN where they are missing or masked."""
    assert draws.obs is not None
    table = np.array(units.to_user(draws, draws.obs), float).reshape(len(draws.obs), -1)
    if draws.observed is not None:
        table[~draws.observed] = np.nan
    return table


def _grid(values: Float[np.ndarray, " values"], support: Any) -> Float[np.ndarray, " points"]:
    """Points that cover the values and a margin, inside the likelihood's support."""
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
    # A single value has no spread of its own, and a fixed width would suit only some units.
    margin = 0.0 if np.ptp(values) else (axis_length or 1.0) / 10
    number = min(int(1.5 * np.sqrt(len(values))), _MOST_BINS) if np.ptp(values) else 1
    return np.linspace(values.min() - margin, values.max() + margin, number + 1)


def _spaced(rows: Int[np.ndarray, " rows"], most: int) -> Int[np.ndarray, " shown"]:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]


def _subsample_note(shown: int, total: int) -> str:
    return f" ({shown:,} of {total:,} rows)" if shown < total else ""


def _shares(
    draws: Draws, rows_a: Int[np.ndarray, " rows_a"], rows_b: Int[np.ndarray, " rows_b"]
) -> Float[np.ndarray, "rows_a rows_b"]:
    """The co-clustering of the rows on show; that of all the rows may not fit in memory."""
    kept = labels.labels_of(draws, labels.thinned(draws, None))
    return partitions.co_clustering(kept[:, rows_a], kept[:, rows_b])


def _correlations(
    samples: Float[np.ndarray, "chains draws ..."], site: str, groups: tuple[Hashable, ...]
) -> tuple[Float[np.ndarray, "draws pairs"], list[str]]:
    """The draws of each correlation that a site holds, and its name."""
    values, shape = samples.reshape(-1, *samples.shape[2:]).astype(float), samples.shape[2:]
    valid = len(shape) < 2
    if len(shape) == 2 and shape[0] == shape[1] > 1:
        if not np.triu(values, 1).any():
            values = values @ values.mT
        valid = np.allclose(values.diagonal(0, 1, 2), 1, atol=1e-3)
    if not valid or not np.all(np.abs(values) <= 1.001):
        raise ValueError(
            f"Site {site!r} of shape {shape} does not hold correlations: numbers from -1 to 1, a square matrix of them "
            "with a unit diagonal, or its Cholesky factor."
        )
    if len(shape) < 2:
        return values.reshape(len(values), -1), [f"{site}[{i}]" for i in range(shape[0])] if shape else [site]
    names = [_name(label) for label in (groups if len(groups) == shape[0] else range(shape[0]))]
    first, second = np.triu_indices(shape[0], 1)
    return values[:, first, second], [f"{names[i]} and {names[j]}" for i, j in zip(first, second, strict=True)]


# How to show it.


def _axes(ax: Axes | None, height: float = 4.2) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`furbi.plots` needs matplotlib: pip install 'furbi-numpyro[plots]'.") from error
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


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
    color = _GREY if style is None else _COLORS[style % len(_COLORS)]
    marker = "o" if style is None else _MARKERS[style % len(_MARKERS)]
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
