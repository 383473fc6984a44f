"""What the marginal sampler keeps of each cluster while rows leave and join, one at a time.

Means are kept as offsets from a `centre`, those that the scan started with, so that no digits drift away.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from furbi_numpyro.atoms.moments import Means, Moments
from furbi_numpyro.internals.xla import materialize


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

    def move(self, held: Any, change: Float[Array, " atoms"], row: Any) -> Any:
        """The row joins the atom whose `change` is 1, or leaves the one where it is -1."""
        return held

    def log_predictive(self, held: Any, row: Any) -> Float[Array, " atoms"] | float:
        """The rest of the log likelihoods of a row that is on no atom."""
        return 0.0


class MomentsTally(Tally):
    """For shared atoms, from a row's log predictive density given the others' moments."""

    def __init__(
        self,
        moments: Moments,
        centre: Means,
        blocks: Float[Array, "rows blocks width"],
        given_moments: Callable[[Moments, Float[Array, "blocks width"]], Float[Array, " atoms"]],
    ) -> None:
        self.centre, self.given_moments = centre, given_moments
        self.start, self.rows = moments._replace(mean=jnp.zeros_like(moments.mean)), blocks

    def move(self, held: Moments, change: Array, row: Array) -> Moments:
        seen = ~jnp.isnan(row).any(-1)
        offset = jnp.where(seen[:, None], row - self.centre, 0.0)
        return held.combine(Moments(change[:, None, None] * seen, offset, jnp.zeros_like(held.scatter)))

    def log_predictive(self, held: Moments, row: Array) -> Array:
        return self.given_moments(held._replace(mean=self.centre + held.mean), row)


class MeansTally(Tally):
    """For normal means under a known noise.

    A row's predictive density is its change to the cluster's scatter times its change to the evidence of the means.
    The counts and below them the sums are one array, with the atoms last, so that a move is one kernel. A
    row is its additions to that array before the centre is taken off, and which of them are observed.

    Args:
        log_evidence: From the counts and the means, each atoms by entries.
    """

    def __init__(
        self,
        moments: Moments,
        centre: Means,
        obs: Float[Array, "rows columns"],
        group: Int[Array, " rows"],
        precision: Float[Array, " #columns"],
        log_evidence: Callable[[Array, Array], Float[Array, " atoms"]],
    ) -> None:
        num_atoms, num_groups, columns = moments.count.shape
        count, centre = moments.count.reshape(num_atoms, -1).T, centre.reshape(num_atoms, -1).T
        self.precision, self.log_evidence = jnp.broadcast_to(precision, (num_groups, columns)).ravel(), log_evidence
        zeros = jnp.zeros_like(count)
        self.start, self.origin = jnp.vstack([count, zeros]), jnp.vstack([zeros, centre])
        in_group = (group[:, None] == jnp.arange(num_groups)) | (num_groups == 1)
        seen = in_group[:, :, None] & ~jnp.isnan(obs)[:, None]
        value, seen = jnp.where(seen, obs[:, None], 0.0).reshape(len(obs), -1), seen.reshape(len(obs), -1)
        self.rows = tuple(jnp.hstack([seen, x]).astype(obs.dtype) for x in (value, seen))

    def move(self, held: Array, change: Array, row: tuple[Array, Array]) -> Array:
        value, seen = row
        return held + change * (value[:, None] - seen[:, None] * self.origin)

    def log_predictive(self, held: Array, row: tuple[Array, Array]) -> Array:
        size = len(self.precision)
        # A leading axis holds every atom without the row and with it.
        count, total = jnp.split(self.move(held, jnp.arange(2.0)[:, None, None], row), 2, 1)
        centre, mean = self.origin[size:], total / jnp.maximum(count, 1.0)
        without, joined = materialize(self.log_evidence(count.mT, (centre + mean).mT))
        value, seen = (x[size:, None] for x in row)
        scatter = self.precision[:, None] * seen * (value - centre - mean[0]) * (value - centre - mean[1])
        return joined - without - 0.5 * sum(jnp.where(count[0] > 0, scatter, 0.0))
