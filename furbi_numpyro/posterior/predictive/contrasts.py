"""A group's quantiles, and how two groups differ, each computed draw by draw."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from furbi_numpyro.posterior.checks.diagnostics import Summary, summary_of
from furbi_numpyro.posterior.checks.quantities import ROUNDING, Quantity
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.groups import pair_of_codes
from furbi_numpyro.posterior.predictive.bands import require_probability
from furbi_numpyro.posterior.predictive.column_laws import ByDraw, ByLevel, read_column
from furbi_numpyro.posterior.predictive.row_law import RowLaw, require_new_rows
from furbi_numpyro.posterior.predictive.watched import watched_band
from furbi_numpyro.posterior.tables import Band


def quantile(law: RowLaw, levels: Any, column: Any, prob: float) -> Band:
    """Returns the band of one column's quantiles."""
    require_probability(prob)
    levels = read_levels(levels, "levels")
    return _band(law, levels, read_column(law, column).quantiles(levels), prob)


def two_groups(draws: Draws, a: Hashable, b: Hashable) -> tuple[RowLaw, RowLaw]:
    """Returns the laws of a new row of each of the two groups that the user compares."""
    first, second = pair_of_codes(draws, a, b, "`contrast`")
    require_new_rows(draws, "`contrast`", needs_density=False)
    return RowLaw(draws, first, "`contrast`"), RowLaw(draws, second, "`contrast`")


def shift(laws: tuple[RowLaw, RowLaw], levels: Any, column: Any, prob: float) -> Band:
    """Returns the band of the first law's quantiles less those of the second."""
    require_probability(prob)
    levels = read_levels(levels, "levels")
    first, second = (read_column(law, column) for law in laws)
    return _band(laws[0], levels, first.quantiles(levels) - second.quantiles(levels), prob)


def contrast(
    laws: tuple[RowLaw, RowLaw], names: tuple[Hashable, Hashable], levels: Any, column: Any, prob: float
) -> Summary:
    """Summarises how one column differs between two laws, which the note calls by these `names`."""
    require_probability(prob)
    levels = read_levels(levels, "quantiles")
    first, second = (read_column(law, column) for law in laws)
    quantiles = first.quantiles(levels) - second.quantiles(levels) if len(levels) else np.empty((0, 0))
    differences = Differences(first.mean() - second.mean(), levels, quantiles, *first.exceeds(second))
    return differences.summary(laws[0].draws, names, prob)


class Differences(NamedTuple):
    """How one column differs between two laws, under draws that have as many from each chain.

    Attributes:
        superiority: The chance that a row of the first law exceeds one of the second.
        equality: The chance that the two are equal.
    """

    mean: ByDraw
    levels: Float[np.ndarray, " levels"]
    quantiles: ByLevel
    superiority: ByDraw
    equality: ByDraw

    def summary(self, draws: Draws, names: tuple[Hashable, Hashable], prob: float) -> Summary:
        """Describes the differences, with a note that calls the two laws by these `names`."""
        values = {"mean": self.mean}
        values |= {f"quantile[{level:g}]": gap for level, gap in zip(self.levels, self.quantiles.T, strict=True)}
        values["superiority"] = self.superiority
        a, b = names
        note = f"{a} less {b}; `superiority` is the chance that a row of {a} exceeds one of {b}"
        # In a long run two distinct atoms may round to one number in some draw.
        if self.equality.mean() > ROUNDING:
            values["equality"] = self.equality
            note += ", and `equality` that they are equal"
        num_chains, _ = draws.measure.shape
        quantities = [Quantity(name, each.reshape(num_chains, -1), ROUNDING) for name, each in values.items()]
        return summary_of(draws, quantities, prob, [f"{note}."])


def read_levels(levels: Any, name: str) -> Float[np.ndarray, " levels"]:
    """Reads the user's argument `name` as the levels of quantiles."""
    values = np.atleast_1d(levels)
    if values.ndim > 1 or values.dtype.kind not in "iuf" or not ((values > 0) & (values < 1)).all():
        raise ValueError(f"`{name}` must be numbers strictly between 0 and 1, such as [0.1, 0.5, 0.9]; got {levels!r}.")
    if name == "levels" and not len(values):
        raise ValueError("`levels` is empty.")
    return values.astype(float)


def _band(law: RowLaw, levels: Float[np.ndarray, " levels"], values: ByLevel, prob: float) -> Band:
    return Band(levels, *watched_band(law.draws, law.what, [(slice(None), values)], len(levels), prob))
