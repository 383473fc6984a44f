"""The Ferguson-Klass series: jumps in decreasing order, from the inverted tail integral."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from furbi_numpyro.numerics.noncentered import NonCentered
from furbi_numpyro.numerics.parameters import as_floats, require_count, require_positive
from furbi_numpyro.numerics.quadrature import Tabulated, exponential_area, exponential_reach
from furbi_numpyro.numerics.special import cumsum
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.weights.levy import LevyIntensity, require_levy
from furbi_numpyro.prior.weights.truncation import last_empty

# Minus the log jump. The steps are 0.05 where an exponential tilt cuts in, and grow where the intensity is a power.
_DEPTHS = np.sinh(np.linspace(-7.5, 8.5, 320)) - 0.5
_LOG_RANGE = 60.0  # Log intensities are clipped to this, so that their exponentials are finite in float32.


class TailIntegral:
    """The expected number of jumps above each size, tabulated from the log intensity of the log jumps."""

    def __init__(self, log_intensity: Callable[[Float[Array, " nodes"]], Float[Array, " nodes"]]) -> None:
        depths = as_floats(_DEPTHS)
        self._log_intensity = log_intensity(-depths)
        self._table = Tabulated(depths, jnp.clip(self._log_intensity, -_LOG_RANGE, _LOG_RANGE))
        self._above = jnp.pad(jnp.cumsum(self._table.masses), (1, 0))

    def __call__(self, log_jump: Array) -> tuple[Array, Array]:
        """Returns the expected number of jumps above a size, and the tabulated log intensity there."""
        cell = self._cell(self._table.nodes, -log_jump)
        slope = self._table.slopes[cell]
        height = self._table.log_values[cell]
        width = -log_jump - self._table.nodes[cell]
        return self._above[cell] + jnp.exp(height) * exponential_area(slope, width), height + slope * width

    def inverse(self, count: Array) -> Array:
        cell = self._cell(self._above, count)
        area = (count - self._above[cell]) * jnp.exp(-self._table.log_values[cell])
        return -self._table.nodes[cell] - exponential_reach(self._table.slopes[cell], area)

    def log_mass_below(self, log_jump: Float[Array, ""]) -> Float[Array, ""]:
        """Returns the log of the expected sum of the jumps below a size."""
        nodes = self._table.nodes
        table = Tabulated(nodes, jnp.maximum(self._log_intensity, -_LOG_RANGE) - nodes)
        start = jnp.maximum(nodes[:-1], -log_jump)
        # The last cell has no end.
        width = jnp.maximum(nodes[1:].at[-1].set(1e3 + jnp.maximum(nodes[-1], -log_jump)) - start, 0.0)
        top = table.log_values[:-1] + table.slopes * (start - nodes[:-1]) + jnp.maximum(table.slopes * width, 0.0)
        area = exponential_area(-jnp.abs(table.slopes), jnp.where(width > 0, width, 1.0))
        return jax.nn.logsumexp(top + jnp.log(area), where=width > 0)

    @staticmethod
    def _cell(edges: Float[Array, " nodes"], x: Array) -> Array:
        return (edges[1:-1] <= x[..., None]).sum(-1)


def draw_series(
    stream: RandomStream, tail: TailIntegral, empty: Bool[Array, " atoms"], slow_decay: ArrayLike
) -> tuple[Float[Array, " atoms"], Float[Array, " atoms"], Bool[Array, " atoms"]]:
    """Draws the empty atoms' log jumps; returns those, the same with the last true jump on the lumps, and the lumps."""
    lumped = last_empty(empty, slow_decay)
    arrivals = cumsum(jnp.where(empty & ~lumped, stream.exponential(empty.shape), 0.0))
    log_jumps = tail.inverse(jnp.maximum(arrivals, 1e-7))
    lump = tail.log_mass_below(log_jumps[-1]) - jnp.log(jnp.maximum(lumped.sum(), 1))
    return jnp.where(lumped, lump, log_jumps), log_jumps, lumped


class FergusonKlass(NonCentered):
    """The logs of the largest jumps of a completely random measure, in decreasing order.

    Args:
        levy: The intensity of the jumps.
        mass: A positive factor on the intensity; its shape is the batch shape.
        truncation: The number of jumps.

    Example:
        ```python
        log_jumps = furbi.distributions.FergusonKlass(furbi.GammaProcess(1.0), truncation=16).sample(rng_key)
        ```
    """

    arg_constraints = {"mass": constraints.positive}  # noqa: RUF012
    pytree_data_fields = ("levy", "mass")

    def __init__(
        self, levy: LevyIntensity, mass: ArrayLike = 1.0, *, truncation: int, validate_args: bool | None = None
    ) -> None:
        self.levy = require_levy("FergusonKlass", levy)
        self.mass = as_floats(require_positive("FergusonKlass", "mass", mass))
        truncation = require_count("FergusonKlass", "truncation", truncation)
        super().__init__(self.mass.shape, (truncation,), validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.from_free(-jax.random.gumbel(key, self.shape(sample_shape)))

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        count, log_intensity = self._tail()(value)
        return (log_intensity + jnp.log(self.mass)[..., None]).sum(-1) - self.mass * count[..., -1]

    def log_truncated_mass(self, value: Float[Array, "*batch truncation"]) -> Float[Array, "*batch"]:
        """Returns the log of the expected sum of all the jumps beyond those in `value`."""
        return jnp.log(self.mass) + jnp.vectorize(self._tail().log_mass_below)(value[..., -1])

    def after(
        self, log_jump: Float[Array, "*batch"], gaps: Float[Array, "*batch jumps"]
    ) -> Float[Array, "*batch jumps"]:
        """Returns the log jumps that follow one, from the gaps between the arrivals of a unit Poisson process."""
        tail = self._tail()
        return tail.inverse(tail(log_jump)[0][..., None] + gaps.cumsum(-1) / self.mass[..., None])

    def contains(self, value: Array) -> Array:
        return (jnp.diff(value) <= 1e-3 * (1 + jnp.abs(value[..., 1:]))).all(-1)

    # The free variates are the logs of the gaps between the arrivals of a unit Poisson process.

    def from_free(self, free: Array) -> Array:
        return self._tail().inverse(jnp.exp(free).cumsum(-1) / self.mass[..., None])

    def to_free(self, value: Array) -> Array:
        gaps = jnp.diff(self._tail()(value)[0] * self.mass[..., None], prepend=0.0)
        return jnp.log(jnp.maximum(gaps, jnp.finfo(gaps.dtype).eps))

    def free_log_prob(self, free: Array) -> Array:
        return (free - jnp.exp(free)).sum(-1)

    def _tail(self) -> TailIntegral:
        return TailIntegral(self.levy.safe_log_intensity)
