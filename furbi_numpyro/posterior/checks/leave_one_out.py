"""Densities whose harmonic mean over the draws is a row's CPO, with less variance than the mixture's has.

The harmonic mean of the mixture density hangs on the rare draws in which no atom with any weight is near the row. But
the atoms that no other row occupies are independent draws from the base, so every way to pair them with their weights
is as likely; averaging over the pairings gives each of them a share in all of that weight.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.atoms.likelihood import impossible_if_nan
from furbi_numpyro.posterior.mixtures import Mixtures, log_sum_exp, row_log_weights
from furbi_numpyro.posterior.observations.model import weighted
from furbi_numpyro.posterior.rows import RowChunk

# This is the tenant of an atom that has no row.
NOBODY = -1
# This is the tenant of an atom that has more than one row.
SEVERAL = -2


class HarmonicMeans(NamedTuple):
    """The logs of the harmonic means of some rows' densities, and the effective number of draws in each."""

    log_mean: Float[np.ndarray, " rows"]
    effective_draws: Float[np.ndarray, " rows"]

    @classmethod
    def of(cls, log_densities: Float[np.ndarray, "draws rows"]) -> Self:
        """Averages over the draws."""
        return cls.from_sums(log_sum_exp(-log_densities), log_sum_exp(-2 * log_densities), len(log_densities))

    @classmethod
    def from_sums(cls, total: Float[np.ndarray, " rows"], squares: Float[np.ndarray, " rows"], num_draws: int) -> Self:
        """Takes the logs of the sums of the densities' reciprocals, and of their squares."""
        return cls(np.log(num_draws) - total, np.exp(2 * total - squares))

    def with_rows(self, rows: Int[np.ndarray, " some"], others: Self) -> Self:
        """Returns a copy in which these rows have other estimates."""
        values = np.array(self)
        values[:, rows] = others
        return type(self)(*values)


def tenants(labels: Int[np.ndarray, "draws rows"], num_atoms: int) -> Int[np.ndarray, "draws atoms"]:
    """Returns the row that is alone on each atom, or `NOBODY` or `SEVERAL`."""
    parts = []
    for block in np.array_split(labels, min(1 + labels.size // 2**22, len(labels))):
        bins = (block + num_atoms * np.arange(len(block))[:, None]).ravel()
        size = np.bincount(bins, minlength=len(block) * num_atoms)
        row = np.bincount(bins, np.tile(np.arange(block.shape[1]), len(block)), len(size))
        parts.append(np.where(size == 1, row, np.where(size == 0, NOBODY, SEVERAL)).astype(np.int32))
    return np.concatenate(parts).reshape(-1, num_atoms)


def is_free(tenant: Int[Array, " atoms"], rows: RowChunk) -> Bool[Array, "atoms rows"]:
    """Marks, for each row, the atoms that no other row occupies."""
    return (tenant[:, None] == NOBODY) | (tenant[:, None] == rows.index)


def log_densities(mixture: Mixtures, rows: RowChunk, tenant: Int[Array, " atoms"]) -> Float[Array, "rows 2"]:
    """Returns each row's log mixture density, and that given the others' atoms and the remaining atoms as a set."""
    terms = mixture.observation.log_probs(mixture.atoms, rows)
    log_weights = row_log_weights(mixture, rows)
    free = is_free(tenant, rows)
    share = jax.nn.logsumexp(log_weights, 0, where=free) - jnp.log(jnp.maximum(free.sum(0), 1))
    averaged = weighted(jnp.where(free, share, log_weights), jnp.where(free, impossible_if_nan(terms), terms))
    return jnp.stack([jax.nn.logsumexp(joint, 0) for joint in (weighted(log_weights, terms), averaged)], -1)
