"""Runs the chains of `fit` and `fit_many`, in chunks between which a run can report, be saved, or be interrupted."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt32
from tqdm import tqdm

from furbi_numpyro import inputs
from furbi_numpyro.infer import records, results
from furbi_numpyro.infer.checkpoints import Checkpoint
from furbi_numpyro.infer.compile import Layout, place, programs_for
from furbi_numpyro.infer.gibbs.initialization import ranked_places
from furbi_numpyro.infer.gibbs.state import ChainState, Record
from furbi_numpyro.infer.kernels import GibbsKernel
from furbi_numpyro.infer.length import Goal, Schedule, goal_of, to_setting, work_of_sweep
from furbi_numpyro.infer.model.info import ModelInfo
from furbi_numpyro.infer.model.structure import Structure
from furbi_numpyro.infer.placement import num_cores
from furbi_numpyro.internals.devices import describe, present_device, running_on
from furbi_numpyro.plates import count_rows_of
from furbi_numpyro.posterior.checks import verdicts
from furbi_numpyro.posterior.checks.convergence import FEWEST_DRAWS
from furbi_numpyro.posterior.plates import AnyDraws
from furbi_numpyro.posterior.posterior import Posterior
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
# The progress bar of a run that is to converge shows the longest that it can take.
OPEN_ENDED = "{desc}: {n_fmt} of at most {total_fmt} sweeps [{elapsed}, at most {remaining} more{postfix}]"
# An interruption carries this note.
DRAWS_SO_FAR = (
    "The draws so far are this exception's `posterior`. In a notebook or at a prompt, `sys.last_value.posterior` has "
    "them, and its `extend` goes on."
)


def as_they_are(draws: AnyDraws) -> AnyDraws:
    """Leaves the draws of a user's own model, which are in the user's terms already."""
    return draws


@dataclass(frozen=True)
class Job:
    """The chains that one call asks for.

    Attributes:
        site: The FuRBI site to report.
        lanes: How many chains advance together under `vmap`; None for one at a time.
        threads: Whether chains, or batches of them, may run on threads of their own.
        goal: What to wait for, by doubling the `schedule`; None for a run of just that length.
        for_user: Puts the draws of a built-in model in the user's terms, in which they are judged.
    """

    kernel: GibbsKernel
    datasets: list[ModelInfo]
    site: str
    schedule: Schedule
    keys: UInt32[np.ndarray, "datasets chains 2"]
    lanes: int | None
    threads: bool = True
    devices: Sequence[jax.Device] | None = None
    goal: Goal | None = None
    for_user: Callable[[AnyDraws], AnyDraws] = as_they_are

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
            "until_converged": to_setting(self.goal),
            "dtype": str(jnp.result_type(float)),
        }

    def run(
        self,
        progress_bar: bool,
        checkpoint: Checkpoint | None = None,
        truncation: dict[str, int] | None = None,
        warm: list[ChainState] | None = None,
        driver: "Driver | None" = None,
    ) -> list[AnyDraws]:
        """Returns the draws of each data set, from new chains or from those that a `driver` holds.

        Where a default truncation proves too small, the draws are biased and are dropped, but that data set's chains
        carry on with twice the atoms. `warm` has their states then, one for each.
        """
        wanted = truncation or (checkpoint and checkpoint.truncation) or None
        with tqdm(total=self.schedule.num_sweeps, desc="compiling", unit=" sweeps", disable=not progress_bar) as bar:
            driver = driver or Driver(self, self.kernel.sampler.structure(self.datasets, wanted), checkpoint, warm)
            try:
                truncation_too_small = driver.finish(bar)
            except KeyboardInterrupt as interruption:
                if len(self.datasets) == 1 and driver.num_made:
                    interruption.posterior = Posterior(driver.draws(0))  # type: ignore[attr-defined]
                    interruption.add_note(DRAWS_SO_FAR)
                raise
        draws = {
            index: results.check_truncation(driver.draws(index), is_default=self.kernel.sampler.truncation is None)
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
        schedule: The present stage of the run, which a goal doubles.
    """

    def __init__(
        self, job: Job, structure: Structure, checkpoint: Checkpoint | None, warm: list[ChainState] | None
    ) -> None:
        self.job = job
        self.schedule = job.schedule
        self.checkpoint = checkpoint
        keys = job.keys.reshape(-1, 2)
        self.truncation = {name: site.num_atoms for name, site in structure.sites.items()}
        self.structure = structure
        self.device = present_device()
        # The budget is not charged for the sweeps of the run that this one extends.
        self._num_uncharged = 0
        self._judged: AnyDraws | None = None
        if checkpoint is not None and warm is None:
            self.schedule = job.schedule._replace(**checkpoint.stage)
        site = job.datasets[0].centre.sites[job.site]
        num_draws = self.schedule.num_draws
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

    @property
    def num_made(self) -> int:
        """The draws that each chain has made so far."""
        return self.schedule.draws_by(self.progress[0])

    def finish(self, bar: tqdm) -> Bool[np.ndarray, " datasets"]:
        """Runs to the end and marks the data sets that need a larger truncation; it stops early if they all do."""
        # A small sweep keeps only one core busy. But collectives must be issued in one order on every host.
        workers = min(len(self.data), num_cores()) if self.job.threads and self.job.devices is None else 1
        trial = min(TRIAL_DRAWS, self.schedule.num_draws)
        longest = self._longest()
        # The bar's estimate of the time left should not count the compilation.
        bar.reset(longest)
        bar.n = bar.last_print_n = bar.initial = self.progress[0]
        if self.job.goal is not None:
            bar.bar_format = OPEN_ENDED
        try:
            with ThreadPoolExecutor(workers) as pool:
                if (
                    self.progress[0] <= self.schedule.sweeps_for(trial)
                    and (truncation_too_small := self._run(pool, bar, trial)).all()
                ):
                    return truncation_too_small
                while True:
                    truncation_too_small = self._run(pool, bar, self.schedule.num_draws)
                    if truncation_too_small.any() or self._has_reached_goal(bar) or self.progress[0] >= longest:
                        bar.total = self.progress[0]
                        return truncation_too_small
                    # Ctrl-C reaches only this thread, and so cannot leave the record half thinned.
                    pool.submit(self._double).result()
        finally:
            self._save(force=True)

    def draws(self, index: int) -> AnyDraws:
        """Assembles the draws that one data set has so far."""
        if (judged := self._judged) is not None:
            # Those draws refer to this driver, and a cycle would keep a large record from being freed.
            self._judged = None
            return judged
        job = self.job
        chains = job.keys.shape[1]
        record = jax.tree.map(lambda x: x[index * chains : (index + 1) * chains, : self.num_made], self.record)
        draws = results.assemble(job.datasets[index], job.site, job.kernel.sampler.name, record, self.schedule.thinning)
        draws = results.with_own_atoms_noted(draws, job.datasets[index])
        facts: dict[str, Any] = {"device": describe(self.device), "waited_for": job.goal and job.goal.name}
        if len(job.datasets) == 1:
            facts["extend"] = self.extend
        return job.for_user(results.with_run_facts(draws, **facts))

    def extend(self, num_samples: Any, progress_bar: bool) -> AnyDraws:
        """Runs the chains further in a copy of this driver, whose own draws stay as they are."""
        schedule = self.schedule._replace(num_draws=self.num_made)
        if (goal := goal_of(num_samples)) is None:
            further = Schedule.read(0, num_samples, schedule.thinning)
            schedule = schedule._replace(num_draws=schedule.num_draws + further.num_draws)
        longer = copy.copy(self)
        longer.job = replace(self.job, schedule=schedule, goal=goal)
        longer.checkpoint = None
        longer._num_uncharged = self.progress[0]
        longer.record = records.with_room(self.record, self.num_made, schedule.num_draws)
        longer.schedule = schedule
        with running_on(self.device):
            return longer.job.run(progress_bar, driver=longer)[0]

    def state(self, chain: int) -> ChainState:
        """Returns the present state of one chain, counted through the data sets."""
        if self.job.lanes is None:
            return self.progress[1][chain]
        batch, lane = divmod(chain, self.job.lanes)
        return jax.tree.map(lambda x: x[lane], self.progress[1][batch])

    def _run(self, pool: ThreadPoolExecutor, bar: tqdm, num_draws: int) -> Bool[np.ndarray, " datasets"]:
        """Advances to so many draws, and marks the data sets whose draws call for a larger truncation."""
        job = self.job
        while self.progress[0] < self.schedule.sweeps_for(num_draws):
            self._advance(pool, self.schedule.sweeps_for(num_draws))
            phase = "warm-up" if self.progress[0] < self.schedule.num_warmup else "sampling"
            bar.set_description_str(f"{phase} on the {describe(present_device())}", False)
            bar.update(self.progress[0] - bar.n)
            self._save(force=False)
        fixed = job.kernel.sampler.truncation or job.datasets[0].centre.sites[job.site].prior.weights.num_atoms
        errors = self.record.truncation_error[: job.keys[..., 0].size, :num_draws]
        # Of a plate, the worst entry decides.
        error = errors.reshape(len(job.datasets), job.keys.shape[1] * num_draws, -1).mean(1).max(1)
        return (error > 2 * TARGET_ERROR) & (not fixed and self.truncation[job.site] < LARGEST_TRUNCATION)

    def _longest(self) -> int:
        """Counts the sweeps of the whole run, if it should never converge."""
        if (goal := self.job.goal) is None:
            return self.schedule.num_sweeps
        work = work_of_sweep(self.job.datasets[0], self.structure, goal.scan_period)
        return goal.longest(self.schedule, work, self._num_uncharged)

    def _has_reached_goal(self, bar: tqdm) -> bool:
        """Tells whether a stage may be the last. It keeps the draws that it judged, which know their verdict."""
        if self.job.goal is None:
            return True
        wanted = self.job.goal.effective_size
        self._judged = self.draws(0)
        found = verdicts.worst(verdicts.awaited(self._judged.overall))
        bar.set_postfix_str(f"{found.n_eff:.0f} of {wanted} effective draws, R-hat {found.r_hat:.2f}")
        return self.num_made >= FEWEST_DRAWS and verdicts.has_converged(found, wanted)

    def _double(self) -> None:
        """Makes room for as many sweeps again: by a longer record, or by keeping every second draw."""
        assert self.job.goal is not None
        self._judged = None
        doubled = self.job.goal.doubled(self.schedule)
        if doubled.thinning == self.schedule.thinning:
            self.record = records.with_room(self.record, self.num_made, doubled.num_draws)
        else:
            records.keep_every_second(self.record)
        self.schedule = doubled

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
        scan_period = 1 if self.job.goal is None else self.job.goal.scan_period
        numbers = np.array([iteration, schedule.num_warmup, scan_period, count, stride], np.int32)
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
            record: Record = jax.tree.map(lambda x: x[:, : self.num_made], self.record)
            self.checkpoint.save(iteration, states, record, self.truncation, self.schedule)


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _grown(old: Array, fresh: Array) -> Array:
    """Extends an array that has an entry for each atom by those of a fresh start, whose later atoms are all empty."""
    return (
        old
        if old.shape == fresh.shape
        else jax.device_put(fresh.at[tuple(map(slice, old.shape))].set(old), fresh.sharding)
    )
