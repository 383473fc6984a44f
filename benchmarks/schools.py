"""The speed of a random effect with many observations for each unit: 200 schools with 4,000 pupils.

python -m benchmarks.schools [BlockedGibbs] [MarginalGibbs] [FergusonKlassGibbs]
"""

import sys
import warnings
from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size

import furbi_numpyro as furbi
from benchmarks.meters import timed

NUM_WARMUP, NUM_SAMPLES = 500, 2000


def model(score, x, school, sector):
    slope, noise = numpyro.sample("slope", dist.Normal()), numpyro.sample("noise", dist.HalfNormal(2.0))
    rho, theta = numpyro.sample("rho", dist.Uniform(-1.0, 1.0)), numpyro.sample("theta", dist.Gamma(3.0, 3.0))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(theta)), furbi.NormalBase(0.0, 1.5, rho))
    effect = furbi.sample("effect", prior, group=sector)
    numpyro.sample("score", dist.Normal(effect[school] + slope * x, noise), obs=score)


def simulate():
    rng, means = np.random.default_rng(0), np.array([[-1.0, 1.2], [0.3, -0.2], [1.8, -1.6]])
    sector, school, x = np.arange(200) % 2, rng.integers(200, size=4000), rng.normal(size=4000)
    effect = means[rng.choice(3, 200, p=[0.6, 0.3, 0.1]), sector]
    return rng.normal(effect[school] + 0.5 * x), x, school, sector


if __name__ == "__main__":
    print("| Kernel | Compiling | A sweep | Effective draws a second |\n|---|---|---|---|")
    for sampler in sys.argv[1:] or ["BlockedGibbs"]:
        options = {"sampler": getattr(furbi, sampler), "num_warmup": NUM_WARMUP, "num_chains": 1, "progress_bar": False}
        fit = partial(furbi.fit, model, *simulate(), **options)
        with warnings.catch_warnings(action="ignore"):  # Ten draws cannot converge.
            compiling, _ = timed(partial(fit, num_samples=10))
        seconds, post = timed(partial(fit, num_samples=NUM_SAMPLES))
        draws = post.samples | {"clusters": post.num_clusters}
        # Of the effects, the median school's. The time includes the checks and the warm-up.
        rates = (f"{name} {np.median(effective_sample_size(1.0 * x)) / seconds:.0f}" for name, x in draws.items())
        sweep = 1000 * seconds / (NUM_WARMUP + NUM_SAMPLES)
        print(f"| `{sampler}` | {compiling:.0f} s | {sweep:.1f} ms | {', '.join(rates)} |", flush=True)
