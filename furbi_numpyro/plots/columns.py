"""The fitted rows and their columns, as the pictures show them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro.columns.levels import Levels
from furbi_numpyro.plots.style import printable
from furbi_numpyro.posterior import arguments, availability, units
from furbi_numpyro.posterior.draws import Draws


def column_names(draws: Draws) -> list[Hashable]:
    return list(arguments.column_labels(draws, int(np.prod(availability.row_shape(draws)))))


def column_title(draws: Draws, index: int) -> str:
    if known := units.known_columns(draws):
        return printable(known[index])
    return draws.site if len(column_names(draws)) == 1 else f"{draws.site}, column {index}"


def user_table(draws: Draws) -> Float[np.ndarray, "rows columns"]:
    """Returns the rows in the user's units, with NaN where they are missing or masked."""
    assert draws.obs is not None
    table = np.array(units.user_rows(draws), float).reshape(len(draws.obs), -1)
    if draws.observed is not None:
        table[~draws.observed] = np.nan
    return table


def name_levels(axis: Any, draws: Draws, index: int) -> None:
    """Puts the levels of a table's column at their values on an axis."""
    if draws.schema is not None and isinstance(coding := draws.schema.codings[index], Levels):
        axis.set_ticks(coding.numbers, [printable(level) for level in coding.levels])
