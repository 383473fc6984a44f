"""The law of one column of a new row, under each draw: its mean, its quantiles, and how often it exceeds another.

These two have closed forms. `likelihood_column.py` has the third, which serves a likelihood of the user's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from furbi_numpyro.internals.disk_cache import call_compiled
from furbi_numpyro.numerics.special import least_reaching
from furbi_numpyro.posterior.coding import FARTHEST_CELL, Coding, Line
from furbi_numpyro.posterior.mixtures import Mixtures

# A call takes this many cuts, so that all columns share one program.
CUTS_AT_ONCE = 16
# It takes this many draws, so that runs of any length do.
DRAWS_AT_ONCE = 256


ByDraw = Float[np.ndarray, " draws"]
ByLevel = Float[np.ndarray, "draws levels"]


class NormalMixtures(NamedTuple):
    """The components' log weights, means and variances, each with the axes of draws and components."""

    log_weights: Any
    means: Any
    variances: Any


def cell_shares(cuts: Float[np.ndarray, " cuts"], mixtures: NormalMixtures) -> Float[np.ndarray, "draws cuts+1"]:
    """Returns the probability of each stretch between the cuts."""
    padded = np.pad(cuts, (0, -len(cuts) % CUTS_AT_ONCE), constant_values=np.inf)
    by_cuts = [_in_blocks(_shares_above, some, mixtures) for some in padded.reshape(-1, CUTS_AT_ONCE)]
    above = np.concatenate([np.empty((len(mixtures.means), 0)), *by_cuts], 1)[:, : len(cuts)]
    return -np.diff(above, prepend=1.0, append=0.0)


def _in_blocks(
    function: Callable[..., Array], points: np.ndarray, mixtures: NormalMixtures
) -> Float[np.ndarray, "draws ..."]:
    num_draws = len(mixtures.means)
    blocks = np.arange(num_draws + -num_draws % DRAWS_AT_ONCE).reshape(-1, DRAWS_AT_ONCE) % num_draws
    pieces = (NormalMixtures(*(values[block] for values in mixtures)) for block in blocks)
    results = [call_compiled(function, {}, (), points, piece) for piece in pieces]
    return np.concatenate(results, dtype=float)[:num_draws]


@jax.jit
def _quantiles(levels: Float[Array, " levels"], mixtures: NormalMixtures) -> Float[Array, "draws levels"]:
    def of_draw(draw: NormalMixtures) -> Array:
        weights = jnp.exp(draw.log_weights)
        deviations = jnp.sqrt(draw.variances)
        # The weights' sum may be rounded to less than a high level.
        wanted = levels * weights.sum()
        return least_reaching(lambda x: (weights * ndtr((x[:, None] - draw.means) / deviations)).sum(1), wanted)

    return jax.lax.map(of_draw, mixtures, batch_size=64)


@jax.jit
def superiority(first: NormalMixtures, second: NormalMixtures) -> Float[Array, " draws"]:
    """Returns the chance that a row of the first mixture exceeds an independent row of the second."""

    def of_draw(pair: tuple[NormalMixtures, NormalMixtures]) -> Array:
        a, b = pair
        weights = jnp.exp(a.log_weights[:, None] + b.log_weights)
        return (weights * ndtr((a.means[:, None] - b.means) / jnp.sqrt(a.variances[:, None] + b.variances))).sum()

    return jax.lax.map(of_draw, (first, second))


@jax.jit
def _shares_above(cuts: Float[Array, " cuts"], mixtures: NormalMixtures) -> Float[Array, "draws cuts"]:
    def of_draw(draw: NormalMixtures) -> Array:
        weights = jnp.exp(draw.log_weights)
        above = ndtr((draw.means - cuts[:, None]) / jnp.sqrt(draw.variances))
        return jnp.where(weights > 0, weights * above, 0.0).sum(1)

    return jax.lax.map(of_draw, mixtures)


class ColumnLaw:
    """A mixture in one dimension for each draw. Where it is of several rows, one of them is chosen at random."""

    def mean(self) -> ByDraw:
        """Returns the mean."""
        raise NotImplementedError

    def share_cut_off(self) -> float:
        """Returns the share of the law that lies so far out that `mean` takes it for a nearer value."""
        return 0.0

    def quantiles(self, levels: Float[np.ndarray, " levels"]) -> ByLevel:
        """Returns the least value at which the distribution function reaches each level."""
        raise NotImplementedError

    def exceeds(self, other: Self) -> tuple[ByDraw, ByDraw]:
        """Returns the chance that a row of this law is above one of the other, and the chance that they are equal."""
        raise NotImplementedError

    def terms_of_quantiles(self, num_levels: int) -> int:
        """Counts what so many quantiles cost under one draw, unless that is too little to matter."""
        return 0

    def affordable(self, terms_of_draw: int) -> Self:
        """Keeps as many draws as an answer of this cost can afford. A closed form keeps them all."""
        return self


@dataclass(frozen=True)
class NormalColumn(ColumnLaw):
    """A column whose coordinate is a mixture of normals, and whose `coding` is increasing."""

    mixtures: NormalMixtures
    coding: Coding

    def mean(self) -> ByDraw:
        """Unless the coding is linear, it sums typical values over short stretches."""
        if self.coding.is_linear:
            return _linear_mean(self.coding, self.mixtures.log_weights, self.mixtures.means)
        cuts, values = self.coding.cells()
        return cell_shares(cuts, self.mixtures) @ values

    def share_cut_off(self) -> float:
        if self.coding.is_linear or self.coding.has_levels:
            return 0.0
        reach = np.abs(self.coding.cells()[0]).max(initial=FARTHEST_CELL)
        return 1 - cell_shares(np.array([-reach, reach]), self.mixtures)[:, 1].mean()

    def quantiles(self, levels: Float[np.ndarray, " levels"]) -> ByLevel:
        return self.coding.decode(_in_blocks(_quantiles, levels, self.mixtures)[..., None])

    def exceeds(self, other: Self) -> tuple[ByDraw, ByDraw]:
        if not self.coding.has_ties:
            above = np.asarray(superiority(self.mixtures, other.mixtures), float)
            return above, np.zeros_like(above)
        cuts, least, greatest = _stretches(self.coding)
        ours = cell_shares(cuts, self.mixtures)
        theirs = cell_shares(cuts, other.mixtures)
        # Within a short stretch, a count's values are about equally likely, and so is either row to be the higher.
        tied = 1 / (1 + greatest - least) if self.coding.is_discrete else 1.0 * (least == greatest)
        theirs_below = theirs.cumsum(1) - theirs * (1 + tied) / 2
        return (ours * theirs_below).sum(1), (ours * theirs) @ tied


@dataclass(frozen=True)
class PointsColumn(ColumnLaw):
    """A column whose coordinate takes a finite set of values, and whose `coding` is linear."""

    log_weights: Float[np.ndarray, "draws points"]
    points: Float[np.ndarray, "draws points"]
    coding: Coding

    @classmethod
    def of_values(cls, values: Float[np.ndarray, "draws points"]) -> Self:
        """Gives simulated values equal weights."""
        return cls(np.broadcast_to(-np.log(values.shape[1]), values.shape), values, Line(0))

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
