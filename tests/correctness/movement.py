"""Wraps the updates of a step, so that each reports whether it changed the part of the state that it is for."""

import jax
import jax.numpy as jnp

from furbi_numpyro.numerics.special import select

PREFIX = "moved by "
# A smaller change may be only the rounding of a value on its way to the unconstrained space and back.
LEAST_CHANGE = 1e-3


def _labels(model, state):
    return state.partition.labels


def _latent(model, state):
    return state.partition.latent


def _filled(model, state):
    return model.atoms.collapsed.rows.obs if state.filled is None else state.filled


def _values(model, state):
    return state.values


def _held_rows(model, state):
    return state.held["y"].state.rows


def _atoms(model, state):
    return state.held["y"].state.atoms


PARTS = {
    "update_latent": _latent,
    "split_merge": _labels,
    "relink": _labels,
    "redraw_column": _filled,
    "seat_rows_collapsed": _labels,
    "seat_rows_given_atoms": _labels,
    "draw_measure_and_labels": _labels,
    "relabel_within_intervals": _labels,
    "update_with_labels": _values,
    "complete_rows": _held_rows,
    "update_continuous": _values,
    "update_coefficients": _values,
    "update_noncentred": _values,
    "update_correlation": _values,
    "update_discrete": _values,
}


def of_sweep(updates):
    return tuple(_watched(update, PARTS[update.__name__]) if update.__name__ in PARTS else update for update in updates)


def of_step(updates):
    """The sweeps end a step, and are watched for a change of the atoms that had rows before them."""
    *others, sweep_sites = updates

    def sweep(stream, model, state):
        new = sweep_sites(stream, model, state)
        occupied = state.held["y"].state.counts.sum(-1) > 0
        before = _atoms(model, state)
        return _noted(new, "update_atoms", _differ(select(occupied, _atoms(model, new), before), before))

    return (*of_sweep(others), sweep)


def found_in(moves):
    """One for each update that moved this draw and zero for the others, of those that the model gave any work."""
    return {name.removeprefix(PREFIX): count * 1.0 for name, count in moves.items() if name.startswith(PREFIX)}


def _watched(update, part):
    def watched(stream, model, state):
        new = update(stream, model, state)
        if new is state:
            return new
        before, after = part(model, state), part(model, new)
        if all(a is b for a, b in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)):
            return new
        if part is _labels:
            # A change of the clusters' names is no move.
            before, after = before[:, None] == before, after[:, None] == after
        return _noted(new, update.__name__, _differ(after, before))

    return watched


def _differ(a, b):
    gaps = jax.tree.map(lambda x, y: (jnp.abs(1.0 * x - 1.0 * y) > LEAST_CHANGE).any(), a, b)
    return jnp.stack(jax.tree.leaves(gaps)).any()


def _noted(state, name, moved):
    return state._replace(moves=state.moves | {PREFIX + name: moved.astype(jnp.int32)})
