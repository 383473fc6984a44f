"""Chains that start from one cluster and from many must find the same clusters and hyper-ties however many rows
and columns there are, and the default starts must differ.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import furbi_numpyro as furbi
from furbi_numpyro.gibbs.initialization import initial_state, ranked_places
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.sites.model.info import inspect_model
from tests.correctness import monte_carlo
from tests.correctness.runs import BLOCKED, MARGINAL, SERIES, fit

# Three blocks of rows in each group. Two pairs mirror each other; the link of the third is in doubt.
# The sizes match: where they do not, the posterior cuts a block to fit its partner, and is no longer well separated.
CENTRES, SIZES = np.array([-8.0, 0.0, 8.0, 8.0, 0.0, -15.0]), np.array([500, 300, 200] * 2)
BLOCK = np.repeat(np.arange(6), SIZES)
Y, GROUP = np.random.default_rng(0).normal(CENTRES[BLOCK], 0.5), BLOCK // 3


def model(y, group):
    weights = furbi.Additive(furbi.GammaProcess(0.5), numpyro.sample("z", dist.Uniform()))
    prior = furbi.NFuRBI(weights, furbi.NormalBase(0.0, 6.0, -0.95))
    furbi.sample("y", prior, furbi.NormalKernel(0.5), group=group, obs=y)


def summaries_from(init_clusters, kernel, seed):
    """For each draw, z and whether each block of the first group is on the atom of its mirror image."""
    post = fit(
        model, Y, GROUP, sampler=lambda m: kernel(m, 24, init_clusters=init_clusters), num_samples=4000, seed=seed
    )
    modes = [stats.mode(post.labels[0][:, block == BLOCK], 1) for block in range(6)]
    atom, share = np.array([mode.mode for mode in modes]), np.array([mode.count for mode in modes]) / SIZES[:, None]
    assert share.mean(1).min() > 0.9, "A block is in pieces"
    same = atom[:, None] == atom
    assert not same[np.arange(6)[:, None] % 3 != np.arange(6) % 3].any(), "Distant blocks share an atom"
    linked = atom[:3] == atom[3:]
    assert linked[:2].mean(1).min() > 0.8, "Mirrored blocks are not hyper-tied"
    return monte_carlo.batch_means(np.column_stack([post.samples["z"][0], *linked]))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [BLOCKED, MARGINAL, SERIES])
def test_one_cluster_and_many_agree(kernel):
    one, many = summaries_from(1, kernel, seed=1), summaries_from(20, kernel, seed=2)
    # A link that almost never breaks has no spread to measure, so it is allowed a few draws.
    error = np.hypot(np.hypot(*map(monte_carlo.standard_error, (one, many))), 0.001)
    monte_carlo.assert_close("z and the hyper-ties", one.mean(0), many.mean(0), error, 0.04)


@pytest.mark.parametrize("stride", [10, 1])
def test_chains_start_from_unlike_numbers_of_clusters(stride):
    info = inspect_model(model, (Y[::stride], GROUP[::stride]), {})
    site, place = info.site(None), ranked_places(info).get("y")
    assert place is None if stride > 1 else (place.astype(int) == BLOCK % 3).all()
    seeds = np.random.default_rng(0).integers(2**32, size=(64, 2), dtype=np.uint32)
    counts = jax.jit(jax.vmap(lambda seed: initial_state(RandomStream(seed), site, 24, None, place).counts))(seeds)
    assert set((counts.sum(2) > 0).sum(1).tolist()) == set(range(3, 13))


@pytest.mark.slow
def test_one_cluster_is_split_in_ten_columns_with_holes():
    """No row can open a cluster of its own here, and the two classes overlap in every single column."""
    rng, second = np.random.default_rng(0), np.arange(200) % 2 == 1
    loadings = rng.normal(size=(2, 10, 3))
    rows = np.einsum("rcf,rf->rc", loadings[second * 1], rng.normal(size=(200, 3))) + rng.normal(size=(200, 10)) / 2
    rows = np.where(rng.random(rows.shape) < 0.15, np.nan, rows + second[:, None])

    def table(rows):
        base = furbi.SharedBase(furbi.NormalInverseWishartBase(0.0, 0.1, 12.0, 4 * np.eye(10)))
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), base, groups=1)
        furbi.sample("y", prior, furbi.NormalKernel(), group=np.zeros(200, int), obs=rows)

    post = furbi.fit(
        table, rows, sampler=lambda m: MARGINAL(m, init_clusters=1), num_warmup=0, num_samples=50, progress_bar=False
    )
    for labels in post.labels[:, -1]:
        assert ((labels[:, None] == labels) == (second[:, None] == second)).mean() > 0.95


@pytest.mark.parametrize("kernel", [MARGINAL, pytest.param(BLOCKED, marks=pytest.mark.slow)])
def test_a_column_that_a_large_cluster_lacks_keeps_its_prior(kernel):
    """Entries that were drawn for 300 rows would else pin the cluster's variance there for hundreds of sweeps."""
    rows = np.random.default_rng(0).normal(size=(310, 2)) + 20.0 * (np.arange(310) >= 300)[:, None]
    rows[:300, 1] = np.nan

    def table(rows):
        base = furbi.SharedBase(furbi.NormalInverseWishartBase(0.0, 0.05, 8.0, 5 * np.eye(2)))
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1e-3)), base, groups=1)
        furbi.sample("y", prior, furbi.NormalKernel(), group=np.zeros(310, int), obs=rows)

    post = fit(table, rows, sampler=kernel, num_samples=4000)
    atoms = np.asarray(post.atoms[0, np.arange(4000), post.labels[0, :, 0], 0], float)
    # Given the first column, the second has a variance whose reciprocal is a chi-square over 5.
    chi_square = 5 * np.linalg.inv(atoms[..., 1:])[:, 1, 1]
    monte_carlo.assert_moments("the precision", chi_square, 8.0, 4.0)
