import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import furbi_numpyro as furbi
from furbi_numpyro.posterior import chunks
from furbi_numpyro.posterior.assembly import from_samples
from furbi_numpyro.posterior.encoding import Identity
from furbi_numpyro.posterior.files import to_fields
from furbi_numpyro.posterior.interface import Posterior, compare
from furbi_numpyro.prior.atoms.normal.normal_kernel import NormalKernel
from furbi_numpyro.sites.model.info import inspect_model
from tests.posterior.builders import (
    KINDS,
    ROWS,
    Replayed,
    build,
    edited,
    exact,
    exact_log_cpo,
    fixed,
    random_draws,
    with_callable,
    with_units,
)


@pytest.mark.parametrize("kind", KINDS)
def test_log_cpo_is_the_harmonic_mean_of_the_mixture_density(kind):
    draws = random_draws(kind)
    assert_allclose(Posterior(draws).log_cpo(), exact_log_cpo(draws), atol=1e-4)


def test_without_labels_no_atoms_are_averaged():
    draws = random_draws(labels=None)
    plain = -np.log(np.mean(1 / exact(draws, draws.rows.obs, draws.rows.group), 0))
    assert_allclose(Posterior(draws).log_cpo(), plain, atol=1e-4)


def test_log_cpo_is_the_leave_one_out_density_of_a_conjugate_model():
    y, size = np.array([0.3, -0.5, 0.8, 0.1, -0.2, 0.6]), 20_000
    mean = np.random.default_rng(0).normal(y.sum() / 7, 7**-0.5, (1, size, 1, 1))
    post = Posterior(build(np.zeros((1, size, 1, 1)), mean, y, noise_scale=np.ones((1, 1, 1))))
    inverse = 1 / stats.norm.pdf(y, mean.reshape(-1, 1))
    error = inverse.std(0) / inverse.mean(0) / np.sqrt(size)
    assert np.all(np.abs(post.log_cpo() - stats.norm.logpdf(y, (y.sum() - y) / 6, np.sqrt(7 / 6))) < 4 * error)


def test_scores_streamed_in_small_blocks_match_the_formulas(monkeypatch):
    monkeypatch.setattr(chunks, "MOST_ROWS", 2)
    monkeypatch.setattr(chunks, "BLOCK_SIZE", 95)
    draws = random_draws()
    scores, log_cpo, density = (
        Posterior(draws).scores(),
        exact_log_cpo(draws),
        exact(draws, draws.rows.obs, draws.rows.group),
    )
    waic = -2 * (np.log(density.mean(0)) - np.log(density).var(0, ddof=1))
    assert_allclose(
        [scores.alcpo, scores.mlcpo, scores.lpml], [log_cpo.mean(), np.median(log_cpo), log_cpo.sum()], 1e-5
    )
    assert_allclose(
        [scores.alcpo_se, scores.waic, scores.waic_se], [stats.sem(log_cpo), waic.sum(), ROWS * stats.sem(waic)], 1e-4
    )
    assert f"{scores.lpml:.2f}" in str(scores)


def test_the_error_of_the_median_has_its_asymptotic_size():
    y = np.random.default_rng(0).normal(size=20_000)
    scores = Posterior(fixed([[1.0]], [[0.0]], y, num_draws=1)).scores()
    # The log density is -chi2 / 2 plus a constant. Some 280 spacings enter the estimate, for an error of 6%.
    assert_allclose(scores.mlcpo_se, 0.25 / (stats.chi2(1).pdf(stats.chi2(1).median()) * np.sqrt(len(y))), rtol=0.25)


def test_masked_and_empty_rows_are_left_out():
    draws = random_draws(observed=np.arange(ROWS) != 0)
    expected = exact_log_cpo(draws)[2:]
    draws.rows.obs[:2] = 1e30, np.nan
    post = Posterior(draws)
    assert_allclose(post.log_cpo(), [0, 0, *expected], rtol=1e-5)
    assert_allclose([post.scores().alcpo, post.scores().num_rows], [expected.mean(), ROWS - 2], rtol=1e-5)


def test_only_observed_entries_bring_a_jacobian():
    draws = with_units(random_draws("covariance"))
    jacobian = ~np.isnan(draws.rows.obs) @ np.log(draws.encoding.scale)
    assert_allclose(Posterior(draws).log_cpo(), exact_log_cpo(draws) - jacobian, atol=1e-4)


def test_a_row_far_from_every_cluster_keeps_its_digits():
    post = Posterior(fixed([[1.0]], [[0.0]], [500.0, 500.0], num_draws=3))
    assert_allclose(post.log_cpo(), stats.norm.logpdf(500), rtol=1e-6)


def test_each_row_keeps_its_own_scale(monkeypatch):
    monkeypatch.setattr(chunks, "MOST_ROWS", 2)
    y, scale = np.array([0.5, -1.0, 2.0]), np.array([1.0, 2.0, 3.0])
    draws = edited(fixed([[1.0]], [[0.0]], y, num_draws=2), noise_scale=scale[None, None])
    assert_allclose(Posterior(draws).log_cpo(), stats.norm.logpdf(y, 0, scale), rtol=1e-5)


def test_covariates_in_the_likelihood_and_in_the_rows_agree(monkeypatch):
    monkeypatch.setattr(chunks, "MOST_ROWS", 2)
    draws, x = random_draws(noise_scale=np.ones((1, 1, 1))), np.linspace(-1, 1, ROWS)
    shifted = with_callable(draws, lambda atom, sample: dist.Normal(atom + sample["rho"] * x))
    replay = Replayed(lambda sample: (draws.rows.obs - sample["rho"] * x, NormalKernel(1.0)))
    residual = edited(draws, obs=None, replay=replay)
    means = draws.measure.atoms[..., draws.rows.group] + (draws.sites.samples["rho"][..., None] * x)[:, :, None]
    for fit in (shifted, residual):
        assert_allclose(
            Posterior(fit).log_cpo(), exact_log_cpo(draws, stats.norm.pdf(draws.rows.obs, means)), rtol=1e-5
        )


def test_compare_ranks_fits_with_errors_of_the_differences():
    fits = {seed: random_draws(seed=seed) for seed in range(3)}
    log_cpo = {seed: exact_log_cpo(draws) for seed, draws in fits.items()}
    table = compare({seed: Posterior(draws) for seed, draws in fits.items()})
    best, _, worst = order = sorted(fits, key=lambda seed: -log_cpo[seed].sum())
    difference = log_cpo[worst] - log_cpo[best]
    assert list(table) == order
    assert table[best]["lpml_diff"] == table[best]["waic_diff_se"] == 0
    assert_allclose(
        [table[worst]["lpml_diff"], table[worst]["lpml_diff_se"]],
        [difference.sum(), ROWS * stats.sem(difference)],
        1e-3,
    )


def test_a_standardised_fit_can_be_compared_with_a_plain_one():
    standard = with_units(random_draws(), shift=3.0, scale=2.0)
    atoms, obs = 3 + 2 * standard.measure.atoms, (3 + 2 * standard.rows.obs).astype(np.float32)
    plain = edited(
        standard, encoding=Identity(), atoms=atoms, obs=obs, noise_scale=2 * to_fields(standard)["noise_scale"]
    )
    table = compare({"standard": Posterior(standard), "plain": Posterior(plain)})
    assert_allclose(table["plain"]["lpml"], table["standard"]["lpml"], rtol=1e-5)


def test_compare_refuses_other_data():
    draws = with_units(random_draws())
    others = {
        "first in row 3": edited(draws, obs=draws.rows.obs + 0.01 * (np.arange(ROWS) == 3)),
        "7 and 6 rows": edited(draws, obs=draws.rows.obs[1:], group=draws.rows.group[1:]),
        "row 2 is observed in only one": edited(draws, observed=np.arange(ROWS) != 2),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            compare({"a": Posterior(draws), "b": Posterior(other)})


def test_intervals_that_depend_on_a_site_are_scored_in_each_draw():
    def model(lower):
        shift = numpyro.sample("shift", dist.Normal())
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0, 0.5))
        obs = furbi.Intervals(lower - shift, lower + 0.5 - shift)
        furbi.sample("y", prior, furbi.NormalKernel(1.0), group=np.arange(3) % 2, obs=obs, truncation=30)

    lower = np.array([-1.0, 0.0, 1.5])
    info = inspect_model(model, (lower,), {})

    @jax.jit
    def from_prior():
        trace = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(lower)
        return {name: site["value"][None, None] for name, site in trace.items() if site.get("is_observed") is False}

    post = Posterior(from_samples(info, "y", "NUTS", from_prior()))
    ends = (lower - post.samples["shift"].item())[:, None, None] + [0.0, 0.5]
    by_atom = np.diff(stats.norm.cdf(ends - post.atoms[0, 0].T[np.arange(3) % 2, :, None]))[..., 0]
    assert_allclose(post.log_cpo(), np.log(by_atom @ np.exp(post.log_weights[0, 0, 0])), rtol=1e-3)


def test_a_few_empty_atoms_take_the_weight_of_all_and_the_rows_keep_theirs():
    rng = np.random.default_rng(0)
    log_weights = np.log(rng.dirichlet(np.ones(12), (2, 5, 2)))
    whole = build(
        log_weights, rng.normal(size=(2, 5, 12, 2)), np.zeros(4), labels=rng.integers(12, size=(2, 5, 4))
    ).measure
    few = whole.with_few_empty_atoms(2)
    assert few.num_atoms == 6
    assert_allclose(np.exp(few.log_weights).sum(-1), 1, rtol=1e-5)
    for part in (lambda measure: measure.atoms[..., 1]), (lambda measure: measure.log_weights[:, :, 1]):
        assert_allclose(*(np.take_along_axis(part(each), each.labels, 2) for each in (few, whole)))
