"""Equal jumps: all groups have the same weights."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from furbi_numpyro.numerics.slices import WIDE, slice_step
from furbi_numpyro.numerics.special import Terms, gammaln
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.weights import jumps
from furbi_numpyro.prior.weights.law import Counts, DrawSite, Growth, Representation, Tail, Urn, WeightLaw, Weights
from furbi_numpyro.prior.weights.levy import LevyIntensity, require_levy
from furbi_numpyro.prior.weights.ties import Normalized


class EqualJumps(WeightLaw):
    """All groups have the same jumps, so a hyper-tie is as likely as a tie.

    Args:
        levy: The intensity of the jumps, such as `GammaProcess(theta)`.

    Example:
        ```python
        dirichlet = furbi.EqualJumps(furbi.GammaProcess(1.0))
        ```
    """

    def __init__(self, levy: LevyIntensity) -> None:
        self.levy = require_levy("EqualJumps", levy)

    @property
    def representations(self) -> frozenset[Representation]:
        return jumps.representations(self.levy)

    def growth(self, num_rows: int, num_groups: int) -> Growth:
        return jumps.typical_growth(self.levy, num_rows)

    def tie_probability(self, group: int) -> float:
        return Normalized(self.levy).tie_probability()

    def hyper_tie_probability(self, first: int, second: int) -> float:
        return self.tie_probability(first)

    def expected_num_clusters(self, sizes: Int[np.ndarray, " groups"]) -> float:
        return Normalized(self.levy).expected_num_clusters(sizes[sizes > 0])

    def laplace_exponent(self, log_u: Float[Array, "*batch groups"]) -> Float[Array, "*batch"]:
        return self.levy.laplace_exponent(jax.nn.logsumexp(log_u, -1))

    def prior_distribution(self, num_groups: int, truncation: int) -> dist.Distribution:
        return jumps.prior_distribution(self.levy, jnp.ones(()), truncation)

    def prior_weights(self, value: Array, num_groups: int, draw: DrawSite) -> Weights:
        log_jumps, lumped = jumps.with_lumps(self.levy, jnp.ones(()), value)
        return Weights(log_jumps[None], lumped, None)

    def prior_tail(self, stream: RandomStream, value: Array, log_jumps: Array, size: int) -> Tail:
        return Tail(jumps.continued(stream, self.levy, jnp.ones(()), value, log_jumps[0, -1], size)[None])

    def initial_latent(self, counts: Counts) -> Array:
        return jnp.log(counts.sum())

    def log_prob(self, counts: Counts, latent: Array) -> Terms:
        """Returns the log of `u^n exp(-psi(u)) prod_k tau_{c_k}(u)`, a density in `log u` for `u = sum_g u_g`."""
        size = jnp.maximum(counts.sum(1), 1.0)
        return {
            "sizes": gammaln(size),
            "clusters": jnp.where(counts.sum(1) > 0, self.levy.log_scaled_tau(size, latent), 0.0),
            "empty": -self.levy.laplace_exponent(latent),
        }

    def update_latent(self, stream: RandomStream, counts: Counts, latent: Array, num_rows: int) -> Array:
        """Takes a slice step in `log u`, whose density given the partition is proportional to that of `log_prob`."""

        def log_density(step: Array) -> Terms:
            terms = self.log_prob(counts, latent + step)
            return {name: terms[name] for name in ("clusters", "empty")}

        return latent + slice_step(stream, log_density, jumps.latent_width(stream), WIDE)

    def posterior_weights(
        self, stream: RandomStream, counts: Counts, latent: Array, representation: Representation
    ) -> Weights:
        """Draws occupied jumps from `s^c_k exp(-u s) rho(s)`, and the others with intensity `exp(-u s) rho(s)`."""
        size = counts.sum(1)
        source = jnp.zeros(len(counts), int)
        log_jumps, _, lumped = jumps.posterior_jumps(
            stream, self.levy, size, source, jnp.zeros(1), latent[None], representation
        )
        return Weights(log_jumps[None], lumped, latent)

    def urn(self, stream: RandomStream, counts: Counts, latent: Array, group: Array) -> Urn:
        growth = self.levy.log_growth(latent[None])
        log_open = self.levy.log_scaled_tau(1.0, latent)
        marks = jnp.zeros(len(counts))
        new_marks = jnp.zeros(group.shape)
        return Urn(marks, new_marks, lambda size, *_: growth(size, jnp.array(0)), lambda *_: log_open)
