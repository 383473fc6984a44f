"""Warnings of tables that a mixture of normals would cut into meaningless clusters."""

from collections.abc import Hashable

import numpy as np

from furbi_numpyro import inputs
from furbi_numpyro.columns.odd_values import check_values
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.models.scales import DataMatrix

# A column that is plainly discrete has at most this many values.
MOST_LEVELS = 10
# Each of those values occurs at least this often, on average.
FEWEST_REPEATS = 5
# It is heaped if zero is its least value, and has this share of the entries.
ZERO_SHARE = 0.1
# Rows are repeated if this share of them are copies, beyond those that independent columns would give by chance.
COPY_SHARE = 0.2
# Those copies must also number at least this many.
FEWEST_COPIES = 10
# Where chance makes more than this share of the rows copies, the columns are too coarse to tell.
MOST_COPIES_BY_CHANCE = 0.05


def warn_of_misfits(owner: str, values: DataMatrix, names: tuple[Hashable, ...] | None) -> None:
    """Refuses codes for missing entries, and warns of discrete columns, of far values and of repeated rows."""
    found: dict[str, list[Hashable]] = {}
    for name, column in zip(names or range(values.shape[1]), values.T, strict=True):
        check_values(name, column)
        distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if 1 < len(distinct) <= min(MOST_LEVELS, counts.sum() / FEWEST_REPEATS):
            found.setdefault("is discrete", []).append(name)
        elif len(distinct) > 1 and distinct[0] == 0 and counts[0] >= max(ZERO_SHARE * counts.sum(), FEWEST_REPEATS):
            found.setdefault("is heaped at zero", []).append(name)
    for problem, columns in found.items():
        subject = f"column {columns[0]!r}" if len(columns) == 1 else f"each of the columns {show_labels(columns)}"
        inputs.warn(
            f"{owner} takes every column for a real number, but {subject} {problem}. The clusters will follow its "
            "values, and predictions may be impossible ones. Use fit_table, which models each column as its kind."
        )
    warn_of_copies(owner, values)


def warn_of_copies(owner: str, values: DataMatrix) -> None:
    """Warns if many whole rows are repeated."""
    filled = np.nan_to_num(values[~np.isnan(values).all(1)], nan=np.inf) + 0.0
    copies, by_chance = (_num_copies(x) for x in (filled, np.random.default_rng(0).permuted(filled, axis=0)))
    if copies - by_chance >= max(COPY_SHARE * len(values), FEWEST_COPIES) and by_chance < MOST_COPIES_BY_CHANCE * len(
        values
    ):
        inputs.warn(
            f"{owner}: {copies:,} of the {len(values):,} rows repeat another row in full. Each set of copies will tend "
            "to a cluster of its own. Drop them if they come from a join or from resampling."
        )


def _num_copies(rows: DataMatrix) -> int:
    return len(rows) - len(np.unique(np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}")))
