"""Rubin's rules, which join one analysis of each completed table into estimates that allow for the holes."""

import itertools
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import special

from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.posterior.predictive import bands
from furbi_numpyro.posterior.tables import Table

ByName = Float[np.ndarray, " estimates"]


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
