"""Mixtures of regressions, by a `LinearKernel` or by named atoms, and a common slope beside censored rows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import NUTS, Predictive, log_likelihood
from scipy import special, stats

import furbi_numpyro as furbi
from furbi_numpyro.prior.atoms.base import Clusters
from furbi_numpyro.prior.atoms.likelihood import Rows
from tests.integration.embedding.agreement import SHORT_RUN, assert_co_clustering, assert_moments, under_each_kernel
from tests.integration.embedding.regressions import (
    GROUP,
    NOISE,
    X,
    Y,
    common_slope,
    design_of,
    dirichlet,
    fitted,
    known_noise,
    log_marginal_of_known_noise,
    log_marginal_of_own_noise,
    named,
    own_noise,
    truth,
)
from tests.oracle import enumeration as exact

pytestmark = pytest.mark.xdist_group("regressions")

ORACLES = {
    known_noise: log_marginal_of_known_noise,
    named: log_marginal_of_known_noise,
    own_noise: log_marginal_of_own_noise,
}


@pytest.mark.parametrize("kernel", [*under_each_kernel(furbi.BlockedGibbs), pytest.param(NUTS, marks=pytest.mark.slow)])
@pytest.mark.parametrize("model", [pytest.param(known_noise, marks=pytest.mark.slow), named, own_noise])
def test_a_mixture_of_regressions_has_the_exact_posterior(model, kernel):
    post, expected = fitted(model, kernel), truth(ORACLES[model])
    assert_co_clustering(post.labels[0], expected.co_clustering)
    assert_moments(post.samples["rho"][0], expected.mean["rho"], expected.sd["rho"])


def test_the_evidence_keeps_its_digits_far_from_the_base():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(20_000), rng.normal(5.0, 1.0, 20_000)])
    y = design @ [30.0, -20.0] + rng.normal(0.0, 0.1, 20_000)
    base = furbi.MultivariateNormalBase(0.0, 400 * np.eye(2)).bind(None, None)
    group = np.zeros(len(y), np.int32)
    pair = base.conjugate(Rows(furbi.LinearKernel(design, 0.1), jnp.asarray(y), group))
    found = pair.log_evidence(Clusters(pair.summarize(group, jnp.array([[[30.01, -20.0]]]))))

    precision = design.T @ design / 0.01 + np.eye(2) / 400
    mode = np.linalg.solve(precision, design.T @ y / 0.01)
    squares = ((y - design @ mode) ** 2).sum() / 0.01 + mode @ mode / 400
    # The raw sum of squares is 1e10, which float32 would hold to no better than a thousand.
    assert found[0] == pytest.approx(-0.5 * (squares + np.linalg.slogdet(400 * precision)[1]), abs=1.0)


@pytest.mark.slow
def test_a_vague_prior_of_the_variances_gives_finite_atoms():
    prior = dirichlet(furbi.RegressionBase(0.0, np.eye(2), 0.01, 0.01))
    post = furbi.fit(
        lambda: furbi.sample("y", prior, furbi.LinearKernel(design_of(X)), group=GROUP, obs=Y), **SHORT_RUN
    )
    assert np.isfinite(post.atoms).all()


def test_named_atoms_keep_their_names_in_answers_and_in_files(tmp_path):
    post = fitted(named, furbi.BlockedGibbs)
    assert list(post.atoms) == ["level", "slope"] and "mean_atom_slope[1]" in post.summary()

    post.save(tmp_path / "fit")
    loaded = furbi.load(tmp_path / "fit")
    assert_array_equal(loaded.atoms["slope"], post.atoms["slope"])
    draws = {name: values[:3] for name, values in loaded.get_samples().items()}
    means = post.atoms["level"][0, :3][..., GROUP] + post.atoms["slope"][0, :3][..., GROUP] * X
    expected = special.logsumexp(stats.norm.logpdf(Y, means, NOISE) + post.log_weights[0, :3, 0, :, None], 1)
    assert_allclose(log_likelihood(named, draws, Y, X, GROUP)["y"], expected, atol=1e-4)


def test_a_cluster_table_shows_each_clusters_atom():
    post = fitted(named, furbi.BlockedGibbs)
    table = post.cluster_table([0, 0, 1, 1, 1])
    own = np.take_along_axis(post.atoms["slope"][0][..., GROUP], post.labels[0, :, None].astype(int), 1)[:, 0]
    # The table reads 1,000 of the draws, each the middle of sixteen.
    by_row = own[8::16].mean(0)
    assert_allclose(table.atom["slope"], [[by_row[:2].mean(), np.nan], [by_row[2], by_row[3:].mean()]], rtol=1e-4)
    assert table.to_frame()["slope"][2] == pytest.approx(by_row[2:].mean(), rel=1e-4)
    assert "level" in str(table) and "atom[2]" in str(fitted(own_noise, furbi.BlockedGibbs).cluster_table())


def test_a_shared_part_is_the_same_in_all_groups_and_a_random_effect_is_a_dict():
    base = {"level": furbi.NormalBase(0.0, 1.0, -0.9), "noise": furbi.SharedBase(dist.LogNormal())}
    prior = dirichlet(base)
    drawn = Predictive(lambda: furbi.sample("effect", prior, group=[0, 1])["noise"], num_samples=2000)(
        jax.random.key(0)
    )
    assert_array_equal(drawn["effect_atoms"][..., 0, 1], drawn["effect_atoms"][..., 1, 1])
    tied = drawn["effect_noise"][:, 0] == drawn["effect_noise"][:, 1]
    # Half of the pairs are tied, to within four standard errors.
    assert abs(tied.mean() - 0.5) < 0.045 and np.corrcoef(drawn["effect_level"][tied].T)[0, 1] < -0.85
    assert_allclose(prior.correlation(), [-0.45, 0.5], atol=1e-3)


LOWER, UPPER = np.array([-1.1, 0.9, -0.6, 0.5, -np.inf]), np.array([-1.1, np.inf, 0.4, 0.5, -0.5])


@functools.cache
def censored_fit(kernel):
    return furbi.fit(common_slope, furbi.Intervals(LOWER, UPPER), X, GROUP, sampler=kernel, **SHORT_RUN)


@pytest.mark.parametrize("kernel", [*under_each_kernel(furbi.BlockedGibbs), pytest.param(NUTS, marks=pytest.mark.slow)])
def test_censored_rows_with_an_offset_have_the_exact_posterior(kernel):
    def oracle(slope):
        def log_likelihood(row, atom):
            lower, upper = ((ends[int(row)] - slope * X[int(row)] - atom) / NOISE for ends in (LOWER, UPPER))
            if LOWER[int(row)] == UPPER[int(row)]:
                return stats.norm.logpdf(lower) - np.log(NOISE)
            return np.log(special.ndtr(upper) - special.ndtr(lower) + 1e-300)

        return exact.pitman_yor(1.0, 0.0), exact.copula(log_likelihood, stats.norm(), -0.7)

    expected = exact.posterior(oracle, np.arange(5), GROUP, slope=exact.grid(stats.norm(), 40))
    post = censored_fit(kernel)
    assert_co_clustering(post.labels[0], expected.co_clustering)
    assert_moments(post.samples["slope"][0], expected.mean["slope"], expected.sd["slope"])


def test_censored_rows_with_an_offset_are_imputed_checked_and_scored():
    post = censored_fit(furbi.BlockedGibbs)
    filled = post.impute()
    assert_array_equal(filled.missing, LOWER < UPPER)
    assert ((filled.draws >= LOWER - 1e-6) & (filled.draws <= UPPER + 1e-6)).all()

    exact_bars, imputed_bars = furbi.plots.predictive_check(post).containers
    assert (sum(exact_bars.datavalues), sum(imputed_bars.datavalues)) == pytest.approx((2, 3))

    new = post.at(furbi.Intervals([0.0], [1.0]), np.array([2.0]), np.array([1]))
    assert_allclose(np.exp(new.log_density()), np.diff(new.cdf([0.0, 1.0]).mean)[0], rtol=1e-3)


@pytest.mark.parametrize(
    ("base", "likelihood", "message"),
    [
        (furbi.NormalBase(0.0, 1.0), furbi.LinearKernel(design_of(X), 1.0), "does not suit a `design` of 2 columns"),
        (furbi.MultivariateNormalBase(0.0, np.eye(2)), furbi.LinearKernel(design_of(X)), "use a RegressionBase"),
        (furbi.MultivariateNormalBase(0.0, np.eye(2)), furbi.LinearKernel(design_of(X[:4]), 1.0), "`group` has 5 rows"),
        (furbi.MultivariateNormalBase(0.0, np.eye(3)), furbi.LinearKernel(design_of(X)), "use a RegressionBase"),
        (furbi.RegressionBase(0.0, np.eye(1), 2.0, 1.0), furbi.LinearKernel(design_of(X), 1.0), "does not suit"),
        (furbi.NormalBase(0.0, 1.0), furbi.NormalKernel(1.0, offset=X[:2]), r"`offset` has shape \(2,\)"),
        ({"a": furbi.NormalBase(0.0, 1.0)}, furbi.NormalKernel(1.0), "a function of the named parts"),
        ({"a": furbi.NormalBase(0.0, 1.0)}, None, "cannot be the atoms of a dict"),
        ({"a": {"b": furbi.NormalBase(0.0, 1.0)}}, None, "'a' is itself a dict"),
        ({"a": 1.0}, None, "part 'a': `base` must be"),
    ],
)
def test_parts_that_do_not_suit_each_other_are_refused(base, likelihood, message):
    with pytest.raises(ValueError, match=message):
        furbi.fit(lambda: furbi.sample("y", dirichlet(base), likelihood, group=GROUP, obs=Y))


def test_a_missing_covariate_is_refused():
    with pytest.raises(ValueError, match="`offset` must be finite"):
        furbi.fit(common_slope, Y, np.where(GROUP, X, np.nan), GROUP)
