"""The paper's models, and what a NumPyro user would write without this library."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import furbi_numpyro as furbi

STICKS = 10


def returns_data():
    """Standardised returns, groups and prior means; simulated ones of the same size if the file cannot be had."""
    try:
        y, group, december = furbi.datasets.load_returns()
    except OSError as error:
        print(f"{error}\nUsing simulated returns instead.", file=sys.stderr)
        group = np.repeat([0, 1], [49, 55])
        y, december = np.random.default_rng(0).standard_t(5, len(group)) * 4 + 5 * group, np.array([5.9, 4.0])
    return (y - y.mean()) / y.std(), group, (december - y.mean()) / y.std()


def hyperparameters():
    rho = numpyro.sample("rho", dist.Uniform(-1.0, 1.0))
    return rho, numpyro.sample("theta", dist.Gamma(3.0, 3.0)), numpyro.sample("z", dist.Uniform(0.0, 1.0))


def returns(y, group, loc):
    rho, theta, z = hyperparameters()
    base = furbi.NormalInverseGammaBase(loc, 1.0, 2.0, 4.0, rho)
    prior = furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(theta), z), base)
    furbi.sample("y", prior, furbi.NormalKernel(), group=group, obs=y)


def returns_by_hand(y, group, loc, sample_labels=False):
    """The same model as three truncated gamma processes, non-centred throughout."""
    rho, theta, z = hyperparameters()
    mass = theta * jnp.stack([z, z, 1 - z])
    hazard = numpyro.sample("hazard", dist.Exponential().expand([3, STICKS])) / mass[:, None]
    log_sticks = jnp.log(-jnp.expm1(-hazard)).at[:, -1].set(0.0) - (hazard.cumsum(1) - hazard)
    # A Gamma(a) total is a Gamma(a + 1) one times exp(-E / a); the last hazard is free to serve as E.
    log_jumps = log_sticks + (jnp.log(numpyro.sample("total", dist.Gamma(mass + 1))) - hazard[:, -1])[:, None]
    log_weights = jax.nn.log_softmax(jnp.hstack([log_jumps[:2], jnp.stack([log_jumps[2]] * 2)]))
    sd = numpyro.sample("variance", dist.InverseGamma(2.0, 4.0).expand([2, 2 * STICKS])) ** 0.5
    white = numpyro.sample("white", dist.Normal().expand([2, 2 * STICKS]))
    tied = rho * (jnp.arange(2 * STICKS) >= STICKS)
    mean = loc[:, None] + sd * white.at[1].set(tied * white[0] + jnp.sqrt(1 - tied**2) * white[1])
    labels = dist.Categorical(logits=log_weights[group])
    with numpyro.plate("rows", len(y)):
        if sample_labels:
            label = numpyro.sample("label", labels)
            numpyro.sample("y", dist.Normal(mean[group, label], sd[group, label]), obs=y)
        else:
            numpyro.sample("y", dist.MixtureSameFamily(labels, dist.Normal(mean[group], sd[group])), obs=y)


def two_means(y, group, scale=1.0):
    rho = numpyro.sample("rho", dist.Uniform(-1.0, 1.0))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, scale, rho))
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)


def three_clusters(rows):
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=rows, dtype=np.int32)
    return rng.normal(4.0 * rng.integers(-1, 2, rows) * (1 - 1.7 * group)), group


def incomplete(table, pattern, num_patterns):
    columns = table.shape[1]
    base = furbi.SharedBase(furbi.MultivariateNormalBase(0.0, 2 * np.eye(columns)))
    prior = furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(0.1), 0.5), base, num_patterns)
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=pattern, obs=table)


def by_pattern(table):
    pattern, patterns = furbi.missing_patterns(table)
    return table, pattern, len(patterns)
