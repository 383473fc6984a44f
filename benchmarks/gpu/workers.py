"""Tasks that prepare together, each in a process of its own, and are then finished one at a time."""

import contextlib
import multiprocessing
import time
from typing import NamedTuple

import jax

from benchmarks.gpu import exact, sweeps
from furbi_numpyro.infer.placement import num_cores

# More processes would not fit in the memory of a small accelerator.
MOST_PROCESSES = 10

# What the task of this process has left to do.
_finish = None


class Comparison(NamedTuple):
    """A comparison with an exact posterior, on JAX's default device."""

    name: str
    num_chains: int
    num_samples: int

    def prepare(self):
        with jax.default_device(jax.devices()[0]):
            result = exact.largest_error(*self)
        return lambda: result


class Sweeps(NamedTuple):
    """A timing, on JAX's default device or on the CPU."""

    case: sweeps.Case
    on_cpu: bool

    def prepare(self):
        if self.on_cpu:
            jax.config.update("jax_platforms", "cpu")
        return sweeps.Stopwatch(self.case).measure


def results(tasks, deadline):
    """Yields each task's result in order, and None for those that have not ended by the deadline."""
    together = min(num_cores(), MOST_PROCESSES)
    for first in range(0, len(tasks), together):
        yield from _results_of_batch(tasks[first : first + together], deadline)


def _results_of_batch(tasks, deadline):
    if time.monotonic() >= deadline:
        yield from [None] * len(tasks)
        return
    with contextlib.ExitStack() as stack:
        pools = [stack.enter_context(multiprocessing.get_context("spawn").Pool(1)) for _ in tasks]
        preparations = [pool.apply_async(_prepare, (task,)) for pool, task in zip(pools, tasks, strict=True)]
        for preparation in preparations:
            _result_by(deadline, preparation)
        for pool in pools:
            result = _result_by(deadline, pool.apply_async(_finish_task))
            if result is not None:
                pool.close()
                pool.join()
            yield result


def _result_by(deadline, pending):
    try:
        return pending.get(max(deadline - time.monotonic(), 0))
    except multiprocessing.TimeoutError:
        return None


def _prepare(task):
    global _finish
    _finish = task.prepare()


def _finish_task():
    return _finish()
