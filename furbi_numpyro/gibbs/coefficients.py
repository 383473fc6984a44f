"""The joint move of a regression's coefficients and the common level of the atoms beside them.

*Coefficients* are the model's continuous sites on which its rows' likelihood depends. An intercept and the atoms' level
are identified only as a sum, and covariates are rarely orthogonal, so updates of one entry at a time crawl along
ridges. This move takes slice steps (Neal 2003) along the columns of the Cholesky factor of their joint covariance,
which it learns in the warm-up. A step `t` along `(b, d)` goes to

    coefficients + t b,    occupied atoms of each group g + t d_g,

both in the unconstrained space, with a density proportional to the joint one there. Translations keep Lebesgue measure,
so it leaves `p(coefficients, occupied atoms | partitions, other sites, rows)` invariant. Conjugate atoms are integrated
out, and have no level.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from furbi_numpyro.gibbs.log_joint import Held, LogJoint, collapsed_terms
from furbi_numpyro.gibbs.state import Clock, SiteState, count_moves
from furbi_numpyro.gibbs.step_state import StepModel, StepState
from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.entries import plate_sizes
from furbi_numpyro.numerics.slices import slice_along_lines
from furbi_numpyro.numerics.special import Terms, all_finite, log_ratio_of_two, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.sites.model.call import Execution, Values
from furbi_numpyro.sites.plates import AnySite

# Each coefficient costs a few passes over the rows, so beyond this many a gradient is the better guide.
MOST_COEFFICIENTS = 20
# Where an atom has more values than this, its groups share one level for each column. With more columns than this, the
# atoms have no level.
MOST_LEVELS = 8
# The first half of the warm-up measures the curvature once in so many sweeps.
MEASURE_EVERY = 16


class Directions(NamedTuple):
    """The running moments of the coefficients and the levels, and the lines along which they are moved.

    Attributes:
        lines: The rows of a root of `covariance`; in the first half of the warm-up, of the inverse curvature.
        stretch: A factor for each line. The partition pins some directions more tightly than their covariance shows.
    """

    mean: Float[Array, " entries"]
    covariance: Float[Array, "entries entries"]
    lines: Float[Array, "entries entries"]
    stretch: Float[Array, " entries"]


def coefficients_of(joint: LogJoint) -> tuple[str, ...]:
    """Names the sites that this move updates; none if one number is all that would move.

    Where they are too many, the smallest sites still move with the atoms' level, since an intercept is among those.
    """
    sizes = {name: math.prod(shape) for name, shape in joint.structure.continuous.items() if name in joint.behind_rows}
    if not any(map(joint.moves_atoms, joint.structure.sites)):
        return tuple(sizes) if 2 <= sum(sizes.values()) <= MOST_COEFFICIENTS else ()
    smallest_first = sorted(sizes, key=sizes.__getitem__)
    totals = np.cumsum([sizes[name] for name in smallest_first])
    chosen = {name for name, total in zip(smallest_first, totals, strict=True) if total <= MOST_COEFFICIENTS}
    return tuple(name for name in sizes if name in chosen) if any(sizes[name] for name in chosen) else ()


def initial_directions(joint: LogJoint, execution: Execution, free: Values, held: Held) -> Directions | None:
    """Starts with the axes, or returns None if the model has no such move."""
    if not coefficients_of(joint):
        return None
    coefficients = {name: free[name] for name in coefficients_of(joint)}
    point = ravel_pytree((coefficients, _levels(joint, execution, held)))[0]
    return Directions(point, 0.01 * jnp.eye(len(point)), 0.1 * jnp.eye(len(point)), jnp.ones_like(point))


def update_coefficients(stream: RandomStream, model: StepModel, state: StepState) -> StepState:
    """Takes one slice step along each line, and in the warm-up learns better lines."""
    if (directions := state.directions) is None:
        return state
    joint = model.joint
    clock = model.clock
    execution = model.execute(state)
    free = state.unconstrained(execution, coefficients_of(joint))
    levels = _levels(joint, execution, state.held)
    transforms = _transforms(joint, execution)
    start, unravel = ravel_pytree((free, levels))
    affected = free.keys() | (transforms.keys() & joint.effects)

    def at(point: Float[Array, " entries"]) -> tuple[Execution, Held, Terms]:
        new_free, new_levels = unravel(point)
        moved = dict(state.held)
        jacobians = {}
        for name, transform in transforms.items():
            shift = new_levels[name] - levels[name]
            shifted, jacobians[f"{name} (level)"] = _shifted(moved[name].state, transform, shift)
            moved[name] = moved[name]._replace(state=shifted)
        return joint.execute(model.data, state.values, moved, new_free), moved, jacobians

    @jax.jit
    def log_terms(point: Float[Array, " entries"]) -> Terms:
        execution, moved, jacobians = at(point)
        return jacobians | joint.reached(collapsed_terms(execution, moved), affected, transforms)

    point, steps = slice_along_lines(stream, log_terms, start, 4 * directions.stretch[:, None] * directions.lines)
    execution, held, _ = at(point)

    def learn(old: Directions) -> Directions:
        adapted = _adapted(old, point, steps, clock)
        is_due = clock.greedy_phase & (clock.iteration % MEASURE_EVERY == MEASURE_EVERY - 1)
        return lax.cond(is_due, lambda: _measured(adapted, log_terms, point), lambda: adapted)

    directions = lax.cond(clock.warming_up, learn, lambda old: old, directions)
    moves = state.moves | {"coefficients": count_moves(steps != 0)}
    free = state.free | unravel(point)[0]
    return state._replace(values=execution.values, free=free, held=held, directions=directions, moves=moves)


def _adapted(old: Directions, point: Array, steps: Array, clock: Clock) -> Directions:
    # At this rate the weight of the start's wide swings falls as the fifth power of the time, and the moments
    # average over about a fifth of the draws so far.
    rate = 5 / (clock.iteration + 10.0 * len(point))
    gap = point - old.mean
    covariance = (1 - rate) * (old.covariance + rate * gap[:, None] * gap)
    lines = jnp.where(clock.greedy_phase, old.lines, linalg.cholesky(covariance * (1 + 1e-5 * jnp.eye(len(point)))).T)
    # A slice step serves best when it is about a seventh of its width.
    stretch = jnp.clip(old.stretch * jnp.exp(0.1 * (7 * jnp.abs(steps) - 1)), 1e-3, 10.0)
    new = Directions(old.mean + rate * gap, covariance, lines, stretch)
    return select(all_finite(new), new, old)


def _measured(old: Directions, log_terms: Callable[[Array], Terms], point: Array) -> Directions:
    """Finds lines from second differences of the log density along the old ones, with a tenth of those kept.

    The covariance shows a ridge only once the chain has travelled along it, which these lines let it do. They hold for
    one partition and one value of the other sites, so the covariance serves better afterwards.
    """
    basis = 0.5 * old.stretch[:, None] * old.lines
    first, second = np.triu_indices(len(point))
    pairs = 0.5 * jnp.stack([basis[first] + basis[second], basis[first] - basis[second]], 1)

    def gain(pair: Float[Array, "2 entries"]) -> Float[Array, ""]:
        return log_ratio_of_two(jax.vmap(log_terms)(point + pair))

    position = np.zeros((len(point), len(point)), int)
    position[first, second] = position[second, first] = np.arange(len(first))
    curvature = -lax.map(gain, jnp.concatenate([pairs, -pairs])).reshape(2, -1).sum(0)[position]
    factor = linalg.cholesky(0.9 * curvature + 0.1 * jnp.eye(len(point)))
    new = old._replace(lines=2 * linalg.solve_lower(factor, basis), stretch=jnp.ones_like(old.stretch))
    return select(all_finite(new) & all_finite(factor), new, old)


def _transforms(joint: LogJoint, execution: Execution) -> dict[str, Transform]:
    """Gives each site that has a level the map from the real line onto its atoms' entries."""
    sites = [execution.sites[name] for name in joint.structure.sites if joint.moves_atoms(name)]
    # In a plate each entry may have bounds of its own, which the first entry's would not stand for.
    bases = {site.name: site.first.sampled_base for site in sites if not site.plate_shape or not _has_own_bounds(site)}
    return {
        name: biject_to(base.entry_support)
        for name, base in bases.items()
        if base.entry_support is not None
        and not is_traced(base.entry_support)
        and math.prod(base.shape[1:]) <= MOST_LEVELS
    }


def _has_own_bounds(site: AnySite) -> bool:
    """Tells whether the support of the atoms is bounded by a parameter that may differ between a plate's entries."""
    return bool(plate_sizes(site.prior.base)) and site.first.sampled_base.entry_support is not constraints.real


def _levels(joint: LogJoint, execution: Execution, held: Held) -> Values:
    """Returns each site's levels: the means of its rows' unconstrained values."""
    levels = {}
    for name, transform in _transforms(joint, execution).items():
        state = held[name].state
        # The entries of a plate share their levels.
        counts = state.counts.reshape(-1, state.counts.shape[-1])
        atoms = state.atoms.reshape(len(counts), *state.atoms.shape[state.labels.ndim :])
        occupied = counts.sum(1) > 0
        # A group with no rows weighs the occupied atoms alike.
        weights = (counts + 1e-3 * occupied[:, None]).reshape(*counts.shape, *[1] * (atoms.ndim - 2))
        axes = (0,) if atoms.shape[1] > 1 and atoms[0].size <= MOST_LEVELS else (0, 1)
        levels[name] = (weights * select(occupied, transform.inv(atoms), 0.0)).sum(axes) / weights.sum(axes)
    return levels


def _shifted(state: SiteState, transform: Transform, shift: Array) -> tuple[SiteState, Array]:
    """Translates the occupied atoms in the unconstrained space, and returns the log Jacobians of the way back."""
    occupied = state.counts.sum(-1) > 0
    free = select(occupied, transform.inv(state.atoms), 0.0) + shift
    atoms = jnp.asarray(transform(free))
    log_jacobians = select(occupied, transform.log_abs_det_jacobian(free, atoms), 0.0)
    return state._replace(atoms=select(occupied, atoms, state.atoms)), log_jacobians
