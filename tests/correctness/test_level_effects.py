"""The one-step test of the move of a factor's effects, thresholds and missing levels, under a fixed partition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import furbi_numpyro as furbi
from furbi_numpyro.gibbs.log_joint import HeldSite, LogJoint
from furbi_numpyro.gibbs.state import SiteState, count_blocks
from furbi_numpyro.gibbs.step_state import StepModel, StepState
from furbi_numpyro.numerics.factors import Factor
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.sites.model.info import inspect_model
from furbi_numpyro.sites.model.structure import structure_of
from furbi_numpyro.tables.columns.levels import leaves, shifted_nodes
from furbi_numpyro.tables.moves import hierarchy, level_effects
from furbi_numpyro.tables.moves.level_effects import LevelEffects, update_level_effects
from furbi_numpyro.tables.moves.thresholds import Thresholds
from tests.correctness.invariance import MOST_ERRORS
from tests.correctness.spreads import draw_spread, statistics_of_shape

GROUP, LABELS, HOLES = np.array([0, 0, 0, 1, 1, 1, 1]), np.array([0, 0, 1, 0, 1, 1, 1]), np.array([0, 2, 4])
NUM_DRAWS, COUNTS = 2**16, np.array([5, 4, 4, 3, 2, 2])
# The factor has the middle three of five coordinates.
OWN, REACHES, SCALE = np.arange(1, 4), np.array([1.0, 0, 0, 0, 1]), np.array([1.5, 1, 1, 1, 0.8])
BOXES, SHARES = leaves(COUNTS, 3), COUNTS / COUNTS.sum()
NODES = np.pad(shifted_nodes(BOXES, COUNTS, [0, 1, 2]), [(0, 0), (1, 1)])
FACTOR = Factor(OWN, BOXES.astype("f"), NODES)
MEANS = np.array([[0.5, 0.3, -0.2, 0.1, 0.0], [-0.5, -0.3, 0.4, 0.0, 1.0]])
COVARIANCES = np.array([0.6 * np.eye(5) + 0.4, 0.7 * (-0.6) ** np.abs(np.arange(5) - np.arange(5)[:, None])])
FREE = np.tile([-np.inf, np.inf], (4, 3, 1))


def model(bounds, levels):
    first = Thresholds.first(FACTOR, 2)
    prior = LevelEffects(FACTOR, SHARES, REACHES, SCALE, np.zeros((6, 5)), levels, np.r_[HOLES, 7], FREE, first)
    bounds, offset = prior.sample(0, bounds, GROUP)
    base = furbi.SharedBase(furbi.NormalInverseWishartBase(0.0, 1.0, 9.0, np.eye(5)))
    rows = furbi.Intervals(bounds[..., 0], bounds[..., 1])
    weights = furbi.EqualJumps(furbi.GammaProcess(1.0))
    furbi.sample("y", furbi.NFuRBI(weights, base, 2), furbi.NormalKernel(offset=offset), group=GROUP, obs=rows)


def exact_draws(correlated):
    """Walks down the tree one coordinate at a time, each shifted by the node that the earlier ones have reached."""
    rng = np.random.default_rng(0)
    spread, scores = draw_spread(rng, "between_0", SCALE, NUM_DRAWS, 6, correlated)
    between = spread["between_0"]
    raw = between[:, None] * (scores - SHARES[:, None] * (SHARES @ scores)[:, None] / (SHARES @ SHARES))
    common, *own = rng.normal(size=(3, NUM_DRAWS, NODES.max() + 1))
    own, apart = np.stack(own, 1), np.abs(rng.normal(size=(NUM_DRAWS, 3)))
    residuals = (
        MEANS[LABELS] + (np.linalg.cholesky(COVARIANCES)[LABELS] @ rng.normal(size=(NUM_DRAWS, 7, 5, 1)))[..., 0]
    )
    rows, possible, draw = residuals.copy(), np.ones((NUM_DRAWS, 7, 6), bool), np.arange(NUM_DRAWS)[:, None]
    for depth, at in enumerate(OWN):
        node = NODES[possible.argmax(-1), at]
        rows[..., at] += (node > 0) * (common[draw, node] + apart[:, depth, None] * own[draw, GROUP, node])
        possible &= (BOXES[:, depth, 0] < rows[..., at, None]) & (rows[..., at, None] <= BOXES[:, depth, 1])
    assert (possible.sum(-1) == 1).all()
    levels = possible.argmax(-1).astype(np.int32)
    rows += raw[draw, levels] * REACHES
    bounds = np.stack([rows, rows], -1)
    bounds[:, :, OWN] = BOXES[levels]
    values = spread | {"raw_0": raw, "common_0": common, "apart_0": apart, "own_0": own}
    return values | {"levels_0": levels[:, [*HOLES, 0]]}, rows, residuals, bounds, levels


def statistics(values, rows, residuals):
    between, raw, holes = values["between_0"], values["raw_0"], values["levels_0"][:3]
    ends = residuals[:, ::4]
    parts = [
        between[::4],
        (raw / between)[:, ::4] ** 2,
        raw[0, ::4] * raw[5, ::4],
        values["apart_0"][1:],
        values["common_0"][1:] ** 2,
        values["own_0"][:, 1:] ** 2,
        values["own_0"][0, 1:] * values["own_0"][1, 1:],
        jax.nn.one_hot(holes, 6),
        holes[0] == holes[1],
        ends**2,
        ends * rows[:, ::4],
        residuals[:, 2:4] ** 2 * (NODES[:, 2:4] > 0).any(0),
        residuals[HOLES, 1:4] * residuals[HOLES, :1],
        residuals[0] * residuals[4],
        between[0] * (rows[1, 0] - rows[3, 0]) ** 2,
        *statistics_of_shape(values, "between_0", raw),
    ]
    return jnp.tanh(jnp.concatenate([jnp.ravel(part) for part in parts]) / 2)


@pytest.mark.parametrize(
    ("most_candidates", "correlated"), [pytest.param(16, False, marks=pytest.mark.slow), (3, True)]
)
def test_the_move_leaves_the_joint_law_unchanged(monkeypatch, most_candidates, correlated):
    monkeypatch.setattr(hierarchy, "FEWEST_CORRELATED", 2 if correlated else 8)
    monkeypatch.setattr(level_effects, "MOST_CANDIDATES", most_candidates)
    values, rows, residuals, bounds, levels = exact_draws(correlated)
    info = inspect_model(model, (bounds[0].astype("f"), levels[0]), {})
    joint = LogJoint(info, structure_of([info], 2))
    atoms = jnp.concatenate([MEANS[..., None], COVARIANCES], -1)[:, None]

    def change(seed, values, rows, residuals, *data):
        state = SiteState(jnp.asarray(LABELS), count_blocks(LABELS, GROUP, 2, 2), atoms, jnp.zeros(()), rows)
        start = StepState(values, {}, {"y": HeldSite(state, residuals)}, *[None] * 6)
        moved = update_level_effects(RandomStream(seed), StepModel(joint, list(data), *[None] * 4), start)
        held = moved.held["y"]
        return statistics(moved.values, held.state.rows, held.filled) - statistics(values, rows, residuals)

    seeds = np.random.default_rng(1).integers(2**32, size=(NUM_DRAWS, 2), dtype=np.uint32)
    changes = np.asarray(jax.jit(jax.vmap(change))(seeds, values, rows, residuals, bounds, levels), float)
    assert changes.std(0).min() > 0.02, "The move has left something where it was."
    assert np.abs(changes.mean(0) / changes.std(0)).max() * np.sqrt(NUM_DRAWS) < MOST_ERRORS
