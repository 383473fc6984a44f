"""The hyper-tie move, which links, unlinks or swaps clusters of different groups.

A *block* is the rows of one group on one atom. Row by row, a large block could never leave its atom. This move picks a
block and another atom, and exchanges that group's blocks on the two, together with the group's values of the two atoms.
Every row keeps its own value and so its likelihood, and the Metropolis-Hastings ratio is

    p(partition', u') / p(partition, u) * base(atoms') / base(atoms) * q(u | partition) / q(u' | partition') * m / m'.

It leaves `p(partition, u, atoms | rows)` invariant. Conjugate atoms are integrated out, and the base then gives way to
the clusters' evidence. `q` is `WeightLaw.propose_latent`, and `m` counts the partners that a block can choose: the
other clusters, and one for all the empty atoms, which are alike. The move is not in the paper.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.gibbs.state import Partition, count_moves
from furbi_numpyro.gibbs.sweep import SiteModel, SweepState, metropolis
from furbi_numpyro.internals.xla import on_cpu
from furbi_numpyro.numerics.control_flow import attempts_in_turn, short_branch
from furbi_numpyro.numerics.special import Terms, inverse_permutation, log_ratio, look_up, pick
from furbi_numpyro.numerics.streams import RandomStream, Seed
from furbi_numpyro.prior.weights.law import Counts, Reallocation


class _Links(NamedTuple):
    """The state between two attempts.

    Attributes:
        log_prior: The terms of `p(partition, u)`.
        origin: For each atom and group, the atom on which its present block was when the move began.
    """

    counts: Counts
    latent: Any
    log_prior: Terms
    origin: Int[Array, "atoms groups"]


def relink(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Makes several attempts, and then relabels the rows once."""
    law = model.law
    labels, counts, latent, clusters = state.partition
    num_atoms, num_groups = counts.shape
    # Shared atoms have no part that one group could take along; a split by group and a merge do this work for them.
    if 1 in (model.atoms.base.shape[0], num_groups, num_atoms):
        return state
    atom = jnp.arange(num_atoms, dtype=jnp.int32)
    group = jnp.arange(num_groups)
    # Where the atoms are integrated out and the slots are alike, an exchange may only rename two atoms. Its acceptance
    # would cost an accelerator another round. The reverse of a renaming is one too, so both may be refused.
    refuses_renaming = not on_cpu() and model.atoms.draws_exactly and law.num_atoms is None

    def clusters_from(origin: Int[Array, "atoms groups"]) -> Any:
        return jax.tree.map(lambda leaf: leaf[origin, group], clusters)

    def attempt(old: _Links, seed: Seed) -> tuple[_Links, Bool[Array, ""], Bool[Array, ""]]:
        stream = RandomStream(seed, block=16)
        source, moved = jnp.divmod(pick((old.counts > 0).ravel(), stream.uniform()), num_groups)
        empty = old.counts.sum(1) == 0
        target = pick(jnp.where(empty, 1.0, jnp.maximum(empty.sum(), 1) * (atom != source)), stream.uniform())

        def exchange(x: Array) -> Array:
            swapped = jnp.where(atom[:, None] == source, x[target], jnp.where(atom[:, None] == target, x[source], x))
            return jnp.where(group == moved, swapped, x)

        counts = exchange(old.counts)
        origin = exchange(old.origin)
        reallocation = Reallocation(old.counts, counts, source, target, moved)
        latent, log_hastings = law.propose_latent(stream, reallocation, old.latent)
        new = _Links(counts, latent, law.log_prob(counts, latent), origin)

        after_and_before = jnp.stack([origin[source], origin[target], old.origin[source], old.origin[target]])
        coupling = model.atoms.log_coupling(clusters_from(after_and_before))
        gain = log_ratio(new.log_prior, old.log_prior) + log_hastings
        gain = gain + (coupling[0] - coupling[2]) + (coupling[1] - coupling[3])
        gain += jnp.log(_num_partners(old.counts) / _num_partners(counts))
        on_pair = old.counts[source] + old.counts[target]
        accepted = metropolis(stream, gain, on_pair.sum())
        # With no other group on either atom, the exchange only renames them, and is not counted.
        changes_ties = jnp.where(group == moved, 0.0, on_pair).sum() > 0
        if refuses_renaming:
            accepted &= changes_ties
        return new, accepted, changes_ties

    start = _Links(counts, latent, law.log_prob(counts, latent), jnp.tile(atom[:, None], num_groups))
    end, accepted, counted = attempts_in_turn(attempt, start, stream.seeds(model.effort.relinks))
    destination = jax.vmap(inverse_permutation, 1, 1)(end.origin)

    def relabelled() -> Int[Array, " rows"]:
        return look_up(destination.ravel(), labels * num_groups + model.atoms.group)

    new_labels = short_branch(accepted.any(), relabelled, lambda: labels)
    partition = Partition(new_labels, end.counts, end.latent, clusters_from(end.origin))
    return state._replace(partition=partition, moves=state.moves | {"relink": count_moves(accepted, counted)})


def _num_partners(counts: Counts) -> Float[Array, ""]:
    occupied = (counts.sum(1) > 0).sum()
    return jnp.maximum(occupied - (occupied == len(counts)), 1.0)
