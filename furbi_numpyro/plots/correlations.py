"""Correlations between the groups, before and after the data."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro.plots.style import COLORS, GREY, LINES, axes_or_new, printable
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.predictive.bands import tails

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def correlation(post: Posterior, parameter: str = "rho", *, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """Plots the posterior of a correlation: a histogram, or for a matrix the mean and credible interval of each pair.

    Args:
        post: The fit.
        parameter: A latent site that holds a correlation, a vector or matrix of them, or a Cholesky factor.
        prob: The probability inside the intervals.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        ax = furbi.plots.correlation(post, "rho")
        ```
    """
    if parameter not in post.samples:
        raise ValueError(f"The fit has no site {parameter!r}. Give `parameter`, one of {list(post.samples)}.")
    values, names = _correlations(post.samples[parameter], parameter, post.group_labels)
    title = printable(parameter)
    means = values.mean(0)
    lower, upper = np.quantile(values, tails(prob), axis=0)
    interval = f"{100 * prob:g}% credible interval"

    ax = axes_or_new(ax, height=max(4.2, 1 + 0.2 * len(names)))
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    if len(names) == 1:
        width = max(float(np.ptp(values)), 0.02)
        edges = np.linspace(values.min(), values.min() + width, 2 + min(30, int(100 * width)))
        ax.stairs(*np.histogram(values, edges, density=True), fill=True, color=COLORS[0], alpha=0.6)
        ax.axvline(means[0], color="black", label=f"mean {means[0]:.2f}")
        label = f"{interval}\n{lower[0]:.2f} to {upper[0]:.2f}"
        ax.axvspan(lower[0], upper[0], color=GREY, alpha=0.2, linewidth=0, zorder=0, label=label)
        xlabel = names[0] if post.samples[parameter].ndim == 2 else f"{title}: {names[0]}"
        ax.set(xlabel=xlabel, ylabel="posterior density", title=f"Posterior of {title}")
        ax.legend(frameon=False)
    else:
        heights = np.arange(len(names))
        ax.hlines(heights, lower, upper, color=COLORS[0], linewidth=2)
        ax.plot(means, heights, "o", color=COLORS[0])
        ax.set_yticks(heights, names)
        ax.set(xlabel=title, ylim=(len(names) - 0.5, -0.5), title=f"Posterior mean and {interval}")
    ax.set_xlim(-1.03, 1.03)
    return ax


def prior_correlation(priors: Any, *, grid: Any = None, ax: Axes | None = None) -> Axes:
    """Plots the prior correlation of the masses that two groups' measures give to `(-inf, x]`, against `x`.

    Args:
        priors: An `NFuRBI`, a list of them, or a dict from the legend's names to them.
        grid: The values of `x`; by default from -5 to 5, which suits a standard normal base.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        ax = furbi.plots.prior_correlation(prior)
        ```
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

    ax = axes_or_new(ax)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    for number, ((name, _), curve) in enumerate(zip(named, curves, strict=True)):
        color = COLORS[number % len(COLORS)]
        line = LINES[number % len(LINES)]
        ax.plot(x, curve, color=color, linestyle=line, linewidth=2, label=printable(name))
    ax.set(xlabel="$x$", ylabel=r"correlation on $(-\infty, x]$", ylim=(-1.05, 1.05))
    ax.set_title("Prior correlation of two groups' measures")
    if len(named) > 1 or isinstance(priors, Mapping):
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _correlations(
    samples: Float[np.ndarray, "chains draws ..."], site: str, groups: tuple[Hashable, ...]
) -> tuple[Float[np.ndarray, "draws pairs"], list[str]]:
    """Returns the draws of each correlation that a site holds, and its name."""
    shape = samples.shape[2:]
    values = samples.reshape(-1, *shape).astype(float)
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
        names = [f"{site}[{i}]" for i in range(shape[0])] if shape else [site]
        return values.reshape(len(values), -1), list(map(printable, names))
    names = [printable(label) for label in (groups if len(groups) == shape[0] else range(shape[0]))]
    first, second = np.triu_indices(shape[0], 1)
    return values[:, first, second], [f"{names[i]} and {names[j]}" for i, j in zip(first, second, strict=True)]
