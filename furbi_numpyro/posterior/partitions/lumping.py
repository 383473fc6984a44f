"""The warning that a point estimate has one cluster where the draws have several."""

import numpy as np
from jaxtyping import Int

from furbi_numpyro import inputs
from furbi_numpyro.posterior import labels
from furbi_numpyro.posterior.draws import Draws

# A partition has structure if its second largest cluster has at least this share of the rows.
LEAST_SECOND_SHARE = 0.1
# That cluster must also have this many rows, since any partition of a few rows is in doubt.
FEWEST_SECOND_ROWS = 5
# An estimate without structure is warned of if at least this share of the draws have it.
LEAST_SHARE_OF_DRAWS = 0.75
# So many evenly spaced draws give that share closely enough.
NUM_DRAWS = 200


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
