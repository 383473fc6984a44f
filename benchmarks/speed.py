"""Each function measures one table, and yields its header and then its rows."""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture

import furbi_numpyro as furbi
from benchmarks import workloads
from benchmarks.meters import in_a_new_process, peak_memory, timed

KERNELS = (furbi.BlockedGibbs, furbi.MarginalGibbs, furbi.FergusonKlassGibbs)
fit = partial(furbi.fit, num_chains=1, progress_bar=False)
with_32_atoms = partial(furbi.BlockedGibbs, truncation=32)


def mixing():
    """The returns data: effective draws a second of the slowest quantity, warm-up included."""
    yield "Sampler", "Compilation", "Time a sweep", "Slowest effective draws a second"
    args = workloads.returns_data()

    def row(name, compiling, seconds, sweeps, traces):
        slowest = min(effective_sample_size(np.asarray(trace, float).reshape(1, -1)) for trace in traces)
        return name, f"{compiling:.0f} s", f"{1e6 * seconds / sweeps:,.0f} µs", f"{slowest / seconds:,.1f}"

    for kernel in KERNELS:
        run = partial(fit, workloads.returns, *args, sampler=kernel)
        compiling, _ = timed(partial(run, num_warmup=0, num_samples=1))
        seconds, post = timed(partial(run, num_samples=40_000))
        yield row(f"`{kernel.__name__}`", compiling, seconds, 41_000, [*post.samples.values(), post.num_clusters])

    peers = {
        "NUTS, written by hand": (NUTS(workloads.returns_by_hand), 2000),
        "`DiscreteHMCGibbs`, by hand": (
            DiscreteHMCGibbs(NUTS(partial(workloads.returns_by_hand, sample_labels=True))),
            500,
        ),
    }
    for name, (kernel, draws) in peers.items():

        def run(kernel=kernel, draws=draws):
            mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
            mcmc.run(jax.random.key(0), *args)
            return [mcmc.get_samples()[site] for site in ("rho", "theta", "z")]

        compiling, compiled = timed(lambda run=run: jax.jit(run).lower().compile())
        seconds, traces = timed(compiled)
        yield row(name, compiling, seconds, 500 + draws, traces)


def weights():
    """Each law under its conditional kernel, with 64 atoms and 200 rows in two groups."""
    yield "Weights", "Sampler", "Time a sweep"
    gamma, generalized = furbi.GammaProcess(1.0), furbi.GeneralizedGammaProcess(1.0, 0.25)
    laws = {
        "`EqualJumps` of a gamma process": (furbi.EqualJumps(gamma), furbi.BlockedGibbs),
        "`Additive` of a gamma process": (furbi.Additive(gamma, 0.5), furbi.BlockedGibbs),
        "`PitmanYor`": (furbi.PitmanYor(1.0, 0.25), furbi.BlockedGibbs),
        "`Hierarchical`": (furbi.Hierarchical(1.0, 1.0), furbi.BlockedGibbs),
        "`FiniteWeights`": (furbi.FiniteWeights(np.zeros((2, 64))), furbi.BlockedGibbs),
        "`EqualJumps` of a generalised gamma process": (furbi.EqualJumps(generalized), furbi.FergusonKlassGibbs),
        "`Additive` of a generalised gamma process": (furbi.Additive(generalized, 0.5), furbi.FergusonKlassGibbs),
        "`Compound`": (furbi.Compound(1.0, 2.0), furbi.FergusonKlassGibbs),
    }
    for name, (law, kernel) in laws.items():

        def model(y, group, law=law):
            prior = furbi.NFuRBI(law, furbi.NormalBase(0.0, 3.0, -0.5))
            furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)

        run = partial(fit, model, *workloads.three_clusters(200), sampler=partial(kernel, truncation=64), num_samples=4)
        _, short, long = (timed(partial(run, num_warmup=sweeps))[0] for sweeps in (0, 0, 2000))
        yield name, f"`{kernel.__name__}`", f"{1e6 * (long - short) / 2000:,.0f} µs"


def tables():
    """The paper's model for missing entries."""
    yield "Table", "Sampler", "Compilation", "Time a sweep"
    runs = [("1,000 by 3, simulated", furbi.datasets.missing_entries(1, 0).table, kernel, 3000) for kernel in KERNELS]
    try:
        scores = furbi.datasets.load_brandsma().scores
        standard = (scores - np.nanmean(scores, 0)) / np.nanstd(scores, 0)
        runs.append(("Brandsma, 4,106 by 4", standard, furbi.BlockedGibbs, 25_000))
    except OSError as error:
        print(f"{error}\nLeaving the Brandsma data out.", file=sys.stderr)
    for name, table, kernel, sweeps in runs:
        run = partial(fit, workloads.incomplete, *workloads.by_pattern(table), sampler=kernel)
        compiling, _ = timed(partial(run, num_warmup=0, num_samples=1))
        seconds, _ = timed(partial(run, num_samples=sweeps - 1000))
        yield name, f"`{kernel.__name__}`", f"{compiling:.0f} s", f"{1e3 * seconds / sweeps:.2f} ms"


def scale():
    """32 components, beside one pass over the same exponentials and one variational step of scikit-learn."""
    yield "Rows", "`BlockedGibbs` sweep", "Bare pass", "`BayesianGaussianMixture` step"
    bare = jax.jit(lambda y, means: sum(jnp.exp(-0.5 * (y - mean) ** 2) for mean in means))
    for rows in (100_000, 1_000_000):
        y, group = workloads.three_clusters(rows)
        run = partial(fit, workloads.two_means, y, group, 3.0, sampler=with_32_atoms, num_samples=4)
        _, short, long = (timed(partial(run, num_warmup=sweeps))[0] for sweeps in (0, 10, 210))
        floor = min(timed(partial(bare, jnp.asarray(y), jnp.linspace(-4, 4, 32)))[0] for _ in range(10))
        with warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):
            peer = partial(BayesianGaussianMixture, n_components=32, init_params="random_from_data", random_state=0)
            # One fit's time varies by more than three steps take, so each is the best of three.
            fits = (partial(peer(max_iter=steps).fit, y[:, None]) for steps in (1, 4))
            one, four = (min(timed(each)[0] for _ in range(3)) for each in fits)
        yield f"{rows:,}", *(f"{1e3 * seconds:,.1f} ms" for seconds in ((long - short) / 200, floor, (four - one) / 3))


def memory():
    """The peak resident size of a fresh process, data and compilation included."""
    yield "Rows", "Kept draws", "Peak memory"
    for rows, draws in ((1_000_000, 1000), (10_000_000, 30)):
        yield f"{rows:,}", f"{draws:,}", f"{in_a_new_process('speed', f'memory_of_a_fit({rows}, {draws})'):.2f} GB"


def memory_of_a_fit(rows, draws):
    fit(
        workloads.two_means,
        *workloads.three_clusters(rows),
        3.0,
        sampler=with_32_atoms,
        num_warmup=10,
        num_samples=draws,
    )
    return peak_memory()


def many():
    """Several chains of one data set, and the 850 data sets of the paper's Table 1 design."""
    yield "Work", "Time, compiled"
    chains = partial(fit, workloads.returns, *workloads.returns_data(), num_chains=4)
    for method in ("threads", "sequential", "vectorized"):
        chains(num_warmup=0, num_samples=1, chain_method=method)
        seconds, _ = timed(partial(chains, num_warmup=2000, num_samples=20_000, chain_method=method))
        yield f'returns, 4 chains of 22,000 sweeps, `"{method}"`', f"{seconds:.1f} s"
    datasets = [tuple(furbi.datasets.two_means(mean, seed)) for mean in range(-16, 17, 2) for seed in range(50)]
    run = partial(furbi.fit_many, workloads.two_means, num_warmup=500, num_samples=2000, thinning=4, progress_bar=False)
    run(datasets[:16])
    yield "`fit_many`, 850 data sets of 2,500 sweeps", f"{timed(partial(run, datasets))[0]:.0f} s"
