"""Partitions from which SVI starts.

Its first steps hold each row on one atom. That draws the atoms to the data under any base and likelihood, and the
weights to the clusters' sizes under any law, with no need to invert either.
"""

from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from furbi_numpyro.numerics.clustering import ranked_clusters
from furbi_numpyro.sites.site import Site

# Gradients cannot change which clusters of different groups share an atom, so the starts try three guesses: those of
# like value, those of like rank in size, and none where the weights allow that.
Links = Literal["value", "size", "none"]
MOST_CLUSTERS = 16  # More would suit finer data, but gradients are slow to empty a surplus atom.


def possible_links(site: Site, log_weights: Float[np.ndarray, "#groups atoms"]) -> list[Links]:
    links: list[Links] = ["value"]
    if site.base.shape[0] > 1:
        links.append("size")
    if np.isneginf(log_weights).any():
        links.append("none")
    return links


def starting_labels(
    rng: np.random.Generator,
    site: Site,
    log_weights: Float[np.ndarray, "#groups atoms"],
    factor: float,
    links: Links,
) -> Int[np.ndarray, " rows"]:
    """Finds `factor` times a guessed number of clusters, and puts the largest on the atoms of most prior weight."""
    group = np.asarray(site.group)
    points = (np.asarray(site.obs, float) - (0.0 if site.offset is None else np.asarray(site.offset))).reshape(
        len(group), -1
    )
    if site.observed is not None:
        points = np.where(np.asarray(site.observed)[:, None], points, np.nan)

    def cluster(members: np.ndarray) -> np.ndarray:
        return ranked_clusters(rng, points[members], factor, MOST_CLUSTERS)

    log_weights = np.broadcast_to(log_weights, (site.prior.num_groups, log_weights.shape[1]))
    usable = log_weights > -np.inf
    reach = usable.sum(0) * (1 if links == "none" else -1)
    labels = cluster(group >= 0) if links == "value" else np.zeros(len(group), np.int32)
    for code in np.unique(group):
        members = group == code
        atoms = np.lexsort((-log_weights[code], reach, ~usable[code]))[: usable[code].sum()]
        ranks = labels[members] if links == "value" else cluster(members)
        labels[members] = atoms[np.minimum(ranks, len(atoms) - 1)]
    return labels
