"""The state from which a chain starts."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from furbi_numpyro.infer import clustering
from furbi_numpyro.infer.gibbs.log_joint import Data, LogJoint
from furbi_numpyro.infer.gibbs.state import SiteState, count_blocks
from furbi_numpyro.infer.model.call import Execution, Values, any_atom, central_value
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.special import all_finite
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.sites import Site

# Each chain draws its first number of clusters from this range, so that R-hat can tell if the start is remembered.
# Surplus clusters merge sooner than missing ones open, so most chains start with more than most data have.
FEWEST_CLUSTERS, MOST_CLUSTERS = 3, 12
# With fewer rows the chain mends wrong hyper-ties itself, and with more groups a fit for each would take too long.
FEWEST_RANKED_ROWS, MOST_RANKED_GROUPS, MOST_RANKED_CLUSTERS = 500, 8, 8


def initial_execution(stream: RandomStream, joint: LogJoint, data: Data, free: Values | None) -> Execution:
    """Starts each site that `free` lacks at its prior mean plus a random offset, or at the mean if that is invalid."""
    offsets = {name: stream.uniform(shape) - 0.5 for name, shape in joint.structure.continuous.items()}

    def execute_at(jitter: Array | float) -> Execution:
        return joint.call.execute(
            data, any_atom, {}, free, lambda site: central_value(site, lambda _: jitter * offsets[site["name"]])
        )

    trial = execute_at(1.0)
    return execute_at(all_finite((trial.log_terms(), list(map(any_atom, trial.sites.values())))).astype(float))


def initial_state(stream: RandomStream, site: Site, num_atoms: int, num_clusters: int | None) -> SiteState:
    """Starts a FuRBI site from clusters found in its rows, or from the simplest partition if its law forbids those."""
    law, group, num_groups = site.prior.weights, jnp.asarray(site.group), site.prior.num_groups
    if site.pins_atoms:
        labels, atoms = _observed_atoms(stream, site, num_atoms)
    else:
        labels = _clusters_of(stream, site, num_atoms, num_clusters)
        counts = count_blocks(labels, group, num_atoms, num_groups)
        possible = all_finite(law.log_prob(counts, law.initial_latent(counts)))
        labels = jnp.where(possible, labels, law.safe_labels(group)).astype(jnp.int32)
        atoms = _atoms_for(stream, site, labels, num_atoms)
    counts = count_blocks(labels, group, num_atoms, num_groups)
    return SiteState(labels, counts, atoms, law.initial_latent(counts))


def _atoms_for(stream: RandomStream, site: Site, labels: Int[Array, " rows"], num_atoms: int) -> Array:
    if site.has_likelihood and (pair := site.base.conjugate(site.rows())) is not None:
        return pair.initial_atoms(labels, num_atoms)
    # Near the middle of the base, where the likelihood is least likely to overflow.
    return site.base.from_free(site.base.draw_free(stream, (4, num_atoms)).mean(0))


def _clusters_of(stream: RandomStream, site: Site, num_atoms: int, num_clusters: int | None) -> Int[Array, " rows"]:
    group, num_groups = jnp.asarray(site.group), site.base.shape[0]
    size = max(min(num_clusters or min(num_atoms // 2, MOST_CLUSTERS), num_atoms, len(group)), 1)
    fewest = size if num_clusters else min(FEWEST_CLUSTERS, size)
    drawn = fewest + stream.integers(size - fewest + 1)
    if site.obs is None:
        return (stream.uniform(group.shape) * drawn).astype(jnp.int32)
    points = as_floats(site.rows().obs).reshape(len(group), -1)
    if num_clusters or not 1 < num_groups <= MOST_RANKED_GROUPS or len(group) < FEWEST_RANKED_ROWS:
        return clustering.nearest_seed(stream, clustering.standardize(points), drawn, size)
    # Among many rows, wrong hyper-ties last: the clusters split until their weights match, and no one swap then helps.
    # Linking each group's clusters in the order of their sizes gives the weights no cause to split them.
    seeds, seen = stream.seeds(num_groups), ~jnp.isnan(points).all(1)

    def add(code: Array, labels: Array) -> Array:
        return jnp.where(
            group == code,
            clustering.ranked_clusters(
                seeds[code], points, (group == code) & seen, 1.0, min(size, MOST_RANKED_CLUSTERS)
            ),
            labels,
        )

    return lax.fori_loop(0, num_groups, add, jnp.zeros(len(group), jnp.int32))


def _observed_atoms(stream: RandomStream, site: Site, num_atoms: int) -> tuple[Int[Array, " rows"], Array]:
    """Puts each distinct value of a group on an atom of its own, or under a shared base each distinct value."""
    values = as_floats(site.obs)
    coordinate = jnp.asarray(site.group) * (site.base.shape[0] > 1)
    keys = jnp.column_stack([as_floats(coordinate), values.reshape(len(values), -1)])
    labels = jnp.unique(keys, axis=0, return_inverse=True, size=len(keys))[1].ravel().astype(jnp.int32)
    return labels, site.base.draw(stream, (num_atoms,)).at[labels, coordinate].set(values)
