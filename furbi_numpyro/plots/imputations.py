"""Imputed values beside observed ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro.plots.style import COLORS, GREY, bins_for, new_panels, printable, usual_range
from furbi_numpyro.posterior.coding import Coding
from furbi_numpyro.posterior.naming import column_indices
from furbi_numpyro.posterior.predictive.imputed import Imputation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# By default the picture has at most so many columns, which are those with the most holes.
MOST_PANELS = 12
# It has so many panels side by side.
PANELS_ABREAST = 3
# A panel has at most so many levels, which are the commonest.
MOST_LEVELS = 12


def imputed(imputation: Imputation, columns: Any = None) -> list[Axes]:
    """Plots the imputed values of each column that has holes against its observed values, in a new figure.

    The two should agree if the holes are completely random. Otherwise they may rightly differ, so look for imputed
    values that are implausible, and for differences that the other columns do not explain.

    Args:
        imputation: What `Posterior.impute` returned.
        columns: Those to show, by name or position; by default the twelve that have the most holes.

    Returns:
        The axes of each column.

    Example:
        ```python
        axes = furbi.plots.imputed(post.impute([9.5, np.nan, 10.5], group=0))
        ```
    """
    if not isinstance(imputation, Imputation):
        raise ValueError("`plots.imputed` takes what `impute` returns, as in `plots.imputed(post.impute())`.")
    holes = imputation.missing.reshape(len(imputation.missing), -1).sum(0)
    names = [imputation._name(place) for place in range(len(holes))]
    by_default = np.sort(np.argsort(-holes, kind="stable")[:MOST_PANELS]).tolist()
    chosen = [at for at in by_default if holes[at]] if columns is None else column_indices(names, columns)
    if not chosen or not holes[chosen].all():
        subject = f"Column {names[chosen[holes[chosen].argmin()]]!r}" if chosen else "The table"
        raise ValueError(f"{subject} has no holes, so nothing was imputed.")

    panels = new_panels(len(chosen), PANELS_ABREAST)
    for ax, place in zip(panels, chosen, strict=True):
        coding = imputation._coding(place)
        observed, values = imputation._observed_and_imputed(place)
        draw = _levels if coding.has_levels else _histograms
        draw(ax, coding, observed, values.ravel())
        ax.set_title(f"{printable(names[place])} ({holes[place]:,} missing)", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    panels[0].figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return panels


def _histograms(
    ax: Axes, coding: Coding, observed: Float[np.ndarray, " observed"], values: Float[np.ndarray, " imputed"]
) -> None:
    edges = bins_for(observed, usual_range(np.concatenate([observed, values])), are_whole=coding.is_discrete)
    # The outermost bins take the few values beyond them.
    shares = [np.histogram(x.clip(edges[0], edges[-1]), edges)[0] / max(len(x), 1) for x in (observed, values)]
    ax.stairs(shares[0], edges, fill=True, color=GREY, alpha=0.6, label="observed")
    ax.stairs(shares[1], edges, color=COLORS[1], linewidth=1.8, label="imputed")
    ax.yaxis.set_major_formatter(_percent)
    ax.locator_params(nbins=4)


def _levels(
    ax: Axes, coding: Coding, observed: Float[np.ndarray, " observed"], values: Float[np.ndarray, " imputed"]
) -> None:
    shares = np.array([(x[:, None] == coding.level_values).sum(0) / max(len(x), 1) for x in (observed, values)])
    shown = np.sort(np.argsort(-shares.sum(0), kind="stable")[:MOST_LEVELS])
    heights = np.arange(len(shown))
    ax.barh(heights - 0.2, shares[0, shown], 0.4, color=GREY, alpha=0.6, label="observed")
    ax.barh(heights + 0.2, shares[1, shown], 0.4, color=COLORS[1], label="imputed")
    ax.set_yticks(heights, [printable(level) for level in coding.entries(coding.level_values[shown])])
    ax.xaxis.set_major_formatter(_percent)
    ax.locator_params("x", nbins=4)
    ax.invert_yaxis()


def _percent(share: float, _: float) -> str:
    return f"{100 * share:g}%"
