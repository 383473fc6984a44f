"""What the samplers pass around."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.numerics.passes import count_rows
from furbi_numpyro.weights.law import Counts


class SiteState(NamedTuple):
    """One FuRBI site between sweeps: the rows' labels, the completed atoms, and the weight law's latent variables."""

    labels: Int[Array, " rows"]
    atoms: Float[Array, "atoms #groups *atom"]
    latent: Any


class Measure(NamedTuple):
    """What a sweep reports of one FuRBI site; `Draws` explains the fields, and `values` are a latent site's."""

    log_weights: Float[Array, "#groups atoms"]
    atoms: Float[Array, "atoms #groups *atom"]
    num_clusters: Int[Array, ""]
    truncated_mass: Float[Array, ""]
    truncation_error: Float[Array, ""]
    values: Float[Array, "rows *atom"] | None = None


class Table(NamedTuple):
    """The partition during a sweep.

    Attributes:
        clusters: What the site's cluster model keeps for each atom, on the leading axis.
    """

    labels: Int[Array, " rows"]
    counts: Counts
    latent: Any
    clusters: Any


class Clock(NamedTuple):
    iteration: Int[Array, ""]
    num_warmup: Int[Array, ""]

    @property
    def warming_up(self) -> Bool[Array, ""]:
        return self.iteration < self.num_warmup

    @property
    def searching(self) -> Bool[Array, ""]:
        """The first half of the warm-up, in which moves may be greedy in place of exact."""
        return 2 * self.iteration < self.num_warmup - 1


def count_blocks(labels: Int[Array, " rows"], group: Int[Array, " rows"], num_atoms: int, num_groups: int) -> Counts:
    """The rows of each group on each atom. Labels from `num_atoms` up are left out."""
    counts = count_rows(labels * num_groups + group, num_atoms * num_groups)
    return counts.reshape(num_atoms, num_groups).astype(jnp.result_type(float))
