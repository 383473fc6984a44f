"""`post.at`: the laws of new rows that have covariates."""

import pickle
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import furbi_numpyro as furbi
from furbi_numpyro.posterior import assembly
from furbi_numpyro.posterior.assembly import Record
from furbi_numpyro.sites.model.info import inspect_model
from tests.integration.embedding.agreement import assert_mean
from tests.integration.embedding.regressions import (
    GROUP,
    X,
    Y,
    dirichlet,
    fitted,
    log_marginal_of_own_noise,
    own_noise,
    truth,
)

pytestmark = pytest.mark.xdist_group("regressions")

NEW_X, NEW_GROUP = np.array([0.3, -1.5]), np.array([0, 1])
WEIGHTS, ATOMS = np.array([[0.7, 0.3], [0.2, 0.8]]), np.array([[0.5, -0.4], [1.2, 0.9]])
LEVELS = np.array([0.1, 0.5, 0.95])


def with_known_measure(likelihood, y):
    """A fit whose every draw has `WEIGHTS`, `ATOMS` and a slope of 0.5."""

    def model(y, x, group):
        slope = numpyro.sample("slope", dist.Normal())
        prior = dirichlet(furbi.NormalBase(0.0, 1.0))
        furbi.sample("y", prior, lambda atom: likelihood(atom + slope * x), group=group, obs=y)

    log_weights, atoms, slope, zero = (
        np.broadcast_to(x, (2, 4, *np.shape(x))) for x in (np.log(WEIGHTS), ATOMS, 0.5, 0.0)
    )
    record = Record({"slope": slope}, log_weights, atoms, None, zero + 2, zero, zero, zero > 0)
    return furbi.Posterior(assembly.assemble(inspect_model(model, (y, X, GROUP), {}), "y", "BlockedGibbs", record, 1))


def mixed(function, x=NEW_X, group=NEW_GROUP):
    """Averages a function of the linear predictor over the two atoms, for each new row."""
    return np.array(
        [
            sum(w * function(a + 0.5 * at) for w, a in zip(WEIGHTS[g], ATOMS[:, g], strict=True))
            for at, g in zip(x, group, strict=True)
        ]
    )


def test_the_density_of_a_new_row_is_the_exact_one():
    post, expected = fitted(own_noise, furbi.BlockedGibbs), truth(log_marginal_of_own_noise)
    new = post.at(np.full(2, 0.4), NEW_X, NEW_GROUP)
    by_draw = np.exp(replace(new._rows.column(0, "density"), most_draws=16_000).log_densities_by_row(np.array([0.4])))[
        ..., 0
    ]
    assert_mean(by_draw, [expected.density([0.4, x], group) for x, group in zip(NEW_X, NEW_GROUP, strict=True)])
    assert_allclose(new.density([0.4]).mean[:, 0], by_draw.mean(0), rtol=1e-4)
    assert_allclose(np.exp(new.log_density()), by_draw.mean(0), rtol=1e-4)


def test_survival_times_are_described_without_their_censoring():
    def likelihood(linear):
        return dist.RightCensoredDistribution(dist.Weibull(jnp.exp(linear), 1.5), True)

    def law(linear):
        return stats.weibull_min(1.5, scale=np.exp(linear))

    new, grid = with_known_measure(likelihood, np.abs(Y)).at(None, NEW_X, NEW_GROUP), np.array([0.5, 2.0, 6.0])
    assert_allclose(new.density(grid).mean, mixed(lambda x: law(x).pdf(grid)), rtol=1e-4, atol=1e-7)
    assert_allclose(new.survival([-1.0, *grid]).lower, mixed(lambda x: law(x).sf([-1.0, *grid])), atol=1e-6)
    assert_allclose(new.mean().mean, mixed(lambda x: law(x).mean()), rtol=1e-5)
    for row, quantiles in enumerate(new.quantile(LEVELS).mean):
        assert_allclose(mixed(lambda x, at=quantiles: law(x).cdf(at))[row], LEVELS, atol=1e-5)


def test_counts_have_whole_quantiles_and_a_law_with_no_distribution_function_is_simulated():
    counts = np.arange(40)
    poisson = with_known_measure(lambda x: dist.Poisson(3 * jnp.exp(x)), counts[:5]).at(None, NEW_X, NEW_GROUP)
    below = mixed(lambda x: stats.poisson.cdf(counts, 3 * np.exp(x)))
    assert_array_equal(poisson.quantile(LEVELS).mean, (below[:, None] < LEVELS[:, None]).sum(-1))

    binomial = with_known_measure(lambda x: dist.Binomial(6, logits=x), counts[:5]).at(None, NEW_X, NEW_GROUP)
    expected = mixed(lambda x: stats.binom.cdf(counts[:7], 6, 1 / (1 + np.exp(-x))))
    # Eight draws of 4,096 rows give a standard error of at most 0.003.
    assert_allclose(binomial.cdf(counts[:7]).mean, expected, atol=0.012)
    assert_allclose(binomial.density(counts[:7]).mean.cumsum(1), expected, atol=1e-5)


def test_rows_of_several_columns_are_described_one_column_at_a_time():
    def likelihood(linear):
        return dist.MultivariateNormal(linear[:, None] * np.array([1.0, -2.0]), np.array([[1.0, 0.5], [0.5, 4.0]]))

    new = with_known_measure(likelihood, np.column_stack([Y, X])).at(None, NEW_X, NEW_GROUP)
    assert_allclose(new.density([0.3], column=1).mean[:, 0], mixed(lambda x: stats.norm.pdf(0.3, -2 * x, 2)), rtol=1e-4)
    assert_allclose(new.cdf([0.3], column=1).mean[:, 0], mixed(lambda x: stats.norm.cdf(0.3, -2 * x, 2)), rtol=1e-4)
    assert new.predict(7).shape == (7, 2, 2)
    with pytest.raises(ValueError, match="Give `column`"):
        new.mean()


def test_a_contrast_averages_each_side_over_its_rows():
    post = with_known_measure(lambda linear: dist.Normal(linear, 0.5), Y)
    found = furbi.contrast(*(post.at(None, NEW_X, np.full(2, group)) for group in (0, 1)), quantiles=[0.25])

    def quartile(group):
        return optimize.brentq(
            lambda at: mixed(lambda x: stats.norm.cdf(at, x, 0.5), group=[group] * 2).mean() - 0.25, -9, 9
        )

    def chance_of_less(linear):
        return mixed(lambda x: stats.norm.cdf(linear, x, 0.5 * np.sqrt(2)), group=[1, 1]).mean()

    assert found["mean"]["mean"] == pytest.approx(WEIGHTS[0] @ ATOMS[:, 0] - WEIGHTS[1] @ ATOMS[:, 1], abs=1e-5)
    assert found["quantile[0.25]"]["mean"] == pytest.approx(quartile(0) - quartile(1), abs=1e-4)
    # Eight draws of 4,096 rows on each side give a standard error of 0.0023.
    assert found["superiority"]["mean"] == pytest.approx(mixed(chance_of_less, group=[0, 0]).mean(), abs=0.01)


def test_a_band_has_a_frame_and_a_picture():
    band = fitted(own_noise, furbi.BlockedGibbs).at(None, NEW_X, NEW_GROUP).cdf([1.0, -1.0, 0.0])
    assert ((band.lower < band.mean) & (band.mean < band.upper)).all()
    assert band.to_frame().set_index(["row", "grid"])["upper"][1, 0.0] == band.upper[1, 2]
    ax = furbi.plots.band(band, x=np.exp(band.grid), labels=["near", "far"])
    assert_allclose(ax.lines[1].get_xydata(), np.column_stack([np.exp([-1, 0, 1]), band.mean[1, [1, 2, 0]]]))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["near", "far"]
    pyplot.close("all")


def test_a_loaded_fit_answers_once_it_has_its_model_again(tmp_path):
    post = fitted(own_noise, furbi.BlockedGibbs)
    post.save(tmp_path / "fit")
    loaded = furbi.load(tmp_path / "fit")
    for question in (lambda: loaded.at(None, NEW_X, NEW_GROUP), loaded.scores):
        with pytest.raises(ValueError, match="with_model"):
            question()
    with pytest.raises(ValueError, match="rows or the groups of its site 'y' differ"):
        loaded.with_model(own_noise, -Y, X, GROUP)
    expected = post.at(None, NEW_X, NEW_GROUP).mean().upper
    for again in (loaded.with_model(own_noise, Y, X, GROUP), pickle.loads(pickle.dumps(post))):
        assert_array_equal(again.at(None, NEW_X, NEW_GROUP).mean().upper, expected)


def test_questions_with_no_answer_say_how_to_ask():
    post = with_known_measure(dist.Normal, Y)
    with pytest.raises(ValueError, match=r"per-row values.*`post.at"):
        post.density([0.0], 0)
    with pytest.raises(ValueError, match="in place of None"):
        post.at(None, NEW_X, NEW_GROUP).log_density()
    with pytest.raises(TypeError, match="None for the rows themselves"):
        post.at(NEW_X, NEW_GROUP)
    with pytest.raises(ValueError, match="group"):
        post.at(None, NEW_X, np.array([0, 2]))
    with pytest.raises(ValueError, match="a covariate that is NaN"):
        post.at(None, np.array([0.0, np.nan]), NEW_GROUP).mean()
