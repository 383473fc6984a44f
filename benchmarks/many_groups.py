"""How the time and the memory of a sweep grow with the groups, each size in a process of its own."""

import time
from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist

import furbi_numpyro as furbi
from benchmarks.meters import in_a_new_process, peak_memory

SIZES = (10, 200, 1000)
NUM_ROWS = 2000
NUM_SWEEPS = 100


def own_model(y, group, num_groups):
    base = furbi.NormalBase(0.0, 2.0, numpyro.sample("rho", dist.Uniform()))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), base, num_groups)
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)


def measure(num_groups):
    """Returns the seconds of CPU time for a sweep of each model, and the peak memory in GB."""
    rng = np.random.default_rng(0)
    table = rng.normal(size=(NUM_ROWS, 3)) + 3.0 * rng.integers(2, size=(NUM_ROWS, 1))
    group = np.arange(NUM_ROWS) % num_groups
    seconds = []
    for fit in (partial(furbi.fit, own_model, table[:, 0], group, num_groups), partial(furbi.fit_table, table, group)):
        ends = []
        for num_warmup in (0, 0, NUM_SWEEPS):
            fit(num_warmup=num_warmup, num_samples=4, num_chains=1, progress_bar=False)
            ends.append(time.process_time())
        seconds.append(np.diff(ends, 2)[0] / NUM_SWEEPS)
    return *seconds, peak_memory()


def many_groups():
    yield "Groups", "Normal means, one column", "`fit_table`, three columns", "Peak memory"
    for size in SIZES:
        own, table, peak = in_a_new_process("many_groups", f"measure({size})")
        yield f"{size:,}", f"{1e3 * own:.1f} ms", f"{1e3 * table:.0f} ms", f"{peak:.1f} GB"
