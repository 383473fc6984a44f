"""The state from which a site's chain starts."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from furbi_numpyro.infer import pilot
from furbi_numpyro.infer.state import SiteState, count_blocks
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.sites import Site

MOST_CLUSTERS = 8
FEWEST_RANKED_ROWS, MOST_RANKED_GROUPS = 500, 8


def initial_state(stream: RandomStream, site: Site, num_atoms: int, num_clusters: int | None) -> SiteState:
    law, group, num_groups = site.prior.weights, jnp.asarray(site.group), site.prior.num_groups
    if site.form == "direct":
        labels, atoms = _pinned(stream, site, num_atoms)
        return SiteState(labels, atoms, law.initial_latent(count_blocks(labels, group, num_atoms, num_groups)))

    labels = _clusters_of(stream, site, num_atoms, num_clusters)
    counts = count_blocks(labels, group, num_atoms, num_groups)
    possible = jnp.isfinite(sum(term.sum() for term in law.log_prob(counts, law.initial_latent(counts)).values()))
    labels = jnp.where(possible, labels, law.safe_labels(group)).astype(jnp.int32)
    latent = law.initial_latent(count_blocks(labels, group, num_atoms, num_groups))
    return SiteState(labels, _atoms_for(stream, site, labels, num_atoms), latent)


def _atoms_for(stream: RandomStream, site: Site, labels: Int[Array, " rows"], num_atoms: int) -> Array:
    if site.form == "mixture":
        rows = site.rows()
        typical = jnp.nan_to_num(jnp.nanmean(rows.obs, 0))
        model = site.base.conjugate(rows._replace(obs=jnp.where(jnp.isnan(rows.obs), typical, rows.obs)))
        if model is not None:
            block_shape = model.blocks.shape[1:]
            centre = jnp.broadcast_to(typical.reshape(block_shape), (num_atoms, site.base.shape[0], *block_shape))
            return model.estimate(model.moments(labels, centre))
    # Near the middle of the base, where the likelihood is least likely to overflow.
    return site.base.from_free(site.base.draw_free(stream, (4, num_atoms)).mean(0))


def _clusters_of(stream: RandomStream, site: Site, num_atoms: int, num_clusters: int | None) -> Int[Array, " rows"]:
    group, num_groups = jnp.asarray(site.group), site.base.shape[0]
    size = max(min(num_clusters or min(num_atoms // 2, MOST_CLUSTERS), num_atoms, len(group)), 1)
    if site.obs is None:
        return (stream.bits(group.shape) % size).astype(jnp.int32)
    points = as_floats(site.rows().obs).reshape(len(group), -1)
    if num_clusters or not 1 < num_groups <= MOST_RANKED_GROUPS or len(group) < FEWEST_RANKED_ROWS:
        return pilot.nearest_seed(stream, pilot.standardize(points), size, size)
    # Among many rows, wrong hyper-ties last: the clusters split until their weights match, and no one swap then helps.
    # Linking each group's clusters in the order of their sizes gives the weights no cause to split them.
    seeds = stream.seeds(num_groups)

    def add(code: Array, labels: Array) -> Array:
        return jnp.where(group == code, pilot.ranked_clusters(seeds[code], points, group == code, 1.0, size), labels)

    return lax.fori_loop(0, num_groups, add, jnp.zeros(len(group), jnp.int32))


def _pinned(stream: RandomStream, site: Site, num_atoms: int) -> tuple[Int[Array, " rows"], Array]:
    """Each distinct value of a group on an atom of its own; under a shared base, each distinct value."""
    values = as_floats(site.obs)
    coordinate = jnp.asarray(site.group) * (site.base.shape[0] > 1)
    keys = jnp.column_stack([as_floats(coordinate), values.reshape(len(values), -1)])
    labels = jnp.unique(keys, axis=0, return_inverse=True, size=len(keys))[1].ravel().astype(jnp.int32)
    return labels, site.base.draw(stream, (num_atoms,)).at[labels, coordinate].set(values)
