"""Proposals of splits and merges that are made row by row, a batch of them in the same scans.

An attempt draws two rows, its *anchors*. If they share a cluster it proposes to split that, and otherwise to merge
their two. Each anchor starts a part, and the other rows join in a random order, each a part in proportion to its size
times the row's predictive density there. This is sequential allocation (Dahl and Newcomb 2022). For a merge the same
scan finds how likely the present division would be. An attempt thus has three clusters, the two parts and their union,
and one tally holds those of all the attempts.

Missing entries that were drawn for the present clusters would hold the rows in those, so they are redrawn from the same
predictive laws (Kong, Liu and Wong 1994). The first rows keep theirs, since few rows predict badly.

In many columns the first rows cannot show how to divide the others. So some batches start from a *launch* (Jain and
Neal 2004): the rows go to their nearer anchor, and several scans then reseat them. Only the last of those proposes.

A single scan also gives each attempt's ratio under a Dirichlet process of mass one. That serves as a *screen*: only an
attempt that passes a Metropolis test of it is tested again, with the exact ratio over the screen's (Christen and Fox
2005). So the tally need not be exact.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.atoms.base import Clusters, Conjugate, Tally
from furbi_numpyro.atoms.likelihood import Obs, Rows
from furbi_numpyro.infer.gibbs.split_proposals import OUTSIDE, Pair, Proposal, of_pair
from furbi_numpyro.infer.gibbs.state import Partition
from furbi_numpyro.internals.xla import materialize, num_shards, on_cpu
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.passes import standardize
from furbi_numpyro.numerics.special import inverse_permutation, pick, select, short_sum
from furbi_numpyro.numerics.streams import RandomStream

# So many attempts fill a vector register.
BATCH_SIZE = 16
# A scan visits the rows one at a time, which suits neither more than these nor an accelerator.
MOST_SCANNED_ROWS = 20_000
# Under a shared base one attempt in so many takes a group's rows away, so as to make or break a hyper-tie.
BY_GROUP_EVERY = 8
# The attempts of a batch keep the missing entries of evenly spaced shares of the rows, up to this one.
MOST_KEPT = 0.5
# A launch makes so many scans before the one that proposes.
LAUNCH_SCANS = 8


class Allocations(NamedTuple):
    """A batch of attempts.

    Attributes:
        log_screen: The log ratio of each one's first test; minus infinity for one that cannot be made.
        proposal: From a stream and an attempt's index, what its second test needs, and its completed rows.
    """

    splitting: Bool[Array, " attempts"]
    log_screen: Float[Array, " attempts"]
    proposal: Callable[[RandomStream, Int[Array, ""]], tuple[Pair, Proposal, Obs | None]]


class _Step(NamedTuple):
    """What a scan reads at one step, which is a row's; with a leading axis, at all of them.

    Attributes:
        inside: Which attempts the row is part of.
        redrawn: In which of the three times as many clusters its missing entries are not held fixed.
        side: Its part, where that is `imposed` and not drawn. True is the part of the second anchor.
        odds: Where positive, these take the place of the parts' sizes.
    """

    row: Any
    is_anchor: Bool[Array, ""]
    inside: Bool[Array, " attempts"]
    redrawn: Bool[Array, " clusters"]
    imposed: Bool[Array, " attempts"]
    side: Bool[Array, " attempts"]
    odds: Float[Array, " attempts"]


class _Scan(NamedTuple):
    """The end of a scan.

    Attributes:
        carried: The tally's.
        change: The clusters that each step's row joined, and `rows` that row as the tally had it then.
        log_proposal: At each step, the log density of the draws for the parts, less that of those for their union.
    """

    log_screen: Float[Array, " attempts"]
    sizes: Float[Array, " clusters"]
    carried: Any
    change: Float[Array, "steps clusters"]
    rows: Any
    log_proposal: Float[Array, "steps attempts"]


def suits_a_scan(num_rows: int) -> bool:
    """Tells whether so many rows, on the present devices, can be visited one at a time."""
    return 1 < num_rows <= MOST_SCANNED_ROWS and on_cpu() and num_shards() == 1


def batch_size(num_rows: int) -> int:
    """Counts the attempts of a batch. Each adds two steps to a scan, so very few rows get fewer."""
    return min(BATCH_SIZE, num_rows)


def allocate(
    stream: RandomStream,
    conjugate: Conjugate,
    observed: Rows,
    partition: Partition,
    order: Int[Array, " rows"],
    launch_scans: Int[Array, ""] | None,
) -> Allocations:
    """Proposes a batch of attempts, all from this partition, after so many scans of a launch; None is never any."""
    labels, num_rows, size = partition.labels, len(partition.labels), batch_size(len(partition.labels))
    first = stream.integers(num_rows, (size,))
    anchors = jnp.stack([first, (first + 1 + stream.integers(num_rows - 1, (size,))) % num_rows])
    (source, other), groups, lane = labels[anchors], observed.group[anchors], np.arange(size)
    splitting, empty, launched = (
        source == other,
        partition.counts.sum(1) == 0,
        launch_scans is not None and launch_scans > 0,
    )
    blank = jax.tree.map(lambda x: jnp.zeros((3 * size, *x.shape[1:]), x.dtype), partition.clusters.statistics)
    tally = conjugate.tally(blank, observed)

    # A scan takes each attempt's anchors, for that attempt alone, and then all the rows.
    visited, step = jnp.concatenate([anchors.ravel(), order]), jnp.arange(2 * size + num_rows)[:, None]
    is_anchor, label, group = step < 2 * size, labels[visited, None], observed.group[visited, None]
    inside = ((label == source) | (label == other)) & (visited[:, None] != anchors[:, None]).all(0)
    shared = conjugate.base.shape[0] == 1 < partition.counts.shape[1]
    by_group = shared & (lane % BY_GROUP_EVERY == 0) & (groups[0] != groups[1])
    steps = _Step(
        row=jax.tree.map(lambda x: x[visited], tally.rows),
        is_anchor=is_anchor[:, 0],
        inside=jnp.where(is_anchor, step % size == lane, inside),
        redrawn=launched | (step >= 2 * size + np.tile(lane, 3) / size * MOST_KEPT * num_rows),
        imposed=is_anchor | ~splitting,
        side=jnp.where(is_anchor, step >= size, ~splitting & (label == other)),
        odds=jnp.where(by_group, jnp.where(group == groups[1], 1e9, 1e-9), 0.0),
    )
    # The clusters that exist now keep their missing entries, so that the scan finds the density of those.
    existing = jnp.concatenate([~splitting, ~splitting, splitting])
    if launch_scans is None:
        end = _scan(stream, tally, steps, existing, None)
    else:
        end = _scan_after_launch(
            stream, tally, steps, existing, launch_scans, _nearer_second(observed, visited, anchors)
        )
    log_screen, centres = jnp.where(launched, 0.0, end.log_screen), tally.centres(end.carried)
    places = inverse_permutation(order)

    def proposal(stream: RandomStream, index: Int[Array, ""]) -> tuple[Pair, Proposal, Obs | None]:
        splits, row = splitting[index], jnp.arange(num_rows)
        target = jnp.where(splits, pick(empty, stream.uniform()), other[index])
        pair = Pair(source[index], target, splits, groups[1, index], jnp.array(False))
        at = jnp.where(
            row == anchors[0, index], index, jnp.where(row == anchors[1, index], size + index, 2 * size + places)
        )
        member, leaves = (labels == pair.source) | (labels == pair.target), end.change[at, size + index] > 0
        # A merge puts all the rows on the source.
        new_side, clusters = splits & leaves, jnp.stack([jnp.where(splits, 0, 2 * size), size]) + index
        filled = None
        if tally.completed is not None:
            filled = tally.completed(end.rows)[at, :, jnp.where(new_side, clusters[1], clusters[0])]
            filled = select(member, filled, conjugate.rows.obs)
        side, new_side = (jnp.where(member, x, OUTSIDE).astype(jnp.int32) for x in (leaves, new_side))
        statistics = conjugate.with_obs(filled).summarize(new_side, centres[clusters])
        old, uncollapsed = of_pair(partition.clusters, pair), conjugate.propose(stream, statistics)
        new = Clusters(statistics, old.uncollapsed if uncollapsed is None else uncollapsed)
        evidence = conjugate.log_evidence(jax.tree.map(lambda *x: jnp.concatenate(x), new, old))
        gain = (evidence[0] - evidence[2]) + (evidence[1] - evidence[3])
        log_gain = jnp.where(splits, gain, -gain) - end.log_proposal[:, index].sum() - log_screen[index]
        return pair, Proposal(side, log_gain, new), filled

    first_test = jnp.where(splitting, jnp.where(empty.any(), log_screen, -jnp.inf), -log_screen)
    return Allocations(splitting, first_test, proposal)


def _scan(
    stream: RandomStream, tally: Tally, steps: _Step, keep: Bool[Array, " clusters"], last: _Scan | None
) -> _Scan:
    """Lets each row leave the clusters that it joined in the `last` scan, if any, and join a part and the union."""
    num_steps, size = steps.inside.shape

    def visit(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (log_screen, sizes, carried), (step, uniforms, joined) = carry, inputs
        if joined is not None:
            sizes, carried = sizes - joined[0], tally.move(carried, -joined[0], joined[1])
        noise = materialize(jnp.concatenate([uniforms[1:]] * 3, 1))
        prediction = tally.predict(carried, step.row, noise, keep | ~step.redrawn)
        log_density = prediction.log_density + jnp.where(step.redrawn, 0.0, prediction.log_completion)
        stay, leave, union = jnp.split(materialize(log_density), 3)
        share = sizes[size : 2 * size] / sizes[2 * size :]
        odds = jnp.where(step.odds > 0, step.odds, share / (1 - share))
        odds = materialize(odds * jnp.exp(jnp.clip(leave - stay, -40.0, 40.0)))
        side = jnp.where(step.imposed, step.side, uniforms[0] * (1 + odds) < odds)
        log_proposal = jnp.log(jnp.where(step.is_anchor, 1.0, jnp.where(side, odds, 1.0) / (1 + odds)))
        log_prior = jnp.log(jnp.where(step.is_anchor | (step.odds > 0), 1.0, jnp.where(side, share, 1 - share)))
        log_screen += jnp.where(step.inside, jnp.where(side, leave, stay) - union + log_prior - log_proposal, 0.0)
        if tally.completed is not None:
            stay, leave, union = jnp.split(materialize(jnp.where(step.redrawn, prediction.log_completion, 0.0)), 3)
            log_proposal += jnp.where(side, leave, stay) - union
        change = materialize(as_floats(jnp.concatenate([step.inside & ~side, step.inside & side, step.inside])))
        carry = log_screen, sizes + change, tally.move(carried, change, prediction.row)
        return carry, (change, prediction.row, jnp.where(step.inside, log_proposal, 0.0))

    start = jnp.zeros(size), *((jnp.zeros(3 * size), tally.start) if last is None else (last.sizes, last.carried))
    inputs = steps, stream.uniform((num_steps, 1 + tally.num_uniforms, size)), last and (last.change, last.rows)
    end, outputs = lax.scan(visit, start, inputs)
    return _Scan(*end, *outputs)


def _scan_after_launch(
    stream: RandomStream,
    tally: Tally,
    steps: _Step,
    keep: Bool[Array, " clusters"],
    launch_scans: Int[Array, ""],
    first_side: Bool[Array, "steps attempts"],
) -> _Scan:
    """The launch's scans know nothing of the present division, nor of the present values of the missing entries."""
    seeds, is_anchor = stream.seeds(LAUNCH_SCANS + 1), steps.is_anchor[:, None]

    def scan(index: Array, last: _Scan) -> _Scan:
        proposing = index == launch_scans
        imposed = jnp.where(proposing, steps.imposed, is_anchor | (index == 0))
        these = steps._replace(imposed=imposed, side=jnp.where(proposing | is_anchor, steps.side, first_side))
        return _scan(RandomStream(seeds[index]), tally, these, keep & proposing, last)

    row, noise = jax.tree.map(lambda x: x[0], steps.row), jnp.zeros((tally.num_uniforms, 1))
    like = jax.eval_shape(lambda: tally.predict(tally.start, row, noise, keep).row)
    rows = jax.tree.map(lambda x, like: jnp.broadcast_to(x, (len(x), *like.shape)), steps.row, like)
    nothing, log_proposal = jnp.zeros(steps.redrawn.shape), jnp.zeros(steps.inside.shape)
    return lax.fori_loop(
        0, launch_scans + 1, scan, _Scan(log_proposal[0], nothing[0], tally.start, nothing, rows, log_proposal)
    )


def _nearer_second(
    observed: Rows, visited: Int[Array, " steps"], anchors: Int[Array, "2 attempts"]
) -> Bool[Array, "steps attempts"]:
    points = standardize(as_floats(observed.obs).reshape(len(observed.obs), -1)).T
    first, second = jnp.nan_to_num(points[:, anchors]).swapaxes(0, 1)[:, :, None]
    return short_sum(jnp.nan_to_num((2 * points[:, visited, None] - first - second) * (second - first))) > 0


def random_order(stream: RandomStream, num_rows: int) -> Int[Array, " rows"]:
    """Returns the rows from a random one on, by a random stride.

    Any order will do that ignores the partition, and this one needs no sort.
    """
    strides = jnp.asarray(_strides(num_rows))
    stride, start = strides[stream.integers(len(strides))], stream.integers(num_rows)
    return (start + stride * jnp.arange(num_rows, dtype=jnp.int32)) % num_rows


def _strides(num_rows: int) -> Int[np.ndarray, " strides"]:
    """Lists a few hundred strides that reach every row, and soon leave a run of like ones."""
    strides = [step for step in range(num_rows // 8, num_rows - num_rows // 8) if math.gcd(step, num_rows) == 1]
    return np.array(strides[:: len(strides) // 256 + 1], np.int32)
