"""The conditional samplers, which draw the measure and then all the labels at once.

`BlockedGibbs` (paper, S4.3; Ishwaran and James 2001) and `FergusonKlassGibbs` (S4.2) have this one sweep, and differ
only in how `draw_weights` represents the unoccupied jumps.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from furbi_numpyro.gibbs.atom_updates import Known
from furbi_numpyro.gibbs.interval_labels import relabel_within_intervals
from furbi_numpyro.gibbs.label_draws import draw_labels
from furbi_numpyro.gibbs.missing_column import redraw_column
from furbi_numpyro.gibbs.relink import relink
from furbi_numpyro.gibbs.split_merge import split_merge
from furbi_numpyro.gibbs.state import SiteState
from furbi_numpyro.gibbs.sweep import (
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
    """Lists the updates of a sweep, in order."""
    return (
        update_latent,  # u | partition
        redraw_empty_atoms,  # from the base
        split_merge,  # partition, u | rows
        relink,  # hyper-ties, u | rows
        redraw_column,  # its missing entries | partition, the other entries
        draw_measure_and_labels,  # atoms | partition, rows; weights | partition, u; labels | weights, atoms, rows
        relabel_within_intervals,  # labels, latent values | weights, atoms, intervals
    )


def draw_measure_and_labels(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Draws the atoms, the weights and the labels in turn, `model.effort.passes` times over.

    Given the labels, the shares of overlapping clusters move by only about one over the root of their rows. A pass
    costs far less than the rest of a sweep does, so such clusters get several.
    """
    passes = model.effort.passes
    if passes > 1 and model.atoms.draws_exactly:
        return _repeat(stream, passes, partial(_pass_with_new_atoms, model), state, None)
    state = update_atoms(stream, model, state)
    if passes == 1:
        state = draw_weights(stream, model, state)
        return draw_labels(stream, model, state)
    assert state.atoms is not None
    known = model.atoms.log_likelihoods(state.atoms)
    return _repeat(stream, passes, partial(_pass_with_same_atoms, model), state, known)


def _pass_with_new_atoms(
    model: SiteModel, stream: RandomStream, state: SweepState, _: None, is_last: Bool[Array, ""]
) -> tuple[SweepState, None]:
    """Draws conjugate atoms afresh, and ends with the statistics of the new clusters, for the next pass."""
    state = update_atoms(stream, model, state)
    state = draw_weights(stream, model, state)
    state = draw_labels(stream, model, state, None, is_last)
    assert state.atoms is not None
    partition = state.partition
    clusters = model.atoms.clusters(SiteState(partition.labels, partition.counts, state.atoms, partition.latent))
    return state._replace(partition=partition._replace(clusters=clusters)), None


def _pass_with_same_atoms(
    model: SiteModel, stream: RandomStream, state: SweepState, known: Known, is_last: Bool[Array, ""]
) -> tuple[SweepState, Known]:
    """Leaves atoms that are costly to update as they are, and so their likelihoods too.

    After a draw of the labels an empty slot's place says something of its atom: one that rows have just left is near
    them. So the empty atoms are shuffled among their slots before the weights are dealt to those again.
    """
    assert state.atoms is not None
    order = stream.shuffle(state.partition.counts.sum(1) == 0)
    state = draw_weights(stream, model, state._replace(atoms=state.atoms[order]))
    known = known[order]
    return draw_labels(stream, model, state, known, is_last), known


def _repeat(
    stream: RandomStream, times: int, one_pass: Callable[..., tuple], state: SweepState, known: Known | None
) -> SweepState:
    """Loops over a pass, which is traced once. What it adds to the state starts as zeros, and is never read as such."""
    seeds = stream.seeds(times)
    traced = jax.jit(lambda seed, *carry: one_pass(RandomStream(seed, block=256), *carry))
    shapes, _ = traced.eval_shape(seeds[0], state, known, jnp.array(True))
    blank = jax.tree.map(jnp.zeros_like, shapes)

    def again(index: Array, carry: tuple[SweepState, Known | None]) -> tuple[SweepState, Known | None]:
        last, known = carry
        atoms = None if state.atoms is None else last.atoms
        return traced(seeds[index], state._replace(partition=last.partition, atoms=atoms), known, index == times - 1)

    start = blank._replace(partition=state.partition, atoms=blank.atoms if state.atoms is None else state.atoms)
    end, _ = lax.fori_loop(0, times, again, (start, known))
    return end
