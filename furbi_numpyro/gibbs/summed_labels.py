"""The move that changes a discrete site together with the labels of the rows that it reaches.

A wrong threshold puts some rows in a cluster of their own, and given those labels no other threshold is likely. So this
move draws the weights and the empty atoms, sums the labels out, and takes Gibbs steps which leave invariant

    p(site, atoms | weights, the rest), proportional to
    p(site, the rest) * prod_k base(atom_k) * prod_i sum_k w_gk likelihood(y_i | atom_k, site).

It then draws the labels given all that, and forgets the weights. Where the wrong cluster is the larger, the weights
themselves favour the wrong value. So each step may also exchange two atoms, or one group's values of them, and leave
their weights in place.

Only the atoms of `heavy_atoms.py` take part. The move opens a step, while conjugate atoms are still those of the last
sweep.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped
from numpyro.distributions import Distribution

from furbi_numpyro.gibbs.atom_updates import NonConjugateAtoms, atom_model
from furbi_numpyro.gibbs.discrete import in_support, with_entry
from furbi_numpyro.gibbs.heavy_atoms import Heavy, bounded, draw_heavy_atoms, relabelled
from furbi_numpyro.gibbs.log_joint import Data, Held, HeldSite, LogJoint, own_terms
from furbi_numpyro.gibbs.state import SiteState
from furbi_numpyro.gibbs.step_state import StepModel, StepState
from furbi_numpyro.numerics.special import Terms, inverse_permutation, log_ratio, pick, ranks, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.likelihood import Atoms, impossible_if_nan, of_rows
from furbi_numpyro.sites.model.call import Values, any_atom, small_support
from furbi_numpyro.sites.model.effect_likelihood import EffectLikelihood

# A step chooses among so many values of one entry, each of which costs a pass over the rows for every summed atom.
NUM_OPTIONS = 8
# A sweep takes a step for so many of a site's entries at the most, chosen at random.
MOST_ENTRIES = 4
# Entries that are wrong alike share one wrong cluster, so this share of the steps shifts them all together.
SHARE_TOGETHER = 0.25
# The values in a window are evenly spaced, and a spacing of `s` or more has the chance `s ** -STRIDE_DECAY`.
STRIDE_DECAY = 0.6
# No window's spacing is wider than this.
LARGEST_STRIDE = 4096


class _Exchange(NamedTuple):
    """A proposal that two of the heavy atoms exchange their values. Made twice, it changes nothing.

    Attributes:
        order: The heavy atom from which each one gets its values.
        rows: Whether a row's group takes part.
        atoms: All the atoms after the exchange.
    """

    order: Int[Array, " heavy"]
    rows: Bool[Array, "*#rows"]
    atoms: Atoms
    log_prior_ratio: Float[Array, ""]


class _Likelihoods(NamedTuple):
    """The rows' log likelihoods under each heavy atom, and under their own."""

    heavy: Float[Array, "heavy rows"]
    own: Float[Array, " rows"]


# This takes a value of the discrete site and the atoms to the likelihoods, and to the terms that no label enters.
_Evaluate = Callable[[Array, dict[str, Atoms]], tuple[dict[str, _Likelihoods], Terms]]


def update_with_labels(stream: RandomStream, model: StepModel, state: StepState) -> StepState:
    """Moves each discrete site that reaches some rows. Without such a site it adds nothing to the program."""
    for name in model.joint.structure.discrete:
        for block in _blocks_reached(model.joint, name):
            value, moved = _move(stream, model, state, name, block)
            held = state.held | {key: HeldSite(site) for key, site in moved.items()}
            state = state._replace(values=state.values | {name: value}, held=held)
    return state


def _blocks_reached(joint: LogJoint, name: str) -> list[list[str]]:
    """Lists the sets of FuRBI sites whose labels can be summed out together: the mixtures, and each random effect.

    A discrete site on which a FuRBI prior depends has none, since the weights and the empty atoms would pin it.
    Nor are the labels summed out of a plate of measures, or of a coupled random effect.
    """
    if name in joint.behind_priors:
        return []
    reached = {key: sites for key, sites in joint.dependencies.items() if name in sites}
    mixtures = [site for site in joint.structure.sites if any(key.startswith(f"{site} (clusters: ") for key in reached)]
    effects = [[effect] for effect in sorted(joint.effects) if any(effect in sites for sites in reached.values())]
    sites = joint.structure.sites
    excluded = {key for key, site in sites.items() if site.is_coupled or site.num_entries is not None}
    return [block for block in (mixtures, *effects) if block and excluded.isdisjoint(block)]


def _move(
    stream: RandomStream, model: StepModel, start: StepState, name: str, block: list[str]
) -> tuple[Array, dict[str, SiteState]]:
    """Returns a new value of the discrete site, and new states of the FuRBI sites in the block."""
    execution = model.execute(start)
    heavy: dict[str, Heavy] = {}
    drawn: dict[str, SiteState] = {}
    for key in block:
        site = execution.sites[key].first
        heavy[key], drawn[key] = draw_heavy_atoms(stream, site, start.held[key].state, model.representation)
    evaluate = partial(_evaluate, model.joint, name, model.data, start.values, start.held, heavy)

    value = start.values[name]
    if not value.size:
        return value, {}
    seeds = stream.seeds(min(value.size, MOST_ENTRIES))

    def step(index: Array, carry: tuple[Array, dict[str, Atoms]]) -> tuple[Array, dict[str, Atoms]]:
        return _gibbs_step(RandomStream(seeds[index]), evaluate, execution.trace[name]["fn"], heavy, *carry)

    value, atoms = lax.fori_loop(0, len(seeds), step, (value, {key: drawn[key].atoms for key in block}))
    likelihoods, _ = evaluate(value, atoms)
    for key, state in drawn.items():
        drawn[key] = relabelled(stream, heavy[key], likelihoods[key].heavy, state._replace(atoms=atoms[key]))
    return value, drawn


def _evaluate(
    joint: LogJoint,
    name: str,
    data: Data,
    values: Values,
    held: Held,
    heavy: dict[str, Heavy],
    value: Array,
    atoms: dict[str, Atoms],
) -> tuple[dict[str, _Likelihoods], Terms]:
    values = values | {name: value}
    execution = joint.execute(data, values, held)
    likelihoods = {}
    rest = joint.reached(own_terms(execution), {name}, ())
    for key in heavy:
        site = execution.sites[key].first
        model = atom_model(site, joint.structure.sites[key].most_missing)
        own_values = of_rows(model.project(atoms[key]), held[key].state.labels, model.group)
        if site.is_latent:
            log_prob = EffectLikelihood(partial(joint.downstream_of, key, data, values, held), any_atom(site))
            model = NonConjugateAtoms(site.sampled_base, model.group, log_prob)
            own = log_prob(own_values)
            rest = _terms_of_no_row(log_prob, own_values)
        else:
            own = site.rows().log_prob(own_values)
        likelihoods[key] = _Likelihoods(impossible_if_nan(model.log_likelihoods(atoms[key][heavy[key].slots])), own)
    return likelihoods, rest


def _terms_of_no_row(likelihood: EffectLikelihood, values: Float[Array, "rows *atom"]) -> Terms:
    """Returns the part of the rest of the model that a random effect's likelihood leaves out."""
    terms = likelihood.downstream(values)
    return terms | {key: jnp.where(span.first <= span.last, 0.0, terms[key]) for key, span in likelihood.spans.items()}


def _gibbs_step(
    stream: RandomStream,
    evaluate: _Evaluate,
    law: Distribution,
    heavy: dict[str, Heavy],
    value: Array,
    atoms: dict[str, Atoms],
) -> tuple[Array, dict[str, Atoms]]:
    """Draws the site's value among some options, jointly with whether each site exchanges a pair of its atoms."""
    tried = _options(stream, law, value)
    exchanges = {key: _exchange(stream, each, atoms[key]) for key, each in heavy.items()}

    def log_terms(option: Array) -> tuple[dict[str, Float[Array, "2 rows"]], Terms]:
        likelihoods, rest = evaluate(option, atoms)
        return {key: _summed(heavy[key], likelihoods[key], exchanges[key]) for key in heavy}, rest

    # The present value comes last, so that large terms which do not change cancel before they are summed.
    rows, rest = lax.map(log_terms, jnp.concatenate([tried, value[None]]))
    gain = log_ratio(rest, {key: term[-1] for key, term in rest.items()}, keep_axes=1)[:-1]
    gains = {}
    for key, terms in rows.items():
        of_rows_alone = log_ratio({key: terms[:-1]}, {key: terms[-1, 0]}, keep_axes=2)
        gains[key] = bounded(of_rows_alone.at[:, 1].add(exchanges[key].log_prior_ratio))
    gain = bounded(gain + sum(jax.nn.logsumexp(each, 1) for each in gains.values()))
    chosen = pick(jax.nn.softmax(gain, where=in_support(law, tried)), stream.uniform())

    exchanged = {}
    for key, exchange in exchanges.items():
        accepted = stream.uniform() < jax.nn.sigmoid(gains[key][chosen, 1] - gains[key][chosen, 0])
        exchanged[key] = jnp.where(accepted, exchange.atoms, atoms[key])
    return tried[chosen], exchanged


def _options(
    stream: RandomStream, law: Distribution, value: Shaped[Array, "*shape"]
) -> Shaped[Array, "options *shape"]:
    """Draws a set of values with the present one among them, which each of the others would have drawn as often."""
    entry = stream.integers(value.size)
    support = small_support(law)
    if support is not None and len(support) <= NUM_OPTIONS:
        return with_entry(value, entry, jnp.asarray(support))
    present = value.ravel()[entry]
    place = jnp.arange(NUM_OPTIONS) - stream.integers(NUM_OPTIONS)
    stride = jnp.minimum(jnp.exp(stream.exponential() / STRIDE_DECAY), LARGEST_STRIDE).astype(int)
    options = present + stride * place
    if support is not None:
        # Half the time the others are uniform draws, which suits values that have no order.
        scattered = jnp.where(place == 0, present, support.start + stream.integers(len(support), (NUM_OPTIONS,)))
        options = jnp.where(stream.uniform() < 0.5, options, scattered)
    tried = with_entry(value, entry, options)
    if value.size == 1:
        return tried
    shifted = value + (stride * place).astype(value.dtype).reshape(-1, *[1] * value.ndim)
    return jnp.where(stream.uniform() < SHARE_TOGETHER, shifted, tried)


def _exchange(stream: RandomStream, heavy: Heavy, atoms: Atoms) -> _Exchange:
    """Exchanges two atoms that are chosen by their weights: half the time whole, and else only one group's values."""
    pair = inverse_permutation(ranks(-heavy.log_rows - stream.gumbel(heavy.log_rows.shape)))[:2]
    order = jnp.arange(len(heavy.slots))
    order = jnp.where(jnp.isfinite(heavy.log_rows[pair]).all(), order.at[pair].set(pair[::-1]), order)
    before = atoms[heavy.slots]
    num_values = atoms.shape[1]
    if num_values == 1:
        return _Exchange(order, jnp.array(True), atoms.at[heavy.slots].set(before[order]), jnp.zeros(()))
    # Under a singular correlation one group's value cannot change alone.
    is_whole = (stream.uniform() < 0.5) | heavy.base.is_singular
    groups = is_whole | (jnp.arange(num_values) == stream.integers(num_values))
    after = select(groups[None], before[order], before)
    gain = (heavy.base.log_prob(after[pair]) - heavy.base.log_prob(before[pair])).sum()
    return _Exchange(order, groups[heavy.group], atoms.at[heavy.slots].set(after), jnp.where(is_whole, 0.0, gain))


def _summed(heavy: Heavy, likelihoods: _Likelihoods, exchange: _Exchange) -> Float[Array, "2 rows"]:
    """Returns each row's log likelihood with its label summed out, without and with the exchange."""
    exchanged = jnp.where(exchange.rows, likelihoods.heavy[exchange.order], likelihoods.heavy)
    both = jnp.stack([likelihoods.heavy, exchanged])
    return jnp.where(heavy.movable, jax.nn.logsumexp(both + heavy.log_weights, 1), likelihoods.own)
