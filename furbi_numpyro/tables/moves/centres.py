"""The groups' learned centres, which the built-in models give their base as its `loc`, and the move that updates them.

They have the prior of `hierarchy.py`. Small groups then shrink toward one another, and groups that are merely shifted
still share a shape. There are too many centres for slice steps, but the clusters' evidence is quadratic in them, so
they are drawn exactly. The move leaves `p(centres, their spread | partition, covariances, other sites, rows)`
invariant, with the clusters' means integrated out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float

from furbi_numpyro.gibbs.atom_updates import ConjugateAtoms, atom_model
from furbi_numpyro.gibbs.step_state import StepModel, StepState
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.normal.unknown_covariance import UnknownCovariance
from furbi_numpyro.sites.model.call import OWN_MOVE
from furbi_numpyro.tables.moves.hierarchy import Spread, change_of_scores, redraw_spread

# This key of the site's `infer` holds the `LearnedCentres` that declared it.
DECLARED_BY = "furbi_centres"


class LearnedCentres(NamedTuple):
    """The prior of the centres, for the `NormalInverseWishartBase` of a model's only FuRBI site.

    Attributes:
        start: Where the chains start the centres. It has no part in the posterior.
        scale: The scale of the half-normal prior of the centres' standard deviation.
        between: That deviation, if it is fixed.
    """

    start: Float[Array | np.ndarray, "groups columns"]
    scale: Float[Array | np.ndarray, " columns"]
    between: Float[Array | np.ndarray, " columns"] | None = None

    def sample(self) -> Float[Array, "groups columns"]:
        """Declares the sites, and returns the centres."""
        num_groups = len(self.start)
        is_fixed = self.between is not None
        spread = Spread(jnp.asarray(self.between)) if is_fixed else Spread.sample("between", self.scale, num_groups)
        infer = {OWN_MOVE: self.start, DECLARED_BY: self}
        return jnp.asarray(numpyro.sample("centres", spread.law(num_groups), infer=infer))


def update_centres(stream: RandomStream, model: StepModel, state: StepState) -> StepState:
    """Draws the centres, and then their spread, unless that is fixed."""
    if "centres" not in model.joint.structure.own_moves:
        return state
    values = state.values
    execution = model.execute(state)
    (site,) = (each.first for each in execution.sites.values())
    held = state.held[site.name]
    atoms = atom_model(site, None, held.filled)
    assert isinstance(atoms, ConjugateAtoms) and isinstance(atoms.pair, UnknownCovariance)
    curvature, gradient = atoms.pair.evidence_in_loc(stream, atoms.clusters(held.state, held.statistics))
    prior = execution.trace["centres"]["infer"][DECLARED_BY]

    spread = Spread.read("between", values) if prior.between is None else Spread(jnp.asarray(prior.between))
    scores = values["centres"].reshape(gradient.shape) / spread.between
    change = change_of_scores(stream, curvature, gradient, scores, spread)
    num_groups = len(values["centres"])
    if prior.between is None:
        centres, spread = redraw_spread(stream, curvature, gradient, scores, change, spread, prior.scale, num_groups)
        values = values | spread.named("between")
    else:
        centres = (scores + change) * spread.between
    return state._replace(values=values | {"centres": centres.reshape(num_groups, -1)})
