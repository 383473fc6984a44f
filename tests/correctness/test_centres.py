"""The one-step test of the move of the groups' centres, on exact draws of a model with a fixed partition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from scipy import stats

import furbi_numpyro as furbi
from furbi_numpyro.gibbs.log_joint import HeldSite, LogJoint
from furbi_numpyro.gibbs.state import SiteState, count_blocks
from furbi_numpyro.gibbs.step_state import StepModel, StepState
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms import coupling
from furbi_numpyro.sites.model.info import inspect_model
from furbi_numpyro.sites.model.structure import structure_of
from furbi_numpyro.tables.moves import hierarchy
from furbi_numpyro.tables.moves.centres import LearnedCentres, update_centres
from furbi_numpyro.tables.moves.hierarchy import Spread
from tests.correctness.cases import COVARIANCE
from tests.correctness.invariance import MOST_ERRORS
from tests.correctness.spreads import draw_spread, statistics_of_shape
from tests.oracle.joint_draws import Normal

# The last group has no rows, and the last atom none either.
GROUP, LABELS = np.array([0, 0, 0, 1, 1, 2]), np.array([0, 0, 1, 0, 1, 1])
NUM_GROUPS, NUM_ATOMS, NUM_DRAWS = 4, 3, 2**16
KAPPA, DF, SCALE = 0.7, 6.0, np.array([1.5, 0.6])


def model(y, corr, kind):
    centres = LearnedCentres(np.zeros((NUM_GROUPS, 2)), SCALE, SCALE if kind == "fixed" else None).sample()
    base = furbi.NormalInverseWishartBase(centres, KAPPA, DF, 3 * COVARIANCE, corr)
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), base, NUM_GROUPS)
    furbi.sample("y", prior, furbi.NormalKernel(), group=GROUP, obs=y)


def exact_draws(corr, kind):
    rng, normal = np.random.default_rng(0), Normal(np.linalg.cholesky(3 * COVARIANCE), corr, kappa=KAPPA, df=DF)
    spread, scores = draw_spread(rng, "between", SCALE, NUM_DRAWS, NUM_GROUPS, kind == "correlated")
    spread = {} if kind == "fixed" else spread
    centres = spread.get("between", SCALE[None])[:, None] * scores
    shape = NUM_DRAWS, NUM_ATOMS, NUM_GROUPS
    factors = normal.factors(rng, shape)
    means = centres[:, None] + (factors @ normal.standard(rng, (*shape, 2))[..., None])[..., 0]
    noise = np.sqrt(KAPPA) * factors[:, LABELS, GROUP] @ rng.normal(size=(NUM_DRAWS, len(GROUP), 2, 1))
    atoms = np.concatenate([means[..., None], KAPPA * factors @ factors.mT], -1)
    return (
        {"centres": centres} | spread,
        atoms,
        means[:, LABELS, GROUP] + noise[..., 0],
    )


def statistics(values, y):
    centres = values["centres"]
    between = values.get("between", jnp.abs(centres[1]))
    residuals = y - centres[GROUP]
    parts = [
        between,
        between.prod(),
        (centres / values.get("between", SCALE)) ** 2,
        centres[0] * centres[1],
        centres[:, 0] * centres[:, 1],
        residuals**2,
        residuals * y,
        residuals[0] * residuals[3],
        residuals[2] * residuals[5, ::-1],
        between * (y[0] - y[3]) ** 2,
        *statistics_of_shape(values, "between", centres),
    ]
    return jnp.tanh(jnp.concatenate([jnp.ravel(part) for part in parts]) / 2)


@pytest.mark.parametrize(
    ("corr", "most_dense", "kind"),
    [
        (0.8, 8, "independent"),
        (0.8, 0, "correlated"),
        (0.8, 8, "fixed"),
        pytest.param(-0.3, 8, "correlated", marks=pytest.mark.slow),
        pytest.param(-0.3, 0, "independent", marks=pytest.mark.slow),
    ],
)
def test_the_move_leaves_the_joint_law_unchanged(monkeypatch, corr, most_dense, kind):
    monkeypatch.setattr(hierarchy, "FEWEST_CORRELATED", 2 if kind == "correlated" else 8)
    monkeypatch.setattr(coupling, "MOST_DENSE_GROUPS", most_dense)
    values, atoms, y = exact_draws(corr, kind)
    info = inspect_model(model, (y[0], corr, kind), {})
    joint = LogJoint(info, structure_of([info], NUM_ATOMS))

    def change(seed, values, atoms, y):
        state = SiteState(jnp.asarray(LABELS), count_blocks(LABELS, GROUP, NUM_ATOMS, NUM_GROUPS), atoms, jnp.zeros(()))
        start = StepState(values, {}, {"y": HeldSite(state)}, *[None] * 6)
        moved = update_centres(RandomStream(seed), StepModel(joint, [y], *[None] * 4), start).values
        return statistics(moved, y) - statistics(values, y)

    seeds = np.random.default_rng(1).integers(2**32, size=(NUM_DRAWS, 2), dtype=np.uint32)
    changes = np.asarray(jax.jit(jax.vmap(change))(seeds, values, atoms, y), float)
    assert changes.std(0).min() > 0.02, "The move has left something where it was."
    assert np.abs(changes.mean(0) / changes.std(0)).max() * np.sqrt(NUM_DRAWS) < MOST_ERRORS


def test_the_prior_that_nuts_reads_is_the_one_that_the_move_keeps():
    site = handlers.trace(handlers.seed(Spread.sample, 0)).get_trace("between", SCALE.astype("f"), 8)["between_factor"]
    factor = np.asarray(site["value"], float)
    jacobian = 4 * factor[0, 0] ** 2 * factor[1, 1]
    expected = stats.invwishart(4, 2 * np.eye(2)).logpdf(factor @ factor.T) + np.log(jacobian)
    assert site["fn"].log_prob(site["value"]) == pytest.approx(expected, abs=1e-4)
