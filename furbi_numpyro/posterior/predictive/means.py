"""Each draw's mean of a group's measure, which no relabelling of its atoms changes."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from furbi_numpyro.posterior.angles import with_turns
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures
from furbi_numpyro.posterior.observations.shifted import ShiftedNormal
from furbi_numpyro.posterior.predictive import level_margins
from furbi_numpyro.posterior.predictive.column_laws import normal_column
from furbi_numpyro.posterior.predictive.row_law import RowLaw


def group_means(draws: Draws, code: int) -> dict[str, Float[np.ndarray, "chains draws *columns"]]:
    """Returns the means in the user's units, under the names that a summary gives them. `code` may be `POOLED`.

    An atom that is a pytree has one for each leaf. A table's is that of its columns' values, and NaN for a nominal one.
    """
    law = RowLaw(draws, code, "The mean")
    name = draws.observation.mean_name
    if draws.encoding.is_linear:
        leaves = jax.tree.leaves_with_path(draws.observation.locations(law.mixtures.atoms))
        periods = [0.0] * len(leaves) if draws.sites.periods is None else jax.tree.leaves(draws.sites.periods.atom)
        means = {}
        for (path, leaf), period in zip(leaves, periods, strict=True):
            for suffix, values in _along_lines(leaf, period).items():
                means[_with_path(name, path) + suffix] = draws.encoding.decode(_weighted_mean(law, values))
    else:
        shifted = _shifted_coordinates(law)
        means = {name: np.stack([_column_mean(law, place, shifted) for place in range(len(draws.column_labels))], -1)}
    return {key: values.reshape(draws.measure.shape + values.shape[1:]) for key, values in means.items()}


def _along_lines(values: Float[np.ndarray, "draws atoms 1 ..."], period: Any) -> dict[str, np.ndarray]:
    """Puts cosines and sines in place of angles, whose mean direction would jump where the circle is cut."""
    if not np.any(period):
        return {"": values}
    _, cosine, sine = np.moveaxis(with_turns(values, period), -1, 0)
    if np.all(period):
        return {"_cos": cosine, "_sin": sine}
    return {"": values[..., period == 0], "_cos": cosine[..., period > 0], "_sin": sine[..., period > 0]}


def _with_path(name: str, path: tuple) -> str:
    return f"{name}_{jax.tree_util.keystr(path, simple=True, separator='_')}" if path else name


def _weighted_mean(law: RowLaw, values: Float[np.ndarray, "draws atoms 1 ..."]) -> Float[np.ndarray, "draws ..."]:
    weights = np.exp(law.mixtures.log_weights[:, 0], dtype=float)
    # An atom that the group cannot use may hold anything.
    usable = np.expand_dims(weights > 0, tuple(range(2, values.ndim - 1)))
    return np.einsum("dk,dk...->d...", weights, np.where(usable, values[:, :, 0], 0))


def _shifted_coordinates(law: RowLaw) -> dict[int, Mixtures]:
    """Returns the laws of the coordinates that all the factors shift, which one simulation serves."""
    model = law.mixtures.observation
    if not isinstance(model, ShiftedNormal):
        return {}
    if not (coordinates := np.flatnonzero(model.effects[-1][0].any(0)).tolist()):
        return {}
    margin, _ = law.mixtures.on_margin(np.zeros((1, len(coordinates))), coordinates)
    return dict(zip(coordinates, level_margins.coordinate_by_coordinate(margin, len(law.draws.rows)), strict=True))


def _column_mean(law: RowLaw, place: int, shifted: dict[int, Mixtures]) -> Float[np.ndarray, " draws"]:
    coding = law.draws.encoding.coding(place)
    if not coding.is_ordered:
        return np.full(len(law.mixtures), np.nan)
    if not coding.width:
        return np.full(len(law.mixtures), coding.level_values[0])
    (coordinate,) = law.draws.encoding.coordinates(place)
    column = normal_column(shifted[coordinate], coding) if coordinate in shifted else law.column(place, coding)
    return column.mean()
