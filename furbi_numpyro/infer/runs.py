"""Advancing chains in chunks, between which a run can report, be saved, or be interrupted."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from furbi_numpyro.infer.chain import ChainState, Data
from furbi_numpyro.infer.programs import Programs
from furbi_numpyro.posterior.collect import Output, require_finite_run

# Chunks of this length cost nothing measurable, and keep the progress bar and Ctrl-C responsive.
CHUNK_SECONDS = 0.4
# The first chunk's rows times sweeps, before any time is known.
FIRST_CHUNK_WORK = 250_000


class Schedule(NamedTuple):
    num_warmup: int
    num_draws: int
    thinning: int

    @property
    def num_sweeps(self) -> int:
        return self.num_warmup + self.num_draws * self.thinning

    def draws_by(self, iteration: int) -> int:
        return max(iteration - self.num_warmup, 0) // self.thinning


class Progress(NamedTuple):
    """How far a run is. The draws do not depend on where its chunks ended.

    Attributes:
        states: One for each call of the programs: a chain, or a batch of them.
        output: NumPy arrays of chains by all the draws, filled up to `iteration`; None before the first chunk.
    """

    iteration: int
    states: list[ChainState]
    output: Output | None


class Runner:
    """Runs independent calls on threads, one for each core, since a small sweep keeps only one core busy.

    Args:
        in_step: Keeps the chunks' lengths free of the clock, so that all hosts make the same calls.
    """

    def __init__(
        self, programs: Programs, data: list[Data], schedule: Schedule, num_rows: int, threads: bool, in_step: bool
    ) -> None:
        self.programs, self.data, self.schedule, self.in_step = programs, data, schedule, in_step
        self.chunk = max(FIRST_CHUNK_WORK // (num_rows * len(data)), 1)
        self.workers = min(len(data), _num_cores()) if threads else 1

    def start(self, keys: list[Any]) -> Progress:
        return Progress(0, [self.programs.init(key, data) for key, data in zip(keys, self.data, strict=True)], None)

    def run(self, progress: Progress, until: int, after_chunk: Callable[[Progress], None]) -> Progress:
        with ThreadPoolExecutor(self.workers) as pool:
            while progress.iteration < until:
                began, before = time.perf_counter(), progress.iteration
                progress = self._advance(pool, progress, until)
                affordable = (progress.iteration - before) * CHUNK_SECONDS / (time.perf_counter() - began)
                self.chunk = max(self.chunk, 20) if self.in_step else max(min(int(affordable), 20 * self.chunk), 1)
                after_chunk(progress)
        return progress

    def _advance(self, pool: ThreadPoolExecutor, progress: Progress, until: int) -> Progress:
        iteration, schedule = progress.iteration, self.schedule
        if iteration < schedule.num_warmup:
            count, stride, kept = 1, min(self.chunk, schedule.num_warmup - iteration), 0
        else:
            stride = schedule.thinning
            count = kept = min(max(self.chunk // stride, 1), self.programs.capacity, (until - iteration) // stride)
        numbers = np.array([iteration, schedule.num_warmup, count, stride], np.int32)

        def advance(state: ChainState, data: Data) -> tuple[ChainState, Output]:
            state, output = self.programs.advance(state, data, numbers)
            batched = state.failed_at.ndim == 1
            return state, jax.tree.map(
                lambda x: (np.asarray(x) if batched else np.asarray(x)[None])[:, :kept].copy(), output
            )

        states, chunks = zip(*pool.map(advance, progress.states, self.data), strict=True)
        require_finite_run(np.concatenate([np.ravel(state.failed_at) for state in states]))
        chunk = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
        output, first = progress.output, schedule.draws_by(iteration)
        if output is None:
            output = jax.tree.map(lambda x: np.zeros((len(x), schedule.num_draws, *x.shape[2:]), x.dtype), chunk)
        for whole, part in zip(jax.tree.leaves(output), jax.tree.leaves(chunk), strict=True):
            whole[:, first : first + kept] = part
        return Progress(iteration + count * stride, list(states), output)


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
