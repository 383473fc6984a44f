"""A group's random density and distribution function on a grid."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float
from scipy import special

from furbi_numpyro.atoms.likelihood import without_events
from furbi_numpyro.posterior import arguments, availability
from furbi_numpyro.posterior.conditions import resample
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.grids import Chunks, GridQuery, as_chunk, evaluate, on_margin
from furbi_numpyro.posterior.mixtures import Mixtures, RowChunk
from furbi_numpyro.posterior.tables import Band


def density(draws: Draws, grid: Any, group: Any, prob: float, columns: Any, given: Any) -> Band:
    availability.for_new_rows(draws, "`density`")
    query = GridQuery.read(draws, grid, group, columns, given)
    values, log_jacobian = query.log_densities("`density`")
    summaries = _summarise(values, len(query.grid), prob, query.log_given(), logarithm=True)
    return Band(query.as_given(), *(summaries * np.exp(log_jacobian)))


def cdf(draws: Draws, grid: Any, group: Any, prob: float, columns: Any, given: Any) -> Band:
    availability.for_new_rows(draws, "`cdf`", discrete=given is None)
    query = GridQuery.read(draws, grid, group, columns, given)
    mixtures, (points, coordinates), log_given = query.mixtures, query.upper_ends(), query.log_given()
    if in_boxes := log_given is not None and draws.normal_likelihood:
        values = query.log_probabilities_below(points, coordinates)
    else:
        mixtures, points = on_margin(draws, mixtures if log_given is None else query.reweighted(), points, coordinates)
        function = _mixture_cdf if draws.has_likelihood else _measure_cdf
        values = evaluate(function, mixtures, as_chunk(points, None), "`cdf`")
    summaries = _summarise(values, len(query.grid), prob, log_given, logarithm=in_boxes)
    return Band(query.as_given(), *np.clip(summaries, 0, 1))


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
