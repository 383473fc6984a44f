"""A group's quantiles, and how two groups differ, each computed draw by draw."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro.posterior import arguments, diagnostics
from furbi_numpyro.posterior.column_laws import ColumnLaw
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.tables import Band

# Differences of a probability below this are the rounding of float32.
ROUNDING = 1e-6


def quantile(draws: Draws, levels: Any, group: Any, prob: float, column: Any) -> Band:
    tails, levels = arguments.tails(prob), _read_levels(levels, "levels")
    law = ColumnLaw.of(draws, arguments.group_code(draws, group), column, "`quantile`")
    return _band(levels, law.quantiles(levels), tails)


def shift(draws: Draws, a: Hashable, b: Hashable, levels: Any, prob: float, column: Any) -> Band:
    """Returns the quantiles of `a` less those of `b`."""
    tails, levels, (first, second) = arguments.tails(prob), _read_levels(levels, "levels"), _laws(draws, a, b, column)
    return _band(levels, first.quantiles(levels) - second.quantiles(levels), tails)


def contrast(draws: Draws, a: Hashable, b: Hashable, levels: Any, prob: float, column: Any) -> diagnostics.Summary:
    levels, (first, second) = _read_levels(levels, "quantiles"), _laws(draws, a, b, column)
    values = {"mean": first.mean() - second.mean()}
    if len(levels):
        gaps = first.quantiles(levels) - second.quantiles(levels)
        values |= {f"quantile[{level:g}]": gap for level, gap in zip(levels, gaps.T, strict=True)}
    values["superiority"], equal = first.exceeds(second)
    note = f"{a} less {b}; `superiority` is the chance that a row of {a} exceeds one of {b}"
    # In a long run two distinct atoms may round to one number in some draw.
    if equal.mean() > ROUNDING:
        values["equality"], note = equal, f"{note}, and `equality` that they are equal"
    quantities = [
        diagnostics.Quantity(name, x.reshape(draws.num_clusters.shape), ROUNDING) for name, x in values.items()
    ]
    return diagnostics.summary_of(draws, quantities, prob, [f"{note}."])


def _laws(draws: Draws, a: Hashable, b: Hashable, column: Any) -> list[ColumnLaw]:
    if a is None or b is None:
        raise ValueError("`contrast` needs the labels of two groups, `a` and `b`.")
    codes = arguments.group_code(draws, a, "a"), arguments.group_code(draws, b, "b")
    return [ColumnLaw.of(draws, code, column, "`contrast`") for code in codes]


def _read_levels(levels: Any, name: str) -> Float[np.ndarray, " levels"]:
    values = np.atleast_1d(levels)
    if values.ndim > 1 or values.dtype.kind not in "iuf" or not ((values > 0) & (values < 1)).all():
        raise ValueError(f"`{name}` must be numbers strictly between 0 and 1, such as [0.1, 0.5, 0.9]; got {levels!r}.")
    if name == "levels" and not len(values):
        raise ValueError("`levels` is empty.")
    return values.astype(float)


def _band(levels: np.ndarray, values: Float[np.ndarray, "draws levels"], tails: Float[np.ndarray, "2"]) -> Band:
    return Band(levels, values.mean(0, dtype=float), *np.quantile(values.astype(float), tails, axis=0))
