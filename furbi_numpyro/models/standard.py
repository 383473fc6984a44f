"""A user's table as the ready models see it, and their draws as the user sees them."""

import dataclasses
from collections.abc import Hashable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from furbi_numpyro import inputs
from furbi_numpyro.inputs.frames import copy_of, is_frame
from furbi_numpyro.inputs.messages import describe_position
from furbi_numpyro.models import scales
from furbi_numpyro.models.scales import DataMatrix
from furbi_numpyro.posterior.draws import Draws, Units


def read_table(values: Any, name: str) -> tuple[DataMatrix, tuple[Hashable, ...] | None]:
    """Returns the rows in float64 with two axes, and the columns' names."""
    rows, columns = inputs.as_rows(values, name).astype(np.float64), inputs.column_names(values)
    inputs.require_observed_columns(rows, name, columns)
    return rows.reshape(len(rows), -1), columns


def with_groups(draws: Draws, group_labels: tuple[Hashable, ...], **fields: Any) -> Draws:
    """Labels the groups, drops any beyond those, and replaces other fields of a ready model's draws."""
    # A Cholesky factor is only the sampler's way to its matrix.
    samples = {name: values for name, values in draws.samples.items() if not name.endswith("_factor")}
    log_weights = draws.log_weights[:, :, : len(group_labels)]
    return dataclasses.replace(draws, samples=samples, log_weights=log_weights, group_labels=group_labels, **fields)


@dataclasses.dataclass(frozen=True)
class Standardised:
    """Rows without their units.

    Attributes:
        modelled: False for a constant column beside others. It says nothing about the clusters, yet its likelihood
            would favour merging them, so the model does not see it.
    """

    table: DataMatrix
    units: Units
    modelled: Bool[np.ndarray, " columns"]

    @classmethod
    def of(
        cls, table: DataMatrix, name: str, columns: tuple[Hashable, ...] | None, group: Int[np.ndarray, " rows"]
    ) -> Self:
        shift, scale = np.array([scales.shift_and_scale(column, group) for column in table.T]).T
        constant = np.nanmin(table, 0) == np.nanmax(table, 0)
        standard = (table - shift) / scale
        # Beside a row so far out, a sum in JAX's precision keeps nothing of the others.
        if (far := np.argwhere(np.abs(standard) * jnp.finfo(jnp.result_type(float)).eps > 1)).size:
            row, column = far[0]
            where = describe_position(far[0] if columns or table.shape[1] > 1 else [row], columns)
            raise ValueError(
                f"`{name}` has {table[row, column]:g} at {where}, {abs(standard[row, column]):.0e} standard deviations "
                "from the rest. If it marks a missing entry, replace it with NaN; if it is real, take logarithms."
            )
        return cls(standard, Units(shift, scale, columns), ~constant | constant.all())

    def for_model(self, *, first_release: bool) -> DataMatrix:
        return scales.spread_ties(self.table[:, self.modelled], heaps=not first_release)

    def restore(self, draws: Draws, group_labels: tuple[Hashable, ...], given: Any) -> Draws:
        """Gives the draws the original rows, their units and the constant columns, and drops unlabelled groups."""
        atoms, noise, obs, units = draws.atoms, draws.noise_scale, self.table, self.units
        if not self.modelled.all():
            atoms, noise = self._with_constants(atoms, noise)
        if len(self.modelled) == 1:
            atoms, noise = atoms[:, :, :, :, 0], None if noise is None else noise[..., 0]
            obs, units = obs[:, 0], Units(units.shift[0, ...], units.scale[0, ...], units.columns)
        table = copy_of(given) if is_frame(given) else None
        return with_groups(draws, group_labels, atoms=atoms, noise_scale=noise, obs=obs, units=units, table=table)

    def _with_constants(
        self, atoms: Float[np.ndarray, "chains draws atoms #groups ..."], noise: Float[np.ndarray, "..."] | None
    ) -> tuple[Float[np.ndarray, "chains draws atoms #groups ..."], Float[np.ndarray, "..."] | None]:
        """In every cluster a constant column is standard normal, in its own tiny unit, and independent of the rest."""
        size, kept = len(self.modelled), np.flatnonzero(self.modelled)

        def widen(values: np.ndarray, filler: np.ndarray, index: Any) -> np.ndarray:
            whole = np.tile(filler.astype(values.dtype), (*values.shape[: -filler.ndim], *[1] * filler.ndim))
            whole[index] = values
            return whole

        if noise is None:
            return widen(atoms, np.eye(size, size + 1, 1), (..., kept[:, None], np.r_[0, kept + 1])), None
        return widen(atoms, np.zeros(size), (..., kept)), widen(noise, np.ones(size), (..., kept))
