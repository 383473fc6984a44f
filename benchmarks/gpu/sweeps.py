"""The time of a sweep on the present device, as the driver of `fit` makes it, with every draw kept."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import furbi_numpyro as furbi
from benchmarks import workloads
from benchmarks.meters import timed
from furbi_numpyro.internals.xla import on_cpu
from furbi_numpyro.run.chains import Chains, Plan
from furbi_numpyro.run.fit import CPU_LANES
from furbi_numpyro.run.length import Schedule
from furbi_numpyro.sites.model.info import inspect_model

MODELS = {
    "Two densities": (workloads.densities, workloads.three_clusters),
    "Eight columns with holes": (workloads.table, workloads.table_with_holes),
    "Random effects": (workloads.effects, workloads.counts_in_units),
}
NUM_ATOMS = 32
# So many sweeps tune the slice steps, on whose widths a CPU's time depends.
NUM_WARMUP = 60
MOST_DRAWS = 2000
# The timed run is the first to last so long, or to have the most draws.
LEAST_SECONDS = 1.0


class Case(NamedTuple):
    model: str
    num_rows: int
    num_fits: int = 1

    def __str__(self):
        return f"{self.model}, {self.num_rows:,} rows" + f", {self.num_fits:,} fits" * (self.num_fits > 1)


class Timing(NamedTuple):
    """The seconds to compile and start, those of a sweep, and the bytes of the data, which a sweep must read once."""

    compiling: float
    sweep: float
    data_bytes: int


class Stopwatch:
    """Compiles and warms up one case. That can share the machine, whereas `measure` wants it idle."""

    def __init__(self, case):
        model, simulate = MODELS[case.model]
        args = simulate(case.num_rows)
        with jax.default_device(jax.devices("cpu")[0]):
            datasets = [inspect_model(model, args, {})] * case.num_fits
        kernel = furbi.BlockedGibbs(model, NUM_ATOMS)
        keys = np.random.default_rng(0).integers(2**32, size=(case.num_fits, 1, 2), dtype=np.uint32)
        lanes = None if case.num_fits == 1 else min(case.num_fits, CPU_LANES) if on_cpu() else case.num_fits
        (site,) = datasets[0].centre.sites
        plan = Plan(kernel.sampler, datasets, site, Schedule(NUM_WARMUP, MOST_DRAWS, 1), keys, lanes)
        began = time.perf_counter()
        self.chains = Chains(plan, {site: NUM_ATOMS})
        self.compiling = time.perf_counter() - began
        self.data_bytes = sum(x.nbytes for x in jax.tree.leaves(self.chains._data))
        self._run(NUM_WARMUP, 4)

    def measure(self):
        num_draws = 8
        while (seconds := self._run(0, num_draws)) < LEAST_SECONDS and num_draws < MOST_DRAWS:
            num_draws = min(4 * num_draws, MOST_DRAWS)
        return Timing(self.compiling, seconds / num_draws, self.data_bytes)

    def _run(self, num_warmup, num_draws):
        """Goes on from the present states, and returns the seconds that it took."""
        chains = self.chains
        chains.schedule = Schedule(num_warmup, num_draws, 1)
        chains.progress = 0, chains.progress[1]

        def finish():
            with ThreadPoolExecutor(chains.num_threads) as pool:
                while chains.iteration < chains.schedule.num_sweeps:
                    chains.advance(pool, chains.schedule.num_sweeps)

        return timed(finish)[0]


def bandwidth(num_bytes):
    """Measures the bytes a second that the device reads and writes in a pass over one large array."""
    array = jax.random.uniform(jax.random.key(0), (num_bytes // 4,), jnp.float32)
    add_one = jax.jit(lambda x: x + 1)

    def passes(count):
        result = array
        for _ in range(count):
            result = add_one(result)
        return result

    return 20 * 2 * num_bytes / min(timed(lambda: passes(20))[0] for _ in range(3))
