"""Normal rows that are shifted by their group's centre and by the effects of their levels, as after `fit_table`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from furbi_numpyro.numerics.boxes import Bounds, lattice, simulate_boxes
from furbi_numpyro.numerics.factors import Factor, intersection
from furbi_numpyro.numerics.special import pick
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.posterior.observations.completion import NUM_CANDIDATES, resampled
from furbi_numpyro.posterior.observations.model import AtomDraws, AtomOfRows, AtomsOfDraw, Completions, ObservationModel
from furbi_numpyro.posterior.observations.normal import NormalCovariances, Simulated, stream_of
from furbi_numpyro.posterior.rows import UNBOUNDED, RowChunk, boxes_of_points
from furbi_numpyro.prior.atoms.normal.intervals import NUM_PARTICLES, component_of, moments_of_components

# A missing level is proposed by its rough chance under the atom, but with this probability as any level alike.
EVEN_SHARE = 0.25
# A row's density takes a point for each level of the largest factor, and at most this many.
MOST_PARTICLES = 64
# Its imputation takes this many times more, so that a rare level which its other entries point to is among them.
CANDIDATES_PER_PARTICLE = 3
# The few points of a grid share so many.
PARTICLES_OF_A_GRID = 2048
# One of them gets at most so many.
MOST_PARTICLES_OF_A_POINT = 256
# In ordering a row's coordinates, those of a factor count as intervals even if they are free, as a level bounds them.
WIDEST_OF_A_FACTOR = 1e6


class ShiftedNormal(NormalCovariances):
    """A row is a draw from its atom, plus its group's centre and its levels' effects.

    Attributes:
        centres: The groups' centres, or None if the atoms hold all that sets the groups apart.
        factors: In the order in which they decide their levels. Like every leaf, they are repeated for each draw.
        effects: Those of each factor's levels, which are zero on the coordinates that it does not reach.
        shifts: Each group's shifts of each factor's nodes.
        num_added: The first coordinates of a margin's atoms, which its rows lack and only the factors need.
    """

    _static = ("num_added", "num_particles")

    def __init__(
        self,
        centres: Float[np.ndarray, "draws groups columns"] | None,
        factors: Sequence[Factor],
        effects: Sequence[Float[np.ndarray, "draws levels columns"]],
        shifts: Sequence[Float[np.ndarray, "draws #groups nodes"]],
        num_added: int = 0,
    ) -> None:
        self.centres = centres
        self.factors = tuple(jax.tree.map(lambda x: np.broadcast_to(x, (len(effects[0]), *x.shape)), factors))
        self.effects = tuple(effects)
        self.shifts = tuple(shifts)
        self.num_added = num_added
        most_levels = max((len(factor.boxes) for factor in factors), default=0)
        self.num_particles = min(-(-most_levels // NUM_PARTICLES) * NUM_PARTICLES, MOST_PARTICLES)

    @property
    def has_centres(self) -> bool:
        return self.centres is not None

    @property
    def num_factors(self) -> int:
        return len(self.factors)

    # These work on all the draws at once, in NumPy.

    def plain_factors(self) -> list[Factor]:
        """Returns the factors without their axis of draws."""
        return [Factor(*(leaf[0] for leaf in factor)) for factor in self.factors]

    def of_group(self, atoms: AtomDraws, code: int) -> tuple[ObservationModel, AtomDraws]:
        if self.centres is not None:
            atoms = atoms.copy()
            atoms[..., 0] += self.centres[:, None, code, None]
        shifts = tuple(each[:, code * (each.shape[1] > 1), None] for each in self.shifts)
        return self._replace(centres=None, shifts=shifts) if self.factors else NormalCovariances(), atoms

    def as_evaluated(self, rows: RowChunk) -> RowChunk:
        if not self.factors or rows.obs is None or rows.bounds is not None:
            return rows
        return replace(rows, bounds=boxes_of_points(np.reshape(rows.obs, (len(rows), -1))))

    def on_margin(
        self, atoms: AtomDraws, points: Float[np.ndarray, "points chosen"], chosen: Sequence[int]
    ) -> tuple[ObservationModel, AtomDraws, Float[np.ndarray, "points chosen"]]:
        """Keeps the factors that reach the margin, or reach one that does, and puts their coordinates before it."""
        assert self.centres is None, "A margin is of one group."
        needed = list(chosen)
        factors = self.plain_factors()
        kept: list[int] = []
        for number in reversed(range(len(factors))):
            if self.effects[number][0][:, needed].any() or factors[number].nodes[:, needed].any():
                kept.insert(0, number)
                needed = [each for each in factors[number].coordinates.tolist() if each not in needed] + needed
        plain, atoms, _ = NormalCovariances().on_margin(atoms, points, needed)
        if not kept:
            return plain, atoms, points
        on_needed = [
            Factor(np.array(list(map(needed.index, coordinates)), np.int32), boxes, nodes[:, needed])
            for coordinates, boxes, nodes in map(factors.__getitem__, kept)
        ]
        effects = [self.effects[number][..., needed] for number in kept]
        shifts = [self.shifts[number] for number in kept]
        model = ShiftedNormal(None, on_needed, effects, shifts, len(needed) - len(chosen))
        affordable = min(1 << (PARTICLES_OF_A_GRID // len(points)).bit_length() >> 1, MOST_PARTICLES_OF_A_POINT)
        return model.with_particles(max(model.num_particles, affordable)), atoms, points

    def with_particles(self, num_particles: int) -> Self:
        """Returns the model that simulates so many points for each row and atom."""
        return self._replace(num_particles=num_particles)

    def variance_of_effects(self) -> Any:
        return sum((effects[..., -1] ** 2).mean(-1) for effects in self.effects)

    # These work on one draw, within a compiled pass.

    def shifted(self, rows: Float[Array, "*batch rows columns"], group: Int[Array, " #rows"]) -> Array:
        rows = rows + self._centres_of(group)
        for factor, effects, shifts in zip(self.factors, self.effects, self.shifts, strict=True):
            level = factor.level_at(rows, shifts[group * (len(shifts) > 1)])
            rows = rows + factor.offsets(effects, shifts, level, group)
        return rows

    def log_probs(self, atoms: AtomsOfDraw, rows: RowChunk) -> Float[Array, "atoms rows"]:
        if not self.factors:
            return super().log_probs(atoms, self._centred(rows))
        group = jnp.asarray(rows.group)
        component = component_of(atoms, jnp.arange(len(atoms))[:, None], group)
        uniforms = lattice(self.num_particles, stream_of(atoms).uniform((atoms.shape[2] + self.num_factors, 1, 1)))
        moments = moments_of_components(self.likelihood(), atoms)
        simulated = self.simulate(*moments, component, jnp.asarray(rows.bounds), uniforms, group)
        return jax.nn.logsumexp(simulated.log_weights, 0) - np.log(self.num_particles)

    def cdf(self, atoms: AtomOfRows, points: RowChunk) -> Float[Array, "points atoms"]:
        ends = jnp.nan_to_num(jnp.asarray(points.obs), nan=jnp.inf)
        below = jnp.stack([jnp.full_like(ends, -jnp.inf), ends], -1)
        return jnp.exp(self.log_probs(atoms[:, None], replace(points, bounds=below))).T  # type: ignore[arg-type]

    def complete(
        self, stream: RandomStream, rng_keys: Array, atoms: AtomsOfDraw, labels: Int[Array, " rows"], rows: RowChunk
    ) -> Completions:
        group = jnp.asarray(rows.group)
        if not self.factors:
            completed = super().complete(stream, rng_keys, atoms, labels, self._centred(rows))
            return completed + self._centres_of(group)[..., None]
        size = max(CANDIDATES_PER_PARTICLE * self.num_particles, NUM_CANDIDATES)
        uniforms = lattice(size, stream.uniform((atoms.shape[2] + self.num_factors, len(rows))))
        moments = moments_of_components(self.likelihood(), atoms)
        drawn = self.simulate(*moments, component_of(atoms, labels, group), jnp.asarray(rows.bounds), uniforms, group)
        return resampled(stream, drawn.log_weights, drawn.residuals + drawn.offsets, len(rng_keys))

    def simulate(
        self,
        means: Float[Array, "components columns"],
        covariances: Float[Array, "components columns columns"],
        component: Int[Array, "*batch #rows"],
        bounds: Bounds,
        uniforms: Float[Array, "columns_and_factors particles *#batch #rows"],
        group: Int[Array, " rows"],
    ) -> Simulated:
        """Each particle first takes a possible level of every factor, which narrows and shifts the row's box."""
        bounds = jnp.concatenate([jnp.tile(jnp.array(UNBOUNDED), (len(bounds), self.num_added, 1)), bounds], 1)
        width = bounds.shape[1]
        boxes = ordered_by = bounds
        offsets = self._centres_of(group)
        log_proposals = jnp.zeros(())
        by_factor = zip(self.factors, self.effects, self.shifts, uniforms[width:], strict=True)
        for factor, effects, shifts, uniform in by_factor:
            rough = factor.rough_chances(means, covariances, shifts.mean(0))
            chances = (EVEN_SHARE / len(rough) + (1 - EVEN_SHARE) * rough)[:, component]
            chances = jnp.where(jnp.expand_dims(factor.possible(bounds), range(1, component.ndim)), chances, 0.0)
            level = pick(chances[:, None], uniform)
            log_proposals += jnp.log(jnp.take_along_axis(chances, level, 0) / chances.sum(0))
            boxes = intersection(boxes, factor.whole_boxes(width)[level])
            offsets = offsets + factor.offsets(effects, shifts, level, group)
            of_factor = jnp.clip(bounds[:, factor.coordinates], -WIDEST_OF_A_FACTOR, WIDEST_OF_A_FACTOR)
            ordered_by = ordered_by.at[:, factor.coordinates].set(of_factor)
        lower, upper = jnp.moveaxis(boxes - offsets[..., :width, None], (-1, -2), (0, 1))
        log_weights, residuals = simulate_boxes(
            means, covariances, component, ordered_by, uniforms[:width], (lower, upper)
        )
        return Simulated(log_weights - log_proposals, residuals, jnp.moveaxis(offsets, -1, 0))

    def _centres_of(self, group: Int[Array, " rows"]) -> Float[Array, "#rows #columns"]:
        return jnp.zeros((1, 1)) if self.centres is None else jnp.asarray(self.centres)[group]

    def _centred(self, rows: RowChunk) -> RowChunk:
        centres: Any = self._centres_of(jnp.asarray(rows.group))
        bounds = None if rows.bounds is None else rows.bounds - centres[..., None]
        return replace(rows, obs=rows.obs - centres, bounds=bounds)
