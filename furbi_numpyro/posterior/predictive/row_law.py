"""The law of one new row under each draw, from which densities, quantiles, means and contrasts are all computed.

Known entries of the row count as one more observation. So a draw of the posterior is weighted by the density that it
gives them, and an answer is the ratio of two predictive densities, not the plain mean of each draw's ratio.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from furbi_numpyro.posterior import chunks
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.encodings.encoding import Chosen
from furbi_numpyro.posterior.groups import group_code
from furbi_numpyro.posterior.mixtures import Mixtures, log_mixture_density
from furbi_numpyro.posterior.predictive import level_margins
from furbi_numpyro.posterior.predictive.bands import Chunks
from furbi_numpyro.posterior.predictive.known import NOTHING_KNOWN, Known, read_given
from furbi_numpyro.posterior.rows import RowChunk, require_defined


@dataclass(frozen=True, eq=False)
class RowLaw:
    """A mixture for each draw, for a new row of one group of which some entries may be known.

    Attributes:
        code: The group's code, which may be `POOLED`.
        what: The user's call, with which messages begin.
    """

    draws: Draws
    code: int
    what: str
    known: Known = NOTHING_KNOWN

    @classmethod
    def read(cls, draws: Draws, what: str, group: Any, given: Any = None, *, needs_density: bool = False) -> Self:
        """Reads the user's `group` and `given`, and refuses a fit that does not describe such a row."""
        require_new_rows(draws, what, needs_density=needs_density or given is not None)
        known, group = (NOTHING_KNOWN, group) if given is None else read_given(draws, given, group)
        return cls(draws, group_code(draws, group), what, known)

    @cached_property
    def mixtures(self) -> Mixtures:
        """The group's mixtures, before anything is known of the row."""
        return Mixtures.of_group(self.draws, self.code)

    @cached_property
    def log_draw_weights(self) -> Float[np.ndarray, " draws"] | None:
        """Each draw's log density of the known entries, in the model's units. It is None if none is known."""
        if not self.known.columns:
            return None
        ((_, values),) = self._log_densities(self.known.values[None], self.known.columns, "`given`")
        if not np.isfinite(values).any():
            raise ValueError("`given` has density zero under every draw, so nothing can be conditioned on it.")
        return values[:, 0].astype(float)

    def log_densities(self, points: Float[np.ndarray, "points *columns"], chosen: Chosen) -> Chunks:
        """Yields each draw's log density of points on the chosen columns, in the model's units."""
        if not self.known.columns:
            return self._log_densities(points, chosen, self.what)
        joined = np.column_stack([points, np.tile(self.known.values, (len(points), 1))])
        columns = [*(chosen or ()), *self.known.columns]
        ruled_out = self.draws.encoding.disagreeing(joined, columns)
        return self.conditioned(self._log_densities(joined, columns, self.what), ruled_out)

    def conditioned(self, log_joint: Chunks, ruled_out: Bool[np.ndarray, " points"]) -> Chunks:
        """Divides each draw's joint density with the known entries by its density of those alone.

        The points that those entries have `ruled_out` get none.
        """
        assert self.log_draw_weights is not None
        # A draw that rules the known entries out has no weight, and its values stay at minus infinity.
        divisor = np.where(self.log_draw_weights > -np.inf, self.log_draw_weights, 0.0)[:, None]
        return ((where, np.where(ruled_out[where], -np.inf, values - divisor)) for where, values in log_joint)

    def coordinates(self, chosen: Chosen) -> Sequence[int] | None:
        """Returns the model's coordinates behind the chosen columns, or None for all."""
        return None if chosen is None else self.draws.encoding.margin_coordinates(chosen)

    def on_margin(self, points: np.ndarray, coordinates: Sequence[int] | None) -> tuple[Mixtures, np.ndarray]:
        """Does as `Mixtures.on_margin`. If nothing is known of the row, the factors behind it are summed out."""
        mixtures, points = self.mixtures.on_margin(points, coordinates)
        if not self.known.columns and level_margins.can_be_unfolded(mixtures):
            mixtures = level_margins.unfolded(mixtures, len(self.draws.rows))
        return mixtures, points

    def _log_densities(self, values: Float[np.ndarray, "points *columns"], chosen: Chosen, what: str) -> Chunks:
        encoded = self.draws.encoding.encode(values, chosen)
        mixtures, points = self.on_margin(encoded.obs, self.coordinates(chosen))
        rows = RowChunk.of_one_group(mixtures.observation.cast(points, "grid"), encoded.bounds)
        return evaluate(log_mixture_density, mixtures, rows, what)


def require_new_rows(draws: Draws, what: str, *, needs_density: bool) -> None:
    """Raises unless the fit describes a new row, and if that is needed gives it a density."""
    if needs_density:
        draws.observation.require_density(draws.site, what)
    draws.observation.require_new_rows(draws.site, what)


def evaluate(function: Callable[..., Array], mixtures: Mixtures, points: RowChunk, what: str) -> Chunks:
    """Evaluates a function of a mixture under every draw, and refuses values that are not defined."""
    for where, values in chunks.row_chunks(function, mixtures, points):
        require_defined(values, np.arange(where.start, where.stop), what)
        yield where, values
