"""Between the user's units and the model's, in float64."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Shaped

from furbi_numpyro.atoms.normal.intervals import points_within
from furbi_numpyro.columns.codings import Coding
from furbi_numpyro.inputs.frame_storage import StoredTable
from furbi_numpyro.posterior.draws import Draws


class ModelRows(NamedTuple):
    """Rows as the model sees them, and what each one's log density gains in the user's units.

    Attributes:
        bounds: None unless some entry lies in an interval.
    """

    obs: Shaped[np.ndarray, "rows *columns"]
    bounds: Float[np.ndarray, "rows *columns 2"] | None
    log_jacobian: Float[np.ndarray, " rows"]

    @classmethod
    def within(cls, bounds: Float[np.ndarray, "rows *columns 2"], log_jacobian: Float[np.ndarray, " rows"]) -> Self:
        has_intervals = ((bounds[..., 0] < bounds[..., 1]) & np.isfinite(bounds).any(-1)).any()
        return cls(points_within(bounds), bounds if has_intervals else None, log_jacobian)


def to_model(
    draws: Draws, values: Shaped[np.ndarray, "rows *columns"], columns: Sequence[int] | None = None
) -> ModelRows:
    """Takes rows, or the chosen columns of them, into the model's terms. A missing entry has no Jacobian."""
    if draws.schema is not None:
        return ModelRows.within(*draws.schema.margin(columns).encode(values.reshape(len(values), -1)))
    if draws.units is None:
        return ModelRows(values, None, np.zeros(len(values)))
    shift, scale = _shift_and_scale(draws, columns)
    log_jacobian = np.where(np.isnan(values), 0.0, -np.log(scale)).reshape(len(values), -1).sum(1)
    return ModelRows((np.asarray(values, float) - shift) / scale, None, log_jacobian)


def to_user(draws: Draws, values: Shaped[np.ndarray, "*batch"]) -> np.ndarray:
    """Takes the model's rows into the user's terms; those of a table must be complete."""
    if draws.schema is not None:
        return draws.schema.decode(values)
    if draws.units is None:
        return values
    shift, scale = _shift_and_scale(draws, None)
    return shift + scale * np.asarray(values, float)


def user_rows(draws: Draws) -> Shaped[np.ndarray, "rows *columns"]:
    """Returns the fitted rows in the user's terms, with NaN where they are missing."""
    assert draws.obs is not None
    return to_user(draws, draws.obs) if draws.values is None else draws.values


def coordinates(draws: Draws, columns: Sequence[int] | None) -> Sequence[int] | None:
    """Finds the columns of the model's rows on which some of the user's columns depend."""
    if draws.schema is None or columns is None:
        return columns
    if not (found := [place for column in columns for place in draws.schema.coordinates[column].tolist()]):
        raise ValueError(f"Column {draws.schema.names[columns[0]]!r} is constant, so it has no distribution to show.")
    return found


def codings(draws: Draws) -> tuple[Coding, ...]:
    """Returns those of a table's columns, and none after any other fit."""
    return () if draws.schema is None else draws.schema.codings


def given_table(draws: Draws) -> Any:
    """Returns the table that a ready model was given, or else None."""
    return draws.table.rebuilt() if isinstance(draws.table, StoredTable) else draws.table


def atoms_to_user(draws: Draws) -> Float[np.ndarray, "chains draws atoms #groups *atom"]:
    if draws.units is None:
        return draws.atoms
    if not carries_covariance(draws):
        return to_user(draws, draws.atoms)
    scale = np.asarray(draws.units.scale, float)[..., None]
    squares = scale**2 if draws.atoms.shape[-1] == 2 else scale * scale.T
    return np.concatenate([to_user(draws, draws.atoms[..., 0])[..., None], squares * draws.atoms[..., 1:]], -1)


def carries_covariance(draws: Draws) -> bool:
    """Tells whether the last axis of an atom is a mean followed by a variance or a row of a covariance matrix."""
    return draws.normal_likelihood and draws.noise_scale is None


def known_columns(draws: Draws) -> tuple[Hashable, ...] | None:
    if draws.schema is not None:
        return draws.schema.names
    return None if draws.units is None else draws.units.columns


def _shift_and_scale(draws: Draws, columns: Sequence[int] | None) -> tuple[np.ndarray, np.ndarray]:
    assert draws.units is not None
    shift, scale = np.asarray(draws.units.shift, float), np.asarray(draws.units.scale, float)
    return (shift, scale) if columns is None else (shift[np.asarray(columns)], scale[np.asarray(columns)])
