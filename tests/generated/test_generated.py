"""Generated models, held to properties that need no exact answer. `make test-models` runs them all."""

from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive, log_likelihood

import furbi_numpyro as furbi
from furbi_numpyro import inputs
from furbi_numpyro.posterior.scores import pointwise
from furbi_numpyro.posterior.scores.units import with_own_sites_integrated
from tests.generated.models import NUM_UNITS, Recipe

QUICK = (0, 24)
NUM_MODELS = 150
# A t statistic on 19 degrees of freedom exceeds 5.8 once in 70,000 comparisons, and all the models make some 6,000.
NUM_BATCHES, MOST_ERRORS = 20, 5.8
NUM_DRAWS = 2000
# The scores and the likelihoods are sums in float32.
ROUNDING = 2e-3


# The properties show whether divergences have biased a fit.
@pytest.mark.filterwarnings("ignore:The update of the model's parameters diverged")
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=() if seed in QUICK else pytest.mark.generated) for seed in range(NUM_MODELS)]
)
def test_a_generated_model(seed):
    recipe = Recipe.of(seed)
    print(recipe)
    data = recipe.data()
    post = fit(recipe, data)
    assert_at_agrees_with_numpyro(recipe, post)
    assert_score_agrees_with_a_masked_fit(recipe, data, post)
    assert_rows_that_say_nothing_leave_the_prior(recipe, data)
    with float64():
        other = fit(recipe, data, num_unrelated=8 if seed % 10 == 0 else 1)
    assert_agree("float64 with an unrelated site", of_fit(recipe, data, post), of_fit(recipe, data, other))


def fit(recipe, data, num_unrelated=0):
    options = {"num_warmup": 300, "num_samples": NUM_DRAWS, "num_chains": 1, "progress_bar": False}
    return furbi.fit(recipe.model(num_unrelated), *data, sampler=recipe.kernel, seed=recipe.seed, **options)


@contextmanager
def float64():
    # The chains run in other threads, which a local setting would not reach.
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", False)


def mean_and_error(draws):
    batches = np.asarray(draws, float).reshape(NUM_BATCHES, -1, *np.shape(draws)[1:]).mean(1)
    return batches.mean(0), batches.std(0, ddof=1) / np.sqrt(NUM_BATCHES)


def assert_near(what, first, second, error):
    assert np.all(np.abs(first - second) <= MOST_ERRORS * error + ROUNDING), f"{what}: {first} and {second}, ± {error}"


def assert_agree(what, first, second):
    assert first.keys() & second.keys()
    for name in sorted(first.keys() & second.keys()):
        (a, of_a), (b, of_b) = mean_and_error(first[name]), mean_and_error(second[name])
        assert_near(f"{what}, {name}", a, b, np.hypot(of_a, of_b))


def measure_of(recipe, post):
    return post.select(index=1) if recipe.plate == "measures" else post


def bounded(values, num_axes):
    """Takes the first number of each value to between -1 and 1, on a scale that also shows the edges of a support."""
    first = jax.tree.leaves(values)[0]
    first = np.asarray(first, float).reshape(*first.shape[:num_axes], -1)[..., 0]
    return np.tanh(np.arcsinh(first) - 0.3) / 2 + np.tanh(np.log(np.abs(first) + 1e-30) / 30) / 2


def of_sites(recipe, samples):
    names = ("theta", "rho", "spread", "logits", "slope", "wards", "own", "level", "scaled", "assay_centre")
    found = {name: samples.get(recipe.name(name), samples.get(name)) for name in names}
    return {name: bounded(values, 1) for name, values in found.items() if values is not None}


def of_values(values):
    pooled = {"squares": (values**2).mean(1), "equal pairs": (values[:, None] == values[..., None]).mean((1, 2))}
    return {"values": values[:, :3], "products": values[:, :1] * values[:, :4]} | pooled


def of_fit(recipe, data, post):
    one = measure_of(recipe, post)
    labels = one.labels[0]
    codes = [one.group_labels.index(label) for label in data.group]
    values = bounded(one.atoms, 4)[0][np.arange(len(labels))[:, None], labels, codes]
    samples = {name: values[0] for name, values in post.samples.items()}
    return of_sites(recipe, samples) | of_values(values) | {"ties": labels[:, :1] == labels[:, 1:4]}


def assert_rows_that_say_nothing_leave_the_prior(recipe, data):
    # A user who masks every row is told so, but the sampler can run on.
    with mock.patch.object(inputs, "require_observed_columns"):
        post = fit(recipe, data._replace(seen=~data.seen))
    predictive = Predictive(recipe.latent_values, num_samples=NUM_DRAWS)
    prior = jax.device_get(predictive(jax.random.key(recipe.seed), data.group))
    parts = [values for name, values in sorted(prior.items()) if name in ("values_mean", "values_noise")]
    values = bounded(parts or prior["values"], 2)
    assert_agree("the prior", of_fit(recipe, data, post), of_sites(recipe, prior) | of_values(values))

    one = measure_of(recipe, post)
    codes = [one.group_labels.index(label) for label in data.group]
    means = np.einsum("dgk,dkg->dg", np.exp(one.log_weights[0]), bounded(one.atoms, 4)[0])[:, codes]
    products = {"products": means[:, :1] * means[:, 1:4]}
    assert_agree("the reported measure", products, {"products": values[:, :1] * values[:, 1:4]})


def assert_at_agrees_with_numpyro(recipe, post):
    model = recipe.model()
    new = recipe.data(draw=1)
    one = measure_of(recipe, post)
    entry = (slice(None), 1) if recipe.plate == "measures" else ()
    at = one.at(*new)
    log_density = at.log_density()
    is_of_new_units = recipe.is_effect or recipe.covariates == "own"
    of_units = [recipe.name(name) for name in ("own", "effect", "effect_mean", "effect_noise")]
    samples = {name: values for name, values in post.get_samples().items() if name not in of_units}
    simulated = Predictive(model, samples)(jax.random.key(1), *new._replace(y=None))
    samples |= {name: simulated[name] for name in of_units if name in simulated}
    density, error = mean_and_error(np.exp(log_likelihood(model, samples, *new)[recipe.name("y")][entry]))
    # Only a new unit's own values are random, and then under `at` too.
    assert_near("log_density", np.exp(log_density) / density, 1.0, is_of_new_units * np.sqrt(2) * error / density)

    def statistic(rows):
        return np.cos(np.reshape(rows, (NUM_DRAWS, len(new.x), -1))[..., 0] - 0.5)

    predicted = at.predict(NUM_DRAWS)
    assert_agree("predict", {"rows": statistic(predicted)}, {"rows": statistic(simulated[recipe.name("y")][entry])})

    some, rows = new.of_units([5, 2, 6][: 1 + 2 * (recipe.seed % 3 > 0)])
    of_some = one.at(*some).log_density()
    assert_near("other rows", of_some, log_density[rows], (recipe.covariates == "own") * (error / density)[rows])


def assert_score_agrees_with_a_masked_fit(recipe, data, post):
    unit = recipe.seed % NUM_UNITS
    entry = (1,) if recipe.plate == "measures" else ()
    seen = data.seen.copy()
    seen[(*entry, data.unit == unit)] = False
    masked = fit(recipe, data._replace(seen=seen))
    by_row = log_likelihood(recipe.model(), masked.get_samples(), *data)[recipe.name("y")]
    density, error = mean_and_error(np.exp(np.asarray(by_row, float)[:, ~seen].sum(1)))

    one = measure_of(recipe, post)
    draws = with_own_sites_integrated(one._draws, "test") or one._draws
    by_draw = np.concatenate(
        [values[:, unit, -1] for _, _, values in pointwise.log_density_blocks(draws, "", left_out=True)]
    )
    inverse, of_inverse = mean_and_error(np.exp(-by_draw[: len(by_draw) // NUM_BATCHES * NUM_BATCHES]))
    assert_near("log_cpo", one.log_cpo()[unit], np.log(density), np.hypot(error / density, of_inverse / inverse))
