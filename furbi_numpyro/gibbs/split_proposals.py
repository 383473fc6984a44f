"""Proposals of how to divide the rows of a cluster, each with the density that its reverse merge needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.gibbs.state import Partition, count_blocks
from furbi_numpyro.numerics.control_flow import short_branch
from furbi_numpyro.numerics.passes import heaviest_row, read_row, take_by_group, thin_rows
from furbi_numpyro.numerics.special import gammaln, log_gamma_ratio, select
from furbi_numpyro.numerics.streams import RandomStream, Seed
from furbi_numpyro.prior.atoms.base import Clusters, Conjugate, Statistics
from furbi_numpyro.prior.atoms.likelihood import Atoms, Rows

# The launch fits two components in this many rounds. Each is a pass over the rows, and a rough fit will do.
LAUNCH_ROUNDS = 3
# This share of the splits follows the launch.
LAUNCH_SHARE = 0.6
# This share takes one group's rows away. The remaining splits are at random, which is the only kind whose reverse can
# merge two clusters that lie on top of each other.
GROUP_SHARE = 0.2
# This is the side of a row that is in neither cluster.
OUTSIDE = 2


class Pair(NamedTuple):
    """A split of `source` into itself and the empty `target`, or a merge of `target` into `source`.

    Attributes:
        group: A group with rows on the pair, drawn the same way in both directions.
        greedy: Whether a merge may skip the cost of being reversible, to clear a start with too many clusters.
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


def divide_given_atoms(
    stream: RandomStream, log_likelihoods: Callable[[Atoms], Array], partition: Partition, pair: Pair
) -> Proposal:
    """Leaves the two atoms as they are, the new one being a draw from the base, and lets each row choose between them.

    A row leaves with odds `share * likelihood(y | new) : (1 - share) * likelihood(y | old)`, for a uniform share.
    """
    present = _present_side(partition, pair)
    atoms = of_pair(partition.clusters, pair)
    sizes = of_pair(partition.counts, pair).sum(1)
    inside = present < OUTSIDE
    first, second = stream.log_gamma(sizes + 1)
    log_odds = jnp.where(pair.splitting, logit(stream.uniform()), second - first)
    share = jnp.where(pair.greedy & ~pair.splitting, jax.nn.sigmoid(log_odds), 0.0)
    merged = jnp.where(share > 0, atoms[0] + share * (atoms[1] - atoms[0]), atoms[0])
    stay, leave, together = log_likelihoods(jnp.concatenate([atoms, merged[None]]))
    side = _draw_side(stream, pair, present, log_odds + leave - stay)
    mixture = jnp.logaddexp(jax.nn.log_sigmoid(-log_odds) + stay, jax.nn.log_sigmoid(log_odds) + leave)
    # The share is an auxiliary variable. A split draws it uniformly, and a merge from the Beta law of the two sizes,
    # whose powers of the share cancel those in the probability of the sides.
    log_gain = jnp.where(inside, mixture - together, 0.0).sum() - _log_random_division(side)
    return Proposal(side, log_gain, atoms.at[0].set(merged))


def divide_conjugate(stream: RandomStream, model: Conjugate, partition: Partition, pair: Pair) -> Proposal:
    """Divides the rows by a launch, by their group or at random, with the atoms integrated out.

    A *launch* (Jain and Neal 2004) is a rough fit of two components to the pair's rows that ignores how they are now
    divided. The rows then choose a component independently, so the density of any division is a product.
    """
    present = _present_side(partition, pair)
    clusters = of_pair(partition.clusters, pair)
    merged = model.combine(*(jax.tree.map(lambda x, i=i: x[i], clusters.statistics) for i in (0, 1)))
    kind, share, flip = stream.uniform((3,))
    launched = (kind < LAUNCH_SHARE) | (pair.greedy & ~pair.splitting)
    by_group = ~launched & (kind < LAUNCH_SHARE + GROUP_SHARE) & (partition.counts.shape[1] > 1)

    atoms, log_odds = _launch(stream, model, merged, present, pair, partition.counts.shape[1])
    logits = _logits(model.rows, atoms, log_odds)
    logits = jnp.where(by_group, jnp.where(model.rows.group == pair.group, 30.0, -30.0), logits)
    logits = jnp.where(launched | by_group, logits, logit(share))
    # Either part may be the one that leaves, so a division has the mean of its two densities.
    logits = logits * jnp.where(flip < 0.5, 1.0, -1.0)
    side = _draw_side(stream, pair, present, logits)
    log_division = jnp.where(launched | by_group, _log_division_by(logits, side, present), _log_random_division(side))

    centres = jnp.where(flip < 0.5, atoms, atoms[::-1])
    divided = short_branch(pair.splitting, lambda: model.summarize(side, centres), lambda: clusters.statistics)
    # Three clusters are compared: the two parts and their union. Those of the present state keep what is not
    # integrated out of their atoms, and those of the proposed state get it from a proposal.
    statistics = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), divided, merged)
    if (uncollapsed := model.propose(stream, statistics)) is not None:
        present_three = jax.tree.map(lambda x: jnp.concatenate([x, x[:1]]), clusters.uncollapsed)
        uncollapsed = select(jnp.array([False, False, True]) == pair.splitting, present_three, uncollapsed)
    first, second, together = model.log_evidence(Clusters(statistics, uncollapsed))

    def of_source_and_target(three: Array) -> Array:
        return jnp.where(pair.splitting, three[:2], three[2:0:-1])

    statistics, uncollapsed = jax.tree.map(of_source_and_target, (statistics, uncollapsed))
    is_emptied = jnp.array([False, True]) & ~pair.splitting
    statistics = select(is_emptied, jax.tree.map(jnp.zeros_like, statistics), statistics)
    result = Clusters(statistics, clusters.uncollapsed if uncollapsed is None else uncollapsed)
    return Proposal(side, first + second - together - log_division, result)


def _launch(
    stream: RandomStream,
    model: Conjugate,
    merged: Statistics,
    present: Int[Array, " rows"],
    pair: Pair,
    num_groups: int,
) -> tuple[Atoms, Float[Array, " groups"]]:
    """Fits two atoms and each group's log odds for them, by stochastic EM from two rows that lie far apart."""
    model = type(model)(model.base, model.rows.thinned())
    present = thin_rows(present)
    rows = model.rows
    inside = present < OUTSIDE
    points = model.features(merged)
    centres = model.estimate(jax.tree.map(lambda x: jnp.stack([x, x]), merged))
    uniform = stream.uniform((2, len(points)))
    first = ((points - read_row(heaviest_row(inside * uniform[0]), points)) ** 2).sum(1)
    second = ((points - read_row(heaviest_row(inside * first / -jnp.log(uniform[1])), points)) ** 2).sum(1)
    start = jnp.where(inside & ~(pair.greedy & ~pair.splitting), second < first, present)

    def refit(carry: tuple[Array, Atoms, Array], threshold: Array) -> tuple[tuple[Array, Atoms, Array], None]:
        side, _, _ = carry
        atoms = model.estimate(model.summarize(side, centres))
        counts = count_blocks(side, rows.group, 2, num_groups)
        # A group with few rows on the pair follows the others.
        counts += (counts.sum(1, keepdims=True) + 0.5) / (counts.sum() + 1)
        log_odds = jnp.log(counts[1] / counts[0])
        side = jnp.where(inside, threshold < _logits(rows, atoms, log_odds), OUTSIDE).astype(side.dtype)
        return (side, atoms, log_odds), None

    carry = start, jnp.zeros_like(centres), jnp.zeros(num_groups)
    thresholds = logit(stream.uniform((LAUNCH_ROUNDS, len(points))))
    (_, atoms, log_odds), _ = lax.scan(refit, carry, thresholds)
    return atoms, log_odds


def _logits(rows: Rows, atoms: Atoms, log_odds: Float[Array, " groups"]) -> Float[Array, " rows"]:
    stay, leave = rows.log_probs(atoms)
    return leave - stay + take_by_group(log_odds, rows.group)


def _present_side(partition: Partition, pair: Pair) -> Int[Array, " rows"]:
    side = jnp.where(partition.labels == pair.source, 0, jnp.where(partition.labels == pair.target, 1, OUTSIDE))
    return side.astype(jnp.int32)


def _draw_side(stream: RandomStream, pair: Pair, present: Int[Array, " rows"], logits: Array) -> Int[Array, " rows"]:
    def drawn(seed: Seed) -> Array:
        leaves = RandomStream(seed, block=0).uniform(present.shape) < jax.nn.sigmoid(logits)
        return jnp.where(present < OUTSIDE, leaves, present)

    return short_branch(pair.splitting, drawn, lambda _: present, stream.seeds())


def _log_division_by(
    logits: Float[Array, " rows"], side: Int[Array, " rows"], present: Int[Array, " rows"]
) -> Float[Array, ""]:
    """Returns the log probability of the sides when the rows leave with these logits, or as often with the opposite."""
    signed = jnp.where(side == OUTSIDE, 0.0, jnp.where(side == 1, logits, -logits))
    # The two log sigmoids share their costly part.
    common = jnp.where(present < OUTSIDE, jnp.log(1 + jnp.exp(-jnp.minimum(jnp.abs(logits), 30.0))), 0.0).sum()
    as_drawn = jnp.minimum(signed, 0.0).sum() - common
    flipped = jnp.minimum(-signed, 0.0).sum() - common
    return jnp.logaddexp(as_drawn, flipped) - jnp.log(2.0)


def _log_random_division(side: Int[Array, " rows"]) -> Float[Array, ""]:
    """Returns the log probability of the sides when a uniform share of the rows leaves."""
    stay = (side == 0).sum() + 1.0
    leave = (side == 1).sum() + 1.0
    fewer = jnp.minimum(stay, leave)
    return gammaln(fewer) - log_gamma_ratio(jnp.maximum(stay, leave), fewer)


def of_pair(records: Any, pair: Pair) -> Any:
    """Picks the source's and the target's entries from arrays that have one for each atom."""
    return jax.tree.map(lambda x: jnp.stack([x[pair.source], x[pair.target]]), records)
