"""The marginal sampler, which integrates the measures out and seats the rows one by one (paper, S4.1 and S4.4).

Given `u` and the other rows, a row of group g joins cluster k or opens a new one with probabilities proportional to

    tau_{c_k + e_g}(u) / tau_{c_k}(u) * p(y | cluster k)    and    tau_{e_g}(u) * p(y | new cluster),

where `e_g` counts one row of group g. `WeightLaw.urn` gives the first factors, where need be conditional on a mark of
each cluster, such as the measure that it belongs to.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from furbi_numpyro.atoms.base import Tally
from furbi_numpyro.infer.gibbs.relink import relink
from furbi_numpyro.infer.gibbs.split_merge import split_merge
from furbi_numpyro.infer.gibbs.sweep import (
    SiteModel,
    SweepState,
    Update,
    draw_weights,
    redraw_empty_atoms,
    update_atoms,
    update_latent,
)
from furbi_numpyro.numerics.streams import RandomStream


def updates() -> tuple[Update, ...]:
    """Lists the updates of a sweep, in order. Of the two ways to seat the rows, a site takes one."""
    return (
        update_latent,  # u | partition
        redraw_empty_atoms,  # from the base
        split_merge,  # partition, u | rows
        relink,  # hyper-ties, u | rows
        seat_rows_collapsed,  # each label | the others, u, rows
        update_atoms,  # atoms | partition, rows
        seat_rows_given_atoms,  # each label | the others, u, atoms, rows
        draw_weights,  # weights | partition, u; only to report the measure
    )


def seat_rows_collapsed(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Seats the rows with conjugate atoms integrated out, so that `p(y | cluster)` is the posterior predictive density.

    This is algorithm 3 of Neal (2000).
    """
    if (pair := model.atoms.collapsed) is None:
        return state
    clusters = state.partition.clusters
    tally = pair.tally(clusters.statistics)
    state = _seat_rows(stream, model, state, tally, 0.0)
    clusters = clusters._replace(statistics=pair.summarize(state.partition.labels, jnp.asarray(tally.centres)))
    return state._replace(partition=state.partition._replace(clusters=clusters))


def seat_rows_given_atoms(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Seats the rows with the atoms fixed, so that `p(y | cluster)` is the likelihood of the cluster's atom.

    All the empty atoms, being draws from the base, share the weight of a new cluster equally. This is the Reuse
    algorithm of Favaro and Teh (2013). It treats the slots alike, so their places say nothing of their atoms.
    """
    if model.atoms.collapsed is not None:
        return state
    if not model.atoms.relabels:
        return state._replace(truncation_error=(state.partition.counts.sum(1) > 0).all().astype(float))
    assert state.atoms is not None
    nothing = Tally(None, None, lambda *_: None, lambda *_: jnp.zeros(()))
    return _seat_rows(stream, model, state, nothing, model.atoms.log_likelihoods(state.atoms).T)


def _seat_rows(
    stream: RandomStream, model: SiteModel, state: SweepState, tally: Tally, known: Float[Array, "rows atoms"] | float
) -> SweepState:
    """`log p(y | cluster)` is `known` plus the tally's part. A row that no atom can explain gets the label -1."""
    (labels, counts, latent, _), group = state.partition, model.atoms.group
    urn, (num_atoms, num_groups) = model.law.urn(stream, counts, latent, group), counts.shape
    atom = jnp.arange(num_atoms, dtype=jnp.int32)

    def seat(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        (size, by_group, marks, carried, fewest_empty), (label, g, new_mark, row, scores) = carry, inputs
        own, in_group = atom == label, (jnp.arange(num_groups) == g)[:, None]
        size, by_group, carried = (
            size - own,
            by_group - (in_group & own),
            tally.move(carried, -own.astype(size.dtype), row),
        )
        empty = size == 0
        num_empty = empty.sum()
        log_open = urn.log_open(num_atoms - num_empty, g) - jnp.log(jnp.where(empty, num_empty, 1))
        log_join = urn.log_join(jnp.maximum(size, 1.0), by_group[g], marks, g)
        scores += tally.log_predictive(carried, row) + jnp.where(empty, log_open, log_join)
        label = jnp.where((scores == scores.max()) & (scores > -jnp.inf), atom, -1).max()
        chosen = atom == label
        carry = size + chosen, by_group + (in_group & chosen), jnp.where(empty, new_mark, marks)
        return (
            *carry,
            tally.move(carried, chosen.astype(size.dtype), row),
            jnp.minimum(fewest_empty, num_empty),
        ), label

    start = counts.sum(1), counts.T, urn.marks, tally.start, jnp.array(num_atoms)
    inputs = labels, group, urn.new_marks, tally.rows, stream.gumbel((len(group), num_atoms)) + known
    # Unrolled, the loop's own bookkeeping is a smaller part of so short a step.
    carry, labels = lax.scan(seat, start, inputs, unroll=8 if len(group) > 512 else 4 if len(group) > 64 else 1)
    # The only truncation is that of the table: some row may have found no empty atom to consider.
    return state.relabelled(labels, group)._replace(truncation_error=(carry[-1] == 0).astype(float))
