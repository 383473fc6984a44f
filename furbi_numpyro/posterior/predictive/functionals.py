"""The predictive answers. Each reduces a mixture for each draw by a functional, and summarises and checks that.

A `RowLaw` makes the mixtures for a new row of a group, and `RowsAt` for rows that have covariates in the user's model.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import stats

from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior.chunks import Chunks
from furbi_numpyro.posterior.diagnostics.quantities import ROUNDING, Quantity
from furbi_numpyro.posterior.diagnostics.summary import Summary, summary_of
from furbi_numpyro.posterior.diagnostics.verdicts import check_convergence
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import evenly_spaced
from furbi_numpyro.posterior.mixtures import Mixtures
from furbi_numpyro.posterior.naming import group_code, group_codes, is_one_label, pair_of_codes
from furbi_numpyro.posterior.predictive import bands, conditioning, questions, simulation
from furbi_numpyro.posterior.predictive.column_laws import ColumnLaw
from furbi_numpyro.posterior.predictive.row_law import RowLaw
from furbi_numpyro.posterior.rows import RowChunk
from furbi_numpyro.posterior.tabular import Band, Table

# A band checks at most this many of its points, evenly spaced.
MOST_CHECKED_POINTS = 16
# It passes over a point where it has less than this share of its greatest width, as in a density's far tail.
LEAST_WIDTH = 0.05
# Where a contrast has no closed form, simulating and sorting its rows costs so many terms under each draw.
TERMS_OF_A_CONTRAST = 10**6
# An adjusted contrast is refused if more than this share of a law lies beyond the reach of its mean.
LARGEST_CUT_OFF = 0.05


class Question(NamedTuple):
    """The new rows that the user asks about, one in each of some groups.

    Attributes:
        given: The places of the columns that are given.
        num_given: The number of given rows.
    """

    draws: Draws
    what: str
    laws: list[RowLaw]
    given: list[int]
    num_given: int

    @classmethod
    def read(
        cls,
        draws: Draws,
        what: str,
        groups: Sequence[Any],
        given: Any,
        outcome: Any = None,
        *,
        needs_density: bool = False,
    ) -> Self:
        """Reads the user's `groups` and `given`. A single given row may name its own group.

        `outcome` is the user's `column` in an answer by which groups are compared.
        """
        draws.require_new_rows(what, needs_density=needs_density or given is not None)
        if given is None:
            return cls(draws, what, [RowLaw(draws, group_code(draws, group), what) for group in groups], [], 0)
        covariates = questions.read_covariates(draws, given, outcome)
        if len(groups) == 1 and groups[0] is None and covariates.groups is not None and len(covariates.groups) == 1:
            groups = list(covariates.groups)
        codes = [group_code(draws, group) for group in groups]
        usable = conditioning.usable(draws, covariates)
        return cls(
            draws, what, [RowLaw(draws, x, what, usable) for x in codes], covariates.columns, len(covariates.values)
        )

    @classmethod
    def of_two(cls, draws: Draws, groups: tuple[Hashable, Hashable], given: Any, column: Any) -> Self:
        """Does as `read` for the two groups that the user compares."""
        pair_of_codes(draws, *groups, "`contrast`")
        if given is not None and draws.is_built_in and draws.groups_share_values:
            raise ValueError(
                "The groups of this fit share their clusters' values and differ only in their weights, so an adjusted "
                "contrast would understate their differences. Fit again, and give `fit_table` the `group`."
            )
        return cls.read(draws, "`contrast`", groups, given, column)

    @property
    def adjusted_for(self) -> tuple[Hashable, ...]:
        """The names of the given columns that vary."""
        covariates = self.laws[0].covariates
        return () if covariates is None else tuple(self.draws.column_labels[place] for place in covariates.columns)

    def columns(self, column: Any) -> Iterator[ColumnLaw]:
        """Yields each group's law of the user's ordered `column`, without the rounding of its data."""
        place = questions.read_ordered_column(self.draws, column, self.what, self.given)
        if self.num_given and not self.adjusted_for:
            raise ValueError(
                "`given` has nothing to adjust for: no entry of a fitted column that varies, the group aside."
            )
        coding = self.draws.encoding.coding(place).unrounded()
        # The groups have the same draws, so that they can be compared in each.
        kept = self.laws[0].affordable(len(self.laws)).draws
        return (RowLaw(kept, law.code, self.what, law.covariates).column(place, coding) for law in self.laws)


def density(draws: Draws, grid: Any, group: Any, prob: float, column: Any, given: Any) -> Band:
    """Returns the band of the density, in the user's units."""
    question = Question.read(draws, "`density`", [group], given, needs_density=True)
    chosen = questions.read_margin(draws, column, question.given)
    points = questions.read_grid(draws, grid, chosen)
    values = question.laws[0].affordable().log_densities(points, chosen)
    ends = checked_band(draws, question.what, values, len(points), prob, are_logs=True)
    jacobian = np.exp(draws.encoding.encode(points, chosen).log_jacobian)
    mean, lower, upper = ends * jacobian
    return Band(draws.encoding.grid_for_user(points, chosen), mean, lower, upper, question.adjusted_for)


def cdf(draws: Draws, grid: Any, group: Any, prob: float, column: Any, given: Any) -> Band:
    """Returns the band of the distribution function."""
    question = Question.read(draws, "`cdf`", [group], given)
    chosen = questions.read_margin(draws, column, question.given)
    points = questions.read_grid(draws, grid, chosen)
    ends = checked_band(draws, question.what, question.laws[0].affordable().cdfs(points, chosen), len(points), prob)
    mean, lower, upper = np.clip(ends, 0, 1)
    return Band(draws.encoding.grid_for_user(points, chosen), mean, lower, upper, question.adjusted_for)


def quantile(draws: Draws, levels: Any, group: Any, prob: float, column: Any, given: Any) -> Band:
    """Returns the band of one column's quantiles."""
    bands.require_probability(prob)
    levels = questions.read_levels(levels, "levels")
    question = Question.read(draws, "`quantile`", [group], given, column)
    (law,) = question.columns(column)
    values = law.affordable(law.terms_of_quantiles(len(levels))).quantiles(levels)
    return band(draws, question.what, levels, values, prob, question.adjusted_for)


def shift(draws: Draws, groups: tuple[Hashable, Hashable], levels: Any, prob: float, column: Any, given: Any) -> Band:
    """Returns the band of the first group's quantiles less those of the second."""
    bands.require_probability(prob)
    levels = questions.read_levels(levels, "levels")
    question = Question.of_two(draws, groups, given, column)
    first, second = (
        x.affordable(x.terms_of_quantiles(len(levels))).quantiles(levels) for x in question.columns(column)
    )
    return band(draws, question.what, levels, first - second, prob, question.adjusted_for)


def contrast_of_groups(
    draws: Draws, groups: tuple[Hashable, Hashable], levels: Any, prob: float, column: Any, given: Any
) -> Summary:
    """Summarises how one column differs between two groups, and says whether that is adjusted."""
    bands.require_probability(prob)
    levels = questions.read_levels(levels, "quantiles", may_be_empty=True)
    question = Question.of_two(draws, groups, given, column)
    remarks = []
    if names := ", ".join(map(str, question.adjusted_for)):
        rows = (
            "at the given row"
            if question.num_given == 1
            else f"and averaged over the {question.num_given:,} given rows"
        )
        remarks.append(f"It is adjusted for {names}, {rows}.")
    elif len(draws.column_labels) > 1:
        remarks.append("It is not adjusted for the other columns; `given=` does that.")
    laws = list(question.columns(column))
    if question.num_given and max(law.share_cut_off() for law in laws) > LARGEST_CUT_OFF:
        raise ValueError(
            "`given` puts the column far beyond all that was fitted, where its mean cannot be computed. Check the "
            "units of the given entries."
        )
    return contrast(draws, groups, laws, levels, prob, remarks)


def contrast(
    draws: Draws,
    names: tuple[Hashable, Hashable],
    laws: Sequence[ColumnLaw],
    levels: Float[np.ndarray, " levels"],
    prob: float,
    remarks: Sequence[str] = (),
) -> Summary:
    """Summarises how two laws of one column differ, draw by draw. Its notes call them by these `names`."""
    terms = max(TERMS_OF_A_CONTRAST, *(law.terms_of_quantiles(len(levels)) for law in laws))
    first, second = (law.affordable(terms) for law in laws)
    with np.errstate(invalid="ignore"):
        values = {"mean": first.mean() - second.mean()}
    if len(levels):
        gaps = first.quantiles(levels) - second.quantiles(levels)
        values |= {f"quantile[{level:g}]": gap for level, gap in zip(levels, gaps.T, strict=True)}
    values["superiority"], equality = first.exceeds(second)
    a, b = names
    note = f"{a} less {b}; `superiority` is the chance that a row of {a} exceeds one of {b}"
    # In a long run two distinct atoms may round to one number in some draw.
    if equality.mean() > ROUNDING:
        values["equality"] = equality
        note += ", and `equality` that they are equal"
    num_chains, _ = draws.measure.shape
    quantities = [Quantity(name, each.reshape(num_chains, -1), ROUNDING) for name, each in values.items()]
    return summary_of(draws, quantities, prob, [f"{note}.", *remarks])


def group_table(draws: Draws, column: Any, prob: float) -> Table:
    """Describes each group's mean of one column. The groups are ranked within each draw, and by their estimates."""
    what = "`group_table`"
    low, high = bands.tails(prob)
    draws.require_new_rows(what, needs_density=False)
    labels = draws.rows.group_labels
    if draws.groups_are_patterns and draws.measure.groups_share_weights:
        raise ValueError(
            f"{what} needs groups, and this fit has none. Use `fit_groups`, or give `fit_table` a `group`."
        )
    question = Question(draws, what, [RowLaw(draws, code, what) for code in range(len(labels))], [], 0)
    means = np.stack([law.mean() for law in question.columns(column)], 1)
    if not np.isfinite(means).all():
        raise ValueError(f"{what} compares means, and under this likelihood the rows have none. Use `quantile`.")
    found = band(draws, what, np.arange(len(labels)), means, prob)
    columns = {"size": draws.rows.group_sizes, "mean": found.mean, "sd": means.std(0)}
    columns |= {"lower": found.lower, "upper": found.upper}
    # Groups that have one mean in a draw could each take any of their ranks.
    columns |= {
        "rank": stats.rankdata(-found.mean, "min"),
        "rank_lower": np.quantile(stats.rankdata(-means, "min", axis=1), low, 0, method="lower"),
        "rank_upper": np.quantile(stats.rankdata(-means, "max", axis=1), high, 0, method="higher"),
    }
    return Table({label: {key: x[code].item() for key, x in columns.items()} for code, label in enumerate(labels)})


def predict(draws: Draws, group: Any, num_draws: int, seed: int, given: Any) -> Any:
    """Draws a new row of one group, or one for each of several labels, and lays them out as the user's data are."""
    num_draws = require_count("predict", "num_draws", num_draws)
    if given is not None or group is None or is_one_label(draws, group):
        (law,) = Question.read(draws, "`predict`" if given is None else "`predict`, with `given`,", [group], given).laws
        values = law.sample(num_draws, seed)
        # A row with given entries has floats, even where all of those are missing.
        return draws.encoding.rows_for_user(values if given is None else values.astype(float), draws.rows, ())
    draws.require_new_rows("`predict`", needs_density=False)
    codes = group_codes(draws, group)
    chosen = simulation.random_draws(draws, num_draws, seed)
    values = simulation.simulate(draws, simulation.new_rows, Mixtures.of(draws), RowChunk.of(None, codes), chosen, seed)
    draws.encoding.set_group_constants(values, draws.rows, codes, np.array(True))
    return draws.encoding.rows_for_user(values, draws.rows, [draws.rows.group_labels[code] for code in codes.tolist()])


def band(
    draws: Draws,
    what: str,
    grid: np.ndarray,
    values: Float[np.ndarray, "kept *points"],
    prob: float,
    given: tuple[Hashable, ...] = (),
    *,
    are_logs: bool = False,
) -> Band:
    """Does as `checked_band` for values that are all at hand."""
    by_point = values.reshape(len(values), -1)
    ends = checked_band(draws, what, [(slice(None), by_point)], by_point.shape[1], prob, are_logs=are_logs)
    mean, lower, upper = ends.reshape(3, *values.shape[1:])
    return Band(grid, mean, lower, upper, given)


def checked_band(
    draws: Draws, what: str, values: Chunks, num_points: int, prob: float, *, are_logs: bool = False
) -> Float[np.ndarray, "3 points"]:
    """Does as `bands.summarise` for the user's call `what`, and warns if the band has not converged."""
    places = evenly_spaced(num_points, MOST_CHECKED_POINTS).tolist()
    by_point: dict[int, np.ndarray] = {}

    def noting() -> Iterator[tuple[slice, np.ndarray]]:
        for where, some in values:
            held = range(num_points)[where]
            by_point.update({place: some[:, held.index(place)].astype(float) for place in places if place in held})
            yield where, some

    ends = bands.summarise(noting(), num_points, prob, are_logs=are_logs)
    _, lower, upper = ends
    is_wide = upper - lower >= LEAST_WIDTH * np.max(upper - lower)
    wide = {f"point {place}": each for place, each in by_point.items() if is_wide[place]}
    check_convergence(draws, what, {name: np.exp(each) for name, each in wide.items()} if are_logs else wide)
    return ends
