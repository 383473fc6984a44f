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

from furbi_numpyro.atoms.likelihood import impossible_if_nan
from furbi_numpyro.atoms.normal.intervals import moments_of_components
from furbi_numpyro.infer.gibbs.state import SiteState
from furbi_numpyro.infer.gibbs.sweep import SiteModel, SweepState
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.boxes import Bounds, draw_in_turn
from furbi_numpyro.numerics.passes import map_rows, take_by_group
from furbi_numpyro.numerics.special import entry_at, inverse_permutation, ranks
from furbi_numpyro.numerics.streams import RandomStream

# Among many rows the move would be much of a sweep's cost. So it waits one more sweep for every so many, up to a limit.
ROWS_PER_WAIT, LONGEST_WAIT = 2500, 7
# In ordering the columns, an interval of more standard deviations than this counts as no wider.
WIDEST = 3.0


class _Clusters(NamedTuple):
    """What a row chooses among.

    Attributes:
        first_row: The index of each one's first row.
        occupied: The slots, of which the first `num_considered` are to be considered.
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
    """It must follow the draws of the atoms and the weights."""
    if model.bounds is None:
        return state
    assert state.atoms is not None and state.weights is not None
    rows, atoms, (labels, counts, latent, _) = model.atoms.rows, model.atoms.project(state.atoms), state.partition
    log_jumps, _, _, held = state.weights
    empty, index, missing = counts.sum(1) == 0, jnp.arange(len(labels)), jnp.isnan(rows.obs)
    first_row = jnp.full(len(counts), len(labels)).at[labels].min(index)
    movable = first_row[labels] < index
    if held is not None:
        log_jumps, movable = jnp.where(held, -jnp.inf, log_jumps), movable & ~held[rows.group, labels]

    means, covariances = moments_of_components(rows.likelihood, atoms)
    order = _narrowest_columns_first(model.bounds, missing, jnp.sqrt(linalg.diagonal(covariances)).mean(0))
    moments = means[:, order], linalg.cholesky(covariances[:, order][:, :, order])
    mean, scale_tril = (jnp.moveaxis(x.reshape(len(atoms), -1, *x.shape[1:]), 1, -1) for x in moments)
    is_due = model.clock.iteration % (1 + min(len(labels) // ROWS_PER_WAIT, LONGEST_WAIT)) == 0
    occupied, num_considered = inverse_permutation(ranks(empty)), is_due * (~empty).sum()
    clusters = _Clusters(mean, scale_tril, log_jumps.T, first_row, occupied, num_considered)

    filled = model.atoms.fill(stream, SiteState(labels, counts, atoms, latent))
    values = rows.obs if filled is None else filled
    bounds = jnp.where(missing[..., None], jnp.array([-jnp.inf, jnp.inf]), model.bounds)
    given = _Rows(index, labels, rows.group, movable, values[:, order], bounds[:, order], stream.seeds(len(labels)))
    chosen = map_rows(partial(_choose, clusters), given, len(order) ** 2)
    values = jnp.where(missing, jnp.nan, chosen[:, 1 + inverse_permutation(order)])
    return state.relabelled(chosen[:, 0].astype(labels.dtype), rows.group)._replace(latent_rows=values)


def _choose(clusters: _Clusters, rows: _Rows) -> Float[Array, "rows 1+columns"]:
    """Returns each row's new label, followed by its values."""
    seeds, present, (lower, upper) = RandomStream(rows.seed[0]).seeds(len(clusters.mean)), rows.values.T, rows.bounds.T

    def consider(rank: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        atom, stream = entry_at(clusters.occupied, rank), RandomStream(entry_at(seeds, rank), block=0)
        mean, scale_tril, log_jump = (take_by_group(entry_at(x, atom), rows.group) for x in clusters[:3])
        kept, uniforms = jnp.where(rows.label == atom, present, jnp.nan), stream.uniform(present.shape)
        log_weight, values = draw_in_turn(mean, scale_tril, lower, upper, uniforms[:, None], kept)
        score = impossible_if_nan(log_jump + log_weight[0]) + stream.gumbel(rows.label.shape)
        better = (score > best[0]) & (entry_at(clusters.first_row, atom) < rows.place) & rows.movable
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
