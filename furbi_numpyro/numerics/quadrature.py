"""Integrals of, and draws from, functions on the real line that are known in log space."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.rules import sinh_nodes
from furbi_numpyro.numerics.special import pick

LogFunction = Callable[[Array], Array]

# The nodes are equally spaced in asinh, which is fine near the centre and reaches slow exponential tails.
_REACH = 6.5


def sinh_rule(num_nodes: int) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Returns quadrature nodes around zero, and their log weights."""
    nodes, weights = sinh_nodes(_REACH, num_nodes)
    return as_floats(nodes), as_floats(np.log(weights))


def log_integral(log_f: LogFunction, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Returns the log integrals of a batch of unimodal functions; `log_f` is elementwise and broadcasts."""
    nodes, log_weights = _around_mode(log_f, shape, 64)
    return jax.nn.logsumexp(log_f(nodes) + log_weights, 0)


def tabulate(log_f: LogFunction, shape: tuple[int, ...]) -> "Tabulated":
    nodes, _ = _around_mode(log_f, shape, 160)
    values = log_f(nodes)
    return Tabulated(nodes, jnp.maximum(values - values.max(0), -80.0))


class Tabulated(NamedTuple):
    """A function whose log is linear between increasing nodes, and so exact for powers of `exp(x)`."""

    nodes: Float[Array, "nodes *batch"]
    log_values: Float[Array, "nodes *batch"]

    @property
    def widths(self) -> Float[Array, "cells *batch"]:
        return self.nodes[1:] - self.nodes[:-1]

    @property
    def slopes(self) -> Float[Array, "cells *batch"]:
        return (self.log_values[1:] - self.log_values[:-1]) / self.widths

    @property
    def masses(self) -> Float[Array, "cells *batch"]:
        top = jnp.maximum(self.log_values[1:], self.log_values[:-1])
        return jnp.exp(top) * exponential_area(-jnp.abs(self.slopes), self.widths)

    def draw(self, uniforms: Float[Array, "2 *batch"]) -> Float[Array, "*batch"]:
        """Draws once from each function of the batch, taken as a density."""
        cell = pick(self.masses, uniforms[0])[None]
        start, width, slope = (jnp.take_along_axis(x, cell, 0)[0] for x in (self.nodes, self.widths, self.slopes))
        decay = -jnp.abs(slope)
        from_top = exponential_reach(decay, uniforms[1] * exponential_area(decay, width))
        return start + jnp.where(slope > 0, width - from_top, from_top)


def exponential_area(slope: Array, width: Array) -> Array:
    """Integrates `exp(slope * x)` from zero to `width`."""
    rise = slope * width
    flat = jnp.abs(rise) < 1e-4
    return width * jnp.where(flat, 1 + rise / 2, jnp.expm1(rise) / jnp.where(flat, 1.0, rise))


def exponential_reach(slope: Array, area: Array) -> Array:
    """Returns the width at which `exponential_area` reaches `area`."""
    rise = jnp.maximum(slope * area, jnp.finfo(area.dtype).eps - 1)
    flat = jnp.abs(rise) < 1e-4
    return area * jnp.where(flat, 1 - rise / 2, jnp.log1p(rise) / jnp.where(flat, 1.0, rise))


def _around_mode(log_f: LogFunction, shape: tuple[int, ...], num_nodes: int) -> tuple[Array, Array]:
    def slope(x: Array) -> Array:
        return jax.jvp(log_f, (x,), (jnp.ones_like(x),))[1]

    def bisect(i: Array, position: Array) -> Array:
        # A NaN slope comes from overflow far out in a tail, so it points back to the origin.
        rise = lax.stop_gradient(slope(jnp.sinh(position)))
        return position + jnp.where(jnp.where(jnp.isnan(rise), position < 0, rise > 0), 6.0, -6.0) * 0.5**i

    mode = jnp.sinh(lax.fori_loop(0, 20, bisect, jnp.zeros(shape)))
    curvature = (slope(mode - 0.05) - slope(mode + 0.05)) / 0.1
    scale = lax.stop_gradient(lax.rsqrt(jnp.maximum(curvature, 1.0)))
    nodes, log_weights = (x.reshape(-1, *[1] * len(shape)) for x in sinh_rule(num_nodes))
    return mode + scale * nodes, log_weights + jnp.log(scale)
