"""A grid of points on some columns, with any known entries of the others, in the terms of the model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from furbi_numpyro.atoms.likelihood import without_events
from furbi_numpyro.posterior import arguments, availability, chunks, units
from furbi_numpyro.posterior.conditions import Given
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, RowChunk, log_joint, log_mixture_density

# The places of some points, and a function's values there under all the draws.
Chunks = Iterator[tuple[slice, Float[np.ndarray, "draws chunk"]]]


class GridQuery(NamedTuple):
    """A grid in the user's units, on the `chosen` columns or on all, for one group's mixtures."""

    draws: Draws
    mixtures: Mixtures
    grid: Float[np.ndarray, "points *columns"]
    chosen: list[int] | None
    given: Given | None

    @classmethod
    def read(cls, draws: Draws, grid: Any, group: Any, columns: Any, given: Any) -> Self:
        """By default the grid is on all the columns that are not given."""
        known = None if given is None else Given.read(draws, given, group)
        if known is not None:
            names, group = arguments.column_labels(draws, availability.row_shape(draws)[0]), known.group
            columns = [x for at, x in enumerate(names) if at not in known.columns] if columns is None else columns
            if both := set(arguments.column_indices(names, columns)) & set(known.columns):
                raise ValueError(f"The column {names[both.pop()]!r} is in both `columns` and `given`.")
        mixtures = arguments.of_code(draws, Mixtures.of(draws), arguments.group_code(draws, group))
        known = known if known is not None and known.columns else None
        return cls(draws, mixtures, *arguments.grid_points(draws, grid, columns), known)

    def log_densities(self, what: str) -> tuple[Chunks, Float[np.ndarray, " points"]]:
        """Returns each draw's log density of the points, joined to what is given, and the points' own Jacobian."""
        (points, bounds, log_jacobian), chosen = units.to_model(self.draws, self.grid, self.chosen), self.chosen
        if self.given is not None:
            grid = np.column_stack([self.grid, np.tile(self.given.values, (len(self.grid), 1))])
            points, bounds, _ = units.to_model(self.draws, grid, chosen := [*(chosen or ()), *self.given.columns])
        mixtures, points = on_margin(self.draws, self.mixtures, points, units.coordinates(self.draws, chosen))
        rows = as_chunk(arguments.for_likelihood(self.draws, mixtures, points, "grid"), bounds)
        return evaluate(log_mixture_density, mixtures, rows, what), log_jacobian

    def log_given(self) -> Float[np.ndarray, " draws"] | None:
        """Returns each draw's log density of what is given, in the model's units."""
        if self.given is None:
            return None
        alone = self._replace(grid=self.given.values[None], chosen=self.given.columns, given=None)
        ((_, values),) = alone.log_densities("`given`")[0]
        if not np.isfinite(values).any():
            raise ValueError("`given` has density zero under every draw, so nothing can be conditioned on it.")
        return values[:, 0].astype(float)

    def upper_ends(self) -> tuple[Float[np.ndarray, "points *coordinates"], Sequence[int] | None]:
        """Returns the points in the model's terms, as the ends of a distribution function, and their coordinates."""
        if (schema := self.draws.schema) is None:
            return units.to_model(self.draws, self.grid, self.chosen).obs, self.chosen
        pairs = zip(schema.margin(self.chosen).codings, self.grid.reshape(len(self.grid), -1).T, strict=True)
        points = np.column_stack([np.clip(coding.at_most(column), -1e9, 1e9) for coding, column in pairs])
        return points, units.coordinates(self.draws, self.chosen or range(len(schema.codings)))

    def log_probabilities_below(self, points: np.ndarray, coordinates: Sequence[int] | None) -> Chunks:
        """Scores the box that has what is given, and all below each point."""
        assert self.given is not None and coordinates is not None
        obs, known, _ = units.to_model(self.draws, self.given.values[None], self.given.columns)
        known = np.repeat(np.stack([obs, obs], -1) if known is None else known, len(points), 0)
        below = np.stack(np.broadcast_arrays(-np.inf, points.reshape(len(points), -1)), -1)
        bounds = np.concatenate([below, known], 1)
        coordinates = [*coordinates, *(units.coordinates(self.draws, self.given.columns) or ())]
        mixtures, points = on_margin(self.draws, self.mixtures, np.zeros(bounds.shape[:2]), coordinates)
        return evaluate(log_mixture_density, mixtures, as_chunk(points, bounds), "`cdf`")

    def reweighted(self) -> Mixtures:
        """Conditions the mixtures of a callable likelihood, whose columns must be independent within a cluster."""
        assert self.given is not None
        if without_events(availability.single_row_law(self.mixtures)).event_shape:
            raise ValueError("`cdf` takes `given` for correlated columns only under a NormalKernel. Use `predict`.")
        row = as_chunk(self.given.row(availability.row_shape(self.draws)[0]), None)
        ((_, log_weights),) = chunks.row_chunks(_log_weights_given, self.mixtures, row)
        return replace(self.mixtures, log_weights=np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf))

    def as_given(self) -> np.ndarray:
        """Puts levels that are no numbers back in the grid."""
        if self.draws.schema is None:
            return self.grid
        grid: np.ndarray = self.grid.reshape(len(self.grid), -1)
        pairs = zip(self.draws.schema.margin(self.chosen).codings, grid.T, strict=True)
        entries = np.stack([np.fromiter(coding.entries(column), object, len(grid)) for coding, column in pairs], 1)
        entries, grid = (entries[:, 0], grid.ravel()) if entries.shape[1] == 1 else (entries, grid)
        return grid if (entries == grid).all() else entries


def as_chunk(points: np.ndarray, bounds: np.ndarray | None) -> RowChunk:
    """Makes rows of points, for mixtures that are already those of one group."""
    return RowChunk.of(points, np.zeros(len(points), int), bounds=bounds)


def evaluate(function: Callable[..., Array], mixtures: Mixtures, points: RowChunk, what: str) -> Chunks:
    """Evaluates a function of a mixture under every draw, and refuses values that are not defined."""
    for where, values in chunks.row_chunks(function, mixtures, points):
        availability.require_defined(values, np.arange(where.start, where.stop), what)
        yield where, values


def on_margin(
    draws: Draws, mixtures: Mixtures, points: np.ndarray, chosen: Sequence[int] | None
) -> tuple[Mixtures, np.ndarray]:
    """Cuts the atoms down to the chosen columns, or, for a callable, marks the other columns as missing."""
    if chosen is None:
        return mixtures, points
    points = points.reshape(len(points), len(chosen))
    if draws.has_likelihood and not draws.normal_likelihood:
        padded = np.full((len(points), *availability.row_shape(draws)), np.nan)
        padded[:, chosen] = points
        return mixtures, padded
    index = np.asarray(chosen)
    if units.carries_covariance(draws) and mixtures.atoms.shape[-1] > 2:
        atoms = mixtures.atoms[:, :, :, index[:, None], np.append(0, 1 + index)]
    else:
        atoms = mixtures.atoms[:, :, :, index]
    return replace(mixtures, atoms=atoms, scale=None if mixtures.scale is None else mixtures.scale[..., index]), points


def _log_weights_given(mixture: Mixtures, rows: RowChunk) -> Float[Array, "rows atoms"]:
    return jax.nn.log_softmax(log_joint(mixture, rows), 0).T
