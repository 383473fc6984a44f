"""The weights of the hierarchical Dirichlet process."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int

from furbi_numpyro.numerics.parameters import require_positive
from furbi_numpyro.numerics.passes import sum_by
from furbi_numpyro.numerics.special import Terms, gammaln, log_gamma_ratio, safe_log
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.weights.law import (
    Counts,
    DrawSite,
    Growth,
    Reallocation,
    Representation,
    Tail,
    WeightLaw,
    Weights,
)
from furbi_numpyro.prior.weights.sticks import StickBreaking, dirichlet_sticks
from furbi_numpyro.prior.weights.ties import hierarchical_clusters

# Keeps the reciprocal of a Dirichlet parameter finite in float32.
_SMALLEST_LOG_SHAPE = -40.0


class Root(NamedTuple):
    """The root's log weights. Those of empty atoms belong to the rest."""

    log_weights: Float[Array, " atoms"]
    log_rest: Float[Array, ""]

    def log_unoccupied(self, counts: Counts) -> Float[Array, ""]:
        return jax.nn.logsumexp(jnp.append(jnp.where(counts.sum(1) > 0, -jnp.inf, self.log_weights), self.log_rest))


class Hierarchical(WeightLaw):
    """Each group's weights are a Dirichlet process around the weights of a root Dirichlet process.

    Args:
        theta: The groups' concentration, positive. The larger it is, the more alike their weights are.
        theta0: The root's concentration, positive.

    Example:
        ```python
        weights = furbi.Hierarchical(theta=2.0, theta0=1.5)
        ```
    """

    representations = frozenset({"sticks"})

    def __init__(self, theta: ArrayLike, theta0: ArrayLike) -> None:
        self.theta = require_positive("Hierarchical", "theta", theta, scalar=True)
        self.theta0 = require_positive("Hierarchical", "theta0", theta0, scalar=True)

    def growth(self, num_rows: int, num_groups: int) -> Growth:
        tables = num_groups * (1 + self.theta * jnp.log1p(num_rows / num_groups / self.theta))
        return Growth(self.theta0 * jnp.log1p(tables / self.theta0), self.theta0, 0.0)

    def tie_probability(self, group: int) -> float:
        return float((1 + self.theta + self.theta0) / ((1 + self.theta) * (1 + self.theta0)))

    def hyper_tie_probability(self, first: int, second: int) -> float:
        return 1 / (1 + float(self.theta0))

    def expected_num_clusters(self, sizes: Int[np.ndarray, " groups"]) -> float:
        return hierarchical_clusters(float(self.theta), float(self.theta0), sizes[sizes > 0])

    def prior_distribution(self, num_groups: int, truncation: int) -> dist.Distribution:
        return StickBreaking(self.theta0, truncation=truncation)

    def prior_weights(self, value: Array, num_groups: int, draw: DrawSite) -> Weights:
        shape = jnp.broadcast_to(self._shape(value), (num_groups, len(value)))
        log_jumps = jnp.log(draw("scores", dist.Gamma(shape + 1, 1.0).to_event(2)))
        log_jumps -= draw("shrinkage", dist.Exponential(jnp.ones_like(shape)).to_event(2)) * jnp.exp(-jnp.log(shape))
        return Weights(log_jumps, jnp.arange(len(value)) == len(value) - 1, None)

    def prior_tail(self, stream: RandomStream, value: Array, log_jumps: Array, size: int) -> Tail:
        """The root's lump is broken into sticks, and each group divides its own lump around those."""
        log_root = value[-1] + StickBreaking(self.theta0, truncation=size).sample(stream.rng_key())
        shape = jnp.broadcast_to(self._shape(log_root), (len(log_jumps), size))
        return Tail(log_jumps[:, -1:] + jax.nn.log_softmax(stream.log_gamma(shape)))

    def initial_latent(self, counts: Counts) -> Root:
        total = counts.sum() + 1
        return Root(safe_log(counts.sum(1) / total), -jnp.log(total))

    def log_prob(self, counts: Counts, latent: Root) -> Terms:
        """Returns the log of `p_0^(theta0 - 1) prod_k (theta0 / p_k) prod_kg (theta p_k)_c_kg / prod_g (theta)_n_g`.

        The latent root weights are `p_k` on the occupied atoms and `p_0` on the rest; `(x)_n` is a rising factorial.
        """
        occupied = counts.sum(1) > 0
        rows = counts.sum(0)
        log_root = jnp.where(occupied, latent.log_weights, 0.0)
        log_shape = jnp.log(self.theta) + log_root[:, None]

        def log_rising(n: Array, log_x: Array) -> Array:
            """Returns `log(Gamma(x + n) / Gamma(x) / Gamma(n))`, and zero for no rows."""
            x = jnp.exp(log_x)
            return jnp.where(n > 0, log_gamma_ratio(jnp.maximum(n, 1.0), x) - gammaln(x + 1) + log_x, 0.0)

        return {
            "sizes": gammaln(jnp.maximum(counts, 1.0)),
            "blocks": log_rising(counts, log_shape),
            "groups": -log_rising(rows, jnp.log(self.theta)),
            "root": jnp.where(occupied, jnp.log(self.theta0) - log_root, 0.0),
            "rest": (self.theta0 - 1) * latent.log_unoccupied(counts),
        }

    def update_latent(self, stream: RandomStream, counts: Counts, latent: Root, num_rows: int) -> Root:
        """Seats each block's rows at tables, and draws the root from `Dirichlet(each atom's tables, theta0)`."""
        blocks = counts.astype(jnp.int32).ravel()
        row = jnp.arange(num_rows)
        block = jnp.searchsorted(blocks.cumsum(), row, side="right")
        seated = row - (blocks.cumsum() - blocks)[block]
        atom = block // counts.shape[1]
        shape = self._shape(latent.log_weights)[atom]
        opens = (seated == 0) | (stream.uniform(row.shape) * (shape + seated) < shape)
        tables = sum_by(opens.astype(counts.dtype), atom, len(counts))
        gammas = stream.log_gamma(jnp.append(jnp.maximum(tables, 1.0), self.theta0))
        log_root = jax.nn.log_softmax(jnp.where(jnp.append(tables > 0, True), gammas, -jnp.inf))
        return Root(log_root[:-1], log_root[-1])

    def propose_latent(self, stream: RandomStream, move: Reallocation, latent: Root) -> tuple[Root, Array]:
        """The two atoms keep their total weight at the root, and where both are occupied they divide it uniformly."""
        index = jnp.arange(len(move.before))
        pair = (index == move.source) | (index == move.target)
        before, after = (pair & (counts.sum(1) > 0) for counts in (move.before, move.after))
        log_total = jax.nn.logsumexp(latent.log_weights, where=before)
        share = stream.uniform()
        log_share = jnp.where(after.sum() == 2, jnp.log(jnp.where(index == move.source, share, 1 - share)), 0.0)
        kept = jnp.where(~pair & (move.before.sum(1) > 0), latent.log_weights, -jnp.inf)
        root = Root(jnp.where(after, log_total + log_share, kept), latent.log_unoccupied(move.before))
        return root, (after.sum() - before.sum()) * log_total

    def posterior_weights(
        self, stream: RandomStream, counts: Counts, latent: Root, representation: Representation
    ) -> Weights:
        """Breaks `p_0` into sticks for the empty atoms, and draws group g's weights from `Dirichlet(theta p + c_g)`."""
        empty = counts.sum(1) == 0
        log_rest = latent.log_unoccupied(counts)
        sticks, lumped = dirichlet_sticks(stream, self.theta0, empty)
        root = Root(jnp.where(empty, log_rest + sticks, latent.log_weights), jnp.where(empty.any(), -jnp.inf, log_rest))
        return Weights(stream.log_gamma(self._shape(root.log_weights) + counts.T), lumped, root)

    def _shape(self, log_root: Array) -> Array:
        return jnp.exp(jnp.maximum(jnp.log(self.theta) + log_root, _SMALLEST_LOG_SHAPE))
