"""Which columns of a table have effects on the others, their priors, and their draws as the answers read them."""

from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import stats

from furbi_numpyro.numerics.factors import Factor
from furbi_numpyro.posterior.coding import Box
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import join_chains
from furbi_numpyro.posterior.observations.shifted import ShiftedNormal
from furbi_numpyro.tables import scales
from furbi_numpyro.tables.columns.levels import Levels, shifted_nodes
from furbi_numpyro.tables.columns.nesting import NestedLevels
from furbi_numpyro.tables.columns.schema import Schema
from furbi_numpyro.tables.moves.level_effects import LevelEffects, sites_of_factor
from furbi_numpyro.tables.moves.thresholds import Thresholds
from furbi_numpyro.tables.sizes import as_data, padded_size

# The rough estimates of several factors' effects are fitted in turn, so many times over.
BACKFITTING_ROUNDS = 3
# The holes are padded to a power of two, and to at least this, so that other tables can use the same program.
FEWEST_HOLES = 16
# The rows' levels are read from their bounds in blocks of this many, which bounds the memory.
BLOCK_ROWS = 4096
# The groups' shares of some levels differ if a chi-squared test rejects their equality at this level.
CONFOUNDING_LEVEL = 0.05
# At most so many binary columns have effects, since each adds to the program and to every answer.
MOST_BINARY_FACTORS = 4

ByRow = Float[np.ndarray, "rows width"]


class _Found(NamedTuple):
    """A factor in a table: the coordinates that it reaches, each row's first level, and the rows that lack theirs."""

    factor: Factor
    reaches: Float[np.ndarray, " width"]
    levels: Int[np.ndarray, " rows"]
    holes: Int[np.ndarray, " holes"]


def level_effects(
    schema: Schema, bounds: Box, points: ByRow, group: Int[np.ndarray, " rows"], *, of_groups: bool
) -> tuple[tuple[LevelEffects, ...], ByRow]:
    """Returns the priors of the factors' effects, after any `of_groups`, and a rough sum of them for each row."""
    found = _nominal_factors(schema, bounds, group)
    found += _binary_factors(schema, bounds, group, found)
    num_groups = group.max() + 1
    if of_groups:
        no_nodes = np.zeros((num_groups, schema.width), np.int32)
        factor = Factor(np.zeros(0, np.int32), as_data(np.zeros((num_groups, 0, 2))), no_nodes)
        found.insert(0, _Found(factor, np.ones(schema.width), group, np.zeros(0, int)))
    estimates = [np.zeros((len(each.factor.boxes), schema.width)) for each in found]
    offsets = np.zeros((len(found), *points.shape))
    for _ in range(BACKFITTING_ROUNDS if len(found) > 1 else 1):
        for number, each in enumerate(found):
            offsets[number] = 0.0
            estimates[number] = _rough_effects(each, points - offsets.sum(0))
            offsets[number] = estimates[number][each.levels]
            offsets[number, each.holes] = 0.0
    priors = (_prior(each, start, bounds, num_groups) for each, start in zip(found, estimates, strict=True))
    return tuple(priors), offsets.sum(0)


def with_effects(draws: Draws, priors: tuple[LevelEffects, ...]) -> Draws:
    """Moves the draws of the effects from the model's sites into the law of a row."""
    if not priors:
        return draws
    samples = draws.sites.samples
    numbers = range(len(priors))
    effects, shifts = (
        [join_chains(samples[f"{name}_{number}"]) for number in numbers] for name in ("effects", "shifts")
    )
    factors = [prior.factor for prior in priors]
    has_groups = not factors[0].coordinates.size
    centres = effects[0] if has_groups else None
    observation = ShiftedNormal(centres, factors[has_groups:], effects[has_groups:], shifts[has_groups:])
    of_factors = {name for number in numbers for name in sites_of_factor(number)}
    samples = {name: values for name, values in samples.items() if name not in of_factors}
    return replace(draws, observation=observation, sites=replace(draws.sites, samples=samples))


def _nominal_factors(schema: Schema, bounds: Box, group: Int[np.ndarray, " rows"]) -> list[_Found]:
    """Takes the nominal columns from the most levels down, but of nested ones only the finest."""
    pairs = zip(schema.codings, schema.coordinates, strict=True)
    nominal = [(x, at) for x, at in pairs if isinstance(x, Levels) and not x.is_ordered and len(x.levels) > 2]
    reaches = np.ones(schema.width)
    found = []
    for coding, coordinates in sorted(nominal, key=lambda pair: -len(pair[0].levels)):
        nodes = np.zeros((len(coding.levels), schema.width), np.int32)
        nodes[:, coordinates] = shifted_nodes(coding.boxes, np.array(coding.counts), coding.deciding_order)
        has_use = nodes.any() or reaches.sum() > len(coordinates)
        if not (has_use and reaches[coordinates].all() and len(coordinates) < schema.width):
            continue
        factor = Factor(coordinates.astype(np.int32), coding.boxes, nodes)
        levels, holes = _first_levels(factor, bounds)
        if coding.needs_effects or _balance(levels, holes, group) < CONFOUNDING_LEVEL:
            reaches[coordinates] = 0.0
            found.append(_Found(factor._replace(boxes=as_data(factor.boxes)), reaches.copy(), levels, holes))
    return found


def _binary_factors(
    schema: Schema, bounds: Box, group: Int[np.ndarray, " rows"], earlier: list[_Found]
) -> list[_Found]:
    """Takes the binary columns in which the groups differ most.

    They have no effects on one another, since the clusters should explain what items have in common.
    """
    pairs = zip(schema.codings, schema.coordinates, strict=True)
    binary = [(x, at) for x, at in pairs if isinstance(x, Levels) and len(x.levels) == 2]
    is_free = earlier[-1].reaches if earlier else np.ones(schema.width)
    reaches = is_free.copy()
    for _, coordinates in binary:
        reaches[coordinates] = 0.0
    by_balance = []
    for coding, coordinates in binary:
        if reaches.any() and is_free[coordinates].all() and not isinstance(coding, NestedLevels):
            factor = Factor(coordinates.astype(np.int32), as_data(coding.boxes), np.zeros((2, schema.width), np.int32))
            levels, holes = _first_levels(factor._replace(boxes=coding.boxes), bounds)
            by_balance.append((_balance(levels, holes, group), _Found(factor, reaches, levels, holes)))
    by_balance.sort(key=itemgetter(0))
    return [found for balance, found in by_balance[:MOST_BINARY_FACTORS] if balance < CONFOUNDING_LEVEL]


def _first_levels(factor: Factor, bounds: Box) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " holes"]]:
    """Returns each row's possible level that bounds the fewest coordinates, and the rows that could have several."""
    num_free = (~np.isfinite(factor.boxes).any(-1)).sum(1, keepdims=True)
    levels = []
    is_hole = []
    for block in np.array_split(bounds, 1 + len(bounds) // BLOCK_ROWS):
        possible = factor.possible(block)
        levels.append(np.where(possible, num_free, -1).argmax(0))
        is_hole.append(possible.sum(0) > 1)
    return np.concatenate(levels), np.flatnonzero(np.concatenate(is_hole))


def _balance(
    levels: Int[np.ndarray, " rows"], holes: Int[np.ndarray, " holes"], group: Int[np.ndarray, " rows"]
) -> float:
    """Returns the p-value of the groups having the same shares of the levels.

    The clusters can carry the effects of a few levels, but shrink them, which leaves a part of them in a contrast of
    such groups. No other column enters this choice, so it favours no outcome.
    """
    counts = stats.contingency.crosstab(np.delete(levels, holes), np.delete(group, holes)).count
    return stats.chi2_contingency(counts, correction=False).pvalue if min(counts.shape) > 1 else 1.0


def _shares(found: _Found) -> Float[np.ndarray, " levels"]:
    counts = np.bincount(np.delete(found.levels, found.holes), minlength=len(found.factor.boxes))
    return counts / counts.sum()


def _rough_effects(found: _Found, points: ByRow) -> Float[np.ndarray, "levels width"]:
    known = np.delete(points, found.holes, 0)
    centred = known - np.ma.masked_invalid(known).mean(0).filled(0.0)
    effects = scales.group_centres(centred, np.delete(found.levels, found.holes), len(found.factor.boxes))
    return (effects - _shares(found) @ effects) * found.reaches


def _prior(found: _Found, start: Float[np.ndarray, "levels width"], bounds: Box, num_groups: int) -> LevelEffects:
    num_rows = padded_size(len(bounds))
    num_holes = len(found.holes)
    added = max(1 << (num_holes - 1).bit_length(), FEWEST_HOLES) - num_holes if num_holes else 0
    holes = np.pad(found.holes, (0, added), constant_values=num_rows)
    hole_bounds = bounds[np.pad(found.holes, (0, added), "edge")][:, found.factor.coordinates]
    return LevelEffects(
        found.factor,
        as_data(_shares(found)),
        as_data(found.reaches),
        as_data(scales.scale_of_effects(start)),
        as_data(start),
        np.pad(found.levels, (0, num_rows - len(bounds))).astype(np.int32),
        holes.astype(np.int32),
        as_data(hole_bounds),
        Thresholds.first(found.factor, num_groups) if found.factor.nodes.any() else None,
    )
