"""The effects of a factor's levels on the other coordinates of a table's rows, and the move that updates them.

    effect_l ~ the law of `hierarchy.py`, given that sum_l share_l effect_l = 0,
    row = a draw from the mixture + the effects of its levels                                  (Murray and Reiter 2016).

A factor's own coordinates decide its level, and it reaches neither those nor an earlier factor's, so the rows' law is
a proper one. The constraint leaves the common level to the clusters, or the two would drift along a ridge. A hole's
level is a latent site, whose box then bounds the row.

The move leaves `p(effects, their spread, thresholds, the holes' levels and coordinates | atoms, labels, the rest)`
invariant. It follows `complete_rows`, while the atoms are still those of the last sweep.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from furbi_numpyro.gibbs.atom_updates import atom_model
from furbi_numpyro.gibbs.log_joint import HeldSite
from furbi_numpyro.gibbs.step_state import StepModel, StepState
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.boxes import Bounds, draw_in_turn
from furbi_numpyro.numerics.factors import Factor, intersection
from furbi_numpyro.numerics.gaussian import precision_of
from furbi_numpyro.numerics.passes import sum_rows
from furbi_numpyro.numerics.special import inverse_permutation, ranks
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.likelihood import impossible_if_nan
from furbi_numpyro.prior.atoms.normal.intervals import component_of, moments_of_components
from furbi_numpyro.sites.model.call import OWN_MOVE
from furbi_numpyro.tables.moves.hierarchy import Spread, change_of_scores, redraw_spread
from furbi_numpyro.tables.moves.thresholds import ByNode, Thresholds, redraw_thresholds, shifts_of, site_names

# In one sweep a hole chooses among at most so many levels.
MOST_CANDIDATES = 16
# This key of a site's `infer` holds the `LevelEffects` that declared it.
DECLARED_BY = "furbi_level_effects"

Effects = Float[Array, "levels columns"]
ByRow = Float[Array, "rows columns"]


class LevelEffects(NamedTuple):
    """The prior of one factor's effects, for the rows of a model's only FuRBI site.

    Attributes:
        shares: The levels' shares of the rows.
        reaches: One for each coordinate on which the levels have effects, and otherwise zero.
        scale: The scale of the half-normal prior of the effects' standard deviation.
        start: Where the chains start the effects. It has no part in the posterior.
        levels: Each row's level. A hole starts from the possible one that bounds the fewest coordinates, so that the
            start shows the most entries that a row can lack.
        holes: The rows that could have several levels, padded with indices beyond the last row.
        hole_bounds: What is known of the factor's coordinates there, as a region bounds those of its towns.
        thresholds: Where the chains start those of the factor's tree; None if it has none to learn.
    """

    factor: Factor
    shares: Float[Any, " levels"]
    reaches: Float[Any, " columns"]
    scale: Float[Any, " columns"]
    start: Float[Any, "levels columns"]
    levels: Int[Any, " rows"]
    holes: Int[Any, " holes"]
    hole_bounds: Float[Any, "holes width 2"]
    thresholds: Thresholds | None

    def sample(self, number: int, bounds: Bounds, group: Int[Array, " rows"]) -> tuple[Bounds, ByRow]:
        """Declares the sites of a model's factor of this number, and returns the rows' bounds and offsets."""
        of_levels = Spread.sample(f"between_{number}", self.scale, len(self.start)).law(len(self.start))
        raw = numpyro.sample(f"raw_{number}", of_levels, infer={OWN_MOVE: self.start, DECLARED_BY: self})
        effects = numpyro.deterministic(f"effects_{number}", _constrained(self, raw))
        shifts = numpyro.deterministic(
            f"shifts_{number}", _shifts(self, self.thresholds and self.thresholds.sample(number))
        )
        of_holes = jnp.zeros(0, jnp.int32)
        if len(self.holes):
            # The probability of the level's box is all of its prior, so this law is only a constant.
            law = dist.DiscreteUniform(0, len(self.shares) - 1).expand([len(self.holes)]).to_event(1)
            of_holes = jnp.asarray(numpyro.sample(f"levels_{number}", law, infer={OWN_MOVE: _first_levels(self)}))
        return _rows_given(self, effects, shifts, of_holes, bounds, group)


def sites_of_factor(number: int) -> list[str]:
    """Names all the sites that a model's factor of this number may have."""
    own = (f"{name}_{number}" for name in ("raw", "effects", "shifts", "levels", "between"))
    return [*own, f"between_{number}_factor", *site_names(number)]


def _shifts(prior: LevelEffects, thresholds: Thresholds | None) -> ByNode:
    return jnp.zeros((1, 1)) if thresholds is None else shifts_of(prior.factor, thresholds)


# A model is first run on its concrete arguments, where each operation outside `jit` would be compiled on its own.
@jax.jit
def _constrained(prior: LevelEffects, raw: Effects) -> Effects:
    shares = prior.shares[:, None]
    return (raw - shares * (shares * raw).sum(0) / (shares**2).sum()) * prior.reaches


@jax.jit
def _first_levels(prior: LevelEffects) -> Int[Array, " holes"]:
    return prior.levels.at[prior.holes].get(mode="clip")


@jax.jit
def _rows_given(
    prior: LevelEffects,
    effects: Effects,
    shifts: ByNode,
    of_holes: Int[Array, " holes"],
    bounds: Bounds,
    group: Int[Array, " rows"],
) -> tuple[Bounds, ByRow]:
    if len(prior.holes):
        boxes = intersection(prior.factor.boxes[of_holes], prior.hole_bounds)
        bounds = bounds.at[prior.holes[:, None], prior.factor.coordinates].set(boxes, mode="drop")
    levels = prior.levels.at[prior.holes].set(of_holes, mode="drop")
    return bounds, prior.factor.offsets(effects, shifts, levels, group)


class _Rows(NamedTuple):
    """The completed rows, and the normal laws of their atoms.

    Attributes:
        gaps: The rows less their effects and their atoms' means. They are NaN for a row that says nothing.
    """

    values: ByRow
    gaps: ByRow
    group: Int[Array, " rows"]
    component: Int[Array, " rows"]
    covariances: Float[Array, "components columns columns"]
    precisions: Float[Array, "components columns columns"]


def update_level_effects(stream: RandomStream, model: StepModel, state: StepState) -> StepState:
    """Draws each factor's missing levels, then its effects and their deviations, and then its thresholds."""
    num_factors = sum(name.startswith("raw_") for name in model.joint.structure.own_moves)
    if not num_factors:
        return state
    execution = model.execute(state)
    (site,) = (each.first for each in execution.sites.values())
    held = state.held[site.name]
    residuals = site.rows().obs if held.filled is None else held.filled
    atoms = site.sampled_base.project(held.state.atoms)
    means, covariances = moments_of_components(site.rows().likelihood, atoms)
    group = jnp.asarray(site.group)
    component = component_of(atoms, held.state.labels, group)
    gaps = residuals - means[component]
    rows = _Rows(site.plus_offset(residuals), gaps, group, component, covariances, precision_of(covariances))

    values = dict(state.values)
    for number in range(num_factors):
        between, raw, missing = (f"{name}_{number}" for name in ("between", "raw", "levels"))
        prior = jax.tree.map(jnp.asarray, execution.trace[raw]["infer"][DECLARED_BY])
        before = _constrained(prior, values[raw])
        thresholds = prior.thresholds and Thresholds(*map(values.get, site_names(number)))
        levels = prior.levels
        if missing in values:
            values[missing], rows = _redraw_levels(
                stream, prior, before, _shifts(prior, thresholds), values[missing], rows
            )
            levels = levels.at[prior.holes].set(values[missing], mode="drop")
        values[raw], spread = _redraw_effects(stream, prior, levels, rows, values[raw], Spread.read(between, values))
        values |= spread.named(between)
        rows = rows._replace(gaps=rows.gaps + (before - _constrained(prior, values[raw]))[levels])
        if thresholds is not None:
            by_row = prior.factor.nodes[levels], group * (len(thresholds.own) > 1), rows.gaps, component
            thresholds, gaps = redraw_thresholds(stream, prior.factor, thresholds, *by_row, rows.precisions)
            values |= zip(site_names(number), thresholds, strict=True)
            rows = rows._replace(gaps=gaps)

    moved = held.state if site.bounds is None else held.state._replace(rows=rows.values)
    state = state._replace(values=values, held={site.name: HeldSite(moved)})
    site = model.execute(state).sites[site.name].first
    filled = None if held.filled is None else rows.values - jnp.asarray(site.offset)
    return state._replace(held={site.name: HeldSite(moved, filled, atom_model(site, 0, filled).summarize(moved))})


def _redraw_effects(
    stream: RandomStream,
    prior: LevelEffects,
    levels: Int[Array, " rows"],
    rows: _Rows,
    raw: Effects,
    spread: Spread,
) -> tuple[Effects, Spread]:
    """The log likelihood is quadratic in each level's effects, so they are drawn exactly and then constrained."""
    precisions = rows.precisions * prior.reaches[:, None]

    def terms(_: Array, chunk: tuple[Array, Array]) -> tuple[Array, Array]:
        component, gaps = chunk
        return precisions[component] * prior.reaches, (precisions[component] * gaps[:, None]).sum(-1)

    bins = jnp.where(jnp.isnan(rows.gaps).any(1), len(raw), levels)
    curvature, gradient = sum_rows(terms, bins, (rows.component, rows.gaps), len(raw))
    by_block = curvature[:, None, :, None], gradient[:, None]
    between = spread.between
    scores = (raw / between)[:, None]
    drawn = (scores + change_of_scores(stream, *by_block, scores, spread)).mT

    # Conditioning a normal draw on a linear constraint moves it along its covariance with that constraint.
    shares = prior.shares[:, None, None]
    precision = spread.precision + curvature * between[:, None] * between
    covariance = shares * linalg.inverse(linalg.cholesky(precision))
    factor = linalg.cholesky((shares * covariance).sum(0))
    excess = linalg.solve_upper(factor, linalg.solve_lower(factor, (shares * drawn).sum(0)))
    change = (drawn - linalg.matmul(covariance, excess)).mT - scores
    raw, spread = redraw_spread(stream, *by_block, scores, change, spread, prior.scale, len(raw) - 1)
    return raw[:, 0], spread


def _redraw_levels(
    stream: RandomStream,
    prior: LevelEffects,
    effects: Effects,
    shifts: ByNode,
    present: Int[Array, " holes"],
    rows: _Rows,
) -> tuple[Int[Array, " holes"], _Rows]:
    """Draws each hole's level together with the factor's coordinates, given the row's other ones.

    The present level keeps its coordinates, and each other candidate gets some from the simulator of `boxes.py`. The
    choice by the importance weights is then a Gibbs step (Carlin and Chib 1995).
    """
    own = prior.factor.coordinates
    by_row = rows.values, rows.gaps, rows.group, rows.component
    values, gaps, group, component = (each.at[prior.holes].get(mode="clip") for each in by_row)
    num_others = values.shape[1] - len(own)
    others = inverse_permutation(ranks(jnp.zeros(values.shape[1]).at[own].set(1.0)))[:num_others]
    order = jnp.concatenate([others, own])
    tril = linalg.cholesky(rows.covariances[:, order][:, :, order])[component]

    candidates = _candidates(stream, present, len(effects))
    old, new = (prior.factor.offsets(effects, shifts, each, group) for each in (present, candidates))
    new_gaps = gaps + old - new
    white = linalg.solve_lower(tril[:, :num_others, :num_others], jnp.moveaxis(new_gaps[..., others], 0, -1))
    centre = jnp.moveaxis((values - new_gaps)[..., own], 0, -1) + linalg.matmul(
        tril[:, num_others:, :num_others], white
    )
    lower, upper = jnp.moveaxis(intersection(prior.factor.boxes[candidates], prior.hole_bounds), (3, 2), (0, 1))
    kept = jnp.where(candidates == present, values[:, own].T[:, None], jnp.nan)
    of_own = jnp.moveaxis(tril[:, num_others:, num_others:], 0, -1)
    uniforms = stream.uniform(lower.shape)
    log_weights, drawn = draw_in_turn(jnp.moveaxis(centre, 0, -1), of_own, lower, upper, uniforms, kept)

    log_weights = jnp.where(
        (lower < upper).all(0), impossible_if_nan(log_weights - 0.5 * (white**2).sum(1).T), -jnp.inf
    )
    scores = jnp.where(candidates == present, jnp.maximum(log_weights, -1e30), log_weights)
    chosen = jnp.argmax(scores + stream.gumbel(scores.shape), 0), jnp.arange(len(present))
    change = jnp.zeros_like(values).at[:, own].set(jnp.moveaxis(drawn, 0, -1)[chosen] - values[:, own])
    return candidates[chosen].astype(present.dtype), rows._replace(
        values=rows.values.at[prior.holes].set(values + change, mode="drop"),
        gaps=rows.gaps.at[prior.holes].set(new_gaps[chosen] + change, mode="drop"),
    )


def _candidates(stream: RandomStream, present: Int[Array, " holes"], num_levels: int) -> Int[Array, "candidates holes"]:
    """Takes a window of the levels in a random order, which each level in it would have taken as often."""
    if num_levels <= MOST_CANDIDATES:
        return jnp.broadcast_to(jnp.arange(num_levels)[:, None], (num_levels, len(present)))
    place = ranks(stream.uniform((num_levels,)))
    window = jnp.arange(MOST_CANDIDATES)[:, None] - stream.integers(MOST_CANDIDATES, present.shape)
    return inverse_permutation(place)[(place[present] + window) % num_levels]
