"""Two different computations are never taken for one, and a model computes under `fit` what it does under NumPyro."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS
from scipy import stats

import furbi_numpyro as furbi
from furbi_numpyro.prior.weights.truncation import default_truncation
from furbi_numpyro.run.compile import _settings
from furbi_numpyro.sites.model import identity
from furbi_numpyro.sites.model.info import inspect_model

RNG = np.random.default_rng(0)
GROUP, Y, X, INCOME = np.arange(40) % 2, RNG.normal(size=40), RNG.normal(size=40), RNG.integers(20_000, 150_000, 40)
SETTING = {"value": 1.0}


def rows(y, likelihood=None, base=None, levy=None):
    prior = furbi.NFuRBI(furbi.EqualJumps(levy or furbi.GammaProcess(1.0)), base or furbi.NormalBase(0.0, 1.0, 0.5))
    furbi.sample("y", prior, likelihood or furbi.NormalKernel(0.3), group=GROUP, obs=y)


class Intensity(furbi.LevyIntensity):
    def log_intensity(self, log_jump):
        return jnp.log(SETTING["value"]) - jnp.exp(log_jump)


class Tilted(dist.Laplace):
    def log_prob(self, value):
        return super().log_prob(value) * SETTING["value"]


def gated(y):
    used = numpyro.sample("used", dist.Bernoulli(1e-4))
    rows(y - used * X * SETTING["value"])


def two_sites():
    return jnp.stack([numpyro.sample(name, dist.Normal()) for name in "ab"])


READ_A_SETTING = {
    "intensity": lambda y: rows(y, levy=Intensity()),
    "base's density": lambda y: rows(y, base=Tilted().expand([2])),
    "kind of base": lambda y: rows(y, base=(dist.Laplace if SETTING["value"] == 1 else dist.Cauchy)().expand([2])),
    "copula's marginal": lambda y: rows(
        y, base=furbi.CopulaBase((dist.Laplace if SETTING["value"] == 1 else dist.Cauchy)())
    ),
    "slope of the atom": lambda y: rows(y, lambda atom: dist.Normal(SETTING["value"] * atom)),
    "order of two sites": lambda y: rows(
        y - np.c_[X, 0 * X + 1][:, :: 1 if SETTING["value"] == 1 else -1] @ two_sites()
    ),
    "impossible side": lambda y: (
        numpyro.factor("side", jnp.where(two_sites()[0] * (SETTING["value"] - 1.5) > 0, 0.0, -jnp.inf)),
        rows(y),
    ),
    "term behind an indicator": gated,
    "deterministic site": lambda y: (numpyro.deterministic("kept", SETTING["value"]), rows(y)),
}


@pytest.mark.parametrize("model", READ_A_SETTING.values(), ids=READ_A_SETTING)
def test_programs_and_checkpoints_see_every_change_of_the_density(model, monkeypatch):
    def identities():
        info = inspect_model(model, (Y,), {})
        return info.fingerprint, identity.signature(info.call, info.data)

    (program, numbers), (same_program, same_numbers) = identities(), identities()
    monkeypatch.setitem(SETTING, "value", 2.0)
    other_program, other_numbers = identities()
    assert program == same_program != other_program
    assert identity.agree(numbers, same_numbers) and not identity.agree(numbers, other_numbers)


def test_closed_forms_and_truncations_follow_a_changed_formula(monkeypatch):
    prior = furbi.NFuRBI(furbi.EqualJumps(Intensity()), furbi.NormalBase(0.0, 1.0))
    assert prior.tie_probability() == pytest.approx(1 / 2, abs=1e-4)
    small = default_truncation(prior.weights, 1000, 2)
    monkeypatch.setitem(SETTING, "value", 9.0)
    assert prior.tie_probability() == pytest.approx(1 / 10, abs=1e-4)
    assert default_truncation(prior.weights, 1000, 2) > 2 * small


def test_inner_kernels_are_told_apart_by_their_settings():
    first, same, other = (_settings(NUTS(lambda: None, step_size=size)) for size in (0.1, 0.1, 0.2))
    assert first == same != other


def regression(y, x, covariate=lambda x: x, width=5.0):
    rows(y - numpyro.sample("slope", dist.Normal(0.0, width)) * covariate(x))


@pytest.mark.parametrize(
    ("covariate", "x", "stays_in_numpy"),
    [
        (lambda x: x**2 / 1e10, INCOME, True),
        (lambda x: x * x[0] / 1e10 + x.max() ** 2 / 1e10, INCOME, True),
        (lambda x: x / x.dot(x), INCOME, True),
        (lambda x: (x * 1000).astype(np.int32).cumsum() / 1e9, INCOME, True),
        (lambda x: (x * 1e5).astype(int) % 7, INCOME * 1.0, True),
        (lambda x: x**9 / 1e45, INCOME * 1.0, True),
        (lambda x: (x + 1e9) - 1e9, X, True),
        (lambda x: x / ((x**2).mean() - x.mean() ** 2), 1e4 + 3 * X, True),
        (lambda x: x.cumsum() / 100, np.full(40, 9, np.int8), True),
        (lambda x: x.take(1) ** 2 / 1e10, INCOME + 50_000, True),
        (lambda x: (x / x.std(0))[:, 0], stats.zscore(np.c_[X, Y]), False),
        (lambda x: x + (1 - x) - 1, X, False),
        (lambda x: (x - x.mean()) / x.std(), INCOME, False),
        (lambda x: x - x.mean(), X - X.mean(), False),
        (lambda x: (x // 1000) ** 2 / 1e4 + (x > 50_000), INCOME, False),
    ],
)
def test_arguments_are_traced_only_where_that_changes_nothing(covariate, x, stays_in_numpy):
    info = inspect_model(partial(regression, covariate=covariate), (Y, x), {})
    assert (not info.data) == stays_in_numpy == info.needs_64_bits


def test_a_likelihood_is_watched_for_overflow_too():
    assert inspect_model(
        lambda y, x: rows(y, lambda atom: dist.Normal(atom + x**2 / 1e10)), (Y, INCOME), {}
    ).needs_64_bits


@pytest.mark.slow
def test_fit_many_fits_apart_a_data_set_that_would_overflow():
    datasets = [(2 * income**2 / 1e10 + 0.3 * Y, income) for income in (INCOME // 4, INCOME)]
    with pytest.warns(UserWarning, match=r"for 1 of the data sets .* 64 bits"):
        posts = furbi.fit_many(partial(regression, covariate=lambda x: x**2 / 1e10), datasets, progress_bar=False)
    for post in posts:
        assert abs(post.samples["slope"].mean() - 2) < 4 * post.samples["slope"].std()
    assert posts[1].samples["slope"].std() < 0.15


def test_a_constant_that_is_traced_in_a_later_run_is_compared():
    call = inspect_model(partial(regression, covariate=lambda x: x**2 / 1e10), (Y, INCOME), {}).call
    holds = jax.jit(lambda y: call.holds_constants((y, INCOME), {}))
    assert holds(Y) and not holds(Y + 3)


def test_a_squared_income_and_an_inner_kernel_of_another_model_give_the_right_slope():
    model = partial(regression, covariate=lambda x: x**2 / 1e10)
    sampler = partial(furbi.BlockedGibbs, inner_kernel=NUTS(partial(model, width=0.001)))
    y = 2 * INCOME**2 / 1e10 + 0.3 * Y
    slope = furbi.fit(model, y, INCOME, sampler=sampler, num_warmup=200, num_samples=400, progress_bar=False).samples
    assert abs(slope["slope"].mean() - 2) < 4 * slope["slope"].std() < 0.6
