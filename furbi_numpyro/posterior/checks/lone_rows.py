"""The CPO of a row that is nearly always alone on its atom.

Without the row, that atom would be a draw from the base. A harmonic mean learns this only from the draws in which
another atom suits the row about as well, and is too high if there are few. So the atoms that no other row occupies are
integrated out, where the row's density under the base has a closed form.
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
from furbi_numpyro.posterior.mixtures import Mixtures, log_sum_exp, row_log_weights, with_fitted_rows
from furbi_numpyro.posterior.observations.model import weighted
from furbi_numpyro.posterior.rows import RowChunk

# A row is looked at if it is alone in this share of the draws.
USUALLY = 0.9
# If it expects to change atoms so often in the whole run, its harmonic mean is right to about a tenth.
ENOUGH_MOVES = 100.0
# If it expects fewer changes than this, the run has no evidence of its CPO.
FEWEST_MOVES = 0.1


def corrected_log_cpo(
    draws: Draws, log_cpo: Float[np.ndarray, " rows"], scored: Bool[np.ndarray, " rows"], what: str, *, exact: bool
) -> Float[np.ndarray, " rows"]:
    """Replaces the estimates of the lone rows, if `exact` ones may be sought, or raises if one is worthless."""
    kept = labels.thinned(draws, None)
    tenant = tenants(labels.labels_of(draws, kept), draws.measure.num_atoms)
    times_alone = np.bincount(tenant[tenant >= 0], minlength=len(log_cpo))
    if not (lone := np.flatnonzero(scored & (times_alone >= USUALLY * len(kept)))).size:
        return log_cpo
    parts = np.empty((len(kept), len(lone), 3))
    for some_draws, some_rows, values in chunks.blocks(_parts, *with_fitted_rows(draws), tenant, draws=kept, outputs=3):
        inside = (some_rows.start <= lone) & (lone < some_rows.stop)
        parts[some_draws, inside] = values[:, lone[inside] - some_rows.start]
    of_others, free_weight, chance_to_move = np.moveaxis(parts, -1, 0)
    moves = chance_to_move.mean(0) * draws.measure.size

    alone = np.full(of_others.shape, np.nan)
    if exact and draws.sites.replay is not None and moves.min() < ENOUGH_MOVES:
        samples = {name: join_chains(values)[None, kept] for name, values in draws.joint_samples.items()}
        alone = draws.sites.require_replay(what).log_densities_alone(lone, samples)[0]
    is_known = np.isfinite(alone).all(0)
    if (unknown := lone[~is_known & (moves < FEWEST_MOVES)]).size:
        draws.sites.require_replay(what)
        raise ValueError(
            f"{what}: row {unknown[0]} is so far from the others, and from what the base expects, that no draw has "
            "another atom that suits it, so its CPO would be far too high. Widen the base or the likelihood, or mask "
            "that row. A NormalKernel or a LinearKernel with a conjugate base has no such limit."
        )
    log_densities = np.logaddexp(of_others[:, is_known], free_weight[:, is_known] + alone[:, is_known])
    corrected = log_cpo.copy()
    corrected[lone[is_known]] = np.log(len(kept)) - log_sum_exp(-log_densities)
    return corrected


def _parts(mixture: Mixtures, rows: RowChunk, tenant: Int[Array, " atoms"]) -> Float[Array, "rows 3"]:
    """Returns the log density from the other rows' atoms, the log weight of the rest, and a row's chance to move."""
    log_weights = row_log_weights(mixture, rows)
    joint = weighted(log_weights, impossible_if_nan(mixture.observation.log_probs(mixture.atoms, rows)))
    is_own = tenant[:, None] == rows.index
    is_free = is_own | (tenant[:, None] == NOBODY)
    of_others = jax.nn.logsumexp(joint, 0, where=~is_free)
    log_chance = jax.nn.logsumexp(joint, 0, where=~is_own) - jax.nn.logsumexp(joint, 0)
    return jnp.stack([of_others, jax.nn.logsumexp(log_weights, 0, where=is_free), jnp.exp(log_chance)], -1)
