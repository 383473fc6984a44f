"""A table of numbers as `fit_groups` and `fit_incomplete` see it: under an affine encoding, without its constants."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from furbi_numpyro import inputs
from furbi_numpyro.inputs.limits import require_few_coordinates
from furbi_numpyro.inputs.messages import describe_position
from furbi_numpyro.models import scales
from furbi_numpyro.models.results import in_users_terms
from furbi_numpyro.models.scales import DataMatrix
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.encodings.affine import Affine
from furbi_numpyro.posterior.observations.normal import NormalMeans, NormalVariances, normal_model
from furbi_numpyro.posterior.rows import FittedRows


def read_table(values: Any, name: str) -> tuple[DataMatrix, tuple[Hashable, ...] | None]:
    """Returns the rows in float64 with two axes, and the columns' names."""
    rows = inputs.as_rows(values, name).astype(np.float64)
    require_few_coordinates(rows[0].size, name)
    columns = inputs.column_names(values)
    inputs.require_observed_columns(rows, name, columns)
    return rows.reshape(len(rows), -1), columns


@dataclass(frozen=True)
class Standardised:
    """Rows without their units.

    Attributes:
        modelled: False for a constant column beside others. It says nothing about the clusters, yet its likelihood
            would favour merging them, so the model does not see it.
    """

    table: DataMatrix
    encoding: Affine
    modelled: Bool[np.ndarray, " columns"]

    @classmethod
    def of(
        cls, table: DataMatrix, name: str, columns: tuple[Hashable, ...] | None, group: Int[np.ndarray, " rows"]
    ) -> Self:
        """Fits the encoding to the table, and refuses an entry that is too far out for the sampler's arithmetic."""
        shift, scale = np.array([scales.shift_and_scale(column, group) for column in table.T]).T
        constant = np.nanmin(table, 0) == np.nanmax(table, 0)
        encoding = Affine(shift, scale, columns)
        standard = encoding.encode(table).obs
        # Beside a row so far out, a sum in JAX's precision keeps nothing of the others.
        if (far := np.argwhere(np.abs(standard) * jnp.finfo(jnp.result_type(float)).eps > 1)).size:
            row, column = far[0]
            where = describe_position(far[0] if columns or table.shape[1] > 1 else [row], columns)
            raise ValueError(
                f"`{name}` has {table[row, column]:g} at {where}, {abs(standard[row, column]):.0e} standard deviations "
                "from the rest. If it marks a missing entry, replace it with NaN; if it is real, take logarithms."
            )
        return cls(standard, encoding, ~constant | constant.all())

    def for_model(self) -> DataMatrix:
        """Returns the modelled columns, with their repeated values spread apart."""
        return scales.spread_ties(self.table[:, self.modelled])

    def for_user(
        self, codes: Int[np.ndarray, " rows"], labels: tuple[Hashable, ...], table: Any, draws: Draws
    ) -> Draws:
        """Returns the draws in the terms of the user's `table`, if that is a frame, whose rows have these groups."""
        if not self.modelled.all():
            draws = self._with_constants(draws)
        encoding = self.encoding
        obs = self.table
        if len(self.modelled) == 1:
            draws = _of_scalar_rows(draws)
            encoding = Affine(encoding.shift[0, ...], encoding.scale[0, ...], encoding.columns)
            obs = obs[:, 0]
        # A file keeps only `obs`, so the values are decoded from it, and a loaded fit has the very same ones.
        return in_users_terms(draws, encoding, FittedRows(codes, labels, encoding.decode(obs), obs, table=table))

    def _with_constants(self, draws: Draws) -> Draws:
        """In every cluster a constant column is standard normal, in its own tiny unit, and independent of the rest."""
        size = len(self.modelled)
        kept = np.flatnonzero(self.modelled)
        observation = draws.observation
        if isinstance(observation, NormalMeans):
            atoms = _widened(draws.measure.atoms, np.zeros(size), (..., kept))
            observation = NormalMeans(_widened(observation.scale, np.ones(size), (..., kept)))
        else:
            atoms = _widened(draws.measure.atoms, np.eye(size, size + 1, 1), (..., kept[:, None], np.r_[0, kept + 1]))
            observation = normal_model(atoms, None)
        return replace(draws, measure=replace(draws.measure, atoms=atoms), observation=observation)


def _widened(values: Float[np.ndarray, "..."], filler: Float[np.ndarray, "..."], index: Any) -> np.ndarray:
    """Returns copies of the filler in which the values, whose last axes are shorter than its, stand at this index."""
    whole = np.tile(filler.astype(values.dtype), (*values.shape[: -filler.ndim], *[1] * filler.ndim))
    whole[index] = values
    return whole


def _of_scalar_rows(draws: Draws) -> Draws:
    """Drops the axis of a table's only column."""
    measure = replace(draws.measure, atoms=draws.measure.atoms[:, :, :, :, 0])
    if isinstance(draws.observation, NormalMeans):
        return replace(draws, measure=measure, observation=NormalMeans(draws.observation.scale[..., 0]))
    return replace(draws, measure=measure, observation=NormalVariances())
