"""A new row's random density and distribution function on a grid."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from furbi_numpyro.posterior.mixtures import Mixtures, log_mixture_density, thinned_to
from furbi_numpyro.posterior.observations.normal import NormalVariances
from furbi_numpyro.posterior.predictive import adjustment
from furbi_numpyro.posterior.predictive.bands import Chunks
from furbi_numpyro.posterior.predictive.grids import Grid
from furbi_numpyro.posterior.predictive.known import Covariates
from furbi_numpyro.posterior.predictive.row_law import RowLaw, evaluate
from furbi_numpyro.posterior.predictive.watched import watched_band
from furbi_numpyro.posterior.rows import RowChunk
from furbi_numpyro.posterior.tables import Band

# A band of a table whose levels have effects uses about this many draws.
SIMULATED_DRAWS = 500


def density(law: RowLaw, grid: Any, columns: Any, prob: float) -> Band:
    """Returns the band of the density, in the user's units."""
    encoding = law.draws.encoding
    points, chosen = Grid.read(law, grid, columns)
    law = _affordable(law)
    if (mixtures := _given_known(law, chosen)) is None:
        values = law.log_densities(points, chosen)
    else:
        encoded = encoding.encode(points, chosen)
        values = evaluate(log_mixture_density, mixtures, RowChunk.of_one_group(encoded.obs, encoded.bounds), law.what)
    band = watched_band(law.draws, law.what, values, len(points), prob, law.log_draw_weights, are_logs=True)
    jacobian = np.exp(encoding.encode(points, chosen).log_jacobian)
    return Band(encoding.grid_for_user(points, chosen), *(band * jacobian))


def cdf(law: RowLaw, grid: Any, columns: Any, prob: float) -> Band:
    """Returns the band of the distribution function."""
    encoding = law.draws.encoding
    points, chosen = Grid.read(law, grid, columns)
    ends = encoding.upper_ends(points, chosen)
    law = _affordable(law)
    mixtures = _given_known(law, chosen)
    in_boxes = mixtures is None and bool(law.known.columns) and law.draws.observation.takes_intervals
    if mixtures is not None:
        values = evaluate(_mixture_cdf, mixtures, RowChunk.of_one_group(ends), law.what)
    elif in_boxes:
        values = _log_probabilities_of_boxes(law, ends, chosen)
    else:
        values = _probabilities_below(law, ends, chosen)
    band = watched_band(law.draws, law.what, values, len(points), prob, law.log_draw_weights, are_logs=in_boxes)
    return Band(encoding.grid_for_user(points, chosen), *np.clip(band, 0, 1))


def _affordable(law: RowLaw) -> RowLaw:
    """Thins the draws where each needs a simulation of the levels' effects."""
    return replace(law, draws=thinned_to(law.draws, SIMULATED_DRAWS)) if law.draws.observation.num_factors else law


def _given_known(law: RowLaw, chosen: list[int] | None) -> Mixtures | None:
    """Returns one column's law given the known entries, so that the levels' effects are simulated only once."""
    encoding = law.draws.encoding
    if not (law.draws.observation.num_factors and law.known.columns and chosen and len(chosen) == 1):
        return None
    if not encoding.coding(chosen[0]).is_ordered or adjustment.is_part_of_a_factor(law.draws, chosen[0]):
        return None
    normal = adjustment.regressions(law, chosen[0], Covariates(law.known.columns, law.known.values[None], None))
    atoms = np.stack([normal.means, normal.variances], -1)[:, :, None, None]
    return Mixtures(normal.log_weights[:, None], atoms, NormalVariances())


def _log_probabilities_of_boxes(law: RowLaw, ends: np.ndarray, chosen: list[int] | None) -> Chunks:
    """Scores the box that has the known entries and all below each point, which suits correlated columns too."""
    known = law.draws.encoding.encode(law.known.values[None], law.known.columns)
    known_sides = np.stack([known.obs, known.obs], -1) if known.bounds is None else known.bounds
    margin_coordinates = law.draws.encoding.margin_coordinates
    coordinates = margin_coordinates([*(chosen or ()), *law.known.columns])
    of_known = np.tile([-np.inf, np.inf], (len(ends), len(coordinates), 1))
    of_known[:, [coordinates.index(each) for each in margin_coordinates(law.known.columns)]] = known_sides
    # A known town bounds the coordinate of its region too, and may leave nothing of it below a point.
    ends = ends.reshape(len(ends), -1)
    lower, upper = np.moveaxis(of_known[:, : ends.shape[1]], -1, 0)
    ruled_out = ((ends <= lower) & np.isfinite(lower)).any(1)
    boxes = of_known.copy()
    boxes[~ruled_out, : ends.shape[1], 1] = np.minimum(upper, ends)[~ruled_out]
    mixtures, points = law.mixtures.on_margin(np.zeros(boxes.shape[:2]), coordinates)
    with_known = evaluate(log_mixture_density, mixtures, RowChunk.of_one_group(points, boxes), law.what)
    return law.conditioned(with_known, ruled_out)


def _probabilities_below(law: RowLaw, ends: np.ndarray, chosen: list[int] | None) -> Chunks:
    mixtures, points = (_reweighted(law) if law.known.columns else law).on_margin(ends, law.coordinates(chosen))
    return evaluate(_mixture_cdf, mixtures, RowChunk.of_one_group(points), law.what)


def _reweighted(law: RowLaw) -> Mixtures:
    """Conditions on the known entries. Where the columns are independent given the atom, only the weights change."""
    log_weights = adjustment.log_weights_given(law, Covariates(law.known.columns, law.known.values[None], None))
    return replace(law.mixtures, log_weights=log_weights)


def _mixture_cdf(mixture: Mixtures, points: RowChunk) -> Float[Array, " points"]:
    # The atoms stand in for rows, so that one law holds all the components.
    factors = mixture.observation.cdf(jax.tree.map(lambda leaf: leaf[:, 0], mixture.atoms), points)
    by_atom = factors.prod(tuple(range(2, factors.ndim)))
    weights = jnp.exp(mixture.log_weights[0])
    return jnp.where(weights > 0, weights * by_atom, 0.0).sum(1)
