"""The move that changes a row's cluster together with the latent values in its intervals.

Latent values that were drawn for one cluster suit no other, so a row of wide intervals would rarely leave. Here the row
keeps its values for its own atom, and gets new ones for every other from the simulator of `numerics/boxes.py`. It then
chooses among the atoms by weight times the simulator's importance weight. That is a Gibbs step (Carlin and Chib 1995)
which leaves `p(labels, latent values | weights, atoms, intervals)` invariant.

All the rows take the columns in one order, so that each covariance is factored once. Later columns then depend on a
row's missing entries, which therefore count among its latent values, and are first drawn given its own atom.

Only the occupied atoms take part, since the others are many and their weights are truncated. So that they stay the same
ones, the step conditions on which row is each cluster's first: that row stays, and no earlier one may join.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from furbi_numpyro.gibbs.state import SiteState, count_moves
from furbi_numpyro.gibbs.sweep import SiteModel, SweepState
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.boxes import Bounds, draw_in_turn
from furbi_numpyro.numerics.passes import map_rows, take_by_group
from furbi_numpyro.numerics.special import entry_at, inverse_permutation, ranks
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.likelihood import impossible_if_nan
from furbi_numpyro.prior.atoms.normal.intervals import moments_of_components

# In ordering the columns, an interval of more standard deviations than this counts as no wider.
WIDEST = 3.0


class _Clusters(NamedTuple):
    """What a row chooses among.

    Attributes:
        first_row: The index of each cluster's first row.
        occupied: The slots, with the occupied ones first. A row considers the first `num_considered` of them.
    """

    mean: Float[Array, "atoms columns #groups"]
    scale_tril: Float[Array, "atoms columns columns #groups"]
    log_jumps: Float[Array, "atoms #groups"]
    first_row: Int[Array, " atoms"]
    occupied: Int[Array, " atoms"]
    num_considered: Int[Array, ""]


class _Rows(NamedTuple):
    """The rows with their latent values. A chunk of them draws from the seed of its first."""

    place: Int[Array, " rows"]
    label: Int[Array, " rows"]
    group: Int[Array, " rows"]
    movable: Bool[Array, " rows"]
    values: Float[Array, "rows columns"]
    bounds: Bounds
    seed: UInt32[Array, "rows 2"]


def relabel_within_intervals(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Moves the rows' labels together with their latent values, after the atoms and the weights have been drawn."""
    if model.bounds is None:
        return state
    assert state.atoms is not None and state.weights is not None
    rows = model.atoms.rows
    atoms = model.atoms.project(state.atoms)
    labels, counts, latent, _ = state.partition
    log_jumps, _, _, held, _ = state.weights
    empty = counts.sum(1) == 0
    index = jnp.arange(len(labels))
    missing = jnp.isnan(rows.obs)
    first_row = jnp.full(len(counts), len(labels)).at[labels].min(index)
    movable = first_row[labels] < index
    if held is not None:
        log_jumps = jnp.where(held, -jnp.inf, log_jumps)
        movable = movable & ~held[rows.group, labels]

    means, covariances = moments_of_components(rows.likelihood, atoms)
    order = _narrowest_columns_first(model.bounds, missing, jnp.sqrt(linalg.diagonal(covariances)).mean(0))
    moments = means[:, order], linalg.cholesky(covariances[:, order][:, :, order])
    mean, scale_tril = (jnp.moveaxis(x.reshape(len(atoms), -1, *x.shape[1:]), 1, -1) for x in moments)
    is_due = model.clock.iteration % model.effort.interval_period == 0
    occupied = inverse_permutation(ranks(empty))
    num_considered = is_due * (~empty).sum()
    clusters = _Clusters(mean, scale_tril, log_jumps.T, first_row, occupied, num_considered)

    filled = model.atoms.fill(stream, SiteState(labels, counts, atoms, latent))
    values = rows.obs if filled is None else filled
    bounds = jnp.where(missing[..., None], jnp.array([-jnp.inf, jnp.inf]), model.bounds)
    given = _Rows(index, labels, rows.group, movable, values[:, order], bounds[:, order], stream.seeds(len(labels)))
    chosen = map_rows(partial(_choose, clusters), given, len(order) ** 2)
    values = jnp.where(missing, jnp.nan, chosen[:, 1 + inverse_permutation(order)])
    new_labels = chosen[:, 0].astype(labels.dtype)
    moves = state.moves | {"interval_labels": count_moves(new_labels != labels, movable & is_due)}
    return state.relabelled(new_labels, rows.group)._replace(latent_rows=values, moves=moves)


def _choose(clusters: _Clusters, rows: _Rows) -> Float[Array, "rows 1+columns"]:
    """Returns each row's new label, followed by its values."""
    seeds = RandomStream(rows.seed[0]).seeds(len(clusters.mean))
    present = rows.values.T
    lower, upper = rows.bounds.T
    by_atom = clusters.mean, clusters.scale_tril, clusters.log_jumps

    def consider(rank: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        atom = entry_at(clusters.occupied, rank)
        stream = RandomStream(entry_at(seeds, rank), block=0)
        mean, scale_tril, log_jump = (take_by_group(entry_at(x, atom), rows.group) for x in by_atom)
        kept = jnp.where(rows.label == atom, present, jnp.nan)
        uniforms = stream.uniform(present.shape)
        log_weight, values = draw_in_turn(mean, scale_tril, lower, upper, uniforms[:, None], kept)
        score = impossible_if_nan(log_jump + log_weight[0]) + stream.gumbel(rows.label.shape)
        best_score, _, _ = best
        better = (score > best_score) & (entry_at(clusters.first_row, atom) < rows.place) & rows.movable
        return jax.tree.map(partial(jnp.where, better), (score, atom, values[:, 0]), best)

    start = jnp.full(len(rows.label), -jnp.inf), rows.label, present
    _, labels, values = lax.fori_loop(0, clusters.num_considered, consider, start)
    return jnp.concatenate([labels[None].astype(values.dtype), values]).T


def _narrowest_columns_first(
    bounds: Bounds, missing: Bool[Array, "rows columns"], deviation: Float[Array, " columns"]
) -> Int[Array, " columns"]:
    """Orders the columns so that the importance weights vary little. It must not read labels or latent values."""
    width = jnp.where(missing, 0.0, jnp.fmin((bounds[..., 1] - bounds[..., 0]) / deviation, WIDEST))
    return inverse_permutation(ranks(width.sum(0) / jnp.maximum((~missing).sum(0), 1)))
