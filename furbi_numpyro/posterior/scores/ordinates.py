"""Densities whose harmonic mean over the draws is a row's CPO, with less variance than the mixture's has.

The harmonic mean of the mixture density hangs on the rare draws in which no atom with any weight is near the row. But
the atoms that no other row occupies are independent draws from the base, so every way to pair them with their weights
is as likely; averaging over the pairings gives each of them a share in all of that weight.

Without the row, that value would be far less certain, which the draws never show, so a harmonic mean is too high. But
`1 / CPO` is the posterior mean of the reciprocal of the row's density given any quantities that do not depend on its
own label. So the atoms are integrated out of that density: all of them under a conjugate pair, and otherwise those that
no other row occupies.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.posterior import chunks, labels
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import join_chains
from furbi_numpyro.posterior.mixtures import Mixtures, log_sum_exp, row_log_weights, with_fitted_rows
from furbi_numpyro.posterior.observations.model import weighted
from furbi_numpyro.posterior.rows import RowChunk
from furbi_numpyro.prior.atoms.likelihood import impossible_if_nan

# This stands for the only row on an atom that has none.
NO_ROW = -1
# This stands for it on an atom that has more than one.
SEVERAL = -2


# The rows that are usually alone are found from this many draws.
TRIAL_DRAWS = 50
# A harmonic mean is unsteady if its effective draws are fewer than this share of all.
LEAST_EFFECTIVE_SHARE = 0.25
# A density under the base that rests on fewer effective atoms than this is unknown.
FEWEST_ATOMS = 2.0
# An estimate from the empty atoms is taken if it is lower by this many standard errors.
LEAST_ERRORS = 2.0

Rows = Int[np.ndarray, " lone"]
Kept = Int[np.ndarray, " kept"]
Labels = Int[np.ndarray, "kept rows"]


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


def only_rows(labels: Int[np.ndarray, "draws rows"], num_atoms: int) -> Int[np.ndarray, "draws atoms"]:
    """Returns the row that is alone on each atom, or `NO_ROW` or `SEVERAL`."""
    parts = []
    for block in np.array_split(labels, min(1 + labels.size // 2**22, len(labels))):
        bins = (block + num_atoms * np.arange(len(block))[:, None]).ravel()
        size = np.bincount(bins, minlength=len(block) * num_atoms)
        row = np.bincount(bins, np.tile(np.arange(block.shape[1]), len(block)), len(size))
        parts.append(np.where(size == 1, row, np.where(size == 0, NO_ROW, SEVERAL)).astype(np.int32))
    return np.concatenate(parts).reshape(-1, num_atoms)


def is_free(only_row: Int[Array, " atoms"], rows: RowChunk) -> Bool[Array, "atoms rows"]:
    """Marks, for each row, the atoms that no other row occupies."""
    return (only_row[:, None] == NO_ROW) | (only_row[:, None] == rows.index)


def log_densities(mixture: Mixtures, rows: RowChunk, only_row: Int[Array, " atoms"]) -> Float[Array, "rows 2"]:
    """Returns each row's log mixture density, and that given the others' atoms and the remaining atoms as a set."""
    terms = mixture.observation.log_probs(mixture.atoms, rows)
    log_weights = row_log_weights(mixture, rows)
    free = is_free(only_row, rows)
    share = jax.nn.logsumexp(log_weights, 0, where=free) - jnp.log(jnp.maximum(free.sum(0), 1))
    averaged = weighted(jnp.where(free, share, log_weights), jnp.where(free, impossible_if_nan(terms), terms))
    return jnp.stack([jax.nn.logsumexp(joint, 0) for joint in (weighted(log_weights, terms), averaged)], -1)


def corrected(
    draws: Draws, means: HarmonicMeans, scored: Bool[np.ndarray, " rows"], what: str, *, exact: bool
) -> HarmonicMeans:
    """Replaces the harmonic means that are unsteady, and those of rows that are usually alone.

    Args:
        draws: The fit.
        means: Those of all the rows' densities.
        scored: Which rows have a score.
        what: The answer, for messages.
        exact: Whether closed forms of the model's own rows may be used.
    """
    usually_alone = _usually_alone(draws, scored)
    unsteady = np.flatnonzero(scored & (means.effective_draws < LEAST_EFFECTIVE_SHARE * draws.measure.size))
    if not (lone := np.union1d(usually_alone, unsteady)).size:
        return means
    kept = labels.thinned(draws, None if draws.measure.labels is None else draws.measure.size)
    drawn = labels.labels_of(draws, kept)
    if exact and draws.sites.replay is not None:
        samples = {name: join_chains(values)[None, kept] for name, values in draws.joint_samples.items()}
        collapsed = draws.sites.require_replay(what).log_densities_given_others(lone, drawn[None], samples)[0]
        is_found = np.isfinite(collapsed).all(0)
        means = means.with_rows(lone[is_found], HarmonicMeans.of(collapsed[:, is_found]))
        if not (lone := lone[~is_found]).size:
            return means

    log_densities, num_atoms = _with_empty_atoms_pooled(draws, kept, drawn, scored, lone)
    if (unknown := np.intersect1d(usually_alone, lone[num_atoms < FEWEST_ATOMS])).size:
        draws.sites.require_replay(what)
        raise ValueError(
            f"{what}: row {unknown[0]} is usually alone on its atom, and hardly any draw from the base suits it, "
            "so its CPO is unknown. Take more draws, move the base to the rows, or mask that row. A NormalKernel or a "
            "LinearKernel with a conjugate base has no such limit."
        )
    pooled = HarmonicMeans.of(log_densities)
    # Pooling errs upwards too, where the row pulls the base's parameters towards itself, so it must be plainly lower.
    error = np.sqrt(1 / pooled.effective_draws + 1 / np.maximum(num_atoms, FEWEST_ATOMS))
    is_better = (num_atoms >= FEWEST_ATOMS) & (pooled.log_mean + LEAST_ERRORS * error < means.log_mean[lone])
    return means.with_rows(lone[is_better], HarmonicMeans(*(each[is_better] for each in pooled)))


def _usually_alone(draws: Draws, scored: Bool[np.ndarray, " rows"]) -> Rows:
    """Finds the rows that in most draws are the only ones of their group, or of any if it is shared, on their atom."""
    group = draws.rows.group[scored].astype(int) * (not draws.measure.groups_share_atoms)
    blocks = labels.labels_of(draws, labels.thinned(draws, TRIAL_DRAWS))[:, scored] + group * draws.measure.num_atoms
    is_alone = [np.bincount(each)[each] == 1 for each in blocks]
    return np.flatnonzero(scored)[np.mean(is_alone, 0) >= 0.5]


def _with_empty_atoms_pooled(
    draws: Draws, kept: Kept, drawn: Labels, scored: Bool[np.ndarray, " rows"], lone: Rows
) -> tuple[Float[np.ndarray, "kept lone"], Float[np.ndarray, " lone"]]:
    """Returns the rows' densities, in which all the draws' empty atoms stand for the base, and how many suit each."""
    only_row = only_rows(drawn[:, scored], draws.measure.num_atoms)
    only_row = np.where(only_row >= 0, np.flatnonzero(scored)[only_row.clip(0)], only_row)
    parts = np.empty((len(kept), len(lone), 4))
    for some_draws, rows, values in chunks.blocks(_parts, *with_fitted_rows(draws), only_row, draws=kept, outputs=4):
        inside = (rows.start <= lone) & (lone < rows.stop)
        parts[some_draws, inside] = values[:, lone[inside] - rows.start]
    occupied, free_weight = parts[..., 0], parts[..., 1]
    total, of_squares = np.logaddexp.reduce(parts[..., 2:], 0).T
    with np.errstate(invalid="ignore", divide="ignore"):
        under_base = total - np.log(max((only_row == NO_ROW).sum(), 1))
        return np.logaddexp(occupied, free_weight + under_base), np.nan_to_num(np.exp(2 * total - of_squares))


def _parts(mixture: Mixtures, rows: RowChunk, only_row: Int[Array, " atoms"]) -> Float[Array, "rows 4"]:
    """Returns four logs for each row of one draw.

    They are of its density on the other rows' atoms, of the weight of the rest, of the sum of its densities under the
    empty atoms, and of the sum of their squares.
    """
    terms = impossible_if_nan(mixture.observation.log_probs(mixture.atoms, rows))
    log_weights = row_log_weights(mixture, rows)
    free = is_free(only_row, rows)
    is_empty = (only_row == NO_ROW)[:, None]
    summed = [(weighted(log_weights, terms), ~free), (log_weights, free), (terms, is_empty), (2 * terms, is_empty)]
    return jnp.stack([jax.nn.logsumexp(values, 0, where=where) for values, where in summed], -1)
