"""New rows: draws of them, their density, and the clusters that they would join."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped, UInt32

from furbi_numpyro import inputs
from furbi_numpyro.atoms.likelihood import of_rows
from furbi_numpyro.inputs.frames import table_like
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior import arguments, availability, chunks, imputation, labels, units
from furbi_numpyro.posterior.conditions import Given
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, RowChunk, affordable, join_chains, log_joint, log_mixture_density
from furbi_numpyro.posterior.scores import log_sum_exp


def numpyro_samples(draws: Draws) -> dict[str, Shaped[np.ndarray, "all_draws ..."]]:
    if draws.units is not None or draws.schema is not None:
        raise ValueError(
            "`get_samples` is for a model of your own. After `fit_table` and its like, use `predict` or `samples`."
        )
    if draws.other_measures and draws.other_draws is None:
        raise ValueError(
            f"`get_samples` needs the measure of every FuRBI site, and this fit has none of {draws.other_measures[0]!r}"
            ", which NumPyro would draw from its prior. It was saved or begun by version 0.1; fit it again."
        )
    shape = (*draws.num_clusters.shape, len(draws.group_labels), draws.log_weights.shape[-1])
    measure = {f"{draws.site}_weights": np.broadcast_to(draws.log_weights, shape), f"{draws.site}_atoms": draws.atoms}
    return {
        name: join_chains(values).copy()
        for name, values in (draws.samples | measure | (draws.other_draws or {})).items()
    }


def predict(draws: Draws, group: Any, num_draws: int, seed: int, given: Any) -> Any:
    if given is None:
        values = predicted_values(draws, group, num_draws, seed)
    else:
        availability.for_new_rows(draws, "`predict`, with `given`,")
        known, num_draws = Given.read(draws, given, group), require_count("predict", "num_draws", num_draws)
        row, code = known.row(availability.row_shape(draws)[0]), arguments.group_code(draws, known.group)
        new = arguments.NewRows(row, units.to_model(draws, row), np.array([code]))
        filled = imputation.fill_in(draws, new, None, np.zeros(2), num_draws, seed, None, fitted=False)
        values = np.random.default_rng(seed).permutation(filled.draws[:, 0])
    return values if draws.schema is None else _as_table(draws, values, group)


def replicated_rows(draws: Draws, num_draws: int, seed: int) -> Shaped[np.ndarray, "num_draws rows *columns"]:
    """Draws the fitted rows afresh, with their own groups, covariates and scales, in the user's units."""
    availability.require_fitted_rows(draws, "A predictive check")
    if draws.obs is None or (draws.bounds is not None and draws.schema is None):
        raise ValueError(
            f"A predictive check needs rows that are known, and those of site {draws.site!r} are intervals or depend "
            "on latent sites. Call `numpyro.infer.Predictive(model, post.get_samples())`."
        )
    rows = replace(RowChunk.fitted(draws), values=None, bounds=None)
    return _simulate(draws, _fitted_again, Mixtures.of(draws), rows, num_draws, seed)


def predicted_values(draws: Draws, group: Any, num_draws: int, seed: int) -> Shaped[np.ndarray, "num_draws ..."]:
    mixtures = availability.for_new_rows(draws, "`predict`", discrete=True)
    single = group is None or arguments.is_one_label(draws, group)
    if single:
        mixtures = arguments.of_code(draws, mixtures, arguments.group_code(draws, group))
    rows = RowChunk.of(None, np.zeros(1, int) if single else arguments.group_codes(draws, group))
    values = _simulate(draws, new_rows if draws.has_likelihood else _new_values, mixtures, rows, num_draws, seed)
    return values[:, 0] if single else values


def _simulate(
    draws: Draws, function: Callable[..., Array], mixtures: Mixtures, rows: RowChunk, num_draws: int, seed: int
) -> Shaped[np.ndarray, "num_draws rows *columns"]:
    num_draws = require_count("predict", "num_draws", num_draws)
    shape = (num_draws, len(rows), *(availability.row_shape(draws) if draws.obs is None else draws.obs.shape[1:]))
    inputs.require_memory(shape, float, "The predictive draws", "Lower `num_draws`, or predict fewer rows at a time.")

    keys = chunks.draw_keys(seed, num_draws)
    chosen = np.random.default_rng(seed).integers(len(mixtures), size=num_draws)
    result = None
    for some_draws, some_rows, values in chunks.blocks(function, mixtures, rows, keys, draws=chosen):
        result = np.empty(shape, values.dtype) if result is None else result
        result[some_draws, some_rows] = values
    assert result is not None
    return units.to_user(draws, result)


def log_density(draws: Draws, y: Any, group: Any) -> Float[np.ndarray, " rows"]:
    availability.for_new_rows(draws, "`log_density`")
    new = arguments.NewRows.read(draws, y, group)
    draws, total = affordable(draws, new.model.bounds), np.full(len(new.codes), -np.inf)
    for where, mixtures, rows in new.parts(draws):
        for _, some, values in chunks.blocks(log_mixture_density, mixtures, rows):
            availability.require_defined(values, where[some], "`log_density`")
            total[where[some]] = np.logaddexp(total[where[some]], log_sum_exp(values))
    return total - np.log(draws.num_clusters.size) + new.model.log_jacobian


def classify(
    draws: Draws, y: Any, group: Any, partition: Int[np.ndarray, " fitted"], max_draws: int | None
) -> Float[np.ndarray, "rows clusters+1"]:
    """Sums weight times likelihood over draws and atoms, each atom shared out as its own rows are by the partition."""
    new = arguments.NewRows.read(draws, y, group)
    draws, y = affordable(draws, new.model.bounds) if max_draws is None else draws, new.values
    kept, num_columns = labels.thinned(draws, max_draws), int(partition.max()) + 2
    alternative = "Give fewer rows at a time, or a partition with fewer clusters."
    for shape in [(len(y), num_columns), (len(kept), draws.log_weights.shape[-1], num_columns)]:
        inputs.require_memory(shape, float, "Classifying", alternative)
    overlap = np.concatenate([_overlap(draws, block, partition) for block in labels.label_blocks(draws, kept)])

    log_mass = np.full((len(y), num_columns), -np.inf)
    for where, mixtures, rows in new.parts(draws):
        for _, some, values in chunks.blocks(_log_mass, mixtures, rows, overlap, draws=kept, outputs=num_columns):
            availability.require_defined(values, where[some], "`classify`")
            log_mass[where[some]] = np.logaddexp(log_mass[where[some]], log_sum_exp(values))
    total = log_sum_exp(log_mass.T)
    if np.isinf(total).any():
        raise ValueError(f"`classify`: row {np.argmax(np.isinf(total))} of `y` has density zero in every cluster.")
    return np.exp(log_mass - total[:, None])


def _as_table(draws: Draws, values: Float[np.ndarray, "num_draws ... columns"], group: Any) -> Any:
    """Lays a table's draws out as its own rows are; those of several groups follow one another within each draw."""
    assert draws.schema is not None
    names, flat = draws.schema.table_names, values.reshape(-1, values.shape[-1])
    columns = {names.index(x.name): x.entries(column) for x, column in zip(draws.schema.codings, flat.T, strict=True)}
    if values.ndim == 3 and draws.schema.group_name:
        codes = np.tile(arguments.group_codes(draws, group), len(values)).tolist()
        columns[names.index(draws.schema.group_name[0])] = [draws.group_labels[code] for code in codes]
    return table_like(units.given_table(draws), dict(sorted(columns.items())))


def _overlap(
    draws: Draws, atom_of_row: Int[np.ndarray, "block rows"], partition: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "block atoms clusters+1"]:
    """Returns the share of each atom's rows in each cluster; an empty atom belongs to the last column."""
    shape = (draws.log_weights.shape[-1], int(partition.max()) + 2)
    counts = []
    for some in np.array_split(atom_of_row, min(len(atom_of_row), 1 + atom_of_row.size // chunks.BLOCK_SIZE)):
        cells = (np.arange(len(some))[:, None] * shape[0] + some) * shape[1] + partition
        counts.append(np.bincount(cells.ravel(), minlength=len(some) * shape[0] * shape[1]).reshape(-1, *shape))
    table = np.concatenate(counts)
    table[..., -1] = table.sum(-1) == 0
    return table / table.sum(-1, keepdims=True)


def _log_mass(
    mixture: Mixtures, rows: RowChunk, overlap: Float[Array, "atoms columns"]
) -> Float[Array, "rows columns"]:
    joint = log_joint(mixture, rows)
    top = jnp.maximum(joint.max(0), jnp.finfo(joint.dtype).min)
    # A pooled mixture may have several components for each atom.
    mass = jnp.exp(joint - top).reshape(len(overlap), -1, len(rows)).sum(1)
    return top[:, None] + jnp.log(linalg.matmul(mass.T, overlap))


def _new_values(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"]) -> Float[Array, "rows *atom"]:
    return of_rows(jnp.asarray(mixture.atoms), labels.from_weights(mixture, rows, key), jnp.asarray(rows.group))


def _fitted_again(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"]) -> Shaped[Array, "rows *columns"]:
    label_key, noise_key = jax.random.split(jax.random.wrap_key_data(key))
    atoms = _new_values(mixture, rows, jax.random.key_data(label_key))
    return mixture.likelihood().sample(jax.random.fold_in(noise_key, rows.index[0]), atoms)


def new_rows(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"]) -> Shaped[Array, "rows *columns"]:
    label_key, noise_key = jax.random.key_data(jax.random.split(jax.random.wrap_key_data(key)))
    likelihood = mixture.likelihood()

    def one_row(rng_key: Array, atom: Array) -> Array:
        return likelihood.sample(rng_key, atom[None])[0]

    return jax.vmap(one_row)(chunks.row_keys(noise_key, rows), _new_values(mixture, rows, label_key))
