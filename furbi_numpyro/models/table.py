"""`fit_table`."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from furbi_numpyro import inputs
from furbi_numpyro.columns.coding import Box
from furbi_numpyro.columns.schema import Schema
from furbi_numpyro.infer.length import PREDICTIVE
from furbi_numpyro.inputs.frames import Column, columns_of, copy_of
from furbi_numpyro.inputs.group_checks import read_groups
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.models import mixtures, scales
from furbi_numpyro.models.centres import prior_of_centres
from furbi_numpyro.models.cluster_prior import ClusterPrior
from furbi_numpyro.models.effects import level_effects, with_effects
from furbi_numpyro.models.misfits import warn_of_copies
from furbi_numpyro.models.options import as_data, require_known, room_for, with_length
from furbi_numpyro.models.padding import fit_padded
from furbi_numpyro.models.patterns import Missing, Patterns, require_missing
from furbi_numpyro.models.results import in_users_terms
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.encodings.table import TableEncoding
from furbi_numpyro.posterior.posterior import Posterior
from furbi_numpyro.posterior.rows import FittedRows, ModelRows

# Rarer patterns of missing entries than so many form one group. Each would else add to every sweep and every draw.
MOST_PATTERNS = 32
# Groups have means and covariances of their own while their number times the square of the coordinates is within this.
# Beyond it they share their clusters, around centres of their own.
MOST_SEPARATE_ENTRIES = 4000
# With up to so many coordinates they always have.
FEW_COORDINATES = 3


@cpu_first
def fit_table(
    table: Any,
    group: Any = None,
    kinds: Mapping[Hashable, str] | None = None,
    *,
    missing: Missing = "at random",
    bounds: Mapping[Hashable, tuple[float | None, float | None]] | None = None,
    **options: Any,
) -> Posterior:
    """Clusters, describes and imputes a table as it comes: with prices, counts, ratings, categories and holes.

    Each column is a function of a latent normal row, whose law is a mixture. A value fixes its coordinate of that row,
    or confines it to an interval if it is discrete, rounded or heaped. Each level of a nominal column has an effect of
    its own on the other columns, which the clusters are net of. `post.kinds` says how each column was read.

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
        group: The name of the column that has each row's group, or one label for each row. With none, the only
            group has the label `()`.
        kinds: The kinds of any columns, by name, in place of the inferred ones.
        missing: "at random" takes the holes to depend only on what was observed, and gives all rows one mixture.
            "informative" is the paper's model, which takes no `group`: each pattern of holes is one, with weights and
            clusters of its own, and imputations may be far less certain. Beyond 32 patterns, the rarest form one.
        bounds: The lowest and the highest possible value of any columns, as in `{"mark": (0, 100)}`, with None for no
            limit. Without one, an extreme value is taken for the limit if the values are heaped or cut off there.
        **options: Those of `fit`. By default it samples until its answers have converged, as under
            num_samples="predictive". To report clusters, give num_samples="auto", or call the result's `extend`.

    Returns:
        A posterior that answers in the table's own terms. Its `samples` are those of `theta`, `z`, `rho` and `corr`
        that apply, as after `fit_groups`, and `spread`, the clusters' typical width over a first estimate of it.

    Raises:
        ValueError: For a column that looks misread and has no declared kind, such as an identifier, numbers as text or
            ages with a code of -99; for a value outside its column's kind or bounds; or for other bad input.

    Warns:
        UserWarning: Of a value that lies far out, of many repeated rows, or as `fit` does.

    Example:
        ```python
        import pandas as pd

        birds = pd.DataFrame(furbi.datasets.load_penguins()._asdict())
        birds = birds.loc[birds.sex != "", ["sex", "species", "bill_length_mm", "body_mass_g"]]
        post = furbi.fit_table(birds, group="sex")
        ```
    """
    require_known("fit_table", options)
    require_missing("fit_table", missing)
    if missing == "informative" and group is not None:
        raise ValueError(
            'fit_table: missing="informative" makes the patterns of holes the groups, so it takes no `group`.'
        )
    columns = columns_of(table, "table")
    codes, labels, group_name = _groups(columns, group)
    schema = Schema.of(columns, kinds, codes, group_name, bounds)
    values = schema.read(columns, "table")
    if not all(coding.is_discrete for coding in schema.codings):
        warn_of_copies("fit_table", values)
    has_centres = len(labels) > 1
    if group is None:
        codes, labels = Patterns.of(values, schema.names, missing).at_most(MOST_PATTERNS)

    # Answers use each value's own box. Only the sampler sees them coarsened, with rounded values as intervals.
    boxes, log_jacobian = schema.encode(values)
    encoded = ModelRows.within(boxes, log_jacobian)
    rows = FittedRows(codes, labels, values, encoded.obs, encoded.bounds, table=copy_of(table))
    return _sample(schema, schema.coarsened(values, boxes), rows, with_length(options, PREDICTIVE), has_centres)


def _sample(schema: Schema, coarsened: Box, rows: FittedRows, options: dict[str, Any], has_centres: bool) -> Posterior:
    """Samples the mixture of the latent rows. Patterns of holes have no centres, and differ only in their weights."""
    width = schema.width
    num_groups = len(rows.group_labels)
    sampled = ModelRows.within(coarsened, np.zeros(len(coarsened)))
    are_separate = has_centres and (width <= FEW_COORDINATES or num_groups * width**2 <= MOST_SEPARATE_ENTRIES)
    estimates = np.zeros((num_groups, width))
    if are_separate:
        estimates = scales.group_centres(sampled.obs, rows.group, num_groups)
    # Two groups say nothing of how far apart groups tend to be, so pooling them would only shrink their contrast.
    centres = prior_of_centres(estimates, pooled=num_groups > 2) if are_separate else None
    residuals = sampled.obs - estimates[rows.group]
    share_clusters = has_centres and not are_separate
    effects, offsets = level_effects(schema, coarsened, residuals, rows.group * has_centres, of_groups=share_clusters)
    factors = [each.factor for each in effects]
    expected = ClusterPrior.of(schema, coarsened, estimates[rows.group] + offsets, factors, has_groups=has_centres)

    def for_user(draws: Draws) -> Draws:
        return in_users_terms(with_effects(draws, effects), TableEncoding(schema), rows)

    latent = as_data(sampled.obs[..., None] if sampled.bounds is None else sampled.bounds)
    room = num_groups if are_separate else room_for(num_groups)
    arguments = latent, rows.group, as_data(num_groups), room, expected, centres, effects
    return fit_padded(mixtures.table, *arguments, for_user=for_user, **options)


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
        return *read_groups(by_name[group], str(group)), (by_name[group].name,)
    codes, labels = read_groups(group, "group")
    inputs.require_same_length(table=columns[0].entries, group=codes)
    return codes, labels, ()
