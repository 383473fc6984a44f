"""A mixture for each draw and each new row, found by running the user's model on other arguments."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int, Shaped
from numpyro.distributions import constraints

from furbi_numpyro.posterior.angles import refusal_of_angles
from furbi_numpyro.posterior.draws import Draws, require_own_model
from furbi_numpyro.posterior.fitted_model import OtherRows, RowsOfDraw, undefined_rows
from furbi_numpyro.posterior.measure import MeasureDraws
from furbi_numpyro.posterior.mixtures import Mixtures
from furbi_numpyro.posterior.naming import column_index
from furbi_numpyro.posterior.observations.choice import user_function
from furbi_numpyro.posterior.predictive import simulation
from furbi_numpyro.posterior.predictive.likelihood_column import LikelihoodColumn
from furbi_numpyro.posterior.rows import FittedRows, RowChunk
from furbi_numpyro.prior.atoms.likelihood import Likelihood, as_likelihood


@dataclass(frozen=True, eq=False)
class _Uncensored:
    """Gives the likelihood of the rows' own values, where the model scores what is known of them."""

    of_draw: RowsOfDraw

    def __call__(self, draw: dict[str, Any]) -> tuple[Array, Likelihood]:
        rows, likelihood = self.of_draw(draw)
        return rows, as_likelihood(likelihood).uncensored()


@dataclass(frozen=True, eq=False)
class RowsAt:
    """New rows, under the draws of a fit."""

    fitted: Draws
    other: OtherRows

    @classmethod
    def read(cls, draws: Draws, args: tuple, kwargs: dict[str, Any], site: str | None) -> Self:
        """Runs the model on the user's arguments."""
        require_own_model(draws, "`at`")
        replay = draws.sites.require_replay("`at`")
        return cls(draws, replay.at(args, kwargs, draws.joint_samples, site))

    def __len__(self) -> int:
        return len(self.other.group)

    @cached_property
    def draws(self) -> Draws:
        """The fit, with these rows and their own law in place of the fitted ones."""
        if self.other.are_computed:
            raise ValueError(
                f"Site {self.fitted.site!r}: the model computes its rows from latent sites, so their law is not that "
                "of a response. Give `obs` the response itself, and what was taken from it to NormalKernel(offset=). "
                "`log_density` scores rows as they are."
            )
        draws = self._with_law(_Uncensored(self.other.of_draw))
        try:
            draws.observation.support(0)
        except ValueError as error:
            raise undefined_rows(error) from None
        return draws

    def column(self, column: Any, what: str) -> LikelihoodColumn:
        """Returns the law of the user's `column`, which may be left out if a row is one number."""
        size = math.prod(self.draws.row_shape)
        if column is None and size > 1:
            raise ValueError(f"{what} is of one column. Give `column`, a position from 0 to {size - 1}.")
        return self._law(self._mixtures, 0 if column is None else column_index(range(size), column, "column"))

    def ordered_column(self, column: Any, what: str) -> LikelihoodColumn:
        """Does as `column` for a question of means or quantiles, and so refuses angles."""
        law = self.column(column, what)
        if self.draws.observation.support(law.column) is constraints.circular:
            raise refusal_of_angles(what)
        return law

    def log_density(self) -> Float[np.ndarray, " rows"]:
        """Returns the log predictive density of each row that was given."""
        if np.isnan(self.other.obs).all():
            raise ValueError("`log_density` needs the rows themselves. Give them to `at`, in place of None.")
        return self._law(Mixtures.of(self._with_law(self.other.of_draw)), 0).log_mean_density()

    def predict(self, num_draws: int, seed: int) -> Shaped[np.ndarray, "num_draws rows *columns"]:
        """Draws all the rows together, each time under a draw of the posterior that is chosen at random."""
        chosen = simulation.random_draws(self.draws, num_draws, seed)
        return simulation.simulate(self.draws, simulation.rows_together, self._mixtures, self._rows, chosen, seed)

    @cached_property
    def _mixtures(self) -> Mixtures:
        return Mixtures.of(self.draws)

    @property
    def _rows(self) -> RowChunk:
        return replace(RowChunk.of(None, self._groups[1], divisible=False), index=self.other.unit.astype(np.int32))

    @cached_property
    def _groups(self) -> tuple[Int[np.ndarray, " groups"], Int[np.ndarray, " rows"]]:
        """The groups that have rows, and each row's place among those."""
        return np.unique(self.other.group, return_inverse=True)

    @cached_property
    def _measure(self) -> MeasureDraws:
        """The measures of those groups."""
        groups, _ = self._groups
        measure = self.fitted.measure

        def of_groups(values: np.ndarray, codes: Int[np.ndarray, " groups"], axis: int) -> np.ndarray:
            return values if values.shape[axis] == 1 else values.take(codes, axis)

        codes = self.other.fitted_codes[groups]
        computed = self.other.log_weights
        log_weights = of_groups(measure.log_weights, codes, 2) if computed is None else of_groups(computed, groups, 2)
        atoms = jax.tree.map(lambda leaf: of_groups(leaf, codes, 3), measure.atoms)
        return replace(measure, log_weights=log_weights, atoms=atoms)

    def _with_law(self, of_draw: RowsOfDraw) -> Draws:
        fitted = self.fitted
        groups, places = self._groups
        rows = FittedRows(places, tuple(groups.tolist()), None, None)
        samples = fitted.sites.samples | (fitted.sites.other_draws if self.other.has_own_sites else {})
        return replace(
            fitted, measure=self._measure, observation=user_function(of_draw, self._measure, samples), rows=rows
        )

    def _law(self, mixtures: Mixtures, column: int) -> LikelihoodColumn:
        return LikelihoodColumn(mixtures, self.fitted.measure.shape, self._rows, column, self.other.has_own_sites)
