"""Draws the picture of docs/model.md: `python -m benchmarks.figures`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from furbi_numpyro.plots.style import COLORS, GREY

WEIGHTS, FIRST, NOISE = np.array([0.5, 0.3, 0.2]), np.array([1.4, -0.3, -1.7]), np.array([-0.6, -0.9, 0.8])

figure, grid = Figure(figsize=(9, 3.8), layout="constrained"), np.linspace(-3, 3, 400)
for ax, rho in zip(figure.subplots(1, 2), (0.95, -0.95), strict=True):
    second = rho * FIRST + np.sqrt(1 - rho**2) * NOISE
    for name, means, floor in (("group 0", FIRST, 1.3), ("group 1", second, 0.0)):
        parts = WEIGHTS[:, None] * stats.norm.pdf(grid, means[:, None], 0.3)
        for part, color in zip(parts, COLORS, strict=False):
            ax.fill_between(grid, floor, floor + part, color=color, alpha=0.45, linewidth=0)
        ax.plot(grid, floor + parts.sum(0), color="black", linewidth=1)
        ax.text(-3, floor + 0.5, name)
    for *ends, color in zip(FIRST, second, COLORS, strict=False):
        ax.plot(ends, [1.3, 0], "o--", color=color, linewidth=1.2)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set(title=f"rho = {rho}: the groups {'are alike' if rho > 0 else 'mirror each other'}", yticks=[])
    ax.set_xlabel("value, from the base's centre")
    ax.spines[["left", "right", "top"]].set_visible(False)
figure.savefig(Path(__file__).parents[1] / "docs" / "hyper_ties.png", dpi=110)
