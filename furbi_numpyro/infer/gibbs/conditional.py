"""The conditional samplers, which draw the measure and then all the labels at once.

`BlockedGibbs` (paper, S4.3; Ishwaran and James 2001) and `FergusonKlassGibbs` (S4.2) have this one sweep, and differ
only in how `draw_weights` represents the unoccupied jumps.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from furbi_numpyro.infer.gibbs.relink import relink
from furbi_numpyro.infer.gibbs.split_merge import split_merge
from furbi_numpyro.infer.gibbs.sweep import (
    SiteModel,
    SweepState,
    Update,
    draw_weights,
    normalize,
    redraw_empty_atoms,
    update_atoms,
    update_latent,
)
from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.weights.truncation import truncation_error

# With few rows the rest of a sweep costs far more than the weights and the labels do, while the clusters' sizes only
# drift from one draw of them to the next. So up to this many rows times atoms, a sweep draws them several times.
SMALL_PASS, PASSES_OF_FEW_ROWS = 12_288, 4


def updates() -> tuple[Update, ...]:
    """Lists the updates of a sweep, in order."""
    return (
        update_latent,  # u | partition
        redraw_empty_atoms,  # from the base
        split_merge,  # partition, u | rows
        relink,  # hyper-ties, u | rows
        update_atoms,  # atoms | partition, rows
        draw_weights_and_labels,  # weights | partition, u; then labels | weights, atoms, rows
    )


def draw_weights_and_labels(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Draws the weights, and then each row's label with `P(k)` proportional to `w_gk likelihood(y | atom_k)`."""
    if not model.atoms.relabels:
        return draw_weights(stream, model, state)
    few_rows = len(state.partition.labels) * len(state.partition.counts) <= SMALL_PASS
    state = (_several_passes if few_rows else _one_pass)(stream, model, state)
    if model.law.num_atoms is not None:
        return state
    assert state.weights is not None
    error = truncation_error(normalize(state.weights)[1], state.weights.lumped, state.partition.counts)
    return state._replace(truncation_error=error)


def _one_pass(
    stream: RandomStream, model: SiteModel, state: SweepState, known: Float[Array, "atoms rows"] | None = None
) -> SweepState:
    """`known` holds every row's log likelihood under every atom, if that has been computed."""
    state = draw_weights(stream, model, state)
    assert state.weights is not None and state.atoms is not None
    (log_jumps, _, _, held), labels, group = state.weights, state.partition.labels, model.atoms.group
    usable = materialize((log_jumps if held is None else jnp.where(held, -jnp.inf, log_jumps)).T)
    drawn = model.atoms.draw_labels(state.atoms, usable, stream.bits(labels.shape), known)
    return state.relabelled(drawn if held is None else jnp.where(held[group, labels], labels, drawn), group)


def _several_passes(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Repeats the pass with the atoms' likelihoods computed once.

    After a draw of the labels an empty slot's place says something of its atom: one that rows have just left is near
    them. So the empty atoms are shuffled among their slots before the weights are dealt to those again.
    """
    assert state.atoms is not None
    atoms, seeds, known = state.atoms, stream.seeds(PASSES_OF_FEW_ROWS), model.atoms.log_likelihoods(state.atoms)

    def shuffled_pass(index: Array | int, carry: tuple) -> tuple:
        (partition, _, order), stream = carry, RandomStream(seeds[index], block=256)
        order = order[stream.shuffle(partition.counts.sum(1) == 0)]
        result = _one_pass(stream, model, state._replace(partition=partition), known[order])
        return result.partition, result.weights, order

    start = state.partition._replace(clusters=None), None, jnp.arange(len(atoms), dtype=jnp.int32)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(shuffled_pass, 0, start)[1])
    partition, weights, order = jax.lax.fori_loop(0, len(seeds), shuffled_pass, (start[0], blank, start[2]))
    return state._replace(partition=partition, weights=weights, atoms=atoms[order])
