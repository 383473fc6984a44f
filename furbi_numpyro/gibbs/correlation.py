"""The move that changes the sign of a base's correlation together with the hyper-ties.

The atoms pin a correlation, and a strong one pins the hyper-ties, so either sign can hold a chain for thousands of
sweeps. This move picks one group, sums the labels out, and takes a Gibbs step among all the combinations of

- an order of that group's values on the few largest atoms, with each value mirrored in its base or not;
- a sign, which mirrors the parameter in the unconstrained space and that group's values on the other heavy atoms;
- a place in a window of nearby values of the parameter.

The orders and the mirrors form a group of maps, and each place would have chosen the window as often. So with the
maps' Jacobians (Liu and Sabatti 2000) the step leaves invariant

    p(parameter, the rest) * prod_k base(atom_k) * prod_i sum_k w_gk likelihood(y_i | atom_k).

The atoms that take part are those of `heavy_atoms.py`. Conjugate atoms are integrated out when a base's parameters are
updated, and go without this move.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.gibbs import effort
from furbi_numpyro.gibbs.atom_updates import atom_model
from furbi_numpyro.gibbs.heavy_atoms import Heavy, bounded, draw_heavy_atoms, relabelled
from furbi_numpyro.gibbs.log_joint import HeldSite, LogJoint, own_terms
from furbi_numpyro.gibbs.state import count_moves
from furbi_numpyro.gibbs.step_state import StepModel, StepState
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.special import Terms, log_ratio, pick, select
from furbi_numpyro.numerics.streams import RandomStream

# The window has this many values.
WINDOW = 4
# Their spacing is uniform up to this. A correlation of 0.9 lies three from zero in the unconstrained space.
WIDEST_SPACING = 1.0


def update_correlation(stream: RandomStream, model: StepModel, state: StepState) -> StepState:
    """Makes the move for each mixture that has such a parameter. Otherwise it adds nothing to the program."""
    for site, parameter in _correlations(model.joint):
        state = _attempts(stream, model, state, site, parameter)
    return state


def _attempts(stream: RandomStream, model: StepModel, state: StepState, name: str, parameter: str) -> StepState:
    """Repeats the move in a loop, which is traced once."""
    if not 1 < state.held[name].state.atoms.shape[1] <= effort.MOST_GROUPS_WITH_CORRELATION_MOVE:
        return state
    seeds = stream.seeds(effort.correlation_attempts(model.joint.structure.sites[name].num_rows))

    def attempt(state: StepState, seed: Array) -> tuple[StepState, Bool[Array, ""]]:
        return _move(RandomStream(seed), model, state, name, parameter)

    state, turned = lax.scan(attempt, state, seeds)
    return state._replace(moves=state.moves | {"correlation": count_moves(turned)})


def _correlations(joint: LogJoint) -> list[tuple[str, str]]:
    """Pairs each mixture whose atoms are not conjugate with the single numbers that enter its correlation.

    Those must enter no law of weights, and no other FuRBI site.
    """
    pairs = []
    for site, structure in joint.structure.sites.items():
        if site in joint.effects or not joint.moves_atoms(site) or structure.num_entries is not None:
            continue
        if structure.num_rows > effort.MOST_ROWS_WITH_CORRELATION_MOVE:
            continue
        of_clusters = f"{site} (clusters: atoms)", f"{site} (clusters: rows)"
        prefixes = tuple(f"{other} (" for other in joint.structure.sites)
        elsewhere = (x for key, x in joint.dependencies.items() if key.startswith(prefixes) and key not in of_clusters)
        own = joint.behind_correlations[site].difference(*elsewhere)
        pairs += [
            (site, name) for name, shape in joint.structure.continuous.items() if name in own and math.prod(shape) == 1
        ]
    return pairs


def _move(
    stream: RandomStream, model: StepModel, state: StepState, name: str, parameter: str
) -> tuple[StepState, Bool[Array, ""]]:
    """Makes one attempt, and says whether it changed the sign."""
    joint = model.joint
    before = model.execute(state)
    site = before.sites[name].first
    heavy, drawn = draw_heavy_atoms(stream, site, state.held[name].state, model.representation)
    takes_part = jnp.isfinite(heavy.log_rows)
    stays_out = (drawn.counts.sum(1) > 0) & ~jnp.zeros(len(drawn.counts), bool).at[heavy.slots].set(takes_part)
    group = stream.integers(site.sampled_base.shape[0])
    is_group = jnp.arange(site.sampled_base.shape[0]) == group

    # The sources are the heavy atoms as they are, and then mirrored. A map gives each atom the value of one source.
    atoms = drawn.atoms[heavy.slots]
    mirrored, log_jacobians = site.sampled_base.mirrored(atoms)
    sources = jnp.concatenate([atoms, mirrored])
    log_jacobians = jnp.concatenate([jnp.zeros(len(atoms)), log_jacobians[:, group]])
    candidates = select(is_group[None, None], sources[None], atoms[:, None])
    maps = _maps(len(atoms), effort.REORDERED_ATOMS)
    log_likelihoods = atom_model(site).log_likelihoods(select(is_group[None], sources, jnp.concatenate([atoms, atoms])))

    def evaluate(free: Array) -> tuple[Array, Float[Array, "heavy sources"], Terms]:
        execution = joint.execute(model.data, state.values, state.held, {parameter: free})
        base = execution.sites[name].first.sampled_base
        terms = joint.reached(own_terms(execution), {parameter}, ())
        terms["_furbi_others"] = jnp.where(stays_out, base.log_prob(drawn.atoms), 0.0)
        # Under a singular correlation one group's value cannot change alone.
        of_atoms = jnp.where(base.is_singular, -jnp.inf, base.log_prob(candidates) + log_jacobians)
        return execution.values[parameter], of_atoms, terms

    present = state.unconstrained(before, [parameter])[parameter]
    tried, place = _options(stream, present)
    values, of_atoms, terms = jax.vmap(evaluate)(tried)
    of_rest = log_ratio(terms, {key: term[place] for key, term in terms.items()}, keep_axes=1).reshape(2, WINDOW, 1)
    of_atoms = _sum_over_atoms(of_atoms.reshape(2, WINDOW, *of_atoms.shape[1:]), maps, takes_part)
    gain = of_rest + of_atoms + _log_likelihood_of_maps(heavy, log_likelihoods, maps, group)[:, None]
    chosen = pick(jax.nn.softmax(bounded(gain).ravel()), stream.uniform())
    sign, new_place, chosen_map = jnp.unravel_index(chosen, gain.shape)

    # From a point with no density, or with a singular correlation, the chain stays where it is.
    can_move = jnp.isfinite(gain[0, place, 0]) & takes_part[: effort.REORDERED_ATOMS].all()
    source = jnp.where(can_move & takes_part, jnp.asarray(maps)[sign, chosen_map], jnp.arange(len(atoms)))
    option = jnp.where(can_move, sign * WINDOW + new_place, place)
    drawn = drawn._replace(atoms=drawn.atoms.at[heavy.slots].set(candidates[jnp.arange(len(atoms)), source]))
    of_new_atoms = jnp.where(heavy.group == group, log_likelihoods[source], log_likelihoods[: len(atoms)])
    moved = state._replace(
        values=state.values | {parameter: jnp.where(option == place, state.values[parameter], values[option])},
        free=state.free | {parameter: tried[option]},
        held=state.held | {name: HeldSite(relabelled(stream, heavy, of_new_atoms, drawn))},
    )
    return moved, option >= WINDOW


def _options(stream: RandomStream, present: Array) -> tuple[Float[Array, "options ..."], Int[Array, ""]]:
    """Returns a window of unconstrained values and then its mirror image, and the place of the present one."""
    place = stream.integers(WINDOW)
    offsets = WIDEST_SPACING * stream.uniform() * (jnp.arange(WINDOW) - place)
    window = present + offsets.reshape(-1, *[1] * jnp.ndim(present))
    return jnp.concatenate([window, -window]), place


def _maps(num_heavy: int, num_reordered: int) -> Int[np.ndarray, "2 maps heavy"]:
    """Lists the source of each heavy atom's value, under each sign and each map. The identity comes first."""
    size = min(num_reordered, num_heavy)
    mirrors = list(itertools.product((0, num_heavy), repeat=size))
    largest = [np.add(order, mirror) for order in itertools.permutations(range(size)) for mirror in mirrors]
    others = np.arange(size, num_heavy)
    return np.array([[np.r_[each, others + sign * num_heavy] for each in largest] for sign in (0, 1)])


def _sum_over_atoms(
    terms: Float[Array, "2 window heavy sources"],
    maps: Int[np.ndarray, "2 maps heavy"],
    takes_part: Bool[Array, " heavy"],
) -> Float[Array, "2 window maps"]:
    """Sums each atom's term at the source that a map gives it."""
    atom = np.arange(maps.shape[-1])
    by_atom = jnp.stack([of_sign[:, atom, sources] for of_sign, sources in zip(terms, maps, strict=True)])
    return jnp.where(takes_part, by_atom, 0.0).sum(-1)


def _log_likelihood_of_maps(
    heavy: Heavy, log_likelihoods: Float[Array, "sources rows"], maps: Int[np.ndarray, "2 maps heavy"], group: Array
) -> Float[Array, "2 maps"]:
    """Returns the log likelihood of the group's rows with their labels summed out, over that of the identity."""
    is_changed = heavy.movable & (heavy.group == group)
    log_weights = heavy.log_weights[:, jnp.argmax(heavy.group == group) * (heavy.log_weights.shape[1] > 1)]
    of_sources = (jax.nn.one_hot(maps, len(log_likelihoods)) * jnp.exp(log_weights)[:, None]).sum(2)
    # Each row's likelihoods are scaled by their largest, so that one product of matrices mixes them all.
    scaled = jnp.exp(log_likelihoods - log_likelihoods.max(0))
    mixed = linalg.matmul(of_sources.reshape(-1, len(scaled)), scaled)
    return jnp.where(is_changed, jnp.log(mixed / mixed[0]), 0.0).sum(1).reshape(maps.shape[:2])
