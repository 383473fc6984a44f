"""The groups' learned centres, which the ready models give their base, and the move that updates them.

    between_j ~ HalfNormal(scale_j),    centre_gj ~ Normal(0, between_j),    base's loc = centres.

Small groups then shrink toward one another, and groups that are merely shifted still share a shape. There are too many
centres for slice steps, but the clusters' evidence is quadratic in them, so they are drawn exactly. The move leaves
`p(centres, between | partition, covariances, other sites, rows)` invariant, with the clusters' means integrated out.
`between` is updated twice, once given the centres and once given their standard scores (Yu and Meng 2011). The first
serves where the groups plainly differ, and the second where they hardly do.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from furbi_numpyro.atoms.normal.unknown_covariance import UnknownCovariance
from furbi_numpyro.infer.gibbs.atom_updates import ConjugateAtoms, atom_model
from furbi_numpyro.infer.gibbs.step_state import StepModel, StepState
from furbi_numpyro.infer.model.call import OWN_MOVE
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.slices import WIDE, slice_step
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.numerics.streams import RandomStream

# The logarithm of `between` is least certain for two groups, and a slice of this width covers it even then.
LOG_WIDTH = 4.0

Centres = Float[Array, "groups columns"]
ByColumn = Float[Array, " columns"]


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

    def sample(self) -> Centres:
        """Declares the sites, and returns the centres."""
        if self.between is None:
            return sample_hierarchy("between", "centres", self.scale, self.start, {})
        return _sample_normal("centres", self.between, self.start, {})


def sample_hierarchy(between_name: str, name: str, scale: Any, start: Any, infer: dict[str, Any]) -> Centres:
    """Declares a half-normal deviation for each column, and normal values with it, both for a move of their own."""
    between = numpyro.sample(between_name, dist.HalfNormal(scale).to_event(1), infer={OWN_MOVE: scale})
    return _sample_normal(name, between, start, infer)


def _sample_normal(name: str, between: Any, start: Any, infer: dict[str, Any]) -> Centres:
    law = dist.Normal(0.0, between).expand(jnp.shape(start)).to_event(2)
    return jnp.asarray(numpyro.sample(name, law, infer={OWN_MOVE: start} | infer))


def update_centres(stream: RandomStream, model: StepModel, state: StepState) -> StepState:
    """Draws the centres, and then `between` in both forms, unless it is fixed."""
    if "centres" not in model.joint.structure.own_moves:
        return state
    values = state.values
    execution = model.execute(state)
    (site,) = (each.first for each in execution.sites.values())
    held = state.held[site.name]
    atoms = atom_model(site, None, held.filled)
    assert isinstance(atoms, ConjugateAtoms) and isinstance(atoms.pair, UnknownCovariance)
    curvature, gradient = atoms.pair.evidence_in_loc(stream, atoms.clusters(held.state, held.statistics))

    between = jnp.sqrt(execution.trace["centres"]["fn"].variance[0]) if "between" not in values else values["between"]
    scores = values["centres"].reshape(gradient.shape) / between
    change = change_of_scores(stream, curvature, gradient, scores, between)
    num_groups = len(values["centres"])
    if "between" not in values:
        return state._replace(values=values | {"centres": ((scores + change) * between).reshape(num_groups, -1)})
    scale = execution.trace["between"]["fn"].base_dist.scale
    centres, between = redraw_between(stream, curvature, gradient, scores, change, between, scale, num_groups)
    return state._replace(values=values | {"between": between, "centres": centres.reshape(num_groups, -1)})


def redraw_between(
    stream: RandomStream,
    curvature: Float[Array, "blocks block columns block columns"],
    gradient: Float[Array, "blocks block columns"],
    scores: Float[Array, "blocks block columns"],
    change: Float[Array, "blocks block columns"],
    between: ByColumn,
    scale: ByColumn,
    num_free: int,
) -> tuple[Float[Array, "blocks block columns"], ByColumn]:
    """Makes a `change` of the standard scores, updates `between` in both forms, and returns it after the centres.

    The `gradient` is that before the change, and each column's scores have `num_free` degrees of freedom.
    """
    scores += change
    gradient -= (curvature * (change * between)[:, None, None]).sum((3, 4))

    stretch = _stretch_given_centres(stream, scores, between / scale, num_free)
    between *= stretch
    scores /= stretch

    # The prior is the fold of a normal one. So a negative draw stands for its size, with the scores' signs changed.
    signed = between + scale * _change_given_scores(stream, curvature, gradient, scores * scale, between / scale)
    return scores * signed, jnp.maximum(jnp.abs(signed), 1e-12 * scale)


def change_of_scores(
    stream: RandomStream,
    curvature: Float[Array, "blocks block columns block columns"],
    gradient: Float[Array, "blocks block columns"],
    scores: Float[Array, "blocks block columns"],
    between: ByColumn,
) -> Float[Array, "blocks block columns"]:
    """Draws from `p(centres | between, the rest)`, as a change of the centres' standard scores."""
    size = scores[0].size
    in_scores = (curvature * between[:, None, None] * between).reshape(-1, size, size)
    change = _normal_step(stream, in_scores, (gradient * between).reshape(-1, size), scores.reshape(-1, size))
    return change.reshape(scores.shape)


def _stretch_given_centres(
    stream: RandomStream, scores: Float[Array, "blocks block columns"], standard_between: ByColumn, num_free: int
) -> ByColumn:
    """Takes a slice step in the logarithm of each `between` given the centres, and returns its factor."""
    sum_of_squares = (scores**2).sum((0, 1))

    def log_density(step: ByColumn) -> Terms:
        return {
            "centres": -num_free * step - 0.5 * sum_of_squares * jnp.exp(-2 * step),
            "between": step - 0.5 * standard_between**2 * jnp.exp(2 * step),
        }

    return jnp.exp(slice_step(stream, log_density, jnp.full_like(standard_between, LOG_WIDTH), WIDE))


def _change_given_scores(
    stream: RandomStream,
    curvature: Float[Array, "blocks block columns block columns"],
    gradient: Float[Array, "blocks block columns"],
    slopes: Float[Array, "blocks block columns"],
    standard_between: ByColumn,
) -> ByColumn:
    """Draws a change of `between` over its prior's scale, in which the centres are linear with these `slopes`."""
    in_between = (curvature * slopes[..., None, None] * slopes[:, None, None]).sum((0, 1, 3))
    return _normal_step(stream, in_between, (gradient * slopes).sum((0, 1)), standard_between)


def _normal_step(
    stream: RandomStream,
    curvature: Float[Array, "*batch n n"],
    gradient: Float[Array, "*batch n"],
    point: Float[Array, "*batch n"],
) -> Float[Array, "*batch n"]:
    """Draws the step from `point` to a posterior draw, under a standard normal prior and a quadratic log likelihood."""
    size = point.shape[-1]
    identity = jnp.eye(size)
    # Rounding must not leave the curvature of very many rows without a Cholesky factor.
    factor = linalg.cholesky(identity + curvature * (1 + 8 * size * jnp.finfo(point.dtype).eps * identity))
    white = linalg.solve_lower(factor, (gradient - point)[..., None]) + stream.normal((*point.shape, 1))
    return linalg.solve_upper(factor, white)[..., 0]
