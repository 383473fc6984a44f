"""`fit_table` answers in the table's own terms."""

import functools
import pickle
from pathlib import Path

import jax
import matplotlib.figure
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.metrics import adjusted_rand_score

import furbi_numpyro as furbi
from furbi_numpyro.inputs.groups import RARE_PATTERNS
from furbi_numpyro.internals.disk_cache import call_compiled
from furbi_numpyro.posterior import chunks
from furbi_numpyro.posterior.predictive.imputation import imputed_means
from furbi_numpyro.tables import fits
from furbi_numpyro.tables.grouping import Patterns
from tests.built_in_cases import SHORT

pytestmark = pytest.mark.xdist_group("tables")

# Users keep their files: never rewrite this one.
VERSION_2 = Path(__file__).parents[1] / "data" / "posterior_v2.npz"
OPTIONS = {"group": "region", "kinds": {"id": "ignore"}} | SHORT


def shops(seed, n=160):
    """Two classes, which the coin knows nothing of; with holes, without, and the classes."""
    rng, second = np.random.default_rng(seed), np.arange(n) % 2
    frame = pd.DataFrame(
        {
            "id": [f"shop {row}" for row in range(n)],
            "score": rng.normal(6.0 * second - 3).round(1),
            "price": np.exp(rng.normal(3 + 1.5 * second, 0.3)),
            "size": pd.Categorical.from_codes(rng.binomial(2, 0.15 + 0.7 * second), ["S", "M", "L"], ordered=True),
            "coin": rng.random(n) < 0.5,
            "region": rng.choice(["north", "south"], n),
        },
        index=np.arange(n)[::-1] + 100,
    )
    holes = {name: frame[name].mask(np.arange(n) % 9 == place) for place, name in enumerate(["score", "price", "size"])}
    return frame.assign(**holes), frame, second


@functools.cache
def fitted():
    return furbi.fit_table(shops(0)[0], **OPTIONS)


def test_imputing_the_fitted_rows_needs_no_program_but_that_of_their_diagnostics(monkeypatch):
    post, programs = fitted(), []

    def noting(jitted, settings, static, *args):
        programs.append(repr((static, jax.tree.map(np.shape, args))))
        return call_compiled(jitted, settings, static, *args)

    monkeypatch.setattr(chunks, "call_compiled", noting)
    imputed_means(post._draws)
    post.impute(max_draws=200)
    assert len(programs) > 2 and len(set(programs)) == 1


def test_the_classes_are_found_and_described():
    post, (holes, _, second) = fitted(), shops(0)
    assert post.kinds == {"id": "ignore", "score": "real", "price": "positive", "size": "ordinal", "coin": "binary"}
    assert adjusted_rand_score(second, post.partition()) > 0.95
    described, summary = post.cluster_table(second), post.summary()
    assert described.commonest["size"][:, 0].tolist() == ["S", "L"] and "size: L" in repr(described)
    np.testing.assert_allclose(described.overall_mean[:, 1], holes.price.groupby(second).mean())
    assert "price positive" in repr(summary)
    price = summary["mean[north,price]"]
    assert price["lower"] < holes.price[holes.region == "north"].mean() < price["upper"]


def test_densities_and_probabilities_agree_with_one_another_and_with_the_draws():
    post, grid = fitted(), np.geomspace(0.1, 3000, 800)
    drawn = post.predict("south", 4000)
    assert drawn.dtypes.equals(shops(0)[1].dtypes.iloc[1:5]) and drawn.price.min() > 0
    assert np.trapezoid(post.density(grid, "south", columns="price").mean, grid) == pytest.approx(1, abs=0.005)
    sizes = post.density(["S", "M", "L"], "south", columns="size")
    np.testing.assert_allclose(post.cdf(sizes.grid, "south", columns="size").mean, sizes.mean.cumsum(), atol=1e-4)
    # Four standard errors of a share of the draws.
    np.testing.assert_allclose(
        drawn["size"].value_counts(normalize=True, sort=False), sizes.mean, atol=2 / np.sqrt(4000)
    )

    cells = pd.DataFrame(
        [(50.0, size, coin) for size in "SML" for coin in (False, True)], columns=["price", "size", "coin"]
    )
    joint = np.exp(post.log_density(cells.assign(score=None, region="south")))
    # The cells are simulated, and the margin is exact.
    assert joint.sum() == pytest.approx(post.density([50.0], "south", columns="price").mean[0], rel=0.01)


def test_groups_are_compared_and_columns_conditioned_in_the_tables_terms():
    post, size = fitted(), 4000
    north, south = (post.predict(label, size, seed=seed) for seed, label in enumerate(["north", "south"]))
    # Four standard errors of a share of the draws.
    error, levels = 2 / np.sqrt(size), post.quantile([0.25, 0.75], "south", column="price")
    np.testing.assert_allclose([(south.price < x).mean() for x in levels.mean], levels.grid, atol=2 * error)
    assert post.quantile([0.1, 0.9], "south", column="size").mean.tolist() == [0, 2]
    for name in ("price", "size", "coin"):
        contrast = post.contrast("north", "south", column=name)
        assert contrast["superiority"]["mean"] == pytest.approx((north[name] > south[name]).mean(), abs=error)
    assert contrast["equality"]["mean"] == pytest.approx((north.coin == south.coin).mean(), abs=error)

    # The groups' offset is learned too. Fixed at their means, it would make the contrasts far too sure.
    heaviest = post.atoms[0, np.arange(200), post.log_weights[0, :, 0].argmax(1), :, 0, 0]
    assert np.ptp(heaviest[:, 0] - heaviest[:, 1]) > 0.01

    row = shops(0)[1].iloc[1].drop(["score", "price"])
    drawn, grid = post.predict(num_draws=size, given=row), np.array([-3.0, 0.0, 3.0])
    assert (drawn["size"] == row["size"]).all() and (drawn.coin == row.coin).all()
    below = post.cdf(grid + 0.05, columns="score", given=row).mean
    np.testing.assert_allclose([(drawn.score <= x).mean() for x in grid], below, atol=error)
    sizes = post.density(["S", "M", "L"], "south", columns="size", given={"score": 3.0}).mean
    assert sizes.sum() == pytest.approx(1, abs=1e-4) and sizes.argmax() == 2


def test_completed_tables_are_the_table_with_its_holes_filled(tmp_path):
    (holes, whole, _), post = shops(0), fitted()
    post.save(tmp_path / "fit")
    filled = post.impute(num_imputations=3)
    for frame in (*filled.frames(), filled.frame()):
        assert not frame.isna().any(axis=None)
        pd.testing.assert_frame_equal(frame.mask(holes.isna()), holes)
    lacking = holes.score.isna().to_numpy()
    # Within a class the deviation is 1, and over both 3.2. The bound is three standard errors.
    assert np.std((filled.frame().score - whole.score)[lacking]) < 1 + 3 / np.sqrt(2 * lacking.sum())
    for copy in (furbi.load(tmp_path / "fit"), pickle.loads(pickle.dumps(post))):
        pd.testing.assert_frame_equal(copy.impute(num_imputations=3).frames()[2], filled.frames()[2])


def test_new_rows_of_the_other_library_are_imputed_and_classified():
    holes, whole, second = shops(1, 36)
    new = pl.DataFrame({name: [None if pd.isna(x) else x for x in holes[name]] for name in holes.columns[::-1]})
    filled = fitted().impute(new).frame()
    assert filled.schema == new.schema and filled.null_count().sum_horizontal().item() == 0
    assert (np.sign(filled["score"].to_numpy()) == np.sign(whole.score)).all()
    assert (fitted().classify(new, partition=shops(0)[2]).argmax(1) == second).all()
    with pytest.raises(ValueError, match="'east' at row 0"):
        fitted().log_density(holes.assign(region="east"))


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_scores_pictures_and_arviz():
    post, figure = fitted(), matplotlib.figure.Figure()
    first, second, third = figure.subplots(3)
    # Leaving a row out can only lower its density.
    assert -0.5 < post.scores().alcpo - post.log_density(shops(0)[0]).mean() < 0
    ticks = furbi.plots.density(post, column="size", ax=first).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["S", "M", "L"]
    assert furbi.plots.density(post, column="price", ax=second).lines[0].get_xdata().min() > 0
    assert furbi.plots.clusters(post, ["price", "coin"], ax=third).get_ylabel() == "coin"
    assert post.to_arviz(log_likelihood=False).posterior["y_mean"].column.values.tolist() == list(post.kinds)[1:]


def test_the_stored_version_2_file_opens_whole():
    post = furbi.load(VERSION_2)
    assert post.kinds == fitted().kinds
    pd.testing.assert_frame_equal(post.impute().frame().mask(shops(0)[0].isna()), shops(0)[0], check_dtype=False)


def test_rare_patterns_form_one_group():
    values = np.where(np.random.default_rng(0).random((500, 10)) < 0.2, np.nan, 1.0)
    codes, labels = Patterns.of(values, tuple(range(10)), "informative").at_most(fits.MOST_PATTERNS)
    assert len(labels) == fits.MOST_PATTERNS and labels[0] == () and labels[-1] == RARE_PATTERNS
    for row, code in zip(values, codes, strict=True):
        own = tuple(np.flatnonzero(np.isnan(row)))
        assert labels[code] == (own if own in labels else RARE_PATTERNS)


def test_repeated_rows_are_warned_of():
    real = np.random.default_rng(0).normal(size=(100, 2))
    for fit in (furbi.fit_table, furbi.fit_incomplete, functools.partial(furbi.fit_groups, group=np.zeros(100))):
        # The warning is an error here, and comes before any sampling.
        with pytest.raises(UserWarning, match="repeat another row"):
            fit(real[np.arange(100) // 2])


def test_a_given_column_of_holes_is_imputed_for_both_groups_and_a_wrong_unit_is_refused():
    post, rows = fitted(), shops(0)[1][["price", "coin"]].iloc[:8]
    contrast = functools.partial(post.contrast, "north", "south", column="score", quantiles=[])
    assert "adjusted for coin, price" in str(contrast(given=rows.assign(price=None, score=None)))
    with pytest.raises(ValueError, match="far beyond all that was fitted"):
        contrast(given={"price": 1e9})
