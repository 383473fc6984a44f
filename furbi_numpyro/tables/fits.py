"""`fit_table`, and its two presets for tables of numbers."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import count
from typing import Any, Literal

import numpy as np
from jaxtyping import Int

from furbi_numpyro import inputs
from furbi_numpyro.inputs.frames import Column, columns_of, copy_of
from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.rows import FittedRows
from furbi_numpyro.run.length import AFFORDABLE_AUTO, PREDICTIVE
from furbi_numpyro.tables import models, pipeline
from furbi_numpyro.tables.affine import Numbers
from furbi_numpyro.tables.columns.odd_values import check_values, is_discrete_or_heaped, warn_of_copies
from furbi_numpyro.tables.columns.schema import Coded, Schema, Values
from furbi_numpyro.tables.grouping import Missing, Patterns, groups_of_table, read_groups, require_missing
from furbi_numpyro.tables.pipeline import TableView
from furbi_numpyro.tables.table_encoding import TableEncoding

Codes = Int[np.ndarray, " rows"]
Labels = tuple[Hashable, ...]

# Rarer patterns of missing entries than so many form one group. Each would else add to every sweep and every draw.
MOST_PATTERNS = 32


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
    fit_options = pipeline.read_options("fit_table", options, PREDICTIVE)
    require_missing("fit_table", missing)
    if missing == "informative" and group is not None:
        raise ValueError(
            'fit_table: missing="informative" makes the patterns of holes the groups, so it takes no `group`.'
        )
    columns = columns_of(table, "table")
    codes, labels, group_name = groups_of_table(columns, group)
    schema = Schema.of(columns, kinds, codes, group_name, bounds)
    values = _read("fit_table", schema, columns)
    has_centres = len(labels) > 1
    if group is None:
        codes, labels = Patterns.of(values, schema.names, missing).at_most(MOST_PATTERNS)
    coded, view = _coded(table, schema, values, codes, labels)
    model = models.for_table(coded, has_centres=has_centres)
    return pipeline.sample(coded, model, replace(view, effects=model.effects), fit_options)


@cpu_first
def fit_groups(y: Any, group: Any, **options: Any) -> Posterior:
    """Estimates the density and the clusters of each group, borrowing from the other groups as far as the data allow.

    Each group is a mixture of normals with unknown means and (co)variances, under `Additive` gamma weights. Clusters
    are measured from their own group's centre. The centres are learned under a common prior, which shrinks small groups
    toward the others. So a positive correlation says that the groups have like shapes, a negative one that they mirror
    each other, and a mere shift between groups says neither.

    The priors are scaled to the data, so units do not matter. A rounded value stands for the interval that rounds to
    it, as in `fit_table`. A constant column has no effect on the clusters. If a column has at most ten values, small
    counts or a heap at zero, the columns get kinds and the answers are a table's, as after `fit_table`.

    | In `samples` | Meaning |
    |---|---|
    | `theta` | the concentration; more gives more clusters |
    | `z` | the share of it that is each group's own; absent for one group |
    | `rho` | the correlation of two groups' cluster means; beyond eight groups, one for all pairs |
    | `corr` | in its place for three to eight groups, a matrix in the order of `group_labels` |
    | `spread` | a cluster's typical standard deviation, as a share of a group's |
    | `extra_df` | how alike the clusters' covariances are: the degrees of freedom beyond the columns plus one |
    | `kappa` | the variance within a cluster over that of the clusters' means |

    Args:
        y: One column or several, as a list, an array, or a pandas or polars series or frame. Entries that are NaN,
            null or masked are integrated out.
        group: Each row's label, of any kind. A continuous column is refused.
        **options: Those of `fit`, such as `num_samples` and `seed`. Unless `num_samples` or `thinning` is given,
            it samples until its answers have converged, as under num_samples="predictive". To report clusters, give
            num_samples="auto", or call the result's `extend`.

    Returns:
        A posterior that answers in the units, column names and labels of the data. Its groups are in sorted order.

    Raises:
        ValueError: For bad input, before the sampler is compiled.

    Example:
        ```python
        birds = furbi.datasets.load_penguins()
        sexed = birds.sex != ""
        post = furbi.fit_groups(birds.body_mass_g[sexed], birds.sex[sexed], num_samples=1000)
        ```
    """
    fit_options = pipeline.read_options("fit_groups", options, PREDICTIVE)
    numbers = Numbers.read(y, "y")
    codes, labels = read_groups(group, "group")
    inputs.require_same_length(y=numbers.values, group=codes)
    coded, view = _coded_numbers("fit_groups", y, numbers, codes, labels, within=codes)
    return pipeline.sample(coded, models.for_groups(coded), view, fit_options)


@cpu_first
def fit_incomplete(
    table: Any, covariance: Literal["full", "diagonal"] = "full", *, missing: Missing = "at random", **options: Any
) -> Posterior:
    """Clusters the rows of a table that has missing entries, with no imputation beforehand (paper, 6.4).

    The clusters are normal. Units, rounded values, and constant or discrete columns are treated as in `fit_groups`,
    which also explains the sites in `samples`.

    Args:
        table: A nested list, an array, or a pandas or polars frame, with NaN, null or a mask for missing entries.
        covariance: "full" gives each cluster a covariance matrix. "diagonal" is the paper's model, in which all
            clusters have the same independent `noise` for each column, and their means have the standard deviation
            `width` and the correlations `column_corr`. It cuts a cluster whose columns are correlated into pieces.
        missing: "at random" takes the holes to depend only on what was observed, and gives all rows one mixture.
            "informative" is the paper's model: rows that lack the same columns form a group, and under `Additive`
            gamma weights each group may have clusters of its own. Its imputations may be far less certain.
        **options: Those of `fit`. By default it samples until the partition has converged, as under
            num_samples="auto", but a large table starts with fewer draws.

    Returns:
        A posterior that answers in the table's units and column names. Its first group has the label `()`. Under
        "informative" that has the complete rows, and each other label is the tuple of a pattern's missing columns.

    Raises:
        ValueError: For bad input, before the sampler is compiled.

    Example:
        ```python
        post = furbi.fit_incomplete(furbi.datasets.missing_entries(1).table)
        cluster, completed = post.partition(), post.impute().mean
        ```
    """
    fit_options = pipeline.read_options("fit_incomplete", options, AFFORDABLE_AUTO)
    if covariance not in ("full", "diagonal"):
        raise ValueError(f'fit_incomplete: `covariance` must be "full" or "diagonal", got {covariance!r}.')
    require_missing("fit_incomplete", missing)
    numbers = Numbers.read(table, "table")
    codes, labels = Patterns.of(numbers.values, numbers.columns or range(numbers.values.shape[1]), missing)
    coded, view = _coded_numbers("fit_incomplete", table, numbers, codes, labels, within=np.zeros_like(codes))
    return pipeline.sample(coded, models.for_patterns(coded, has_covariances=covariance == "full"), view, fit_options)


def _read(owner: str, schema: Schema, columns: list[Column]) -> Values:
    values = schema.read(columns, "table")
    if not all(coding.is_discrete for coding in schema.codings):
        warn_of_copies(owner, values)
    return values


def _coded(table: Any, schema: Schema, values: Values, codes: Codes, labels: Labels) -> tuple[Coded, TableView]:
    """Returns the rows as the sampler sees them, with rounded values as intervals, and as the answers do."""
    encoding = TableEncoding(schema)
    obs, own_boxes, _ = encoding.encode(values)
    rows = FittedRows(codes, labels, values, obs, own_boxes, table=copy_of(table))
    return Coded.of(schema, values, codes, labels), TableView(encoding, rows)


def _coded_numbers(
    owner: str, table: Any, numbers: Numbers, codes: Codes, labels: Labels, *, within: Codes
) -> tuple[Coded, TableView]:
    """Does as `_coded` for a preset. Its columns get straight lines, unless one needs a kind to keep to its values."""
    if any(map(is_discrete_or_heaped, numbers.values.T)):
        columns = columns_of(table, numbers.name)
        schema = Schema.of(columns, None, within, ())
        return _coded(table, schema, _read(owner, schema, columns), codes, labels)
    standardised = numbers.standardised(codes, labels, within=within)
    for name, column in zip(numbers.columns or count(), numbers.values.T, strict=False):
        check_values(name, column)
    warn_of_copies(owner, numbers.values)
    return standardised
