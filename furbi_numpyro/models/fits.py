"""`fit_groups` and `fit_incomplete`."""

from functools import partial
from typing import Any, Literal

import numpy as np

from furbi_numpyro import inputs
from furbi_numpyro.infer.length import AFFORDABLE_AUTO, PREDICTIVE
from furbi_numpyro.inputs.frames import copy_of, is_frame
from furbi_numpyro.inputs.group_checks import read_groups
from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.models import mixtures, scales
from furbi_numpyro.models.centres import prior_of_centres
from furbi_numpyro.models.misfits import warn_of_misfits
from furbi_numpyro.models.options import as_data, require_known, room_for, with_length
from furbi_numpyro.models.padding import fit_padded
from furbi_numpyro.models.patterns import Missing, Patterns, require_missing
from furbi_numpyro.models.standard import Standardised, read_table
from furbi_numpyro.posterior.posterior import Posterior


@cpu_first
def fit_groups(y: Any, group: Any, **options: Any) -> Posterior:
    """Estimates the density and the clusters of each group, borrowing from the other groups as far as the data allow.

    Each group is a mixture of normals with unknown means and (co)variances, under `Additive` gamma weights. Clusters
    are measured from their own group's centre. The centres are learned under a common prior, which shrinks small groups
    toward the others. So a positive correlation says that the groups have like shapes, a negative one that they mirror
    each other, and a mere shift between groups says neither.

    The priors are scaled to the data, so units do not matter. Repeated values are taken to be rounded: for the fit
    they are jittered within their column's usual step, and heaps further. A constant column has no effect on the
    clusters.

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
    require_known("fit_groups", options)
    table, columns = read_table(y, "y")
    codes, labels = read_groups(group, "group")
    inputs.require_same_length(y=table, group=codes)
    standard = Standardised.of(table, "y", columns, codes)
    warn_of_misfits("fit_groups", table, columns)
    rows = standard.for_model()
    estimates = scales.group_centres(rows, codes, len(labels))
    overall = scales.correlation(rows - estimates[codes])
    arguments = as_data(rows), codes, prior_of_centres(estimates), as_data(overall)
    for_user = partial(standard.for_user, codes, labels, _kept_frame(y))
    options = with_length(options, PREDICTIVE)
    return fit_padded(mixtures.grouped, *arguments, for_user=for_user, **options)


@cpu_first
def fit_incomplete(
    table: Any, covariance: Literal["full", "diagonal"] = "full", *, missing: Missing = "at random", **options: Any
) -> Posterior:
    """Clusters the rows of a table that has missing entries, with no imputation beforehand (paper, 6.4).

    The clusters are normal. Units, repeated values and constant columns are treated as in `fit_groups`, which also
    explains the sites in `samples`.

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
    require_known("fit_incomplete", options)
    if covariance not in ("full", "diagonal"):
        raise ValueError(f'fit_incomplete: `covariance` must be "full" or "diagonal", got {covariance!r}.')
    require_missing("fit_incomplete", missing)
    values, columns = read_table(table, "table")
    codes, labels = Patterns.of(values, columns or range(values.shape[1]), missing)
    standard = Standardised.of(values, "table", columns, np.zeros_like(codes))
    warn_of_misfits("fit_incomplete", values, columns)
    rows = standard.for_model()
    arguments = as_data(rows), codes, as_data(len(labels)), room_for(len(labels))
    for_user = partial(standard.for_user, codes, labels, _kept_frame(table))
    options = with_length(options, AFFORDABLE_AUTO)
    if covariance == "diagonal":
        return fit_padded(mixtures.diagonal, *arguments, for_user=for_user, **options)
    return fit_padded(mixtures.full, *arguments, as_data(scales.correlation(rows)), for_user=for_user, **options)


def _kept_frame(given: Any) -> Any:
    """Copies a frame, which the user may edit later, and returns None for anything else."""
    return copy_of(given) if is_frame(given) else None
