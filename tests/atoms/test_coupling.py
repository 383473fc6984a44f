"""One correlation for many groups computes what its dense matrix does, without that matrix."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import furbi_numpyro as furbi
from furbi_numpyro.gibbs.initialization import ranked_places
from furbi_numpyro.gibbs.state import Clock
from furbi_numpyro.gibbs.step import Chain
from furbi_numpyro.prior.atoms.coupling import Coupling, EqualCoupling
from furbi_numpyro.sites.model.info import inspect_model

SIZE = 11
CORRS = [-0.1, -0.06, 0.0, 0.7, 1.0]


def matrix(corr):
    return np.where(np.eye(SIZE), 1.0, corr)


@pytest.mark.parametrize("corr", CORRS)
def test_the_factor_is_the_dense_one(corr):
    """Checkpoints know a model by values of this factor, so it may not be another root of the same matrix."""
    free = np.random.default_rng(0).normal(size=(3, SIZE, 2))

    @jax.jit
    def results(corr):
        coupling = Coupling.of("", corr, SIZE)
        assert isinstance(coupling, EqualCoupling) == (corr.ndim == 0)
        products = coupling.correlate(free), coupling.correlate(free, completed=False), coupling.whiten(free)
        return *products, coupling.log_prob(free), coupling.completion(free), coupling.null

    for ours, dense in zip(results(corr), results(matrix(corr)), strict=True):
        np.testing.assert_allclose(ours, dense, rtol=1e-4, atol=1e-4)


def test_a_correlation_outside_its_domain_has_no_density():
    log_prob = jax.jit(lambda corr: Coupling.of("", corr, SIZE).log_prob(np.ones((SIZE, 1))))
    assert np.isnan([log_prob(-0.11), log_prob(1.01)]).all()


@pytest.mark.parametrize("corr", CORRS)
def test_measured_vectors_have_the_exact_evidence_and_posterior(corr):
    rng = np.random.default_rng(1)
    factor = np.tril(0.3 * rng.normal(size=(SIZE, 2, 2))) + np.eye(2)
    precision = rng.exponential(3.0, 2 * SIZE) * (rng.random(2 * SIZE) < 0.7)
    gap, prior_draw, normal = rng.normal(size=(3, 2 * SIZE))

    @jax.jit
    def results(corr):
        law = Coupling.of("", corr, SIZE).normal(factor)
        return law.log_evidence(precision, gap), law.condition(precision, gap, prior_draw, normal)

    covariance = np.einsum("gh,gac,hbc->gahb", matrix(corr), factor, factor).reshape(2 * SIZE, -1)
    seen = precision > 0
    measured = covariance[np.ix_(seen, seen)] + np.diag(1 / precision[seen])
    evidence = (
        stats.multivariate_normal(cov=measured).logpdf(gap[seen]) + 0.5 * np.log(2 * np.pi / precision[seen]).sum()
    )
    error = (gap - prior_draw)[seen] + normal[seen] / np.sqrt(precision[seen])
    np.testing.assert_allclose(results(corr)[0], evidence, rtol=1e-4)
    np.testing.assert_allclose(
        results(corr)[1], prior_draw + covariance[:, seen] @ np.linalg.solve(measured, error), atol=2e-3
    )


def largest_array(jaxpr):
    sizes = [np.prod(getattr(x.aval, "shape", ())) for step in jaxpr.eqns for x in step.outvars]
    return max([*sizes, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))], default=0)


@pytest.mark.parametrize(
    ("base", "likelihood", "shape"),
    [
        (lambda rho: furbi.MultivariateNormalBase(0.0, np.eye(2), rho), furbi.NormalKernel(1.0), (2,)),
        (lambda rho: furbi.NormalInverseWishartBase(0.0, 1.0, 5.0, np.eye(2), rho), furbi.NormalKernel(), (2,)),
        (lambda rho: furbi.CopulaBase(dist.LogNormal(), rho), dist.Normal, ()),
    ],
    ids=["means", "covariances", "not conjugate"],
)
def test_no_array_of_a_sweep_has_the_square_of_the_groups(base, likelihood, shape):
    num_groups = 2000

    def model(y, group):
        weights = furbi.Additive(furbi.GammaProcess(1.0), 0.001)
        prior = furbi.NFuRBI(weights, base(numpyro.sample("rho", dist.Uniform())), num_groups)
        furbi.sample("y", prior, likelihood, group=group, obs=y)

    info = inspect_model(model, (np.random.default_rng(0).normal(size=(num_groups, *shape)), np.arange(num_groups)), {})
    kernel = furbi.BlockedGibbs(model, truncation=16)
    chain = Chain(kernel.sampler, info, kernel.sampler.structure([info]))
    state = jax.eval_shape(lambda: chain.init(jax.random.key(0), info.data, ranked_places(info), 0))
    assert largest_array(jax.make_jaxpr(chain.step)(state, info.data, Clock(0, 0)).jaxpr) < num_groups**2 / 4
