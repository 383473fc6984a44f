"""One sweep of each sampler over a FuRBI site, as a pure function of a seed and arrays."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.atoms.base import Atoms
from furbi_numpyro.atoms.rows import labels_from
from furbi_numpyro.atoms.tallies import Tally
from furbi_numpyro.infer.cluster_models import ClusterModel
from furbi_numpyro.infer.moves import relink, split_merge
from furbi_numpyro.infer.seating import seat_rows
from furbi_numpyro.infer.state import Clock, Measure, SiteState, Table, count_blocks
from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics.passes import take_by_group
from furbi_numpyro.numerics.streams import RandomStream, Seed
from furbi_numpyro.weights.law import Counts, Representation, WeightLaw, Weights
from furbi_numpyro.weights.truncation import truncation_error

# With few rows the rest of a sweep costs far more than the weights and the labels do, while the clusters' sizes only
# drift from one draw of them to the next. So up to this many rows times atoms, a sweep draws them several times.
SMALL_PASS, PASSES_OF_FEW_ROWS = 12_288, 4

Sweep = Callable[[Seed, WeightLaw, ClusterModel, Table, Clock], tuple[SiteState, Counts, Measure]]


def conditional(
    representation: Representation, seed: Seed, law: WeightLaw, model: ClusterModel, table: Table, clock: Clock
) -> tuple[SiteState, Counts, Measure]:
    """Draws the measure given the partition, and then all the labels at once given the measure (S4.2 and S4.3)."""
    stream = RandomStream(seed, block=256)
    table = _move_blocks(stream, law, model, table, clock)
    atoms = model.draw_atoms(stream, table)
    if not model.relabels:
        weights = law.posterior_weights(stream, table.counts, table.latent, representation)
        return SiteState(table.labels, atoms, weights.latent), table.counts, _measure(atoms, weights, table.counts)

    def relabel(stream: RandomStream, table: Table, log_likelihoods: Array | None) -> tuple[Table, Weights]:
        weights = law.posterior_weights(stream, table.counts, table.latent, representation)
        labels = _draw_labels(stream, model, atoms, log_likelihoods, weights, table.labels)
        return Table(labels, count_blocks(labels, model.group, *table.counts.shape), weights.latent, None), weights

    if len(table.labels) * len(atoms) <= SMALL_PASS:
        table, weights, order = _repeat(stream, relabel, table._replace(clusters=None), model.log_likelihoods(atoms))
        atoms = atoms[order]
    else:
        table, weights = relabel(stream, table, None)
    measure = _measure(model.project(atoms), weights, table.counts, truncated=law.num_atoms is None)
    return SiteState(table.labels, atoms, table.latent), table.counts, measure


def marginal(
    seed: Seed, law: WeightLaw, model: ClusterModel, table: Table, clock: Clock
) -> tuple[SiteState, Counts, Measure]:
    """Seats the rows one by one with the weights integrated out, and then draws a measure to report (Theorem 1)."""
    stream = RandomStream(seed, block=256)
    table = _move_blocks(stream, law, model, table, clock)
    overflowed = (table.counts.sum(1) > 0).all()
    if model.collapsed is not None:
        before = table.clusters.moments
        centre = jnp.where(before.count[..., None] > 0, before.mean, 0.0)
        table, overflowed = _reseat(stream, law, model, model.collapsed.tally(before, centre), table)
        clusters = table.clusters._replace(moments=model.collapsed.moments(table.labels, centre))
        atoms = model.draw_atoms(stream, table._replace(clusters=clusters))
    else:
        atoms = model.draw_atoms(stream, table)
        if model.relabels:
            table, overflowed = _reseat(stream, law, model, Tally(model.log_likelihoods(atoms)), table)
    weights = law.posterior_weights(stream, table.counts, table.latent, law.cheapest_representation)
    measure = _measure(model.project(atoms), weights, table.counts)
    measure = measure._replace(truncation_error=overflowed.astype(measure.truncation_error.dtype))
    return SiteState(table.labels, atoms, weights.latent), table.counts, measure


def _move_blocks(stream: RandomStream, law: WeightLaw, model: ClusterModel, table: Table, clock: Clock) -> Table:
    num_rows, (num_atoms, num_groups) = len(table.labels), table.counts.shape
    latent = law.update_latent(stream, table.counts, table.latent, num_rows)
    table = table._replace(latent=latent, clusters=model.refresh(stream, table.clusters, table.counts))
    if model.relabels and num_atoms > 1:
        table = split_merge(stream, law, model, table, clock)
    # Shared atoms have no part that one group could take along; a split by group and a merge do this work for them.
    if model.base.shape[0] > 1 and num_groups > 1 and num_atoms > 1:
        attempts = min(max(num_rows // 100, 1), 16) if model.relabels else num_atoms
        table = relink(stream, law, model, table, attempts)
    return table


def _repeat(
    stream: RandomStream,
    relabel: Callable[[RandomStream, Table, Array], tuple[Table, Weights]],
    table: Table,
    log_likelihoods: Float[Array, "atoms rows"],
) -> tuple[Table, Weights, Int[Array, " atoms"]]:
    """Draws the weights and the labels several times, and says which of the atoms has ended up in each slot.

    The empty slots get their weights in order, and after a draw of the labels an empty slot's place says something of
    its atom: one that rows have just left is near them. So the empty atoms are shuffled before each pass.
    """
    seeds = stream.seeds(PASSES_OF_FEW_ROWS)

    def one_pass(index: Array | int, carry: tuple) -> tuple[Table, Weights, Array]:
        (table, _, order), stream = carry, RandomStream(seeds[index], block=256)
        order = order[stream.shuffle(table.counts.sum(1) == 0)]
        return *relabel(stream, table, log_likelihoods[order]), order

    order = jnp.arange(len(log_likelihoods), dtype=jnp.int32)
    like = jax.eval_shape(lambda: one_pass(0, (table, None, order))[1])
    start = table, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like), order
    return jax.lax.fori_loop(0, len(seeds), one_pass, start)


def _draw_labels(
    stream: RandomStream,
    model: ClusterModel,
    atoms: Atoms,
    log_likelihoods: Float[Array, "atoms rows"] | None,
    weights: Weights,
    labels: Int[Array, " rows"],
) -> Int[Array, " rows"]:
    usable, bits = materialize(jnp.where(_held(weights), -jnp.inf, weights.log_jumps).T), stream.bits(labels.shape)
    if log_likelihoods is None:
        drawn = model.draw_labels(atoms, usable, bits)
    else:
        drawn = labels_from(log_likelihoods, take_by_group(usable, model.group), bits)
    return drawn if weights.held is None else jnp.where(weights.held[model.group, labels], labels, drawn)


def _reseat(
    stream: RandomStream, law: WeightLaw, model: ClusterModel, tally: Tally, table: Table
) -> tuple[Table, Bool[Array, ""]]:
    labels, overflowed = seat_rows(stream, law, tally, table, model.group)
    return table._replace(labels=labels, counts=count_blocks(labels, model.group, *table.counts.shape)), overflowed


def _held(weights: Weights) -> Bool[Array, "#groups #atoms"]:
    return jnp.zeros((1, 1), bool) if weights.held is None else weights.held


def _measure(
    atoms: Float[Array, "atoms #groups *atom"], weights: Weights, counts: Counts, *, truncated: bool = False
) -> Measure:
    """`truncated` says that the labels were drawn from these weights, lumps and all."""
    log_weights = materialize(jax.nn.log_softmax(materialize(weights.log_jumps)))
    lumped_mass = jnp.where(weights.lumped & ~_held(weights), jnp.exp(log_weights), 0.0).sum(1)
    error = truncation_error(lumped_mass, weights.lumped, counts) if truncated else jnp.zeros(())
    return Measure(log_weights, atoms, (counts.sum(1) > 0).sum(dtype=jnp.int32), lumped_mass.max(), error)
