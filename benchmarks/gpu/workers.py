"""Tasks that prepare together, each in a process of its own, and are then finished one at a time."""

import contextlib
import multiprocessing
import time
import traceback
from typing import NamedTuple

import jax

from benchmarks.gpu import exact, sweeps
from furbi_numpyro.run.placement import num_cores

# More processes would not fit in the memory of a small accelerator.
MOST_PROCESSES = 10
# Finishing a prepared task takes about so long.
SECONDS_TO_FINISH = 4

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


class Failure(NamedTuple):
    """Stands for the result of a task that raised, or that had not ended by the deadline."""

    reason: str


OUT_OF_TIME = Failure("out of time")


def results(tasks, deadline):
    """Yields each task's result, or its `Failure`, in order."""
    together = min(num_cores(), MOST_PROCESSES)
    for first in range(0, len(tasks), together):
        yield from _results_of_batch(tasks[first : first + together], deadline)


def _results_of_batch(tasks, deadline):
    # A preparation that is too slow must leave the others time to finish.
    prepared_by = deadline - SECONDS_TO_FINISH * len(tasks)
    if time.monotonic() >= prepared_by:
        yield from [OUT_OF_TIME] * len(tasks)
        return
    with contextlib.ExitStack() as stack:
        pools = [stack.enter_context(multiprocessing.get_context("spawn").Pool(1)) for _ in tasks]
        preparations = [pool.apply_async(_prepare, (task,)) for pool, task in zip(pools, tasks, strict=True)]
        failures = [_result_by(prepared_by, preparation) for preparation in preparations]
        for pool, failure in zip(pools, failures, strict=True):
            if failure is not None:
                pool.terminate()
        for pool, failure in zip(pools, failures, strict=True):
            result = failure or _result_by(deadline, pool.apply_async(_finish_task))
            if not isinstance(result, Failure):
                pool.close()
                pool.join()
            yield result


def _result_by(deadline, pending):
    try:
        return pending.get(max(deadline - time.monotonic(), 0))
    except multiprocessing.TimeoutError:
        return OUT_OF_TIME
    except Exception as error:
        traceback.print_exception(error)
        return Failure(f"failed with {type(error).__name__}")


def _prepare(task):
    global _finish
    _finish = task.prepare()


def _finish_task():
    return _finish()
