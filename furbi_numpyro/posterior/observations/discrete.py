"""Rows that are draws of the discrete measure itself, and so have no likelihood and no density."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from furbi_numpyro.posterior.observations.model import AtomDraws, AtomOfRows, AtomsOfDraw, ByComponent, ObservationModel
from furbi_numpyro.posterior.rows import RowChunk
from furbi_numpyro.prior.atoms.named import packed
from furbi_numpyro.sites.site import Form


class ObservedAtoms(ObservationModel):
    """Each row is its atom's value."""

    form: ClassVar[Form] = "direct"
    has_density = False

    def require_density(self, site: str, what: str) -> None:
        raise ValueError(
            f"{what} needs a likelihood, and site {site!r} has none: its measure is discrete and has no density. "
            "`cdf` and `predict` describe it, and for a random effect `post.at(*args)` describes the observations "
            "that use it."
        )

    def require_new_rows(self, site: str, what: str) -> None:
        """A new value needs only the measure."""

    def require_labels(self, site: str) -> None:
        """A row's value says which atom it is."""

    def log_joint(
        self, log_weights: Float[Array, "atoms rows"], atoms: AtomsOfDraw, rows: RowChunk
    ) -> Float[Array, "atoms rows"]:
        """Leaves a row only the atoms of its own value, which are the nearest whatever the rounding."""
        of_own_group = atoms[:, rows.group if atoms.shape[1] > 1 else slice(None)]
        gaps = jnp.abs(of_own_group - jnp.asarray(rows.obs))
        distance = jnp.where(log_weights > -jnp.inf, jnp.nansum(gaps, tuple(range(2, gaps.ndim))), jnp.inf)
        return jnp.where(distance == distance.min(0), log_weights, -jnp.inf)

    def cdf(self, atoms: AtomOfRows, points: RowChunk) -> Float[Array, "points atoms *columns"]:
        return atoms <= jnp.asarray(points.obs)[:, None]

    def sample(self, rng_key: Array, atoms: AtomOfRows) -> AtomOfRows:
        return atoms


class RandomEffects(ObservedAtoms):
    """Each row is its atom's value, which is not observed: its likelihood is elsewhere in the model."""

    form = "latent"
    atoms_are_means = False

    def require_labels(self, site: str) -> None:
        raise ValueError(
            f"The labels of site {site!r} were not kept, and cannot be redrawn because its rows' likelihood is "
            "elsewhere in the model. Fit again with fewer kept draws, by thinning."
        )


class NamedEffects(RandomEffects):
    """Random effects whose parts have names. A row has the parts as its columns, in the order of the sorted names."""

    def row_shape(self, atoms: AtomDraws) -> tuple[int, ...]:
        return (len(self.column_names(atoms)),)

    def column_names(self, atoms: AtomDraws) -> Sequence[str]:
        entries = ((name, index) for name in sorted(atoms) for index in np.ndindex(atoms[name].shape[3:]))
        return [f"{name}[{','.join(map(str, index))}]" if index else name for name, index in entries]

    def on_margin(
        self, atoms: AtomDraws, points: Float[np.ndarray, "points chosen"], chosen: Sequence[int]
    ) -> tuple[ObservationModel, AtomDraws, Float[np.ndarray, "points chosen"]]:
        return RandomEffects().on_margin(packed(atoms, 3), points, chosen)

    def column_components(self, atoms: AtomDraws, coordinate: int) -> tuple[ByComponent, ByComponent | None]:
        return super().column_components(packed(atoms, 3), coordinate)

    def cdf(self, atoms: AtomOfRows, points: RowChunk) -> Float[Array, "points atoms columns"]:
        return super().cdf(packed(atoms, 1), points)

    def sample(self, rng_key: Array, atoms: AtomOfRows) -> Float[Array, "rows columns"]:
        return packed(atoms, 1)
