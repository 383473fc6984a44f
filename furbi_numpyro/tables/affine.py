"""A table of numbers as `fit_groups` and `fit_incomplete` take it: with each column shifted and scaled."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import narwhals as nw
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from furbi_numpyro import inputs
from furbi_numpyro.inputs.containers import as_frame_or_series
from furbi_numpyro.inputs.frames import copy_of, is_frame
from furbi_numpyro.inputs.limits import require_few_coordinates
from furbi_numpyro.inputs.messages import describe_position, show_labels
from furbi_numpyro.posterior.coding import Line
from furbi_numpyro.posterior.draws import AnyDraws, Draws
from furbi_numpyro.posterior.encoding import Chosen, Encoding, Values, rows_of_shape
from furbi_numpyro.posterior.observations.model import ObservationModel
from furbi_numpyro.posterior.observations.normal import NormalMeans, NormalVariances, normal_model
from furbi_numpyro.posterior.rows import FittedRows, ModelRows
from furbi_numpyro.storage.label_json import encode_label
from furbi_numpyro.tables import scales
from furbi_numpyro.tables.columns.numeric import Numeric
from furbi_numpyro.tables.columns.schema import Coded, Schema
from furbi_numpyro.tables.pipeline import TableView
from furbi_numpyro.tables.scales import DataMatrix


@dataclass(frozen=True)
class Affine(Encoding):
    """A value is `shift + scale * coordinate`."""

    shift: Float[np.ndarray, "*columns"]
    scale: Float[np.ndarray, "*columns"]
    columns: tuple[Hashable, ...] | None = None

    def coding(self, place: int) -> Line:
        name = place if self.columns is None else self.columns[place]
        return Line(name, np.ravel(self.shift)[place], np.ravel(self.scale)[place])

    def read(self, table: Any, name: str, shape: tuple[int, ...], chosen: Chosen = None) -> Values:
        if self.columns is not None:
            wanted = self.columns if chosen is None else [self.columns[place] for place in chosen]
            table = _by_name(table, wanted, name)
        return rows_of_shape(table, name, shape)

    def encode(self, values: Values, chosen: Chosen = None) -> ModelRows:
        margin: Any = ... if chosen is None else np.asarray(chosen)
        shift = np.asarray(self.shift, float)[margin]
        scale = np.asarray(self.scale, float)[margin]
        log_jacobian = np.where(np.isnan(values), 0.0, -np.log(scale)).reshape(len(values), -1).sum(1)
        return ModelRows((np.asarray(values, float) - shift) / scale, None, log_jacobian)

    def decode(self, latent: Shaped[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
        return self.shift + self.scale * np.asarray(latent, float)

    def atoms_for_user(self, atoms: Any, observation: ObservationModel) -> Any:
        return observation.rescaled(atoms, np.asarray(self.shift, float), np.asarray(self.scale, float))

    def stored(self) -> Any:
        return {"shift": self.shift.tolist(), "scale": self.scale.tolist(), "columns": encode_label(self.columns)}


def _by_name(table: Any, wanted: Sequence[Hashable], name: str) -> Any:
    """Selects a frame's wanted columns, so that the others may hold anything. Other containers pass as they are."""
    frame = as_frame_or_series(table, name)
    if not isinstance(frame, nw.DataFrame):
        return table
    given = inputs.column_names(table) or ()
    if absent := [column for column in wanted if column not in given]:
        raise ValueError(
            f"`{name}` lacks the column {absent[0]!r}. It needs {show_labels(wanted)}, and has {show_labels(given)}."
        )
    return frame[:, [given.index(column) for column in wanted]].to_native()


class Numbers(NamedTuple):
    """The user's argument `name`, in float64 and with two axes.

    Attributes:
        frame: A copy of it, if it is a frame.
    """

    name: str
    values: DataMatrix
    columns: tuple[Hashable, ...] | None
    frame: Any

    @classmethod
    def read(cls, table: Any, name: str) -> Self:
        rows = inputs.as_rows(table, name).astype(np.float64)
        require_few_coordinates(rows[0].size, name)
        columns = inputs.column_names(table)
        inputs.require_observed_columns(rows, name, columns)
        return cls(name, rows.reshape(len(rows), -1), columns, copy_of(table) if is_frame(table) else None)

    def standardised(
        self, group: Int[np.ndarray, " rows"], labels: tuple[Hashable, ...], *, within: Int[np.ndarray, " rows"]
    ) -> tuple[Coded, "AffineView"]:
        """Codes each column by a straight line, whose scale is its deviation `within` some groups."""
        shift, scale = np.array([scales.shift_and_scale(column, within) for column in self.values.T]).T
        encoding = Affine(shift, scale, self.columns)
        obs = encoding.encode(self.values).obs
        self._require_within_reach(obs)
        is_constant = np.nanmin(self.values, 0) == np.nanmax(self.values, 0)
        modelled = ~is_constant | is_constant.all()
        places = np.flatnonzero(modelled).tolist()
        codings = tuple(Numeric.straight(at, self.values[:, at], shift[at], scale[at]) for at in places)
        coded = Coded.of(Schema(codings, tuple(places), (), (), 0.0), self.values[:, modelled], group, labels)
        if len(modelled) == 1:
            encoding = Affine(shift[0, ...], scale[0, ...], self.columns)
            obs = obs[:, 0]
        # A file keeps only `obs`, so the values are decoded from it, and a loaded fit has the very same ones.
        rows = FittedRows(group, labels, encoding.decode(obs), obs, table=self.frame)
        return coded, AffineView(encoding, rows, modelled=modelled)

    def _require_within_reach(self, standard: DataMatrix) -> None:
        """Refuses a row so far out that, beside it, a sum in JAX's precision keeps nothing of the others."""
        if (far := np.argwhere(np.abs(standard) * jnp.finfo(jnp.result_type(float)).eps > 1)).size:
            row, column = far[0]
            where = describe_position(far[0] if self.columns or standard.shape[1] > 1 else [row], self.columns)
            raise ValueError(
                f"`{self.name}` has {self.values[row, column]:g} at {where}, {abs(standard[row, column]):.0e} standard "
                "deviations from the rest. If it marks a missing entry, replace it with NaN; if it is real, take "
                "logarithms."
            )


@dataclass(frozen=True, kw_only=True)
class AffineView(TableView):
    """Also puts the constant columns back, and drops the axis of a table's only column.

    Attributes:
        modelled: False for a constant column beside others. It says nothing about the clusters, yet its likelihood
            would favour merging them, so the model does not see it.
    """

    modelled: Bool[np.ndarray, " columns"]

    def of(self, draws: AnyDraws) -> Draws:
        sampled = draws.single()
        if not self.modelled.all():
            sampled = self._with_constants(sampled)
        return super().of(_of_scalar_rows(sampled) if len(self.modelled) == 1 else sampled)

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
