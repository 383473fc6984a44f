"""`fit_table`."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from furbi_numpyro import inputs
from furbi_numpyro.columns.schema import Schema, Values
from furbi_numpyro.inputs.frames import Column, columns_of, copy_of
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.models import mixtures, scales
from furbi_numpyro.models.cluster_prior import ClusterPrior
from furbi_numpyro.models.misfits import warn_of_copies
from furbi_numpyro.models.options import as_data, require_known, room_for, with_length
from furbi_numpyro.models.padding import fit_padded
from furbi_numpyro.models.standard import pattern_groups, with_groups
from furbi_numpyro.posterior.posterior import Posterior
from furbi_numpyro.posterior.units import ModelRows

# Rarer patterns of missing entries than so many form one group. Each would else add to every sweep and every draw.
MOST_PATTERNS, RARE_PATTERNS = 32, ("a rare pattern",)
# Each group's clusters have means and covariances of their own while the groups times the square of the coordinates
# stay within the first of these, or the coordinates within the second. Beyond, the draws would take gigabytes.
MOST_SEPARATE_ENTRIES, FEW_COORDINATES = 1000, 3
# A sweep costs about the rows times the square of the coordinates. The sweeps of a default run times that stay within
# this, which is some ten minutes; but they number at least the first of these, and the second make an ordinary run.
SWEEP_BUDGET, FEWEST_SWEEPS, USUAL_SWEEPS = 3 * 10**9, 400, 3000


def fit_table(table: Any, group: Any = None, kinds: Mapping[Hashable, str] | None = None, **options: Any) -> Posterior:
    """Clusters, describes and imputes a table as it comes: with prices, counts, ratings, categories and holes.

    Each column is a function of a latent normal row, whose law is a mixture. A value fixes its coordinate of that row,
    or confines it to an interval if it is discrete, rounded or heaped. `post.kinds` says how each column was read.

    | Kind | For | Inferred from |
    |---|---|---|
    | "real" | any numbers | a negative number |
    | "positive" | prices, lengths | other numbers above zero |
    | "non-negative" | amounts with a heap at zero | other numbers with a zero |
    | "proportion" | numbers from 0 to 1, ends included | such numbers that reach 0.75 |
    | "count" | whole numbers from zero | such numbers up to 1,000 |
    | "binary" | two values of any type | two values |
    | "ordinal" | ordered levels | an ordered categorical, or ratings from 1 to at most 10 |
    | "nominal" | unordered levels | other text or categoricals |
    | "ignore" | a column that completed tables only carry along | never |

    Args:
        table: A pandas or polars frame, or an array or nested list, whose columns are then named by position.
        group: The name of the column that has each row's group, or one label for each row. With none, rows that lack
            the same columns form a group, as in `fit_incomplete`; beyond 32 such patterns, the rarest form one.
        kinds: The kinds of any columns, by name, in place of the inferred ones.
        **options: Those of `fit`. By default it samples until it converges, as `fit_groups` does. A very large
            table, such as 2,500 rows by 20 columns, gets a shorter run of fixed length, down to 400 sweeps.

    Returns:
        A posterior that answers in the table's own terms. Its `samples` are those of `theta`, `z`, `rho` and `corr`
        that apply, as after `fit_groups`, and `spread`, the clusters' typical width over a first estimate of it.

    Raises:
        ValueError: For an identifier, a date or free text that is not ignored, a value outside its column's kind, or
            other bad input, before the sampler is compiled.

    Warns:
        UserWarning: If many whole rows are repeated, or as `fit` does.

    Example:
        ```python
        import pandas as pd

        frame = pd.DataFrame({"price": np.exp(y / 10), "sold": y > -10, "shop": group})
        post = furbi.fit_table(frame, group="shop", num_warmup=300, num_samples=300)
        ```
    """
    require_known("fit_table", options)
    columns = columns_of(table, "table")
    codes, labels, group_name = _groups(columns, group)
    schema = Schema.of(columns, kinds, codes, group_name)
    values = schema.read(columns, "table")
    if not all(coding.is_discrete for coding in schema.codings):
        warn_of_copies("fit_table", values)
    bounds = schema.coarsened(values)
    sampled, width = ModelRows.within(bounds, np.zeros(len(values))), bounds.shape[1]
    separate = len(labels) > 1 and (len(labels) * width**2 <= MOST_SEPARATE_ENTRIES or width <= FEW_COORDINATES)
    centres = scales.group_centres(sampled.obs, codes, len(labels)) if separate else np.zeros((len(labels), width))
    expected = ClusterPrior.of(schema, bounds, centres[codes])
    if group is None:
        codes, labels = _patterns(values, schema.names)

    rows, num_groups = sampled.obs[..., None] if sampled.bounds is None else sampled.bounds, len(labels)
    arguments = as_data(num_groups), num_groups if separate else room_for(num_groups), expected
    own_centres = as_data(centres) if separate else None
    draws = fit_padded(
        mixtures.table, as_data(rows), codes, *arguments, own_centres, **_with_length(options, len(values), width)
    )

    obs, scored, _ = ModelRows.within(*schema.encode(values))
    fields = {"obs": obs, "bounds": scored, "schema": schema, "values": values, "table": copy_of(table)}
    return Posterior(with_groups(draws, labels, **fields))


def _with_length(options: dict[str, Any], num_rows: int, width: int) -> dict[str, Any]:
    """Shortens the default run of a table so large that it would take hours."""
    sweeps = max(SWEEP_BUDGET // (num_rows * width**2), FEWEST_SWEEPS)
    if sweeps >= USUAL_SWEEPS or options.keys() & {"num_samples", "thinning"}:
        return with_length(options)
    return {"num_warmup": sweeps // 2, "num_samples": sweeps // 2} | options


def _groups(
    columns: list[Column], group: Any
) -> tuple[Int[np.ndarray, " rows"], tuple[Hashable, ...], tuple[Hashable, ...]]:
    """Returns the rows' codes, the groups' labels, and in a tuple the name of their column."""
    if group is None:
        return np.zeros(len(columns[0].entries), np.int32), ((),), ()
    by_name = {column.name: column for column in columns}
    if np.isscalar(group) or (isinstance(group, tuple) and group in list(by_name)):
        if group not in by_name:
            raise ValueError(f"`group` is {group!r}, which is no column. The table has {show_labels(list(by_name))}.")
        return *inputs.discover_groups(by_name[group].entries), (by_name[group].name,)
    codes, labels = inputs.discover_groups(group)
    inputs.require_same_length(table=columns[0].entries, group=codes)
    return codes, labels, ()


def _patterns(values: Values, names: tuple[Hashable, ...]) -> tuple[Int[np.ndarray, " rows"], tuple[Hashable, ...]]:
    codes, labels = pattern_groups(values, names)
    if len(labels) <= MOST_PATTERNS:
        return codes, labels
    kept = np.r_[0, 1 + np.sort(np.argsort(-np.bincount(codes)[1:], kind="stable")[: MOST_PATTERNS - 2])]
    renumbered = np.full(len(labels), len(kept), np.int32)
    renumbered[kept] = np.arange(len(kept))
    return renumbered[codes], (*(labels[code] for code in kept), RARE_PATTERNS)
