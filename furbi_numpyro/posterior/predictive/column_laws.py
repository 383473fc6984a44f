"""The law of one column of a new row, under each draw: its mean, its quantiles, and how often it exceeds another."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from furbi_numpyro.columns.coding import Coding
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.posterior import chunks
from furbi_numpyro.posterior.angles import refusal_of_angles
from furbi_numpyro.posterior.columns import column_index
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures
from furbi_numpyro.posterior.predictive import normal_mixtures, simulation
from furbi_numpyro.posterior.predictive.normal_mixtures import NormalMixtures
from furbi_numpyro.posterior.predictive.row_law import RowLaw
from furbi_numpyro.posterior.rows import RowChunk

ByDraw = Float[np.ndarray, " draws"]
ByLevel = Float[np.ndarray, "draws levels"]

# A likelihood that is a function is known only by its samples. Each draw is then described by so many new rows, which
# adds a sixty-fourth of the column's deviation to the uncertainty of a mean.
SIMULATED_ROWS = 4096


@dataclass(frozen=True)
class NormalColumn:
    """A column whose coordinate is a mixture of normals, and whose `coding` is increasing."""

    mixtures: NormalMixtures
    coding: Coding

    def mean(self) -> ByDraw:
        """Returns the mean. Unless the coding is linear, it sums typical values over short stretches."""
        if self.coding.is_linear:
            return _linear_mean(self.coding, self.mixtures.log_weights, self.mixtures.means)
        cuts, values = self.coding.cells()
        return normal_mixtures.cell_shares(cuts, self.mixtures) @ values

    def quantiles(self, levels: Float[np.ndarray, " levels"]) -> ByLevel:
        """Returns the least value at which the distribution function reaches each level."""
        return self.coding.decode(np.asarray(normal_mixtures.quantiles(levels, self.mixtures), float)[..., None])

    def exceeds(self, other: Self) -> tuple[ByDraw, ByDraw]:
        """Returns the chance that a row of this law is above one of the other, and the chance that they are equal."""
        if not self.coding.has_ties:
            above = np.asarray(normal_mixtures.superiority(self.mixtures, other.mixtures), float)
            return above, np.zeros_like(above)
        cuts, least, greatest = _stretches(self.coding)
        ours = normal_mixtures.cell_shares(cuts, self.mixtures)
        theirs = normal_mixtures.cell_shares(cuts, other.mixtures)
        # Within a short stretch, a count's values are about equally likely, and so is either row to be the higher.
        tied = 1 / (1 + greatest - least) if self.coding.is_discrete else 1.0 * (least == greatest)
        theirs_below = theirs.cumsum(1) - theirs * (1 + tied) / 2
        return (ours * theirs_below).sum(1), (ours * theirs) @ tied


@dataclass(frozen=True)
class PointsColumn:
    """A column whose coordinate takes a finite set of values, and whose `coding` is linear. It answers as the above."""

    log_weights: Float[np.ndarray, "draws points"]
    points: Float[np.ndarray, "draws points"]
    coding: Coding

    def mean(self) -> ByDraw:
        return _linear_mean(self.coding, self.log_weights, self.points)

    def quantiles(self, levels: Float[np.ndarray, " levels"]) -> ByLevel:
        points, below = self._staircase()
        places = np.stack([(below[:, 1:-1] < level).sum(1) for level in levels], 1)
        return self.coding.decode(np.take_along_axis(points, places, 1)[..., None])

    def exceeds(self, other: Self) -> tuple[ByDraw, ByDraw]:
        shares = []
        for weights, own, theirs, below in zip(np.exp(self.log_weights), self.points, *other._staircase(), strict=True):
            shares.append([weights @ below[np.searchsorted(theirs, own, side)] for side in ("left", "right")])
        above, at_least = np.transpose(shares)
        return above, at_least - above

    def _staircase(self) -> tuple[Float[np.ndarray, "draws points"], Float[np.ndarray, "draws 1+points"]]:
        """Returns the points in order, and the weight below each and then that of all."""
        order = np.argsort(self.points, 1)
        below = np.exp(np.take_along_axis(self.log_weights, order, 1), dtype=float).cumsum(1)
        return np.take_along_axis(self.points, order, 1), np.pad(below / below[:, -1:], [(0, 0), (1, 0)])


def read_column(law: RowLaw, column: Any) -> NormalColumn | PointsColumn:
    """Returns the law of the user's `column`, which must have an order, without the rounding of its data."""
    place = ordered_column(law.draws, column, law.what)
    return column_law(law, place, law.draws.encoding.coding(place).unrounded())


def ordered_column(draws: Draws, column: Any, what: str) -> int:
    """Returns the place of the `column` that the user's call `what` names, and refuses one that has no order."""
    names = draws.column_labels
    if column is None and len(names) > 1:
        raise ValueError(f"{what} is of one column. Give `column`, one of {show_labels(names)}.")
    place = 0 if column is None else column_index(names, column, "column")
    if not draws.encoding.coding(place).is_ordered:
        raise ValueError(f"{what} needs an order, and the column {names[place]!r} is nominal. Use `density`.")
    if draws.sites.periods is not None and np.ravel(draws.sites.periods.row)[place]:
        raise refusal_of_angles(what)
    return place


def column_law(
    law: RowLaw, place: int, coding: Coding, log_weights: Float[np.ndarray, "draws 1 atoms"] | None = None
) -> NormalColumn | PointsColumn:
    """Returns the law of the column at this place, under this coding of its coordinate and any other weights."""
    mixtures = law.mixtures if log_weights is None else replace(law.mixtures, log_weights=log_weights)
    (coordinate,) = law.draws.encoding.margin_coordinates([place])
    if mixtures.observation.num_factors:
        mixtures, _ = law.on_margin(np.zeros((1, 1)), [coordinate])
        return normal_column(mixtures, coding)
    if not mixtures.observation.has_column_components:
        points = _simulated(mixtures, law.code, coordinate)
        return PointsColumn(np.broadcast_to(-np.log(SIMULATED_ROWS), points.shape), points, coding)
    return normal_column(mixtures, coding, coordinate)


def normal_column(mixtures: Mixtures, coding: Coding, coordinate: int = 0) -> NormalColumn | PointsColumn:
    """Returns the law of a coordinate whose components have closed forms."""
    of_group = mixtures.log_weights[:, 0]
    means, variances = mixtures.observation.column_components(mixtures.atoms, coordinate)
    # An atom that the group cannot use may hold anything.
    usable = of_group > -np.inf
    means = np.where(usable, means, 0)
    if variances is None:
        return PointsColumn(of_group, means, coding)
    return NormalColumn(NormalMixtures(of_group, means, np.where(usable, variances, 1)), coding)


def _linear_mean(coding: Coding, log_weights: np.ndarray, means: np.ndarray) -> ByDraw:
    return coding.decode((np.exp(log_weights, dtype=float) * means).sum(1, keepdims=True))


def _stretches(coding: Coding) -> tuple[Float[np.ndarray, " cuts"], np.ndarray, np.ndarray]:
    """Returns cuts of a column's coordinate that divide no value, and the least and greatest value between them."""
    cuts = coding.cells()[0]
    edges = np.r_[cuts[0] - 1, cuts, cuts[-1] + 1]
    least, greatest = coding.decode((edges[:-1] + np.diff(edges) * [[0.001], [0.999]])[..., None])
    kept = greatest[:-1] < least[1:]
    return cuts[kept], least[np.r_[True, kept]], greatest[np.r_[kept, True]]


def _simulated(mixtures: Mixtures, code: int, coordinate: int) -> Float[np.ndarray, "draws rows"]:
    values = np.empty((len(mixtures), SIMULATED_ROWS), np.float32)
    rows = RowChunk.of(None, np.zeros(SIMULATED_ROWS))
    # Each group has a seed of its own, so that two groups' rows are independent.
    keys = chunks.draw_keys(code + 1, len(mixtures))
    for some_draws, some_rows, block in chunks.blocks(simulation.new_rows, mixtures, rows, keys):
        values[some_draws, some_rows] = block.reshape(*block.shape[:2], -1)[..., coordinate]
    return values
