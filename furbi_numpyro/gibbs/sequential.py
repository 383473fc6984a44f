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
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.gibbs.allocation_scans import Scan, Visit, scan, scan_after_launch
from furbi_numpyro.gibbs.split_proposals import OUTSIDE, Pair, Proposal, of_pair
from furbi_numpyro.gibbs.state import Partition
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.passes import standardize
from furbi_numpyro.numerics.special import inverse_permutation, pick, select, short_sum
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import Clusters, Conjugate, Tally
from furbi_numpyro.prior.atoms.likelihood import Obs, Rows

# A batch has this many attempts, which fill a vector register.
BATCH_SIZE = 16
# Under a shared base one attempt in this many takes a group's rows away, so as to make or break a hyper-tie.
BY_GROUP_EVERY = 8
# The attempts of a batch keep the missing entries of evenly spaced shares of the rows, up to this share.
MOST_KEPT = 0.5


class Allocations(NamedTuple):
    """A batch of attempts.

    Attributes:
        splitting: Whether each attempt is at a split, and not at a merge.
        log_screen: The log ratio of each one's first test; minus infinity for one that cannot be made.
        proposal: Takes a stream and an attempt's index to what its second test needs, and its completed rows.
    """

    splitting: Bool[Array, " attempts"]
    log_screen: Float[Array, " attempts"]
    proposal: Callable[[RandomStream, Int[Array, ""]], tuple[Pair, Proposal, Obs | None]]


class _Anchors(NamedTuple):
    """The two rows that start each attempt's parts, with their clusters and their groups."""

    rows: Int[Array, "2 attempts"]
    labels: Int[Array, "2 attempts"]
    groups: Int[Array, "2 attempts"]

    @property
    def splitting(self) -> Bool[Array, " attempts"]:
        """Whether the two share a cluster, so that the attempt is at a split."""
        source, other = self.labels
        return source == other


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
    """Proposes a batch of attempts, all from this partition, after so many scans of a launch.

    With `launch_scans=None`, the program has no launch at all.
    """
    labels = partition.labels
    size = batch_size(len(labels))
    anchors = _draw_anchors(stream, labels, observed.group, size)
    splitting = anchors.splitting
    is_launched = launch_scans is not None and launch_scans > 0
    blank = jax.tree.map(lambda x: jnp.zeros((3 * size, *x.shape[1:]), x.dtype), partition.clusters.statistics)
    tally = conjugate.tally(blank, observed)

    # A scan takes each attempt's anchors, for that attempt alone, and then all the rows.
    visited = jnp.concatenate([anchors.rows.ravel(), order])
    groups_share_atoms = conjugate.base.shape[0] == 1 < partition.counts.shape[1]
    visits = _visits(tally, anchors, visited, labels, observed.group, is_launched, by_group=groups_share_atoms)
    # The clusters that exist now keep their missing entries, so that the scan finds the density of those.
    existing = jnp.concatenate([~splitting, ~splitting, splitting])
    if launch_scans is None:
        end = scan(stream, tally, visits, existing, None)
    else:
        leaves_at_first = _nearer_second(observed, visited, anchors.rows)
        end = scan_after_launch(stream, tally, visits, existing, launch_scans, leaves_at_first)
    # After a launch, the last scan alone does not give an attempt's ratio, so every attempt passes the screen.
    end = end._replace(log_screen=jnp.where(is_launched, 0.0, end.log_screen))

    has_room = (partition.counts.sum(1) == 0).any()
    first_test = jnp.where(splitting, jnp.where(has_room, end.log_screen, -jnp.inf), -end.log_screen)
    turns = inverse_permutation(order)
    proposal = partial(_proposal, conjugate, tally, partition, anchors, end, tally.centres(end.tallied), turns)
    return Allocations(splitting, first_test, proposal)


def _draw_anchors(stream: RandomStream, labels: Int[Array, " rows"], group: Int[Array, " rows"], size: int) -> _Anchors:
    num_rows = len(labels)
    first = stream.integers(num_rows, (size,))
    second = (first + 1 + stream.integers(num_rows - 1, (size,))) % num_rows
    rows = jnp.stack([first, second])
    return _Anchors(rows, labels[rows], group[rows])


def _visits(
    tally: Tally,
    anchors: _Anchors,
    visited: Int[Array, " steps"],
    labels: Int[Array, " rows"],
    group: Int[Array, " rows"],
    is_launched: Bool[Array, ""] | bool,
    *,
    by_group: bool,
) -> Visit:
    """Lays out the steps of a scan. For a merge it imposes the present division, and so finds how likely that is."""
    source, other = anchors.labels
    splitting = anchors.splitting
    size = len(source)
    attempt = np.arange(size)
    step = jnp.arange(len(visited))[:, None]
    is_anchor = step < 2 * size
    label = labels[visited, None]
    is_member = ((label == source) | (label == other)) & (visited[:, None] != anchors.rows[:, None]).all(0)
    num_kept = np.tile(attempt, 3) / size * MOST_KEPT * len(labels)
    takes_a_group = by_group & (attempt % BY_GROUP_EVERY == 0) & (anchors.groups[0] != anchors.groups[1])
    return Visit(
        row=jax.tree.map(lambda leaf: leaf[visited], tally.rows),
        is_anchor=is_anchor[:, 0],
        is_inside=jnp.where(is_anchor, step % size == attempt, is_member),
        is_redrawn=is_launched | (step >= 2 * size + num_kept),
        is_imposed=is_anchor | ~splitting,
        leaves=jnp.where(is_anchor, step >= size, ~splitting & (label == other)),
        fixed_odds=jnp.where(takes_a_group, jnp.where(group[visited, None] == anchors.groups[1], 1e9, 1e-9), 0.0),
    )


def _proposal(
    conjugate: Conjugate,
    tally: Tally,
    partition: Partition,
    anchors: _Anchors,
    end: Scan,
    centres: Any,
    turns: Int[Array, " rows"],
    stream: RandomStream,
    index: Int[Array, ""],
) -> tuple[Pair, Proposal, Obs | None]:
    """Reads one attempt off the scan, with its exact ratio over the screen's. `turns` are the rows' places in it."""
    size = len(end.log_screen)
    labels = partition.labels
    source, other = anchors.labels
    splits = anchors.splitting[index]
    target = jnp.where(splits, pick(partition.counts.sum(1) == 0, stream.uniform()), other[index])
    pair = Pair(source[index], target, splits, anchors.groups[1, index], jnp.array(False))

    row = jnp.arange(len(labels))
    unless_first_anchor = jnp.where(row == anchors.rows[1, index], size + index, 2 * size + turns)
    step = jnp.where(row == anchors.rows[0, index], index, unless_first_anchor)
    is_member = (labels == pair.source) | (labels == pair.target)
    leaves = end.joined[step, size + index] > 0
    # A split ends with the scan's two parts, and a merge with all the rows in its union.
    ends_on_target = splits & leaves
    clusters = jnp.stack([jnp.where(splits, 0, 2 * size), size]) + index
    filled = None
    if tally.completed is not None:
        completed = tally.completed(end.rows)[step, :, jnp.where(ends_on_target, clusters[1], clusters[0])]
        filled = select(is_member, completed, conjugate.rows.obs)

    side = jnp.where(is_member, leaves, OUTSIDE).astype(jnp.int32)
    new_side = jnp.where(is_member, ends_on_target, OUTSIDE).astype(jnp.int32)
    statistics = conjugate.with_obs(filled).summarize(new_side, centres[clusters])
    old = of_pair(partition.clusters, pair)
    uncollapsed = conjugate.propose(stream, statistics)
    new = Clusters(statistics, old.uncollapsed if uncollapsed is None else uncollapsed)
    evidence = conjugate.log_evidence(jax.tree.map(lambda *both: jnp.concatenate(both), new, old))
    gain = (evidence[0] - evidence[2]) + (evidence[1] - evidence[3])
    log_gain = jnp.where(splits, gain, -gain) - end.log_proposal[:, index].sum() - end.log_screen[index]
    return pair, Proposal(side, log_gain, new), filled


def _nearer_second(
    observed: Rows, visited: Int[Array, " steps"], anchors: Int[Array, "2 attempts"]
) -> Bool[Array, "steps attempts"]:
    """Tells whether each row is nearer to the second anchor than to the first, in its standardised entries."""
    points = standardize(as_floats(observed.obs).reshape(len(observed.obs), -1)).T
    first, second = jnp.nan_to_num(points[:, anchors]).swapaxes(0, 1)[:, :, None]
    return short_sum(jnp.nan_to_num((2 * points[:, visited, None] - first - second) * (second - first))) > 0


def random_order(stream: RandomStream, num_rows: int) -> Int[Array, " rows"]:
    """Returns the rows from a random one on, by a random stride.

    Any order will do that ignores the partition, and this one needs no sort.
    """
    strides = jnp.asarray(_strides(num_rows))
    stride = strides[stream.integers(len(strides))]
    start = stream.integers(num_rows)
    return (start + stride * jnp.arange(num_rows, dtype=jnp.int32)) % num_rows


def _strides(num_rows: int) -> Int[np.ndarray, " strides"]:
    """Lists a few hundred strides that reach every row, and soon leave a run of like ones."""
    strides = [step for step in range(num_rows // 8, num_rows - num_rows // 8) if math.gcd(step, num_rows) == 1]
    return np.array(strides[:: len(strides) // 256 + 1], np.int32)
