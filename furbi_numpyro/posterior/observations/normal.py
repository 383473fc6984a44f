"""Rows that are normal around their atoms, as under `NormalKernel`. They may also be known only to lie in intervals."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from furbi_numpyro.numerics.boxes import Bounds, simulate_boxes
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.posterior.observations.completion import complete_correlated, complete_independent
from furbi_numpyro.posterior.observations.distribution_functions import cdf_by_atom
from furbi_numpyro.posterior.observations.model import (
    AtomDraws,
    AtomOfRows,
    AtomsOfDraw,
    ByComponent,
    Completions,
    ObservationModel,
)
from furbi_numpyro.posterior.rows import RowChunk
from furbi_numpyro.prior.atoms.likelihood import of_rows
from furbi_numpyro.prior.atoms.normal.intervals import component_of, log_probs_within, moments_of_components
from furbi_numpyro.prior.atoms.normal.normal_kernel import NormalKernel


class Simulated(NamedTuple):
    """Weighted points within some rows' boxes. A point is its residual under the atom plus its offset."""

    log_weights: Float[Array, "particles *batch rows"]
    residuals: Float[Array, "columns particles *batch rows"]
    offsets: Float[Array, "#columns #particles *#batch #rows"]


def stream_of(atoms: AtomsOfDraw) -> RandomStream:
    """Seeds a draw's simulation by the last bits of its own atoms, so that the errors average out over the draws."""
    seed = jax.lax.bitcast_convert_type(atoms.astype(jnp.float32), jnp.uint32).sum(dtype=jnp.uint32)
    return RandomStream(jnp.stack([seed, ~seed]))


class Normal(ObservationModel):
    """What the normal models share. Each subclass knows one layout of the atoms."""

    takes_intervals = True

    def likelihood(self) -> NormalKernel:
        return NormalKernel()

    def log_probs(self, atoms: AtomsOfDraw, rows: RowChunk) -> Float[Array, "atoms rows"]:
        if rows.bounds is None:
            return super().log_probs(atoms, rows)
        stream = stream_of(atoms)
        return log_probs_within(self.likelihood(), atoms, jnp.asarray(rows.bounds), jnp.asarray(rows.group), stream)

    def cdf(self, atoms: AtomOfRows, points: RowChunk) -> Float[Array, "points atoms *columns"]:
        return cdf_by_atom(self.likelihood()(atoms), points)

    def complete(
        self, stream: RandomStream, rng_keys: Array, atoms: AtomsOfDraw, labels: Int[Array, " rows"], rows: RowChunk
    ) -> Completions:
        means, variances = self.likelihood().normal_moments(of_rows(atoms, labels, jnp.asarray(rows.group)))
        return complete_independent(stream, means, variances, rows, len(rng_keys))


class NormalMeans(Normal):
    """An atom is a row's mean, and the likelihood has the standard deviations.

    Attributes:
        scale: Those deviations. An axis has length one where they do not vary along it.
    """

    def __init__(self, scale: Float[np.ndarray, "#draws #rows *columns"]) -> None:
        self.scale = scale

    def require_new_rows(self, site: str, what: str) -> None:
        if self.scale.shape[1] > 1:
            raise ValueError(
                f"{what} is undefined here: the NormalKernel of site {site!r} has a scale for each fitted row, and "
                "none for a new one. Give that to `post.at(*args)`, with the model's own arguments, and ask what that "
                "returns; `log_cpo` scores the fitted rows."
            )

    def of_draws(self, index: Int[np.ndarray, "*kept"]) -> Self:
        return self._replace(scale=self.scale[index if len(self.scale) > 1 else np.zeros_like(index)])

    def of_rows(self, index: Int[np.ndarray, " kept"]) -> Self:
        return self._replace(scale=self.scale[:, index]) if self.scale.shape[1] > 1 else self

    def on_margin(
        self, atoms: AtomDraws, points: Float[np.ndarray, "points chosen"], chosen: Sequence[int]
    ) -> tuple[ObservationModel, AtomDraws, Float[np.ndarray, "points chosen"]]:
        index = np.asarray(chosen)
        return NormalMeans(self._scale_by_column(atoms)[..., index]), atoms[:, :, :, index], points

    def column_components(self, atoms: AtomDraws, coordinate: int) -> tuple[ByComponent, ByComponent]:
        means, _ = super().column_components(atoms, coordinate)
        scale = self._scale_by_column(atoms).reshape(len(self.scale), 1, -1)[..., coordinate]
        return means, np.broadcast_to(scale**2, means.shape)

    def likelihood(self) -> NormalKernel:
        return NormalKernel(self.scale)

    def _scale_by_column(self, atoms: AtomDraws) -> Float[np.ndarray, "#draws #rows *columns"]:
        return np.broadcast_to(self.scale, self.scale.shape[:2] + self.row_shape(atoms))


class NormalVariances(Normal):
    """The columns are independent given the atom, whose last axis has a column's mean and then its variance."""

    def locations(self, atoms: AtomDraws) -> AtomDraws:
        return atoms[..., 0]

    def rescaled(self, atoms: Any, shift: Float[np.ndarray, "*columns"], scale: Float[np.ndarray, "*columns"]) -> Any:
        return np.stack([super().rescaled(atoms[..., 0], shift, scale), scale**2 * atoms[..., 1]], -1)

    def column_components(self, atoms: AtomDraws, coordinate: int) -> tuple[ByComponent, ByComponent]:
        own = atoms.reshape(*atoms.shape[:2], -1, 2)[:, :, coordinate]
        return own[..., 0], own[..., 1]


class NormalCovariances(Normal):
    """An atom's last axis has a column's mean, and then that column's row of the covariance matrix."""

    simulates_intervals = True

    def locations(self, atoms: AtomDraws) -> AtomDraws:
        return atoms[..., 0]

    def rescaled(self, atoms: Any, shift: Float[np.ndarray, " columns"], scale: Float[np.ndarray, " columns"]) -> Any:
        means = super().rescaled(atoms[..., 0], shift, scale)
        return np.concatenate([means[..., None], np.outer(scale, scale) * atoms[..., 1:]], -1)

    def on_margin(
        self, atoms: AtomDraws, points: Float[np.ndarray, "points chosen"], chosen: Sequence[int]
    ) -> tuple[ObservationModel, AtomDraws, Float[np.ndarray, "points chosen"]]:
        index = np.asarray(chosen)
        model = self if len(chosen) > 1 else NormalVariances()
        return model, atoms[:, :, :, index[:, None], np.append(0, 1 + index)], points

    def column_components(self, atoms: AtomDraws, coordinate: int) -> tuple[ByComponent, ByComponent]:
        own = atoms[:, :, 0, coordinate]
        return own[..., 0], own[..., 1 + coordinate]

    def covariance_within(
        self,
        atoms: AtomDraws,
        coordinates: Sequence[int],
        weights: ByComponent,
        slopes: Float[np.ndarray, "draws components chosen"],
    ) -> Float[np.ndarray, "draws chosen chosen"]:
        columns = 1 + np.asarray(coordinates)
        by_row = [
            np.einsum("dk,dkj,dkj->dj", weights * slopes[..., row], slopes, atoms[:, :, 0, coordinate][..., columns])
            for row, coordinate in enumerate(coordinates)
        ]
        return np.stack(by_row, 1)

    def variance_of_effects(self) -> Any:
        """Returns roughly what the factors add to the variance of the last coordinate, in each draw or in one."""
        return 0.0

    def simulate(
        self,
        means: Float[Array, "components columns"],
        covariances: Float[Array, "components columns columns"],
        component: Int[Array, "*batch #rows"],
        bounds: Bounds,
        uniforms: Float[Array, "columns_and_factors particles *#batch #rows"],
        group: Int[Array, " rows"],
    ) -> Simulated:
        """Simulates the rows' first coordinates within their bounds, under the components that have these moments."""
        return Simulated(*simulate_boxes(means, covariances, component, bounds, uniforms), jnp.zeros(1))

    def complete(
        self, stream: RandomStream, rng_keys: Array, atoms: AtomsOfDraw, labels: Int[Array, " rows"], rows: RowChunk
    ) -> Completions:
        means, covariances = moments_of_components(self.likelihood(), atoms)
        component = component_of(atoms, labels, jnp.asarray(rows.group))
        return complete_correlated(stream, means, covariances, component, rows, len(rng_keys))


def normal_model(
    atoms: Float[np.ndarray, "..."], scale: Float[np.ndarray, "#chains #draws #rows *columns"] | None
) -> Normal:
    """Returns the model of a `NormalKernel` that had this `scale` in each draw, or none of its own.

    This alone reads a layout from a shape, since files do not record it. A single column's covariance is its variance,
    so a last axis of two is never ambiguous.
    """
    if scale is not None:
        return NormalMeans(scale.reshape(-1, *scale.shape[2:]))
    return NormalVariances() if atoms.shape[-1] == 2 else NormalCovariances()
