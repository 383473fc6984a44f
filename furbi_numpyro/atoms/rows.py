"""The rows of a mixture, with their likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32

from furbi_numpyro.atoms.likelihoods import Likelihood, NormalKernel, log_likelihood, log_likelihoods
from furbi_numpyro.numerics.passes import FEW_GROUPS, draw_labels, map_rows, take_by_group, thin_rows

LogWeights = Float[Array, "atoms #groups"]

# The labels' pass is written out atom by atom from this many rows, up to this many atoms times columns.
FEWEST_UNROLLED_ROWS, MOST_UNROLLED_TERMS = 512, 128


class Rows(NamedTuple):
    """Observed rows.

    Attributes:
        observed: False for the rows that a mask leaves out; under a `NormalKernel` those are NaN instead.
        most_missing: A bound on a row's NaN entries; None if there is none.
    """

    likelihood: Likelihood
    obs: Shaped[Array, "rows *columns"]
    group: Int[Array, " rows"]
    observed: Bool[Array, " rows"] | None = None
    most_missing: int | None = None

    @property
    def scale_by_row(self) -> Float[Array, "rows *columns"] | None:
        """That of a `NormalKernel`, where it is not the same for all rows."""
        if not isinstance(self.likelihood, NormalKernel) or self.likelihood.scale is None:
            return None
        scale = self.likelihood.aligned_scale(self.obs.ndim)
        return scale if len(scale) > 1 else None

    def log_prob(self, values: Float[Array, "rows *atom"]) -> Float[Array, " rows"]:
        """Each row under an atom of its own."""
        return self._masked(log_likelihood(self.likelihood, values, self.obs))

    def log_probs(self, atoms: Float[Array, "atoms #groups *atom"]) -> Float[Array, "atoms rows"]:
        """Every row under every atom."""
        return self._masked(log_likelihoods(self.likelihood, atoms, self.obs, self.group, self.most_missing))

    def draw_labels(
        self,
        atoms: Float[Array, "atoms #groups *atom"],
        log_weights: LogWeights,
        bits: UInt32[Array, " rows"],
    ) -> Int[Array, " rows"]:
        if not isinstance(self.likelihood, NormalKernel):
            # A callable may close over covariates of all the rows, so it cannot be given a part of them.
            return labels_from(self.log_probs(atoms), take_by_group(log_weights, self.group), bits)
        full, terms = self.likelihood.scale is None and atoms.shape[-1] > 2, len(atoms) * self.obs[0].size
        few_groups = max(atoms.shape[1], log_weights.shape[1]) <= FEW_GROUPS
        if few_groups and not full and len(self.obs) >= FEWEST_UNROLLED_ROWS and terms <= MOST_UNROLLED_TERMS:
            logits = jax.jit(lambda atom, weight: self.log_probs(atom[None])[0] + take_by_group(weight, self.group))
            return draw_labels(list(map(logits, atoms, log_weights)), bits)

        def of_chunk(chunk: tuple[Array, Array, Array | None, Array]) -> Array:
            obs, group, scale, bits = chunk
            rows = self._replace(
                likelihood=self.likelihood if scale is None else NormalKernel(scale), obs=obs, group=group
            )
            return draw_labels(rows.log_probs(atoms) + take_by_group(log_weights, group), bits)

        cost = len(atoms) * (atoms.shape[-2] if full else 1)
        # A chunk costs what its least complete row does.
        difficulty = jnp.isnan(self.obs).sum(1) if full and self.most_missing != 0 else None
        return map_rows(of_chunk, (self.obs, self.group, self.scale_by_row, bits), cost, difficulty)

    def thinned(self) -> "Rows":
        """Some of the rows of a `NormalKernel`."""
        assert isinstance(self.likelihood, NormalKernel)
        scale = None if self.likelihood.scale is None else thin_rows(self.likelihood.aligned_scale(self.obs.ndim))
        return self._replace(likelihood=NormalKernel(scale), obs=thin_rows(self.obs), group=thin_rows(self.group))

    def _masked(self, log_prob: Array) -> Array:
        return log_prob if self.observed is None else jnp.where(self.observed, log_prob, 0.0)


def labels_from(
    log_likelihood: Float[Array, "atoms rows"], log_weights: Float[Array, "atoms #rows"], bits: UInt32[Array, " rows"]
) -> Int[Array, " rows"]:
    return draw_labels(impossible_if_nan(log_likelihood) + log_weights, bits)


def impossible_if_nan(log_likelihood: Array) -> Array:
    """An atom from far out in the prior may overflow a likelihood; a row that all atoms fail is still reported."""
    return jnp.where(jnp.isnan(log_likelihood), -jnp.inf, log_likelihood)
