"""Pitman-Yor weights, the same for all groups."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Int

from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.parameters import require
from furbi_numpyro.numerics.special import Terms, cumsum, gammaln, log_gamma_ratio
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.weights.law import Counts, DrawSite, Growth, Representation, Tail, Urn, WeightLaw, Weights
from furbi_numpyro.prior.weights.sticks import StickBreaking, fill_sticks
from furbi_numpyro.prior.weights.ties import pitman_yor_clusters
from furbi_numpyro.prior.weights.truncation import last_empty


class PitmanYor(WeightLaw):
    """All groups have the same stick-breaking weights, with breaks `Beta(1 - discount, theta + k discount)`.

    Args:
        theta: The concentration, above `-discount`.
        discount: In [0, 1). The number of clusters grows as the number of rows to this power.

    Example:
        ```python
        weights = furbi.PitmanYor(theta=1.0, discount=0.25)
        ```
    """

    representations = frozenset({"sticks", "urn"})
    prefers_urn = True  # Its sticks decay slowly.

    def __init__(self, theta: ArrayLike, discount: ArrayLike) -> None:
        self.discount = require(
            "PitmanYor", "discount", discount, lambda x: (x >= 0) & (x < 1), "at least 0 and below 1", scalar=True
        )
        lowest = -1.0 if is_traced(discount) else -np.asarray(self.discount, float)
        self.theta = require("PitmanYor", "theta", theta, lambda x: x > lowest, "above -discount", scalar=True)

    def growth(self, num_rows: int, num_groups: int) -> Growth:
        discount = jnp.maximum(self.discount, 1e-3)
        theta = jnp.maximum(self.theta, 0.0) + 0.5 * self.discount
        clusters = theta / discount * jnp.expm1(discount * jnp.log1p(num_rows / theta))
        return Growth(clusters, theta + self.discount * clusters, self.discount)

    def tie_probability(self, group: int) -> float:
        return float((1 - self.discount) / (1 + self.theta))

    def hyper_tie_probability(self, first: int, second: int) -> float:
        return self.tie_probability(first)

    def expected_num_clusters(self, sizes: Int[np.ndarray, " groups"]) -> float:
        return float(pitman_yor_clusters(float(self.theta), float(self.discount), sizes.sum(keepdims=True))[0])

    def prior_distribution(self, num_groups: int, truncation: int) -> dist.Distribution:
        return StickBreaking(self.theta, self.discount, truncation=truncation - truncation // 4)

    def prior_weights(self, value: Array, num_groups: int, draw: DrawSite) -> Weights:
        num_lumps = len(value) // 3 + 1
        log_weights = jnp.append(value[:-1], jnp.full(num_lumps, value[-1] - jnp.log(num_lumps)))
        return Weights(log_weights[None], jnp.arange(len(log_weights)) >= len(value) - 1, None)

    def prior_tail(self, stream: RandomStream, value: Array, log_jumps: Array, size: int) -> Tail:
        concentration = self.theta + self.discount * (len(value) - 1)
        return Tail(
            value[-1] + StickBreaking(concentration, self.discount, truncation=size).sample(stream.rng_key(), (1,))
        )

    def log_prob(self, counts: Counts, latent: None) -> Terms:
        """Returns the log of `prod_{0<k<K} (theta + k d) prod_k (1 - d)_(c_k - 1) / (theta + 1)_(n - 1)`.

        There are `K` clusters, `d` is the discount, and `(x)_n` is a rising factorial.
        """
        occupied = counts.sum(1) > 0
        size = jnp.maximum(counts.sum(1), 1.0)
        earlier = jnp.arange(1, len(counts))
        valid = (self.theta > -self.discount) & (self.discount >= 0) & (self.discount < 1)
        return {
            "sizes": gammaln(size),
            "clusters": jnp.where(occupied, log_gamma_ratio(size, -self.discount) - gammaln(1 - self.discount), 0.0),
            "openings": jnp.where(earlier < occupied.sum(), jnp.log(self.theta + earlier * self.discount), 0.0),
            "total": jnp.where(valid, gammaln(self.theta + 1) - log_gamma_ratio(counts.sum(), self.theta), -jnp.inf),
        }

    def posterior_weights(
        self, stream: RandomStream, counts: Counts, latent: None, representation: Representation
    ) -> Weights:
        """Draws from `Dirichlet(c_k - d, theta + K d)`, and breaks the last share as `PitmanYor(theta + K d, d)`."""
        size = counts.sum(1)
        empty = size == 0
        concentration = self.theta + self.discount * (~empty).sum()
        shapes = [jnp.maximum(size, 1.0) - self.discount, concentration + self.discount * cumsum(empty)]
        gammas = stream.log_gamma(jnp.concatenate([*shapes, concentration[None]]))
        taken, left = gammas[:-1].reshape(2, -1)
        lumped = last_empty(empty, self.discount > 0.01)
        sticks = fill_sticks(jax.nn.log_sigmoid(taken - left), jax.nn.log_sigmoid(left - taken), empty, lumped)
        return Weights(jnp.where(empty, gammas[-1] + sticks, taken)[None], lumped, None)

    def urn(self, stream: RandomStream, counts: Counts, latent: None, group: Array) -> Urn:
        return Urn(
            jnp.zeros(len(counts)),
            jnp.zeros(group.shape),
            lambda size, *_: jnp.log(size - self.discount),
            # With no other row there is nothing to join, and theta itself may be negative.
            lambda num_clusters, _: jnp.log(self.theta + self.discount * jnp.maximum(num_clusters, 1)),
        )
