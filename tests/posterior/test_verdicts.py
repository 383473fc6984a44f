"""Each answer says so if the draws that it rests on have not converged, and only then."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from furbi_numpyro.inputs.frames import columns_of
from furbi_numpyro.loading import load
from furbi_numpyro.posterior.diagnostics import of_answers, verdicts
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.predictive.row_law import RowLaw
from furbi_numpyro.posterior.rows import ModelRows
from furbi_numpyro.tables.columns.schema import Schema
from furbi_numpyro.tables.table_encoding import TableEncoding
from tests.posterior.builders import KINDS, build, edited, fixed, random_draws, with_units

SHAPE = (2, 400)
NOISE = np.random.default_rng(0).normal(size=(*SHAPE, 2))
APART = NOISE[..., 0] + np.arange(2)[:, None]
ROWS = np.array([-5.0, -4.0, 4.0, 5.0])

OF_THE_PARTITION = {
    "partition": lambda post: post.partition(),
    "co_clustering": lambda post: post.co_clustering(),
    "hyper_ties": lambda post: post.hyper_ties(0, 1),
    "cluster_table": lambda post: post.cluster_table(),
    "credible_ball": lambda post: post.credible_ball(),
    "classify": lambda post: post.classify([0.0], 0),
}
OF_THE_MEASURE = {
    "density": lambda post: post.density(np.linspace(-7, 7, 50), 0),
    "cdf": lambda post: post.cdf([4.0], 0),
    "quantile": lambda post: post.quantile([0.75], 0),
    "scores": lambda post: post.scores(),
}


def two_atoms(upper, **fields):
    """The lower atom's draws are independent, and the upper one's are as given."""
    atoms = np.stack([0.3 * NOISE[..., 1] - 4.5, 0.3 * upper + 4.5], -1)[..., None]
    labels = np.broadcast_to(np.int8([0, 0, 1, 1]), (*SHAPE, 4))
    log_weights = np.full((*SHAPE, 1, 2), np.log(0.5))
    return build(log_weights, atoms, ROWS, [0, 1, 0, 1], noise_scale=np.ones((1, 1, 1)), labels=labels, **fields)


def warnings_of(question, draws):
    with warnings.catch_warnings(record=True, action="always") as caught:
        question(Posterior(draws))
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("name", OF_THE_PARTITION)
def test_a_summary_of_the_partition_checks_the_partition(name):
    (warning,) = warnings_of(OF_THE_PARTITION[name], two_atoms(NOISE[..., 0], entropy=APART, waited_for="predictive"))
    assert f"far enough for `{name}`" in warning and "for entropy" in warning and 'num_samples="auto"' in warning
    assert not warnings_of(OF_THE_PARTITION[name], two_atoms(APART, entropy=NOISE[..., 0]))


@pytest.mark.parametrize("name", OF_THE_MEASURE)
def test_a_band_or_a_score_checks_its_own_draws(name):
    (warning,) = warnings_of(OF_THE_MEASURE[name], two_atoms(3 * APART))
    assert f"far enough for `{name}`" in warning and "`num_samples`, now 400" in warning
    assert not warnings_of(OF_THE_MEASURE[name], two_atoms(NOISE[..., 0], entropy=APART))
    assert not warnings_of(OF_THE_MEASURE[name], two_atoms(3 * APART, method="SVI"))


def test_a_band_is_not_blamed_for_points_that_it_does_not_have():
    assert not warnings_of(lambda post: post.density(np.linspace(-7, -2, 50), 0), two_atoms(3 * APART))


def test_scores_name_a_row_whose_cpo_hangs_on_few_draws():
    (warning,) = warnings_of(lambda post: post.scores(), two_atoms(np.where(np.arange(400) == 7, 15.0, NOISE[..., 0])))
    assert "Fewer than 10 draws carry the CPO of 2 of the rows, first of row 2" in warning


def test_scores_warn_at_every_call():
    assert len(warnings_of(lambda post: (post.log_cpo(), post.scores()), two_atoms(3 * APART))) == 2


def test_a_summary_gives_both_verdicts_and_warns_as_the_fit_did(tmp_path):
    draws = with_units(two_atoms(NOISE[..., 0], entropy=APART, samples={"theta": APART}, waited_for="predictive"))
    Posterior(draws).save(tmp_path / "fit")
    summary = load(tmp_path / "fit").summary()
    assert next(iter(summary)) == "mean[0]" and not summary.warnings and verdicts.mixing_warning(draws) is None
    assert "imputations have converged" in str(summary) and "sites have not converged" in str(summary)
    for unmixed in edited(draws, waited_for="auto"), with_units(two_atoms(3 * APART, waited_for="predictive")):
        assert Posterior(unmixed).summary().warnings[0] in verdicts.mixing_warning(unmixed)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_normal_atom_has_answers_to_watch(kind):
    draws = random_draws(kind)
    watched = [*of_answers.of_the_groups(draws), *of_answers.of_the_imputations(draws)]
    assert all(np.isfinite(each.values).all() and each.values.shape == draws.measure.shape for each in watched)
    by_column = {"correlations", "imputed"} if draws.row_shape else set()
    assert {each.name.partition("[")[0] for each in watched} == {"mean", "spread", "quantile"} | by_column


def test_a_table_of_categories_alone_has_a_share_to_watch():
    columns = columns_of(pd.DataFrame({"colour": ["red"] * 5 + ["green", "blue", "blue"]}), "table")
    schema = Schema.of(columns, None, np.zeros(8, int), (), None)
    values = schema.read(columns, "table")
    obs, bounds, _ = ModelRows.within(*schema.encode(values))
    draws = fixed(
        [[1.0]], np.zeros((1, 1, 2)), obs, num_draws=4, bounds=bounds, encoding=TableEncoding(schema), values=values
    )
    ((name, share, *_),) = of_answers.of_the_groups(draws)
    assert name == "share[colour]"
    assert_allclose(share, 5 / 8, rtol=1e-5)


def test_the_covariance_of_ranks_is_that_of_simulated_rows():
    rng = np.random.default_rng(0)
    means, covariance = np.array([[0.0, 1.0], [1.5, -0.5]]), np.array([[1.0, 0.4], [0.4, 0.8]])
    rows = means[(rng.random(200_000) < 0.3).astype(int)] + rng.multivariate_normal([0, 0], covariance, 200_000)
    atoms = np.concatenate([means[..., None], [covariance] * 2], -1)[:, None]
    draws = fixed([[0.7, 0.3]], atoms, rows, num_draws=1, scale=None)
    ranks = (rows[:, None] > np.quantile(rows, [0.1, 0.3, 0.5, 0.7, 0.9], 0)).mean(1)
    # The simulation's error is 0.0002, and the later terms of the series are below 0.4**2 / 2 of the first, of 0.025.
    assert_allclose(
        of_answers._covariances_of_ranks(RowLaw(draws, 0, ""), [0, 1])[0, 0, 1], np.cov(ranks.T)[0, 1], atol=0.003
    )


def test_imputed_values_that_are_stuck_are_seen():
    rows = np.column_stack([ROWS, [np.nan, 0.0, np.nan, 0.0]])
    second = np.stack([3 * APART, NOISE[..., 1]], -1)
    atoms = np.stack([np.broadcast_to([-4.5, 4.5], second.shape), second], -1)[:, :, :, None]
    draws = edited(two_atoms(APART), atoms=np.float32(atoms), obs=rows, noise_scale=np.ones((1, 1, 1, 2)))
    ((name, means, *_),) = of_answers.of_the_imputations(draws)
    assert name == "imputed[1]"
    assert_allclose(means.mean(1), second.mean((1, 2)), atol=0.15)
