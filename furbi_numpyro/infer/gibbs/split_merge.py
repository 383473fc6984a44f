"""The split-merge move, after Jain and Neal (2004).

It splits one cluster in two, or merges two. A split is accepted with the ratio

    p(partition', u') / p(partition, u) * p(rows | divided) / p(rows | merged) * q(merge) / q(split)
    * q(u | partition) / q(u' | partition'),

and a merge with the reciprocal of that of the split which undoes it. So it leaves `p(partition, u, atoms | rows)`
invariant, with conjugate atoms integrated out. `WeightLaw.propose_latent` has the `q` of `u`. The divisions come from
`sequential.py` where the rows can be scanned one by one, and otherwise from `split_proposals.py`. The empty atoms are
alike, so the choice of one for a split has no part in the ratio. Only in the first half of the warm-up are the merges
of `split_proposals.py` greedy, and not exact.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from furbi_numpyro.atoms.base import Conjugate
from furbi_numpyro.atoms.likelihood import Obs
from furbi_numpyro.infer.gibbs.sequential import LAUNCH_SCANS, allocate, batch_size, random_order, suits_a_scan
from furbi_numpyro.infer.gibbs.split_proposals import OUTSIDE, Pair, Proposal
from furbi_numpyro.infer.gibbs.state import Partition, count_blocks, count_moves
from furbi_numpyro.infer.gibbs.sweep import SiteModel, SweepState, metropolis
from furbi_numpyro.numerics.special import log_ratio_of_two, pick, select
from furbi_numpyro.numerics.streams import RandomStream, Seed
from furbi_numpyro.weights.law import Reallocation

# A batch of row-by-row attempts is made in place of so many single ones.
ATTEMPTS_PER_BATCH = 2
# Where a pair needs it, the batch of one sweep in so many starts from a launch.
LAUNCH_EVERY = 16
# Latent values in wide intervals favour the present clusters, so such rows get this many times fewer attempts.
INTERVAL_THRIFT = 2


def split_merge(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Makes `model.atoms.split_rate` attempts a sweep, or batches in their place if the rows can be scanned."""
    if not model.atoms.relabels or len(state.partition.counts) == 1:
        return state
    rate, seed, pair = model.atoms.split_rate / _thrift(model), stream.seeds(), model.atoms.tallied
    attempts, filled = _single_attempts, None
    if pair is not None and suits_a_scan(len(state.partition.labels)):
        attempts, rate = partial(_sequential_attempts, pair), rate / ATTEMPTS_PER_BATCH
        filled = pair.with_obs(state.filled).rows.obs if model.atoms.fills else None
    start = _Progress(state.partition, filled, jnp.zeros((2, 2), jnp.int32), seed)
    run = partial(attempts, model, max(int(rate), 1))
    end = run(start) if rate >= 1 else lax.cond(model.clock.iteration % round(1 / rate) == 0, run, lambda x: x, start)
    moves = state.moves | {"split": end.counted[0], "merge": end.counted[1]}
    return state._replace(partition=end.partition, filled=end.filled, moves=moves)


def _thrift(model: SiteModel) -> int:
    return 1 if model.bounds is None else INTERVAL_THRIFT


class _Progress(NamedTuple):
    """The state after some attempts, their counts as splits and as merges, and the seed of the next ones."""

    partition: Partition
    filled: Obs | None
    counted: Int[Array, "2 2"]
    seed: Seed


def _single_attempts(model: SiteModel, number: int, start: _Progress) -> _Progress:
    """With even odds, splits one of the `k` clusters or merges an ordered pair of them."""

    def attempt(_: Array, progress: _Progress) -> _Progress:
        stream, old = RandomStream(progress.seed, block=256), progress.partition
        occupied, atom = old.counts.sum(1) > 0, jnp.arange(len(old.counts))
        splitting, source = stream.uniform() < 0.5, pick(occupied, stream.uniform())
        partners = jnp.where(splitting, ~occupied, occupied & (atom != source))
        target = pick(partners, stream.uniform())
        group = pick(old.counts[source] + old.counts[target] > 0, stream.uniform())
        pair = Pair(source, target, splitting, group, model.clock.greedy_phase)
        proposal = model.atoms.propose_division(stream, old, pair)
        # A split picks one of k clusters, and its merge one of the (k + 1) k ordered pairs.
        proposal = proposal._replace(log_gain=proposal.log_gain - jnp.log(occupied.sum() + splitting))
        new, accepted = _decide(stream, model, old, pair, proposal)
        accepted &= partners.any()
        counted = jnp.outer(jnp.stack([splitting, ~splitting]), count_moves(accepted, partners.any()))
        return _Progress(select(accepted, new, old), None, progress.counted + counted, stream.seeds())

    return lax.fori_loop(0, number, attempt, start)


def _sequential_attempts(conjugate: Conjugate, model: SiteModel, num_batches: int, start: _Progress) -> _Progress:
    """Splits the cluster of two random rows, or merges their two clusters, with the proposals of `sequential.py`.

    A batch is proposed from one state. Its attempts are then decided in turn, as if each were proposed only now, which
    holds until one is accepted; the rest are then proposed afresh. The number of attempts, their places in a batch
    and the order of the rows are fixed beforehand, since the move would not be invariant if an acceptance changed them.
    """
    size = batch_size(len(start.partition.labels))
    lane, total, first_stream = jnp.arange(size), num_batches * size, RandomStream(start.seed, block=2)
    order, start = random_order(first_stream, len(start.partition.labels)), start._replace(seed=first_stream.seeds())
    launches = model.clock.iteration % (LAUNCH_EVERY * _thrift(model) ** 2) == 0
    launch_scans = LAUNCH_SCANS * launches if conjugate.needs_launch else None

    def batch(progress: _Progress) -> _Progress:
        stream, old = RandomStream(progress.seed, block=256), progress.partition
        allocations = allocate(stream, conjugate.with_obs(progress.filled), model.atoms.rows, old, order, launch_scans)
        seeds, pending = stream.seeds(size), lane >= progress.counted[:, 1].sum() % size
        screened = (allocations.log_screen > -stream.exponential((size,))) & pending

        def decide(carry: tuple) -> tuple:
            index = jnp.argmax(screened & (lane > carry[0]))
            stream = RandomStream(seeds[index])
            pair, proposal, filled = allocations.proposal(stream, index)
            return index, *_decide(stream, model, old, pair, proposal), filled

        def undecided(carry: tuple) -> Array:
            return ~carry[2] & (screened & (lane > carry[0])).any()

        last, new, accepted, filled = lax.while_loop(
            undecided, decide, (jnp.array(-1), old, jnp.array(False), progress.filled)
        )
        made = pending & (~accepted | (lane <= last))
        kinds = allocations.splitting, ~allocations.splitting
        counted = jnp.stack([count_moves(accepted & (lane == last), made & kind) for kind in kinds])
        new, filled = select(accepted, (new, filled), progress[:2])
        return _Progress(new, filled, progress.counted + counted, stream.seeds())

    return lax.while_loop(lambda progress: progress.counted[:, 1].sum() < total, batch, start)


def _decide(
    stream: RandomStream, model: SiteModel, old: Partition, pair: Pair, proposal: Proposal
) -> tuple[Partition, Bool[Array, ""]]:
    """Returns the proposed partition and whether to accept it, given all of the ratio but the weight law's part."""
    (source, target, splitting, group, _), (num_atoms, num_groups) = pair, old.counts.shape
    atom, together = jnp.arange(num_atoms), old.counts[source] + old.counts[target]

    def put(whole: Array, two: Array) -> Array:
        return select(atom == source, two[:1], select(atom == target, two[1:], whole))

    divided = count_blocks(proposal.side, model.atoms.group, 2, num_groups)
    counts = put(old.counts, jnp.where(splitting, divided, jnp.stack([together, jnp.zeros_like(together)])))
    latent, hastings = model.law.propose_latent(
        stream, Reallocation(old.counts, counts, source, target, group), old.latent
    )
    both = jax.vmap(model.law.log_prob)(*jax.tree.map(lambda *x: jnp.stack(x), (counts, latent), old[1:3]))
    prior_gain = log_ratio_of_two(both)
    gain = prior_gain + hastings + jnp.where(splitting, proposal.log_gain, -proposal.log_gain)

    labels = jnp.where(splitting & (proposal.side == 1), target, source).astype(old.labels.dtype)
    labels = jnp.where(proposal.side < OUTSIDE, labels, old.labels)
    new = Partition(labels, counts, latent, jax.tree.map(put, old.clusters, proposal.clusters))
    return new, (divided.sum(1) > 0).all() & metropolis(stream, gain, together.sum())
