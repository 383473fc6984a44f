"""A group's quantiles, and how two groups differ, each computed draw by draw."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from furbi_numpyro.posterior.checks.diagnostics import Summary, summary_of
from furbi_numpyro.posterior.checks.quantities import ROUNDING, Quantity
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.groups import group_code, pair_of_codes
from furbi_numpyro.posterior.predictive import adjustment
from furbi_numpyro.posterior.predictive.bands import require_probability
from furbi_numpyro.posterior.predictive.column_laws import ByDraw, ByLevel, ordered_column, read_column
from furbi_numpyro.posterior.predictive.known import Covariates, read_covariates
from furbi_numpyro.posterior.predictive.row_law import RowLaw, require_new_rows
from furbi_numpyro.posterior.predictive.watched import watched_band
from furbi_numpyro.posterior.tables import Band

# Each level of a quantile takes a search under every draw.
MOST_LEVELS = 10_000


class Question(NamedTuple):
    """A question about one column of some groups, with or without an adjustment for other columns.

    Attributes:
        laws: The column's law in each group. An adjustment over many rows has it under only some of the draws.
        given: The names of the columns that are adjusted for.
        note: A sentence that says whether the answer is adjusted, if the rows have other columns.
    """

    draws: Draws
    what: str
    laws: list[Any]
    given: tuple[Hashable, ...] = ()
    note: str | None = None

    @classmethod
    def read(cls, draws: Draws, what: str, codes: Sequence[int], column: Any, covariates: Covariates | None) -> Self:
        """Finds the law of the user's `column` in the groups that have these codes."""
        require_new_rows(draws, what, needs_density=covariates is not None)
        if covariates is None:
            laws = [read_column(RowLaw(draws, code, what), column) for code in codes]
            note = "It is not adjusted for the other columns; `given=` does that."
            return cls(draws, what, laws, note=note if len(draws.column_labels) > 1 else None)
        place = ordered_column(draws, column, what)
        covariates = adjustment.usable_covariates(draws, place, covariates)
        num_rows = len(covariates.values)
        covariates = adjustment.without_holes(draws, covariates)
        kept = adjustment.draws_for(draws, covariates)
        laws = [adjustment.adjusted_column(RowLaw(kept, code, what), place, covariates) for code in codes]
        given = tuple(draws.column_labels[each] for each in covariates.columns)
        rows = "at the given row" if num_rows == 1 else f"and averaged over the {num_rows:,} given rows"
        return cls(draws, what, laws, given, f"It is adjusted for {', '.join(map(str, given))}, {rows}.")

    @classmethod
    def of_two(cls, draws: Draws, a: Hashable, b: Hashable, column: Any, given: Any) -> Self:
        """Does as `read` for the two groups that the user compares."""
        codes = pair_of_codes(draws, a, b, "`contrast`")
        covariates = None if given is None else read_covariates(draws, given)
        if covariates is not None and draws.encoding.is_of_ready_model and draws.groups_share_values:
            raise ValueError(
                "The groups of this fit share their clusters' values and differ only in their weights, so an adjusted "
                "contrast would understate their differences. Fit again, and give `fit_table` the `group`."
            )
        return cls.read(draws, "`contrast`", codes, column, covariates)

    def band(self, levels: Float[np.ndarray, " levels"], values: ByLevel, prob: float) -> Band:
        """Summarises each draw's values at the levels of some quantiles."""
        mean, lower, upper = watched_band(self.draws, self.what, [(slice(None), values)], len(levels), prob)
        return Band(levels, mean, lower, upper, self.given)


def quantile(draws: Draws, levels: Any, group: Any, prob: float, column: Any, given: Any) -> Band:
    """Returns the band of one column's quantiles. A single given row may name its own group."""
    require_probability(prob)
    levels = read_levels(levels, "levels")
    covariates = None if given is None else read_covariates(draws, given)
    if group is None and covariates is not None and covariates.groups is not None and len(covariates.groups) == 1:
        (group,) = covariates.groups
    question = Question.read(draws, "`quantile`", [group_code(draws, group)], column, covariates)
    (law,) = question.laws
    return question.band(levels, law.quantiles(levels), prob)


def shift(draws: Draws, groups: tuple[Hashable, Hashable], levels: Any, prob: float, column: Any, given: Any) -> Band:
    """Returns the band of the first group's quantiles less those of the second."""
    require_probability(prob)
    levels = read_levels(levels, "levels")
    question = Question.of_two(draws, *groups, column, given)
    first, second = question.laws
    return question.band(levels, first.quantiles(levels) - second.quantiles(levels), prob)


def contrast(
    draws: Draws, groups: tuple[Hashable, Hashable], levels: Any, prob: float, column: Any, given: Any
) -> Summary:
    """Summarises how one column differs between two groups."""
    require_probability(prob)
    levels = read_levels(levels, "quantiles")
    question = Question.of_two(draws, *groups, column, given)
    first, second = question.laws
    quantiles = first.quantiles(levels) - second.quantiles(levels) if len(levels) else np.empty((0, 0))
    differences = Differences(first.mean() - second.mean(), levels, quantiles, *first.exceeds(second))
    return differences.summary(draws, groups, prob, question.note)


class Differences(NamedTuple):
    """How one column differs between two laws, under draws that have as many from each chain.

    Attributes:
        superiority: The chance that a row of the first law exceeds one of the second.
        equality: The chance that the two are equal.
    """

    mean: ByDraw
    levels: Float[np.ndarray, " levels"]
    quantiles: ByLevel
    superiority: ByDraw
    equality: ByDraw

    def summary(
        self, draws: Draws, names: tuple[Hashable, Hashable], prob: float, remark: str | None = None
    ) -> Summary:
        """Describes the differences, with a note that calls the two laws by these `names`, and any other."""
        values = {"mean": self.mean}
        values |= {f"quantile[{level:g}]": gap for level, gap in zip(self.levels, self.quantiles.T, strict=True)}
        values["superiority"] = self.superiority
        a, b = names
        note = f"{a} less {b}; `superiority` is the chance that a row of {a} exceeds one of {b}"
        # In a long run two distinct atoms may round to one number in some draw.
        if self.equality.mean() > ROUNDING:
            values["equality"] = self.equality
            note += ", and `equality` that they are equal"
        num_chains, _ = draws.measure.shape
        quantities = [Quantity(name, each.reshape(num_chains, -1), ROUNDING) for name, each in values.items()]
        return summary_of(draws, quantities, prob, [f"{note}.", *filter(None, [remark])])


def read_levels(levels: Any, name: str) -> Float[np.ndarray, " levels"]:
    """Reads the user's argument `name` as the levels of quantiles."""
    values = np.atleast_1d(levels)
    if values.size > MOST_LEVELS:
        raise ValueError(f"`{name}` has {values.size:,} levels, and may have {MOST_LEVELS:,}. Ask for them in parts.")
    if values.ndim > 1 or values.dtype.kind not in "iuf" or not ((values > 0) & (values < 1)).all():
        raise ValueError(f"`{name}` must be numbers strictly between 0 and 1, such as [0.1, 0.5, 0.9]; got {levels!r}.")
    if name == "levels" and not len(values):
        raise ValueError("`levels` is empty.")
    return values.astype(float)
