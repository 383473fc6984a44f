"""A column that is constant within the groups, as a subject's age at entry is, takes its group's value in every row."""

import numpy as np
from jaxtyping import Bool, Float, Int

from furbi_numpyro.columns.nesting import UNKNOWN, commonest_beside, places_of_values
from furbi_numpyro.posterior.draws import Draws


def set_group_constants(
    draws: Draws,
    tables: Float[np.ndarray, "tables rows columns"],
    codes: Int[np.ndarray, " rows"],
    drawn: Bool[np.ndarray, "#rows #columns"],
    *,
    are_fitted: bool = False,
) -> None:
    """Overwrites the `drawn` entries of such columns. Fitted rows of a group that has no value share one draw of it."""
    for place in draws.encoding.group_constants:
        distinct, places = places_of_values(draws.rows.fixed_values[:, place])
        of_rows = commonest_beside(draws.rows.group, places, len(draws.rows.group_labels))[0][codes]
        is_drawn = np.broadcast_to(drawn, tables.shape[1:])[:, place]
        is_known = is_drawn & (of_rows != UNKNOWN)
        tables[:, is_known, place] = distinct[of_rows[is_known]]
        if are_fitted:
            rows = np.flatnonzero(is_drawn & ~is_known)
            _, first, which = np.unique(codes[rows], return_index=True, return_inverse=True)
            tables[:, rows, place] = tables[:, rows[first][which], place]
