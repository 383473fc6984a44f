"""One sweep of each sampler over a FuRBI site, as a pure function of a seed and arrays."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.atoms.base import Atoms
from furbi_numpyro.infer.cluster_models import ClusterModel
from furbi_numpyro.infer.moves import relink, split_merge
from furbi_numpyro.infer.seating import CollapsedAtoms, FixedAtoms, seat_rows
from furbi_numpyro.infer.state import Clock, Measure, SiteState, Table, count_blocks
from furbi_numpyro.numerics.noise import Noise, Seed
from furbi_numpyro.numerics.rows import take_by_group
from furbi_numpyro.weights.law import Counts, Representation, WeightLaw, Weights
from furbi_numpyro.weights.truncation import truncation_error

Sweep = Callable[[Seed, WeightLaw, ClusterModel, Table, Clock], tuple[SiteState, Counts, Measure]]


def conditional(
    representation: Representation, seed: Seed, law: WeightLaw, model: ClusterModel, table: Table, clock: Clock
) -> tuple[SiteState, Counts, Measure]:
    """Draws the measure given the partition, and then all the labels at once given the measure (S4.2 and S4.3)."""
    noise = Noise(seed, block=512)
    table = _move_blocks(noise, law, model, table, clock)
    atoms = model.draw_atoms(noise, table)
    weights = law.posterior_weights(noise, table.counts, table.latent, representation)
    labels, counts = table.labels, table.counts
    if model.relabels:
        labels = _draw_labels(noise, model, atoms, weights, labels)
        counts = count_blocks(labels, model.group, *counts.shape)
    measure = _measure(model.project(atoms), weights, counts)
    if law.num_atoms is None and model.relabels:
        mass = jnp.where(weights.lumped & ~_held(weights), jnp.exp(measure.log_weights), 0.0).sum(1)
        measure = measure._replace(truncation_error=truncation_error(mass, weights.lumped, table.counts))
    return SiteState(labels, atoms, weights.latent), counts, measure


def marginal(
    seed: Seed, law: WeightLaw, model: ClusterModel, table: Table, clock: Clock
) -> tuple[SiteState, Counts, Measure]:
    """Seats the rows one by one with the weights integrated out, and then draws a measure to report (Theorem 1)."""
    noise = Noise(seed, block=512)
    table = _move_blocks(noise, law, model, table, clock)
    overflowed = (table.counts.sum(1) > 0).all()
    if model.collapsed is not None:
        seating = CollapsedAtoms(model.collapsed, table.clusters.moments)
        table, overflowed = _reseat(noise, law, model, seating, table)
        clusters = table.clusters._replace(moments=model.collapsed.moments(table.labels, seating.centre))
        atoms = model.draw_atoms(noise, table._replace(clusters=clusters))
    else:
        atoms = model.draw_atoms(noise, table)
        if model.relabels:
            table, overflowed = _reseat(noise, law, model, FixedAtoms(model.log_likelihoods(atoms)), table)
    representation: Representation = "sticks" if "sticks" in law.representations else "series"
    weights = law.posterior_weights(noise, table.counts, table.latent, representation)
    measure = _measure(model.project(atoms), weights, table.counts)
    measure = measure._replace(truncation_error=overflowed.astype(measure.truncation_error.dtype))
    return SiteState(table.labels, atoms, weights.latent), table.counts, measure


def _move_blocks(noise: Noise, law: WeightLaw, model: ClusterModel, table: Table, clock: Clock) -> Table:
    num_rows, (num_atoms, num_groups) = len(table.labels), table.counts.shape
    latent = law.update_latent(noise, table.counts, table.latent, num_rows)
    table = table._replace(latent=latent, clusters=model.refresh(noise, table.clusters, table.counts))
    if model.relabels and num_atoms > 1:
        table = split_merge(noise, law, model, table, clock)
    # Shared atoms have no part that one group could take along; a split by group and a merge do this work for them.
    if model.base.shape[0] > 1 and num_groups > 1 and num_atoms > 1:
        attempts = min(max(num_rows // 50, 2), 16) if model.relabels else num_atoms
        table = relink(noise, law, model, table, attempts)
    return table


def _draw_labels(
    noise: Noise, model: ClusterModel, atoms: Atoms, weights: Weights, labels: Int[Array, " rows"]
) -> Int[Array, " rows"]:
    usable = jnp.where(_held(weights), -jnp.inf, jax.nn.log_softmax(weights.log_jumps)).T
    drawn = model.draw_labels(atoms, lambda group: take_by_group(usable, group), noise.uniform(labels.shape))
    return drawn if weights.held is None else jnp.where(weights.held[model.group, labels], labels, drawn)


def _reseat(
    noise: Noise, law: WeightLaw, model: ClusterModel, atoms: FixedAtoms, table: Table
) -> tuple[Table, Bool[Array, ""]]:
    labels, overflowed = seat_rows(noise, law, atoms, table, model.group)
    return table._replace(labels=labels, counts=count_blocks(labels, model.group, *table.counts.shape)), overflowed


def _held(weights: Weights) -> Bool[Array, "#groups #atoms"]:
    return jnp.zeros((1, 1), bool) if weights.held is None else weights.held


def _measure(atoms: Float[Array, "atoms #groups *atom"], weights: Weights, counts: Counts) -> Measure:
    log_weights = jax.nn.log_softmax(weights.log_jumps)
    lumped_mass = jnp.where(weights.lumped & ~_held(weights), jnp.exp(log_weights), 0.0).sum(1).max()
    return Measure(
        log_weights, atoms, (counts.sum(1) > 0).sum(dtype=jnp.int32), lumped_mass, jnp.zeros_like(lumped_mass)
    )
