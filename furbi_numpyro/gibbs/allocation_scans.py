"""The scans in which rows join one of two parts, for a whole batch of attempts at a split or a merge at once.

A row joins a part with odds `size of the part * p(y | part)`. Every attempt has three clusters: the part that *stays*
with its first anchor, the part that *leaves* with its second, and their union. An axis of clusters has those of all
the attempts in that order, kind by kind. `sequential.py` says what the scans are for.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.gibbs import effort
from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import Tally

# A row's log odds from its densities are held within this bound, so that the odds stay finite in float32.
LARGEST_LOG_ODDS = 40.0

ByAttempt = Float[Array, " attempts"]


class Visit(NamedTuple):
    """What a scan reads of the row that it visits at one step; with a leading axis, at all of its steps.

    Attributes:
        row: The row as the tally takes it.
        is_anchor: Whether this step starts a part.
        is_inside: Whether the row is part of each attempt.
        is_redrawn: Whether its missing entries are not held fixed, in each cluster.
        is_imposed: Whether its part is given by `leaves`, and not drawn.
        leaves: Whether it is imposed on the part of the second anchor.
        fixed_odds: Where they are positive, these take the place of the ratio of the parts' sizes.
    """

    row: Any
    is_anchor: Bool[Array, ""]
    is_inside: Bool[Array, " attempts"]
    is_redrawn: Bool[Array, " clusters"]
    is_imposed: Bool[Array, " attempts"]
    leaves: Bool[Array, " attempts"]
    fixed_odds: ByAttempt


class Scan(NamedTuple):
    """The end of a scan.

    Attributes:
        log_screen: Each attempt's log ratio for a split, under a Dirichlet process of mass one.
        sizes: The rows in each cluster.
        tallied: The clusters' running statistics after the last row.
        joined: For each step, one for the clusters that its row joined, and zero for the others.
        rows: Each step's row as the tally had it then, with its missing entries in each cluster.
        log_proposal: At each step, the log density of the draws for the parts, less that of those for their union.
    """

    log_screen: ByAttempt
    sizes: Float[Array, " clusters"]
    tallied: Any
    joined: Float[Array, "steps clusters"]
    rows: Any
    log_proposal: Float[Array, "steps attempts"]


def scan(stream: RandomStream, tally: Tally, visits: Visit, keep: Bool[Array, " clusters"], last: Scan | None) -> Scan:
    """Lets each row leave the clusters that it joined in the `last` scan, if any, and join a part and the union.

    The clusters that are marked in `keep` take the rows' missing entries as they are, and find their density.
    """
    num_steps, num_attempts = visits.is_inside.shape
    if last is None:
        start = jnp.zeros(num_attempts), jnp.zeros(3 * num_attempts), tally.start
    else:
        start = jnp.zeros(num_attempts), last.sizes, last.tallied
    uniforms = stream.uniform((num_steps, 1 + tally.num_uniforms, num_attempts))
    earlier = None if last is None else (last.joined, last.rows)
    end, by_step = lax.scan(partial(_visit, tally, keep), start, (visits, uniforms, earlier))
    return Scan(*end, *by_step)


def scan_after_launch(
    stream: RandomStream,
    tally: Tally,
    visits: Visit,
    keep: Bool[Array, " clusters"],
    launch_scans: Int[Array, ""],
    leaves_at_first: Bool[Array, "steps attempts"],
) -> Scan:
    """Makes the scans of a launch, which know nothing of the present division or missing entries, and then one more."""
    seeds = stream.seeds(effort.LAUNCH_SCANS + 1)
    is_anchor = visits.is_anchor[:, None]

    def one_scan(index: Int[Array, ""], last: Scan) -> Scan:
        is_proposing = index == launch_scans
        is_imposed = jnp.where(is_proposing, visits.is_imposed, is_anchor | (index == 0))
        leaves = jnp.where(is_proposing | is_anchor, visits.leaves, leaves_at_first)
        these = visits._replace(is_imposed=is_imposed, leaves=leaves)
        return scan(RandomStream(seeds[index]), tally, these, keep & is_proposing, last)

    return lax.fori_loop(0, launch_scans + 1, one_scan, _empty_scan(tally, visits, keep))


def _visit(tally: Tally, keep: Bool[Array, " clusters"], carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
    """Puts one row in a part and in the union, for every attempt that it is inside."""
    log_screen, sizes, tallied = carry
    visit, uniforms, earlier = inputs
    if earlier is not None:
        was_in, as_it_was = earlier
        sizes -= was_in
        tallied = tally.move(tallied, -was_in, as_it_was)

    # The row's density in each cluster includes that of any missing entries which it keeps.
    noise = materialize(jnp.concatenate([uniforms[1:]] * 3, 1))
    prediction = tally.predict(tallied, visit.row, noise, keep | ~visit.is_redrawn)
    log_density = prediction.log_density + jnp.where(visit.is_redrawn, 0.0, prediction.log_completion)
    log_if_staying, log_if_leaving, log_in_union = jnp.split(materialize(log_density), 3)

    # It leaves with odds of the parts' sizes times its densities there.
    _, size_leaving, size_of_union = jnp.split(sizes, 3)
    share = size_leaving / size_of_union
    prior_odds = jnp.where(visit.fixed_odds > 0, visit.fixed_odds, share / (1 - share))
    log_bayes_factor = jnp.clip(log_if_leaving - log_if_staying, -LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)
    odds = materialize(prior_odds * jnp.exp(log_bayes_factor))
    leaves = jnp.where(visit.is_imposed, visit.leaves, uniforms[0] * (1 + odds) < odds)

    # The screen gains p(y | part) / p(y | union) times the prior chance of that part, over the chance of proposing it.
    log_proposal = jnp.log(jnp.where(visit.is_anchor, 1.0, jnp.where(leaves, odds, 1.0) / (1 + odds)))
    has_no_prior = visit.is_anchor | (visit.fixed_odds > 0)
    log_prior = jnp.log(jnp.where(has_no_prior, 1.0, jnp.where(leaves, share, 1 - share)))
    log_in_part = jnp.where(leaves, log_if_leaving, log_if_staying)
    log_screen += jnp.where(visit.is_inside, log_in_part - log_in_union + log_prior - log_proposal, 0.0)
    if tally.completed is not None:
        log_proposal += _log_ratio_of_completions(jnp.where(visit.is_redrawn, prediction.log_completion, 0.0), leaves)

    is_inside = visit.is_inside
    joined = materialize(as_floats(jnp.concatenate([is_inside & ~leaves, is_inside & leaves, is_inside])))
    carry = log_screen, sizes + joined, tally.move(tallied, joined, prediction.row)
    return carry, (joined, prediction.row, jnp.where(is_inside, log_proposal, 0.0))


def _log_ratio_of_completions(log_completion: Float[Array, " clusters"], leaves: Bool[Array, " attempts"]) -> ByAttempt:
    """Returns the log density of the entries that were drawn in the row's part, less that of those in the union."""
    if_staying, if_leaving, in_union = jnp.split(materialize(log_completion), 3)
    return jnp.where(leaves, if_leaving, if_staying) - in_union


def _empty_scan(tally: Tally, visits: Visit, keep: Bool[Array, " clusters"]) -> Scan:
    """Returns the end of a scan in which no row joined anything."""
    row = jax.tree.map(lambda leaf: leaf[0], visits.row)
    noise = jnp.zeros((tally.num_uniforms, 1))
    like = jax.eval_shape(lambda: tally.predict(tally.start, row, noise, keep).row)
    rows = jax.tree.map(lambda leaf, like: jnp.broadcast_to(leaf, (len(leaf), *like.shape)), visits.row, like)
    joined = jnp.zeros(visits.is_redrawn.shape)
    log_proposal = jnp.zeros(visits.is_inside.shape)
    return Scan(log_proposal[0], joined[0], tally.start, joined, rows, log_proposal)
