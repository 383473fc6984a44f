"""The jumps of several independent measures of one Lévy intensity, before and after the data."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.special import cumsum, pick
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.weights.law import Growth, Representation
from furbi_numpyro.prior.weights.levy import LevyIntensity
from furbi_numpyro.prior.weights.series import FergusonKlass, TailIntegral, draw_series
from furbi_numpyro.prior.weights.sticks import StickBreaking, dirichlet_sticks

# Stands for log(0), the `log u` of a group with no rows, and keeps infinities out of the arithmetic.
NO_ROWS = -1e6


def representations(levy: LevyIntensity) -> frozenset[Representation]:
    return frozenset({"series", "urn"} if levy.gamma_mass is None else {"sticks", "series", "urn"})


def typical_growth(levy: LevyIntensity, num_rows: float) -> Growth:
    """Estimates a sample's growth at a typical `u`, which is the number of rows over a typical total mass."""

    def discount(log_u: ArrayLike) -> Array:
        singles, pairs = levy.log_scaled_tau(jnp.array([1.0, 2.0]), log_u)
        return jnp.clip(1 - jnp.exp(pairs - singles), 0.0, 0.99)

    # Without a tilt the total has no mean, and the Laplace exponent is a power that gives its scale.
    power = discount(-30.0)
    log_mean = levy.log_scaled_tau(1.0, -30.0) + 30.0
    log_scale = jnp.log(levy.laplace_exponent(as_floats(0.0))) / power
    log_u = jnp.log(num_rows) - jnp.where(levy.log_rate(as_floats(-30.0)) < -20, log_scale, log_mean)
    if levy.gamma_mass is not None:
        # However few the rows are, the unoccupied jumps decay as slowly as the whole mass makes them.
        return Growth(levy.laplace_exponent(log_u), levy.gamma_mass, 0.0)
    return Growth(levy.laplace_exponent(log_u), jnp.exp(levy.log_scaled_tau(1.0, log_u)), discount(log_u))


def latent_width(stream: RandomStream, shape: tuple[int, ...] = ()) -> Array:
    """Draws a slice width for `log u`, at times very wide, because its standard deviation grows as `1 / theta`."""
    return 24.0 * jnp.exp(stream.exponential(shape))


def prior_distribution(levy: LevyIntensity, mass: Float[Array, "*sources"], truncation: int) -> dist.Distribution:
    if levy.gamma_mass is not None:
        return StickBreaking(levy.gamma_mass * mass, truncation=truncation)
    return FergusonKlass(levy, mass, truncation=truncation - truncation // 4)


def with_lumps(
    levy: LevyIntensity, mass: Float[Array, "*sources"], value: Float[Array, "*sources jumps"]
) -> tuple[Float[Array, "*sources atoms"], Bool[Array, " atoms"]]:
    """Appends to a draw of `prior_distribution` the mass beyond it, and marks the atoms that hold that mass."""
    size = value.shape[-1]
    if levy.gamma_mass is not None:
        return value, jnp.arange(size) == size - 1
    num_lumps = max(size // 3, 1)
    lump = FergusonKlass(levy, mass, truncation=size).log_truncated_mass(value) - jnp.log(num_lumps)
    lumps = jnp.repeat(lump[..., None], num_lumps, -1)
    return jnp.concatenate([value, lumps], -1), jnp.arange(size + num_lumps) >= size


def continued(
    stream: RandomStream,
    levy: LevyIntensity,
    mass: Float[Array, "*sources"],
    value: Float[Array, "*sources jumps"],
    log_lump: Float[Array, "*sources"],
    size: int,
) -> Float[Array, "*sources size"]:
    """Draws the log jumps beyond a draw of `prior_distribution`. Sticks divide its lump, and a series goes on."""
    if levy.gamma_mass is not None:
        return log_lump[..., None] + StickBreaking(levy.gamma_mass * mass, truncation=size).sample(stream.rng_key())
    series = FergusonKlass(levy, mass, truncation=size - 1)
    further = series.after(value[..., -1], stream.exponential((*mass.shape, size - 1)))
    return jnp.concatenate([further, series.log_truncated_mass(further)[..., None]], -1)


def posterior_jumps(
    stream: RandomStream,
    levy: LevyIntensity,
    size: Float[Array, " atoms"],
    source: Int[Array, " atoms"],
    log_mass: Float[Array, " sources"],
    log_u: Float[Array, " sources"],
    representation: Representation,
) -> tuple[Float[Array, " atoms"], Int[Array, " atoms"], Bool[Array, " atoms"]]:
    """Draws every atom's log jump and source by Theorem 1, and marks the lumps.

    The unoccupied jumps of all the sources, each in its own unit, form one series with random marks. So a source gets
    empty atoms in proportion to its need, and none has a block of its own.
    """
    empty = size == 0
    log_rate = jnp.where(log_u == NO_ROWS, 0.0, levy.log_rate(log_u))
    uniform = stream.uniform(size.shape)
    if representation == "sticks":
        assert levy.gamma_mass is not None
        mass = jnp.exp(log_mass)
        concentration = jnp.maximum(levy.gamma_mass * mass.sum(), 1e-20)
        gammas = stream.log_gamma(jnp.append(jnp.maximum(size, 1.0), concentration))
        sticks, lumped = dirichlet_sticks(stream, concentration, empty)
        source = jnp.where(empty, pick(mass[:, None], uniform), source)
        return jnp.where(empty, gammas[-1] + sticks, gammas[:-1]) - log_rate[source], source, lumped

    def by_source(scaled: Float[Array, " points"]) -> Float[Array, "sources points"]:
        tilt = jnp.exp(jnp.minimum(scaled + (log_u - log_rate)[:, None], 60.0))
        return log_mass[:, None] + levy.safe_log_intensity(scaled - log_rate[:, None]) - tilt

    tail = TailIntegral(lambda scaled: jax.nn.logsumexp(by_source(scaled), 0))
    scaled, marked_at, lumped = draw_series(stream, tail, empty, levy.gamma_mass is None)
    # Stratified marks give each source close to its share of the lumps.
    uniform = jnp.where(lumped, (cumsum(lumped) - stream.uniform()) / jnp.maximum(lumped.sum(), 1), uniform)
    source = jnp.where(empty, pick(jax.nn.softmax(by_source(marked_at), 0), uniform), source)
    occupied = levy.log_jumps(stream, jnp.maximum(size, 1.0), jnp.where(empty, 0.0, log_u[source]))
    return jnp.where(empty, scaled - log_rate[source], occupied), source, lumped
