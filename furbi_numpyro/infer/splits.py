"""Proposals of how to divide the rows of a cluster, each with the density that its reverse merge needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import betaln, logit
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.atoms.base import Atoms
from furbi_numpyro.atoms.conjugate import Clusters, Conjugate
from furbi_numpyro.atoms.likelihoods import of_groups
from furbi_numpyro.atoms.moments import Moments, summarize
from furbi_numpyro.atoms.rows import Rows
from furbi_numpyro.infer.state import Table, count_blocks
from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics.passes import heaviest_row, read_row, take_by_group, thin_rows
from furbi_numpyro.numerics.special import select
from furbi_numpyro.numerics.streams import RandomStream

# The launch fits two components in this many rounds.
LAUNCH_ROUNDS = 3
# How often a split follows the launch, and how often it takes one group's rows away; otherwise it is at random.
LAUNCH_SHARE, GROUP_SHARE = 0.6, 0.2
# The side of a row that is in neither cluster.
OUTSIDE = 2


class Pair(NamedTuple):
    """A split of `source` into itself and the empty `target`, or a merge of `target` into `source`.

    Attributes:
        group: A group with rows on the pair, drawn the same way in both directions.
        greedy: Lets a merge skip the cost of being reversible, to clear a start with too many clusters.
    """

    source: Int[Array, ""]
    target: Int[Array, ""]
    splitting: Bool[Array, ""]
    group: Int[Array, ""]
    greedy: Bool[Array, ""]


class Proposal(NamedTuple):
    """The divided state, whether that is the proposed or the present one.

    Attributes:
        side: 0 for the source, 1 for the target, and `OUTSIDE`.
        log_gain: The log density of the divided state over the merged one, less that of proposing this division.
        clusters: The records of the source and the target if the move is accepted.
    """

    side: Int[Array, " rows"]
    log_gain: Float[Array, ""]
    clusters: Any


def kept(stream: RandomStream, log_likelihoods: Callable[[Atoms], Array], table: Table, pair: Pair) -> Proposal:
    """The atoms stay as they are, the new one being a draw from the base, and the rows choose between the two."""
    present, atoms = _present_side(table, pair), _both(table.clusters, pair)
    sizes, inside = _both(table.counts, pair).sum(1), present < OUTSIDE
    first, second = stream.log_gamma(sizes + 1)
    log_odds = jnp.where(pair.splitting, logit(stream.uniform()), second - first)
    share = jnp.where(pair.greedy & ~pair.splitting, jax.nn.sigmoid(log_odds), 0.0)
    merged = jnp.where(share > 0, atoms[0] + share * (atoms[1] - atoms[0]), atoms[0])
    stay, leave, together = log_likelihoods(jnp.concatenate([atoms, merged[None]]))
    side = _draw_side(stream, pair, present, log_odds + leave - stay)
    mixture = jnp.logaddexp(jax.nn.log_sigmoid(-log_odds) + stay, jax.nn.log_sigmoid(log_odds) + leave)
    # The share is auxiliary: uniform for a split, and Beta for a merge, whose powers cancel those of the sides.
    log_gain = jnp.where(inside, mixture - together, 0.0).sum() - _log_random_division(side)
    return Proposal(side, log_gain, atoms.at[0].set(merged))


def integrated(stream: RandomStream, model: Conjugate, table: Table, pair: Pair) -> Proposal:
    """The rows choose by a launch, by their group or at random, and the atoms are integrated out."""
    present, clusters = _present_side(table, pair), _both(table.clusters, pair)
    merged = Moments.combine(*(jax.tree.map(lambda x, i=i: x[i], clusters.moments) for i in (0, 1)))
    kind, share, flip = stream.uniform((3,))
    launched = (kind < LAUNCH_SHARE) | (pair.greedy & ~pair.splitting)
    by_group = ~launched & (kind < LAUNCH_SHARE + GROUP_SHARE) & (table.counts.shape[1] > 1)

    atoms, log_odds = _launch(stream, model, merged, present, pair, table.counts.shape[1])
    logits = _logits(model.rows, atoms, log_odds)
    logits = jnp.where(by_group, jnp.where(model.rows.group == pair.group, 30.0, -30.0), logits)
    logits = materialize(jnp.where(launched | by_group, logits, logit(share)) * jnp.where(flip < 0.5, 1.0, -1.0))
    side = _draw_side(stream, pair, present, logits)
    # The two log sigmoids share their costly part.
    signed = jnp.where(side == OUTSIDE, 0.0, jnp.where(side == 1, logits, -logits))
    common = jnp.where(present < OUTSIDE, jnp.log(1 + jnp.exp(-jnp.minimum(jnp.abs(logits), 30.0))), 0.0).sum()
    as_drawn, flipped = (jnp.minimum(x, 0.0).sum() - common for x in (signed, -signed))
    log_division = jnp.where(
        launched | by_group, jnp.logaddexp(as_drawn, flipped) - jnp.log(2.0), _log_random_division(side)
    )

    centre = jnp.where(flip < 0.5, model.means(atoms), model.means(atoms)[::-1])
    divided = select(pair.splitting, model.moments(side, centre), clusters.moments)
    three = model.propose(stream, jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), divided, merged))
    if three.spread is not None:
        is_present = jnp.array([False, False, True]) == pair.splitting
        three = three._replace(
            spread=select(is_present, jnp.concatenate([clusters.spread, clusters.spread[:1]]), three.spread)
        )
    first, second, together = model.log_weight(three)

    result = jax.tree.map(lambda x: jnp.where(pair.splitting, x[:2], x[2:0:-1]), three)
    emptied = select(
        jnp.array([False, True]) & ~pair.splitting, jax.tree.map(jnp.zeros_like, result.moments), result.moments
    )
    spread = clusters.spread if result.spread is None else result.spread
    return Proposal(side, first + second - together - log_division, Clusters(emptied, spread))


def _launch(
    stream: RandomStream, model: Conjugate, merged: Moments, present: Int[Array, " rows"], pair: Pair, num_groups: int
) -> tuple[Atoms, Float[Array, " groups"]]:
    """Two atoms and each group's log odds for them. Unless greedy, they depend on the pair's rows only as a whole."""
    rows, blocks, present = model.rows.thinned(), thin_rows(model.blocks), thin_rows(present)
    weight = None if model.row_weight is None else thin_rows(model.row_weight)
    inside, centre = present < OUTSIDE, jnp.stack([merged.mean, merged.mean])

    variance = jnp.diagonal(merged.scatter, 0, -2, -1).sum(0) / jnp.maximum(merged.count.sum(0), 1.0)[:, None]
    points = (blocks - of_groups(merged.mean, rows.group)) * lax.rsqrt(jnp.where(variance > 0, variance, 1.0))
    points = jnp.where(jnp.isnan(points), 0.0, points).reshape(len(points), -1)
    uniform = stream.uniform((2, len(points)))
    first = ((points - read_row(heaviest_row(inside * uniform[0]), points)) ** 2).sum(1)
    second = ((points - read_row(heaviest_row(inside * first / -jnp.log(uniform[1])), points)) ** 2).sum(1)
    start = jnp.where(inside & ~(pair.greedy & ~pair.splitting), second < first, present)

    def refit(carry: tuple[Array, Atoms, Array], threshold: Array) -> tuple[tuple[Array, Atoms, Array], None]:
        side = carry[0]
        atoms = model.estimate(summarize(blocks, weight, side, rows.group, centre))
        counts = count_blocks(side, rows.group, 2, num_groups)
        # A group with few rows on the pair follows the others.
        counts += (counts.sum(1, keepdims=True) + 0.5) / (counts.sum() + 1)
        log_odds = jnp.log(counts[1] / counts[0])
        return (
            jnp.where(inside, threshold < _logits(rows, atoms, log_odds), OUTSIDE).astype(side.dtype),
            atoms,
            log_odds,
        ), None

    like = jax.eval_shape(model.estimate, jax.tree.map(lambda x: jnp.stack([x, x]), merged))
    carry = start, jnp.zeros(like.shape, like.dtype), jnp.zeros(num_groups)
    return lax.scan(refit, carry, logit(stream.uniform((LAUNCH_ROUNDS, len(points)))))[0][1:]


def _logits(rows: Rows, atoms: Atoms, log_odds: Float[Array, " groups"]) -> Float[Array, " rows"]:
    stay, leave = rows.log_probs(atoms)
    return leave - stay + take_by_group(log_odds, rows.group)


def _present_side(table: Table, pair: Pair) -> Int[Array, " rows"]:
    return jnp.where(table.labels == pair.source, 0, jnp.where(table.labels == pair.target, 1, OUTSIDE)).astype(
        jnp.int32
    )


def _draw_side(stream: RandomStream, pair: Pair, present: Int[Array, " rows"], logits: Array) -> Int[Array, " rows"]:
    leaves = stream.uniform(present.shape) < jax.nn.sigmoid(logits)
    return jnp.where(pair.splitting & (present < OUTSIDE), leaves, present)


def _log_random_division(side: Int[Array, " rows"]) -> Float[Array, ""]:
    """The log probability of the sides when a uniform share of the rows leaves."""
    return betaln((side == 0).sum() + 1.0, (side == 1).sum() + 1.0)


def _both(records: Any, pair: Pair) -> Any:
    return jax.tree.map(lambda x: jnp.stack([x[pair.source], x[pair.target]]), records)
