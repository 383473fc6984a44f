"""Runs the chains of `fit` and `fit_many`, in chunks between which a run can report, be saved, or be interrupted."""

import math
import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt32
from tqdm import tqdm

from furbi_numpyro import inputs
from furbi_numpyro.infer import results
from furbi_numpyro.infer.checkpoints import Checkpoint
from furbi_numpyro.infer.compile import Layout, place, programs_for
from furbi_numpyro.infer.gibbs.state import Record
from furbi_numpyro.infer.kernels import GibbsKernel
from furbi_numpyro.infer.model.info import ModelInfo
from furbi_numpyro.infer.model.structure import Structure, structure_of
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.weights.truncation import TARGET_ERROR

# Chunks of this length cost nothing measurable, and keep the progress bar and Ctrl-C responsive.
CHUNK_SECONDS = 0.4
# The first chunk's rows times sweeps, which take about that long, before any time is known.
FIRST_CHUNK_WORK = 250_000
# Labels take a byte each, so they are kept while they number fewer than this, and otherwise redrawn when asked for.
MOST_LABELS = 250_000_000
# A default truncation is judged early, to waste little, and again at the end. It doubles while it is below the limit.
TRIAL_DRAWS, LARGEST_TRUNCATION = 200, 512


class Schedule(NamedTuple):
    """The length of a run: `num_warmup` sweeps, and then `num_draws` draws of `thinning` sweeps each."""

    num_warmup: int
    num_draws: int
    thinning: int

    def sweeps_for(self, num_draws: int) -> int:
        return self.num_warmup + num_draws * self.thinning

    def draws_by(self, iteration: int) -> int:
        return max(iteration - self.num_warmup, 0) // self.thinning


@dataclass(frozen=True)
class Job:
    """The chains that one call asks for.

    Attributes:
        site: The FuRBI site to report.
        lanes: How many chains advance together under `vmap`; None for one at a time.
        threads: Whether chains, or batches of them, may run on threads of their own.
    """

    kernel: GibbsKernel
    datasets: list[ModelInfo]
    site: str
    schedule: Schedule
    keys: UInt32[np.ndarray, "datasets chains 2"]
    lanes: int | None
    threads: bool = True
    devices: Sequence[jax.Device] | None = None

    def settings(self) -> dict[str, Any]:
        """Lists what decides the draws, beside the model, the data and the seed."""
        sampler, inner = self.kernel.sampler, self.kernel.sampler.inner_kernel
        return {
            "sampler": sampler.name,
            "truncation": sampler.truncation,
            "init_clusters": sampler.init_clusters,
            "inner_kernel": None if inner is None else getattr(inner, "__name__", type(inner).__name__),
            "site": self.site,
            "num_warmup": self.schedule.num_warmup,
            "num_samples": self.schedule.num_draws * self.schedule.thinning,
            "thinning": self.schedule.thinning,
            "num_chains": self.keys.shape[1],
            "vectorized": self.lanes is not None,
            "dtype": str(jnp.result_type(float)),
        }

    def run(self, progress_bar: bool, checkpoint: Checkpoint | None = None) -> list[Draws]:
        """Returns the draws of each data set, starting over with twice the atoms if a default truncation is short."""
        truncation: Any = (checkpoint and checkpoint.truncation) or self.kernel.sampler.truncation
        total, chains = self.schedule.sweeps_for(self.schedule.num_draws), self.keys.shape[1]
        while True:
            with tqdm(total=total, desc="compiling", unit=" sweeps", disable=not progress_bar) as bar:
                driver = Driver(self, structure_of(self.datasets, truncation), checkpoint)
                if driver.finish(bar):
                    break
            truncation = {name: 2 * size for name, size in driver.truncation.items()}
        draws = []
        for index, info in enumerate(self.datasets):
            record = jax.tree.map(lambda x, first=index * chains: x[first : first + chains], driver.record)
            draws.append(results.assemble(info, self.site, self.kernel.sampler.name, record, self.schedule.thinning))
        return list(map(results.warn_if_pressed, draws))


class Driver:
    """Advances a job's chains at one truncation. The draws do not depend on where the chunks end.

    Attributes:
        progress: The number of sweeps made, and after them the state of each chain or batch of chains.
        record: NumPy arrays of chains by all the draws, filled as far as the run has come.
    """

    def __init__(self, job: Job, structure: Structure, checkpoint: Checkpoint | None) -> None:
        self.job, self.checkpoint, keys = job, checkpoint, job.keys.reshape(-1, 2)
        self.truncation = {name: site.num_atoms for name, site in structure.sites.items()}
        site, num_draws = job.datasets[0].centre.sites[job.site], job.schedule.num_draws
        num_rows, devices = len(site.group), None if job.devices is None else tuple(job.devices)
        per_draw = (
            self.truncation[job.site] * (math.prod(site.base.shape) + site.prior.num_groups) + num_rows * site.is_latent
        )
        inputs.require_memory(
            (len(keys), num_draws, per_draw), jnp.result_type(float), "Keeping the draws", "Raise `thinning`."
        )
        # Only a mixture's labels can be redrawn from its measure.
        keep_labels = not site.has_likelihood or (len(keys) * num_draws * num_rows <= MOST_LABELS and devices is None)
        layout = Layout(job.site, keep_labels, job.lanes, len(job.datasets) > 1, devices)

        # The last batch is filled up with repeats, whose draws are dropped.
        lanes = job.lanes or 1
        batches = np.resize(np.arange(len(keys)), (-(-len(keys) // lanes), lanes))
        starts = place(list(keys if job.lanes is None else keys[batches]), layout, -1)
        if layout.data_by_lane:
            data = [[job.datasets[chain // job.keys.shape[1]].data for chain in batch] for batch in batches]
            self.data = [place(jax.tree.map(lambda *x: np.stack(x), *each), layout, num_rows) for each in data]
        else:
            self.data = [place(job.datasets[0].data, layout, num_rows)] * len(batches)
        chain = job.kernel.bind(job.datasets[0], structure)
        self.programs = programs_for(chain, layout, job.schedule.num_warmup, starts[0], self.data[0])
        self.chunk = max(FIRST_CHUNK_WORK // (num_rows * batches.size), 1)

        leading = 1 + (job.lanes is not None)
        self.record = jax.tree.map(
            lambda x: np.zeros((batches.size, num_draws, *x.shape[leading:]), x.dtype), self.programs.buffer
        )
        self.progress = 0, list(map(self.programs.init, starts, self.data))
        if checkpoint is not None:
            self.progress = checkpoint.resume(self.progress[1], self.record)

    def finish(self, bar: tqdm) -> bool:
        """Runs to the end, or returns False as soon as the draws call for a larger truncation."""
        job, schedule = self.job, self.job.schedule
        fixed = job.kernel.sampler.truncation or job.datasets[0].centre.sites[job.site].prior.weights.num_atoms
        can_grow = not fixed and self.truncation[job.site] < LARGEST_TRUNCATION
        # A small sweep keeps only one core busy. But collectives must be issued in one order on every host.
        workers = min(len(self.data), _num_cores()) if job.threads and job.devices is None else 1
        # The bar's estimate of the time left should not count the compilation.
        bar.reset()
        try:
            with ThreadPoolExecutor(workers) as pool:
                for num_draws in (min(TRIAL_DRAWS, schedule.num_draws), schedule.num_draws):
                    while self.progress[0] < schedule.sweeps_for(num_draws):
                        self._advance(pool, schedule.sweeps_for(num_draws))
                        bar.set_description("warm-up" if self.progress[0] < schedule.num_warmup else "sampling", False)
                        bar.update(self.progress[0] - bar.n)
                        self._save(force=False)
                    error = self.record.truncation_error[: job.keys[..., 0].size, :num_draws]
                    if can_grow and error.reshape(len(job.datasets), -1).mean(1).max() > 2 * TARGET_ERROR:
                        return False
        finally:
            self._save(force=True)
        return True

    def _advance(self, pool: ThreadPoolExecutor, until: int) -> None:
        """Makes one chunk of sweeps, and sets the length of the next from the time that it took."""
        (iteration, states), schedule, began = self.progress, self.job.schedule, time.perf_counter()
        if iteration < schedule.num_warmup:
            count, stride, kept = 1, min(self.chunk, schedule.num_warmup - iteration), 0
        else:
            stride, capacity = schedule.thinning, self.programs.buffer.diverging.shape[-1]
            count = kept = min(max(self.chunk // stride, 1), capacity, (until - iteration) // stride)
        numbers, first = (
            np.array([iteration, schedule.num_warmup, count, stride], np.int32),
            schedule.draws_by(iteration),
        )

        def advance(batch: int) -> Any:
            state, buffer = self.programs.advance(states[batch], self.data[batch], numbers)
            for whole, part in zip(jax.tree.leaves(self.record), jax.tree.leaves(buffer), strict=True):
                part = np.asarray(part)[None] if self.job.lanes is None else np.asarray(part)
                whole[batch * len(part) : (batch + 1) * len(part), first : first + kept] = part[:, :kept]
            return state

        states = list(pool.map(advance, range(len(states))))
        results.require_finite_run(np.concatenate([np.ravel(state.failed_at) for state in states]))
        self.progress = iteration + count * stride, states
        affordable = int(count * stride * CHUNK_SECONDS / (time.perf_counter() - began))
        # Sharded runs ignore the clock, so that all hosts make the same calls.
        self.chunk = max(min(affordable, 20 * self.chunk), 1) if self.job.devices is None else max(self.chunk, 20)

    def _save(self, *, force: bool) -> None:
        iteration, states = self.progress
        if self.checkpoint is not None and iteration and (force or self.checkpoint.is_due):
            record: Record = jax.tree.map(lambda x: x[:, : self.job.schedule.draws_by(iteration)], self.record)
            self.checkpoint.save(iteration, states, record, self.truncation)


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
