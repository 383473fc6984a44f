"""What a fit says of new rows that have covariates of their own."""

from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from furbi_numpyro.inputs.limits import require_few_points
from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior.diagnostics.summary import Summary
from furbi_numpyro.posterior.encoding import rows_of_shape
from furbi_numpyro.posterior.predictive import bands, functionals
from furbi_numpyro.posterior.predictive.at import RowsAt
from furbi_numpyro.posterior.predictive.likelihood_column import LikelihoodColumn
from furbi_numpyro.posterior.predictive.questions import read_levels
from furbi_numpyro.posterior.tabular import Band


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
        points, law = self._on_grid("`density`", grid, prob, column)
        return self._band("`density`", points, law.log_densities_by_row(points), prob, are_logs=True)

    @cpu_first
    def cdf(self, grid: Any, prob: float = 0.95, *, column: int | None = None) -> Band:
        """Returns a band, holding `prob`, of each row's distribution function in a `column` on a `grid`."""
        points, law = self._on_grid("`cdf`", grid, prob, column)
        return self._band("`cdf`", points, law.cdfs_by_row(points), prob)

    def survival(self, grid: Any, prob: float = 0.95, *, column: int | None = None) -> Band:
        """Returns a band, holding `prob`, of each row's chance that a `column` exceeds the points of `grid`."""
        below = self.cdf(grid, prob, column=column)
        return Band(below.grid, 1 - below.mean, 1 - below.upper, 1 - below.lower, ())

    @cpu_first
    def quantile(self, levels: Any, prob: float = 0.95, *, column: int | None = None) -> Band:
        """Returns a band, holding `prob`, of each row's quantiles of a `column` at `levels`, such as `[0.1, 0.9]`."""
        bands.require_probability(prob)
        levels = read_levels(levels, "levels")
        law = self._rows.ordered_column(column, "`quantile`")
        values = law.affordable(law.terms_of_quantiles(len(levels))).quantiles_by_row(levels)
        return self._band("`quantile`", levels, values, prob)

    @cpu_first
    def mean(self, prob: float = 0.95, *, column: int | None = None) -> Band:
        """Returns a band, holding `prob`, of the mean of a `column`, with a point for each row."""
        bands.require_probability(prob)
        law = self._rows.ordered_column(column, "`mean`")
        means = law.affordable(law.terms(1)).means_by_row()[..., 0]
        return self._band("`mean`", np.arange(len(self._rows)), means, prob)

    @cpu_first
    def predict(self, num_draws: int = 1000, *, seed: int = 0) -> Shaped[np.ndarray, "num_draws rows *columns"]:
        """Returns `num_draws` draws of the rows, by a `seed`. In a draw they share a measure, and a unit its effect."""
        return self._rows.predict(require_count("predict", "num_draws", num_draws), seed)

    @cpu_first
    def log_density(self) -> Float[np.ndarray, " rows"]:
        """Returns the log posterior predictive density of the rows that `at` was given, each on its own."""
        return self._rows.log_density()

    def _on_grid(
        self, what: str, grid: Any, prob: float, column: Any
    ) -> tuple[Float[np.ndarray, " points"], LikelihoodColumn]:
        """Reads a grid, and returns it with the law that can be afforded on it."""
        bands.require_probability(prob)
        require_few_points(grid, "grid")
        points = rows_of_shape(np.atleast_1d(grid), "grid", ()).astype(float)
        if np.isnan(points).any():
            raise ValueError(f"`grid` has NaN at row {np.argmax(np.isnan(points))}.")
        law = self._rows.column(column, what)
        return points, law.affordable(law.terms(len(points)))

    def _band(self, what: str, grid: np.ndarray, values: np.ndarray, prob: float, *, are_logs: bool = False) -> Band:
        return functionals.band(self._rows.fitted, what, grid, values, prob, are_logs=are_logs)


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
    levels = read_levels(quantiles, "quantiles", may_be_empty=True)
    laws = [rows.ordered_column(column, "`contrast`") for rows in both]
    return functionals.contrast(a._rows.fitted, ("a", "b"), laws, levels, prob)
