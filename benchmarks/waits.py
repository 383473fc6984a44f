"""What a user waits for before and after the sweeps. Each function yields the header and the rows of one table."""

import tempfile
from functools import partial

import jax
from numpyro.infer import MCMC, NUTS

import furbi_numpyro as furbi
from benchmarks import convergence, workloads
from benchmarks.meters import in_a_new_process, timed
from benchmarks.speed import with_32_atoms


def by_nuts(model, *args, **options):
    mcmc = MCMC(NUTS(model), **options)
    mcmc.run(jax.random.key(0), *args)
    return mcmc.get_samples()


CALLS = {
    "NUTS by hand, returns": lambda: partial(by_nuts, workloads.returns_by_hand, *workloads.returns_data()),
    "`fit`, returns": lambda: partial(furbi.fit, workloads.returns, *workloads.returns_data()),
    "`fit_groups`, 1,000 wages": partial(convergence.wages, 1000),
    "`fit_incomplete`, crabs": partial(convergence.with_holes, "MASS", "crabs", 5),
    "`fit_table`, births": convergence.births,
}


def seconds_to_ten_draws(name):
    call = partial(CALLS[name](), num_warmup=10, num_samples=10, progress_bar=False)
    return timed(jax.jit(call) if name.startswith("NUTS") else call)[0]


def first():
    """The wait for ten draws in a new process, with an empty cache and then with what that process left in it."""
    yield "Call", "First process", "Later processes"
    for name in CALLS:
        with tempfile.TemporaryDirectory() as cache:
            wait = partial(in_a_new_process, "waits", f"seconds_to_ten_draws({name!r})", XDG_CACHE_HOME=cache)
            yield name, f"{wait():.1f} s", f"{wait():.1f} s" if name.startswith("`fit_") else "the same"


def answers():
    """The first call of each method, compilation included, on two chains of 2,000 draws."""
    methods = "summary", "partition", "impute", "scores"
    yield "Fit", *(f"`{name}`" for name in methods)
    fits = {
        "`fit_incomplete`, crabs": convergence.with_holes("MASS", "crabs", 5),
        "`fit_incomplete`, athletes": convergence.with_holes("DAAG", "ais", 11),
        "`fit_table`, births": convergence.births(),
    }
    for title, fit in fits.items():
        post = fit(num_warmup=100, num_samples=2000, progress_bar=False)
        yield title, *(f"{timed(getattr(post, name))[0]:.1f} s" for name in methods)


def seconds_a_sweep(num_devices):
    jax.config.update("jax_num_cpu_devices", num_devices)
    options = {"sampler": with_32_atoms, "num_chains": 1, "num_samples": 4, "progress_bar": False}
    options |= {"devices": jax.devices()} if num_devices > 1 else {}
    run = partial(furbi.fit, workloads.two_means, *workloads.three_clusters(10**6), 3.0, **options)
    _, short, long = (timed(partial(run, num_warmup=sweeps))[0] for sweeps in (0, 10, 210))
    return (long - short) / 200


def sharded():
    """A million rows on one CPU device, which uses all the cores, and sharded over two."""
    yield "CPU devices", "A sweep of a million rows"
    for count in (1, 2):
        yield str(count), f"{1e3 * in_a_new_process('waits', f'seconds_a_sweep({count})'):.0f} ms"
