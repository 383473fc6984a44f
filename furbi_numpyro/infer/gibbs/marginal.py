"""The marginal sampler, which integrates the measures out and seats the rows one by one (paper, S4.1 and S4.4).

Given `u` and the other rows, a row of group g joins cluster k or opens a new one with probabilities proportional to

    tau_{c_k + e_g}(u) / tau_{c_k}(u) * p(y | cluster k)    and    tau_{e_g}(u) * p(y | new cluster),

where `e_g` counts one row of group g. `WeightLaw.urn` gives the first factors, where need be conditional on a mark of
each cluster, such as the measure that it belongs to.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.atoms.base import Prediction, Statistics, Tally
from furbi_numpyro.atoms.likelihood import Obs, impossible_if_nan
from furbi_numpyro.infer.gibbs.interval_labels import relabel_within_intervals
from furbi_numpyro.infer.gibbs.missing_column import redraw_column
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
from furbi_numpyro.internals.xla import materialize, rounded_once
from furbi_numpyro.numerics.special import select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.weights.law import Counts, Urn


def updates() -> tuple[Update, ...]:
    """Lists the updates of a sweep, in order. Of the two ways to seat the rows, a site takes one."""
    return (
        update_latent,  # u | partition
        redraw_empty_atoms,  # from the base
        split_merge,  # partition, u | rows
        relink,  # hyper-ties, u | rows
        redraw_column,  # its missing entries | partition, the other entries
        seat_rows_collapsed,  # each label | the others, u, rows
        update_atoms,  # atoms | partition, rows
        seat_rows_given_atoms,  # each label | the others, u, atoms, rows
        draw_weights,  # weights | partition, u
        relabel_within_intervals,  # labels, latent values | weights, atoms, intervals
    )


def seat_rows_collapsed(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Seats the rows with conjugate atoms integrated out, so that `p(y | cluster)` is the posterior predictive density.

    This is algorithm 3 of Neal (2000). A row's missing entries are integrated out as it is seated, and then redrawn.
    Where a cluster would lose too many digits as a row leaves it, the scan resumes from statistics that lack that row.
    """
    if (pair := model.atoms.collapsed) is None:
        return state
    (labels, counts, latent, clusters), seed = state.partition, stream.seeds()
    urn = model.law.urn(stream, counts, latent, model.atoms.group)

    def resume(carry: tuple[_Seating, Statistics, Array]) -> tuple[_Seating, Statistics, Array]:
        seating, statistics, seed = carry
        stream, tally = RandomStream(seed), pair.with_obs(seating.filled).tally(statistics, model.atoms.rows)
        seating, carried = _seat_rows(stream, model, urn, seating, tally, 0.0)
        return seating, pair.with_obs(seating.filled).summarize(seating.labels, tally.centres(carried)), stream.seeds()

    filled = pair.with_obs(state.filled).rows.obs if model.atoms.fills else None
    start = _Seating(jnp.int32(0), labels, counts, urn.marks, jnp.array(False), filled), clusters.statistics, seed
    seating, statistics, _ = lax.while_loop(lambda carry: carry[0].done < len(labels), resume, start)
    partition = state.partition._replace(clusters=clusters._replace(statistics=statistics))
    return seating.applied(state._replace(partition=partition))


def seat_rows_given_atoms(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Seats the rows with the atoms fixed, so that `p(y | cluster)` is the likelihood of the cluster's atom.

    All the empty atoms, being draws from the base, share the weight of a new cluster equally. This is the Reuse
    algorithm of Favaro and Teh (2013). It treats the slots alike, so their places say nothing of their atoms.
    """
    if model.atoms.collapsed is not None:
        return state
    labels, counts, latent, _ = state.partition
    if not model.atoms.relabels:
        return state._replace(truncation_error=(counts.sum(1) > 0).all().astype(float))
    assert state.atoms is not None
    nothing = Tally(None, None, lambda *_: None, lambda *_: Prediction(jnp.zeros(()), None), lambda _: None)
    urn, known = model.law.urn(stream, counts, latent, model.atoms.group), model.atoms.log_likelihoods(state.atoms).T
    start = _Seating(jnp.int32(0), labels, counts, urn.marks, jnp.array(False), None)
    return _seat_rows(stream, model, urn, start, nothing, known)[0].applied(state)


class _Seating(NamedTuple):
    """How far a scan has come.

    Attributes:
        done: How many rows have been seated. The next one may have left its cluster, and has a label beyond the slots.
        crowded: Whether some row found no empty atom to consider, which is this sampler's only truncation.
    """

    done: Int[Array, ""]
    labels: Int[Array, " rows"]
    counts: Counts
    marks: Array
    crowded: Bool[Array, ""]
    filled: Obs | None

    def applied(self, state: SweepState) -> SweepState:
        partition = state.partition._replace(labels=self.labels, counts=self.counts)
        return state._replace(partition=partition, truncation_error=self.crowded.astype(float), filled=self.filled)


def _seat_rows(
    stream: RandomStream,
    model: SiteModel,
    urn: Urn,
    seating: _Seating,
    tally: Tally,
    known: Float[Array, "rows atoms"] | float,
) -> tuple[_Seating, Any]:
    """`log p(y | cluster)` is `known` plus the tally's part. A row that no atom can explain gets the label -1."""
    group, num_atoms = model.atoms.group, len(seating.counts)
    atom, num_rows = jnp.arange(num_atoms, dtype=jnp.int32), len(group)

    def seat(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        done, size, by_group, marks, crowded, carried = carry
        index, label, g, new_mark, row, uniforms, scores = inputs
        due = index == done
        own = (due & (atom == label)).astype(size.dtype)
        size, in_group, carried = size - own, by_group[g] - own, tally.move(carried, -own, row)
        prediction, empty = tally.predict(carried, row, uniforms, jnp.array(False)), size == 0
        num_empty = empty.sum()
        log_open = urn.log_open(num_atoms - num_empty, g) - jnp.log(jnp.where(empty, num_empty, 1))
        log_join = urn.log_join(jnp.maximum(size, 1.0), in_group, marks, g)
        scores = rounded_once(scores + impossible_if_nan(prediction.log_density) + jnp.where(empty, log_open, log_join))
        lost = (own * jnp.isnan(prediction.log_density)).sum() > 0
        best = jnp.where((scores == scores.max()) & (scores > -jnp.inf), atom, -1).max()
        label = materialize(jnp.where(due, jnp.where(lost, num_atoms, best), label))
        chosen = (due & (atom == label)).astype(size.dtype)
        by_group = lax.dynamic_update_index_in_dim(by_group, in_group + chosen, g, 0)
        carry = done + (due & ~lost), size + chosen, by_group, jnp.where(empty, new_mark, marks)
        completed = None if tally.completed is None else tally.completed(prediction.row)[:, label.astype(jnp.uint32)]
        crowded |= due & (num_empty == 0)
        return (*carry, crowded, tally.move(carried, chosen, prediction.row)), (label, completed)

    start = seating.done, seating.counts.sum(1), seating.counts.T, seating.marks, seating.crowded, tally.start
    index, uniforms = jnp.arange(num_rows, dtype=jnp.int32), stream.uniform((num_rows, tally.num_uniforms, 1))
    scores = stream.gumbel((num_rows, num_atoms)) + known
    inputs = index, seating.labels, group.astype(jnp.uint32), urn.new_marks, tally.rows, uniforms, scores
    (done, _, by_group, marks, crowded, carried), (labels, filled) = lax.scan(seat, start, inputs)
    seated = (seating.done <= index) & (index < done)
    return _Seating(done, labels, by_group.T, marks, crowded, select(seated, filled, seating.filled)), carried
