"""What the marginal sampler keeps of each cluster while rows leave and join, one at a time.

Means are kept as offsets from those that the scan started with, so that no digits drift away.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.atoms.moments import Moments
from furbi_numpyro.numerics.special import materialize, select

OnAtom = Bool[Array, " atoms"]


class Tally:
    """Keeps nothing: the atoms are fixed, and the rows' likelihoods are known before the scan.

    Attributes:
        start: What the scan carries.
        rows: What it reads for each row.
    """

    start: Any = None
    rows: Any = None
    log_likelihoods: Float[Array, "rows atoms"] | float = 0.0

    def __init__(self, log_likelihoods: Float[Array, "atoms rows"]) -> None:
        self.log_likelihoods = log_likelihoods.T

    def weigh(self, held: Any, own: OnAtom, row: Any) -> tuple[Float[Array, " atoms"] | float, Any]:
        """The rest of the row's log likelihoods, and what each atom would hold if the row left or joined it."""
        return 0.0, held

    def settle(self, changed: OnAtom, toggled: Any, held: Any) -> Any:
        return select(changed, toggled, held)


class MomentsTally(Tally):
    """For shared atoms, from a row's log predictive density given the others' moments."""

    def __init__(
        self,
        moments: Moments,
        blocks: Float[Array, "rows blocks width"],
        log_predictive: Callable[[Moments, Float[Array, "blocks width"]], Float[Array, " atoms"]],
    ) -> None:
        self.centre, self.log_predictive = moments.mean * (moments.count[..., None] > 0), log_predictive
        self.start, self.rows = moments._replace(mean=jnp.zeros_like(moments.mean)), blocks

    def weigh(self, held: Moments, own: OnAtom, row: Array) -> tuple[Array, Moments]:
        seen = ~jnp.isnan(row).any(-1)
        count, offset = (
            jnp.where(own, -1.0, 1.0)[:, None, None] * seen,
            jnp.where(seen[:, None], row - self.centre, 0.0),
        )
        toggled = held.combine(Moments(count, offset, jnp.zeros_like(held.scatter)))
        others = select(own, toggled, held)
        return self.log_predictive(others._replace(mean=self.centre + others.mean), row), toggled


class MeansTally(Tally):
    """For normal means under a known noise. The atoms are on the last axis, along which a CPU vectorises.

    A row's predictive density is its change to the cluster's scatter times its change to the evidence of the means.

    Args:
        log_evidence: From the counts and the means, each atoms by entries.
    """

    def __init__(
        self,
        moments: Moments,
        obs: Float[Array, "rows columns"],
        group: Int[Array, " rows"],
        precision: Float[Array, " #columns"],
        log_evidence: Callable[[Array, Array], Float[Array, " atoms"]],
    ) -> None:
        num_atoms, num_groups, columns = moments.count.shape
        count, mean = moments.count.reshape(num_atoms, -1).T, moments.mean.reshape(num_atoms, -1).T
        self.centre, self.log_evidence = jnp.where(count > 0, mean, 0.0), log_evidence
        self.precision = jnp.broadcast_to(precision, (num_groups, columns)).reshape(-1, 1)
        self.start = count, jnp.zeros_like(mean), log_evidence(count.T, self.centre.T)
        in_group = (group[:, None] == jnp.arange(num_groups)) | (num_groups == 1)
        seen = in_group[:, :, None] & ~jnp.isnan(obs)[:, None]
        self.rows = tuple(
            x.reshape(len(obs), -1, 1) for x in (jnp.where(seen, obs[:, None], 0.0), seen.astype(obs.dtype))
        )

    def weigh(self, held: tuple[Array, Array, Array], own: OnAtom, row: tuple[Array, Array]) -> tuple[Array, Any]:
        (count, mean, evidence), (value, seen), sign = held, row, jnp.where(own, -1.0, 1.0)
        gap, new_count = seen * (value - self.centre - mean), count + sign * seen
        step = gap / jnp.maximum(new_count, 1.0)
        new_mean = mean + sign * step
        new_evidence = materialize(self.log_evidence(new_count.T, (self.centre + new_mean).T))
        scatter = jnp.where(new_count > 0, self.precision * count * gap * step, 0.0)
        return sign * (new_evidence - evidence) - 0.5 * sum(scatter), (new_count, new_mean, new_evidence)

    def settle(self, changed: OnAtom, toggled: Any, held: Any) -> Any:
        return jax.tree.map(lambda new, old: jnp.where(changed, new, old), toggled, held)
