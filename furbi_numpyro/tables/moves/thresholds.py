"""The learned thresholds of a factor's tree, which give each level a probability of its own in every group.

    shift_gn = common_n + apart_t * own_gn,    common_n, own_gn ~ Normal(0, 1),    apart_t ~ HalfNormal(1),

for group g and a node n that coordinate t decides. The nodes of one depth share a coordinate, so its mean alone could
not fit their shares, and a group's mean of any column that the levels affect would inherit that error. A row's
coordinate is shifted by its node's, which only earlier coordinates decide, so the rows' law stays a proper one.

The move takes the coordinates in turn, and leaves `p(common, apart, own | atoms, labels, completed rows)` invariant.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, Int

from furbi_numpyro.numerics.factors import Factor
from furbi_numpyro.numerics.passes import sum_rows
from furbi_numpyro.numerics.slices import WIDE, slice_step
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.sites.model.call import OWN_MOVE

# The chains start `apart` here.
FIRST_APART = 0.3
# A slice in its logarithm has this width.
LOG_WIDTH = 4.0

ByNode = Float[Array, "groups nodes"]


class Thresholds(NamedTuple):
    """The values of the three sites. Node 0 stands for those that are not shifted."""

    common: Float[Any, " nodes"]
    apart: Float[Any, " width"]
    own: Float[Any, "groups nodes"]

    @classmethod
    def first(cls, factor: Factor, num_groups: int) -> Self:
        """Returns the values from which the chains start."""
        dtype = factor.boxes.dtype
        num_nodes = int(factor.nodes.max()) + 1
        apart = np.full(len(factor.coordinates), FIRST_APART, dtype)
        return cls(np.zeros(num_nodes, dtype), apart, np.zeros((num_groups, num_nodes), dtype))

    def sample(self, number: int) -> "Thresholds":
        """Declares the sites of a model's factor of this number, which start from these values."""
        laws = dist.Normal(), dist.HalfNormal(), dist.Normal()
        sites = zip(site_names(number), laws, self, strict=True)
        return Thresholds(
            *(numpyro.sample(name, law.expand(x.shape).to_event(), infer={OWN_MOVE: x}) for name, law, x in sites)
        )


def site_names(number: int) -> list[str]:
    """Names the sites of a model's factor of this number."""
    return [f"{field}_{number}" for field in Thresholds._fields]


# A model is first run on its concrete arguments, where each operation outside `jit` would be compiled on its own.
@jax.jit
def shifts_of(factor: Factor, thresholds: Thresholds) -> ByNode:
    """Returns each group's shift of each node."""
    shifts = thresholds.common + thresholds.apart[_depths(factor, thresholds)] * thresholds.own
    return shifts.at[:, 0].set(0.0)


def redraw_thresholds(
    stream: RandomStream,
    factor: Factor,
    thresholds: Thresholds,
    nodes: Int[Array, "rows columns"],
    group: Int[Array, " rows"],
    gaps: Float[Array, "rows columns"],
    component: Int[Array, " rows"],
    precisions: Float[Array, "components columns columns"],
) -> tuple[Thresholds, Float[Array, "rows columns"]]:
    """Returns new values, and the rows' `gaps` from their means under those. A row that says nothing has NaN."""
    shape = thresholds.own.shape
    depths = _depths(factor, thresholds)
    is_silent = jnp.isnan(gaps).any(1)

    def of_coordinate(carry: tuple[Thresholds, Array], inputs: tuple[Array, Array]) -> tuple[Any, None]:
        old, gaps = carry
        depth, seed = inputs
        at = factor.coordinates[depth]
        node = nodes[:, at]
        slopes = precisions[:, at][component]
        bins = jnp.where(is_silent | (node == 0), old.own.size, group * shape[1] + node)
        sums = sum_rows(lambda _, terms: terms, bins, (slopes[:, at], (slopes * gaps).sum(1)), old.own.size)
        curvature, gradient = (each.reshape(shape) for each in sums)
        before = shifts_of(factor, old)
        drawn = _draw(RandomStream(seed), curvature, gradient + curvature * before, old.apart[depth])
        is_own = depths == depth
        new = Thresholds(
            jnp.where(is_own, drawn.common, old.common),
            old.apart.at[depth].set(drawn.apart),
            jnp.where(is_own, drawn.own, old.own),
        )
        return (new, gaps.at[:, at].add((before - shifts_of(factor, new))[group, node])), None

    width = len(factor.coordinates)
    return lax.scan(of_coordinate, (thresholds, gaps), (jnp.arange(width), stream.seeds(width)))[0]


def _depths(factor: Factor, thresholds: Thresholds) -> Int[Array, " nodes"]:
    """Returns the place, among the factor's coordinates, of the one that decides each node."""
    places = jnp.arange(len(factor.coordinates))
    return jnp.zeros(len(thresholds.common), int).at[factor.nodes[:, factor.coordinates]].max(places)


def _draw(stream: RandomStream, curvature: ByNode, gradient: ByNode, apart: Float[Array, ""]) -> Thresholds:
    """Updates `apart` with the others integrated out, and then draws those. The gradient is at a shift of zero."""

    def of_common(apart: Float[Array, ""]) -> tuple[ByNode, Float[Array, " nodes"], Float[Array, " nodes"]]:
        of_own = 1 + apart**2 * curvature
        return of_own, 1 + (curvature / of_own).sum(0), (gradient / of_own).sum(0)

    # Measured from each group's best shift, no term is large enough to lose its digits.
    best = gradient / jnp.where(curvature > 0, curvature, 1.0)

    def log_density(step: Float[Array, ""]) -> Terms:
        tried = apart * jnp.exp(step)
        of_own, precision, pull = of_common(tried)
        mean = pull / precision
        of_groups = jnp.log(of_own) + curvature / of_own * (best - mean) ** 2
        return {"rows": -0.5 * (of_groups.sum(0) + jnp.log(precision) + mean**2), "apart": step - 0.5 * tried**2}

    apart *= jnp.exp(slice_step(stream, log_density, jnp.asarray(LOG_WIDTH), WIDE))
    of_own, precision, pull = of_common(apart)
    common = pull / precision + stream.normal(pull.shape) * lax.rsqrt(precision)
    own = apart * (gradient - curvature * common) / of_own + stream.normal(of_own.shape) * lax.rsqrt(of_own)
    return Thresholds(common, apart, own)
