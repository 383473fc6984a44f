"""Whether the chains have converged, and whether the model fits."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.plots.style import (
    COLORS,
    GREY,
    axes_or_new,
    bins_for,
    chosen_column,
    column_title,
    name_levels,
    new_axes,
    printable,
    usual_range,
)
from furbi_numpyro.posterior.diagnostics.summary import shown_quantities, summary_of
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.naming import group_code
from furbi_numpyro.posterior.predictive.bands import tails
from furbi_numpyro.posterior.predictive.replicates import replicates_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OF_THE_PARTITION = ("num_clusters", "entropy", "log_likelihood")
# This many parameters fill a page, together with the three traces of the partition.
_MOST_PARAMETERS = 5


@cpu_first
def trace(post: Posterior, names: str | Sequence[str] | None = None, *, axes: Any = None) -> list[Axes]:
    """Plots each chain's draws of quantities that do not depend on how the clusters are numbered.

    Chains that have converged overlap, and none drifts or dwells long at one level.

    Args:
        post: The fit.
        names: Rows of `post.summary()`. By default they are the first five parameters, the number of clusters, the
            entropy of their shares and the log likelihood.
        axes: Where to draw, with one for each name.

    Returns:
        The axes that were drawn on, one for each name.

    Example:
        ```python
        axes = furbi.plots.trace(post, ["rho", "num_clusters"])
        ```
    """
    draws = post._fit.overall
    known = {each.name: each for each in shown_quantities(post._fit, [])}
    if names is None:
        parameters = [name for name in known if name.partition("[")[0] in draws.sites.samples]
        # Random effects come last, so that they do not crowd out the parameters.
        parameters.sort(key=lambda name: name.partition("[")[0] in (draws.site, *draws.sites.other_measures))
        names = [*parameters[:_MOST_PARAMETERS], *(name for name in _OF_THE_PARTITION if name in known)]
    names = [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= known.keys():
        raise ValueError(f"`names` must be rows of the summary, which has {show_labels(list(known))}; got {names!r}.")
    if axes is not None and np.size(axes) != len(names):
        raise ValueError(f"`axes` must have one entry for each of the {len(names)} names, but has {np.size(axes)}.")
    summary = summary_of(draws, [known[name] for name in names], 0.95, [])

    panels = new_axes(len(names), 0.6 + 1.15 * len(names)) if axes is None else list(np.ravel(axes))
    for ax, name in zip(panels, names, strict=True):
        row = summary[name]
        for chain, values in enumerate(known[name].values.astype(float)):
            ax.plot(values, color=COLORS[chain % len(COLORS)], linewidth=0.5, alpha=0.7)
        ax.set_title(printable(name), loc="left", fontsize="medium")
        if row.get("r_hat") is not None:
            ax.set_title(
                f"R-hat {row['r_hat']:.2f}, {row['n_eff']:,.0f} effective draws", loc="right", fontsize="small"
            )
        ax.margins(x=0)
    panels[-1].set_xlabel("draw, with a colour for each chain")
    return panels


@cpu_first
def predictive_check(
    post: Posterior,
    group: Any = None,
    *,
    column: Hashable = None,
    prob: float = 0.95,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plots the histogram of a column beside those of data sets that are simulated from the fit.

    Each replicate has the fitted rows' groups, covariates and missing entries. Where the model fits, about `prob` of
    the bars end within their intervals, or more, since the same rows made the fit. A row that is known only to lie in
    an interval is spread over the bars as the fit imputes it, with hatching, and so tests the fit less.

    Args:
        post: A fit of a mixture, or of a random effect. For that, the observations that use it are drawn for new units.
        group: One label; by default all the rows count together.
        column: The name or position of a table's column; the first by default.
        prob: The probability inside each interval.
        seed: The same one gives the same replicates.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        ax = furbi.plots.predictive_check(post, group=1)
        ```
    """
    draws = post._draws
    levels = tails(prob)
    rows = replicates_of(draws, seed)
    index = chosen_column(rows.draws, column)
    chosen = ~np.isnan(rows.completed[0, :, index]) & (group is None or rows.group == group_code(draws, group))
    if not chosen.any():
        raise ValueError(f"Group {group!r} has no observed entry in this column to check the fit against.")
    completed = rows.completed[:, chosen, index]
    is_exact = rows.is_exact[chosen, index]
    replicates = rows.replicates[:, chosen, index]
    coding = draws.encoding.coding(index)
    edges = _edges(completed[0], replicates, coding.level_values)
    exact = _counts(completed[:1, is_exact], edges)[0]
    counts = _counts(replicates, edges)
    width = 0.92 * np.diff(edges).min()
    middles = coding.level_values if coding.has_levels else (edges[:-1] + edges[1:]) / 2

    ax = axes_or_new(ax)
    ax.bar(middles, exact, width, color=GREY, alpha=0.5, label="observed")
    if not is_exact.all():
        imputed = _counts(completed[:, ~is_exact], edges).mean(0)
        ax.bar(middles, imputed, width, exact, color=GREY, alpha=0.25, hatch="//", label="within intervals, imputed")
    ax.vlines(middles, *np.quantile(counts, levels, 0), color=COLORS[0], label=f"{100 * prob:g}% of replicates")
    ax.plot(middles, counts.mean(0), "o", color=COLORS[0], markersize=4, label="their mean")
    name_levels(ax.xaxis, rows.draws, index)
    ax.set(xlabel=column_title(rows.draws, index), ylabel="rows")
    ax.set_title("Posterior predictive check" + ("" if group is None else f" of {printable(group)}"))
    ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
    ax.legend(frameon=False, fontsize="small")
    return ax


def _counts(tables: Float[np.ndarray, "tables rows"], edges: Float[np.ndarray, " edges"]) -> np.ndarray:
    """Counts each table's rows in the bins, of which the outer ones take all that lies beyond them."""
    return np.array([np.histogram(np.clip(rows, edges[0], edges[-1]), edges)[0] for rows in tables])


def _edges(
    observed: Float[np.ndarray, " rows"], replicates: Float[np.ndarray, "replicates rows"], levels: np.ndarray
) -> Float[np.ndarray, " edges"]:
    """Levels and whole numbers lie in the middles of their bins."""
    if len(levels):
        return np.r_[levels[0] - 0.5, (levels[:-1] + levels[1:]) / 2, levels[-1] + 0.5]
    ends = np.r_[usual_range(observed), usual_range(np.quantile(replicates.astype(float), np.linspace(0.01, 0.99, 99)))]
    return bins_for(observed, (ends.min(), ends.max()), are_whole=not (replicates % 1).any())
