"""Between the user's units and the model's, in float64."""

from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float, Shaped

from furbi_numpyro.posterior.draws import Draws


def to_model(draws: Draws, values: Shaped[np.ndarray, "*batch"], columns: Sequence[int] | None = None) -> np.ndarray:
    if draws.units is None:
        return values
    shift, scale = _shift_and_scale(draws, columns)
    return (np.asarray(values, float) - shift) / scale


def to_user(draws: Draws, values: Shaped[np.ndarray, "*batch"]) -> np.ndarray:
    if draws.units is None:
        return values
    shift, scale = _shift_and_scale(draws, None)
    return shift + scale * np.asarray(values, float)


def log_jacobian(
    draws: Draws, values: Shaped[np.ndarray, "rows *columns"] | None, columns: Sequence[int] | None = None
) -> Float[np.ndarray, " rows"] | float:
    """Returns what a row's log density gains in the user's units; a missing entry has no part in it."""
    if draws.units is None or values is None:
        return 0.0
    terms = np.where(np.isnan(values), 0.0, -np.log(_shift_and_scale(draws, columns)[1]))
    return terms.reshape(len(values), -1).sum(1)


def atoms_to_user(draws: Draws) -> Float[np.ndarray, "chains draws atoms #groups *atom"]:
    if draws.units is None or not carries_covariance(draws):
        return to_user(draws, draws.atoms)
    scale = np.asarray(draws.units.scale, float)[..., None]
    squares = scale**2 if draws.atoms.shape[-1] == 2 else scale * scale.T
    return np.concatenate([to_user(draws, draws.atoms[..., 0])[..., None], squares * draws.atoms[..., 1:]], -1)


def carries_covariance(draws: Draws) -> bool:
    """Tells whether the last axis of an atom is a mean followed by a variance or a row of a covariance matrix."""
    return draws.normal_likelihood and draws.noise_scale is None


def known_columns(draws: Draws) -> tuple[Hashable, ...] | None:
    return None if draws.units is None else draws.units.columns


def _shift_and_scale(draws: Draws, columns: Sequence[int] | None) -> tuple[np.ndarray, np.ndarray]:
    assert draws.units is not None
    shift, scale = np.asarray(draws.units.shift, float), np.asarray(draws.units.scale, float)
    return (shift, scale) if columns is None else (shift[np.asarray(columns)], scale[np.asarray(columns)])
