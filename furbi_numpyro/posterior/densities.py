"""A group's random density and distribution function on a grid."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float
from scipy import special

from furbi_numpyro.atoms.likelihood import without_events
from furbi_numpyro.posterior import arguments, availability, chunks, units
from furbi_numpyro.posterior.conditions import Given, resample
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, RowChunk, log_joint, log_mixture_density
from furbi_numpyro.posterior.tables import Band

# The places of some points, and a function's values there under all the draws.
Chunks = Iterator[tuple[slice, Float[np.ndarray, "draws chunk"]]]


def density(draws: Draws, grid: Any, group: Any, prob: float, columns: Any, given: Any) -> Band:
    availability.for_new_rows(draws, "`density`")
    query = _Query.read(draws, grid, group, columns, given)
    values, log_jacobian = query.log_densities("`density`")
    summaries = _summarise(values, len(query.grid), prob, query.log_given(), logarithm=True)
    return Band(query.as_given(), *(summaries * np.exp(log_jacobian)))


def cdf(draws: Draws, grid: Any, group: Any, prob: float, columns: Any, given: Any) -> Band:
    availability.for_new_rows(draws, "`cdf`", discrete=given is None)
    query = _Query.read(draws, grid, group, columns, given)
    mixtures, (points, coordinates), log_given = query.mixtures, query.upper_ends(), query.log_given()
    if in_boxes := log_given is not None and draws.normal_likelihood:
        values = query.log_probabilities_below(points, coordinates)
    else:
        mixtures, points = _on_margin(draws, mixtures if log_given is None else query.reweighted(), points, coordinates)
        function = _mixture_cdf if draws.has_likelihood else _measure_cdf
        values = _checked(function, mixtures, _chunk(points, None), "`cdf`")
    summaries = _summarise(values, len(query.grid), prob, log_given, logarithm=in_boxes)
    return Band(query.as_given(), *np.clip(summaries, 0, 1))


class _Query(NamedTuple):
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
        mixtures, points = _on_margin(self.draws, self.mixtures, points, units.coordinates(self.draws, chosen))
        rows = _chunk(arguments.for_likelihood(self.draws, mixtures, points, "grid"), bounds)
        return _checked(log_mixture_density, mixtures, rows, what), log_jacobian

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
        mixtures, points = _on_margin(self.draws, self.mixtures, np.zeros(bounds.shape[:2]), coordinates)
        return _checked(log_mixture_density, mixtures, _chunk(points, bounds), "`cdf`")

    def reweighted(self) -> Mixtures:
        """Conditions the mixtures of a callable likelihood, whose columns must be independent within a cluster."""
        assert self.given is not None
        if without_events(availability.single_row_law(self.mixtures)).event_shape:
            raise ValueError("`cdf` takes `given` for correlated columns only under a NormalKernel. Use `predict`.")
        row = _chunk(self.given.row(availability.row_shape(self.draws)[0]), None)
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


def _chunk(points: np.ndarray, bounds: np.ndarray | None) -> RowChunk:
    return RowChunk.of(points, np.zeros(len(points), int), bounds=bounds)


def _checked(function: Callable[..., Array], mixtures: Mixtures, points: RowChunk, what: str) -> Chunks:
    for where, values in chunks.row_chunks(function, mixtures, points):
        availability.require_defined(values, np.arange(where.start, where.stop), what)
        yield where, values


def _summarise(
    values: Chunks, num_points: int, prob: float, log_given: Float[np.ndarray, " draws"] | None, *, logarithm: bool
) -> Float[np.ndarray, "3 points"]:
    """Returns the mean and the interval. Logarithms are of a joint law with what is given; other values are not."""
    tails, result = arguments.tails(prob), np.empty((3, num_points))
    for where, some in values:
        if log_given is not None:
            possible = np.where(log_given > -np.inf, log_given, 0.0)[:, None]
            mean = special.softmax(log_given) @ (np.exp(some := some - possible) if logarithm else some)
            some = some[resample(log_given)]
        # A vectorised sort of contiguous rows is several times quicker than the selection in `np.quantile`.
        ordered = np.array(some.T, order="C")
        ordered.sort()
        ordered = np.exp(ordered, dtype=float) if logarithm else ordered.astype(float)
        result[0, where] = ordered.mean(1) if log_given is None else mean
        result[1:, where] = quantiles_of_sorted(ordered, tails)
    return result


def quantiles_of_sorted(
    ordered: Float[np.ndarray, "points draws"], levels: Float[np.ndarray, " levels"]
) -> Float[np.ndarray, "levels points"]:
    place = levels * (ordered.shape[1] - 1)
    below, above = ordered[:, np.floor(place).astype(int)], ordered[:, np.ceil(place).astype(int)]
    return (below + (above - below) * (place % 1)).T


def _on_margin(
    draws: Draws, mixtures: Mixtures, points: np.ndarray, chosen: Sequence[int] | None
) -> tuple[Mixtures, np.ndarray]:
    """Cut the atoms down to the chosen columns, or, for a callable, mark the other columns as missing."""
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


def _measure_cdf(mixture: Mixtures, rows: RowChunk) -> Float[Array, " rows"]:
    return _weigh(mixture, jnp.asarray(mixture.atoms)[:, 0] <= jnp.asarray(rows.values)[:, None])


def _mixture_cdf(mixture: Mixtures, rows: RowChunk) -> Float[Array, " rows"]:
    # The atoms stand in for rows, so that one law holds all the components.
    law = without_events(mixture.likelihood()(jnp.asarray(mixture.atoms)[:, 0]))
    points = jnp.asarray(rows.values)[:, None]
    if isinstance(law, dist.MultivariateNormal):
        return _weigh(mixture, _correlated_cdf(law, points, points.shape[-1] - (rows.most_missing or 0)))
    try:
        lowest = getattr(law.support, "lower_bound", -jnp.inf)
        highest = getattr(law.support, "upper_bound", jnp.inf)
        steps = jnp.floor(points) if law.support.is_discrete else points
        inside = law.cdf(jnp.clip(jnp.nan_to_num(steps), lowest, highest))
    except NotImplementedError:
        raise ValueError(
            f"`cdf`: NumPyro's {type(law).__name__} has no distribution function. Use the draws of `predict`."
        ) from None
    return _weigh(mixture, jnp.where(jnp.isnan(points), 1.0, jnp.where(points < lowest, 0.0, inside)))


def _weigh(mixture: Mixtures, per_column: Float[Array, "rows atoms *columns"]) -> Float[Array, " rows"]:
    weights = jnp.exp(mixture.log_weights[0])
    return jnp.where(weights > 0, weights * per_column.prod(tuple(range(2, per_column.ndim))), 0.0).sum(1)


def _correlated_cdf(
    law: dist.MultivariateNormal, points: Float[Array, "rows 1 columns"], num_chosen: int
) -> Float[Array, "rows atoms"]:
    if num_chosen > 2:
        raise ValueError(
            "`cdf`: correlated columns have a distribution function here only in ones or pairs: give `columns`."
        )
    chosen = jnp.nonzero(~jnp.isnan(points[0, 0]), size=num_chosen)[0]
    covariance = law.covariance_matrix[..., chosen[:, None], chosen]
    sd = jnp.sqrt(jnp.diagonal(covariance, 0, -2, -1))
    standard = (points - law.loc)[..., chosen] / sd
    if num_chosen == 1:
        return ndtr(standard[..., 0])
    return _bivariate_normal_cdf(standard[..., 0], standard[..., 1], covariance[..., 0, 1] / sd.prod(-1))


def _bivariate_normal_cdf(h: Array, k: Array, corr: Array) -> Array:
    """Integrates the derivative in the correlation from zero, over the angle whose sine it is."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    end = jnp.arcsin(jnp.clip(corr, -1, 1))

    def add(total: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
        node, weight = point
        angle = end * (node + 1) / 2
        return total + weight * jnp.exp(-0.5 * (((h - k * jnp.sin(angle)) / jnp.cos(angle)) ** 2 + k**2)), None

    total, _ = lax.scan(add, jnp.zeros_like(h), (jnp.asarray(nodes, h.dtype), jnp.asarray(weights, h.dtype)))
    return ndtr(h) * ndtr(k) + end * total / (4 * jnp.pi)
