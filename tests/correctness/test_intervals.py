"""Rows in intervals, and columns of several families, against posteriors that are summed over every partition."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS
from scipy import special, stats

import furbi_numpyro as furbi
from tests.correctness import monte_carlo

LOWER, UPPER = np.array([-np.inf, 1.0, 2.5]), np.array([-1.0, 2.0, np.inf])
# Each partition of three rows, and its probability under a Dirichlet process of mass one.
PARTITIONS = {(0, 0, 0): 2 / 6, (0, 0, 1): 1 / 6, (0, 1, 0): 1 / 6, (0, 1, 1): 1 / 6, (0, 1, 2): 1 / 6}
PAIRS, GROUP = list(itertools.combinations(range(3), 2)), np.zeros(3, int)
NODES, WEIGHTS = special.roots_hermitenorm(80)


def prior(base):
    return furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.SharedBase(base), groups=1)


def assert_ties(post, by_node):
    """`by_node` has each row's likelihood at the nodes, for each independent entry of the atom."""

    def evidence(rows):
        return np.prod(by_node[:, rows].prod(1) @ WEIGHTS / WEIGHTS.sum())

    joint = {x: p * np.prod([evidence(np.equal(x, k)) for k in set(x)]) for x, p in PARTITIONS.items()}
    exact = [sum(p for x, p in joint.items() if x[i] == x[j]) / sum(joint.values()) for i, j in PAIRS]
    means = monte_carlo.batch_means(np.column_stack([post.labels[0, :, i] == post.labels[0, :, j] for i, j in PAIRS]))
    monte_carlo.assert_close("the ties", means.mean(0), np.array(exact), monte_carlo.standard_error(means), 0.015)


def censored(rows):
    furbi.sample("y", prior(dist.Normal(0.0, 2.0)), furbi.NormalKernel(1.0), group=GROUP, obs=rows)


@pytest.mark.parametrize(
    ("sampler", "num_samples"),
    [
        (furbi.BlockedGibbs, 20_000),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(furbi.MarginalGibbs, 20_000), (NUTS, 6000)]),
    ],
)
def test_censored_rows_have_the_exact_posterior(sampler, num_samples, tmp_path):
    rows = furbi.Intervals(LOWER, UPPER)
    post = furbi.fit(censored, rows, sampler=sampler, num_samples=num_samples, num_chains=1, progress_bar=False)
    assert_ties(post, (special.ndtr(UPPER[:, None] - 2 * NODES) - special.ndtr(LOWER[:, None] - 2 * NODES))[None])

    post.save(tmp_path / "fit")
    filled = furbi.load(tmp_path / "fit").impute()
    assert filled.missing.all() and ((filled.draws >= LOWER) & (filled.draws <= UPPER)).all()
    between = np.diff(post.cdf([1.0, 2.0]).mean)
    np.testing.assert_allclose(np.exp(post.log_density(rows)[1]), between, rtol=1e-3)


def test_each_column_has_its_own_family_and_its_own_holes():
    rows = np.array([[-1.5, 0.0, 1.0], [np.nan, 4.0, 0.0], [1.0, 3.0, np.nan]])

    def likelihood(atom):
        laws = [dist.Normal(atom[:, 0]), dist.Poisson(jnp.exp(atom[:, 1])), dist.Bernoulli(logits=atom[:, 2])]
        return furbi.distributions.Columns(laws)

    def model(rows):
        furbi.sample("y", prior(dist.Normal().expand([3])), likelihood, group=GROUP, obs=rows)

    post, y = furbi.fit(model, rows, num_samples=20_000, num_chains=1, progress_bar=False), rows.T[..., None]
    by_node = (
        stats.norm.pdf(y[0], NODES),
        stats.poisson.pmf(y[1], np.exp(NODES)),
        stats.bernoulli.pmf(y[2], special.expit(NODES)),
    )
    assert_ties(post, np.where(np.isnan(y), 1.0, by_node))
    assert set(post.impute().draws[:, 2, 2]) == set(post.predict()[:, 2]) == {0.0, 1.0}
    assert post.density([0, 1], columns=2).mean.sum() == pytest.approx(1, abs=1e-5)
    assert post.cdf([0], columns=1).mean == pytest.approx(post.density([0], columns=1).mean, abs=1e-4)
    with pytest.raises(ValueError, match=r"row 1 of `obs` is .* cannot give"):
        furbi.fit(model, np.where(rows == 4, 4.5, rows))


def test_bad_intervals_are_refused():
    def shifted():
        shift = numpyro.sample("shift", dist.Normal())
        censored(furbi.Intervals(LOWER - shift, UPPER - shift))

    def counts():
        furbi.sample("y", prior(dist.Gamma(2.0)), dist.Poisson, group=GROUP, obs=furbi.Intervals(LOWER, UPPER))

    with pytest.raises(ValueError, match=r"no number lies from -1\.0 to -inf, at row 0"):
        furbi.Intervals(UPPER, LOWER)
    for model, message in ((shifted, "intervals cannot depend on the latent site 'shift'"), (counts, "NormalKernel")):
        with pytest.raises(ValueError, match=message):
            furbi.fit(model, progress_bar=False)
