"""A mixture for each draw, for a new row of one group, of which some entries may be given."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from furbi_numpyro.posterior import budget, chunks
from furbi_numpyro.posterior.chunks import Chunks
from furbi_numpyro.posterior.coding import Coding, Line
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, log_mixture_density
from furbi_numpyro.posterior.observations.normal import NormalVariances
from furbi_numpyro.posterior.predictive import conditioning, level_margins, simulation
from furbi_numpyro.posterior.predictive.column_laws import ColumnLaw, PointsColumn, normal_column
from furbi_numpyro.posterior.predictive.imputation import Effort, fill_in
from furbi_numpyro.posterior.predictive.likelihood_column import LikelihoodColumn
from furbi_numpyro.posterior.predictive.new_rows import NewRows
from furbi_numpyro.posterior.predictive.questions import Covariates
from furbi_numpyro.posterior.rows import RowChunk

# Under one draw, the simulation of the levels' effects costs so many terms.
TERMS_OF_EFFECTS = 10**6
# The regressions on one given row cost so many.
TERMS_OF_A_GIVEN_ROW = 5 * 10**4
# New rows that have given entries come from at least so many draws of the posterior.
FEWEST_SAMPLED_DRAWS = 50


@dataclass(frozen=True, eq=False)
class RowLaw:
    """Its methods return a value for each draw, in the model's units.

    Attributes:
        code: The group's code, which may be `POOLED`.
        what: The user's call, with which messages begin.
        covariates: The given entries, as `conditioning.usable` leaves them.
    """

    draws: Draws
    code: int
    what: str
    covariates: Covariates | None = None

    def affordable(self, num_groups: int = 1) -> Self:
        """Thins the draws where each needs a simulation or many regressions, in each of so many groups."""
        terms = TERMS_OF_EFFECTS if self.draws.observation.num_factors else 0
        if self.covariates is not None and self.draws.observation.simulates_intervals:
            terms += TERMS_OF_A_GIVEN_ROW * len(np.unique(self.covariates.values, axis=0))
        if not terms:
            return self
        return replace(self, draws=budget.thinned_to(self.draws, budget.num_affordable(num_groups * terms)))

    @cached_property
    def mixtures(self) -> Mixtures:
        """The group's mixtures. Where the given entries change only the weights, they have done so."""
        mixtures = Mixtures.of_group(self.draws, self.code)
        if self.covariates is None or not self.draws.observation.has_independent_columns:
            return mixtures
        return conditioning.reweighted(self.draws, mixtures, self.covariates)

    def log_densities(self, points: Float[np.ndarray, "points *columns"], chosen: list[int] | None) -> Chunks:
        """Yields the log density of points on the chosen columns, or for None on all."""
        obs, bounds, _ = self.draws.encoding.encode(points, chosen)
        if (margin := self._on_margin(obs, chosen)) is None:
            assert self.covariates is not None and chosen is not None
            given = conditioning.log_densities_given(self.draws, self.mixtures, self.covariates, points, chosen)
            return [(slice(None), given)]
        mixtures, obs = margin
        rows = RowChunk.of_one_group(mixtures.observation.cast(obs, "grid"), bounds)
        return chunks.under_all_draws(log_mixture_density, mixtures, rows, self.what)

    def cdfs(self, points: Float[np.ndarray, "points *columns"], chosen: list[int] | None) -> Chunks:
        """Yields the distribution function, as `log_densities` does the log density."""
        ends = self.draws.encoding.upper_ends(points, chosen)
        if (margin := self._on_margin(ends, chosen)) is None:
            assert self.covariates is not None and chosen is not None
            self._require_normal()
            given = conditioning.probabilities_below_given(self.draws, self.mixtures, self.covariates, ends, chosen)
            return [(slice(None), given)]
        mixtures, ends = margin
        return chunks.under_all_draws(_mixture_cdf, mixtures, RowChunk.of_one_group(ends), self.what)

    def column(self, place: int, coding: Coding) -> ColumnLaw:
        """Returns the law of the ordered column at this place, in the units of this coding of it."""
        observation = self.draws.observation
        (coordinate,) = self.draws.encoding.margin_coordinates([place])
        if self.covariates is not None and not observation.has_independent_columns:
            self._require_normal()
            if not conditioning.has_regression(self.draws, place, self.covariates):
                # The column's levels have effects on the covariates.
                ((_, log_chances),) = self.log_densities(coding.level_values, [place])
                return PointsColumn(log_chances, np.broadcast_to(coding.level_values, log_chances.shape), Line(place))
        elif not observation.has_column_components:
            one_row = RowChunk.of(None, np.zeros(1, int), divisible=False)
            return LikelihoodColumn(self.mixtures, self.draws.measure.shape, one_row, coordinate)
        elif not observation.num_factors:
            return normal_column(self.mixtures, coding, coordinate)
        margin = self._on_margin(np.zeros((1, 1)), [place])
        assert margin is not None
        return normal_column(margin[0], coding)

    def sample(self, num_draws: int, seed: int) -> Shaped[np.ndarray, "num_draws *columns"]:
        """Draws the values of a new row in the user's units, each time under a draw that is chosen at random."""
        draws = self.draws
        if self.covariates is None:
            chosen = simulation.random_draws(draws, num_draws, seed)
            one_row = RowChunk.of(None, np.zeros(1, int))
            values = simulation.simulate(draws, simulation.new_rows, self.mixtures, one_row, chosen, seed)
            draws.encoding.set_group_constants(values, draws.rows, np.array([self.code]), np.array(True))
            return values[:, 0]
        rng = np.random.default_rng(seed)
        rows = rng.permutation(self.covariates.as_rows(len(draws.column_labels)))[:num_draws]
        effort = Effort(max(math.ceil(num_draws / len(rows)), FEWEST_SAMPLED_DRAWS), seed, are_fixed=True)
        new = NewRows(rows, draws.encoding.encode(rows), np.full(len(rows), self.code))
        filled = fill_in(draws, new, np.zeros(2), effort, are_fitted=False).draws
        return rng.choice(filled.reshape(-1, rows.shape[1]), num_draws, replace=False)

    def _on_margin(self, points: np.ndarray, chosen: list[int] | None) -> tuple[Mixtures, np.ndarray] | None:
        """Returns plain mixtures of the chosen columns, and the points as those take them; None if there are none."""
        if self.covariates is None or self.draws.observation.has_independent_columns:
            coordinates = None if chosen is None else self.draws.encoding.margin_coordinates(chosen)
            mixtures, points = self.mixtures.on_margin(points, coordinates)
            if level_margins.can_be_unfolded(mixtures):
                mixtures = level_margins.unfolded(mixtures, len(self.draws.rows))
            return mixtures, points
        if chosen is None or len(chosen) > 1 or not conditioning.has_regression(self.draws, chosen[0], self.covariates):
            return None
        normal = conditioning.regressions(self.draws, self.mixtures, self.covariates, chosen[0])
        atoms = np.stack([normal.means, normal.variances], -1)[:, :, None, None]
        return Mixtures(normal.log_weights[:, None], atoms, NormalVariances()), points.reshape(len(points), 1)

    def _require_normal(self) -> None:
        if not self.draws.observation.takes_intervals:
            raise ValueError(
                f"{self.what} takes `given` for correlated columns only under a NormalKernel. Use `predict`."
            )


def _mixture_cdf(mixture: Mixtures, points: RowChunk) -> Float[Array, " points"]:
    # The atoms stand in for rows, so that one law holds all the components.
    factors = mixture.observation.cdf(jax.tree.map(lambda leaf: leaf[:, 0], mixture.atoms), points)
    by_atom = factors.prod(tuple(range(2, factors.ndim)))
    weights = jnp.exp(mixture.log_weights[0])
    return jnp.where(weights > 0, weights * by_atom, 0.0).sum(1)
