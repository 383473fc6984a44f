"""How often two of the fitted rows share an atom."""

from typing import Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro import inputs
from furbi_numpyro.posterior import labels
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import evenly_spaced
from furbi_numpyro.posterior.naming import pair_of_codes
from furbi_numpyro.posterior.partitions import loss


def co_clustering(draws: Draws, max_draws: int | None) -> Float[np.ndarray, "rows rows"]:
    """Returns that share of the draws for all pairs of rows."""
    num_rows = len(draws.rows)
    alternative = "Use `partition` and `credible_ball`."
    inputs.require_memory((num_rows, num_rows), float, f"The co-clustering of {num_rows:,} rows", alternative)
    every_row = slice(None)
    return _share_together(draws, every_row, every_row, max_draws)


def hyper_ties(draws: Draws, a: Any, b: Any, max_draws: int | None) -> Float[np.ndarray, "rows_a rows_b"]:
    """Returns that share of the draws for each row of group `a` with each of group `b`."""
    rows_a, rows_b = (np.flatnonzero(draws.rows.group == code) for code in pair_of_codes(draws, a, b, "`hyper_ties`"))
    what = f"The hyper-ties of {len(rows_a):,} rows with {len(rows_b):,}"
    alternative = "`cluster_table` counts each cluster's rows by group."
    inputs.require_memory((len(rows_a), len(rows_b)), float, what, alternative)
    if not (len(rows_a) and len(rows_b)):
        return np.zeros((len(rows_a), len(rows_b)))
    return _share_together(draws, rows_a, rows_b, max_draws)


def _share_together(
    draws: Draws, rows_a: Any, rows_b: Any, max_draws: int | None
) -> Float[np.ndarray, "rows_a rows_b"]:
    kept = evenly_spaced(draws.measure.size, max_draws)
    total = None
    for block in labels.label_blocks(draws, kept):
        block = labels.as_partitions(draws, block)
        first = block[:, rows_a]
        share = loss.co_clustering(first, first if rows_b is rows_a else block[:, rows_b])
        if len(block) == len(kept):
            return share
        total = len(block) * share if total is None else np.add(total, len(block) * share, out=total)
    assert total is not None
    return np.divide(total, len(kept), out=total)
