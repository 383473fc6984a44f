"""The fitted columns, as the pictures name them."""

from collections.abc import Hashable
from typing import Any

from furbi_numpyro.plots.style import printable
from furbi_numpyro.posterior.columns import column_index
from furbi_numpyro.posterior.draws import Draws


def chosen_column(draws: Draws, column: Hashable) -> int:
    """Returns the place of the user's `column`, which by default is the first."""
    return 0 if column is None else column_index(draws.column_labels, column, "column")


def column_title(draws: Draws, index: int) -> str:
    """Returns the label of an axis that shows a column."""
    if known := draws.encoding.columns:
        return printable(known[index])
    return printable(draws.site if len(draws.column_labels) == 1 else f"{draws.site}, column {index}")


def name_levels(axis: Any, draws: Draws, index: int) -> None:
    """Puts the levels of a table's column at their values on an axis."""
    coding = draws.encoding.coding(index)
    if coding.has_levels:
        axis.set_ticks(coding.level_values, [printable(level) for level in coding.entries(coding.level_values)])
