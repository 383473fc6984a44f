"""The prior of the groups' centres in the ready models."""

from typing import Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro.infer.gibbs.centres import LearnedCentres
from furbi_numpyro.models.options import as_data
from furbi_numpyro.models.releases import Release, warn_of_earlier_model


def prior_of_centres(owner: str, estimates: Float[np.ndarray, "groups columns"], release: Release) -> Any:
    """Returns the `centres` of a model, from rough estimates in standard units.

    The estimates only start the chains, and say how far apart the groups could be at most.
    """
    if len(estimates) == 1:
        return as_data(estimates)
    if release < Release.PRESENT:
        warn_of_earlier_model(owner, "the intervals of small groups are too narrow")
        return as_data(estimates)
    scale = np.maximum(np.sqrt(np.mean(estimates**2, 0)), 1.0)
    return LearnedCentres(as_data(estimates), as_data(scale))
