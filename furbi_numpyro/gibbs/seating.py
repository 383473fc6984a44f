"""The marginal sampler's moves, which seat the rows one by one with the weights integrated out.

Given `u` and the other rows, a row of group g joins cluster k or opens a new one with probabilities proportional to

    tau_{c_k + e_g}(u) / tau_{c_k}(u) * p(y | cluster k)    and    tau_{e_g}(u) * p(y | new cluster),

where `e_g` counts one row of group g. `WeightLaw.urn` gives the first factors, where need be conditional on a mark of
each cluster, such as the measure that it belongs to.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from furbi_numpyro.gibbs.sweep import SiteModel, SweepState
from furbi_numpyro.internals.xla import materialize, rounded_once
from furbi_numpyro.numerics.special import select
from furbi_numpyro.numerics.streams import RandomStream, Seed
from furbi_numpyro.prior.atoms.base import Prediction, Statistics, Tally
from furbi_numpyro.prior.atoms.likelihood import Obs, impossible_if_nan
from furbi_numpyro.prior.weights.law import Counts, Urn

# With the atoms fixed there is nothing to tally, and a row's density under a cluster is known beforehand.
NO_TALLY = Tally(None, None, lambda *_: None, lambda *_: Prediction(jnp.zeros(()), None), lambda _: None)


class _Seating(NamedTuple):
    """How far the seating has come.

    Attributes:
        num_seated: The rows that have had their turn. The next may have left its cluster, for a label beyond the slots.
        marks: Each cluster's mark in the urn.
        crowded: Whether some row found no empty atom to consider, which is this sampler's only truncation.
        filled: The rows with their missing entries drawn, if the clusters' statistics need those.
    """

    num_seated: Int[Array, ""]
    labels: Int[Array, " rows"]
    counts: Counts
    marks: Array
    crowded: Bool[Array, ""]
    filled: Obs | None

    @classmethod
    def start(cls, state: SweepState, urn: Urn, filled: Obs | None) -> "_Seating":
        """Returns the seating before any row's turn."""
        return cls(jnp.int32(0), state.partition.labels, state.partition.counts, urn.marks, jnp.array(False), filled)

    def applied(self, state: SweepState) -> SweepState:
        """Returns the sweep's state with the rows where they have been seated."""
        partition = state.partition._replace(labels=self.labels, counts=self.counts)
        return state._replace(partition=partition, truncation_error=self.crowded.astype(float), filled=self.filled)


class _Clusters(NamedTuple):
    """What a scan carries from row to row. The fields that `_Seating` has too mean the same.

    Attributes:
        sizes: The rows on each atom.
        by_group: The rows of each group on each atom.
        tallied: The clusters' running statistics.
    """

    num_seated: Int[Array, ""]
    sizes: Float[Array, " atoms"]
    by_group: Float[Array, "groups atoms"]
    marks: Array
    crowded: Bool[Array, ""]
    tallied: Any


class _Row(NamedTuple):
    """What a scan reads of one row; with a leading axis, of all of them.

    Attributes:
        new_mark: The mark that a cluster gets if this row opens it.
        entries: The row as the tally takes it.
        uniforms: The variates from which its missing entries are drawn.
        scores: For each atom a Gumbel variate, plus the row's log density there if that is known beforehand.
    """

    place: Int[Array, ""]
    label: Int[Array, ""]
    group: UInt32[Array, ""]
    new_mark: Array
    entries: Any
    uniforms: Float[Array, "uniforms 1"]
    scores: Float[Array, " atoms"]


def seat_rows_collapsed(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Seats the rows with conjugate atoms integrated out, so that `p(y | cluster)` is the posterior predictive density.

    This is algorithm 3 of Neal (2000). A row's missing entries are integrated out as it is seated, and then redrawn.
    Where a cluster would lose too many digits as a row leaves it, the scan resumes from statistics that lack that row.
    """
    if (pair := model.atoms.collapsed) is None:
        return state
    labels, counts, latent, clusters = state.partition
    seed = stream.seeds()
    urn = model.law.urn(stream, counts, latent, model.atoms.group)

    def has_rows_left(carry: tuple[_Seating, Statistics, Seed]) -> Bool[Array, ""]:
        seating, _, _ = carry
        return seating.num_seated < len(labels)

    def resume(carry: tuple[_Seating, Statistics, Seed]) -> tuple[_Seating, Statistics, Seed]:
        seating, statistics, seed = carry
        stream = RandomStream(seed)
        tally = pair.with_obs(seating.filled).tally(statistics, model.atoms.rows)
        seating, tallied = _seat_rows(stream, model, urn, seating, tally, 0.0)
        statistics = pair.with_obs(seating.filled).summarize(seating.labels, tally.centres(tallied))
        return seating, statistics, stream.seeds()

    filled = pair.with_obs(state.filled).rows.obs if model.atoms.fills else None
    start = _Seating.start(state, urn, filled)
    if model.effort.may_skip_seating:
        is_skipped = ~model.clock.is_time_to_scan()
        start = start._replace(num_seated=is_skipped * jnp.int32(len(labels)), crowded=is_skipped & counts.any(1).all())
    seating, statistics, _ = lax.while_loop(has_rows_left, resume, (start, clusters.statistics, seed))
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
    urn = model.law.urn(stream, counts, latent, model.atoms.group)
    tally = model.atoms.in_turn(state.atoms, labels)
    known = model.atoms.log_likelihoods(state.atoms).T if tally is None else 0.0
    seating, _ = _seat_rows(stream, model, urn, _Seating.start(state, urn, None), tally or NO_TALLY, known)
    return seating.applied(state)


def _seat_rows(
    stream: RandomStream,
    model: SiteModel,
    urn: Urn,
    seating: _Seating,
    tally: Tally,
    known: Float[Array, "rows atoms"] | float,
) -> tuple[_Seating, Any]:
    """Scans all the rows, and seats those from `num_seated` on. `log p(y | cluster)` is `known` plus the tally's part.

    Returns:
        The new seating, and the clusters' running statistics after the last row.
    """
    group = model.atoms.group
    place = jnp.arange(len(group), dtype=jnp.int32)
    start = _Clusters(
        seating.num_seated, seating.counts.sum(1), seating.counts.T, seating.marks, seating.crowded, tally.start
    )
    uniforms = stream.uniform((len(group), tally.num_uniforms, 1))
    scores = stream.gumbel((len(group), len(seating.counts))) + known
    rows = _Row(place, seating.labels, group.astype(jnp.uint32), urn.new_marks, tally.rows, uniforms, scores)
    end, (labels, completed) = lax.scan(partial(_seat, urn, tally), start, rows)

    was_seated = (seating.num_seated <= place) & (place < end.num_seated)
    filled = select(was_seated, completed, seating.filled)
    return _Seating(end.num_seated, labels, end.by_group.T, end.marks, end.crowded, filled), end.tallied


def _seat(urn: Urn, tally: Tally, clusters: _Clusters, row: _Row) -> tuple[_Clusters, Any]:
    """Takes one row out of its cluster and seats it again. A row whose turn it is not leaves and joins no cluster."""
    atom = jnp.arange(len(clusters.sizes), dtype=jnp.int32)
    is_due = row.place == clusters.num_seated

    # The row leaves its cluster.
    left = (is_due & (atom == row.label)).astype(clusters.sizes.dtype)
    sizes = clusters.sizes - left
    in_group = clusters.by_group[row.group] - left
    tallied = tally.move(clusters.tallied, -left, row.entries)

    # It draws a cluster in proportion to the urn's factor times p(y | cluster), by the largest of Gumbel scores.
    prediction = tally.predict(tallied, row.entries, row.uniforms, jnp.array(False))
    log_prior = _log_urn_factors(urn, sizes, in_group, clusters.marks, row.group)
    drawn = _best_atom(row.scores + impossible_if_nan(prediction.log_density) + log_prior)

    # If its old cluster lost its digits, the row stays out, and no later one gets a turn in this scan.
    is_lost = (left * jnp.isnan(prediction.log_density)).sum() > 0
    label = materialize(jnp.where(is_due, jnp.where(is_lost, len(atom), drawn), row.label))

    # It joins that cluster, with the missing entries that it drew there.
    joined = (is_due & (atom == label)).astype(sizes.dtype)
    is_empty = sizes == 0
    after = _Clusters(
        num_seated=clusters.num_seated + (is_due & ~is_lost),
        sizes=sizes + joined,
        by_group=lax.dynamic_update_index_in_dim(clusters.by_group, in_group + joined, row.group, 0),
        marks=jnp.where(is_empty, row.new_mark, clusters.marks),
        crowded=clusters.crowded | (is_due & (is_empty.sum() == 0)),
        tallied=tally.move(tallied, joined, prediction.row),
    )
    completed = None if tally.completed is None else tally.completed(prediction.row)[:, label.astype(jnp.uint32)]
    return after, (label, completed)


def _log_urn_factors(
    urn: Urn, sizes: Float[Array, " atoms"], in_group: Float[Array, " atoms"], marks: Array, group: UInt32[Array, ""]
) -> Float[Array, " atoms"]:
    """Returns the log of each atom's factor of `tau`. The empty atoms share that of a new cluster equally."""
    is_empty = sizes == 0
    num_empty = is_empty.sum()
    log_open = urn.log_open(len(sizes) - num_empty, group) - jnp.log(jnp.where(is_empty, num_empty, 1))
    log_join = urn.log_join(jnp.maximum(sizes, 1.0), in_group, marks, group)
    return jnp.where(is_empty, log_open, log_join)


def _best_atom(scores: Float[Array, " atoms"]) -> Int[Array, ""]:
    """Returns the atom of the largest score, or -1 if no atom can explain the row."""
    scores = rounded_once(scores)
    is_best = (scores == scores.max()) & (scores > -jnp.inf)
    return jnp.where(is_best, jnp.arange(len(scores), dtype=jnp.int32), -1).max()
