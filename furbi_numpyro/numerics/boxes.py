"""Normal rows that are known only to lie in boxes.

The last axis of `bounds` has an entry's lower and upper bound. They are equal for an entry that is known exactly, which
counts by its density, and infinite for one that is missing.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics.gaussian import HALF_LOG_TWO_PI
from furbi_numpyro.numerics.special import entry_at, short_sum

Bounds = Float[Array, "rows *columns 2"]

# Beyond so many deviations float32 has no distribution function, and the tail is nearly Rayleigh's.
FAR_TAIL = 12.0
# Below this width a difference of the distribution function has fewer digits than the density at the middle gives.
NARROW = 0.004
# This stands for an infinite bound, and keeps NaN out of the gradients.
HUGE = 1e15
# This stands for an infinite bound after standardising.
MOST_DEVIATIONS = 1e6


def truncated_normal(
    mean: Array, deviation: Array, lower: Array, upper: Array, uniform: Array | float
) -> tuple[Array, Array]:
    """Draws standardised values within intervals, by inversion, and returns the intervals' log probabilities too."""
    low, high = (
        jnp.clip((jnp.clip(x, -HUGE, HUGE) - mean) / deviation, -MOST_DEVIATIONS, MOST_DEVIATIONS)
        for x in (lower, upper)
    )
    # The lower tail has the digits.
    flip = low + high > 0
    a = materialize(jnp.where(flip, -high, low))
    b = materialize(jnp.where(flip, -low, high))
    uniform = jnp.where(flip, 1 - uniform, uniform)
    far = b < -FAR_TAIL
    narrow = b - a < NARROW
    limits = jnp.finfo(b.dtype)
    below, up_to = (materialize(0.5 * lax.erfc(-x / math.sqrt(2))) for x in (a, b))
    near = ndtri(jnp.clip(below + uniform * (up_to - below), limits.tiny, 1 - limits.epsneg))
    edge = jnp.minimum(b, -FAR_TAIL)
    # `expm1` and `log1p` would keep all this from being vectorised, and only narrow intervals would need them.
    share = 1 - jnp.exp(-0.5 * jnp.where(far, (a - b) * (a + b), 1.0))
    value = jnp.where(far, -jnp.sqrt(edge**2 - 2 * jnp.log(uniform * share + (1 - share))), near)
    value = jnp.where(narrow, a + uniform * (b - a), jnp.clip(value, a, b))

    # A narrow interval's width comes from the bounds themselves, and is one unit for an exact value.
    width = jnp.where(lower == upper, 1.0, jnp.minimum(upper - lower, HUGE)) / deviation
    factor = jnp.where(narrow, width, jnp.where(far, share * (1 - edge**-2) / -edge, up_to - below))
    at = jnp.where(narrow, 0.5 * (a + b), b)
    log_mass = jnp.log(factor) - jnp.where(narrow | far, 0.5 * at**2 + HALF_LOG_TWO_PI, 0.0)
    return materialize(jnp.where(flip, -value, value)), materialize(log_mass)


def lattice(num_points: int, shift: Float[Array, "columns *batch"]) -> Float[Array, "columns points *batch"]:
    """Returns shifted points that are stratified in every column, and uniform if the shift is."""
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(num_points), (len(shift), 1)), axis=1)
    points = orders.reshape(*orders.shape, *[1] * (shift.ndim - 1)) / num_points + shift[:, None]
    return jnp.clip(points % 1, 1e-6, 1 - 1e-6)


def simulate_boxes(
    means: Float[Array, "components columns"],
    covariances: Float[Array, "components columns columns"],
    component: Int[Array, "*batch #rows"],
    bounds: Bounds,
    uniforms: Float[Array, "columns particles *#batch #rows"],
    ends: tuple[Float[Array, "columns particles *batch rows"], ...] | None = None,
) -> tuple[Float[Array, "particles *batch rows"], Float[Array, "columns particles *batch rows"]]:
    """Returns log weights, whose exponentials average to each box's probability, and the points that they weigh.

    A row's narrowest intervals are drawn first. So its weights are all equal if it has at most one interval beside
    exact and missing entries, and vary little otherwise. If each particle has lower and upper `ends` of its own, the
    `bounds` only decide that order.
    """
    rank, order = _narrowest_first(bounds)
    spread = (slice(None), *[None] * (component.ndim - 1))
    column = order[spread]
    if ends is None:
        lower, upper = (jnp.take_along_axis(x.T, order, 0) for x in jnp.unstack(bounds, axis=2))
    else:
        lower, upper = (jnp.take_along_axis(x, column[:, None], 0) for x in ends)
    factor = _cholesky(covariances[component, column[:, None], column])
    log_weight, values = draw_in_turn(means[component, column], factor, lower, upper, uniforms)
    return log_weight, jnp.take_along_axis(values, rank[spread][:, None], 0)


def draw_in_turn(
    mean: Float[Array, "columns ... #rows"],
    scale_tril: Float[Array, "columns columns *batch #rows"],
    lower: Float[Array, "columns ... rows"],
    upper: Float[Array, "columns ... rows"],
    uniforms: Float[Array, "columns particles *#batch #rows"],
    kept: Float[Array, "columns ... rows"] | None = None,
) -> tuple[Float[Array, "particles *batch rows"], Float[Array, "columns particles *batch rows"]]:
    """Draws each entry within its interval given those before it, and returns the log importance weights too.

    This is the simulator of Geweke, Hajivassiliou and Keane. Entries of `kept` that are not NaN are weighed in place of
    a draw.
    """

    def draw(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Array]:
        log_weight, standards = carry
        index, mean, row, low, high, uniform, old = inputs
        centre = materialize(mean + short_sum(row[:, None] * standards))
        deviation = entry_at(row, index)
        standard, log_mass = truncated_normal(centre, deviation, low, high, uniform)
        standard = standard if old is None else jnp.where(jnp.isnan(old), standard, (old - centre) / deviation)
        standards = lax.dynamic_update_index_in_dim(standards, standard, index, 0)
        return (log_weight + log_mass, standards), centre + deviation * standard

    blank = jnp.zeros((*uniforms.shape[:2], *scale_tril.shape[2:-1], lower.shape[-1]))
    inputs = jnp.arange(len(mean), dtype=jnp.uint32), mean, scale_tril, lower, upper, uniforms, kept
    (log_weight, _), values = lax.scan(draw, (blank[0], blank), inputs)
    return log_weight, values


def _narrowest_first(bounds: Bounds) -> tuple[Int[Array, "columns rows"], Int[Array, "columns rows"]]:
    """Returns each entry's place in its row's order, and the column at each place. A native kernel cannot sort."""
    width = jnp.diff(jnp.clip(bounds, -HUGE, HUGE))[..., 0].T
    index = np.arange(bounds.shape[1], dtype=np.int32)[:, None]
    before = jnp.where(index[:, None] < index, width[:, None] <= width, width[:, None] < width)
    rank = materialize(short_sum(before.astype(jnp.int32)))
    return rank, materialize(short_sum(jnp.where(rank[:, None] == index, index[:, None], 0)))


def _cholesky(rest: Float[Array, "columns columns *batch"]) -> Float[Array, "columns columns *batch"]:
    """Factors very many matrices. Written out, the steps shrink, and take a third of the arithmetic of a loop."""
    columns = []
    for done in range(len(rest)):
        column = rest[:, 0] / jnp.sqrt(jnp.maximum(rest[0, 0], jnp.finfo(rest.dtype).tiny))
        columns.append(jnp.pad(column, [(done, 0)] + [(0, 0)] * (column.ndim - 1)))
        rest = materialize(rest[1:, 1:] - column[1:, None] * column[1:])
    return jnp.stack(columns, 1)


def gibbs_within_boxes(
    mean: Float[Array, "rows columns"],
    precisions: Float[Array, "components columns columns"],
    component: Int[Array, " rows"],
    values: Float[Array, "rows columns"],
    bounds: Bounds,
    uniforms: Float[Array, "columns rows"],
) -> Float[Array, "rows columns"]:
    """Redraws each column in turn within its intervals, given the others (Geweke 1991). Exact entries stay."""

    def redraw(residuals: Float[Array, "columns rows"], inputs: tuple[Array, ...]) -> tuple[Array, None]:
        index, of_column, centre, (lower, upper), uniform = inputs
        slopes = of_column[:, component]
        old = entry_at(residuals, index)
        precision = entry_at(slopes, index)
        given = old - (slopes * residuals).sum(0) / precision
        deviation = lax.rsqrt(precision)
        new = given + deviation * truncated_normal(centre + given, deviation, lower, upper, uniform)[0]
        return lax.dynamic_update_index_in_dim(residuals, jnp.where(lower < upper, new, old), index, 0), None

    index = jnp.arange(len(uniforms), dtype=jnp.uint32)
    inputs = index, jnp.moveaxis(precisions, 0, -1), mean.T, jnp.moveaxis(bounds, 0, -1), uniforms
    return jnp.clip(mean + lax.scan(redraw, (values - mean).T, inputs)[0].T, bounds[..., 0], bounds[..., 1])
