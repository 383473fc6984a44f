"""What each shortcut gains: `python -m benchmarks.internals [PIECE ...]` times two models with one piece taken out."""

import contextlib
import itertools
import sys
from collections import deque
from functools import partial
from unittest import mock

import jax
import numpy as np

import furbi_numpyro as furbi
from benchmarks import workloads
from benchmarks.meters import timed
from furbi_numpyro.infer import compile as programs
from furbi_numpyro.internals import xla


def everywhere(name, replacement):
    modules = [
        module for key, module in sys.modules.items() if key.startswith("furbi_numpyro") and name in vars(module)
    ]
    return [mock.patch.object(module, name, replacement) for module in modules]


def without_options(*names):
    def options(threaded, known=xla.compiler_options):
        return {name: value for name, value in known(threaded).items() if name not in names}

    return everywhere("compiler_options", options)


PIECES = {
    "nothing": list,
    "materialize": lambda: everywhere("materialize", lambda x: x),
    "philox": lambda: everywhere("bit_generator", lambda: "threefry2x32"),
    # Native kernels need that emitter.
    "older emitter": lambda: without_options("xla_cpu_use_fusion_emitters") + PIECES["native kernels"](),
    "wide vectors": lambda: without_options("xla_cpu_prefer_vector_width"),
    "native kernels": lambda: everywhere("in_native_kernels", lambda function: function),
    "one thread": lambda: without_options(
        "xla_cpu_enable_concurrency_optimized_scheduler", "xla_cpu_multi_thread_eigen"
    ),
    "level one": lambda: without_options("xla_backend_optimization_level"),
    "unrolled labels": lambda: everywhere("MOST_UNROLLED_TERMS", 0),
}


def seconds(model, args, num_warmup):
    options = {"num_warmup": num_warmup, "num_samples": 1, "num_chains": 1, "progress_bar": False}
    return timed(partial(furbi.fit, model, *args, **options))[0]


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
    cases = [(workloads.returns, workloads.returns_data(), 3000), (two_groups, (y, group), 200)]
    kept, compiling, sweep = {piece: deque() for piece in sys.argv[1:] or PIECES}, {}, {}
    for piece in kept:
        jax.clear_caches()
        with without(piece, kept[piece]):
            compiling[piece] = [seconds(model, args, 0) for model, args, _ in cases]
    # The pieces take turns, and each keeps its best time, so that a busy moment falls on none in particular.
    for _, piece in itertools.product(range(4), kept):
        with without(piece, kept[piece]):
            times = [[seconds(model, args, length) for length in (0, sweeps)] for model, args, sweeps in cases]
        sweep[piece] = np.minimum(sweep.get(piece, np.inf), times)
    print("| Taken out | Returns, 104 rows | Two groups, 50,000 rows |\n| --- | --- | --- |")
    for piece in kept:
        micro = 1e6 * np.diff(sweep[piece])[:, 0] / [sweeps for *_, sweeps in cases]
        print(f"| {piece} | " + " | ".join(map("{:.1f} s, {:,.0f} µs".format, compiling[piece], micro)) + " |")
