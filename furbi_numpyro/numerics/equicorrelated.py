"""Normal vectors, one for each group, that have one correlation for all pairs of groups.

Group g's vector is `factor_g @ s_g`, and each entry of the `s_g` has the correlation matrix `(1 - corr) I + corr J`
across the groups. That is a diagonal matrix plus one of low rank, so by Woodbury's identity no operation here costs
more than in proportion to the groups. The vectors are measured as in `numerics/gaussian.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.gaussian import root_of

Stacked = Float[Array, "*batch groups*n"]


class _Solution(NamedTuple):
    """What some measurements say of the standardised vectors `s`.

    Attributes:
        own_pull: Each group's part of the gradient of the log evidence in the prior mean of `s`.
        total_pull: The sum of those over the groups, computed without the cancellation of that sum.
        log_evidence: As `gaussian.log_evidence` gives it.
    """

    own_pull: Float[Array, "*batch groups n 1"]
    total_pull: Float[Array, "*batch 1 n 1"]
    log_evidence: Float[Array, "*batch"]


class EquicorrelatedNormal(NamedTuple):
    """It has the methods of `gaussian.DenseNormal`, for the groups' vectors stacked one after another."""

    corr: Float[Array, ""]
    factor: Float[Array, "groups n n"]

    def log_evidence(self, precision: Stacked, gap: Stacked) -> Float[Array, "*batch"]:
        return self._solve(precision, gap, 0.0).log_evidence

    def condition(self, precision: Stacked, gap: Stacked, prior_draw: Stacked, normal: Stacked) -> Stacked:
        return prior_draw + self.correction(precision, gap - prior_draw, normal, 0.0)

    def correction(self, precision: Stacked, error: Stacked, normal: Stacked, left_out: Array | float) -> Stacked:
        """Returns what Matheron's rule adds to a prior draw that misses the measurements by `error`.

        The draw may lack a part of `s` that is independent across the groups and has the variance `left_out`.
        """
        own_pull, total_pull, _ = self._solve(precision, error, normal)
        standard = (self._own_variance - left_out) * own_pull + self.corr * total_pull
        return linalg.matmul(self.factor, standard).reshape(error.shape)

    @property
    def _own_variance(self) -> Float[Array, ""]:
        """At the least correlation, a few units in the last place keep the sum over the groups factorable."""
        num_groups = len(self.factor)
        inflation = 2 * num_groups * jnp.finfo(self.factor.dtype).eps * jnp.maximum(-self.corr * num_groups, 0.0)
        return jnp.maximum(1 - self.corr, 0.0) + inflation

    def _solve(self, precision: Stacked, gap: Stacked, noise: Stacked | float) -> _Solution:
        by_group = (*gap.shape[:-1], *self.factor.shape[:2], 1)
        identity = jnp.eye(self.factor.shape[-1])
        root = root_of(precision)
        measured = (root * jnp.where(precision > 0, gap, 0.0) + noise).reshape(by_group)
        loading = root.reshape(by_group) * self.factor

        own_factor = linalg.cholesky(identity + self._own_variance * linalg.outer_square(loading))
        loading = linalg.solve_lower(own_factor, loading)
        white = linalg.solve_lower(own_factor, measured)

        information = linalg.outer_square(loading.mT).sum(-3, keepdims=True)
        shared_factor = linalg.cholesky(identity + self.corr * information)
        shared_white = linalg.solve_lower(shared_factor, linalg.matmul(loading.mT, white).sum(-3, keepdims=True))
        total_pull = linalg.solve_upper(shared_factor, shared_white)
        residual = white - self.corr * linalg.matmul(loading, total_pull)

        # The two forms are equal, and each is a sum of positive terms for its own sign of the correlation.
        form = jnp.where(
            self.corr >= 0,
            _squared_length(residual) + self.corr * _squared_length(total_pull),
            _squared_length(white) - self.corr * _squared_length(shared_white),
        )
        half_log_det = linalg.half_log_det(own_factor).sum(-1) + linalg.half_log_det(shared_factor).sum(-1)
        return _Solution(linalg.matmul(loading.mT, residual), total_pull, -0.5 * form - half_log_det)


def _squared_length(vectors: Float[Array, "*batch groups n 1"]) -> Float[Array, "*batch"]:
    return (vectors**2).sum((-3, -2, -1))
