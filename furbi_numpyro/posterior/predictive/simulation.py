"""Random draws of new rows, and replicates of the fitted ones."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped, UInt32

from furbi_numpyro import inputs
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior import chunks, labels
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, with_fitted_rows
from furbi_numpyro.posterior.observations.model import AtomOfRows
from furbi_numpyro.posterior.rows import RowChunk
from furbi_numpyro.prior.atoms.likelihood import of_rows


def replicated_rows(draws: Draws, num_draws: int, seed: int) -> Shaped[np.ndarray, "num_draws rows *columns"]:
    """Draws the fitted rows afresh, with their own groups, covariates and scales, in the user's units."""
    return _replicated(draws, random_draws(draws, num_draws, seed), seed)


def replicate_under_each_draw(draws: Draws) -> Shaped[np.ndarray, "chains draws rows *columns"]:
    """Does as `replicated_rows` once for each draw of the posterior."""
    # The entries of a plate must not share their random numbers.
    values = _replicated(draws, np.arange(draws.measure.size), draws.sites.plate_index or 0)
    return values.reshape(*draws.measure.shape, *values.shape[1:])


def random_draws(draws: Draws, num_draws: int, seed: int) -> Int[np.ndarray, " num_draws"]:
    """Picks draws of the posterior at random."""
    # Each also gets a key and a row, and decoding makes several copies of those.
    size = 8 * (1 + math.prod(draws.row_shape))
    inputs.require_memory((num_draws, size), float, "The predictive draws", "Lower `num_draws`.")
    return np.random.default_rng(require_count("Posterior", "seed", seed, least=0)).integers(
        draws.measure.size, size=num_draws
    )


def _replicated(draws: Draws, chosen: Int[np.ndarray, " kept"], seed: int) -> Shaped[np.ndarray, "kept rows *columns"]:
    draws.require_fitted_density("A predictive check")
    if not draws.rows.are_fixed:
        raise ValueError(
            f"A predictive check needs rows that are known, and those of site {draws.site!r} depend on latent sites. "
            "Give `obs` the response itself, and what was taken from it to NormalKernel(offset=...)."
        )
    mixtures, rows = with_fitted_rows(draws)
    return simulate(draws, rows_together, mixtures, replace(rows, obs=None, bounds=None), chosen, seed)


def new_rows(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"]) -> Shaped[Array, "rows *columns"]:
    """Draws a row of each row's group under one draw, the same however the rows are cut."""
    label_key, noise_key = jax.random.key_data(jax.random.split(jax.random.wrap_key_data(key)))

    def one_row(rng_key: Array, atom: Any) -> Array:
        return mixture.observation.sample(rng_key, jax.tree.map(lambda leaf: leaf[None], atom))[0]

    drawn = jax.vmap(one_row)(chunks.row_keys(noise_key, rows), _random_atoms(mixture, rows, label_key))
    return mixture.observation.shifted(drawn, jnp.asarray(rows.group))


def rows_together(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"]) -> Shaped[Array, "rows *columns"]:
    """Draws rows that each have covariates of their own. Those that have one `index` get one atom."""
    label_key, noise_key = jax.random.split(jax.random.wrap_key_data(key))
    atoms = _random_atoms(mixture, rows, jax.random.key_data(label_key))
    drawn = mixture.observation.sample(jax.random.fold_in(noise_key, rows.index[0]), atoms)
    return mixture.observation.shifted(drawn, jnp.asarray(rows.group))


def simulate(
    draws: Draws,
    function: Callable[..., Array],
    mixtures: Mixtures,
    rows: RowChunk,
    chosen: Int[np.ndarray, " kept"],
    seed: int,
) -> Shaped[np.ndarray, "kept rows *columns"]:
    """Draws the rows by `new_rows` or `rows_together`, once under each of the chosen draws of the posterior."""
    coordinates = draws.rows.fixed_obs.shape[1:] if draws.rows.are_fixed else draws.row_shape
    shape = (len(chosen), len(rows), *coordinates)
    inputs.require_memory(shape, float, "The predictive draws", "Lower `num_draws`, or predict fewer rows at a time.")
    keys = chunks.draw_keys(seed, len(chosen))
    result = None
    for some_draws, some_rows, values in chunks.blocks(function, mixtures, rows, keys, draws=chosen):
        result = np.empty(shape, values.dtype) if result is None else result
        result[some_draws, some_rows] = values
    assert result is not None
    return draws.encoding.decode(result)


def _random_atoms(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"]) -> AtomOfRows:
    return of_rows(mixture.atoms, labels.from_weights(mixture, rows, key), jnp.asarray(rows.group))
