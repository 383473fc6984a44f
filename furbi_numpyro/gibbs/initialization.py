"""The state from which a chain starts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from furbi_numpyro.gibbs.log_joint import Data, LogJoint
from furbi_numpyro.gibbs.state import SiteState, count_blocks
from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.clustering import ranked_clusters
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.passes import heaviest_row, read_row, standardize
from furbi_numpyro.numerics.special import all_finite, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.sites.model.call import Execution, Values, any_atom, central_value
from furbi_numpyro.sites.model.info import ModelInfo
from furbi_numpyro.sites.site import Site

# A row's place is the rank of its cluster by size. In the largest cluster it is a fraction: the share of that cluster's
# rows that are lower in the first column.
Place = Float[Array | np.ndarray, " rows"]
Places = dict[str, Place]

# Each chain draws its first number of clusters, from this many up, so that R-hat can tell if the start is remembered.
FEWEST_CLUSTERS = 3
# It draws at most this many. That is more than most data have, since surplus clusters merge sooner than others open.
MOST_CLUSTERS = 12
# With fewer rows than this the chain mends wrong hyper-ties itself, and the groups' clusters are not ranked.
FEWEST_RANKED_ROWS = 500
# With more groups than this, a clustering of each would take too long.
MOST_RANKED_GROUPS = 8
# Such a clustering has at most this many clusters.
MOST_RANKED_CLUSTERS = 8
# Among more rows a surplus cluster outlasts the warm-up, so every chain starts from just the clusters that BIC finds.
MOST_CUT_ROWS = 20_000


def initial_execution(stream: RandomStream, joint: LogJoint, data: Data, free: Values | None) -> Execution:
    """Starts the sites that `free` lacks apart in each chain, or at the centres of their priors if that is invalid.

    A continuous site starts at its prior mean plus a random offset, and a discrete one at a draw from its prior.
    """
    offsets = {name: stream.uniform(shape) - 0.5 for name, shape in joint.structure.continuous.items()}
    keys = {name: stream.rng_key() for name in joint.structure.discrete}
    given = free or {}
    unconstrained = {name: as_floats(value) for name, value in given.items() if name not in keys}

    def execute_at(jitter: Array | float) -> Execution:
        def value_of(site: dict[str, Any]) -> Array:
            name = site["name"]
            if name not in keys:
                return central_value(site, lambda _: jitter * offsets[name])
            central = central_value(site)
            if name in given:
                return jnp.asarray(given[name], central.dtype)
            return jnp.where(jitter > 0, site["fn"].sample(keys[name], site["kwargs"]["sample_shape"]), central)

        return joint.call.execute(data, any_atom, {}, unconstrained, value_of)

    trial = execute_at(1.0)
    is_valid = all_finite((trial.log_terms(), list(map(any_atom, trial.sites.values()))))
    if keys:
        # A draw from the prior may rule rows out, as too few trials of a binomial do.
        is_valid &= _num_impossible_rows(trial) <= _num_impossible_rows(execute_at(0.0))
    return execute_at(is_valid.astype(float))


def _num_impossible_rows(execution: Execution) -> Int[Array, ""]:
    """Counts the mixtures' rows that have no density under the atom at the centre of the base."""
    mixtures = (site for site in execution.sites.values() if site.has_likelihood)
    log_probs = (site.map(lambda entry: entry.rows().log_prob(any_atom(entry))) for site in mixtures)
    return sum(((~jnp.isfinite(log_prob)).sum() for log_prob in log_probs), jnp.int32(0))


def ranked_places(info: ModelInfo) -> Places:
    """Clusters the sites that have many rows; where the groups are few, each on its own.

    Among many rows, wrong hyper-ties last: the clusters split until their weights match, and no one swap then helps.
    Linking each group's clusters in the order of their sizes gives the weights no cause to split them.
    """
    places: Places = {}
    rng = np.random.default_rng(0)
    for name, site in info.centre.sites.items():
        num_rows = site.group.shape[-1]
        by_group = 1 < site.first.base.shape[0] <= MOST_RANKED_GROUPS
        suits = site.has_likelihood and num_rows >= (FEWEST_RANKED_ROWS if by_group else MOST_CUT_ROWS + 1)
        if suits and not is_traced(site.obs, site.group, site.observed, site.first.offset):
            by_entry = [_ranked_place(rng, entry, by_group=by_group) for entry in site.entries()]
            places[name] = np.reshape(by_entry, (*site.plate_shape, num_rows))
    return places


def _ranked_place(rng: np.random.Generator, site: Site, *, by_group: bool) -> Place:
    residuals = np.asarray(site.obs, float) - (0.0 if site.offset is None else np.asarray(site.offset))
    points = residuals.reshape(len(site.group), -1)
    group = np.asarray(site.group) * by_group
    seen = ~np.isnan(points).all(1) & (site.observed is None or np.asarray(site.observed))
    place = np.zeros(len(group), jnp.result_type(float))
    for code in np.unique(group[seen]):
        rows = np.flatnonzero(seen & (group == code))
        labels = ranked_clusters(rng, points[rows], 1.0, MOST_RANKED_CLUSTERS)
        first = points[rows, 0]
        place[rows] = labels
        largest = np.flatnonzero(labels == 0)
        place[rows[largest[np.argsort(first[largest])]]] = np.linspace(0, 0.999, len(largest))
    return place


def initial_state(
    stream: RandomStream, site: Site, num_atoms: int, num_clusters: int | None, place: Place | None = None
) -> SiteState:
    """Starts a FuRBI site from clusters found in its rows, or from the simplest partition if its law forbids those."""
    law = site.prior.weights
    group = jnp.asarray(site.group)
    num_groups = site.prior.num_groups
    if site.pins_atoms:
        labels, atoms = _observed_atoms(stream, site, num_atoms)
    else:
        labels = _clusters_of(stream, site, num_atoms, num_clusters, place)
        counts = count_blocks(labels, group, num_atoms, num_groups)
        possible = all_finite(law.log_prob(counts, law.initial_latent(counts)))
        labels = jnp.where(possible, labels, law.safe_labels(group)).astype(jnp.int32)
        atoms = _atoms_for(stream, site, labels, num_atoms)
    counts = count_blocks(labels, group, num_atoms, num_groups)
    rows = None if site.bounds is None else as_floats(site.obs)
    return SiteState(labels, counts, atoms, law.initial_latent(counts), rows)


def _atoms_for(stream: RandomStream, site: Site, labels: Int[Array, " rows"], num_atoms: int) -> Array:
    if site.has_likelihood and (pair := site.base.conjugate(site.rows())) is not None:
        return pair.initial_atoms(labels, num_atoms)
    # The mean of four draws lies near the middle of the base, where the likelihood is least likely to overflow.
    return site.sampled_base.from_free(site.sampled_base.draw_free(stream, (4, num_atoms)).mean(0))


def _clusters_of(
    stream: RandomStream, site: Site, num_atoms: int, num_clusters: int | None, place: Place | None
) -> Int[Array, " rows"]:
    num_rows = len(site.group)
    size = max(min(num_clusters or min(num_atoms // 2, MOST_CLUSTERS), num_atoms, num_rows), 1)
    fewest = size if num_clusters else min(FEWEST_CLUSTERS, size)
    drawn = fewest + stream.integers(size - fewest + 1)
    if site.obs is None:
        return (stream.uniform((num_rows,)) * drawn).astype(jnp.int32)
    if place is not None and not num_clusters:
        # Each chain cuts the largest cluster into its own number of pieces, so that the chains start apart. The other
        # clusters stay whole, since pieces of several would be tied to the wrong pieces in other groups.
        last = place.max().astype(jnp.int32)
        num_pieces = jnp.maximum((drawn - last) * (num_rows <= MOST_CUT_ROWS), 1)
        piece = (place * num_pieces).astype(jnp.int32)
        labels = jnp.where((place < 1) & (piece > 0), last + piece, place.astype(jnp.int32))
        return jnp.minimum(labels, size - 1)
    return _nearest_seed(stream, standardize(as_floats(site.rows().obs).reshape(num_rows, -1)), drawn, size)


def _nearest_seed(
    stream: RandomStream, points: Float[Array, "rows columns"], size: Int[Array, ""], capacity: int
) -> Int[Array, " rows"]:
    """Labels each row by the nearest of `size` rows, chosen as in k-means++. A missing entry adds no distance."""
    seeds = stream.seeds(capacity)

    def add(label: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, nearest = carry
        chosen = heaviest_row(nearest / RandomStream(seeds[label]).exponential(labels.shape))
        distance = jnp.nansum((points - jnp.nan_to_num(read_row(chosen, points))) ** 2, 1)
        return select(distance < nearest, (jnp.full_like(labels, label), distance), carry)

    start = jnp.zeros(len(points), jnp.int32), jnp.full(len(points), 1e20)
    labels, _ = lax.fori_loop(0, size, add, start)
    return labels


def _observed_atoms(stream: RandomStream, site: Site, num_atoms: int) -> tuple[Int[Array, " rows"], Array]:
    """Puts each distinct value of a group on an atom of its own, or under a shared base each distinct value."""
    values = as_floats(site.obs)
    coordinate = jnp.asarray(site.group) * (site.base.shape[0] > 1)
    keys = jnp.column_stack([as_floats(coordinate), values.reshape(len(values), -1)])
    labels = jnp.unique(keys, axis=0, return_inverse=True, size=len(keys))[1].ravel().astype(jnp.int32)
    return labels, site.base.draw(stream, (num_atoms,)).at[labels, coordinate].set(values)
