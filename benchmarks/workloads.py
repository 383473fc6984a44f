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


def _additive_weights():
    theta = numpyro.sample("theta", dist.Gamma(3.0, 3.0))
    return furbi.Additive(furbi.GammaProcess(theta), numpyro.sample("z", dist.Uniform(0.0, 1.0)))


def densities(y, group):
    base = furbi.NormalInverseGammaBase(0.0, 0.1, 2.0, 2.0, numpyro.sample("rho", dist.Uniform(-1.0, 1.0)))
    furbi.sample("y", furbi.NFuRBI(_additive_weights(), base), furbi.NormalKernel(), group=group, obs=y)


def table(y, group):
    columns = y.shape[1]
    base = furbi.SharedBase(furbi.NormalInverseWishartBase(0.0, 0.1, columns + 4.0, 3 * np.eye(columns)))
    furbi.sample("y", furbi.NFuRBI(_additive_weights(), base), furbi.NormalKernel(), group=group, obs=y)


def table_with_holes(rows, columns=8):
    """Four clusters in two groups; a fifth of the rows lack one entry."""
    rng = np.random.default_rng(0)
    y = rng.normal(0.0, 2.0, (4, columns))[rng.integers(4, size=rows)] + rng.normal(size=(rows, columns))
    y[rng.integers(5 * columns, size=(rows, 1)) == np.arange(columns)] = np.nan
    return y.astype(np.float32), rng.integers(2, size=rows, dtype=np.int32)


def effects(y, x, unit, group):
    beta = numpyro.sample("beta", dist.Normal().expand([x.shape[1]]).to_event(1))
    base = furbi.NormalBase(0.0, 1.0, numpyro.sample("rho", dist.Uniform(-1.0, 1.0)))
    effect = furbi.sample("effect", furbi.NFuRBI(_additive_weights(), base), group=group)
    numpyro.sample("y", dist.Poisson(jnp.exp(x @ beta + effect[unit])), obs=y)


COEFFICIENTS = np.array([0.3, -0.2, 0.1])


def counts_in_units(rows):
    """Poisson counts with three covariates, twenty for each unit, whose effects take three values in each group."""
    rng = np.random.default_rng(0)
    unit = np.arange(rows, dtype=np.int32) // 20
    group = rng.integers(2, size=unit[-1] + 1, dtype=np.int32)
    effect = rng.integers(-1, 2, len(group)) * (1 - 1.7 * group)
    x = rng.normal(size=(rows, len(COEFFICIENTS))).astype(np.float32)
    return rng.poisson(np.exp(x @ COEFFICIENTS + effect[unit])).astype(np.int32), x, unit, group
