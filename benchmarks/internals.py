"""What each shortcut gains: `python -m benchmarks.internals [PIECE ...]` times four fits with one piece taken out."""

import contextlib
import itertools
import sys
import time
import warnings
from collections import deque
from functools import partial
from unittest import mock

import jax
import numpy as np

import furbi_numpyro as furbi
from benchmarks import convergence, workloads
from furbi_numpyro.internals import xla
from furbi_numpyro.run import compile as programs


def everywhere(name, replacement, *within):
    """Patches a name in all the package's modules that have it, or in those whose names end as one of `within` does."""
    modules = [
        module
        for key, module in sys.modules.items()
        if key.startswith("furbi_numpyro") and key.endswith(within or "") and name in vars(module)
    ]
    return [mock.patch.object(module, name, replacement) for module in modules]


def without_materialize(*within):
    return lambda: everywhere("materialize", lambda x: x, *within)


def without_options(*names):
    def options(threaded, known=xla.compiler_options):
        return {name: value for name, value in known(threaded).items() if name not in names}

    return everywhere("compiler_options", options)


# The modules that call `materialize` for speed, by the part of a sweep that they serve.
MATERIALIZING = {
    "the random streams": ("streams",),
    "the boxes": ("boxes",),
    "the scans of the rows": ("student", "scans", "seating", "variance"),
    "the labels": ("labels", "sweep", "passes"),
    "the slice steps": ("slices", "effects", "log_joint", "atom_updates", "sites"),
}

PIECES = {
    "nothing": list,
    **{f"materialize in {part}": without_materialize(*modules) for part, modules in MATERIALIZING.items()},
    "philox": lambda: everywhere("bit_generator", lambda: "threefry2x32"),
    # Native kernels need that emitter.
    "older emitter": lambda: without_options("xla_cpu_use_fusion_emitters") + PIECES["native kernels"](),
    "wide vectors": lambda: without_options("xla_cpu_prefer_vector_width"),
    "native kernels": lambda: everywhere("in_native_kernels", lambda function, **_: function),
    "one thread": lambda: without_options(
        "xla_cpu_enable_concurrency_optimized_scheduler", "xla_cpu_multi_thread_eigen"
    ),
    "level one": lambda: without_options("xla_backend_optimization_level"),
    "unrolled labels": lambda: everywhere("MOST_UNROLLED_TERMS", 0),
}


def seconds(fit, num_warmup):
    """The CPU time of a fit, which a busy machine changes less than it does the time on the clock."""
    began = time.process_time()
    fit(num_warmup=num_warmup, num_samples=1, num_chains=1, progress_bar=False)
    return time.process_time() - began


@contextlib.contextmanager
def without(piece, kept):
    with contextlib.ExitStack() as stack:
        for patch in (*PIECES[piece](), mock.patch.object(programs, "_compiled", kept)):
            stack.enter_context(patch)
        yield


def two_groups(y, group):
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 3.0, -0.5))
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)


if __name__ == "__main__":
    rng, group = np.random.default_rng(0), np.arange(50_000) % 2
    y = rng.normal(rng.choice([-4.0, 0.0, 4.0], len(group)) * np.where(group, -0.7, 1.0))
    cases = {
        "Returns, 104 rows": (partial(furbi.fit, workloads.returns, *workloads.returns_data()), 3000),
        "Two groups, 50,000 rows": (partial(furbi.fit, two_groups, y, group), 200),
        "Radon, random effects": (convergence.embedded(convergence.radon), 1000),
        "`fit_table`, births": (convergence.births(), 300),
    }
    # A program on disk would not show that a piece was taken out.
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.filterwarnings("ignore", "The fit of ")
    kept, compiling, sweep = {piece: deque() for piece in sys.argv[1:] or PIECES}, {}, {}
    for piece in kept:
        jax.clear_caches()
        with without(piece, kept[piece]):
            compiling[piece] = [seconds(fit, 0) for fit, _ in cases.values()]
    # The pieces take turns, and each keeps its best time, so that a busy moment falls on none in particular.
    for _, piece in itertools.product(range(4), kept):
        with without(piece, kept[piece]):
            times = [[seconds(fit, length) for length in (0, sweeps)] for fit, sweeps in cases.values()]
        sweep[piece] = np.minimum(sweep.get(piece, np.inf), times)
    print("| Taken out | " + " | ".join(cases) + " |\n| ---" + " | ---" * len(cases) + " |")
    for piece in kept:
        micro = 1e6 * np.diff(sweep[piece])[:, 0] / [sweeps for _, sweeps in cases.values()]
        print(f"| {piece} | " + " | ".join(map("{:.1f} s, {:,.0f} µs".format, compiling[piece], micro)) + " |")
