"""A group's random density and distribution function on a grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Shaped

from furbi_numpyro.atoms.likelihood import without_events
from furbi_numpyro.posterior import arguments, availability, chunks, units
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, RowChunk, log_mixture_density


@dataclass(frozen=True, eq=False)
class Band:
    """A random function on a grid.

    Attributes:
        grid: The points, in the user's units.
        mean: The posterior mean at each point, which is also the predictive value for a new row.
        lower: The lower end of the pointwise, equal-tailed credible interval.
        upper: Its upper end.
    """

    grid: Shaped[np.ndarray, "points *columns"]
    mean: Float[np.ndarray, " points"]
    lower: Float[np.ndarray, " points"]
    upper: Float[np.ndarray, " points"]


def density(draws: Draws, grid: Any, group: Any, prob: float, columns: Any) -> Band:
    mixtures = availability.for_new_rows(draws, "`density`")
    mixtures = arguments.of_code(draws, mixtures, arguments.group_code(draws, group))
    grid, chosen = arguments.grid_points(draws, grid, columns)
    points, bounds, log_jacobian = units.to_model(draws, grid, chosen)
    mixtures, points = _on_margin(draws, mixtures, points, units.coordinates(draws, chosen))
    rows = _chunk(arguments.for_likelihood(draws, mixtures, points, "grid"), bounds)
    summaries = _summarise(log_mixture_density, mixtures, rows, prob, "`density`", logarithm=True)
    return Band(_as_given(draws, grid, chosen), *(summaries * np.exp(log_jacobian)))


def cdf(draws: Draws, grid: Any, group: Any, prob: float, columns: Any) -> Band:
    mixtures = availability.for_new_rows(draws, "`cdf`", discrete=True)
    mixtures = arguments.of_code(draws, mixtures, arguments.group_code(draws, group))
    grid, chosen = arguments.grid_points(draws, grid, columns)
    if draws.schema is None:
        points, function = (
            units.to_model(draws, grid, chosen).obs,
            _mixture_cdf if draws.has_likelihood else _measure_cdf,
        )
    else:
        pairs = zip(draws.schema.margin(chosen).codings, grid.reshape(len(grid), -1).T, strict=True)
        points, function = np.column_stack([np.clip(x.at_most(column), -1e9, 1e9) for x, column in pairs]), _mixture_cdf
        chosen = chosen or list(range(len(draws.schema.codings)))
    mixtures, points = _on_margin(draws, mixtures, points, units.coordinates(draws, chosen))
    summaries = _summarise(function, mixtures, _chunk(points, None), prob, "`cdf`", logarithm=False)
    return Band(_as_given(draws, grid, chosen), *np.clip(summaries, 0, 1))


def _chunk(points: np.ndarray, bounds: np.ndarray | None) -> RowChunk:
    return RowChunk.of(points, np.zeros(len(points), int), bounds=bounds)


def _as_given(draws: Draws, grid: Float[np.ndarray, "points *columns"], chosen: Sequence[int] | None) -> np.ndarray:
    """Puts levels that are no numbers back in the grid."""
    if draws.schema is None:
        return grid
    pairs = zip(draws.schema.margin(chosen).codings, grid.reshape(len(grid), -1).T, strict=True)
    entries = np.stack([np.fromiter(coding.entries(column), object, len(grid)) for coding, column in pairs], 1)
    entries, grid = (entries[:, 0], grid.ravel()) if entries.shape[1] == 1 else (entries, grid)
    return grid if (entries == grid).all() else entries


def _summarise(
    function: Callable[..., Array], mixtures: Mixtures, points: RowChunk, prob: float, what: str, *, logarithm: bool
) -> Float[np.ndarray, "3 points"]:
    tails = arguments.tails(prob)
    result = np.empty((3, len(points)))
    for where, values in chunks.row_chunks(function, mixtures, points):
        availability.require_defined(values, np.arange(where.start, where.stop), what)
        # A vectorised sort of contiguous rows is several times quicker than the selection in `np.quantile`.
        ordered = np.array(values.T, order="C")
        ordered.sort()
        ordered = np.exp(ordered, dtype=float) if logarithm else ordered.astype(float)
        result[0, where], result[1:, where] = ordered.mean(1), quantiles_of_sorted(ordered, tails)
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
