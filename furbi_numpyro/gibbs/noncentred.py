"""The move of a base's parameters together with the atoms of the small clusters.

A scale is pinned by the atoms that were drawn from it, though those of small clusters say little of the rows. So this
move holds their free variates fixed in place of their values, and takes slice steps in

    p(base's parameters | small clusters' free variates, large clusters' atoms, partitions, other sites, rows).

Beside the update that holds all the atoms fixed, that interweaves the two forms (Yu and Meng 2011). The partition alone
decides which clusters are small. Conjugate atoms are integrated out, and need no such move.
"""

import math

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from furbi_numpyro.gibbs.log_joint import Held, LogJoint, collapsed_terms
from furbi_numpyro.gibbs.step_state import StepModel, StepState
from furbi_numpyro.numerics.slices import slice_along_lines
from furbi_numpyro.numerics.special import Terms, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.sites.model.call import Execution

# A small cluster has one row, or at most this share of them.
SMALL_SHARE = 0.2
# A small cluster also has at most this many rows.
MOST_SMALL_ROWS = 20
# Each number costs a few passes over the rows, so a base with more goes without this move.
MOST_PARAMETERS = 4
# A slice has this width in the unconstrained space, where a scale rarely has a deviation above one.
WIDTH = 2.0


def base_parameters(joint: LogJoint) -> list[str]:
    """Names the sites that this move updates."""
    behind = [joint.dependencies[_of_atoms(name)] for name in joint.structure.sites if joint.moves_atoms(name)]
    shapes = {name: x for name, x in joint.structure.continuous.items() if any(name in each for each in behind)}
    return list(shapes) if sum(map(math.prod, shapes.values())) <= MOST_PARAMETERS else []


def update_noncentred(stream: RandomStream, model: StepModel, state: StepState) -> StepState:
    """Takes one slice step for each of the bases' parameters."""
    joint = model.joint
    if not (names := base_parameters(joint)):
        return state
    data = model.data
    values = state.values
    held = state.held
    before = model.execute(state)
    start, unravel = ravel_pytree(state.unconstrained(before, names))
    variates = {}
    small = {}
    for name in filter(joint.moves_atoms, joint.structure.sites):
        site = held[name].state
        size = site.counts.sum(-1)
        small[name] = (size > 0) & (size <= max(min(SMALL_SHARE * site.labels.shape[-1], MOST_SMALL_ROWS), 1))
        variates[name] = before.sites[name].map(lambda entry, atoms: entry.sampled_base.to_free(atoms), site.atoms)
    affected = set(names) | (small.keys() & joint.effects)

    def at(point: Float[Array, " entries"]) -> tuple[Execution, Held]:
        sites = joint.execute(data, values, held, unravel(point)).sites
        moved = dict(held)
        for name, free in variates.items():
            carried = sites[name].map(lambda entry, free: entry.sampled_base.from_free(free), free)
            atoms = select(small[name], carried, held[name].state.atoms)
            moved[name] = held[name]._replace(state=held[name].state._replace(atoms=atoms))
        return joint.execute(data, values, moved, unravel(point)), moved

    def log_terms(point: Float[Array, " entries"]) -> Terms:
        execution, moved = at(point)
        terms = joint.reached(collapsed_terms(execution, moved), affected, small)
        for name, free in variates.items():
            of_variates = execution.sites[name].map(lambda entry, free: entry.sampled_base.free_log_prob(free), free)
            terms[_of_atoms(name)] = jnp.where(small[name], of_variates, terms[_of_atoms(name)])
        return terms

    point, _ = slice_along_lines(stream, log_terms, start, WIDTH * jnp.eye(len(start)))
    execution, moved = at(point)
    return state._replace(values=execution.values, free=state.free | unravel(point), held=moved)


def _of_atoms(name: str) -> str:
    return f"{name} (clusters: atoms)"
