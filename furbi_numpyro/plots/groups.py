"""All the groups' means, in order."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from furbi_numpyro.plots.style import COLORS, GREY, axes_or_new, chosen_column, column_title, printable
from furbi_numpyro.posterior.interface import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More groups than this leave no room for their names, and are numbered by rank.
MOST_NAMED = 60
# Each named group takes so many inches of the height.
INCHES_OF_A_GROUP = 0.19


def groups(post: Posterior, *, column: Hashable = None, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """Plots each group's mean with its credible interval, the highest at the top, as `Posterior.group_table` has them.

    A group is coloured if its interval lies wholly above or below the dashed line, which is the groups' average.

    Args:
        post: The fit, of rows or of random effects.
        column: The name or position of a table's column.
        prob: The probability inside the intervals.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        ax = furbi.plots.groups(post)
        ```
    """
    rows = sorted(post.group_table(prob, column=column).items(), key=lambda item: item[1]["rank"])
    mean, lower, upper = (np.array([row[key] for _, row in rows]) for key in ("mean", "lower", "upper"))
    ranks = 1 + np.arange(len(rows))
    are_named = len(rows) <= MOST_NAMED
    colors = np.select([upper < mean.mean(), lower > mean.mean()], COLORS[:2], GREY).tolist()

    ax = axes_or_new(ax, 1.6 + INCHES_OF_A_GROUP * len(rows) if are_named else 6.0)
    ax.axvline(mean.mean(), color="black", linewidth=0.8, linestyle="--", zorder=0)
    ax.hlines(ranks, lower, upper, colors=colors, linewidth=1.8 if are_named else 0.6)
    ax.scatter(mean, ranks, s=18 if are_named else 2, c=colors if are_named else "black", zorder=3)
    if are_named:
        ax.set_yticks(ranks, [f"{printable(label)} ({row['size']:,})" for label, row in rows], fontsize="small")
    ax.set(ylabel="group (rows)" if are_named else "rank of the group", ylim=(len(rows) + 0.8, 0.2))
    ax.set_xlabel(f"mean of {column_title(post._draws, chosen_column(post._draws, column))}")
    ax.set_title(f"The groups' means, with {100 * prob:g}% credible intervals")
    return ax
