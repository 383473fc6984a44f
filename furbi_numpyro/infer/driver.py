"""Runs the chains of `fit` and `fit_many`, in chunks between which a run can report, be saved, or be interrupted."""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt32
from tqdm import tqdm

from furbi_numpyro import inputs
from furbi_numpyro.atoms.coupling import MOST_DENSE_GROUPS
from furbi_numpyro.infer import results
from furbi_numpyro.infer.checkpoints import Checkpoint
from furbi_numpyro.infer.compile import Layout, place, programs_for
from furbi_numpyro.infer.gibbs.initialization import ranked_places
from furbi_numpyro.infer.gibbs.state import ChainState, Record
from furbi_numpyro.infer.kernels import GibbsKernel
from furbi_numpyro.infer.model.info import ModelInfo
from furbi_numpyro.infer.model.structure import SiteStructure, Structure
from furbi_numpyro.infer.placement import num_cores
from furbi_numpyro.internals.devices import describe, present_device
from furbi_numpyro.plates import AnySite, count_rows_of
from furbi_numpyro.posterior.checks.diagnostics import worst_convergence
from furbi_numpyro.posterior.checks.faults import LARGEST_R_HAT, SMALLEST_EFFECTIVE_SIZE
from furbi_numpyro.posterior.plates import AnyDraws
from furbi_numpyro.weights.truncation import TARGET_ERROR

# Chunks of this length cost nothing measurable, and keep the progress bar and Ctrl-C responsive.
CHUNK_SECONDS = 0.4
# The first chunk's rows times sweeps, which take about that long, before any time is known.
FIRST_CHUNK_WORK = 250_000
# Labels take a byte each, so they are kept while they number fewer than this, and otherwise redrawn when asked for.
MOST_LABELS = 250_000_000
# A default truncation is judged after this many draws, to waste little, and again at the end.
TRIAL_DRAWS = 200
# A truncation that proves too small doubles while it is below this.
LARGEST_TRUNCATION = 512
# A run that is to converge stops at twice the size that is warned of, since it may stop on a lucky estimate.
WANTED_EFFECTIVE_SIZE = 2 * SMALLEST_EFFECTIVE_SIZE
# Such a run's sweeps times their work stay within this, which is a few minutes. It counts work and not time, so that a
# seed still fixes the draws.
WORK_BUDGET = 250_000_000
# The work of a sweep is the number of entries in the rows, plus this many for the rest of a small sweep.
SWEEP_OVERHEAD = 2000
# Each further entry of a plate of measures adds this many.
ENTRY_OVERHEAD = 500
# Under a full covariance an entry's work grows with the columns beyond so many.
CHEAP_COLUMNS = 8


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
        until_converged: Whether to double the run, and its thinning, until its diagnostics are met or the budget spent.
    """

    kernel: GibbsKernel
    datasets: list[ModelInfo]
    site: str
    schedule: Schedule
    keys: UInt32[np.ndarray, "datasets chains 2"]
    lanes: int | None
    threads: bool = True
    devices: Sequence[jax.Device] | None = None
    until_converged: bool = False

    def settings(self) -> dict[str, Any]:
        """Lists what decides the draws, beside the model, the data and the seed."""
        sampler = self.kernel.sampler
        inner = self.kernel.sampler.inner_kernel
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
            "until_converged": self.until_converged,
            "dtype": str(jnp.result_type(float)),
        }

    def run(
        self,
        progress_bar: bool,
        checkpoint: Checkpoint | None = None,
        truncation: dict[str, int] | None = None,
        warm: list[ChainState] | None = None,
    ) -> list[AnyDraws]:
        """Returns the draws of each data set.

        Where a default truncation proves too small, the draws are biased and are dropped, but that data set's chains
        carry on with twice the atoms. `warm` has their states then, one for each.
        """
        wanted = truncation or (checkpoint and checkpoint.truncation) or None
        total = self.schedule.sweeps_for(self.schedule.num_draws)
        with tqdm(total=total, desc="compiling", unit=" sweeps", disable=not progress_bar) as bar:
            driver = Driver(self, self.kernel.sampler.structure(self.datasets, wanted), checkpoint, warm)
            truncation_too_small = driver.finish(bar)
        draws = {
            index: results.warn_of_truncation(driver.draws(index))
            for index in np.flatnonzero(~truncation_too_small).tolist()
        }
        if (again := np.flatnonzero(truncation_too_small)).size:
            chains = np.arange(self.keys[..., 0].size).reshape(len(truncation_too_small), -1)[again].ravel().tolist()
            lanes = self.lanes and min(self.lanes, len(chains))
            datasets = [self.datasets[index] for index in again]
            rest = replace(self, datasets=datasets, keys=self.keys[again], lanes=lanes, schedule=driver.schedule)
            doubled = {name: 2 * size for name, size in driver.truncation.items()}
            draws |= zip(
                again.tolist(),
                rest.run(progress_bar, checkpoint, doubled, list(map(driver.state, chains))),
                strict=True,
            )
        return [draws[index] for index in range(len(truncation_too_small))]


class Driver:
    """Advances a job's chains at one truncation. The draws do not depend on where the chunks end.

    Attributes:
        progress: The number of sweeps made, and after them the state of each chain or batch of chains.
        record: NumPy arrays of chains by all the draws, filled as far as the run has come.
    """

    def __init__(
        self, job: Job, structure: Structure, checkpoint: Checkpoint | None, warm: list[ChainState] | None
    ) -> None:
        self.job = job
        self.schedule = job.schedule
        self.checkpoint = checkpoint
        keys = job.keys.reshape(-1, 2)
        self.truncation = {name: site.num_atoms for name, site in structure.sites.items()}
        self.work = SWEEP_OVERHEAD + sum(
            _work(x, structure.sites[x.name]) for x in job.datasets[0].centre.sites.values()
        )
        site = job.datasets[0].centre.sites[job.site]
        num_draws = job.schedule.num_draws
        num_rows = count_rows_of(site)
        devices = None if job.devices is None else tuple(job.devices)
        num_atoms = math.prod(site.plate_shape) * self.truncation[job.site]
        per_draw = num_atoms * (math.prod(site.first.base.shape) + site.prior.num_groups) + num_rows * site.is_latent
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
        given = [(info.data, ranked_places(info)) for info in job.datasets]
        if layout.data_by_lane:
            given = [_stacked([given[chain // job.keys.shape[1]] for chain in batch]) for batch in batches]
        given = [place(each, layout, num_rows) for each in given] * (len(batches) // len(given))
        self.data, places = zip(*given, strict=True)
        chain = job.kernel.bind(job.datasets[0], structure)
        self.programs = programs_for(chain, layout, job.schedule.num_warmup, starts[0], *given[0])
        self.chunk = max(FIRST_CHUNK_WORK // (num_rows * batches.size), 1)

        leading = 1 + (job.lanes is not None)
        self.record = jax.tree.map(
            lambda x: np.zeros((batches.size, num_draws, *x.shape[leading:]), x.dtype), self.programs.buffer
        )
        self.progress = 0, list(map(self.programs.init, starts, self.data, places))
        if warm is not None:
            stack = (lambda x: x) if job.lanes is None else (lambda *x: jnp.stack(x))
            states = (jax.tree.map(stack, *(warm[chain] for chain in batch)) for batch in batches)
            grown = [jax.tree.map(_grown, old, fresh) for old, fresh in zip(states, self.progress[1], strict=True)]
            # The chains need time to fill the new atoms, so they repeat the half of the warm-up that is not greedy.
            self.progress = job.schedule.num_warmup // 2, grown
        elif checkpoint is not None:
            self.progress = checkpoint.resume(self.progress[1], self.record)
            self.schedule = self.schedule._replace(thinning=checkpoint.thinning or self.schedule.thinning)

    def finish(self, bar: tqdm) -> Bool[np.ndarray, " datasets"]:
        """Runs to the end and marks the data sets that need a larger truncation; it stops early if they all do."""
        # A small sweep keeps only one core busy. But collectives must be issued in one order on every host.
        workers = min(len(self.data), num_cores()) if self.job.threads and self.job.devices is None else 1
        trial = min(TRIAL_DRAWS, self.schedule.num_draws)
        num_draws = self.schedule.num_draws
        # The bar's estimate of the time left should not count the compilation.
        bar.reset()
        try:
            with ThreadPoolExecutor(workers) as pool:
                if (
                    self.progress[0] <= self.schedule.sweeps_for(trial)
                    and (truncation_too_small := self._run(pool, bar, trial)).all()
                ):
                    return truncation_too_small
                while not (truncation_too_small := self._run(pool, bar, num_draws)).any() and self._should_go_on(bar):
                    self._thin()
                return truncation_too_small
        finally:
            self._save(force=True)

    def draws(self, index: int) -> AnyDraws:
        """Assembles the draws of one data set."""
        job = self.job
        chains = self.job.keys.shape[1]
        record = jax.tree.map(lambda x: x[index * chains : (index + 1) * chains], self.record)
        return results.assemble(job.datasets[index], job.site, job.kernel.sampler.name, record, self.schedule.thinning)

    def state(self, chain: int) -> ChainState:
        """Returns the present state of one chain, counted through the data sets."""
        if self.job.lanes is None:
            return self.progress[1][chain]
        batch, lane = divmod(chain, self.job.lanes)
        return jax.tree.map(lambda x: x[lane], self.progress[1][batch])

    def _run(self, pool: ThreadPoolExecutor, bar: tqdm, num_draws: int) -> Bool[np.ndarray, " datasets"]:
        """Advances to so many draws, and marks the data sets whose draws call for a larger truncation."""
        job = self.job
        bar.total = self.schedule.sweeps_for(self.schedule.num_draws)
        while self.progress[0] < self.schedule.sweeps_for(num_draws):
            self._advance(pool, self.schedule.sweeps_for(num_draws))
            phase = "warm-up" if self.progress[0] < self.schedule.num_warmup else "sampling"
            bar.set_description(f"{phase} on the {describe(present_device())}", False)
            bar.update(self.progress[0] - bar.n)
            self._save(force=False)
        fixed = job.kernel.sampler.truncation or job.datasets[0].centre.sites[job.site].prior.weights.num_atoms
        errors = self.record.truncation_error[: job.keys[..., 0].size, :num_draws]
        # Of a plate, the worst entry decides.
        error = errors.reshape(len(job.datasets), job.keys.shape[1] * num_draws, -1).mean(1).max(1)
        return (error > 2 * TARGET_ERROR) & (not fixed and self.truncation[job.site] < LARGEST_TRUNCATION)

    def _should_go_on(self, bar: tqdm) -> bool:
        """Tells whether a run that is to converge has not yet, and can afford to double its length."""
        sweeps = self.schedule.num_draws * self.schedule.thinning
        if not self.job.until_converged or 2 * sweeps * self.work > WORK_BUDGET:
            return False
        r_hat, bulk, tail = worst_convergence(self.draws(0).overall)
        bar.set_postfix_str(f"{bulk:.0f} of {WANTED_EFFECTIVE_SIZE} effective draws, R-hat {r_hat:.2f}")
        return r_hat > LARGEST_R_HAT or bulk < WANTED_EFFECTIVE_SIZE or tail < SMALLEST_EFFECTIVE_SIZE

    def _thin(self) -> None:
        """Keeps every second draw, as twice the thinning would have, which frees the later half of the record."""
        half = self.schedule.num_draws // 2
        for counts in self.record.moves.values():
            counts[:, 1::2] += counts[:, ::2]
        for whole in jax.tree.leaves(self.record):
            whole[:, :half] = whole[:, 1::2]
        self.schedule = self.schedule._replace(thinning=2 * self.schedule.thinning)

    def _advance(self, pool: ThreadPoolExecutor, until: int) -> None:
        """Makes one chunk of sweeps, and sets the length of the next from the time that it took."""
        iteration, states = self.progress
        schedule = self.schedule
        began = time.perf_counter()
        if iteration < schedule.num_warmup:
            count = 1
            stride = min(self.chunk, schedule.num_warmup - iteration)
            kept = 0
        else:
            stride = schedule.thinning
            capacity = self.programs.buffer.diverging.shape[-1]
            count = kept = min(max(self.chunk // stride, 1), capacity, (until - iteration) // stride)
        numbers = np.array([iteration, schedule.num_warmup, count, stride], np.int32)
        first = schedule.draws_by(iteration)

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
            record: Record = jax.tree.map(lambda x: x[:, : self.schedule.draws_by(iteration)], self.record)
            self.checkpoint.save(iteration, states, record, self.truncation, self.schedule.thinning)


def _work(site: AnySite, structure: SiteStructure) -> float:
    num_measures = math.prod(site.plate_shape)
    entries = count_rows_of(site) if site.obs is None else np.size(site.obs)
    entries += (num_measures - 1) * ENTRY_OVERHEAD
    # The atoms of a few groups are part of the overhead.
    if site.prior.num_groups > MOST_DENSE_GROUPS:
        entries += num_measures * structure.num_atoms * math.prod(site.first.base.shape)
    return entries * max(structure.covariance_width / CHEAP_COLUMNS, 1)


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _grown(old: Array, fresh: Array) -> Array:
    """Extends an array that has an entry for each atom by those of a fresh start, whose later atoms are all empty."""
    return (
        old
        if old.shape == fresh.shape
        else jax.device_put(fresh.at[tuple(map(slice, old.shape))].set(old), fresh.sharding)
    )
