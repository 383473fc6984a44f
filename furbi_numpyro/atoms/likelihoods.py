"""The density of a row given its atom."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from furbi_numpyro.atoms import normal_density
from furbi_numpyro.numerics.parameters import Part, as_floats, require_positive

Likelihood = Callable[[Float[Array, "rows *atom"]], dist.Distribution]


class NormalKernel(Part):
    """A normal likelihood, centred on the atom. NaN entries of a row are integrated out.

    Args:
        scale: The standard deviation: a scalar, one per column for a diagonal multivariate normal, or any array that
            broadcasts against the rows. None takes the variance or covariance from the atom, which needs a
            `NormalInverseGammaBase` or a `NormalInverseWishartBase`.
    """

    def __init__(self, scale: ArrayLike | None = None) -> None:
        self.scale = None if scale is None else require_positive("NormalKernel", "scale", scale)

    def __call__(self, atom: Float[Array, "rows *atom"]) -> dist.Distribution:
        mean, spread = self.moments(atom)
        if spread.ndim > mean.ndim:
            return dist.MultivariateNormal(mean, spread)
        return dist.Normal(mean, jnp.sqrt(spread)).to_event(mean.ndim - 1)

    def moments(
        self, atom: Float[Array, "rows *atom"]
    ) -> tuple[Float[Array, "rows *columns"], Float[Array, "rows ..."]]:
        """Each row's mean, and its variances (the mean's shape) or its covariance matrix (one more axis)."""
        if self.scale is not None:
            return atom, jnp.broadcast_to(jnp.square(self.scale), atom.shape)
        return atom[..., 0], atom[..., 1] if atom.shape[-1] == 2 else atom[..., 1:]

    def aligned_scale(self, obs_ndim: int) -> Float[Array, "#rows *columns"]:
        """The scale with as many axes as the rows, each of their length or of length one."""
        scale = as_floats(self.scale)
        return scale.reshape((1,) * (obs_ndim - scale.ndim) + scale.shape)


def log_likelihoods(
    likelihood: Likelihood,
    atoms: Float[Array, "atoms #groups *atom"],
    obs: Shaped[Array, "rows *columns"],
    group: Int[Array, " rows"],
    most_missing: int | None = None,
) -> Float[Array, "atoms rows"]:
    """Every row's log likelihood under every atom, with NaN entries integrated out.

    `most_missing` bounds the NaN entries of a row that has any observed one; a small bound makes full covariances
    cheaper.
    """
    if isinstance(likelihood, NormalKernel):
        scale = None if likelihood.scale is None else likelihood.aligned_scale(obs.ndim)
        return normal_density.log_density(atoms, scale, obs, group, most_missing)
    return jax.vmap(lambda atom: log_likelihood(likelihood, of_groups(atom, group), obs))(atoms)


def of_groups(atom: Float[Array, "#groups *atom"], group: Int[Array, " rows"]) -> Float[Array, "rows *atom"]:
    """The coordinate of one atom that each row sees."""
    return jnp.broadcast_to(atom, group.shape + atom.shape[1:]) if len(atom) == 1 else atom[group]


def of_rows(
    atoms: Float[Array, "atoms #groups *atom"], labels: Int[Array, " rows"], group: Int[Array, " rows"]
) -> Float[Array, "rows *atom"]:
    """Each row's latent value."""
    return atoms[labels, 0] if atoms.shape[1] == 1 else atoms[labels, group]


def log_likelihood(
    likelihood: Likelihood, atom: Float[Array, "rows *atom"], obs: Shaped[Array, "rows *columns"]
) -> Float[Array, " rows"]:
    """Each row's log likelihood under an atom of its own, with NaN entries integrated out."""
    law = without_events(likelihood(atom))
    if not jnp.issubdtype(obs.dtype, jnp.floating):
        return _sum_per_row(law.log_prob(obs))
    missing = jnp.isnan(obs)
    if isinstance(law, dist.MultivariateNormal):
        return normal_density.masked_log_density(law.loc, law.covariance_matrix, obs, missing)
    # A value inside the support keeps NaN out of the gradients of the terms that are then dropped.
    filled = jnp.where(missing, jax.lax.stop_gradient(_feasible(law, obs)), obs)
    event_axes = tuple(range(-len(law.event_shape), 0))
    return _sum_per_row(_drop_missing(law.log_prob(filled), missing.all(event_axes), missing.any(event_axes)))


def without_events(law: dist.Distribution) -> dist.Distribution:
    """The law of single entries, where a row's entries are independent."""
    while isinstance(law, dist.Independent):
        law = law.base_dist
    return law


def _drop_missing(log_prob: Array, wholly: Bool[Array, "rows ..."], partly: Bool[Array, "rows ..."]) -> Array:
    """An event that is partly missing has no general marginal: it gives NaN, which the input checks explain."""
    return jnp.where(wholly, 0.0, jnp.where(partly, jnp.nan, log_prob))


def _feasible(law: Any, obs: Array) -> Array:
    try:
        return law.support.feasible_like(obs)
    except NotImplementedError:
        return jnp.ones_like(obs)


def _sum_per_row(log_prob: Float[Array, "rows ..."]) -> Float[Array, " rows"]:
    return log_prob.sum(tuple(range(1, log_prob.ndim)))
