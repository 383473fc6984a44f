"""What the moves with the labels summed out share: a draw of the measure, and its heaviest few atoms.

Rows neither enter nor leave the other atoms. The weights alone decide which those are, so such a move is still a Gibbs
step, and it sees the truncation only if one of the heavy atoms lies beyond it. The empty atoms are drawn afresh, so
their slots say nothing of them. The weights are then forgotten, and the sweep that follows draws those that are kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.gibbs.atom_updates import atom_model
from furbi_numpyro.gibbs.state import SiteState, count_blocks
from furbi_numpyro.gibbs.sweep import normalize
from furbi_numpyro.numerics.passes import draw_labels, take_by_group
from furbi_numpyro.numerics.special import inverse_permutation, ranks, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import AtomLaw
from furbi_numpyro.prior.atoms.likelihood import impossible_if_nan
from furbi_numpyro.prior.weights.law import Representation
from furbi_numpyro.sites.site import Site

# The labels are summed over at most so many atoms, and over at most half of those of a truncated measure.
MOST_SUMMED_ATOMS = 8


class Heavy(NamedTuple):
    """The atoms among which one FuRBI site's rows may move.

    Attributes:
        log_weights: Their log weights in each row's group; minus infinity for a slot that only fills up their number.
        log_rows: The log of the number of rows that each of these atoms expects.
        movable: Whether each row is on one of these atoms.
    """

    slots: Int[Array, " heavy"]
    log_weights: Float[Array, "heavy #rows"]
    log_rows: Float[Array, " heavy"]
    movable: Bool[Array, " rows"]
    base: AtomLaw
    group: Int[Array, " rows"]


def draw_heavy_atoms(
    stream: RandomStream, site: Site, state: SiteState, representation: Representation
) -> tuple[Heavy, SiteState]:
    """Draws the weights given the partition, and the empty atoms from the base, and finds the heaviest atoms."""
    law = site.prior.weights
    num_atoms = len(state.counts)
    form = law.cheapest_representation if representation == "urn" else representation
    weights = law.posterior_weights(stream, state.counts, state.latent, form)
    left_out = weights.lumped if weights.held is None else weights.lumped | weights.held.any(0)
    log_weights = jnp.where(left_out, -jnp.inf, normalize(weights)[0])
    log_rows = jax.nn.logsumexp(log_weights + jnp.log(state.counts.sum(0))[:, None], 0)

    size = min(MOST_SUMMED_ATOMS, law.num_atoms or max(num_atoms // 2, 2))
    rank = ranks(-log_rows)
    slots = inverse_permutation(rank)[:size]
    movable = ((rank < size) & ~left_out)[state.labels]
    group = jnp.asarray(site.group)
    heavy = Heavy(slots, take_by_group(log_weights.T[slots], group), log_rows[slots], movable, site.sampled_base, group)

    fresh = site.sampled_base.draw(stream, (num_atoms,))
    if atom_model(site).draws_exactly:
        # Conjugate atoms are carried without the noise that completes others under a singular correlation.
        fresh = site.sampled_base.project(fresh)
    return heavy, state._replace(atoms=select(state.counts.sum(1) > 0, state.atoms, fresh), latent=weights.latent)


def relabelled(
    stream: RandomStream, heavy: Heavy, log_likelihoods: Float[Array, "heavy rows"], state: SiteState
) -> SiteState:
    """Draws the labels of the movable rows, which ends such a move."""
    choice = draw_labels(log_likelihoods + heavy.log_weights, stream.bits(state.labels.shape))
    labels = jnp.where(heavy.movable & (choice >= 0), heavy.slots[choice], state.labels).astype(state.labels.dtype)
    return state._replace(labels=labels, counts=count_blocks(labels, heavy.group, *state.counts.shape))


def bounded(gain: Array) -> Array:
    """Rules out an undefined gain, and keeps finite the gain of leaving a start that has no density."""
    return jnp.minimum(impossible_if_nan(gain), 1e30)
