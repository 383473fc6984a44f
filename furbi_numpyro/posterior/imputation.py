"""The posterior of the missing entries of the fitted rows."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from furbi_numpyro import inputs
from furbi_numpyro.atoms.likelihood import of_rows, without_events
from furbi_numpyro.numerics.gaussian import fill_missing, precision_of
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior import arguments, availability, chunks, labels, units
from furbi_numpyro.posterior.densities import quantiles_of_sorted
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, RowChunk, evenly_spaced

# The intervals come from at least this many values per entry. A posterior draw can give several, which share the
# cost of conditioning on the row.
NUM_VALUES = 2000


@dataclass(frozen=True, eq=False)
class Imputation:
    """The fitted rows with their missing entries filled in; the observed entries are the same in every array.

    Attributes:
        mean: The posterior mean of each entry.
        lower: The lower end of its equal-tailed credible interval.
        upper: The upper end.
        draws: Completed tables for multiple imputation, each from one draw of the posterior.
        missing: Which entries were filled in.
        columns: The columns' names, if the fit knows them.
    """

    mean: Float[np.ndarray, "rows *columns"]
    lower: Float[np.ndarray, "rows *columns"]
    upper: Float[np.ndarray, "rows *columns"]
    draws: Float[np.ndarray, "imputations rows *columns"]
    missing: Bool[np.ndarray, "rows *columns"]
    columns: tuple[Hashable, ...] | None


def impute(draws: Draws, prob: float, num_imputations: int, seed: int, max_draws: int | None) -> Imputation:
    availability.require_fitted_rows(draws, "`impute`")
    if draws.obs is None:
        raise ValueError(f"`impute` needs fixed rows, but those of site {draws.site!r} depend on other latent sites.")
    tails, num_imputations = arguments.tails(prob), require_count("impute", "num_imputations", num_imputations)
    shape = (3 + num_imputations, *draws.obs.shape)
    inputs.require_memory(shape, float, "The completed tables", "Lower `num_imputations`.")
    obs = draws.obs.astype(float)
    if draws.observed is not None:
        obs[~draws.observed] = np.nan
    tables = np.broadcast_to(obs, shape).copy()
    if np.isnan(obs).any():
        _fill(draws, tables, tails, seed, max_draws)
    tables = units.to_user(draws, tables)
    return Imputation(tables[0], tables[1], tables[2], tables[3:], np.isnan(obs), units.known_columns(draws))


def _fill(
    draws: Draws, tables: Float[np.ndarray, "tables rows *columns"], tails: np.ndarray, seed: int, max_draws: int | None
) -> None:
    """Write the mean, the interval and the imputations into copies of the rows."""
    obs, num_imputations = tables[0].copy(), len(tables) - 3
    missing = np.isnan(obs).reshape(len(obs), -1)
    # A callable may close over covariates, and so needs the complete rows too.
    where = np.flatnonzero(missing.any(1)) if draws.replay is None else np.arange(len(obs))
    default = max(min(max(10**6 // len(where), 200), NUM_VALUES), num_imputations)
    kept = evenly_spaced(draws.num_clusters.size, default if max_draws is None else max_draws)
    repeats = math.ceil(max(NUM_VALUES, num_imputations) / len(kept))
    if draws.replay is not None:
        shape = (len(kept), 1 + repeats, missing.sum())
        inputs.require_memory(shape, float, "The draws of the missing entries", "Draw them with `Predictive`.")

    mixtures = Mixtures.of(draws)
    mixtures = replace(mixtures, labels=np.concatenate([block[:, where] for block in labels.label_blocks(draws, kept)]))
    if mixtures.scale is not None and mixtures.scale.shape[1] > 1:
        constant = draws.noise_scale is not None and draws.noise_scale.shape[:2] == (1, 1)
        scale = mixtures.scale[: 1 if constant else None, where]
        mixtures = replace(mixtures, scale=np.broadcast_to(scale, (len(mixtures), *scale.shape[1:])))
    rows = RowChunk.of(obs[where], draws.group[where], divisible=draws.replay is None)
    rows = replace(rows, most_missing=int(missing.sum(1).max()))
    keys = chunks.draw_keys(seed, len(kept) * repeats).reshape(len(kept), repeats, -1)
    spaced = evenly_spaced(len(kept) * repeats, num_imputations)

    pieces, outputs = [], (1 + repeats) * missing.shape[1]
    for some_draws, some_rows, block in chunks.blocks(_complete, mixtures, rows, keys, draws=kept, outputs=outputs):
        row, column = np.nonzero(missing[where[some_rows]])
        pieces.append(block[:, row, column])
        if some_draws.stop < len(kept):
            continue
        filled, pieces = np.concatenate(pieces), []
        availability.require_defined(filled, where[some_rows][row], "`impute`")
        values = filled[..., 1:].transpose(1, 0, 2).reshape(len(row), -1)
        mean = filled[..., 0].mean(0, dtype=float)
        summaries = [mean], quantiles_of_sorted(np.sort(values), tails), values[:, spaced].T
        tables.reshape(*tables.shape[:2], -1)[:, where[some_rows][row], column] = np.concatenate(summaries)


def _complete(
    mixture: Mixtures, rows: RowChunk, keys: UInt32[Array, "repeats words"]
) -> Float[Array, "rows columns 1+repeats"]:
    """Returns each entry's mean given the draw, followed by random values of it."""
    atom = of_rows(jnp.asarray(mixture.atoms), jnp.asarray(mixture.labels), jnp.asarray(rows.group))
    likelihood, obs = mixture.likelihood(), jnp.asarray(rows.values, atom.dtype).reshape(len(rows), -1)
    rng_keys = jax.vmap(jax.random.fold_in, (0, None))(jax.random.wrap_key_data(keys), rows.index[0])
    if (moments := likelihood.normal_moments(atom)) is None:
        law = without_events(likelihood(atom))
        # The rows' entries are independent, or missing all together. Not every law knows its mean.
        values = jax.vmap(law.expand(rows.values.shape[: rows.values.ndim - law.event_dim]).sample)(rng_keys)  # type: ignore[union-attr]
        values = jnp.moveaxis(values.reshape(len(keys), *obs.shape), 0, -1).astype(obs.dtype)
        return jnp.concatenate([values.mean(-1, keepdims=True), values], -1)

    mean, variance = moments
    noise = jax.vmap(lambda rng_key: jax.random.normal(rng_key, obs.shape, obs.dtype), out_axes=-1)(rng_keys)
    noise = jnp.concatenate([jnp.zeros_like(noise[..., :1]), noise], -1)
    if variance.ndim == mean.ndim:
        return mean.reshape(*obs.shape, 1) + jnp.sqrt(variance).reshape(*obs.shape, 1) * noise
    if likelihood.is_normal:
        atoms = jnp.asarray(mixture.atoms)
        component = jnp.asarray(mixture.labels) * atoms.shape[1] + rows.group * (atoms.shape[1] > 1)
        precisions = precision_of(atoms.reshape(-1, *atoms.shape[2:])[..., 1:])
    else:
        component, precisions = jnp.arange(len(rows)), precision_of(variance)
    return fill_missing(mean, precisions, component, obs, noise[:, : rows.most_missing])
