"""`MCMC.run` after a warm-up on other arguments gives the posterior of the present ones, or says why it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC

import furbi_numpyro as furbi
from furbi_numpyro.run.new_arguments import checksum
from tests.integration.embedding.agreement import assert_co_clustering
from tests.oracle import enumeration as exact

Y = np.array([1.9, 2.4, 2.1, -0.7, -2.1])
GROUP = np.array([0, 0, 1, 1, 1])
ONE_GROUP = np.zeros(5, int)
SLOW = pytest.mark.slow
ORACLE = exact.additive(exact.gamma(1.0), 0.5), exact.normal(0.0, 2.0, -0.5, 1.0)


def model(y, group):
    prior = furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(1.0), 0.5), furbi.NormalBase(0.0, 2.0, -0.5))
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)


def continued(model, first, second, num_samples=20, kernel=furbi.BlockedGibbs, **options):
    mcmc = MCMC(kernel(model), num_warmup=50, num_samples=num_samples, progress_bar=False, **options)
    mcmc.warmup(jax.random.key(0), *first)
    mcmc.run(jax.random.key(1), *second)
    return furbi.Posterior.from_mcmc(mcmc, *second)


@pytest.mark.parametrize(
    "options",
    [
        {"jit_model_args": True},
        pytest.param({}, marks=SLOW),
        pytest.param({"num_chains": 2, "chain_method": "vectorized", "kernel": furbi.MarginalGibbs}, marks=SLOW),
    ],
)
def test_a_group_that_had_no_rows_in_the_warm_up_gets_its_posterior(options):
    post = continued(model, (Y, ONE_GROUP), (Y, GROUP), 16_000, **options)
    assert_co_clustering(post.labels[-1], exact.posterior(lambda: ORACLE, Y, GROUP).co_clustering)


def direct(y, group):
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.SharedBase(furbi.NormalBase(0.0, 2.0)))
    furbi.sample("y", prior, group=group, obs=y)


@SLOW
def test_rows_that_are_observed_directly_become_the_atoms():
    post = continued(direct, (np.ones(5), GROUP), (Y, GROUP), jit_model_args=True)
    atoms = np.take_along_axis(post.atoms[0, :, :, 0], post.labels[0].astype(int), 1)
    np.testing.assert_allclose(atoms, np.tile(Y, (20, 1)), rtol=1e-6)
    with pytest.raises(ValueError, match="need more than the truncation of 3 atoms"):
        continued(
            direct,
            (np.ones(5), GROUP),
            (Y, GROUP),
            kernel=lambda model: furbi.BlockedGibbs(model, 3),
            jit_model_args=True,
        )


@SLOW
def test_a_state_with_no_density_starts_again():
    def bounded(y, group, most):
        shift = numpyro.sample("shift", dist.DiscreteUniform(most - 1, most))
        prior = furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(1.0), 1.0), furbi.NormalBase(0.0, 2.0))
        within = furbi.Intervals(jnp.floor(y), jnp.floor(y) + 1)
        furbi.sample("y", prior, furbi.NormalKernel(1.0 + 0.01 * shift), group=group, obs=within)

    post = continued(bounded, (0 * Y, ONE_GROUP, np.array(1)), (Y, GROUP, np.array(90)), jit_model_args=True)
    assert set(post.samples["shift"].ravel()) <= {89, 90}
    # With z = 1 the groups share no atom.
    assert (post.labels[..., :2, None] != post.labels[..., None, 2:]).all()


@SLOW
def test_more_missing_entries_need_another_program():
    def table(y):
        base = furbi.SharedBase(furbi.NormalInverseWishartBase(0.0, 1.0, 5.0, np.eye(2)))
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), base)
        furbi.sample("y", prior, furbi.NormalKernel(), group=GROUP, obs=y)

    whole = np.c_[Y, -Y]
    holed = np.where(np.eye(5, 2), np.nan, whole)
    assert np.isfinite(continued(table, (whole,), (holed,)).atoms).all()
    with pytest.raises(ValueError, match=r"more missing entries .* `warmup`"):
        continued(table, (whole,), (holed,), jit_model_args=True)


def test_other_shapes_and_unknown_groups_are_refused():
    kernel = furbi.BlockedGibbs(model)
    state = jax.eval_shape(lambda: kernel.init(jax.random.key(0), 10, None, (Y, GROUP)))
    with pytest.raises(ValueError, match=r"rows in `group` 4, but the state .* has 5"):
        jax.eval_shape(lambda state, *args: kernel.sample(state, args, {}), state, Y[:4], GROUP[:4])
    with pytest.raises(ValueError, match="group"):
        jax.eval_shape(lambda state: kernel.sample(state, (Y, GROUP + 1), {}), state)


def test_a_checksum_sees_order_and_not_tracing():
    data = [Y, GROUP, GROUP > 0]
    assert checksum(data, "ab" * 8) == jax.jit(lambda data: checksum(data, "ab" * 8))(data)
    others = [[Y[::-1], *data[1:]], [Y, 1 - GROUP, data[2]], [*data[:2], ~data[2]], data]
    assert len({int(checksum(each, "ab" * 8)) for each in others}) == 4
