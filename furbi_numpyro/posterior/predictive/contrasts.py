"""A group's quantiles, and how two groups differ, each computed draw by draw."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro.posterior.checks.diagnostics import Summary, summary_of
from furbi_numpyro.posterior.checks.quantities import Quantity
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.groups import pair_of_codes
from furbi_numpyro.posterior.predictive.bands import require_probability, summarise
from furbi_numpyro.posterior.predictive.column_laws import ByLevel, read_column
from furbi_numpyro.posterior.predictive.row_law import RowLaw, require_new_rows
from furbi_numpyro.posterior.tables import Band

# Differences of a probability below this are the rounding of float32.
ROUNDING = 1e-6


def quantile(law: RowLaw, levels: Any, column: Any, prob: float) -> Band:
    """Returns the band of one column's quantiles."""
    require_probability(prob)
    levels = _read_levels(levels, "levels")
    return _band(levels, read_column(law, column).quantiles(levels), prob)


def two_groups(draws: Draws, a: Hashable, b: Hashable) -> tuple[RowLaw, RowLaw]:
    """Returns the laws of a new row of each of the two groups that the user compares."""
    first, second = pair_of_codes(draws, a, b, "`contrast`")
    require_new_rows(draws, "`contrast`", needs_density=False)
    return RowLaw(draws, first, "`contrast`"), RowLaw(draws, second, "`contrast`")


def shift(laws: tuple[RowLaw, RowLaw], levels: Any, column: Any, prob: float) -> Band:
    """Returns the band of the first law's quantiles less those of the second."""
    require_probability(prob)
    levels = _read_levels(levels, "levels")
    first, second = (read_column(law, column) for law in laws)
    return _band(levels, first.quantiles(levels) - second.quantiles(levels), prob)


def contrast(
    laws: tuple[RowLaw, RowLaw], names: tuple[Hashable, Hashable], levels: Any, column: Any, prob: float
) -> Summary:
    """Summarises how one column differs between two laws, which the note calls by these `names`."""
    require_probability(prob)
    levels = _read_levels(levels, "quantiles")
    first, second = (read_column(law, column) for law in laws)
    values = {"mean": first.mean() - second.mean()}
    if len(levels):
        gaps = first.quantiles(levels) - second.quantiles(levels)
        values |= {f"quantile[{level:g}]": gap for level, gap in zip(levels, gaps.T, strict=True)}
    values["superiority"], equal = first.exceeds(second)
    a, b = names
    note = f"{a} less {b}; `superiority` is the chance that a row of {a} exceeds one of {b}"
    # In a long run two distinct atoms may round to one number in some draw.
    if equal.mean() > ROUNDING:
        values["equality"] = equal
        note += ", and `equality` that they are equal"
    draws = laws[0].draws
    quantities = [Quantity(name, each.reshape(draws.measure.shape), ROUNDING) for name, each in values.items()]
    return summary_of(draws, quantities, prob, [f"{note}."])


def _read_levels(levels: Any, name: str) -> Float[np.ndarray, " levels"]:
    values = np.atleast_1d(levels)
    if values.ndim > 1 or values.dtype.kind not in "iuf" or not ((values > 0) & (values < 1)).all():
        raise ValueError(f"`{name}` must be numbers strictly between 0 and 1, such as [0.1, 0.5, 0.9]; got {levels!r}.")
    if name == "levels" and not len(values):
        raise ValueError("`levels` is empty.")
    return values.astype(float)


def _band(levels: Float[np.ndarray, " levels"], values: ByLevel, prob: float) -> Band:
    return Band(levels, *summarise([(slice(None), values)], len(levels), prob))
