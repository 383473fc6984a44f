"""What `impute` returns: completed tables, and the ways to analyse and to export them."""

import itertools
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.inputs.refill import stacked, with_entries
from furbi_numpyro.posterior.coding import Coding
from furbi_numpyro.posterior.predictive import bands
from furbi_numpyro.posterior.tabular import Table

# The printed account lists at most this many of the columns that have holes.
MOST_COLUMNS_SHOWN = 20


ByName = Float[np.ndarray, " estimates"]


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
        return pool([analysis(table) for table in self.frames()], len(self.missing), prob, df)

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
        return self._layout.codings[place]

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
    fitted_table: Any

    def completed(self, values: Float[np.ndarray, "rows *columns"], missing: Bool[np.ndarray, "rows *columns"]) -> Any:
        """Returns a copy of the table with these values in its gaps."""
        if self.table is None:
            return values.copy()
        values = values.reshape(len(values), -1)
        changes = {}
        for column, gaps in enumerate(missing.reshape(values.shape).T):
            if (rows := np.flatnonzero(gaps)).size:
                changes[self.places[column]] = rows, self.codings[column].entries(values[rows, column])
        return with_entries(self.table, changes, self.fitted_table)


class Estimates(NamedTuple):
    """One analysis of one completed table.

    Attributes:
        df: The degrees of freedom that the analysis would have if no entry had been missing.
    """

    names: tuple[Hashable, ...]
    values: ByName
    variances: ByName
    df: float

    @classmethod
    def read(cls, result: Any, num_rows: int, where: str) -> Self:
        """Reads what the user's analysis returned for the table that messages call `where`."""
        # A robust covariance has degrees of freedom of its own, such as the clusters less one.
        df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", None)
        if hasattr(result, "params") and hasattr(result, "bse"):
            estimates = _of_all_equations(result.params)
            variances = _of_all_equations(result.bse**2)
        # SciPy's tests return a statistic and a p-value, which would pass for such a pair.
        elif isinstance(result, tuple | list) and len(result) == 2 and not hasattr(result, "pvalue"):
            estimates, variances = result
        else:
            raise ValueError(
                "`pool`: the analysis must return a fitted model that has `params` and `bse`, as those of statsmodels "
                f"do, or a pair of estimates and their variances. It returned a {type(result).__name__}."
            )
        values = _by_name(estimates)
        names = tuple(values)
        if np.shape(variances) == (len(names), len(names)):
            diagonal = np.diagonal(variances)
            variances = dict(zip(variances, diagonal, strict=True)) if _has_names(variances) else diagonal
        spreads = _by_name(variances)
        are_named = _has_names(estimates) and _has_names(variances)
        if len(spreads) != len(values) or (are_named and spreads.keys() != values.keys()):
            raise ValueError(
                f"`pool`: {where} gave the estimates {show_labels(names)}, but variances for "
                f"{show_labels(list(spreads))}."
            )
        in_order = [spreads[name] for name in names] if are_named else list(spreads.values())
        for name, variance in zip(names, in_order, strict=True):
            if not (np.isfinite(values[name]) and 0 <= variance < np.inf):
                raise ValueError(
                    f"`pool`: {where} gave {name!r} the estimate {values[name]:g} with the variance {variance:g}. Both "
                    "must be finite, and a variance cannot be negative."
                )
        df = max(num_rows - len(names), 1) if df is None else df
        return cls(names, np.array(list(values.values())), np.array(in_order), float(df))


def pool(results: Sequence[Any], num_rows: int, prob: float, df: float | None) -> Table:
    """Applies Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin (1999)."""
    analyses = [Estimates.read(result, num_rows, f"completed table {at}") for at, result in enumerate(results)]
    names = analyses[0].names
    for at, analysis in enumerate(analyses):
        if analysis.names != names:
            raise ValueError(
                f"`pool`: completed table 0 gave the estimates {show_labels(names)}, but table {at} gave "
                f"{show_labels(analysis.names)}. The analysis must estimate the same things from every table."
            )
    complete_df = min(analysis.df for analysis in analyses) if df is None else df
    if not (isinstance(complete_df, numbers.Real) and complete_df > 0):
        raise ValueError(f"`pool`: `df` must be above zero, or infinite for normal intervals; got {complete_df!r}.")
    values = np.array([analysis.values for analysis in analyses])
    within = np.mean([analysis.variances for analysis in analyses], 0)
    between = (1 + 1 / len(values)) * (values - values[0]).var(0, ddof=1)
    total = within + between
    missing_share = np.divide(between, total, out=np.zeros_like(total), where=total > 0)
    if (unusable := np.flatnonzero(missing_share == 1)).size:
        raise ValueError(
            f"`pool`: the estimate {names[unusable[0]]!r} differs between the tables, but has no variance."
        )

    # Reciprocals let either kind of degrees of freedom be infinite.
    of_imputations = missing_share**2 / (len(values) - 1)
    of_observed = (1 + 2 / (complete_df + 1)) / (complete_df * (1 - missing_share))
    with np.errstate(divide="ignore"):
        pooled_df = 1 / (of_imputations + of_observed)
    mean = values.mean(0)
    reach = np.sqrt(total) * special.stdtrit(pooled_df, bands.tails(prob)[1])
    fmi = missing_share + (1 - missing_share) * 2 / (pooled_df + 3)
    columns = {"mean": mean, "sd": np.sqrt(total), "lower": mean - reach, "upper": mean + reach}
    columns |= {"df": pooled_df, "fmi": fmi}
    return Table({name: {key: float(x[at]) for key, x in columns.items()} for at, name in enumerate(names)})


def _of_all_equations(given: Any) -> Any:
    """Names the entries of a matrix of terms by equations, as a multinomial logit has, by equation and then term."""
    if np.ndim(given) != 2:
        return given
    terms = getattr(given, "index", range(len(given)))
    equations = getattr(given, "columns", range(np.shape(given)[1]))
    return dict(zip(itertools.product(equations, terms), np.asarray(given).T.ravel(), strict=True))


def _has_names(given: Any) -> bool:
    return hasattr(given, "items")


def _by_name(given: Any) -> dict[Hashable, float]:
    """Reads a dict or a pandas series by its names, and a number or any other vector by position."""
    entries = np.atleast_1d(np.asarray(list(given.values()) if isinstance(given, Mapping) else given, float))
    # The means of a polars frame are a frame of one row.
    entries = entries[0] if entries.ndim == 2 and len(entries) == 1 else entries
    names = [name for name, _ in given.items()] if _has_names(given) else range(len(entries))
    if entries.ndim > 1 or not len(entries) or len(set(names)) != len(entries):
        raise ValueError(
            "`pool`: the estimates must be a number, a vector, or a dict or a series with no name twice, and so must "
            f"their variances unless those are a covariance matrix. Got the shape {entries.shape}."
        )
    return dict(zip(names, entries.tolist(), strict=True))
