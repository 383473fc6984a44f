"""The move that changes a row's cluster together with the latent values in its intervals.

Latent values that were drawn for one cluster suit no other, so a row of wide intervals would rarely leave. Here the row
keeps its values for its own atom, and gets new ones for every other from the simulator of `numerics/boxes.py`. It then
chooses among the atoms by weight times the simulator's importance weight. That is a Gibbs step (Carlin and Chib 1995)
which leaves `p(labels, latent values | weights, atoms, intervals)` invariant.

Only the occupied atoms take part, since the others are many and their weights are truncated. So that they stay the same
ones, the step conditions on which row is each cluster's first: that row stays, and no earlier one may join.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from furbi_numpyro.atoms.likelihood import impossible_if_nan
from furbi_numpyro.atoms.normal.intervals import component_of, moments_of_components
from furbi_numpyro.infer.gibbs.sweep import SiteModel, SweepState
from furbi_numpyro.numerics.boxes import simulate_boxes
from furbi_numpyro.numerics.passes import map_rows
from furbi_numpyro.numerics.special import entry_at, inverse_permutation, ranks, select
from furbi_numpyro.numerics.streams import RandomStream

# Among many rows the move would be half of a sweep's cost. So it waits one more sweep for every so many, up to a limit.
ROWS_PER_WAIT, LONGEST_WAIT = 2500, 7


def relabel_within_intervals(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """It must follow the draws of the atoms and the weights."""
    if model.bounds is None:
        return state
    assert state.atoms is not None and state.weights is not None
    rows, atoms, (labels, counts, _, _) = model.atoms.rows, model.atoms.project(state.atoms), state.partition
    bounds = jnp.where(jnp.isnan(rows.obs)[..., None], jnp.array([-jnp.inf, jnp.inf]), model.bounds)
    log_jumps, _, _, held = state.weights
    empty, seeds = counts.sum(1) == 0, stream.seeds(len(counts))
    occupied, index = inverse_permutation(ranks(empty)), jnp.arange(len(labels))
    first = jnp.full(len(counts), len(labels)).at[labels].min(index)
    coordinate, movable = component_of(atoms, jnp.int32(0), rows.group), first[labels] < index
    if held is not None:
        log_jumps, movable = jnp.where(held, -jnp.inf, log_jumps), movable & ~held[rows.group, labels]

    def consider(place: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        atom, stream = entry_at(occupied, place), RandomStream(entry_at(seeds, place))
        moments = moments_of_components(rows.likelihood, entry_at(atoms, atom)[None])

        def simulate(chunk: tuple[Array, ...]) -> Array:
            component, bounds, uniforms, kept = chunk
            log_weight, values = simulate_boxes(*moments, component, bounds, uniforms.T[:, None], kept)
            return jnp.concatenate([log_weight, values[:, 0]]).T

        given = coordinate, bounds, stream.uniform(rows.obs.shape), select(labels == atom, rows.obs, jnp.nan)
        simulated = map_rows(simulate, given, bounds.shape[1] ** 2)
        log_jump = entry_at(log_jumps, atom, 1)[rows.group * (len(log_jumps) > 1)]
        score = impossible_if_nan(log_jump + simulated[:, 0]) + stream.gumbel(labels.shape)
        better = (score > best[0]) & (entry_at(first, atom) < index) & movable
        return select(better, (score, jnp.full_like(labels, atom), simulated[:, 1:]), best)

    start = jnp.full(len(labels), -jnp.inf), labels, rows.obs
    is_due = model.clock.iteration % (1 + min(len(labels) // ROWS_PER_WAIT, LONGEST_WAIT)) == 0
    _, labels, values = lax.fori_loop(0, is_due * (~empty).sum(), consider, start)
    return state.relabelled(labels, rows.group)._replace(latent_rows=jnp.where(jnp.isnan(rows.obs), jnp.nan, values))
