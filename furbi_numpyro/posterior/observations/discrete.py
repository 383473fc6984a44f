"""Rows that are draws of the discrete measure itself, and so have no likelihood and no density."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from furbi_numpyro.posterior.observations.model import AtomOfRows, AtomsOfDraw, ObservationModel
from furbi_numpyro.posterior.rows import RowChunk
from furbi_numpyro.sites import Form


class ObservedAtoms(ObservationModel):
    """Each row is its atom's value."""

    form: ClassVar[Form] = "direct"
    has_density = False

    def require_density(self, site: str, what: str) -> None:
        raise ValueError(
            f"{what} needs a likelihood, and site {site!r} has none: its measure is discrete and has no density. "
            "`cdf` and `predict` describe it, and `numpyro.infer.log_likelihood(model, post.get_samples(), ...)` "
            "scores the model's own observations."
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

    def require_labels(self, site: str) -> None:
        raise ValueError(
            f"The labels of site {site!r} were not kept, and cannot be redrawn because its rows' likelihood is "
            "elsewhere in the model. Fit again with fewer kept draws, by thinning."
        )
