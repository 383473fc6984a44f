"""The CPO of a row on which its atom's value depends: the only row on it, say, or one of the two that fix a line.

Without the row, that value would be as wide as the base, which the draws never show, so a harmonic mean is too high. As
in Chib (1995), another identity needs no such draws. Let `m` be the row's density under the base, and `w` the weight of
the atoms that no other row occupies. Then `1 / CPO` is the posterior mean of `1 / (w m)` where the row is alone on its
atom, and of zero where it is not.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.atoms.likelihood import impossible_if_nan
from furbi_numpyro.posterior import chunks, labels
from furbi_numpyro.posterior.checks.leave_one_out import NOBODY, tenants
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import join_chains
from furbi_numpyro.posterior.mixtures import Mixtures, log_sum_exp, with_fitted_rows
from furbi_numpyro.posterior.rows import RowChunk

# The rows that are usually alone are found from this many draws.
TRIAL_DRAWS = 50
# A harmonic mean is unsteady if its effective draws are fewer than this share of all.
LEAST_EFFECTIVE_SHARE = 0.1
# The identity is used only for a row that is alone on its atom in at least this many draws.
FEWEST_VISITS = 5
# Its Monte Carlo error is measured on this many batches of draws.
NUM_BATCHES = 20
# It replaces the harmonic mean, which is usually the steadier, if it is lower by this many standard errors.
LEAST_ERRORS = 2.0
# A density under the base that rests on fewer effective atoms than this is unknown.
FEWEST_ATOMS = 2.0

Rows = Int[np.ndarray, " lone"]
Kept = Int[np.ndarray, " kept"]


def corrected_log_cpo(
    draws: Draws,
    log_cpo: Float[np.ndarray, " rows"],
    effective_share: Float[np.ndarray, " rows"],
    scored: Bool[np.ndarray, " rows"],
    what: str,
    *,
    exact: bool,
) -> Float[np.ndarray, " rows"]:
    """Lowers the harmonic means that are too high, among the unsteady ones and those of rows that are usually alone.

    Args:
        draws: The fit.
        log_cpo: The logs of the harmonic means.
        effective_share: The share of the draws that is effective in each of them.
        scored: Which rows have a score.
        what: The answer, for messages.
        exact: Whether closed forms of the model's own rows may be used.
    """
    usually_alone = _usually_alone(draws, scored)
    unsteady = np.flatnonzero(scored & (effective_share < LEAST_EFFECTIVE_SHARE))
    if not (lone := np.union1d(usually_alone, unsteady)).size:
        return log_cpo
    kept = labels.thinned(draws, None if draws.measure.labels is None else draws.measure.size)
    tenant = tenants(labels.labels_of(draws, kept)[:, scored], draws.measure.num_atoms)
    is_empty = tenant == NOBODY
    tenant = np.where(tenant >= 0, np.flatnonzero(scored)[tenant.clip(0)], tenant)
    log_inverse = _log_inverse_weights(draws, kept, tenant, lone)
    is_visited = np.isfinite(log_inverse).sum(0) >= FEWEST_VISITS
    if not (lone := lone[is_visited]).size:
        return log_cpo

    under_base = np.full((len(kept), len(lone)), np.nan)
    num_atoms = np.full(len(lone), np.inf)
    if exact and draws.sites.replay is not None:
        samples = {name: join_chains(values)[None, kept] for name, values in draws.joint_samples.items()}
        under_base[:] = draws.sites.require_replay(what).log_densities_alone(lone, samples)[0]
    if (is_open := np.isnan(under_base).any(0)).any():
        under_base[:, is_open], num_atoms[is_open] = _from_empty_atoms(draws, kept, is_empty, lone[is_open])
    if (unknown := np.intersect1d(usually_alone, lone[num_atoms < FEWEST_ATOMS])).size:
        draws.sites.require_replay(what)
        raise ValueError(
            f"{what}: row {unknown[0]} is usually alone on its atom, and hardly any draw from the base suits it, "
            "so its CPO is unknown. Take more draws, move the base to the rows, or mask that row. A NormalKernel or a "
            "LinearKernel with a conjugate base has no such limit."
        )

    is_known = num_atoms >= FEWEST_ATOMS
    lone = lone[is_known]
    log_terms = (log_inverse[:, is_visited] - under_base)[:, is_known]
    estimate = np.log(len(kept)) - log_sum_exp(log_terms)
    batches = np.array_split(np.exp(log_terms + estimate), min(NUM_BATCHES, len(kept)))
    means = np.array([batch.mean(0) for batch in batches])
    error = np.sqrt(means.var(0, ddof=1) / len(means) + 1 / num_atoms[is_known])
    corrected = log_cpo.copy()
    corrected[lone] = np.where(estimate + LEAST_ERRORS * error < log_cpo[lone], estimate, log_cpo[lone])
    return corrected


def _usually_alone(draws: Draws, scored: Bool[np.ndarray, " rows"]) -> Rows:
    """Finds the rows that in most draws are the only ones of their group, or of any if it is shared, on their atom."""
    group = draws.rows.group[scored].astype(int) * (not draws.measure.groups_share_atoms)
    blocks = labels.labels_of(draws, labels.thinned(draws, TRIAL_DRAWS))[:, scored] + group * draws.measure.num_atoms
    is_alone = [np.bincount(each)[each] == 1 for each in blocks]
    return np.flatnonzero(scored)[np.mean(is_alone, 0) >= 0.5]


def _log_inverse_weights(
    draws: Draws, kept: Kept, tenant: Int[np.ndarray, "kept atoms"], lone: Rows
) -> Float[np.ndarray, "kept lone"]:
    """Returns `-log w` where a row is alone on its atom, and minus infinity elsewhere."""
    draw, atom = np.nonzero(np.isin(tenant, lone))
    row = tenant[draw, atom]
    log_weights = join_chains(draws.measure.log_weights)
    of_group = log_weights[kept[draw], draws.rows.group[row] * (log_weights.shape[1] > 1)]
    is_free = (tenant[draw] == NOBODY) | (tenant[draw] == row[:, None])
    log_inverse = np.full((len(kept), len(lone)), -np.inf)
    log_inverse[draw, np.searchsorted(lone, row)] = -log_sum_exp(np.where(is_free, of_group, -np.inf).T)
    return log_inverse


def _from_empty_atoms(
    draws: Draws, kept: Kept, is_empty: Bool[np.ndarray, "kept atoms"], lone: Rows
) -> tuple[Float[np.ndarray, " lone"], Float[np.ndarray, " lone"]]:
    """Estimates `log m` from all the draws' empty atoms, and counts the effective ones.

    That averages `m` over the posterior of the model's parameters, on which one row has little influence.
    """
    sums = np.full((len(lone), 2), -np.inf)
    for _, rows, values in chunks.blocks(_sums_of_empty, *with_fitted_rows(draws), is_empty, draws=kept, outputs=2):
        inside = (rows.start <= lone) & (lone < rows.stop)
        sums[inside] = np.logaddexp(sums[inside], np.logaddexp.reduce(values[:, lone[inside] - rows.start], 0))
    total, of_squares = sums.T
    with np.errstate(invalid="ignore", divide="ignore"):
        return total - np.log(is_empty.sum()), np.nan_to_num(np.exp(2 * total - of_squares))


def _sums_of_empty(mixture: Mixtures, rows: RowChunk, is_empty: Bool[Array, " atoms"]) -> Float[Array, "rows 2"]:
    """Returns the logs of the sums of a row's densities under the empty atoms, and of their squares."""
    terms = impossible_if_nan(mixture.observation.log_probs(mixture.atoms, rows))
    return jax.nn.logsumexp(terms[..., None] * jnp.array([1, 2]), 0, where=is_empty[:, None, None])
