"""Seeded draws and answers of many kinds of fit, by which to show that a move of code has changed none.

    python -m tests.seeded record FILE [FIT ...]    # before the change
    python -m tests.seeded compare FILE [FIT ...]   # after it, on the same machine

It uses only public names. The draws depend on the machine and on the libraries' versions, so no record is committed.
"""

import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC

import furbi_numpyro as furbi

SHORT = {"num_warmup": 30, "num_samples": 40, "progress_bar": False}
RNG = np.random.default_rng(0)
GROUP = np.arange(60) % 2
X, U, V = RNG.normal(size=(3, 60))
Y = 4 * (U > 0) * (1 - 2 * GROUP) + X + 0.5 * V
GONE = RNG.random((3, 60)) < 0.15
GRID, LEVELS = np.linspace(-3, 3, 5), [0.1, 0.5]
NUMBERS = pd.DataFrame({"y": Y, "x": np.where(GONE[0], np.nan, X), "v": V})
TOWN = np.where(GONE[1], None, np.array(list("abcde"))[RNG.integers(5, size=60)])
MIXED = NUMBERS.assign(town=TOWN, visits=np.where(GONE[2], np.nan, RNG.poisson(np.exp(X / 2))))


def prior(base=furbi.NormalBase, weights=furbi.EqualJumps):
    return furbi.NFuRBI(weights(furbi.GammaProcess(1.0)), base(0.0, 3.0, numpyro.sample("rho", dist.Uniform(-1, 1))))


def means(y, group):
    furbi.sample("y", prior(weights=partial(furbi.Additive, z=0.3)), furbi.NormalKernel(1.0), group=group, obs=y)


def regression(y, x, group):
    slope = numpyro.sample("slope", dist.Normal())
    furbi.sample("y", prior(), furbi.NormalKernel(1.0, offset=slope * x), group=group, obs=y)


def effects(y, unit, group):
    effect = furbi.sample("effect", prior(), group=group)
    numpyro.sample("y", dist.Poisson(jnp.exp(effect[unit] / 3)), obs=y)


def plated(y, group):
    law = prior()
    with numpyro.plate("months", 2, dim=-2):
        furbi.sample("y", law, furbi.NormalKernel(1.0), group=group, obs=y)


def of_any(post):
    yield from post.samples.items()
    yield "atoms", post.atoms
    yield "labels", post.labels
    yield "summary", post.summary()
    yield "log_cpo", post.log_cpo()


def of_groups(post, **column):
    margin = {"columns": column["column"]} if column else {}
    yield from of_any(post)
    yield "density", post.density(GRID, 0, **margin)
    yield "cdf", post.cdf(GRID, 1, **margin)
    yield "quantile", post.quantile(LEVELS, 0, **column)
    yield "contrast", post.contrast(0, 1, **column)
    yield "group_table", post.group_table(**column)
    yield "predict", post.predict(0, 5)
    yield "partition", post.partition()


def of_table(post, table):
    yield from of_groups(post, column="y")
    yield "impute", post.impute(num_imputations=2).draws
    yield "impute new", post.impute(table[:8], 0, num_imputations=2).draws
    yield "log_density", post.log_density(table[:8], 0)
    yield "classify", post.classify(table[:8], 0)
    yield "adjusted", post.contrast(0, 1, column="y", given=table[["v"]][:9])
    yield "density given", post.density(GRID, 0, columns="y", given={"v": 0.3})
    yield "cdf given", post.cdf(GRID, 0, columns="y", given={"v": 0.3})


def of_new_rows(first, second):
    yield "at density", first.density(np.arange(3))
    yield "at cdf", first.cdf(np.arange(3))
    yield "at quantile", first.quantile(LEVELS)
    yield "at mean", first.mean()
    yield "at predict", first.predict(5)
    yield "at contrast", furbi.contrast(first, second)


def by_mcmc():
    mcmc = MCMC(furbi.MarginalGibbs(means), num_warmup=30, num_samples=40, progress_bar=False)
    mcmc.run(jax.random.key(0), Y, GROUP)
    return of_groups(furbi.Posterior.from_mcmc(mcmc, Y, GROUP))


def by_regression():
    post = furbi.fit(regression, Y, X, GROUP, sampler=furbi.FergusonKlassGibbs, **SHORT)
    yield from of_any(post)
    yield from of_new_rows(post.at(None, X[:2], np.zeros(2, int)), post.at(None, X[:2], np.ones(2, int)))
    yield "at log_density", post.at(Y[:3], X[:3], GROUP[:3]).log_density()


def by_effects():
    post = furbi.fit(effects, np.int32(np.abs(Y)), np.arange(60) % 10, GROUP[:10], **SHORT)
    yield from of_any(post)
    yield "cdf", post.cdf(GRID, 1)
    yield "contrast", post.contrast(0, 1)
    yield from of_new_rows(*(post.at(None, np.arange(2), np.full(2, code)) for code in (0, 1)))


def by_patterns():
    post = furbi.fit_incomplete(NUMBERS, "diagonal", missing="informative", **SHORT)
    yield from of_any(post)
    yield "impute", post.impute(num_imputations=2).draws
    yield "cdf given", post.cdf(GRID, columns="y", given={"v": 0.3})


FITS = {
    "means": lambda: of_groups(furbi.fit(means, Y, GROUP, **SHORT).extend(10, progress_bar=False)),
    "mcmc": by_mcmc,
    "regression": by_regression,
    "effects": by_effects,
    "plate": lambda: of_any(furbi.fit(plated, Y.reshape(2, 30), GROUP[:30], **SHORT)),
    "groups": lambda: of_table(furbi.fit_groups(NUMBERS, GROUP, **SHORT), NUMBERS),
    "patterns": by_patterns,
    "table": lambda: of_table(furbi.fit_table(MIXED, GROUP, **SHORT), MIXED),
}


def as_numbers(answer):
    frame = answer.to_frame() if hasattr(answer, "to_frame") else answer
    return np.asarray(frame.select_dtypes("number") if isinstance(frame, pd.DataFrame) else frame, float)


def main(action, path, *names):
    warnings.simplefilter("ignore")
    found = {(fit, name): as_numbers(answer) for fit in names or FITS for name, answer in FITS[fit]()}
    if action == "record":
        Path(path).write_bytes(pickle.dumps(found))
        return 0
    recorded = pickle.loads(Path(path).read_bytes())
    changed = [key for key, values in found.items() if not np.array_equal(values, recorded.get(key), equal_nan=True)]
    for key in changed:
        is_comparable = found[key].shape == np.shape(recorded.get(key))
        gap = np.abs(found[key] - recorded[key]) / (1 + np.abs(recorded[key])) if is_comparable else np.inf
        print(*key, f"{np.nanmax(gap):.1e}", sep=": ")
    print(f"{len(changed)} of {len(found)} draws and answers have changed")
    return len(changed)


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
