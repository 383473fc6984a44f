"""What `impute` returns: completed tables, and the ways to analyse and to export them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from furbi_numpyro.columns.coding import Coding
from furbi_numpyro.inputs.frames import stacked, with_entries
from furbi_numpyro.posterior.predictive import bands, pooling
from furbi_numpyro.posterior.tables import Table

# The printed account lists at most this many of the columns that have holes.
MOST_COLUMNS_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Imputation:
    """Rows with their missing entries filled in; the observed entries are the same in every array.

    The arrays hold numbers. After `fit_table`, a level that is no number has its place among the column's levels, from
    0. A nominal column's `mean` is its likeliest level, and it has NaN for an interval.

    Attributes:
        mean: The posterior mean of each entry.
        lower: The lower end of its equal-tailed credible interval.
        upper: The upper end.
        draws: Completed tables for multiple imputation, each from one draw of the posterior.
        missing: Which entries were filled in. Those of `Intervals` that are not exact are among them.
        columns: The columns' names, if the fit knows them.
    """

    mean: Float[np.ndarray, "rows *columns"]
    lower: Float[np.ndarray, "rows *columns"]
    upper: Float[np.ndarray, "rows *columns"]
    draws: Float[np.ndarray, "imputations rows *columns"]
    missing: Bool[np.ndarray, "rows *columns"]
    columns: tuple[Hashable, ...] | None
    _best: Float[np.ndarray, "rows *columns"] = field(repr=False)
    _layout: "Layout" = field(repr=False)

    def frames(self) -> list[Any]:
        """Returns the completed tables, with the library, columns, index and types of the table that was given."""
        return [self._layout.completed(each, self.missing) for each in self.draws]

    def frame(self) -> Any:
        """Returns one best table, laid out as those of `frames` are.

        It has the posterior means; after `fit_table`, whose entries must be possible ones, the medians and the
        likeliest nominal levels. It understates the columns' spread, so use `frames` for inference.
        """
        return self._layout.completed(self._best, self.missing)

    def pool(self, analysis: Callable[[Any], Any], prob: float = 0.95, *, df: float | None = None) -> Table:
        """Runs an analysis on each completed table, and joins the results by Rubin's rules.

        Args:
            analysis: From one of `frames()` to a fitted statsmodels result, or to a pair of estimates and their
                variances. Each may be a number, a vector, a dict or a pandas series, and the variances a matrix.
            prob: The probability inside the intervals.
            df: The degrees of freedom that the analysis would have with no holes. By default they are the result's
                `df_resid_inference` or else its `df_resid`, and for a pair the rows less the estimates.

        Returns:
            A row for each estimate, by its name or else its position: the pooled "mean", its standard error "sd", the
            ends "lower" and "upper" of its interval, Barnard and Rubin's "df", and "fmi", the fraction of the
            information about it that is missing. A multinomial logit's rows are named by equation and term.

        Raises:
            ValueError: If there is only one completed table, or if the analyses do not give the same finite estimates.
        """
        bands.require_probability(prob)
        if len(self.draws) < 2:
            raise ValueError("`pool` needs several completed tables. Raise `num_imputations`; its default is 20.")
        if not callable(analysis):
            raise ValueError("`pool` takes a function of one table, such as `lambda table: ols('y ~ x', table).fit()`.")
        return pooling.pool([analysis(table) for table in self.frames()], len(self.missing), prob, df)

    def stacked(self) -> Any:
        """Returns the table with its holes, followed by the completed ones, in the long form that R's mice reads.

        Two columns come first. ".imp" is 0 for the table with holes and then numbers the completed ones, and ".id"
        numbers the rows of each from 1.
        """
        with_holes = self._layout.table
        if with_holes is None:
            with_holes = np.where(self.missing, np.nan, self.mean)
        return stacked([with_holes, *self.frames()], ".imp", ".id")

    def __repr__(self) -> str:
        gaps = self.missing.reshape(len(self.missing), -1)
        lines = [
            f"{len(self.draws):,} completed tables of {len(gaps):,} rows, with {gaps.sum():,} entries imputed in "
            f"{gaps.any(1).sum():,} of the rows."
        ]
        places = np.flatnonzero(gaps.any(0)).tolist()
        if places:
            lines.append(
                repr(Table({self._name(place): self._account(place) for place in places[:MOST_COLUMNS_SHOWN]}))
            )
        if len(places) > MOST_COLUMNS_SHOWN:
            lines.append(f"These are the first {MOST_COLUMNS_SHOWN} of {len(places):,} columns that have holes.")
        return "\n".join([*lines, "`frames()` gives the tables, and `pool(analysis)` analyses them."])

    def _name(self, place: int) -> Hashable:
        return place if self.columns is None else self.columns[place]

    def _coding(self, place: int) -> Coding:
        # A pickle of version 0.2 has no codings for plain numbers.
        return self._layout.codings[place] if self._layout.codings else Coding()

    def _observed_and_imputed(
        self, place: int
    ) -> tuple[Float[np.ndarray, " observed"], Float[np.ndarray, "imputations holes"]]:
        """Returns the values of one column."""
        values = self.draws.reshape(*self.draws.shape[:2], -1)[..., place]
        is_gap = self.missing.reshape(len(self.missing), -1)[:, place]
        return values[0, ~is_gap], values[:, is_gap]

    def _account(self, place: int) -> dict[str, Any]:
        """Counts a column's holes, and gives its means if its entries are numbers."""
        observed, imputed = self._observed_and_imputed(place)
        are_numbers = self._coding(place).entries_are_values
        return {
            "holes": imputed.shape[1],
            "observed mean": float(observed.mean()) if are_numbers and observed.size else None,
            "imputed mean": float(imputed.mean()) if are_numbers else None,
        }


@dataclass(frozen=True, eq=False)
class Layout:
    """The user's table, or None if there is none to fill in, and the place in it of each modelled column.

    For new rows, `fitted_table` lends its types to the columns that lack one. It is None if it is of another library.
    """

    table: Any
    places: list[int]
    codings: tuple[Coding, ...]
    fitted_table: Any = None

    def completed(self, values: Float[np.ndarray, "rows *columns"], missing: Bool[np.ndarray, "rows *columns"]) -> Any:
        """Returns a copy of the table with these values in its gaps."""
        if self.table is None:
            return values.copy()
        values = values.reshape(len(values), -1)
        changes = {}
        for column, gaps in enumerate(missing.reshape(values.shape).T):
            if (rows := np.flatnonzero(gaps)).size:
                filled = values[rows, column]
                # A pickle of version 0.2 has no codings for plain numbers.
                entries = self.codings[column].entries(filled) if self.codings else filled.tolist()
                changes[self.places[column]] = rows, entries
        return with_entries(self.table, changes, self.fitted_table)
