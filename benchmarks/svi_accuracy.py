"""How far `fit_svi` is from a Gibbs run, on the paper's returns and on 100,000 simulated rows.

python -m benchmarks.svi_accuracy [returns] [simulated]
"""

import argparse
from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist

import furbi_numpyro as furbi
from benchmarks.meters import timed


def returns_model(y, group, loc):
    rho = numpyro.sample("rho", dist.Uniform(-1.0, 1.0))
    theta = numpyro.sample("theta", dist.Gamma(3.0, 3.0))
    z = numpyro.sample("z", dist.Uniform(0.0, 1.0))
    base = furbi.NormalInverseGammaBase(loc=loc, kappa=1.0, concentration=2.0, rate=4.0, corr=rho)
    prior = furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(theta), z), base)
    furbi.sample("y", prior, furbi.NormalKernel(), group=group, obs=y)


def simulated_model(y, group):
    rho = numpyro.sample("rho", dist.Uniform(-1.0, 1.0))
    theta = numpyro.sample("theta", dist.Gamma(3.0, 3.0))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(theta)), furbi.NormalBase(0.0, 4.0, rho))
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)


def returns():
    """The model, its arguments, and the options of `fit` and of `fit_svi`."""
    y, group, december = furbi.datasets.load_returns()
    args = (y - y.mean()) / y.std(), group, (december - y.mean()) / y.std()
    return returns_model, args, {"num_samples": 10_000, "thinning": 5}, {}


def simulated():
    """Four clusters, whose means in the second group are roughly opposite to those in the first."""
    rng, means = np.random.default_rng(0), np.array([[-6.0, 5.0], [-1.5, 1.0], [2.0, -3.0], [6.0, -7.0]])
    group, cluster = rng.integers(2, size=100_000), rng.choice(4, 100_000, p=[0.4, 0.3, 0.2, 0.1])
    args = rng.normal(means[cluster, group]), group
    return simulated_model, args, {"num_warmup": 500, "num_samples": 1000}, {"batch_size": 512}


def compare(name, model, args, gibbs_options, svi_options):
    seconds, fits = zip(
        timed(partial(furbi.fit, model, *args, num_chains=1, progress_bar=False, **gibbs_options)),
        timed(partial(furbi.fit_svi, model, *args, progress_bar=False, **svi_options)),
        strict=True,
    )
    grid = np.linspace(args[0].min() - 2, args[0].max() + 2, 400)
    bands = [[post.density(grid, group) for group in (0, 1)] for post in fits]
    distance = max(np.trapezoid(np.abs(a.mean - b.mean), grid) for a, b in zip(*bands, strict=True))
    areas = [np.mean([np.trapezoid(band.upper - band.lower, grid) for band in each]) for each in bands]
    rows = {"L1 distance between the mean densities, worse group": ["", f"{distance:.3f}"]}
    rows["area of the 95% band"] = [f"{area:.3f}" for area in areas]
    draws = [post.samples | {"clusters": post.num_clusters} for post in fits]
    for site in sorted(draws[0]):
        rows[f"{site}, mean ± sd"] = [f"{each[site].mean():.2f} ± {each[site].std():.2f}" for each in draws]
    rows["seconds, with compilation"] = [f"{each:.0f}" for each in seconds]
    print(f"| {name}, {len(args[0]):,} rows | Gibbs | SVI |\n|---|---|---|")
    print("".join(f"| {label} | {' | '.join(cells)} |\n" for label, cells in rows.items()), flush=True)


if __name__ == "__main__":
    studies = {"returns": returns, "simulated": simulated}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=" or ".join(studies))
    for name in parser.parse_args().studies or studies:
        compare(name.capitalize(), *studies[name]())
