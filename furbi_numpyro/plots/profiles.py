"""What each cluster is like, beside the whole table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from furbi_numpyro.plots.style import axes_or_new, printable
from furbi_numpyro.posterior.interface import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colours stop at this share of their full depth, so that black text can be read on all of them.
DEPTH_OF_COLOR = 0.6


def profiles(post: Posterior, *, partition: Any = None, ax: Axes | None = None) -> Axes:
    """Plots each cluster's medians and shares of levels, as `cluster_table().profiles` has them, in a coloured grid.

    A cell is red where the cluster's rows tend to be higher than the other rows, or have the level more often, and blue
    for the reverse. Bold type marks what sets a cluster apart.

    Args:
        post: A fit of fixed rows.
        partition: An integer for each row; `post.partition()` by default.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        ax = furbi.plots.profiles(post)
        ```
    """
    if (table := post.cluster_table(partition).profiles) is None:
        raise ValueError(f"`plots.profiles` needs fixed rows, and site {post._draws.site!r} has none.")
    traits = table._traits
    shown = table._shown
    leans = np.array([[*trait.lean[shown], 0.0] for trait in traits])

    ax = axes_or_new(ax, 1.5 + 0.3 * len(traits), width=max(2.6 + 0.75 * (len(shown) + 1), 6.4))
    ax.pcolormesh(DEPTH_OF_COLOR * leans, cmap="RdBu_r", vmin=-1, vmax=1, edgecolors="white", linewidth=1)
    for x, place in enumerate([*shown, -1]):
        apart = [] if place < 0 else [trait.title for trait in table._setting_apart(place)]
        for y, trait in enumerate(traits):
            weight = "bold" if trait.title in apart else "normal"
            ax.text(x + 0.5, y + 0.5, trait.text(place), ha="center", va="center", fontsize="small", fontweight=weight)
    names = [*(f"{table.clusters[place]}\n({table.size[place]:,})" for place in shown), f"all\n({table.size.sum():,})"]
    ax.set_xticks(0.5 + np.arange(len(names)), names)
    ax.set_yticks(0.5 + np.arange(len(traits)), [printable(trait.title) for trait in traits])
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.spines[:].set_visible(False)
    largest = f"The {len(shown)} largest clusters" if len(shown) < len(table.size) else "Clusters"
    ax.set(ylim=(len(traits), 0), title=f"{largest} (rows): medians and shares")
    ax.set_xlabel("Red is higher than in the other rows, and blue lower.\nBold type sets a cluster apart.")
    return ax
