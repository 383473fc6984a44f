"""The warning that imputed values come from clusters in which their column is hardly ever observed.

Where each pattern of holes has weights and clusters of its own, the rows that lack a column can form a cluster
together. Nothing in the data then says what their values are, and they are drawn from the base.
"""

import numpy as np
from jaxtyping import Bool, Float

from furbi_numpyro import inputs
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.posterior import labels
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import evenly_spaced

# A cluster has hardly seen a column if fewer than this share of its rows have it.
LEAST_SEEN_SHARE = 0.1
# Every fit has some stray rows in clusters of their own, so only a larger share of a column's holes is warned of.
LARGEST_UNSEEN_SHARE = 0.1
# So many draws of the partition give that share closely enough.
NUM_DRAWS = 50


def warn_of_unseen(draws: Draws, wanted: Bool[np.ndarray, " columns"]) -> None:
    """Warns of those `wanted` columns whose holes among the fitted rows lie in such clusters."""
    if draws.measure.groups_share_weights or not draws.groups_are_patterns:
        return
    shares = _unseen_shares(draws)
    if columns := np.flatnonzero(wanted & (shares > LARGEST_UNSEEN_SHARE)).tolist():
        names = draws.column_labels
        inputs.warn(
            f"Up to {shares[columns].max():.0%} of the imputations of {show_labels([names[at] for at in columns])} "
            "come from clusters in which that column is hardly ever observed, so they rest on the prior. That is "
            "honest if an entry may be missing because of its own value. If the holes depend only on what was "
            'observed, fit with missing="at random".'
        )


def _unseen_shares(draws: Draws) -> Float[np.ndarray, " columns"]:
    """Returns the share of each column's holes that lie in a cluster which has hardly seen it."""
    missing = np.isnan(draws.rows.fixed_values).reshape(len(draws.rows), -1)
    # A row with nothing observed gets the prior's answer under any assumption.
    counted = ~missing.all(1)
    missing = missing[counted]
    kept = evenly_spaced(draws.measure.size, NUM_DRAWS)
    unseen = np.zeros(missing.shape[1])
    for partition in labels.labels_of(draws, kept)[:, counted]:
        sizes = np.bincount(partition)
        holes = np.array([np.bincount(partition, column) for column in missing.T])
        unseen += np.where(sizes - holes < LEAST_SEEN_SHARE * sizes, holes, 0).sum(1)
    return unseen / len(kept) / np.maximum(missing.sum(0), 1)
