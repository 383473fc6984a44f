"""Every route to an answer under the effects of levels, against rows that are simulated from the model's definition."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import furbi_numpyro as furbi
from furbi_numpyro.inputs.frames import columns_of
from furbi_numpyro.posterior.draws import Draws, ModelSites, Run
from furbi_numpyro.posterior.measure import MeasureDraws
from furbi_numpyro.posterior.observations.shifted import ShiftedNormal
from furbi_numpyro.posterior.rows import FittedRows, ModelRows
from furbi_numpyro.tables.columns.schema import Schema
from furbi_numpyro.tables.effects import level_effects
from furbi_numpyro.tables.table_encoding import TableEncoding

pytestmark = [pytest.mark.xdist_group("level effects"), pytest.mark.filterwarnings("ignore:The fit of the data")]

NUM_DRAWS, NUM_ROWS, WEIGHTS = 200, 400_000, np.array([0.7, 0.3])
CLINICS, JOBS = list("abcdef"), list("wxyz")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """Returns a saved and loaded fit whose draws are all the same, and many rows of its second group."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300), "clinic": rng.choice(CLINICS, 300), "job": rng.choice(JOBS, 300)})
    frame["y"] = rng.normal(size=300)
    group, columns = np.arange(300) % 2, columns_of(frame, "table")
    schema = Schema.of(columns, None, group, ())
    values = schema.read(columns, "table")
    encoded = ModelRows.within(*schema.encode(values))
    priors, _ = level_effects(schema, encoded.bounds, encoded.obs, group, of_groups=False)
    factors, width = [prior.factor for prior in priors], schema.width
    effects = [rng.normal(size=prior.start.shape) * prior.reaches for prior in priors]
    shifts = [0.7 * rng.normal(size=(2, x.nodes.max() + 1)) * (np.arange(x.nodes.max() + 1) > 0) for x in factors]
    centres, means = 0.4 * rng.normal(size=(2, 2, width))
    covariances = np.array([0.5 * np.eye(width) + 0.2, 0.6 * (-0.4) ** np.abs(np.subtract.outer(*[range(width)] * 2))])

    label = rng.choice(2, NUM_ROWS, p=WEIGHTS)
    noise = rng.normal(size=(NUM_ROWS, width))
    rows = centres[1] + means[label] + np.where(label[:, None], *(noise @ np.linalg.cholesky(covariances[::-1]).mT))
    for factor, of_levels, of_nodes in zip(factors, effects, shifts, strict=True):
        possible = np.ones((NUM_ROWS, len(of_levels)), bool)
        for depth, at in enumerate(factor.coordinates):
            rows[:, at] += of_nodes[1, factor.nodes[possible.argmax(1), at]]
            possible &= (factor.boxes[:, depth, 0] < rows[:, at, None]) & (
                rows[:, at, None] <= factor.boxes[:, depth, 1]
            )
        rows += of_levels[possible.argmax(1)]
    simulated = pd.DataFrame({x.name: x.entries(v) for x, v in zip(schema.codings, schema.decode(rows).T, strict=True)})

    def repeated(x):
        return np.tile(np.asarray(x, "f"), (NUM_DRAWS, *[1] * np.ndim(x)))

    # The last bits of the atoms seed each draw's simulation.
    atoms = repeated(np.concatenate([means[..., None], covariances], -1)[:, None])
    atoms[..., 0] += 1e-5 * rng.normal(size=atoms.shape[:-1])
    zeros = np.zeros((1, NUM_DRAWS))
    measure = MeasureDraws(repeated(np.log([WEIGHTS]))[None], atoms[None], None, zeros.astype(int), zeros)
    observation = ShiftedNormal(repeated(centres), factors, list(map(repeated, effects)), list(map(repeated, shifts)))
    fitted = FittedRows(group, (0, 1), values, encoded.obs, encoded.bounds, table=frame)
    sites = ModelSites({}, {}, (), {}, *[None] * 4)
    draws = Draws("y", measure, observation, fitted, sites, Run("SVI", zeros, zeros > 0, 1, {}, {}, *[None] * 4))
    path = tmp_path_factory.mktemp("fits") / "effects.npz"
    furbi.Posterior(replace(draws, encoding=TableEncoding(schema))).save(path)
    return furbi.load(path), simulated


def assert_shares(found, hits, num_simulated=np.inf):
    """Allows five errors of the oracle's rows, and of so many that the answer itself simulates."""
    share = np.mean(hits, 0)
    error = np.sqrt(share * (1 - share) * (1 / len(hits) + 1 / num_simulated))
    np.testing.assert_array_less(np.abs(found - share), 5 * error + 0.002)


def is_level(column, levels):
    return column.to_numpy()[:, None] == np.array(levels, object)


def test_a_column_alone(case):
    post, rows = case
    quantiles = post.quantile([0.1, 0.5, 0.9], 1, column="y")
    assert_shares(quantiles.grid, rows.y.to_numpy()[:, None] <= quantiles.mean)
    # A draw's own simulation error must be small beside the posterior's deviation, which is 1 / sqrt(150) of a row's.
    assert np.max(quantiles.upper - quantiles.lower) / 4 < 0.3 * rows.y.std() / np.sqrt(150)
    assert post.summary()["mean[1,y]"]["mean"] == pytest.approx(rows.y.mean(), abs=5 * rows.y.sem() + 0.002)
    assert_shares(post.cdf([-1.0, 1.0], 1, columns="y").mean, rows.y.to_numpy()[:, None] <= [-1, 1])
    assert_shares(post.density(JOBS, 1, columns="job").mean, is_level(rows.job, JOBS), 64 * NUM_DRAWS)


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_arviz_gets_no_mean_of_a_nominal_column(case):
    exported = case[0].to_arviz(log_likelihood=False)
    assert (
        exported.posterior["column"].values.tolist() == ["x", "y"] and np.isfinite(exported.posterior["y_mean"]).all()
    )
    assert exported.observed_data["y"].shape == (300, 4)


def test_new_rows_and_imputations(case):
    post, rows = case
    new = post.predict([1], 20_000)
    assert_shares(is_level(new.job, JOBS).mean(0), is_level(rows.job, JOBS), 20_000)
    assert_shares(((new.y > 0) & (new.clinic == "a")).mean(), (rows.y > 0) & (rows.clinic == "a"), 20_000)
    near = rows[(np.abs(rows.y - 1) < 0.05) & (rows.job == rows.job.mode()[0])]
    row = pd.DataFrame({"x": [np.nan], "clinic": [None], "job": [near.job.iloc[0]], "y": [1.0]})
    filled = pd.concat(post.impute(row, 1, num_imputations=2000).frames())
    assert_shares(is_level(filled.clinic, CLINICS).mean(0), is_level(near.clinic, CLINICS), 2000)
    assert post.log_density(row, 1)[0] == pytest.approx(np.log(len(near) / NUM_ROWS / 0.1), abs=5 / np.sqrt(len(near)))


@pytest.mark.slow
def test_a_column_given_others_and_two_together(case):
    post, rows = case
    ends = np.array([-1.0, 0.0, 1.0])
    near = rows[np.abs(rows.x) < 0.05]
    assert_shares(post.cdf(ends, 1, columns="y", given={"x": 0.0}).mean, near.y.to_numpy()[:, None] <= ends)
    assert_shares(post.density(CLINICS, 1, columns="clinic", given={"x": 0.0}).mean, is_level(near.clinic, CLINICS))
    medians = post.quantile([0.5], 1, column="y", given={"job": "w"}).mean
    assert_shares(0.5, rows.y[rows.job == "w"].to_numpy()[:, None] <= medians)
    assert_shares(post.cdf([[0.0, 0.5]], 1, columns=["x", "y"]).mean, ((rows.x <= 0) & (rows.y <= 0.5)).to_numpy())


@pytest.mark.parametrize(("shift", "num_factors"), [(0.0, 0), (0.8, 1)])
def test_three_levels_have_effects_only_where_the_groups_differ_in_them(shift, num_factors):
    rng = np.random.default_rng(0)
    group = np.arange(300) % 2
    level = np.digitize(rng.normal(size=300) + shift * group, [-0.3, 0.7])
    columns = columns_of(pd.DataFrame({"job": np.array(JOBS)[level], "y": rng.normal(size=300)}), "table")
    schema = Schema.of(columns, None, group, ())
    encoded = ModelRows.within(*schema.encode(schema.read(columns, "table")))
    assert len(level_effects(schema, encoded.bounds, encoded.obs, group, of_groups=False)[0]) == num_factors
