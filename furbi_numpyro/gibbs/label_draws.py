"""The conditional samplers' draw of all the rows' labels, given the weights and the atoms."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from furbi_numpyro.gibbs.atom_updates import Known
from furbi_numpyro.gibbs.sweep import SiteModel, SweepState, normalize
from furbi_numpyro.internals.xla import materialize, on_cpu
from furbi_numpyro.numerics.control_flow import short_branch
from furbi_numpyro.numerics.passes import take_by_group
from furbi_numpyro.numerics.special import inverse_permutation, look_up, ranks
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import Tally
from furbi_numpyro.prior.atoms.likelihood import Atoms
from furbi_numpyro.prior.weights.truncation import truncation_error

# The lighter atoms sit out a sweep's last pass if together they expect fewer rows than this.
IDLE_ROWS = 0.25
# They sit out the earlier passes, which serve the large clusters, if they expect less than this share of the rows.
IDLE_SHARE = 0.05
# Finding the lighter atoms pays from this many rows.
FEWEST_ROWS = 500
# At least this many atoms count as heavy.
FEWEST_HEAVY = 16


def draw_labels(
    stream: RandomStream,
    model: SiteModel,
    state: SweepState,
    known: Known | None = None,
    is_last: Bool[Array, ""] | bool = True,
) -> SweepState:
    """Draws each row's label with `P(k)` proportional to `w_gk likelihood(y | atom_k)`, in one of a sweep's passes."""
    if not model.atoms.relabels:
        return state
    assert state.weights is not None and state.atoms is not None
    log_jumps, lumped, _, held, _ = state.weights
    labels, counts, _, _ = state.partition
    group = model.atoms.group
    usable = materialize((log_jumps if held is None else jnp.where(held, -jnp.inf, log_jumps)).T)
    log_weights, lumped_mass = normalize(state.weights)
    bits = stream.bits(labels.shape)
    is_large = len(labels) >= FEWEST_ROWS and 2 * len(counts) >= 3 * FEWEST_HEAVY
    # An accelerator evaluates the light atoms sooner than it finds them, and its vectorised chains take both branches.
    if (tally := model.atoms.in_turn(state.atoms, labels)) is not None:
        movable = jnp.ones(len(labels), bool) if held is None else ~held[group, labels]
        drawn = _in_turn(stream, tally, take_by_group(usable, group), labels, movable)
    elif model.atoms.draws_exactly and is_large and on_cpu():
        expected = (jnp.exp(log_weights) * counts.sum(0)[:, None]).sum(0)
        most_idle = jnp.where(is_last, IDLE_ROWS, IDLE_SHARE * len(labels))
        drawn = _among_heavy_atoms(model, state.atoms, usable, bits, labels, expected, most_idle)
    else:
        drawn = model.atoms.draw_labels(state.atoms, usable, bits, known)
    if held is not None:
        # A row on an atom that is held for its group stays there. Few sweeps have one, and the branch also keeps the
        # look-up out of the compiled kernel that draws the labels.
        has_held_rows = (held & (counts.T > 0)).any()
        drawn = short_branch(has_held_rows, lambda x: jnp.where(held[group, labels], labels, x), lambda x: x, drawn)
    state = state.relabelled(drawn, group)
    if model.law.num_atoms is not None:
        return state
    return state._replace(truncation_error=truncation_error(lumped_mass, lumped, state.partition.counts))


def _in_turn(
    stream: RandomStream,
    tally: Tally,
    log_weights: Float[Array, "atoms #rows"],
    labels: Int[Array, " rows"],
    movable: Bool[Array, " rows"],
) -> Int[Array, " rows"]:
    """Draws each label given all the others, where the rows' likelihoods are not apart."""
    atom = jnp.arange(len(log_weights), dtype=labels.dtype)
    scores = log_weights.T + stream.gumbel((len(labels), len(atom)))

    def draw(carried: Any, row: tuple[Any, Array, Array, Array]) -> tuple[Any, Array]:
        entries, score, present, is_movable = row
        prediction = tally.predict(carried, entries, jnp.zeros((0, 1)), jnp.array(False))
        label = jnp.where(is_movable, jnp.argmax(score + prediction.log_density), present).astype(labels.dtype)
        return tally.move(carried, (atom == label).astype(score.dtype), prediction.row), label

    return lax.scan(draw, tally.start, (tally.rows, scores, labels, movable))[1]


def _among_heavy_atoms(
    model: SiteModel,
    atoms: Atoms,
    log_weights: Float[Array, "atoms #groups"],
    bits: UInt32[Array, " rows"],
    labels: Int[Array, " rows"],
    expected: Float[Array, " atoms"],
    most_idle: Float[Array, ""],
) -> Int[Array, " rows"]:
    """Evaluates only the heaviest half or quarter of the atoms, unless the others have weight enough to matter.

    Rows then neither enter nor leave the lighter ones. Since the weights alone decide which those are, this is still a
    Gibbs step, on a part of the labels' values.
    """
    rank = materialize(ranks(-expected))
    heavy = max(len(atoms) // (32 if model.effort.passes > 1 else 16) * 8, FEWEST_HEAVY)
    order = materialize(inverse_permutation(rank))

    def among(size: int) -> Int[Array, " rows"]:
        return model.atoms.draw_labels(atoms[order[:size]], log_weights[order[:size]], bits, None)

    idle = jnp.where(rank >= heavy, expected, 0.0).sum() < most_idle
    drawn = lax.cond(idle, partial(among, heavy), partial(among, len(atoms)))
    # These look-ups stay outside the branches. Within them they would join the compiled kernel that draws the labels,
    # which some CPUs could then not vectorise.
    stays = look_up(idle & (rank >= heavy), labels)
    return jnp.where(stays, labels, look_up(jnp.append(-1, order).astype(labels.dtype), drawn + 1))
