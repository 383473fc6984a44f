"""Rows that are given to a `Posterior`, each with the mixtures of its own group."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from furbi_numpyro.atoms.normal.intervals import Intervals, points_within
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.encodings.encoding import Chosen, Values
from furbi_numpyro.posterior.groups import POOLED, codes_of_rows
from furbi_numpyro.posterior.mixtures import Mixtures
from furbi_numpyro.posterior.predictive.row_law import require_new_rows
from furbi_numpyro.posterior.rows import ModelRows, RowChunk


class NewRows(NamedTuple):
    """Rows in the user's units, the same as the model sees them, and their groups' codes."""

    values: Values
    model: ModelRows
    codes: Int[np.ndarray, " rows"]

    @classmethod
    def read(cls, draws: Draws, y: Any, group: Any, what: str) -> Self:
        """Reads the user's `y` and `group`. A frame may carry the group in the column that the fitted table did."""
        require_new_rows(draws, what, needs_density=True)
        if isinstance(y, Intervals):
            if not draws.observation.takes_intervals or draws.encoding.is_of_ready_model:
                raise ValueError("`y` may be Intervals only after a model of your own with a NormalKernel.")
            values = read_values(draws, points_within(y.bounds), "y")
            model = ModelRows.within(np.reshape(y.bounds, (*values.shape, 2)), np.zeros(len(values)))
            return cls(values, model, codes_of_rows(draws, values, group))
        values = read_values(draws, y, "y")
        if group is None:
            group = draws.encoding.read_groups(as_table(draws, y))
        return cls(values, draws.encoding.encode(values), codes_of_rows(draws, values, group))

    def parts(self, draws: Draws, wanted: Any = slice(None)) -> Iterator[tuple[np.ndarray, Mixtures, RowChunk]]:
        """Yields the places, mixtures and coordinates of the wanted rows: those of known groups, then the pooled."""
        places = np.arange(len(self.codes))[wanted]
        is_pooled = self.codes[places] == POOLED
        obs = draws.observation.cast(self.model.obs, "y")

        def chunk(where: Int[np.ndarray, " rows"]) -> RowChunk:
            bounds = None if self.model.bounds is None else self.model.bounds[where]
            return RowChunk.of(obs[where], np.maximum(self.codes[where], 0), bounds=bounds)

        if (own := places[~is_pooled]).size:
            yield own, Mixtures.of(draws), chunk(own)
        if (pooled := places[is_pooled]).size:
            yield pooled, Mixtures.of_group(draws, POOLED), chunk(pooled)


def read_values(draws: Draws, given: Any, name: str, chosen: Chosen = None) -> Values:
    """Reads the user's argument `name` as rows like the fitted ones, or like their `chosen` columns."""
    shape = draws.row_shape if chosen is None else (len(chosen),)
    return draws.encoding.read(draws.encoding.as_table(given, math.prod(shape)), name, shape, chosen)


def as_table(draws: Draws, given: Any) -> Any:
    """Makes a table of a single whole row, and returns anything else as it is."""
    return draws.encoding.as_table(given, math.prod(draws.row_shape))
