"""What happens when the atoms run out, and when a kernel is given weights that it cannot take."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import furbi_numpyro as furbi
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.weights.truncation import default_truncation
from tests.correctness import monte_carlo
from tests.correctness.cases import GROUP, SCALARS
from tests.correctness.runs import BLOCKED, MARGINAL, SERIES, fit
from tests.oracle import enumeration as exact


def mixture(weights, scale=1.3):
    def model(y, group):
        prior = furbi.NFuRBI(weights, furbi.NormalBase(0.0, scale, -0.8))
        furbi.sample("y", prior, furbi.NormalKernel(0.8), group=group, obs=y)

    return model


def dirichlet(theta):
    return furbi.EqualJumps(furbi.GammaProcess(theta))


@pytest.mark.parametrize("kernel", [SERIES, pytest.param(BLOCKED, marks=pytest.mark.slow)])
def test_a_small_truncation_warns_by_name(kernel):
    with pytest.warns(UserWarning, match=r"fit of 'y' needs more than its truncation of 4 atoms.*truncation=8"):
        post = fit(mixture(dirichlet(3.0)), SCALARS, GROUP, sampler=partial(kernel, truncation=4), num_samples=500)
    assert post.log_weights.shape[-1] == 4
    assert any("truncation of 4" in warning for warning in post.summary().warnings)


def test_a_full_marginal_table_is_counted_and_leaves_the_posterior_of_the_partitions_that_fit():
    with pytest.warns(UserWarning, match="truncation of 3 atoms"):
        post = fit(mixture(dirichlet(2.0)), SCALARS, GROUP, sampler=partial(MARGINAL, truncation=3))
    labels, num_clusters, counted = post.labels[0], post.num_clusters[0], post._draws.run.truncation_error[0]

    # The last row to be seated certainly found the table full if the others alone fill it.
    filled = (np.diff(np.sort(labels[:, :-1]), axis=1) > 0).sum(1) == 2
    assert filled.any()
    assert counted[filled].all()
    assert not counted.all()

    truth = exact.posterior((exact.equal_jumps(exact.gamma(2.0)), exact.normal(0.0, 1.3, -0.8, 0.8)), SCALARS, GROUP)
    chances = truth.probabilities * (truth.labels.max(1) < 3)
    chances /= chances.sum()
    restricted = SimpleNamespace(
        co_clustering=np.tensordot(chances, truth.labels[:, :, None] == truth.labels[:, None], 1),
        num_clusters_pmf=np.bincount(truth.labels.max(1), chances),
    )
    monte_carlo.assert_partitions(labels, num_clusters, restricted)


def test_the_default_truncation_allows_for_the_mass_of_many_small_groups():
    # Six single rows have a bias of 0.02 in the law of their clusters with 24 atoms, and of 0.007 with 32.
    assert default_truncation(furbi.Additive(furbi.GammaProcess(3.0), 0.4), 6, 6) >= 40


@pytest.mark.parametrize("kernel", [None, *(pytest.param(k, marks=pytest.mark.slow) for k in (MARGINAL, SERIES))])
def test_fit_grows_a_default_truncation(kernel):
    # The prior expects so few clusters that the default holds 16 atoms; the data have 20 clusters.
    block = np.repeat(np.arange(20), 10)
    y = np.random.default_rng(0).normal(12.0 * (block - 9.5), 0.8)
    post = fit(mixture(dirichlet(0.1), 70.0), y, np.zeros_like(block), sampler=kernel, num_warmup=2000, num_samples=400)
    assert post.log_weights.shape[-1] == 32
    np.testing.assert_array_equal(post.co_clustering() > 0.5, block[:, None] == block)


@pytest.mark.parametrize(
    ("kernel", "weights", "able"),
    [
        (BLOCKED, lambda: furbi.EqualJumps(furbi.StableProcess(0.4)), "MarginalGibbs or FergusonKlassGibbs"),
        (BLOCKED, lambda: furbi.Additive(furbi.InverseGaussianProcess(1), 0.5), "MarginalGibbs or FergusonKlassGibbs"),
        (BLOCKED, lambda: furbi.Compound(1.0, 2.0), "MarginalGibbs or FergusonKlassGibbs"),
        (MARGINAL, lambda: furbi.Hierarchical(1.0, 1.0), "BlockedGibbs"),
        (MARGINAL, lambda: furbi.FiniteWeights(np.zeros(3)), "BlockedGibbs"),
        (SERIES, lambda: furbi.PitmanYor(1.0, 0.3), "BlockedGibbs or MarginalGibbs"),
    ],
)
def test_a_kernel_names_those_that_can_take_the_weights(kernel, weights, able):
    with pytest.raises(ValueError, match=rf"{kernel.__name__} cannot take the weights of site 'y'.* Use {able}\.$"):
        fit(mixture(weights()), SCALARS, GROUP, sampler=kernel)


@pytest.mark.parametrize("representation", ["sticks", "series"])
def test_an_independent_group_with_no_rows_always_has_an_atom(representation):
    """The empty atoms are dealt out among the groups at random, and may all go to the others."""
    law, counts = furbi.Additive(furbi.GammaProcess(1.0), 1.0), jnp.zeros((4, 3)).at[0, 0].set(2).at[1, 1].set(3)

    def draw(seed):
        return law.posterior_weights(RandomStream(seed), counts, law.initial_latent(counts), representation).log_jumps

    log_jumps = np.asarray(jax.jit(jax.vmap(draw))(jax.random.bits(jax.random.key(0), (200, 2))))
    assert np.isfinite(log_jumps.max(-1)).all()
    assert (log_jumps[:, 2, :2] == -np.inf).all()
