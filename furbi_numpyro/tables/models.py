"""The NumPyro models behind the built-in fits, each after the function that scales its prior to a table.

A model takes the rows' latent boxes, with one end if all of them are points. All that it knows of the data arrives in
arrays, so new data of the same shapes does not compile again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import xlog1py
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from furbi_numpyro.numerics import linalg
from furbi_numpyro.prior.atoms.distribution import SharedBase
from furbi_numpyro.prior.atoms.normal.intervals import Intervals
from furbi_numpyro.prior.atoms.normal.known_variance import MultivariateNormalBase
from furbi_numpyro.prior.atoms.normal.normal_kernel import NormalKernel
from furbi_numpyro.prior.atoms.normal.unknown_covariance import NormalInverseWishartBase
from furbi_numpyro.prior.nfurbi import NFuRBI
from furbi_numpyro.prior.weights.additive import Additive
from furbi_numpyro.prior.weights.equal import EqualJumps
from furbi_numpyro.prior.weights.law import WeightLaw
from furbi_numpyro.prior.weights.levy import GammaProcess
from furbi_numpyro.sites.primitives import sample
from furbi_numpyro.tables import scales
from furbi_numpyro.tables.columns.schema import Coded
from furbi_numpyro.tables.effects import level_effects
from furbi_numpyro.tables.moves.centres import LearnedCentres
from furbi_numpyro.tables.moves.level_effects import LevelEffects
from furbi_numpyro.tables.priors import ClusterPrior, prior_of_centres
from furbi_numpyro.tables.sizes import as_data, room_for

Ends = Float[Array, "rows columns ends"]
Codes = Int[Array, " rows"]
Mask = Bool[Array, " rows"]
Correlation = Float[Array, "columns columns"]
# The centre of a single group is fixed.
Centres = LearnedCentres | Float[Array, "groups columns"]

# A few clusters cannot inform a correlation for each pair of more groups than this, so the pairs then share one.
MOST_PAIRED_GROUPS = 8
# Keeps a learned standard deviation from following a heap of equal values down to zero.
LEAST_SCALE = 0.01
# Part of the columns' correlation lies between the clusters, so a cluster is expected to have only this share of it.
WITHIN_CORRELATION = 0.7
# The concentration's gamma prior has this rate.
THETA_RATE = 2.0
# For a table it has this rate, which favours fewer clusters.
TABLE_THETA_RATE = 8.0
# A table's groups have means and covariances of their own while their number times the square of the coordinates is
# within this. Beyond it they share their clusters, around centres of their own.
MOST_SEPARATE_ENTRIES = 4000
# With up to so many coordinates they always have.
FEW_COORDINATES = 3
# These sites are only the sampler's way to the correlation matrices.
CHOLESKY_SITES = ("corr_factor", "column_corr_factor")


class Model(NamedTuple):
    """A model, and its arguments between the rows' groups and their mask.

    Attributes:
        effects: The priors of the levels' effects, which are among those arguments.
    """

    function: Callable[..., None]
    arguments: tuple[Any, ...]
    effects: tuple[LevelEffects, ...] = ()


def for_groups(coded: Coded) -> Model:
    """Returns the model of `fit_groups`."""
    estimates = scales.group_centres(coded.points, coded.group, len(coded.labels))
    overall = scales.correlation(coded.points - estimates[coded.group])
    return Model(grouped, (prior_of_centres(estimates), as_data(overall)))


def grouped(rows: Ends, group: Codes, centres: Centres, overall: Correlation, observed: Mask) -> None:
    """Each group has normal clusters of its own around its centre, and those on one atom have correlated means."""
    loc = _sampled(centres)
    num_groups = len(loc)
    weights = _weights(num_groups, num_groups)
    corr = _group_correlation(num_groups)
    _observe(NFuRBI(weights, _clusters(loc, overall, corr), num_groups), NormalKernel(), group, rows, observed)


def for_patterns(coded: Coded, *, has_covariances: bool) -> Model:
    """Returns the model of `fit_incomplete`."""
    patterns = as_data(len(coded.labels)), room_for(len(coded.labels))
    return (
        Model(full, (*patterns, as_data(scales.correlation(coded.points))))
        if has_covariances
        else Model(diagonal, patterns)
    )


def full(
    rows: Ends,
    pattern: Codes,
    num_patterns: Float[Array, ""],
    num_groups: int,
    overall: Correlation,
    observed: Mask,
) -> None:
    """The patterns share normal clusters that have a covariance matrix each. Groups beyond the patterns are empty."""
    prior = NFuRBI(_weights(num_groups, num_patterns), SharedBase(_clusters(0.0, overall, 0.0)), num_groups)
    _observe(prior, NormalKernel(), pattern, rows, observed)


def diagonal(rows: Ends, pattern: Codes, num_patterns: Float[Array, ""], num_groups: int, observed: Mask) -> None:
    """The paper's model (6.4): correlated normal means, and a variance for each column that all clusters share."""
    weights = _weights(num_groups, num_patterns)
    columns = rows.shape[1]
    # The paper fixes this at one. A heavy tail lets the means reach an outlier, which would else inflate the noise.
    width = numpyro.sample("width", dist.InverseGamma(2.0, 1.0))
    corr = _correlation_matrix("column_corr", columns) if columns > 1 else jnp.eye(1)
    noise = numpyro.sample("noise", dist.LogNormal(math.log(0.5), 1.0).expand([columns]).to_event(1))
    base = SharedBase(MultivariateNormalBase(0.0, width**2 * corr))
    likelihood = NormalKernel(jnp.hypot(noise, LEAST_SCALE))
    _observe(NFuRBI(weights, base, num_groups), likelihood, pattern, rows, observed)


def for_table(coded: Coded, *, has_centres: bool) -> Model:
    """Returns the model of `fit_table`. Patterns of holes have no centres, and differ only in their weights."""
    schema, boxes, group, labels = coded
    num_groups = len(labels)
    is_small = schema.width <= FEW_COORDINATES or num_groups * schema.width**2 <= MOST_SEPARATE_ENTRIES
    estimates = np.zeros((num_groups, schema.width))
    centres = None
    if has_centres and is_small:
        estimates = scales.group_centres(coded.points, group, num_groups)
        # Two groups say nothing of how far apart groups tend to be, so pooling them would only shrink their contrast.
        centres = prior_of_centres(estimates, pooled=num_groups > 2)
    residuals = coded.points - estimates[group]
    effects, offsets = level_effects(
        schema, boxes, residuals, group * has_centres, of_groups=has_centres and not is_small
    )
    factors = [each.factor for each in effects]
    expected = ClusterPrior.of(schema, boxes, estimates[group] + offsets, factors, has_groups=has_centres)
    room = room_for(num_groups) if centres is None else num_groups
    return Model(table, (as_data(num_groups), room, expected, centres, effects), effects)


def table(
    bounds: Ends,
    group: Codes,
    num_used: Float[Array, ""],
    num_groups: int,
    expected: ClusterPrior,
    centres: Centres | None,
    effects: tuple[LevelEffects, ...],
    observed: Mask,
) -> None:
    """Groups that have `centres` have clusters of their own around those.

    Any others share their clusters, and are then the first of the factors that have `effects`.
    """
    weights = _weights(num_groups, num_used, TABLE_THETA_RATE)
    within, numeric, kappa = expected
    corr = 0.0 if centres is None else _group_correlation(num_groups)
    # Levels say nothing of a scale, so theirs would only drift.
    stretch = jnp.where(numeric, numpyro.sample("spread", dist.LogNormal(0.0, 0.4)), 1.0)
    # Learned degrees of freedom would grow to match `within`, which comes from the same rows.
    df = 3.0 * len(within) + 2
    scale = df * within * jnp.outer(stretch, stretch)
    clusters = NormalInverseWishartBase(0.0 if centres is None else _sampled(centres), kappa, df, scale, corr)
    base = SharedBase(clusters) if centres is None else clusters
    offset = None
    for number, factor in enumerate(effects):
        bounds, of_factor = factor.sample(number, bounds, group)
        offset = of_factor if offset is None else offset + of_factor
    _observe(NFuRBI(weights, base, num_groups), NormalKernel(offset=offset), group, bounds, observed)


def _sampled(centres: Centres) -> Float[Array, "groups columns"]:
    return centres.sample() if isinstance(centres, LearnedCentres) else centres


def _observe(prior: NFuRBI, likelihood: NormalKernel, group: Codes, ends: Ends, observed: Mask) -> None:
    rows = ends[..., 0] if ends.shape[2] == 1 else Intervals(ends[..., 0], ends[..., 1])
    with numpyro.handlers.mask(mask=observed):
        sample("y", prior, likelihood, group=group, obs=rows)


class OwnShare(dist.Beta):
    """The prior of `z`, Beta(1, b), without `betaln`, which is a thousand operations to compile in JAX 0.12."""

    def __init__(self, b: ArrayLike) -> None:
        super().__init__(1.0, b)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        return jnp.log(self.concentration0) + xlog1py(self.concentration0 - 1, -jnp.asarray(value))


def _weights(num_groups: int, num_used: ArrayLike, theta_rate: float = THETA_RATE) -> WeightLaw:
    levy = GammaProcess(numpyro.sample("theta", dist.Gamma(2.0, theta_rate)))
    if num_groups == 1:
        return EqualJumps(levy)
    # Uniform for two groups. However many there are, their own measures together expect the mass `theta`.
    return Additive(levy, numpyro.sample("z", OwnShare(num_used - 1.0)))


def _clusters(loc: ArrayLike, overall: Correlation, corr: ArrayLike) -> NormalInverseWishartBase:
    """Covariances scatter around `spread**2 * shape`, the less the more `extra_df` there is."""
    columns = len(overall)
    kappa = numpyro.sample("kappa", dist.LogNormal(math.log(0.25), 1.0))
    spread = numpyro.sample("spread", dist.LogNormal(math.log(0.5), 0.7))
    extra_df = numpyro.sample("extra_df", dist.LogNormal(math.log(columns + 2), 0.7))
    df, scale = _law_of_covariances(overall, spread, extra_df)
    return NormalInverseWishartBase(loc, kappa, df, scale, corr)


# A model is first run on its concrete arguments, where each operation outside `jit` would be compiled on its own.
@jax.jit
def _law_of_covariances(
    overall: Correlation, spread: Float[Array, ""], extra_df: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, "columns columns"]]:
    """Returns the degrees of freedom and the scale."""
    columns = len(overall)
    shape = WITHIN_CORRELATION * overall + (1 - WITHIN_CORRELATION) * np.eye(columns, dtype=overall.dtype)
    df = columns + 1 + extra_df
    return df, df * (spread**2 + LEAST_SCALE**2) * shape


def _group_correlation(num_groups: int) -> ArrayLike:
    if num_groups == 1:
        return 0.0
    if 2 < num_groups <= MOST_PAIRED_GROUPS:
        return _correlation_matrix("corr", num_groups)
    return numpyro.sample("rho", dist.Uniform(-1 / (num_groups - 1), 1.0))


def _correlation_matrix(name: str, size: int) -> Float[Array, "size size"]:
    factor = numpyro.sample(f"{name}_factor", dist.LKJCholesky(size, 2.0))
    # Rounding must not leave a nearly singular draw without a Cholesky factor.
    corr = jnp.where(jnp.eye(size, dtype=bool), 1.0, (1 - 1e-4) * linalg.outer_square(jnp.asarray(factor)))
    return jnp.asarray(numpyro.deterministic(name, corr))
