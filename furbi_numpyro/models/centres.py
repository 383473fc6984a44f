"""The prior of the groups' centres in the ready models."""

from typing import Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro.infer.gibbs.centres import LearnedCentres
from furbi_numpyro.models import scales
from furbi_numpyro.models.options import as_data

# Centres that are not pooled have a deviation of so many times the scale of the learned one.
UNPOOLED_WIDTH = 3.0


def prior_of_centres(estimates: Float[np.ndarray, "groups columns"], *, pooled: bool = True) -> Any:
    """Returns the `centres` of a model, from rough estimates in standard units.

    The estimates only start the chains, and say how far apart the groups could be at most.
    """
    if len(estimates) == 1:
        return as_data(estimates)
    scale = scales.scale_of_effects(estimates)
    return LearnedCentres(as_data(estimates), as_data(scale), None if pooled else as_data(UNPOOLED_WIDTH * scale))
