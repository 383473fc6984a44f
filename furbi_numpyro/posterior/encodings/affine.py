"""The encoding of `fit_groups` and `fit_incomplete`, which shifts and scales each column."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Float, Shaped

from furbi_numpyro import inputs
from furbi_numpyro.columns.line import Line
from furbi_numpyro.inputs.containers import as_frame_or_series
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.posterior.encodings.encoding import Chosen, Encoding, Values
from furbi_numpyro.posterior.encodings.identity import rows_of_shape
from furbi_numpyro.posterior.observations.model import ObservationModel
from furbi_numpyro.posterior.rows import ModelRows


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
