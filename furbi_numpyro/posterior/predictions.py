"""What a fit says of new rows that have covariates of their own."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from furbi_numpyro.columns.line import Line
from furbi_numpyro.inputs.limits import require_few_points
from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior.checks.diagnostics import Summary
from furbi_numpyro.posterior.encodings.identity import rows_of_shape
from furbi_numpyro.posterior.predictive import bands
from furbi_numpyro.posterior.predictive.column_laws import PointsColumn
from furbi_numpyro.posterior.predictive.contrasts import Differences, read_levels
from furbi_numpyro.posterior.predictive.rows_at import TERMS_OF_A_QUANTILE, ByPoint, RowsAt
from furbi_numpyro.posterior.predictive.watched import watched_band
from furbi_numpyro.posterior.tables import Band

# A contrast uses at most this many draws of the posterior.
MOST_CONTRASTED_DRAWS = 1000


class Predictions:
    """The laws of some new rows, each at its own covariates. `Posterior.at` makes one.

    A `Band` from it has the rows on its first axis. Where a row has several entries, `column` is the position of one.
    Censored rows are described by their own values, as if none were censored.

    An answer uses all the draws of the posterior, or down to 400 evenly spaced ones where the rows and points are many.
    If the likelihood has no closed form for it, each draw is described by 4,096 simulated values of each row, which
    widens the band a little.

    Example:
        ```python
        new = post.at(None, np.array([0, 1]))  # the model's own arguments, with None for the rows themselves
        medians = new.quantile([0.5])
        ```
    """

    def __init__(self, rows: RowsAt) -> None:
        if not isinstance(rows, RowsAt):
            raise TypeError("Predictions come from `Posterior.at`.")
        self._rows = rows

    def __repr__(self) -> str:
        return f"Predictions(site={self._rows.fitted.site!r}, rows={len(self._rows)})"

    @cpu_first
    def density(self, grid: Any, prob: float = 0.95, *, column: int | None = None) -> Band:
        """Returns a band, holding `prob`, of each row's density in a `column` on a `grid`, or its probabilities."""
        return self._on_grid(self._rows.log_densities, "`density`", grid, prob, column, are_logs=True)

    @cpu_first
    def cdf(self, grid: Any, prob: float = 0.95, *, column: int | None = None) -> Band:
        """Returns a band, holding `prob`, of each row's distribution function in a `column` on a `grid`."""
        return self._on_grid(self._rows.cdfs, "`cdf`", grid, prob, column)

    def survival(self, grid: Any, prob: float = 0.95, *, column: int | None = None) -> Band:
        """Returns a band, holding `prob`, of each row's chance that a `column` exceeds the points of `grid`."""
        below = self.cdf(grid, prob, column=column)
        return Band(below.grid, 1 - below.mean, 1 - below.upper, 1 - below.lower)

    @cpu_first
    def quantile(self, levels: Any, prob: float = 0.95, *, column: int | None = None) -> Band:
        """Returns a band, holding `prob`, of each row's quantiles of a `column` at `levels`, such as `[0.1, 0.9]`."""
        bands.require_probability(prob)
        levels = read_levels(levels, "levels")
        rows = self._rows
        kept = rows.affordable(len(levels), TERMS_OF_A_QUANTILE)
        values = rows.quantiles(levels, rows.column(column, "`quantile`"), kept)
        return Band(levels, *self._summarised("`quantile`", values, prob))

    @cpu_first
    def mean(self, prob: float = 0.95, *, column: int | None = None) -> Band:
        """Returns a band, holding `prob`, of the mean of a `column`, with a point for each row."""
        bands.require_probability(prob)
        rows = self._rows
        means = rows.means(rows.column(column, "`mean`"), rows.affordable(1))
        return Band(np.arange(len(rows)), *self._summarised("`mean`", means, prob)[..., 0])

    @cpu_first
    def predict(self, num_draws: int = 1000, *, seed: int = 0) -> Shaped[np.ndarray, "num_draws rows *columns"]:
        """Returns `num_draws` draws of the rows, by a `seed`. In a draw they share a measure, and a unit its effect."""
        return self._rows.predict(require_count("predict", "num_draws", num_draws), seed)

    @cpu_first
    def log_density(self) -> Float[np.ndarray, " rows"]:
        """Returns the log posterior predictive density of the rows that `at` was given, each on its own."""
        return self._rows.log_density()

    def _on_grid(
        self,
        function: Callable[..., ByPoint],
        what: str,
        grid: Any,
        prob: float,
        column: Any,
        *,
        are_logs: bool = False,
    ) -> Band:
        bands.require_probability(prob)
        require_few_points(grid, "grid")
        points = rows_of_shape(np.atleast_1d(grid), "grid", ()).astype(float)
        if np.isnan(points).any():
            raise ValueError(f"`grid` has NaN at row {np.argmax(np.isnan(points))}.")
        values = function(points, self._rows.column(column, what), self._rows.affordable(len(points)))
        return Band(points, *self._summarised(what, values, prob, are_logs=are_logs))

    def _summarised(
        self, what: str, values: ByPoint, prob: float, *, are_logs: bool = False
    ) -> Float[np.ndarray, "3 rows points"]:
        by_point = values.reshape(len(values), -1)
        whole = [(slice(None), by_point)]
        band = watched_band(self._rows.fitted, what, whole, by_point.shape[1], prob, are_logs=are_logs)
        return band.reshape(3, *values.shape[1:])


@cpu_first
def contrast(
    a: Predictions,
    b: Predictions,
    quantiles: Any = (0.1, 0.25, 0.5, 0.75, 0.9),
    prob: float = 0.95,
    *,
    column: int | None = None,
) -> Summary:
    """Compares two sets of new rows draw by draw, each averaged over its rows.

    To adjust for covariates, give both the same ones, and let them differ only in the group or the treatment.

    Args:
        a: What `Posterior.at` returned for the first set.
        b: That for the set which is subtracted, from the same run.
        quantiles: The levels to compare. They are those of one row that is chosen at random from its set.
        prob: The probability inside the intervals.
        column: The position of one entry, where a row has several.

    Returns:
        The rows of `Posterior.contrast`. "superiority" and "equality" come from 4,096 simulated rows for each draw,
        and at most 1,000 evenly spaced draws are used.

    Example:
        ```python
        print(furbi.contrast(post.at(None, np.array([0])), post.at(None, np.array([1]))))
        ```
    """
    if not isinstance(a, Predictions) or not isinstance(b, Predictions):
        raise ValueError("`contrast` takes two results of `post.at(...)`. For two groups, use `post.contrast(a, b)`.")
    both = a._rows, b._rows
    shapes = [rows.fitted.measure.shape for rows in both]
    if shapes[0] != shapes[1]:
        raise ValueError(f"`contrast` pairs the draws of one run, but these have {shapes[0]} and {shapes[1]}.")
    bands.require_probability(prob)
    levels = read_levels(quantiles, "quantiles")
    # Besides the quantiles, each draw simulates and sorts some thousands of values.
    kept = min((rows.affordable(len(levels), TERMS_OF_A_QUANTILE, MOST_CONTRASTED_DRAWS) for rows in both), key=len)
    means = []
    by_level = []
    simulated = []
    for seed, rows in enumerate(both):
        place = rows.column(column, "`contrast`")
        means.append(rows.means(place, kept).mean((1, 2), dtype=float))
        by_level.append(rows.pooled_quantiles(levels, place, kept) if len(levels) else np.empty((0, 0)))
        values = rows.pooled_values(place, kept, seed)
        simulated.append(PointsColumn(np.broadcast_to(-np.log(values.shape[1]), values.shape), values, Line(place)))
    differences = Differences(
        means[0] - means[1], levels, by_level[0] - by_level[1], *simulated[0].exceeds(simulated[1])
    )
    return differences.summary(a._rows.fitted, ("a", "b"), prob)
