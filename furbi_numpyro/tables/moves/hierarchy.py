"""The normal law of many vectors, such as the groups' centres or a factor's effects, and the move of its spread.

    between_j ~ HalfNormal(scale_j),    shape ~ InverseWishart(columns + 2, 2 I),    scores_g ~ Normal(0, shape),
    vector_g = between * scores_g.

Through `shape`, a group that lacks a column borrows it from its other columns. A few vectors cannot inform that, and
their `shape` is the identity. The spread is updated twice, once given the vectors and once given their scores (Yu and
Meng 2011). The first serves where the vectors plainly differ, and the second where they hardly do.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.slices import WIDE, slice_step
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.numerics.streams import RandomStream, seed_of
from furbi_numpyro.prior.atoms.normal.wishart import ScaleTril, draw_bartlett, log_inverse_wishart, scale_tril_from
from furbi_numpyro.sites.model.call import OWN_MOVE, Values

# The logarithm of `between` is least certain for a few vectors, and a slice of this width covers it even then.
LOG_WIDTH = 4.0
# From so many vectors on, their columns are correlated.
FEWEST_CORRELATED = 8
# The prior of `shape` has so many degrees of freedom beyond the columns, which makes correlations nearly uniform.
EXTRA_DF = 2.0
# Its scale is this times the identity, which puts the median of a variance near one.
SHAPE_SCALE = 2.0

ByColumn = Float[Array, " columns"]
ByBlock = Float[Array, "blocks block columns"]
Curvature = Float[Array, "blocks block columns block columns"]


class Spread(NamedTuple):
    """The values of the sites that say how widely the vectors scatter.

    Attributes:
        factor: The Cholesky factor of `shape`; None where that is the identity.
    """

    between: ByColumn
    factor: ScaleTril | None = None

    @classmethod
    def sample(cls, name: str, scale: Float[Any, " columns"], num_vectors: int) -> Self:
        """Declares the sites, for a move of their own. The first has this name."""
        between = jnp.asarray(numpyro.sample(name, dist.HalfNormal(scale).to_event(1), infer={OWN_MOVE: scale}))
        if num_vectors < FEWEST_CORRELATED or len(scale) == 1:
            return cls(between)
        start = np.eye(len(scale), dtype=scale.dtype)
        factor = numpyro.sample(f"{name}_factor", _FactorOfShape(len(scale)), infer={OWN_MOVE: start})
        return cls(between, jnp.asarray(factor))

    @classmethod
    def read(cls, name: str, values: Values) -> Self:
        """Finds what `sample` declared under this name."""
        return cls(values[name], values.get(f"{name}_factor"))

    def named(self, name: str) -> Values:
        """Returns the values as `read` takes them."""
        return {name: self.between} | ({} if self.factor is None else {f"{name}_factor": self.factor})

    def law(self, num_vectors: int) -> dist.Distribution:
        """Returns the joint law of so many vectors."""
        if self.factor is None:
            return dist.Normal(0.0, self.between).expand((num_vectors, len(self.between))).to_event(2)
        one = dist.MultivariateNormal(jnp.zeros_like(self.between), scale_tril=self.between[:, None] * self.factor)
        return one.expand((num_vectors,)).to_event(1)

    @property
    def precision(self) -> Float[Array, "columns columns"]:
        """The inverse of `shape`."""
        return jnp.eye(len(self.between)) if self.factor is None else linalg.inverse(self.factor)


class _FactorOfShape(dist.Distribution):
    """The prior of the Cholesky factor of `shape`."""

    support = constraints.lower_cholesky

    def __init__(self, columns: int) -> None:
        super().__init__(event_shape=(columns, columns))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> ScaleTril:
        columns = self.event_shape[0]
        variates = draw_bartlett(RandomStream(seed_of(key)), jnp.full(sample_shape, columns + EXTRA_DF), columns)
        return scale_tril_from(SHAPE_SCALE**0.5 * jnp.eye(columns), variates)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        columns = self.event_shape[0]
        log_jacobian = (np.arange(columns, 0, -1) * jnp.log(linalg.diagonal(value))).sum(-1) + columns * np.log(2)
        return (
            log_inverse_wishart(value, jnp.asarray(columns + EXTRA_DF), SHAPE_SCALE * jnp.eye(columns)) + log_jacobian
        )


def change_of_scores(
    stream: RandomStream, curvature: Curvature, gradient: ByBlock, scores: ByBlock, spread: Spread
) -> ByBlock:
    """Draws from `p(vectors | spread, the rest)` under a quadratic log likelihood, as a change of their scores."""
    size = scores[0].size
    between = spread.between
    in_scores = (curvature * between[:, None, None] * between).reshape(-1, size, size)
    of_prior = jnp.kron(jnp.eye(scores.shape[1]), spread.precision)
    pull = gradient * between - linalg.matmul(scores, spread.precision)
    return _normal_step(stream, of_prior, in_scores, pull.reshape(-1, size)).reshape(scores.shape)


def redraw_spread(
    stream: RandomStream,
    curvature: Curvature,
    gradient: ByBlock,
    scores: ByBlock,
    change: ByBlock,
    spread: Spread,
    scale: ByColumn,
    num_free: int,
) -> tuple[ByBlock, Spread]:
    """Makes a `change` of the scores, updates the spread in both forms, and returns it after the vectors.

    The `gradient` is that before the change, and each column's scores have `num_free` degrees of freedom.
    """
    between, factor = spread
    scores += change
    gradient -= (curvature * (change * between)[:, None, None]).sum((3, 4))

    if factor is None:
        stretch = _stretch_given_vectors(stream, scores, between / scale, num_free)
    else:
        factor = _factor_given_scores(stream, scores.reshape(-1, len(between)), num_free)
        stretch = _stretch_given_covariance(stream, factor, between / scale)
    between *= stretch
    scores /= stretch

    # The prior is the fold of a normal one. So a negative draw stands for its size, with the scores' signs changed.
    signed = between + scale * _change_given_scores(stream, curvature, gradient, scores * scale, between / scale)
    if factor is not None:
        sign = jnp.where(signed < 0, -1.0, 1.0)
        factor = (sign / stretch)[:, None] * factor * sign
    return scores * signed, Spread(jnp.maximum(jnp.abs(signed), 1e-12 * scale), factor)


def _stretch_given_vectors(
    stream: RandomStream, scores: ByBlock, standard_between: ByColumn, num_free: int
) -> ByColumn:
    """Takes a slice step in the logarithm of each `between` given uncorrelated vectors, and returns its factor."""
    sum_of_squares = (scores**2).sum((0, 1))

    def log_density(step: ByColumn) -> Terms:
        return {
            "centres": -num_free * step - 0.5 * sum_of_squares * jnp.exp(-2 * step),
            "between": step - 0.5 * standard_between**2 * jnp.exp(2 * step),
        }

    return jnp.exp(slice_step(stream, log_density, jnp.full_like(standard_between, LOG_WIDTH), WIDE))


def _factor_given_scores(stream: RandomStream, scores: Float[Array, "vectors columns"], num_free: int) -> ScaleTril:
    """Draws the factor of `shape` from its conjugate posterior."""
    columns = scores.shape[1]
    of_scale = linalg.cholesky(SHAPE_SCALE * jnp.eye(columns) + linalg.outer_square(scores.T))
    return scale_tril_from(of_scale, draw_bartlett(stream, jnp.asarray(columns + EXTRA_DF + num_free), columns))


def _stretch_given_covariance(stream: RandomStream, factor: ScaleTril, standard_between: ByColumn) -> ByColumn:
    """Draws a factor for each `between` that `shape` makes up for. Its square has a gamma law."""
    concentration = jnp.full_like(standard_between, (len(factor) + EXTRA_DF + 1) / 2)
    rate = (standard_between**2 + SHAPE_SCALE * linalg.diagonal(linalg.inverse(factor))) / 2
    return jnp.sqrt(jnp.exp(stream.log_gamma(concentration)) / rate)


def _change_given_scores(
    stream: RandomStream, curvature: Curvature, gradient: ByBlock, slopes: ByBlock, standard_between: ByColumn
) -> ByColumn:
    """Draws a change of `between` over its prior's scale, in which the vectors are linear with these `slopes`."""
    in_between = (curvature * slopes[..., None, None] * slopes[:, None, None]).sum((0, 1, 3))
    pull = (gradient * slopes).sum((0, 1)) - standard_between
    return _normal_step(stream, jnp.eye(len(pull)), in_between, pull)


def _normal_step(
    stream: RandomStream,
    of_prior: Float[Array, "n n"],
    curvature: Float[Array, "*batch n n"],
    pull: Float[Array, "*batch n"],
) -> Float[Array, "*batch n"]:
    """Draws the step to a draw of a normal posterior, from a point where its log density has the gradient `pull`."""
    size = pull.shape[-1]
    # Rounding must not leave the curvature of very many rows without a Cholesky factor.
    factor = linalg.cholesky(of_prior + curvature * (1 + 8 * size * jnp.finfo(pull.dtype).eps * jnp.eye(size)))
    white = linalg.solve_lower(factor, pull[..., None]) + stream.normal((*pull.shape, 1))
    return linalg.solve_upper(factor, white)[..., 0]
