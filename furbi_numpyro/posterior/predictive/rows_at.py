"""A mixture for each draw and each new row, found by running the user's model on other arguments."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int, Shaped
from numpyro.distributions import constraints

from furbi_numpyro import inputs
from furbi_numpyro.atoms.likelihood import Likelihood, as_likelihood
from furbi_numpyro.posterior import chunks
from furbi_numpyro.posterior.angles import refusal_of_angles
from furbi_numpyro.posterior.columns import column_index
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import MeasureDraws, in_each_chain
from furbi_numpyro.posterior.mixtures import Mixtures, log_mixture_density, log_sum_exp
from furbi_numpyro.posterior.observations.choice import user_function
from furbi_numpyro.posterior.predictive import row_passes, simulation
from furbi_numpyro.posterior.predictive.column_laws import SIMULATED_ROWS
from furbi_numpyro.posterior.replay import OtherRows, RowsOfDraw, undefined_rows
from furbi_numpyro.posterior.rows import FittedRows, RowChunk, require_defined
from furbi_numpyro.posterior.sources import require_own_model

Kept = Int[np.ndarray, " kept"]
ByPoint = Float[np.ndarray, "kept rows points"]

# One answer evaluates about this many terms, each of one atom at one point of one row, which is some seconds' work.
TERM_BUDGET = 10**9
# It also holds about this many values at the most.
VALUE_BUDGET = 2**26
# It uses at least this many draws of the posterior, whatever they cost.
FEWEST_DRAWS = 400
# Rows that have own sites are described by at least this many draws of those, under each draw of the posterior.
FEWEST_COMPONENTS = 256
# A quantile takes this many evaluations of the distribution function.
TERMS_OF_A_QUANTILE = 33


@dataclass(frozen=True, eq=False)
class _Uncensored:
    """Gives the likelihood of the rows' own values, where the model scores what is known of them."""

    of_draw: RowsOfDraw

    def __call__(self, draw: dict[str, Any]) -> tuple[Array, Likelihood]:
        rows, likelihood = self.of_draw(draw)
        return rows, as_likelihood(likelihood).uncensored()


@dataclass(frozen=True, eq=False)
class RowsAt:
    """New rows, under the draws of a fit. Its methods return a value for each of some `kept` draws and each row."""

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

    def column(self, column: Any, what: str) -> int:
        """Reads the user's `column`, which may be left out if a row is one number."""
        size = math.prod(self.draws.row_shape)
        if column is None and size > 1:
            raise ValueError(f"{what} is of one column. Give `column`, a position from 0 to {size - 1}.")
        place = 0 if column is None else column_index(range(size), column, "column")
        if (
            what in ("`mean`", "`quantile`", "`contrast`")
            and self.draws.observation.support(place) is constraints.circular
        ):
            raise refusal_of_angles(what)
        return place

    def affordable(self, num_points: int, terms_of_a_point: int = 1, most: float = math.inf) -> Kept:
        """Picks all the draws, or evenly spaced ones from each chain where all would take too long."""
        num_values = len(self) * max(num_points, 1)
        num_components = SIMULATED_ROWS if self.other.has_own_sites else self.fitted.measure.num_atoms
        num_terms = num_values * terms_of_a_point * num_components
        most = min(most, TERM_BUDGET // num_terms, VALUE_BUDGET // num_values)
        return in_each_chain(self.fitted.measure.shape, max(most, FEWEST_DRAWS))

    def log_density(self) -> Float[np.ndarray, " rows"]:
        """Returns the log predictive density of each row that was given, from all the draws."""
        if np.isnan(self.other.obs).all():
            raise ValueError("`log_density` needs the rows themselves. Give them to `at`, in place of None.")
        draws = self._with_law(self.other.of_draw)
        total = np.full(len(self), -np.inf)
        everything = np.arange(draws.measure.size)
        for values in self._blocks(log_mixture_density, Mixtures.of(draws), everything, 1):
            require_defined(values, np.arange(len(self)), "`log_density`")
            total = np.logaddexp(total, log_sum_exp(values))
        return total - math.log(draws.measure.size)

    def log_densities(self, points: Float[np.ndarray, " points"], column: int, kept: Kept) -> ByPoint:
        """Returns the log density of one column at some points."""
        shape = self.draws.row_shape
        padded = np.full((len(points), math.prod(shape)), np.nan)
        padded[:, column] = points
        entries = self.draws.observation.cast(padded.reshape(-1, *shape), "grid")
        return self._evaluate(row_passes.log_densities, kept, len(points), entries)

    def means(self, column: int, kept: Kept) -> ByPoint:
        """Returns the mean of one column, as its only point."""
        return self._exact_or_simulated(row_passes.means, lambda x: x.mean(-1, keepdims=True), column, kept)

    def cdfs(self, points: Float[np.ndarray, " points"], column: int, kept: Kept) -> ByPoint:
        """Returns the distribution function of one column at some points."""

        def of_values(values: ByPoint) -> ByPoint:
            return np.stack([(values <= point).mean(-1) for point in points], -1)

        return np.clip(self._exact_or_simulated(row_passes.cdfs, of_values, column, kept, points), 0.0, 1.0)

    def quantiles(self, levels: Float[np.ndarray, " levels"], column: int, kept: Kept) -> ByPoint:
        """Returns the quantiles of one column."""
        return self._exact_or_simulated(row_passes.quantiles, lambda x: _quantiles_of(x, levels), column, kept, levels)

    def pooled_quantiles(
        self, levels: Float[np.ndarray, " levels"], column: int, kept: Kept
    ) -> Float[np.ndarray, "kept levels"]:
        """Returns the quantiles of one of the rows, chosen at random."""
        try:
            return self._evaluate(row_passes.pooled_quantiles, kept, len(levels), column, levels)[:, 0]
        except (NotImplementedError, ImportError):
            return _quantiles_of(self.pooled_values(column, kept, 0), levels)

    def pooled_values(self, column: int, kept: Kept, seed: int) -> Float[np.ndarray, "kept values"]:
        """Simulates one column of all the rows, as often as gives `SIMULATED_ROWS` values or more."""
        blocks = self._simulated(column, kept, math.ceil(SIMULATED_ROWS / len(self)), seed)
        return np.concatenate([values.reshape(len(values), -1) for values in blocks])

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

    def _evaluate(self, function: Callable[..., Array], kept: Kept, num_points: int, *given: Any) -> ByPoint:
        inputs.require_memory(
            (len(kept), len(self), num_points), float, "The draws of the answer", "Ask for fewer rows."
        )
        values = np.concatenate(list(self._blocks(function, self._mixtures, kept, num_points, *given)))
        require_defined(values, np.arange(len(self)), "`at`")
        return values

    def _blocks(
        self, function: Callable[..., Array], mixtures: Mixtures, kept: Kept, num_points: int, *given: Any
    ) -> Iterator[np.ndarray]:
        """Evaluates a closed form. Where the rows have own sites, each component has a draw of those."""
        per_draw = [np.broadcast_to(each, (len(kept), *np.shape(each))) for each in given]
        if self.other.has_own_sites:
            affordable = TERM_BUDGET // (len(kept) * len(self) * num_points)
            size = 2 ** int(np.log2(np.clip(affordable, FEWEST_COMPONENTS, SIMULATED_ROWS)))
            function = row_passes.with_own_sites(function, size)
            per_draw = [chunks.draw_keys(0, len(kept)), *per_draw]
            num_points *= size
        blocks = chunks.blocks(function, mixtures, self._rows, *per_draw, draws=kept, outputs=num_points)
        return (values for _, _, values in blocks)

    def _exact_or_simulated(
        self,
        exact: Callable[..., Array],
        of_values: Callable[[ByPoint], ByPoint],
        column: int,
        kept: Kept,
        *points: Float[np.ndarray, " points"],
    ) -> ByPoint:
        """Evaluates a closed form, or where the likelihood has none a function of each row's simulated values."""
        try:
            return self._evaluate(exact, kept, max(map(len, points), default=1), column, *points)
        except (NotImplementedError, ImportError):
            # NumPyro leaves some distribution functions to TensorFlow Probability.
            return np.concatenate([of_values(values) for values in self._simulated(column, kept, SIMULATED_ROWS, 0)])

    def _simulated(self, column: int, kept: Kept, repeats: int, seed: int) -> Iterator[ByPoint]:
        numbers = np.broadcast_to(np.arange(repeats, dtype=np.int32), (len(kept), repeats))
        per_draw = np.full(len(kept), column), chunks.draw_keys(seed, len(kept)), numbers
        for _, _, values in chunks.blocks(
            row_passes.simulated, self._mixtures, self._rows, *per_draw, draws=kept, outputs=repeats
        ):
            require_defined(values, np.arange(len(self)), "`at`")
            yield values


def _quantiles_of(values: Float[np.ndarray, "*batch values"], levels: np.ndarray) -> Float[np.ndarray, "*batch levels"]:
    return np.moveaxis(np.quantile(values, levels, -1, method="inverted_cdf"), 0, -1)
