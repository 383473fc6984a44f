"""Which observation model a fit has."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from furbi_numpyro.posterior.fitted_model import RowsOfDraw, Samples
from furbi_numpyro.posterior.measure import MeasureDraws, join_chains
from furbi_numpyro.posterior.observations.discrete import NamedEffects, ObservedAtoms, RandomEffects
from furbi_numpyro.posterior.observations.function import LOST_LIKELIHOOD, UserFunction, UserProgram
from furbi_numpyro.posterior.observations.model import ObservationModel
from furbi_numpyro.posterior.observations.normal import normal_model
from furbi_numpyro.sites.site import Form


def observation_model(
    form: Form,
    measure: MeasureDraws,
    samples: Samples,
    *,
    is_normal: bool,
    scale: Float[np.ndarray, "#chains #draws #rows *columns"] | None,
    replay: RowsOfDraw | None,
) -> ObservationModel:
    """Returns the model of a site, from what a sampler or a file says of its likelihood."""
    if form == "direct":
        return ObservedAtoms()
    if form == "latent":
        return NamedEffects() if isinstance(measure.atoms, dict) else RandomEffects()
    if is_normal:
        return normal_model(measure.atoms, scale)
    return LOST_LIKELIHOOD if replay is None else user_function(replay, measure, samples)


def user_function(replay: RowsOfDraw, measure: MeasureDraws, samples: Samples) -> UserFunction:
    """Returns the model that runs `replay` at each draw of the sites."""
    heaviest = np.argmax(measure.log_weights[0, 0, 0])
    atom: Any = jax.tree.map(lambda leaf: leaf[0, 0, heaviest, :1], measure.atoms)
    return UserFunction(UserProgram(replay, first_draw(samples), atom), jax.tree.map(join_chains, samples))


def first_draw(samples: Samples) -> dict[str, np.ndarray]:
    """Returns a draw of the sites at which the model is known to run."""
    return {name: values[0, 0] for name, values in samples.items()}
