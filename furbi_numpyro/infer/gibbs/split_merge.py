"""The split-merge move, after Jain and Neal (2004).

With even odds it splits one of the `k` clusters, or merges an ordered pair of them. A split is accepted with the ratio

    p(partition', u') / p(partition, u) * p(rows | divided) / p(rows | merged) / ((k + 1) q(division))
    * q(u | partition) / q(u' | partition'),

and a merge with the reciprocal of that of the split which undoes it. So it leaves `p(partition, u, atoms | rows)`
invariant, with conjugate atoms integrated out. `split_proposals.py` has `q(division)`, and `WeightLaw.propose_latent`
the other `q`. The empty atoms are alike, so the choice of one for a split has no part in the ratio. Only in the first
half of the warm-up are merges greedy, and not exact.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from furbi_numpyro.infer.gibbs.split_proposals import OUTSIDE, Pair
from furbi_numpyro.infer.gibbs.state import Partition, count_blocks, count_moves
from furbi_numpyro.infer.gibbs.sweep import SiteModel, SweepState, metropolis
from furbi_numpyro.numerics.special import log_ratio, pick, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.weights.law import Reallocation


def split_merge(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Makes `model.atoms.split_rate` attempts a sweep."""
    if not model.atoms.relabels or len(state.partition.counts) == 1:
        return state
    rate = model.atoms.split_rate
    seeds = stream.seeds(max(int(rate), 1))

    def attempt(index: Array | int, carry: tuple[Partition, Array]) -> tuple[Partition, Array]:
        partition, counted = _attempt(RandomStream(seeds[index], block=256), model, carry[0])
        return partition, carry[1] + counted

    start = state.partition, jnp.zeros((2, 2), jnp.int32)
    if rate >= 1:
        partition, counted = lax.fori_loop(0, len(seeds), attempt, start)
    else:
        partition, counted = lax.cond(
            model.clock.iteration % round(1 / rate) == 0, partial(attempt, 0), lambda x: x, start
        )
    return state._replace(partition=partition, moves=state.moves | {"split": counted[0], "merge": counted[1]})


def _attempt(stream: RandomStream, model: SiteModel, old: Partition) -> tuple[Partition, Array]:
    """Returns the partition after one attempt, and that attempt's counts as a split and as a merge."""
    (num_atoms, num_groups), occupied = old.counts.shape, old.counts.sum(1) > 0
    atom, splitting, source = jnp.arange(num_atoms), stream.uniform() < 0.5, pick(occupied, stream.uniform())
    partners = jnp.where(splitting, ~occupied, occupied & (atom != source))
    target = pick(partners, stream.uniform())
    together = old.counts[source] + old.counts[target]
    pair = Pair(source, target, splitting, pick(together > 0, stream.uniform()), model.clock.greedy_phase)
    proposal = model.atoms.propose_division(stream, old, pair)

    def put(whole: Array, two: Array) -> Array:
        return select(atom == source, two[:1], select(atom == target, two[1:], whole))

    divided = count_blocks(proposal.side, model.atoms.group, 2, num_groups)
    counts = put(old.counts, jnp.where(splitting, divided, jnp.stack([together, jnp.zeros_like(together)])))
    latent, hastings = model.law.propose_latent(
        stream, Reallocation(old.counts, counts, source, target, pair.group), old.latent
    )
    both = jax.vmap(model.law.log_prob)(*jax.tree.map(lambda *x: jnp.stack(x), (counts, latent), old[1:3]))
    prior_gain = log_ratio({name: x[0] for name, x in both.items()}, {name: x[1] for name, x in both.items()})
    # A split picks one of k clusters, and its merge one of the (k + 1) k ordered pairs.
    split_gain = proposal.log_gain - jnp.log(occupied.sum() + splitting)
    gain = prior_gain + hastings + jnp.where(splitting, split_gain, -split_gain)
    accepted = partners.any() & (divided.sum(1) > 0).all() & metropolis(stream, gain, together.sum())

    labels = jnp.where(splitting & (proposal.side == 1), target, source).astype(old.labels.dtype)
    labels = jnp.where(proposal.side < OUTSIDE, labels, old.labels)
    new = Partition(labels, counts, latent, jax.tree.map(put, old.clusters, proposal.clusters))
    return select(accepted, new, old), jnp.outer(
        jnp.stack([splitting, ~splitting]), count_moves(accepted, partners.any())
    )
