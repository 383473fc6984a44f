"""How likely new rows are, and which of the fitted clusters they would join."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from furbi_numpyro import inputs
from furbi_numpyro.numerics import linalg
from furbi_numpyro.posterior import chunks, labels
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, affordable, log_joint, log_mixture_density, log_sum_exp
from furbi_numpyro.posterior.predictive.new_rows import NewRows
from furbi_numpyro.posterior.rows import RowChunk, require_defined


def log_density(draws: Draws, new: NewRows) -> Float[np.ndarray, " rows"]:
    """Returns the log of each row's density, averaged over the draws, in the user's units."""
    draws = affordable(draws, new.model.bounds)
    total = np.full(len(new.codes), -np.inf)
    for where, mixtures, rows in new.parts(draws):
        for _, some, values in chunks.blocks(log_mixture_density, mixtures, rows):
            require_defined(values, where[some], "`log_density`")
            total[where[some]] = np.logaddexp(total[where[some]], log_sum_exp(values))
    return total - np.log(draws.measure.size) + new.model.log_jacobian


def classify(
    draws: Draws, new: NewRows, partition: Int[np.ndarray, " fitted"], max_draws: int | None
) -> Float[np.ndarray, "rows clusters+1"]:
    """Sums weight times likelihood over draws and atoms, each atom shared out as its own rows are by the partition."""
    if max_draws is None:
        draws = affordable(draws, new.model.bounds)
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
