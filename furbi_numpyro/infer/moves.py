"""Metropolis moves of whole blocks of rows, which all the samplers share.

The target is the law of the partition, in which empty atoms are alike; so a move picks an empty atom uniformly, and
that choice has no part in its ratio.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.infer.cluster_models import ClusterModel
from furbi_numpyro.infer.splits import OUTSIDE, Pair
from furbi_numpyro.infer.state import Clock, Table, count_blocks
from furbi_numpyro.numerics.special import Terms, log_ratio, pick, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.weights.law import Counts, Reallocation, WeightLaw


def relink(stream: RandomStream, law: WeightLaw, model: ClusterModel, table: Table, attempts: int) -> Table:
    """Links, unlinks and swaps hyper-ties: two atoms exchange one group's rows, and that group's values with them."""
    num_atoms, num_groups = table.counts.shape
    atom, group = jnp.arange(num_atoms, dtype=jnp.int32), jnp.arange(num_groups)

    def gather(origin: Int[Array, "atoms groups"]) -> object:
        return jax.tree.map(lambda x: x[origin, group], table.clusters)

    def attempt(carry: tuple[Counts, object, Terms, Array], seed: Array) -> tuple[tuple, None]:
        counts, latent, terms, origin = carry
        stream = RandomStream(seed, block=16)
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
        coupling = model.log_coupling(gather(four))
        gain = log_ratio(new_terms, terms) + hastings + (coupling[0] - coupling[2]) + (coupling[1] - coupling[3])
        gain += jnp.log(_num_partners(counts) / _num_partners(new_counts))
        accepted = _accept(stream, gain, counts[source].sum() + counts[target].sum())
        return select(accepted, (new_counts, new_latent, new_terms, new_origin), carry), None

    # `origin` says which atom's block is now on each atom, so that the rows are relabelled once.
    start = table.counts, table.latent, law.log_prob(table.counts, table.latent), jnp.tile(atom[:, None], num_groups)
    counts, latent, _, origin = lax.scan(attempt, start, stream.seeds(attempts))[0]
    destination = jnp.argsort(origin, 0).astype(origin.dtype) if num_atoms > 64 else _inverse(origin)
    return Table(destination[table.labels, model.group], counts, latent, gather(origin))


def split_merge(stream: RandomStream, law: WeightLaw, model: ClusterModel, table: Table, clock: Clock) -> Table:
    """Splits a cluster in two or merges two into one, `model.split_rate` times a sweep."""
    num_atoms, num_groups = table.counts.shape
    atom = jnp.arange(num_atoms)
    seeds = stream.seeds(max(int(model.split_rate), 1))

    def attempt(index: Array | int, table: Table) -> Table:
        stream = RandomStream(seeds[index], block=256)
        occupied = table.counts.sum(1) > 0
        splitting, source = stream.uniform() < 0.5, pick(occupied, stream.uniform())
        partners = jnp.where(splitting, ~occupied, occupied & (atom != source))
        target = pick(partners, stream.uniform())
        together = table.counts[source] + table.counts[target]
        pair = Pair(source, target, splitting, pick(together > 0, stream.uniform()), clock.searching)
        proposal = model.split(stream, table, pair)

        def put(whole: Array, two: Array) -> Array:
            return select(atom == source, two[:1], select(atom == target, two[1:], whole))

        divided = count_blocks(proposal.side, model.group, 2, num_groups)
        counts = put(table.counts, jnp.where(splitting, divided, jnp.stack([together, jnp.zeros_like(together)])))
        latent, hastings = law.propose_latent(
            stream, Reallocation(table.counts, counts, source, target, pair.group), table.latent
        )
        both = jax.vmap(law.log_prob)(
            *jax.tree.map(lambda *x: jnp.stack(x), (counts, latent), (table.counts, table.latent))
        )
        prior_gain = log_ratio({name: x[0] for name, x in both.items()}, {name: x[1] for name, x in both.items()})
        # A split picks one of k clusters, and its merge one of the (k + 1) k ordered pairs.
        split_gain = proposal.log_gain - jnp.log(occupied.sum() + splitting)
        gain = prior_gain + hastings + jnp.where(splitting, split_gain, -split_gain)
        accepted = partners.any() & (divided.sum(1) > 0).all() & _accept(stream, gain, together.sum())

        labels = jnp.where(splitting & (proposal.side == 1), target, source).astype(table.labels.dtype)
        labels = jnp.where(proposal.side < OUTSIDE, labels, table.labels)
        return select(
            accepted, Table(labels, counts, latent, jax.tree.map(put, table.clusters, proposal.clusters)), table
        )

    if model.split_rate >= 1:
        return lax.fori_loop(0, len(seeds), attempt, table)
    return lax.cond(clock.iteration % round(1 / model.split_rate) == 0, partial(attempt, 0), lambda table: table, table)


def _inverse(permutations: Int[Array, "atoms groups"]) -> Int[Array, "atoms groups"]:
    atom = jnp.arange(len(permutations), dtype=permutations.dtype)
    return jnp.where(permutations == atom[:, None, None], atom[:, None], 0).sum(1, dtype=atom.dtype)


def _num_partners(counts: Counts) -> Float[Array, ""]:
    """The other clusters, and one more for all the empty atoms."""
    occupied = (counts.sum(1) > 0).sum()
    return jnp.maximum(occupied - (occupied == len(counts)), 1.0)


def _accept(stream: RandomStream, gain: Float[Array, ""], rows: Float[Array, ""]) -> Bool[Array, ""]:
    """The Metropolis test. A ratio that rounding could decide is refused, in both directions alike.

    The gain is a difference of terms of the order of `rows log(rows)`, which matters in float32 from some 50,000 rows.
    """
    rounding = jnp.finfo(gain.dtype).eps * rows * jnp.log(rows + 1)
    return (gain > -stream.exponential()) & ((rounding < 0.06) | (jnp.abs(gain) > 6 * rounding))
