"""What is done to the best partition before it is reported: its stray rows join clusters, and lumping is warned of."""

import numpy as np
from jaxtyping import Bool, Float, Int

from furbi_numpyro import inputs
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior import labels
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.partitions.loss import number_by_size

# A cluster's moments are shrunk toward the table's as by so many rows, which also serves a column that it lacks.
PRIOR_ROWS = 1.0
# By default a tiny cluster stays if its rows share an atom with a large cluster's in less than this share of the draws.
LEAST_CONTACT = 0.1
# That share is measured on so many draws.
CONTACT_DRAWS = 100


# A partition has structure if its second largest cluster has at least this share of the rows.
LEAST_SECOND_SHARE = 0.1
# That cluster must also have this many rows, since any partition of a few rows is in doubt.
FEWEST_SECOND_ROWS = 5
# An estimate without structure is warned of if at least this share of the draws have it.
LEAST_SHARE_OF_DRAWS = 0.75
# So many evenly spaced draws give that share closely enough.
NUM_DRAWS = 200


def least_size(draws: Draws, wanted: int | None) -> int:
    """Returns the fewest rows that a reported cluster may have."""
    if wanted is None:
        return draws.encoding.least_cluster_size(len(draws.rows))
    if require_count("partition", "min_size", wanted) > 1 and not draws.rows.are_fixed:
        raise ValueError(f"`min_size` needs fixed rows to measure distances by, and site {draws.site!r} has none.")
    return wanted


def without_strays(
    draws: Draws, partition: Int[np.ndarray, " rows"], min_size: int, *, keeps_isolated: bool = False
) -> Int[np.ndarray, " rows"]:
    """Moves each such row to the cluster under whose normal fit it is likeliest.

    If it `keeps_isolated` clusters, those stay whose rows hardly ever share an atom with a large cluster's.
    """
    sizes = np.bincount(partition)
    large = np.flatnonzero(sizes >= min(min_size, int(sizes.max())))
    if len(large) == len(sizes):
        return partition
    points = _standardised(np.asarray(draws.rows.fixed_obs, float).reshape(len(partition), -1))
    joined = partition.copy()
    is_large = np.isin(partition, large)
    is_stray = ~is_large
    if keeps_isolated:
        is_stray &= _contact(draws, partition, is_large)[partition] >= LEAST_CONTACT
    group = np.zeros_like(partition) if draws.groups_share_values else draws.rows.group
    for code in np.unique(group[is_stray]):
        # Where the groups have values of their own, a cluster is described by the stray row's group, if that has any.
        strays = is_stray & (group == code)
        peers = is_large & (group == code)
        peers = peers if peers.any() else is_large
        options = np.unique(partition[peers])
        members = [points[peers & (partition == each)] for each in options]
        joined[strays] = options[np.argmax([np.log(len(x)) + _log_density(x, points[strays]) for x in members], 0)]
    return number_by_size(joined)


def _contact(
    draws: Draws, partition: Int[np.ndarray, " rows"], is_large: Bool[np.ndarray, " rows"]
) -> Float[np.ndarray, " clusters"]:
    """Returns how often a row of each cluster is on an atom that has mostly rows of the large clusters."""
    drawn = labels.labels_of(draws, labels.thinned(draws, CONTACT_DRAWS))
    by_row = np.mean([(2 * np.bincount(each, is_large) >= np.bincount(each))[each] for each in drawn], 0)
    return np.bincount(partition, by_row) / np.bincount(partition)


def _standardised(points: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"]:
    seen = np.ma.masked_invalid(points)
    return ((seen - seen.mean(0)) / seen.std(0)).filled(np.nan)


def _log_density(
    members: Float[np.ndarray, "size columns"], rows: Float[np.ndarray, "rows columns"]
) -> Float[np.ndarray, " rows"]:
    seen = (~np.isnan(members)).sum(0) + PRIOR_ROWS
    identity = np.eye(members.shape[1])
    mean = np.nansum(members, 0) / seen
    residuals = np.nan_to_num(members - mean)
    covariance = (residuals.T @ residuals + PRIOR_ROWS * identity) / np.sqrt(np.outer(seen, seen))
    # A missing entry becomes an independent zero, which adds nothing.
    known = ~np.isnan(rows)
    gaps = np.nan_to_num(rows - mean)
    margins = np.where(known[:, None] & known[..., None], covariance, identity)
    return -0.5 * (np.linalg.slogdet(margins)[1] + (gaps * np.linalg.solve(margins, gaps[..., None])[..., 0]).sum(1))


def warn_if_lumped(draws: Draws, estimate: Int[np.ndarray, " rows"]) -> None:
    """Warns if most draws have the structure that an estimate by the variation of information lacks."""
    if estimate.size - np.bincount(estimate).max() >= LEAST_SECOND_SHARE * estimate.size:
        return
    drawn = labels.labels_of(draws, labels.thinned(draws, NUM_DRAWS))
    second_sizes = np.array([np.sort(np.bincount(partition, minlength=2))[-2] for partition in drawn])
    share = np.mean(second_sizes >= max(LEAST_SECOND_SHARE * estimate.size, FEWEST_SECOND_ROWS))
    if share >= LEAST_SHARE_OF_DRAWS:
        inputs.warn(
            f"`partition` puts nearly all the rows in one cluster, but {share:.0%} of the draws have a second cluster "
            f"with at least {LEAST_SECOND_SHARE:.0%} of them. The clusters overlap, so that no division of the rows is "
            "sure enough to be the best guess. Do not conclude that there is only one. `co_clustering` shows the "
            'doubt, and partition("binder", max_clusters=...) gives a division all the same.'
        )
