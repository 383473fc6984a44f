"""Simulation-based calibration of a regression with FuRBI random effects.

Each data set is drawn from the prior by a Chinese restaurant process in NumPy, which shares no code with the samplers.
If they are right, the rank of each true value among the posterior draws is uniform (Talts et al., 2018).

    python -m benchmarks.calibration [--datasets 400] [--sampler MarginalGibbs]
"""

import argparse
import sys
import time

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import furbi_numpyro as furbi

SECTOR, SCHOOL = np.repeat([0, 1], 6), np.repeat(np.arange(12), 3)
NUM_DRAWS, THINNING, NUM_BINS = 49, 12, 10
# The chance that a right sampler fails, over all the quantities.
FALSE_ALARMS = 0.01


def model(y, x, school, sector):
    slope, noise = numpyro.sample("slope", dist.Normal()), numpyro.sample("noise", dist.LogNormal(0.0, 0.3))
    rho, theta = numpyro.sample("rho", dist.Uniform(-1.0, 1.0)), numpyro.sample("theta", dist.Gamma(3.0, 3.0))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(theta)), furbi.NormalBase(0.0, 1.5, rho))
    effect = furbi.sample("effect", prior, group=sector)
    numpyro.sample("y", dist.Normal(effect[school] + slope * x, noise), obs=y)


def simulate(rng):
    """The true values and the model's arguments."""
    slope, noise, rho, theta = rng.normal(), rng.lognormal(0, 0.3), rng.uniform(-1, 1), rng.gamma(3, 1 / 3)
    labels = [0]
    while len(labels) < len(SECTOR):
        odds = np.append(np.bincount(labels), theta)
        labels.append(rng.choice(len(odds), p=odds / odds.sum()))
    atoms = rng.multivariate_normal([0, 0], 1.5**2 * np.array([[1, rho], [rho, 1]]), max(labels) + 1)
    effect, x = atoms[labels, SECTOR], rng.normal(size=len(SCHOOL))
    truth = {"slope": slope, "noise": noise, "rho": rho, "theta": theta, "effect": effect}
    return quantities_of(truth, len(atoms)), (rng.normal(effect[SCHOOL] + slope * x, noise), x, SCHOOL, SECTOR)


def quantities_of(values, num_clusters):
    return {name: np.asarray(value) for name, value in values.items()} | {"clusters": np.asarray(num_clusters)}


def scalars(values, y, x, school, sector):
    """The likelihood is among them because a sampler that ignored the data would pass on all the others."""
    effect, slope, noise = values["effect"], values["slope"][..., None], values["noise"][..., None]
    return {name: value for name, value in values.items() if name != "effect"} | {
        "one school's effect": effect[..., 0],
        "product of two sectors' effects": effect[..., 0] * effect[..., -1],
        "log likelihood": stats.norm.logpdf(y, effect[..., school] + slope * x, noise).sum(-1),
    }


def rank(rng, true, draws):
    """Ties are broken at random."""
    return np.sum(draws < true) + rng.integers(np.sum(draws == true) + 1)


def main(num_datasets, sampler):
    rng, began = np.random.default_rng(0), time.perf_counter()
    truths, datasets = zip(*(simulate(rng) for _ in range(num_datasets)), strict=True)
    options = {"num_warmup": 200, "num_samples": NUM_DRAWS * THINNING, "thinning": THINNING, "progress_bar": False}
    posts, ranks = furbi.fit_many(model, datasets, sampler=getattr(furbi, sampler), **options), {}
    for truth, post, args in zip(truths, posts, datasets, strict=True):
        draws = scalars(quantities_of(post.samples, post.num_clusters), *args)
        for name, true in scalars(truth, *args).items():
            ranks.setdefault(name, []).append(rank(rng, true, draws[name]))

    print(f"{sampler}, {num_datasets} data sets, {time.perf_counter() - began:.0f} s\n")
    print("| Quantity | Ranks by tenth | Chi-squared p |\n|---|---|---|")
    uniform = True
    for name, each in ranks.items():
        counts = np.bincount(np.array(each) * NUM_BINS // (NUM_DRAWS + 1), minlength=NUM_BINS)
        p_value = stats.chisquare(counts).pvalue
        uniform &= p_value > FALSE_ALARMS / len(ranks)
        print(f"| {name} | {' '.join(map(str, counts))} | {p_value:.2f} |")
    return uniform


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=400)
    parser.add_argument("--sampler", default="BlockedGibbs")
    options = parser.parse_args()
    sys.exit(0 if main(options.datasets, options.sampler) else "The ranks are not uniform.")
