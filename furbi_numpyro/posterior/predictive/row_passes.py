"""Compiled functionals of one draw's mixture, for new rows that each have covariates of their own.

Each is of one column of the rows, counted through a row's entries, and leads with the rows. It raises
`NotImplementedError` where the likelihood lacks the closed form that it needs.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, Int, Shaped, UInt32

from furbi_numpyro.atoms.columns import cdf_of_entries
from furbi_numpyro.atoms.likelihood import of_groups
from furbi_numpyro.internals.numpyro_stack import unwrap
from furbi_numpyro.posterior.mixtures import Mixtures, row_log_weights
from furbi_numpyro.posterior.observations.model import weighted
from furbi_numpyro.posterior.predictive.simulation import rows_together
from furbi_numpyro.posterior.replay import Seeded
from furbi_numpyro.posterior.rows import RowChunk

Column = Int[Array, ""]

# This is the place of the largest finite float32 in the order of them all, counted from zero.
LAST_FLOAT = 0x7F7FFFFF
# This is the place of the least positive one that has all its digits.
FIRST_NORMAL_FLOAT = 0x00800000


def log_densities(
    mixture: Mixtures, rows: RowChunk, points: Shaped[Array, "points *columns"]
) -> Float[Array, "rows points"]:
    """Returns the log density at points whose other columns are NaN."""
    likelihood = mixture.observation.likelihood()

    def at(point: Array) -> Float[Array, " rows"]:
        obs = jnp.broadcast_to(point, (len(rows), *point.shape))
        terms = likelihood.log_probs(mixture.atoms, obs, jnp.asarray(rows.group))
        return jax.nn.logsumexp(weighted(row_log_weights(mixture, rows), terms), 0)

    return jax.vmap(at, out_axes=1)(points)


def means(mixture: Mixtures, rows: RowChunk, column: Column) -> Float[Array, "rows 1"]:
    """Returns the mean."""
    return _mixed(mixture, rows, column, lambda law, shape: jnp.broadcast_to(law.mean, (1, *shape))).T


def cdfs(
    mixture: Mixtures, rows: RowChunk, column: Column, points: Float[Array, " points"]
) -> Float[Array, "rows points"]:
    """Returns the distribution function."""
    return _below(mixture, rows, column, points[:, None]).T


def quantiles(
    mixture: Mixtures, rows: RowChunk, column: Column, levels: Float[Array, " levels"]
) -> Float[Array, "rows levels"]:
    """Returns the least value at which the distribution function reaches each level."""
    levels = jnp.broadcast_to(levels[:, None], (len(levels), len(rows)))
    return _least_reaching(lambda ends: _below(mixture, rows, column, ends), levels).T


def pooled_quantiles(
    mixture: Mixtures, rows: RowChunk, column: Column, levels: Float[Array, " levels"]
) -> Float[Array, "1 levels"]:
    """Returns the quantiles of one of the rows, chosen at random."""
    return _least_reaching(lambda ends: _below(mixture, rows, column, ends).mean(1, keepdims=True), levels[:, None]).T


def simulated(
    mixture: Mixtures, rows: RowChunk, column: Column, key: UInt32[Array, " words"], repeats: Int[Array, " repeats"]
) -> Float[Array, "rows repeats"]:
    """Draws the rows once for each of the numbers in `repeats`."""

    def once(repeat: Array) -> Float[Array, " rows"]:
        own_key = jax.random.key_data(jax.random.fold_in(jax.random.wrap_key_data(key), repeat))
        return rows_together(mixture, rows, own_key).reshape(len(rows), -1)[:, column]

    return jax.vmap(once, out_axes=1)(repeats).astype(jnp.result_type(float))


@functools.cache
def with_own_sites(function: Callable[..., Array], size: int) -> Callable[..., Array]:
    """Makes a functional integrate over the rows' own sites too. It then takes a key before its other arguments.

    Each group's atoms are resampled systematically to `size` components of equal weight, and each of those gets a seed.
    """

    def of_components(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"], *given: Any) -> Array:
        keys = jax.random.split(jax.random.wrap_key_data(key), size + 1)
        levels = (jnp.arange(size) + jax.random.uniform(keys[0])) / size
        below = jnp.exp(mixture.log_weights).cumsum(1)
        labels = jax.vmap(jnp.searchsorted, (0, 0), 1)(below, levels * below[:, -1:])
        atoms = jax.tree.map(lambda leaf: leaf[labels, jnp.arange(leaf.shape[1])], mixture.atoms)
        seeded = Seeded(atoms, jax.random.key_data(keys[1:])[:, None])
        log_weights = np.full((1, size), -math.log(size), below.dtype)
        return function(replace(mixture, log_weights=log_weights, atoms=seeded), rows, *given)

    return of_components


def _below(
    mixture: Mixtures, rows: RowChunk, column: Column, ends: Float[Array, "points #rows"]
) -> Float[Array, "points rows"]:
    def of_atom(law: Any, shape: tuple[int, ...]) -> Array:
        for_each_entry = ends.reshape(*ends.shape, *[1] * (len(shape) - 1))
        return cdf_of_entries(law, jnp.broadcast_to(for_each_entry, (len(ends), *shape)))

    return _mixed(mixture, rows, column, of_atom)


def _mixed(
    mixture: Mixtures, rows: RowChunk, column: Column, function: Callable[[Any, tuple[int, ...]], Array]
) -> Float[Array, "points rows"]:
    """Averages a function of the law of single entries over the atoms. It also gets the shape of the rows."""
    likelihood = mixture.observation.likelihood()

    def of_atom(atom: Any) -> Float[Array, "points rows"]:
        whole = likelihood(of_groups(atom, jnp.asarray(rows.group)))
        law, _ = unwrap(whole)
        if isinstance(law, dist.MultivariateNormal):
            law = dist.Normal(law.loc, jnp.sqrt(law.variance))
        values = function(law, whole.shape())
        return values.reshape(len(values), len(rows), -1)[..., column]

    weights = jnp.exp(row_log_weights(mixture, rows))[:, None]
    # An atom that the group cannot use may hold anything.
    return jnp.where(weights > 0, weights * jax.vmap(of_atom)(mixture.atoms), 0.0).sum(0)


def _least_reaching(cdf: Callable[[Array], Array], levels: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Bisects the order of all the float32 numbers, which needs no bracket and finds a count exactly."""

    def number(place: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
        size = lax.bitcast_convert_type(jnp.abs(place), jnp.float32)
        return jnp.where(place < 0, -size, size).astype(levels.dtype)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        below = cdf(number(middle))
        # Far out a distribution function may overflow.
        is_short = jnp.where(jnp.isnan(below), middle < 0, below < levels)
        return jnp.where(is_short, middle, low), jnp.where(is_short, high, middle)

    last = jnp.full(levels.shape, LAST_FLOAT, jnp.int32)
    _, high = lax.fori_loop(0, 32, halve, (-last, last))
    # A processor may take the numbers nearest to zero for zero, and a step there is then found just below it.
    quantile = jnp.where(jnp.abs(high) <= FIRST_NORMAL_FLOAT, 0.0, number(high))
    # Where the function is NaN throughout, so is the quantile.
    return jnp.where(jnp.isnan(cdf(quantile)), jnp.nan, quantile)
