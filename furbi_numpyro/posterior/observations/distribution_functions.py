"""The distribution function of a NumPyro law that has a batch of atoms."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from furbi_numpyro.posterior.rows import RowChunk
from furbi_numpyro.prior.atoms.likelihood import without_events
from furbi_numpyro.prior.atoms.mixed_columns import cdf_of_entries

# The bivariate normal distribution function is a Gauss-Legendre sum over this many nodes.
NUM_NODES = 32


def cdf_by_atom(law: dist.Distribution, points: RowChunk) -> Float[Array, "points atoms *columns"]:
    """Returns factors whose product is each atom's probability below each point. A NaN entry has no limit."""
    law = without_events(law)
    ends = jnp.asarray(points.obs)[:, None]
    if isinstance(law, dist.MultivariateNormal):
        return _correlated_cdf(law, ends, ends.shape[-1] - (points.most_missing or 0))
    try:
        return jnp.where(jnp.isnan(ends), 1.0, cdf_of_entries(law, jnp.nan_to_num(ends)))
    except NotImplementedError:
        raise ValueError(
            f"`cdf`: NumPyro's {type(law).__name__} has no distribution function. Use the draws of `predict`."
        ) from None


def _correlated_cdf(
    law: dist.MultivariateNormal, ends: Float[Array, "points 1 columns"], num_chosen: int
) -> Float[Array, "points atoms"]:
    if num_chosen > 2:
        raise ValueError(
            "`cdf`: correlated columns have a distribution function here only in ones or pairs: give `column`."
        )
    chosen = jnp.nonzero(~jnp.isnan(ends[0, 0]), size=num_chosen)[0]
    covariance = law.covariance_matrix[..., chosen[:, None], chosen]
    sd = jnp.sqrt(jnp.diagonal(covariance, 0, -2, -1))
    standard = (ends - law.loc)[..., chosen] / sd
    if num_chosen == 1:
        return ndtr(standard[..., 0])
    return _bivariate_normal_cdf(standard[..., 0], standard[..., 1], covariance[..., 0, 1] / sd.prod(-1))


def _bivariate_normal_cdf(h: Array, k: Array, corr: Array) -> Array:
    """Integrates the derivative in the correlation from zero, over the angle whose sine it is."""
    nodes, weights = np.polynomial.legendre.leggauss(NUM_NODES)
    end = jnp.arcsin(jnp.clip(corr, -1, 1))

    def add(total: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
        node, weight = point
        angle = end * (node + 1) / 2
        return total + weight * jnp.exp(-0.5 * (((h - k * jnp.sin(angle)) / jnp.cos(angle)) ** 2 + k**2)), None

    total, _ = lax.scan(add, jnp.zeros_like(h), (jnp.asarray(nodes, h.dtype), jnp.asarray(weights, h.dtype)))
    return ndtr(h) * ndtr(k) + end * total / (4 * jnp.pi)
