"""The hyper-tie move, which links, unlinks or swaps clusters of different groups.

A *block* is the rows of one group on one atom. Row by row, a large block could never leave its atom. This move picks a
block and another atom, and exchanges that group's blocks on the two, together with the group's values of the two atoms.
Every row keeps its own value and so its likelihood, and the Metropolis-Hastings ratio is

    p(partition', u') / p(partition, u) * base(atoms') / base(atoms) * q(u | partition) / q(u' | partition') * m / m'.

It leaves `p(partition, u, atoms | rows)` invariant. Conjugate atoms are integrated out, and the base then gives way to
the clusters' evidence. `q` is `WeightLaw.propose_latent`, and `m` counts the partners that a block can choose: the
other clusters, and one for all the empty atoms, which are alike. The move is not in the paper.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from furbi_numpyro.infer.gibbs.state import Partition, count_moves
from furbi_numpyro.infer.gibbs.sweep import SiteModel, SweepState, metropolis
from furbi_numpyro.internals.xla import on_cpu
from furbi_numpyro.numerics.control_flow import attempts_in_turn, short_branch
from furbi_numpyro.numerics.special import Terms, inverse_permutation, log_ratio, look_up, pick
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.weights.law import Counts, Reallocation

# An attempt costs about what a hundred rows' labels do, and there are rarely more blocks than the upper limit.
# Beside slice steps for the atoms it costs next to nothing, so those always get the most.
ROWS_PER_ATTEMPT, FEWEST_ATTEMPTS, MOST_ATTEMPTS = 100, 3, 16


def relink(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Makes several attempts, and then relabels the rows once."""
    law, (labels, counts, latent, clusters) = model.law, state.partition
    num_atoms, num_groups = counts.shape
    # Shared atoms have no part that one group could take along; a split by group and a merge do this work for them.
    if 1 in (model.atoms.base.shape[0], num_groups, num_atoms):
        return state
    atom, group = jnp.arange(num_atoms, dtype=jnp.int32), jnp.arange(num_groups)
    # Each acceptance costs an accelerator another round, which a change of names is not worth. It is no more than that
    # where the atoms are integrated out and the slots are alike. Its reverse is one too, so both may be refused.
    refuses_renaming = not on_cpu() and model.atoms.draws_exactly and law.num_atoms is None

    def clusters_from(origin: Int[Array, "atoms groups"]) -> Any:
        """`origin` says which atom's block is now on each atom."""
        return jax.tree.map(lambda x: x[origin, group], clusters)

    def attempt(carry: tuple[Counts, Any, Terms, Array], seed: Array) -> tuple[tuple, Array, Array]:
        (counts, latent, terms, origin), stream = carry, RandomStream(seed, block=16)
        source, moved = jnp.divmod(pick((counts > 0).ravel(), stream.uniform()), num_groups)
        empty = counts.sum(1) == 0
        target = pick(jnp.where(empty, 1.0, jnp.maximum(empty.sum(), 1) * (atom != source)), stream.uniform())

        def exchange(x: Array) -> Array:
            swapped = jnp.where(atom[:, None] == source, x[target], jnp.where(atom[:, None] == target, x[source], x))
            return jnp.where(group == moved, swapped, x)

        new_counts, new_origin = exchange(counts), exchange(origin)
        new_latent, hastings = law.propose_latent(
            stream, Reallocation(counts, new_counts, source, target, moved), latent
        )
        new_terms = law.log_prob(new_counts, new_latent)
        four = jnp.stack([new_origin[source], new_origin[target], origin[source], origin[target]])
        coupling = model.atoms.log_coupling(clusters_from(four))
        gain = log_ratio(new_terms, terms) + hastings + (coupling[0] - coupling[2]) + (coupling[1] - coupling[3])
        gain += jnp.log(_num_partners(counts) / _num_partners(new_counts))
        on_pair = counts[source] + counts[target]
        accepted = metropolis(stream, gain, on_pair.sum())
        # With no other group on either atom, the exchange only renames them, and is not counted.
        counted = jnp.where(group == moved, 0.0, on_pair).sum() > 0
        if refuses_renaming:
            accepted &= counted
        return (new_counts, new_latent, new_terms, new_origin), accepted, counted

    # Where the data fix the blocks, this is the only move of the partition.
    attempts = max(len(labels) // ROWS_PER_ATTEMPT, FEWEST_ATTEMPTS) if model.atoms.draws_exactly else MOST_ATTEMPTS
    attempts = min(attempts, MOST_ATTEMPTS)
    attempts = attempts if model.atoms.relabels else num_atoms
    start = counts, latent, law.log_prob(counts, latent), jnp.tile(atom[:, None], num_groups)
    (counts, latent, _, origin), accepted, counted = attempts_in_turn(attempt, start, stream.seeds(attempts))
    destination = jax.vmap(inverse_permutation, 1, 1)(origin)
    labels = short_branch(
        accepted.any(), lambda: look_up(destination.ravel(), labels * num_groups + model.atoms.group), lambda: labels
    )
    partition = Partition(labels, counts, latent, clusters_from(origin))
    return state._replace(partition=partition, moves=state.moves | {"relink": count_moves(accepted, counted)})


def _num_partners(counts: Counts) -> Float[Array, ""]:
    occupied = (counts.sum(1) > 0).sum()
    return jnp.maximum(occupied - (occupied == len(counts)), 1.0)
