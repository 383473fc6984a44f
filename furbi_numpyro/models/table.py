"""`fit_table`."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Int

from furbi_numpyro import inputs
from furbi_numpyro.columns.coding import Box
from furbi_numpyro.columns.schema import Schema
from furbi_numpyro.columns.suspects import warn_of_suspects
from furbi_numpyro.infer.length import PREDICTIVE
from furbi_numpyro.inputs.frames import Column, columns_of, copy_of
from furbi_numpyro.inputs.group_checks import check_groups
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.models import mixtures, scales
from furbi_numpyro.models.centres import prior_of_centres
from furbi_numpyro.models.cluster_prior import ClusterPrior
from furbi_numpyro.models.misfits import warn_of_copies
from furbi_numpyro.models.options import as_data, require_known, room_for, with_length
from furbi_numpyro.models.padding import fit_padded
from furbi_numpyro.models.patterns import Missing, Patterns, require_missing
from furbi_numpyro.models.releases import Release, warn_of_earlier_model
from furbi_numpyro.models.results import in_users_terms
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.encodings.table import TableEncoding
from furbi_numpyro.posterior.posterior import Posterior
from furbi_numpyro.posterior.rows import FittedRows, ModelRows

# Rarer patterns of missing entries than so many form one group. Each would else add to every sweep and every draw.
MOST_PATTERNS = 32
# Groups have means and covariances of their own while their number times the square of the coordinates is within this.
MOST_SEPARATE_ENTRIES = {Release.SECOND: 1000, Release.PRESENT: 4000}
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
        group: The name of the column that has each row's group, or one label for each row. With none, the groups'
            labels are the patterns of missing entries, as in `fit_incomplete`; beyond 32, the rarest form one.
        kinds: The kinds of any columns, by name, in place of the inferred ones.
        missing: "at random" takes the holes to depend only on what was observed, and gives all rows one mixture, with
            `z` at zero. "informative" is the paper's model, which takes no `group`: each pattern of holes has weights
            and clusters of its own, and imputations may be far less certain.
        bounds: The lowest and the highest possible value of any columns, as in `{"mark": (0, 100)}`, with None for no
            limit. Without one, an extreme value is taken for the limit if the values are heaped at it.
        **options: Those of `fit`. By default it samples until its answers have converged, as under
            num_samples="predictive". To report clusters, give num_samples="auto", or call the result's `extend`.

    Returns:
        A posterior that answers in the table's own terms. Its `samples` are those of `theta`, `z`, `rho` and `corr`
        that apply, as after `fit_groups`, and `spread`, the clusters' typical width over a first estimate of it.

    Raises:
        ValueError: For an identifier, a date or free text that is not ignored, a value outside its column's kind or
            bounds, a continuous `group`, or other bad input, before the sampler is compiled.

    Warns:
        UserWarning: Of a column or a label that looks misread, of many repeated rows, or as `fit` does.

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
    release = max(Release.of(options), Release.SECOND)
    columns = _columns(table, release)
    codes, labels, group_name = _groups(columns, group)
    if release == Release.PRESENT:
        check_groups(codes, labels, str(group_name[0]) if group_name else "group")
    schema = Schema.of(columns, kinds, codes, group_name, bounds, refined=release == Release.PRESENT)
    values = schema.read(columns, "table")
    warn_of_suspects([column for column in columns if column.name in schema.names], kinds or {})
    if not all(coding.is_discrete for coding in schema.codings):
        warn_of_copies("fit_table", values)

    # Answers use each value's own box. Only the sampler sees them coarsened, with rounded values as intervals.
    boxes, log_jacobian = schema.encode(values)
    coarsened = schema.coarsened(values, boxes)
    patterns = None if group is not None else Patterns.of(values, schema.names).at_most(MOST_PATTERNS)
    groups_of_model = codes, len(labels)
    if patterns is not None:
        codes, labels = patterns
        if release < Release.PRESENT and missing == "at random" and len(labels) > 1:
            warn_of_earlier_model("fit_table", 'missing="informative"')
            missing = "informative"
        groups_of_model = patterns.for_model(missing)
    encoded = ModelRows.within(boxes, log_jacobian)
    rows = FittedRows(codes, labels, values, encoded.obs, encoded.bounds, table=copy_of(table))

    def for_user(draws: Draws) -> Draws:
        draws = draws if patterns is None else patterns.with_own_share(draws)
        return in_users_terms(draws, TableEncoding(schema), rows)

    options = with_length(options, PREDICTIVE) | {"for_user": for_user}
    return _sample(schema, coarsened, *groups_of_model, release, options, may_separate=patterns is None)


def _sample(
    schema: Schema,
    coarsened: Box,
    codes: Int[np.ndarray, " rows"],
    num_groups: int,
    release: Release,
    options: dict[str, Any],
    *,
    may_separate: bool,
) -> Posterior:
    """Samples the mixture of the latent rows. Groups that `may_separate` get values of their own if they can."""
    width = coarsened.shape[1]
    sampled = ModelRows.within(coarsened, np.zeros(len(coarsened)))
    rows = sampled.obs[..., None] if sampled.bounds is None else sampled.bounds
    if may_separate and _can_separate(num_groups, width, release):
        estimates = scales.group_centres(sampled.obs, codes, num_groups)
        centres = prior_of_centres("fit_table", estimates, release)
        room = num_groups
    else:
        estimates = np.zeros((num_groups, width))
        centres = None
        room = room_for(num_groups)
    expected = ClusterPrior.of(schema, coarsened, estimates[codes], release)
    return fit_padded(mixtures.table, as_data(rows), codes, as_data(num_groups), room, expected, centres, **options)


def _can_separate(num_groups: int, width: int, release: Release) -> bool:
    """Tells whether several groups can have means and covariances of their own, and warns if they are too many."""
    most = MOST_SEPARATE_ENTRIES[release]
    if num_groups == 1 or width <= FEW_COORDINATES or num_groups * width**2 <= most:
        return num_groups > 1
    inputs.warn(
        f"fit_table: {num_groups:,} groups of {width} latent coordinates are too many to have cluster means of their "
        "own, so they differ only in their weights. Differences between groups will be understated, with intervals "
        f"that are too narrow. To compare groups, fit {max(math.isqrt(most // num_groups), FEW_COORDINATES)} "
        "coordinates or fewer at a time: a column of numbers takes one, and a nominal column several."
    )
    return False


def _columns(table: Any, release: Release) -> list[Column]:
    columns = columns_of(table, "table")
    if release < Release.PRESENT:
        # That release did not read the order of an Arrow dictionary.
        return [replace(column, order=None) if column.order_from_arrow else column for column in columns]
    return columns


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
