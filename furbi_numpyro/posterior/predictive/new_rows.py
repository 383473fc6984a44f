"""Rows that are given to a `Posterior`: their mixtures, how likely they are, and which clusters they would join."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from furbi_numpyro import inputs
from furbi_numpyro.numerics import linalg
from furbi_numpyro.posterior import budget, chunks, labels
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.encoding import Values
from furbi_numpyro.posterior.mixtures import Mixtures, log_joint, log_mixture_density, log_sum_exp
from furbi_numpyro.posterior.naming import POOLED, codes_of_rows
from furbi_numpyro.posterior.predictive.questions import as_table, read_values
from furbi_numpyro.posterior.rows import ModelRows, RowChunk, require_defined
from furbi_numpyro.prior.atoms.normal.intervals import Intervals, points_within


class NewRows(NamedTuple):
    """Rows in the user's units, the same as the model sees them, and their groups' codes."""

    values: Values
    model: ModelRows
    codes: Int[np.ndarray, " rows"]

    @classmethod
    def read(cls, draws: Draws, y: Any, group: Any, what: str) -> Self:
        """Reads the user's `y` and `group`. A frame may carry the group in the column that the fitted table did."""
        draws.require_new_rows(what, needs_density=True)
        if isinstance(y, Intervals):
            if not draws.observation.takes_intervals or draws.is_built_in:
                raise ValueError("`y` may be Intervals only after a model of your own with a NormalKernel.")
            values = read_values(draws, points_within(y.bounds), "y")
            model = ModelRows.within(np.reshape(y.bounds, (*values.shape, 2)), np.zeros(len(values)))
            return cls(values, model, codes_of_rows(draws, values, group))
        values = read_values(draws, y, "y")
        if group is None:
            group = draws.encoding.read_groups(as_table(draws, y))
        return cls(values, draws.encoding.encode(values), codes_of_rows(draws, values, group))

    def parts(self, draws: Draws, wanted: Any = slice(None)) -> Iterator[tuple[np.ndarray, Mixtures, RowChunk]]:
        """Yields the places, mixtures and coordinates of the wanted rows: those of known groups, then the pooled."""
        places = np.arange(len(self.codes))[wanted]
        is_pooled = self.codes[places] == POOLED
        obs = draws.observation.cast(self.model.obs, "y")

        def chunk(where: Int[np.ndarray, " rows"]) -> RowChunk:
            bounds = None if self.model.bounds is None else self.model.bounds[where]
            return RowChunk.of(obs[where], np.maximum(self.codes[where], 0), bounds=bounds)

        if (own := places[~is_pooled]).size:
            yield own, Mixtures.of(draws), chunk(own)
        if (pooled := places[is_pooled]).size:
            yield pooled, Mixtures.of_group(draws, POOLED), chunk(pooled)


def log_density(draws: Draws, new: NewRows) -> Float[np.ndarray, " rows"]:
    """Returns the log of each row's density, averaged over the draws, in the user's units."""
    result = np.empty(len(new.codes))
    for where, mixtures, rows in new.parts(budget.for_intervals(draws, new.model.bounds)):
        result[where] = log_mean_density(mixtures, rows, where)
    return result + new.model.log_jacobian


def log_mean_density(
    mixtures: Mixtures,
    rows: RowChunk,
    places: Int[np.ndarray, " rows"],
    function: Callable[..., Array] = log_mixture_density,
    *per_draw: np.ndarray,
    outputs: int = 1,
) -> Float[np.ndarray, " rows"]:
    """Returns the log of each row's mean density over the draws. A message names a row by its `places`."""
    total = np.full(len(rows), -np.inf)
    for _, some, values in chunks.blocks(function, mixtures, rows, *per_draw, outputs=outputs):
        require_defined(values, places[some], "`log_density`")
        total[some] = np.logaddexp(total[some], log_sum_exp(values))
    return total - np.log(len(mixtures))


def classify(
    draws: Draws, new: NewRows, partition: Int[np.ndarray, " fitted"], max_draws: int | None
) -> Float[np.ndarray, "rows clusters+1"]:
    """Sums weight times likelihood over draws and atoms, each atom shared out as its own rows are by the partition."""
    if max_draws is None:
        draws = budget.for_intervals(draws, new.model.bounds)
    kept = labels.thinned(draws, max_draws)
    num_atoms = draws.measure.num_atoms
    num_columns = int(partition.max()) + 2
    alternative = "Give fewer rows at a time, or a partition with fewer clusters."
    for shape in [(len(new.codes), num_columns), (len(kept), num_atoms, num_columns)]:
        inputs.require_memory(shape, float, "Classifying", alternative)
    overlap = np.concatenate([_overlap(block, num_atoms, partition) for block in labels.label_blocks(draws, kept)])

    log_mass = np.full((len(new.codes), num_columns), -np.inf)
    for where, mixtures, rows in new.parts(draws):
        for _, some, values in chunks.blocks(_log_mass, mixtures, rows, overlap, draws=kept, outputs=num_columns):
            require_defined(values, where[some], "`classify`")
            log_mass[where[some]] = np.logaddexp(log_mass[where[some]], log_sum_exp(values))
    total = log_sum_exp(log_mass.T)
    if np.isinf(total).any():
        raise ValueError(f"`classify`: row {np.argmax(np.isinf(total))} of `y` has density zero in every cluster.")
    return np.exp(log_mass - total[:, None])


def _overlap(
    atom_of_row: Int[np.ndarray, "block rows"], num_atoms: int, partition: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "block atoms clusters+1"]:
    """Returns the share of each atom's rows in each cluster; an empty atom belongs to the last column."""
    num_columns = int(partition.max()) + 2
    counts = []
    for some in np.array_split(atom_of_row, min(len(atom_of_row), 1 + atom_of_row.size // chunks.BLOCK_SIZE)):
        cells = (np.arange(len(some))[:, None] * num_atoms + some) * num_columns + partition
        counts.append(np.bincount(cells.ravel(), minlength=len(some) * num_atoms * num_columns))
    table = np.concatenate(counts).reshape(-1, num_atoms, num_columns)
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
