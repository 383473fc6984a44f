"""Clusters whose means, at least, can be integrated out."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.atoms.base import Atoms
from furbi_numpyro.atoms.moments import Means, Moments, summarize
from furbi_numpyro.atoms.rows import Rows
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.noise import Noise
from furbi_numpyro.numerics.special import Terms


class Clusters(NamedTuple):
    """The moments on each atom, and the Cholesky factors of the atoms' covariances where they have their own."""

    moments: Moments
    spread: Float[Array, "*atoms groups blocks width width"] | None


class Conjugate:
    """A base and a normal likelihood at given parameters, with the rows."""

    rows: Rows
    blocks: Float[Array, "rows blocks width"]
    row_weight: Float[Array, "rows blocks"] | None = None

    # Whether `log_increment` exists and is cheap enough to call for every row.
    collapses: bool = False
    # Whether an atom from the prior is so unlikely to suit a row that new clusters depend on split-merge moves.
    needs_splits: bool = False

    def moments(self, labels: Int[Array, " rows"], centre: Means) -> Moments:
        return summarize(self.blocks, self.row_weight, labels, self.rows.group, centre)

    def fill(self, noise: Noise, atoms: Atoms, labels: Int[Array, " rows"]) -> Array | None:
        """The rows with their missing entries drawn, where the moments need whole rows; otherwise None."""
        return None

    def means(self, atoms: Atoms) -> Means:
        raise NotImplementedError

    def given(self, moments: Moments, atoms: Atoms) -> Clusters:
        """The clusters, with what the atoms hold that cannot be integrated out."""
        return Clusters(moments, None)

    def propose(self, noise: Noise, moments: Moments) -> Clusters:
        """The clusters, with a fresh proposal of what cannot be integrated out."""
        return Clusters(moments, None)

    def log_terms(self, clusters: Clusters) -> Terms:
        """The log density of the rows and of the occupied atoms' spreads."""
        raise NotImplementedError

    def log_coupling(self, clusters: Clusters) -> Float[Array, " atoms"]:
        """The part of that density which depends on which groups' rows share an atom."""
        raise NotImplementedError

    def log_weight(self, clusters: Clusters) -> Float[Array, " atoms"]:
        """Each cluster's density over that of `propose`, up to a factor for each row."""
        raise NotImplementedError

    # Up to a constant, a row's log density in a cluster is `log_increment` plus its change to `log_potential`.

    def log_potential(self, moments: Moments) -> Float[Array, " atoms"]:
        return jnp.zeros(len(moments.count))

    def log_increment(
        self, moments: Moments, row: Float[Array, "blocks width"], seen: Bool[Array, "groups blocks"]
    ) -> Float[Array, " atoms"]:
        raise NotImplementedError

    def estimate(self, moments: Moments) -> Atoms:
        """Rough atoms that suit the moments."""
        raise NotImplementedError

    def draw_atoms(self, noise: Noise, clusters: Clusters) -> Atoms:
        """All atoms given the partition; the empty ones come from the prior."""
        raise NotImplementedError


def log_evidence(
    covariance: Float[Array, "*#batch n n"], precision: Float[Array, "*#batch n"], gap: Float[Array, "*batch n"]
) -> Float[Array, "*batch"]:
    """The log mean of `exp(-precision (x - gap)^2 / 2)`, summed in the exponent, for `x ~ N(0, covariance)`."""
    size = gap.shape[-1]
    if size <= linalg.UNROLLED_SIZE:
        # One coordinate at a time, as a Kalman filter would, which takes a division for each and no square root.
        errors = [jnp.where(precision[..., i] > 0, gap[..., i], 0.0) for i in range(size)]
        rest = {(i, j): covariance[..., i, j] for i in range(size) for j in range(i + 1)}
        total, inflations = jnp.zeros(()), []
        for j in range(size):
            inflation = 1 + precision[..., j] * jnp.maximum(rest[j, j], 0.0)
            gain = precision[..., j] / inflation
            total += gain * errors[j] ** 2
            inflations.append(inflation)
            for i in range(j + 1, size):
                errors[i] -= gain * rest[i, j] * errors[j]
                rest |= {(i, k): rest[i, k] - gain * rest[i, j] * rest[k, j] for k in range(j + 1, i + 1)}
        # Two inflations to a logarithm: their product stays far inside float32.
        return -0.5 * (total + sum(jnp.log(math.prod(inflations[j : j + 2])) for j in range(0, size, 2)))
    root, factor = _innovation_factor(covariance, precision)
    white = linalg.solve_lower(factor, (root * jnp.where(precision > 0, gap, 0.0))[..., None])[..., 0]
    return -0.5 * (white**2).sum(-1) - linalg.half_log_det(factor)


def condition(
    covariance: Float[Array, "*#batch n n"],
    precision: Float[Array, "*#batch n"],
    gap: Float[Array, "*batch n"],
    prior_draw: Float[Array, "*batch n"],
    normal: Float[Array, "*batch n"],
) -> Float[Array, "*batch n"]:
    """Turns a prior draw of that `x` into a posterior one (Matheron's rule), which a singular covariance allows."""
    root, factor = _innovation_factor(covariance, precision)
    error = (root * jnp.where(precision > 0, gap - prior_draw, 0.0) + normal)[..., None]
    weights = root[..., None] * linalg.solve_upper(factor, linalg.solve_lower(factor, error))
    return prior_draw + linalg.matmul(covariance, weights)[..., 0]


def _innovation_factor(covariance: Array, precision: Array) -> tuple[Array, Array]:
    root = jnp.where(precision > 0, jnp.sqrt(jnp.where(precision > 0, precision, 1.0)), 0.0)
    identity = jnp.eye(precision.shape[-1])
    # A few units in the last place keep a singular covariance factorable under millions of rows.
    inflated = covariance * (1 + 2 * (len(identity) - 1) * jnp.finfo(precision.dtype).eps * identity)
    return root, linalg.cholesky(identity + root[..., :, None] * inflated * root[..., None, :])
