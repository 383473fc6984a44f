"""The state from which a site's chain starts."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from furbi_numpyro.atoms.likelihoods import NormalKernel
from furbi_numpyro.infer.state import SiteState, count_blocks
from furbi_numpyro.numerics.noise import Noise
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.rows import heaviest_row, read_row
from furbi_numpyro.numerics.special import select
from furbi_numpyro.sites import Site


def initial_state(noise: Noise, site: Site, num_atoms: int, num_clusters: int) -> SiteState:
    law, group, num_groups = site.prior.weights, jnp.asarray(site.group), site.prior.num_groups
    if site.form == "direct":
        labels, atoms = _pinned(noise, site, num_atoms)
        return SiteState(labels, atoms, law.initial_latent(count_blocks(labels, group, num_atoms, num_groups)))

    if site.obs is None:
        labels = (noise.bits(group.shape) % num_clusters).astype(jnp.int32)
    else:
        labels = _nearest_seed(noise, as_floats(site.rows().obs).reshape(len(group), -1), num_clusters)
    counts = count_blocks(labels, group, num_atoms, num_groups)
    possible = jnp.isfinite(sum(term.sum() for term in law.log_prob(counts, law.initial_latent(counts)).values()))
    labels = jnp.where(possible, labels, law.safe_labels(group)).astype(jnp.int32)
    latent = law.initial_latent(count_blocks(labels, group, num_atoms, num_groups))
    return SiteState(labels, _atoms_for(noise, site, labels, num_atoms), latent)


def _atoms_for(noise: Noise, site: Site, labels: Int[Array, " rows"], num_atoms: int) -> Array:
    if isinstance(site.likelihood, NormalKernel):
        rows = site.rows()
        typical = jnp.nan_to_num(jnp.nanmean(rows.obs, 0))
        model = site.base.conjugate(rows._replace(obs=jnp.where(jnp.isnan(rows.obs), typical, rows.obs)))
        if model is not None:
            block_shape = model.blocks.shape[1:]
            centre = jnp.broadcast_to(typical.reshape(block_shape), (num_atoms, site.base.shape[0], *block_shape))
            return model.estimate(model.moments(labels, centre))
    # Near the middle of the base, where the likelihood is least likely to overflow.
    return site.base.from_free(site.base.draw_free(noise, (4, num_atoms)).mean(0))


def _nearest_seed(noise: Noise, points: Float[Array, "rows columns"], num_clusters: int) -> Int[Array, " rows"]:
    """Labels by the nearest of some rows, chosen as in k-means++; a missing entry adds no distance."""
    spread = jnp.nanstd(points, 0)
    points = (points - jnp.nanmean(points, 0)) / jnp.where(spread > 0, spread, 1.0)
    seeds = noise.seeds(num_clusters)

    def add(label: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, nearest = carry
        chosen = heaviest_row(nearest / Noise(seeds[label]).exponential(labels.shape))
        distance = jnp.nansum((points - jnp.nan_to_num(read_row(chosen, points))) ** 2, 1)
        return select(distance < nearest, (jnp.full_like(labels, label), distance), carry)

    return lax.fori_loop(0, num_clusters, add, (jnp.zeros(len(points), jnp.int32), jnp.full(len(points), 1e20)))[0]


def _pinned(noise: Noise, site: Site, num_atoms: int) -> tuple[Int[Array, " rows"], Array]:
    """Each distinct value of a group on an atom of its own; under a shared base, each distinct value."""
    values = as_floats(site.obs)
    coordinate = jnp.asarray(site.group) * (site.base.shape[0] > 1)
    keys = jnp.column_stack([as_floats(coordinate), values.reshape(len(values), -1)])
    labels = jnp.unique(keys, axis=0, return_inverse=True, size=len(keys))[1].ravel().astype(jnp.int32)
    return labels, site.base.draw(noise, (num_atoms,)).at[labels, coordinate].set(values)
