"""The bases and likelihoods of the generated models. `shift` is what covariates and other sites add to a row."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import furbi_numpyro as furbi


class Family(NamedTuple):
    """A base, the law of a row given its atom, and rows that suit them.

    Attributes:
        base: From the number of groups and a function that declares their correlation.
        law: From one atom for each row, the shifts and a covariate.
        rows: From a generator and a score for each row.
        kernel: From the shifts and the covariate, the conjugate likelihood of the same law.
    """

    base: Callable
    law: Callable
    rows: Callable
    kernel: Callable | None = None


def _normal_rows(rng, score):
    return rng.normal(score, 0.7)


def _counts(rng, score):
    return rng.poisson(np.exp(0.8 * score))


def _poisson(rate, shift, x):
    return dist.Poisson(0.05 + rate * jnp.exp(0.5 * shift))


def _binomial(share, shift, x):
    return dist.Binomial(4, logits=jnp.log((0.01 + share) / (1.01 - share)) + shift)


def _successes(rng, score):
    return rng.binomial(4, 1 / (1 + np.exp(-2 * score)))


def _years(x):
    return jnp.column_stack([jnp.ones(len(x)), 2020 + 2 * x])


def _line(x):
    return jnp.column_stack([jnp.ones(len(x)), x])


def _named(num_groups, corr):
    noise = dist.TruncatedNormal(0.0, numpyro.sample("spread", dist.Gamma(4.0, 4.0)), low=0.4, high=3.0)
    return {"mean": furbi.NormalBase(0.0, 1.2, corr()), "noise": noise.expand([num_groups])}


def _partly_shared(num_groups, corr):
    return {"mean": furbi.CopulaBase(dist.Laplace(), corr()), "noise": furbi.SharedBase(dist.InverseGamma(4.0, 3.0))}


def _student(atom, shift, x):
    return dist.StudentT(5.0, atom["mean"] + shift, atom["noise"])


FAMILIES = {
    "normal means": Family(
        lambda num_groups, corr: furbi.NormalBase(0.0, 1.2, corr()),
        lambda mean, shift, x: dist.Normal(mean + shift, 0.8),
        _normal_rows,
        lambda shift, x: furbi.NormalKernel(0.8, offset=shift),
    ),
    "shared means": Family(
        lambda num_groups, corr: furbi.SharedBase(dist.Normal(0.0, numpyro.sample("spread", dist.Gamma(6.0, 5.0)))),
        lambda mean, shift, x: dist.Normal(mean + shift, 0.8),
        _normal_rows,
        lambda shift, x: furbi.NormalKernel(0.8, offset=shift),
    ),
    "variances": Family(
        lambda num_groups, corr: furbi.NormalInverseGammaBase(0.0, 0.5, 4.0, 2.0, corr()),
        lambda atom, shift, x: dist.Normal(atom[..., 0] + shift, jnp.sqrt(atom[..., 1])),
        _normal_rows,
        lambda shift, x: furbi.NormalKernel(offset=shift),
    ),
    "vectors": Family(
        lambda num_groups, corr: furbi.MultivariateNormalBase(0.0, np.array([[1.0, 0.4], [0.4, 1.5]]), corr()),
        lambda mean, shift, x: dist.Normal(mean + shift[..., None], 0.9).to_event(1),
        lambda rng, score: rng.normal(np.stack([score, -score], -1), 0.7),
        lambda shift, x: furbi.NormalKernel(0.9, offset=shift[..., None]),
    ),
    "lines on years": Family(
        lambda num_groups, corr: furbi.MultivariateNormalBase(0.0, np.diag([1e6, 0.25]), corr()),
        lambda atom, shift, x: dist.Normal((atom * _years(x)).sum(-1), 0.8 * jnp.exp(0.2 * shift)),
        _normal_rows,
        lambda shift, x: furbi.LinearKernel(_years(x), 0.8 * jnp.exp(0.2 * shift)),
    ),
    "lines with variances": Family(
        lambda num_groups, corr: furbi.RegressionBase(0.0, np.diag([2.0, 0.5]), 4.0, 2.0, corr()),
        lambda atom, shift, x: dist.Normal((atom[..., :2] * _line(x)).sum(-1), jnp.sqrt(atom[..., 2])),
        _normal_rows,
        lambda shift, x: furbi.LinearKernel(_line(x)),
    ),
    "named and truncated": Family(_named, _student, _normal_rows),
    "partly shared": Family(_partly_shared, _student, _normal_rows),
    "sparse rates": Family(lambda num_groups, corr: dist.Gamma(0.08, 0.08).expand([num_groups]), _poisson, _counts),
    "rates of a learned shape": Family(
        lambda num_groups, corr: furbi.SharedBase(dist.Gamma(numpyro.sample("spread", dist.Gamma(3.0, 10.0)), 0.3)),
        _poisson,
        _counts,
    ),
    "log-normal rates": Family(lambda num_groups, corr: furbi.CopulaBase(dist.LogNormal(), corr()), _poisson, _counts),
    "heavy rates": Family(
        lambda num_groups, corr: furbi.CopulaBase(dist.Dagum(0.2, 3.0, 2.0), corr()), _poisson, _counts
    ),
    "shares at the edges": Family(
        lambda num_groups, corr: dist.Beta(0.1, 0.1).expand([num_groups]), _binomial, _successes
    ),
    "uniform shares": Family(lambda num_groups, corr: furbi.CopulaBase(dist.Uniform(), corr()), _binomial, _successes),
    "topics": Family(
        lambda num_groups, corr: dist.Dirichlet(jnp.full(4, 0.2)).expand([num_groups]),
        lambda shares, shift, x: dist.Multinomial(3, logits=jnp.log(shares + 0.01) + shift[..., None] * np.eye(4)[0]),
        lambda rng, score: rng.multinomial(3, np.where(score[..., None] > 0, [0.6, 0.3, 0.1, 0], [0, 0.1, 0.2, 0.7])),
    ),
    "directions": Family(
        lambda num_groups, corr: dist.VonMises(0.0, 0.5).expand([num_groups]),
        lambda centre, shift, x: dist.VonMises(centre + shift, 2.0),
        lambda rng, score: rng.vonmises(2.5 * score, 3.0),
    ),
}
