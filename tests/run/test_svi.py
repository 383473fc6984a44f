"""`fit_svi` against posteriors that are known, and what it refuses.

SVI has no Monte Carlo error to derive a tolerance from. Where the guide's family holds the posterior, a mean must be
within one posterior standard deviation, and a standard deviation within a quarter of itself.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from scipy import special, stats

import furbi_numpyro as furbi
from furbi_numpyro.run.svi.guide import Density
from furbi_numpyro.sites.model.info import inspect_model

Y, X, GROUP = np.linspace(-2.0, 2.0, 12), np.linspace(0.0, 1.0, 12), np.arange(12) % 2


def dirichlet(corr=0.0, theta=1.0):
    return furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(theta)), furbi.NormalBase(0.0, 4.0, corr))


def learned_rho(y, group):
    rho = numpyro.sample("rho", dist.Uniform(-1.0, 1.0))
    numpyro.deterministic("shared_variance", rho**2)
    furbi.sample("y", dirichlet(rho, 0.3), furbi.NormalKernel(1.0), group=group, obs=y)


def assert_close(draws, mean, sd):
    assert abs(draws.mean() - mean) < sd
    assert draws.std() == pytest.approx(sd, rel=0.25)


@pytest.mark.slow
def test_it_links_opposite_clusters_and_leaves_rho_its_spread():
    rng, means = np.random.default_rng(0), np.array([[-6.0, 2.0], [5.0, -7.0]])
    group, cluster = np.tile([0, 1], 300), np.repeat([0, 1], [450, 150])
    y = rng.normal(means[cluster, group])
    post = furbi.fit_svi(learned_rho, y, group, optimizer=optax.adabelief(0.03, b2=0.95), progress_bar=False)

    assert np.mean(post.partition() == cluster) > 0.99
    rho, centres = (
        np.linspace(-0.999, 0.999, 500),
        [[y[(cluster == k) & (group == g)].mean() for g in (0, 1)] for k in (0, 1)],
    )
    odds = [stats.multivariate_normal.pdf(centres, cov=16 * np.array([[1, r], [r, 1]])).prod() for r in rho]
    mean = np.average(rho, weights=odds)
    assert_close(post.samples["rho"], mean, np.sqrt(np.average((rho - mean) ** 2, weights=odds)))
    assert_close(post.atoms[0, np.arange(1000), post.labels[0, :, 0], 0], centres[0][0], 1 / 15)
    np.testing.assert_allclose(post.samples["shared_variance"], post.samples["rho"] ** 2, rtol=1e-5)


def test_minibatches_follow_covariates_masks_and_the_other_sites():
    rng, num_rows = np.random.default_rng(1), 4000
    x, group, cluster = rng.normal(size=num_rows), rng.integers(2, size=num_rows), rng.uniform(size=num_rows) < 0.25
    y, other = rng.normal(np.where(cluster, 6.0, -4.0) + 0.7 * x), rng.normal(1.0, 1.0, num_rows)
    kept = np.arange(num_rows) % 4 > 0

    def model(y, x, other, group, kept):
        slope = numpyro.sample("slope", dist.Normal())
        # The prior, the rows and the single survey each weigh as much, and a minibatch must not change that.
        level = numpyro.sample("level", dist.Normal(0.0, len(y) ** -0.5))
        numpyro.sample("survey", dist.Normal(level, num_rows**-0.5), obs=5.0)
        with numpyro.plate("rows", len(y)):
            numpyro.sample("other", dist.Normal(level), obs=other)
            with numpyro.handlers.mask(mask=kept):
                furbi.sample("y", dirichlet(), lambda atom: dist.Normal(atom + slope * x), group=group, obs=y)

    args = np.where(kept, y, 30.0), x, other, group, kept
    post = furbi.fit_svi(model, *args, batch_size=128, num_restarts=2, num_samples=400, progress_bar=False)
    design = np.c_[x, np.eye(4)[2 * cluster + group]][kept]
    covariance = np.linalg.inv(design.T @ design + np.diag([1.0, *[1 / 16] * 4]))
    assert_close(post.samples["slope"], (covariance @ design.T @ y[kept])[0], np.sqrt(covariance[0, 0]))
    assert_close(post.samples["level"], (other.mean() + 5) / 3, (3 * num_rows) ** -0.5)


def test_it_warns_if_it_has_not_converged():
    with pytest.warns(UserWarning, match="had not converged after 500 steps"):
        furbi.fit_svi(learned_rho, Y, GROUP, max_steps=500, num_restarts=1, num_samples=10)


@pytest.mark.slow
def test_the_seed_decides_the_draws():
    first, again, other = (furbi.fit_svi(learned_rho, Y, GROUP, seed=seed, num_restarts=1) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first.atoms, again.atoms)
    assert not np.array_equal(first.atoms, other.atoms)


@pytest.mark.slow
@pytest.mark.parametrize(
    "weights",
    [
        furbi.Additive(furbi.GeneralizedGammaProcess(0.5, 0.2), 1.0),
        furbi.Hierarchical(1.0, 1.0),
        furbi.Compound(0.5, 2.0),
    ],
    ids=lambda weights: type(weights).__name__,
)
def test_other_weights_recover_the_densities_of_incomplete_rows(weights):
    rng, group = np.random.default_rng(2), np.arange(2000) % 2
    share, means = np.array([0.3, 0.6]), np.array([[-3.0, 2.0], [3.0, -2.0]])
    y = rng.normal(means[(rng.uniform(size=2000) < share[group]).astype(int)])
    y[::10, 1] = np.nan

    def model(y, group):
        base = furbi.NormalInverseWishartBase(0.0, 0.1, 5.0, 2 * np.eye(2), 0.5)
        furbi.sample("y", furbi.NFuRBI(weights, base), furbi.NormalKernel(), group=group, obs=y, truncation=16)

    post = furbi.fit_svi(model, y, group, batch_size=128, num_restarts=3, num_samples=100, progress_bar=False)
    grid = np.arange(-4.0, 5.0)
    for code in (0, 1):
        expected = special.ndtr(grid[:, None] - means[:, 0]) @ [1 - share[code], share[code]]
        # A share of 1,000 rows has a standard error of 0.016.
        assert post.cdf(grid, code, columns=0).mean == pytest.approx(expected, abs=0.05)


def test_centring_atoms_changes_the_density_only_by_its_jacobian():
    info = inspect_model(learned_rho, (Y, GROUP), {})
    density, rng = Density(info), np.random.default_rng(0)
    point = {name: rng.normal(size=x.shape) for name, x in jax.jit(density.centre)(info.data)[0].items()}
    scales, loose = jax.tree.map(np.zeros_like, point), {"y": np.zeros(len(point["y_atoms"]), bool)}
    moved, centred = jax.device_get(jax.jit(density.recentre)(info.data, point, scales, loose))
    log_joint = jax.jit(density.log_joint)
    change = log_joint(info.data, moved, centred, None) - log_joint(info.data, point, loose, None)
    assert centred["y"].any()
    assert float(change) == pytest.approx(
        -centred["y"].sum() * np.log1p(-(np.tanh(point["rho"] / 2) ** 2)) / 2, abs=1e-3
    )


def latent(y, x, group):
    numpyro.sample("y", dist.Normal(furbi.sample("effect", dirichlet(), group=group)), obs=y)


def direct(y, x, group):
    furbi.sample("y", dirichlet(), group=group, obs=y)


def discrete(y, x, group):
    furbi.sample(
        "y", dirichlet(), furbi.NormalKernel(1.0 + numpyro.sample("wide", dist.Bernoulli(0.5))), group=group, obs=y
    )


def closes_over_covariates(y, x, group):
    furbi.sample("y", dirichlet(), lambda atom: dist.Normal(atom + X), group=group, obs=y)


def closes_over_rows(y, x, group):
    furbi.sample("y", dirichlet(), furbi.NormalKernel(1.0), group=GROUP, obs=Y)


def centres_its_rows(y, x, group):
    furbi.sample("y", dirichlet(), furbi.NormalKernel(1.0), group=group, obs=y - jnp.mean(y))


def has_a_latent_value_by_row(y, x, group):
    offset = numpyro.sample("offset", dist.Normal(x).to_event(1))
    furbi.sample("y", dirichlet(), furbi.NormalKernel(1.0), group=group, obs=y - offset)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (latent, "site 'effect' has no likelihood"),
        (direct, "site 'y' has no likelihood"),
        (discrete, "site 'wide' is discrete"),
        (closes_over_covariates, "does not run on a minibatch"),
        (closes_over_rows, "not among the model's arguments"),
        (centres_its_rows, "another density in a minibatch"),
        (has_a_latent_value_by_row, "site 'offset' has a latent value for each row"),
    ],
)
def test_models_that_it_would_fit_wrongly_are_refused(model, cause):
    with pytest.raises(ValueError, match=cause):
        furbi.fit_svi(model, Y, X, GROUP, batch_size=4)


@pytest.mark.parametrize(
    "option", [{"optimizer": numpyro.optim.Adam(0.1)}, {"batch_size": 0}, {"num_restarts": 0}, {"tolerance": -1.0}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` must be"):
        furbi.fit_svi(learned_rho, Y, GROUP, **option)
