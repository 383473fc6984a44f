"""A column of numbers as an increasing function of one latent coordinate."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.messages import warn
from furbi_numpyro.posterior.coding import FARTHEST_CELL, Box, Cells, Coding, Vector
from furbi_numpyro.tables.columns.maps import Map, choose_map
from furbi_numpyro.tables.columns.ranges import NO_LIMITS, Limits, warn_if_beyond, with_heaped_ends
from furbi_numpyro.tables.columns.rounding import heap_widths, rounding_step

RANGES = {
    "real": (-np.inf, np.inf),
    "positive": (0.0, np.inf),
    "non-negative": (0.0, np.inf),
    "proportion": (0.0, 1.0),
    "count": (0.0, np.inf),
}
# A density takes a latent interval for its middle if the interval is narrower than this.
NARROWEST_SCORED = 0.005
# The sampler takes a latent interval for its middle if the interval is narrower than this.
NARROWEST_SAMPLED = 0.03
# A count gets a probability of its own only if it is commoner than the map explains by this many deviations.
SPIKE_DEVIATIONS = 3.0
# The excess of such a count must also be this share of the rows.
SPIKE_SHARE = 0.02
# A mean sums over cells that are this wide near the centre, and wider in proportion further out.
CELL_WIDTH = 0.08


@dataclass(frozen=True)
class Numeric(Coding):
    """The coordinate is `ndtri(F(x))`, where `F` mixes `ndtr(map(x))` with point masses on a few `spikes`.

    A spike is an end of the range that occurs, a heap at a bound, or a very common count. It has an interval of the
    coordinate, so it needs no cluster of its own. The count `k` covers `k` to `k + 1` on the map's axis.

    Attributes:
        declared: Whether the user gave the kind. A column that is only inferred to be positive may yet show a zero.
        step: That to which the values are rounded; zero if they are not.
        seen: The least and the greatest value within the range. An end that is no spike reaches halfway to those.
        bounds: Limits that lie strictly inside the kind's range, or else infinity. Each has all of the coordinate
            beyond it, as a censored value has.
    """

    name: Hashable
    kind: str
    declared: bool
    map: Map
    step: float
    seen: tuple[float, float]
    spikes: tuple[float, ...]
    masses: tuple[float, ...]
    bounds: Limits

    @classmethod
    def of(
        cls,
        name: Hashable,
        kind: str,
        declared: bool,
        values: Vector,
        group: Int[np.ndarray, " values"],
        limits: Limits = NO_LIMITS,
    ) -> Self:
        """Fits the function to the observed values."""
        is_count = kind == "count"
        step = 1.0 if is_count else rounding_step(values)
        bounds = _inside_range(kind, with_heaped_ends(limits, values))
        inside = (is_count | ~np.isin(values, RANGES[kind])) & ~np.isin(values, bounds)
        if bounds != NO_LIMITS and len(np.unique(values[inside])) < 2:
            inside |= np.isin(values, bounds)
        x = values[inside] + 0.5 * is_count if inside.any() else np.array([0.5])
        support: Any = {"real": "real", "proportion": "unit"}.get(kind, "positive")
        chosen = choose_map(x, group[inside] if inside.any() else np.zeros(1, int), support)

        distinct, counts = np.unique(values, return_counts=True)
        lower = np.where(distinct == bounds[0], -np.inf, chosen(distinct))
        upper = np.where(distinct == bounds[1], np.inf, chosen(distinct + is_count))
        # A bound's own heap had no part in the map, so the map describes only the other rows.
        described = len(values) - counts[np.isin(distinct, bounds)].sum()
        expected = described * (special.ndtr(upper) - special.ndtr(lower))
        excess = counts - expected
        if is_count:
            spiked = (excess > SPIKE_DEVIATIONS * np.sqrt(expected + 1)) & (excess > SPIKE_SHARE * len(values))
        else:
            spiked = np.isin(distinct, RANGES[kind])
        spiked |= np.isin(distinct, bounds) & (excess > 0)
        spikes = distinct[spiked] + 0.5 * is_count
        masses = excess[spiked] / (len(values) + 1)
        seen = float(x.min()), float(x.max())
        return cls(name, kind, declared, chosen, step, seen, tuple(spikes.tolist()), tuple(masses.tolist()), bounds)

    @classmethod
    def straight(cls, name: Hashable, values: Vector, shift: float, scale: float) -> Self:
        """Codes a column of any real numbers by a straight line. A constant is taken to be rounded to the `scale`."""
        seen = values[~np.isnan(values)]
        step = rounding_step(seen) if np.ptp(seen) else scale
        return cls(name, "real", True, Map("line", shift, scale), step, (seen.min(), seen.max()), (), (), NO_LIMITS)

    @property
    def is_discrete(self) -> bool:
        return self.kind == "count"

    @property
    def has_ties(self) -> bool:
        return self.is_discrete or bool(self.spikes) or self.bounds != NO_LIMITS

    @property
    def heaps(self) -> tuple[float, ...]:
        return () if self.is_discrete else self.spikes

    @property
    def value_range(self) -> tuple[float, float]:
        return RANGES[self.kind]

    def read(self, column: Column, *, any_number: bool = False) -> Vector:
        if any_number:
            return column.numbers()
        values = read_numbers(column, self.kind, declared=self.declared)
        warn_if_beyond(column.name, values, self.bounds)
        return values

    def unrounded(self) -> Self:
        return replace(self, step=0.0)

    def encode(self, values: Vector) -> tuple[Box, Vector]:
        """Returns each value's latent interval, and what its log density gains on the way back.

        A value that the kind cannot have has density zero, and the interval of the nearest that it can.
        """
        least, most = RANGES[self.kind]
        x = np.clip(np.clip(np.round(values) if self.is_discrete else values, least, most), *self.bounds)
        if self.is_discrete:
            lower = np.where(x == self.bounds[0], -np.inf, self._latent(x, "left"))
            upper = np.where(x == self.bounds[1], np.inf, self._latent(x + 1, "left"))
            point = upper - lower < NARROWEST_SCORED
            middle = x + 0.5
        else:
            point = ~np.isin(x, (least, most, *self.bounds))
            unseen_end = np.isin(x, (least, most)) & ~np.isin(x, self.spikes)
            ends = np.where(unseen_end, (x + np.where(x == least, *self.seen)) / 2, x)
            lower = np.where(np.isin(x, (least, self.bounds[0])), -np.inf, self._latent(ends, "left"))
            upper = np.where(np.isin(x, (most, self.bounds[1])), np.inf, self._latent(ends, "right"))
            middle = x
        latent = self._latent(middle[point], "left")
        standard = self.map(middle[point])
        lower[point] = latent
        upper[point] = latent
        gain = np.zeros(len(x))
        gain[point] = self.map.log_slope(middle[point]) + np.log1p(-sum(self.masses)) + (latent**2 - standard**2) / 2
        return np.column_stack([lower, upper])[:, None], np.where(x == values, gain, -np.inf)

    def coarsened(self, values: Vector, boxes: Box) -> Box:
        """Returns the intervals that the sampler sees, in which a rounded value stands for all that round to it.

        Equal values would else each get a cluster of no variance. A heap stands for as wide a stretch as would hold so
        many rows at the density around it.
        """
        distinct, first, which, counts = np.unique(values, return_index=True, return_inverse=True, return_counts=True)
        bounds = boxes[first, 0]
        least, most = RANGES[self.kind]
        plain = np.isfinite(bounds).all(1) & ~np.isin(distinct + 0.5 * self.is_discrete, self.spikes)
        if not plain.any():
            return bounds[which, None]
        middle = bounds[plain].mean(1)
        x = distinct[plain] + 0.5 * self.is_discrete
        reach = heap_widths(middle, counts[plain], len(values)) / 2
        lower = np.minimum(self._latent(np.maximum(x - self.step / 2, (x + least) / 2), "right"), middle - reach)
        upper = np.maximum(self._latent(np.minimum(x + self.step / 2, (x + most) / 2), "left"), middle + reach)
        bounds[plain] = np.where((upper - lower < NARROWEST_SAMPLED)[:, None], middle[:, None], np.c_[lower, upper])
        return bounds[which, None]

    def at_most(self, values: Vector) -> Vector:
        least, most = RANGES[self.kind]
        x = np.floor(values) + 1 if self.is_discrete else values
        latent = np.where(values >= self.bounds[1], np.inf, self._latent(np.clip(x, least, most), "right"))
        return np.where(values < max(least, self.bounds[0]), -np.inf, latent)

    def decode(self, latent: Float[np.ndarray, "*batch 1"]) -> Float[np.ndarray, "*batch"]:
        """Returns the values at some coordinates, rounded as the data are."""
        z = np.asarray(latent[..., 0], float)
        spikes = np.array(self.spikes)
        if self.spikes:
            passed = np.searchsorted(self._latent(spikes, "right"), z)
            below = np.r_[0.0, np.cumsum(self.masses)]
            tails = special.ndtr(z) - below[passed], special.ndtr(-z) - (below[-1] - below[passed])
            standard = special.ndtri(np.maximum(np.minimum(*tails) / (1 - below[-1]), 1e-300))
            x = self.map.inverse(np.where(tails[0] < tails[1], standard, -standard))
        else:
            x = self.map.inverse(z)
        x = np.floor(x) if self.is_discrete else self._rounded(x)
        for spike, start, end in zip(spikes, self._latent(spikes, "left"), self._latent(spikes, "right"), strict=True):
            x = np.where((start <= z) & (z <= end), np.floor(spike) if self.is_discrete else spike, x)
        return np.clip(x, *self.bounds)

    def cells(self) -> Cells:
        reach = max(FARTHEST_CELL, 1.5 * np.abs(self.map(np.array(self.seen))).max())
        num_cells = round(np.arcsinh(reach) / CELL_WIDTH)
        cuts = np.sinh(CELL_WIDTH * np.arange(-num_cells, num_cells + 1))
        if self.is_discrete:
            cuts = self._latent(np.unique(self.decode(cuts[:, None])) + 1, "left")
        heaps = np.array([*self.spikes, *filter(np.isfinite, self.bounds)])
        cuts = np.union1d(cuts, [x for side in ("left", "right") for x in self._latent(heaps, side)])
        cuts = cuts[np.abs(cuts) < 2.5 * reach]
        edges = np.r_[cuts[0] - 0.1, cuts, cuts[-1] + 0.1]
        places = (np.arange(16)[:, None] + 0.5) / 16
        return cuts, self.decode((edges[:-1] + np.diff(edges) * (0.15 + 0.7 * places))[..., None]).mean(0)

    def _latent(self, x: Vector, side: Any) -> Vector:
        """`side` says whether a spike at `x` itself lies above the result, "left", or below it."""
        standard = self.map(x)
        if not self.spikes:
            return standard
        below = np.r_[0.0, np.cumsum(self.masses)]
        passed = below[np.searchsorted(self.spikes, x, side)]
        log_rest = np.log1p(-below[-1])
        with np.errstate(divide="ignore"):
            lower = np.logaddexp(np.log(passed), log_rest + special.log_ndtr(standard))
            upper = np.logaddexp(np.log(below[-1] - passed), log_rest + special.log_ndtr(-standard))
        return np.where(lower < upper, 1, -1) * special.ndtri_exp(np.minimum(lower, upper))

    def _rounded(self, x: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
        if not self.step:
            return x
        least, most = RANGES[self.kind]
        digits = 2 - int(np.floor(np.log10(self.step)))
        inside = np.clip(np.round(x / self.step) * self.step, min(least + self.step, self.seen[0]), None)
        return np.round(np.minimum(inside, max(most - self.step, self.seen[1])), digits)


def _inside_range(kind: str, limits: Limits) -> Limits:
    """Drops a limit that the kind's own range makes idle, and rounds those of a count inward."""
    least, most = (np.ceil(limits[0]), np.floor(limits[1])) if kind == "count" else limits
    return float(least if least > RANGES[kind][0] else -np.inf), float(most if most < RANGES[kind][1] else np.inf)


def read_numbers(column: Column, kind: str, *, declared: bool) -> Vector:
    """Reads a column as numbers. One that its kind cannot have is refused if that was declared, and else warned of."""
    values = column.numbers()
    if (rows := np.flatnonzero(outside(kind, values, declared=declared))).size:
        found = f"{kind!r}, but has {values[rows[0]]:g} at row {rows[0]}."
        remedy = f'Correct the entry, mark it as missing, or fit with kinds={{{column.name!r}: "real"}}.'
        if declared:
            raise ValueError(f"Column {column.name!r} is declared {found} {remedy}")
        warn(
            f"Column {column.name!r} was inferred to be {found} Such a row has density zero, and is otherwise read as "
            f"if it had the nearest possible value. {remedy}"
        )
    return values


def outside(kind: str, values: Vector, *, declared: bool) -> Bool[np.ndarray, " values"]:
    """Marks the values that a kind cannot have. NaN passes."""
    least, most = RANGES[kind]
    impossible = (values == 0) if declared and kind == "positive" else kind == "count" and values % 1 > 0
    return (values < least) | (values > most) | impossible
