"""Making room in the record of a run, whose NumPy arrays lead with the chains and the draws."""

import jax
import numpy as np

from furbi_numpyro import inputs
from furbi_numpyro.infer.gibbs.state import Record


def keep_every_second(record: Record) -> None:
    """Thins a full record in place, as twice the thinning would have, which frees its later half."""
    for counts in (record.moves or {}).values():
        counts[:, 1::2] += counts[:, ::2]
    for whole in jax.tree.leaves(record):
        whole[:, : whole.shape[1] // 2] = whole[:, 1::2]


def with_room(record: Record, num_made: int, num_draws: int) -> Record:
    """Copies the first `num_made` draws to a new record of `num_draws`."""

    def copied(old: np.ndarray) -> np.ndarray:
        shape = (len(old), num_draws, *old.shape[2:])
        inputs.require_memory(shape, old.dtype, "Keeping the draws", "Fit again with a higher `thinning`.")
        new = np.zeros(shape, old.dtype)
        new[:, :num_made] = old[:, :num_made]
        return new

    return jax.tree.map(copied, record)
