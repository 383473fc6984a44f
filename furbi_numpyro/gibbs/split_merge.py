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

from furbi_numpyro.gibbs import effort
from furbi_numpyro.gibbs.sequential import allocate, batch_size, random_order
from furbi_numpyro.gibbs.split_proposals import OUTSIDE, Pair, Proposal
from furbi_numpyro.gibbs.state import Partition, count_blocks, count_moves
from furbi_numpyro.gibbs.sweep import SiteModel, SweepState, metropolis
from furbi_numpyro.numerics.special import log_ratio_of_two, pick, select
from furbi_numpyro.numerics.streams import RandomStream, Seed
from furbi_numpyro.prior.atoms.base import Conjugate
from furbi_numpyro.prior.atoms.likelihood import Obs
from furbi_numpyro.prior.weights.law import Reallocation


class _Progress(NamedTuple):
    """The state after some attempts.

    Attributes:
        filled: The rows with their missing entries drawn, if the attempts redraw those.
        counted: The accepted and the attempted splits, and then the same of the merges.
        seed: The seed of the next attempts.
    """

    partition: Partition
    filled: Obs | None
    counted: Int[Array, "2 2"]
    seed: Seed

    @property
    def num_attempts(self) -> Int[Array, ""]:
        """The number of attempts so far, of either kind."""
        return self.counted[:, 1].sum()


class _Decision(NamedTuple):
    """The second test of the attempt at this place in its batch, with the state that it proposed."""

    place: Int[Array, ""]
    partition: Partition
    accepted: Bool[Array, ""]
    filled: Obs | None


def split_merge(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Makes single attempts, or batches of them if the rows can be scanned, as often as `model.effort` says."""
    if not model.atoms.relabels or not model.effort.split_rate or len(state.partition.counts) == 1:
        return state
    rate = model.effort.split_rate
    number = max(int(rate), 1)
    period = max(round(1 / rate), 1)
    start = _Progress(state.partition, None, jnp.zeros((2, 2), jnp.int32), stream.seeds())
    if model.effort.scans_rows:
        pair = model.atoms.tallied
        assert pair is not None
        if model.atoms.fills:
            start = start._replace(filled=pair.with_obs(state.filled).rows.obs)
        end = _sequential_attempts(pair, model, number * model.clock.is_time_to_scan(period), start)
    elif period == 1:
        end = _single_attempts(model, number, start)
    else:
        is_due = model.clock.iteration % period == 0
        end = lax.cond(is_due, partial(_single_attempts, model, number), lambda unchanged: unchanged, start)
    moves = state.moves | {"split": end.counted[0], "merge": end.counted[1]}
    return state._replace(partition=end.partition, filled=end.filled, moves=moves)


def _single_attempts(model: SiteModel, number: int, start: _Progress) -> _Progress:
    """With even odds, splits one of the `k` clusters or merges an ordered pair of them."""

    def attempt(_: Array, progress: _Progress) -> _Progress:
        stream = RandomStream(progress.seed, block=256)
        old = progress.partition
        occupied = old.counts.sum(1) > 0
        splitting = stream.uniform() < 0.5
        source = pick(occupied, stream.uniform())
        partners = jnp.where(splitting, ~occupied, occupied & (jnp.arange(len(occupied)) != source))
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


def _sequential_attempts(
    conjugate: Conjugate, model: SiteModel, num_batches: Int[Array, ""], start: _Progress
) -> _Progress:
    """Splits the cluster of two random rows, or merges their two clusters, with the proposals of `sequential.py`.

    A batch is proposed from one state. Its attempts are then decided in turn, as if each were proposed only now, which
    holds until one is accepted; the rest are then proposed afresh. The number of attempts, their places in a batch
    and the order of the rows are fixed beforehand, since the move would not be invariant if an acceptance changed them.
    """
    num_rows = len(start.partition.labels)
    size = batch_size(num_rows)
    place = jnp.arange(size)
    first_stream = RandomStream(start.seed, block=2)
    order = random_order(first_stream, num_rows)
    start = start._replace(seed=first_stream.seeds())
    launches = model.clock.is_time_to_scan(model.effort.launch_period)
    launch_scans = effort.LAUNCH_SCANS * launches if conjugate.needs_launch else None

    def batch(progress: _Progress) -> _Progress:
        stream = RandomStream(progress.seed, block=256)
        old = progress.partition
        allocations = allocate(stream, conjugate.with_obs(progress.filled), model.atoms.rows, old, order, launch_scans)
        seeds = stream.seeds(size)
        is_pending = place >= progress.num_attempts % size
        passes_screen = (allocations.log_screen > -stream.exponential((size,))) & is_pending

        def goes_on(last: _Decision) -> Bool[Array, ""]:
            return ~last.accepted & (passes_screen & (place > last.place)).any()

        def decide_next(last: _Decision) -> _Decision:
            index = jnp.argmax(passes_screen & (place > last.place))
            stream = RandomStream(seeds[index])
            pair, proposal, filled = allocations.proposal(stream, index)
            new, accepted = _decide(stream, model, old, pair, proposal)
            return _Decision(index, new, accepted, filled)

        last = lax.while_loop(goes_on, decide_next, _Decision(jnp.array(-1), old, jnp.array(False), progress.filled))
        was_made = is_pending & (~last.accepted | (place <= last.place))
        was_accepted = last.accepted & (place == last.place)
        kinds = allocations.splitting, ~allocations.splitting
        counted = jnp.stack([count_moves(was_accepted, was_made & kind) for kind in kinds])
        partition, filled = select(last.accepted, (last.partition, last.filled), (old, progress.filled))
        return _Progress(partition, filled, progress.counted + counted, stream.seeds())

    return lax.while_loop(lambda progress: progress.num_attempts < num_batches * size, batch, start)


def _decide(
    stream: RandomStream, model: SiteModel, old: Partition, pair: Pair, proposal: Proposal
) -> tuple[Partition, Bool[Array, ""]]:
    """Returns the proposed partition and whether to accept it, given all of the ratio but the weight law's part."""
    source, target, splitting, group, _ = pair
    num_atoms, num_groups = old.counts.shape
    atom = jnp.arange(num_atoms)

    def with_pair(whole: Array, two: Array) -> Array:
        return select(atom == source, two[:1], select(atom == target, two[1:], whole))

    together = old.counts[source] + old.counts[target]
    merged = jnp.stack([together, jnp.zeros_like(together)])
    divided = count_blocks(proposal.side, model.atoms.group, 2, num_groups)
    counts = with_pair(old.counts, jnp.where(splitting, divided, merged))
    reallocation = Reallocation(old.counts, counts, source, target, group)
    latent, log_hastings = model.law.propose_latent(stream, reallocation, old.latent)
    new_and_old = jax.tree.map(lambda *both: jnp.stack(both), (counts, latent), (old.counts, old.latent))
    prior_gain = log_ratio_of_two(jax.vmap(model.law.log_prob)(*new_and_old))
    gain = prior_gain + log_hastings + jnp.where(splitting, proposal.log_gain, -proposal.log_gain)

    labels = jnp.where(splitting & (proposal.side == 1), target, source).astype(old.labels.dtype)
    labels = jnp.where(proposal.side < OUTSIDE, labels, old.labels)
    new = Partition(labels, counts, latent, jax.tree.map(with_pair, old.clusters, proposal.clusters))
    both_parts_have_rows = (divided.sum(1) > 0).all()
    return new, both_parts_have_rows & metropolis(stream, gain, together.sum())
