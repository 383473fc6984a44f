"""The law of one column in one group, under each draw: its mean, its quantiles, and how often it exceeds another."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from furbi_numpyro.columns.codings import Coding
from furbi_numpyro.columns.numeric import Numeric
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.posterior import arguments, availability, chunks, functionals, prediction, units
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, RowChunk

ByDraw = Float[np.ndarray, " draws"]

# A likelihood that is a function is known only by its samples. Each draw is then described by so many new rows, which
# adds a sixty-fourth of the column's deviation to the uncertainty of a mean.
SIMULATED_ROWS = 4096
# So many halvings use up the digits of a float32, from a bracket of so many deviations around all the components.
HALVINGS, REACH = 32, 8.0


@dataclass(frozen=True)
class ColumnLaw:
    """A mixture of normals or of points in each draw, in the model's units, and the increasing map to the user's.

    Attributes:
        variances: None for points.
        coding: That of a table's column, in place of `shift` and `scale`.
    """

    log_weights: Float[np.ndarray, "draws components"]
    means: Float[np.ndarray, "draws components"]
    variances: Float[np.ndarray, "draws components"] | None
    shift: float = 0.0
    scale: float = 1.0
    coding: Coding | None = None

    @classmethod
    def of(cls, draws: Draws, code: int, column: Any, what: str) -> Self:
        mixtures = arguments.of_code(draws, availability.for_new_rows(draws, what, discrete=True), code)
        place = _place(draws, column, what)
        if draws.has_likelihood and not draws.normal_likelihood:
            values = _simulated(mixtures, place, seed=code + 1)
            return cls(np.broadcast_to(-np.log(SIMULATED_ROWS), values.shape), values, None)
        (coordinate,), log_weights = units.coordinates(draws, [place]) or (), mixtures.log_weights[:, 0]
        atoms = mixtures.atoms[:, :, 0]
        if units.carries_covariance(draws):
            own = atoms.reshape(*log_weights.shape, -1, atoms.shape[-1])[:, :, coordinate]
            means, variances = own[..., 0], own[..., 1 + coordinate * (own.shape[-1] > 2)]
        else:
            means, variances = atoms.reshape(*log_weights.shape, -1)[..., coordinate], None
            if mixtures.scale is not None:
                variances = np.broadcast_to(
                    mixtures.scale.reshape(len(means), 1, -1)[..., coordinate] ** 2, means.shape
                )
        # An atom that the group cannot use may hold anything.
        usable = log_weights > -np.inf
        law = cls(
            log_weights, np.where(usable, means, 0), None if variances is None else np.where(usable, variances, 1)
        )
        if draws.schema is not None:
            coding = draws.schema.codings[place]
            # The data's rounding is no part of their law.
            return replace(law, coding=replace(coding, step=0.0) if isinstance(coding, Numeric) else coding)
        if draws.units is not None:
            return replace(law, shift=np.ravel(draws.units.shift)[place], scale=np.ravel(draws.units.scale)[place])
        return law

    def mean(self) -> ByDraw:
        if self.coding is not None:
            return functionals.coded_mean(self.coding, self.log_weights, self.means, self.variances)
        return self.shift + self.scale * (np.exp(self.log_weights, dtype=float) * self.means).sum(1)

    def quantiles(self, levels: Float[np.ndarray, " levels"]) -> Float[np.ndarray, "draws levels"]:
        """Returns the least value at which the distribution function reaches each level."""
        if self.variances is None:
            points, below = self._staircase()
            values = np.stack([points[np.arange(len(points)), (below[:, 1:-1] < p).sum(1)] for p in levels], 1)
        else:
            values = np.asarray(_normal_quantiles(levels, self.log_weights, self.means, self.variances), float)
        return self.shift + self.scale * values if self.coding is None else self.coding.decode(values[..., None])

    def exceeds(self, other: Self) -> tuple[ByDraw, ByDraw]:
        """Returns the chance that a row of this law is above one of the other, and the chance that they are equal."""
        if self.variances is None:
            (points, below), shares = other._staircase(), []
            for weights, own, theirs, steps in zip(np.exp(self.log_weights), self.means, points, below, strict=True):
                shares.append([weights @ steps[np.searchsorted(theirs, own, side)] for side in ("left", "right")])
            above, at_least = np.transpose(shares)
            return above, at_least - above
        if self.coding is None or (isinstance(self.coding, Numeric) and not self.coding.has_ties):
            parts = [(law.log_weights, law.means, law.variances) for law in (self, other)]
            return np.asarray(_normal_superiority(*parts), float), np.zeros(len(self.means))
        cuts, ends = _stretches(self.coding)
        ours, theirs = (functionals.cell_shares(cuts, x.log_weights, x.means, x.variances) for x in (self, other))
        # Within a short stretch, a count's values are about equally likely, and so is either row to be the higher.
        tied = 1 / (1 + ends[1] - ends[0]) if self.coding.is_discrete else 1.0 * (ends[0] == ends[1])
        return (ours * (theirs.cumsum(1) - theirs * (1 + tied) / 2)).sum(1), (ours * theirs) @ tied

    def _staircase(self) -> tuple[Float[np.ndarray, "draws points"], Float[np.ndarray, "draws 1+points"]]:
        """Returns the points in order, and the weight below each and then that of all."""
        order = np.argsort(self.means, 1)
        below = np.exp(np.take_along_axis(self.log_weights, order, 1), dtype=float).cumsum(1)
        return np.take_along_axis(self.means, order, 1), np.pad(below / below[:, -1:], [(0, 0), (1, 0)])


def _stretches(coding: Coding) -> tuple[Float[np.ndarray, " cuts"], Float[np.ndarray, "2 cuts+1"]]:
    """Returns cuts of a column's coordinate that divide no value, and the least and greatest value between them."""
    cuts = coding.cells()[0]
    edges = np.r_[cuts[0] - 1, cuts, cuts[-1] + 1]
    least, greatest = coding.decode((edges[:-1] + np.diff(edges) * [[0.001], [0.999]])[..., None])
    kept = greatest[:-1] < least[1:]
    return cuts[kept], np.stack([least[np.r_[True, kept]], greatest[np.r_[kept, True]]])


def _place(draws: Draws, column: Any, what: str) -> int:
    names = arguments.column_labels(draws, int(np.prod(availability.row_shape(draws))))
    if column is None and len(names) > 1:
        raise ValueError(f"{what} is of one column. Give `column`, one of {show_labels(names)}.")
    place = 0 if column is None else arguments.column_index(names, column, "column")
    if draws.schema is not None and draws.schema.codings[place].kind == "nominal":
        raise ValueError(f"{what} needs an order, and the column {names[place]!r} is nominal. Use `density`.")
    return place


def _simulated(mixtures: Mixtures, place: int, seed: int) -> Float[np.ndarray, "draws rows"]:
    values, rows = np.empty((len(mixtures), SIMULATED_ROWS), np.float32), RowChunk.of(None, np.zeros(SIMULATED_ROWS))
    keys = chunks.draw_keys(seed, len(mixtures))
    for some_draws, some_rows, block in chunks.blocks(prediction.new_rows, mixtures, rows, keys):
        values[some_draws, some_rows] = block.reshape(*block.shape[:2], -1)[..., place]
    return values


@jax.jit
def _normal_quantiles(levels: Array, *mixtures: Array) -> Float[Array, "draws levels"]:
    def of_draw(draw: tuple[Array, ...]) -> Array:
        weights, mean, deviation = jnp.exp(draw[0]), draw[1], jnp.sqrt(draw[2])

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            # Halving the inverse hyperbolic sine keeps the digits where some light atom lies very far out.
            middle = (bracket[0] + bracket[1]) / 2
            short = (weights * ndtr((centre + unit * jnp.sinh(middle)[:, None] - mean) / deviation)).sum(1) < levels
            return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

        centre, unit = mean[jnp.argmax(weights)], deviation[jnp.argmax(weights)]
        reach = jnp.full_like(levels, jnp.arcsinh((jnp.abs(mean - centre) + REACH * deviation).max() / unit))
        return centre + unit * jnp.sinh(jax.lax.fori_loop(0, HALVINGS, halve, (-reach, reach))[1])

    return jax.lax.map(of_draw, mixtures, batch_size=64)


@jax.jit
def _normal_superiority(*laws: tuple[Array, ...]) -> Float[Array, " draws"]:
    def of_draw(draw: tuple[tuple[Array, ...], ...]) -> Array:
        (log_weights, mean, variance), other = [x[:, None] for x in draw[0]], draw[1]
        return (jnp.exp(log_weights + other[0]) * ndtr((mean - other[1]) / jnp.sqrt(variance + other[2]))).sum()

    return jax.lax.map(of_draw, laws)
