"""The chains of one run: their compiled programs, their states, and the record of their draws so far."""

import copy
import math
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32

from furbi_numpyro import inputs
from furbi_numpyro.gibbs.initialization import ranked_places
from furbi_numpyro.gibbs.own_atoms import with_own_atoms_noted
from furbi_numpyro.gibbs.state import ChainState
from furbi_numpyro.gibbs.step import Chain, Sampler
from furbi_numpyro.internals.devices import describe, present_device
from furbi_numpyro.posterior.assembly import AS_IT_IS, Record, View, assemble, with_run_facts
from furbi_numpyro.posterior.draws import AnyDraws
from furbi_numpyro.prior.weights.truncation import TARGET_ERROR
from furbi_numpyro.run.compile import Layout, place, programs_for
from furbi_numpyro.run.length import Goal, Schedule
from furbi_numpyro.run.placement import num_cores
from furbi_numpyro.sites.model.info import ModelInfo
from furbi_numpyro.sites.plates import count_rows_of

# Chunks of this length cost nothing measurable, and keep the progress bar and Ctrl-C responsive.
CHUNK_SECONDS = 0.4
# The first chunk's rows times sweeps, which take about that long, before any time is known.
FIRST_CHUNK_WORK = 250_000
# Labels take a byte each, so they are kept while they number fewer than this, and otherwise redrawn when asked for.
MOST_LABELS = 250_000_000
# A truncation that proves too small doubles while it is below this.
LARGEST_TRUNCATION = 512


class Plan(NamedTuple):
    """The chains that one call asks for.

    Attributes:
        site: The FuRBI site to report.
        lanes: How many chains advance together under `vmap`; None for one at a time.
        threads: Whether chains, or batches of them, may run on threads of their own.
        goal: What to wait for, by doubling the `schedule`; None for a run of just that length.
        view: The terms in which the draws are judged and handed back.
        on_disk: Whether to keep the compiled programs on disk.
    """

    sampler: Sampler
    datasets: list[ModelInfo]
    site: str
    schedule: Schedule
    keys: UInt32[np.ndarray, "datasets chains 2"]
    lanes: int | None
    threads: bool = True
    devices: tuple[jax.Device, ...] | None = None
    goal: Goal | None = None
    view: View = AS_IT_IS
    on_disk: bool = False

    def settings(self) -> dict[str, Any]:
        """Lists what decides the draws, beside the model, the data and the seed."""
        inner = self.sampler.inner_kernel
        return {
            "sampler": self.sampler.name,
            "truncation": self.sampler.truncation,
            "init_clusters": self.sampler.init_clusters,
            "inner_kernel": None if inner is None else getattr(inner, "__name__", type(inner).__name__),
            "site": self.site,
            "num_warmup": self.schedule.num_warmup,
            "num_samples": self.schedule.num_draws * self.schedule.thinning,
            "thinning": self.schedule.thinning,
            "num_chains": self.keys.shape[1],
            "vectorized": self.lanes is not None,
            "goal": self.goal and self.goal.name,
            "dtype": str(jnp.result_type(float)),
        }


class Chains:
    """A plan's chains at one truncation. They advance in chunks, and the draws do not depend on where those end.

    Attributes:
        progress: The number of sweeps made, and after them the state of each chain or batch of chains. One assignment
            sets both, so that Ctrl-C cannot part them.
        record: NumPy arrays of chains by all the draws, filled as far as the run has come.
        schedule: The present stage of the run, which a goal doubles.
    """

    def __init__(self, plan: Plan, truncation: dict[str, int] | None = None) -> None:
        """Compiles the programs and starts the chains, by default at the sampler's own truncation."""
        self.plan = plan
        self.schedule = plan.schedule
        self.structure = plan.sampler.structure(plan.datasets, truncation)
        self.truncation = {name: site.num_atoms for name, site in self.structure.sites.items()}
        self.device = present_device()
        keys = plan.keys.reshape(-1, 2)
        num_rows = count_rows_of(plan.datasets[0].site(plan.site))
        layout = self._layout()

        # The last batch is filled up with repeats, whose draws are dropped.
        lanes = plan.lanes or 1
        self._batches = np.resize(np.arange(len(keys)), (-(-len(keys) // lanes), lanes))
        starts = place(list(keys if plan.lanes is None else keys[self._batches]), layout, -1)
        given = [(info.data, ranked_places(info)) for info in plan.datasets]
        if layout.data_by_lane:
            given = [_stacked([given[chain // plan.keys.shape[1]] for chain in batch]) for batch in self._batches]
        given = [place(each, layout, num_rows) for each in given] * (len(self._batches) // len(given))
        self._data, places = zip(*given, strict=True)
        chain = Chain(plan.sampler, plan.datasets[0], self.structure)
        self._programs = programs_for(chain, layout, plan.schedule.num_warmup, starts[0], *given[0])
        self._chunk = max(FIRST_CHUNK_WORK // (num_rows * self._batches.size), 1)

        leading = 1 + (plan.lanes is not None)
        shape = self._batches.size, plan.schedule.num_draws
        self.record = jax.tree.map(lambda x: np.zeros(shape + x.shape[leading:], x.dtype), self._programs.buffer)
        self.progress = 0, list(map(self._programs.init, starts, self._data, places))

    @property
    def iteration(self) -> int:
        """The sweeps that each chain has made."""
        return self.progress[0]

    @property
    def num_made(self) -> int:
        """The draws that each chain has made."""
        return self.schedule.draws_by(self.iteration)

    @property
    def num_threads(self) -> int:
        """A small sweep keeps only one core busy. But collectives must be issued in one order on every host."""
        return min(len(self._batches), num_cores()) if self.plan.threads and self.plan.devices is None else 1

    def advance(self, pool: ThreadPoolExecutor, until: int) -> None:
        """Makes one chunk of sweeps, up to iteration `until`, and sets the next one's length from its time."""
        iteration, states = self.progress
        plan = self.plan
        schedule = self.schedule
        began = time.perf_counter()
        if iteration < schedule.num_warmup:
            count = 1
            stride = min(self._chunk, schedule.num_warmup - iteration)
            kept = 0
        else:
            stride = schedule.thinning
            capacity = self._programs.buffer.diverging.shape[-1]
            count = kept = min(max(self._chunk // stride, 1), capacity, (until - iteration) // stride)
        scan_period = 1 if plan.goal is None else plan.goal.scan_period
        numbers = np.array([iteration, schedule.num_warmup, scan_period, count, stride], np.int32)
        first = schedule.draws_by(iteration)

        def of_batch(batch: int) -> ChainState:
            state, buffer = self._programs.advance(states[batch], self._data[batch], numbers)
            for whole, part in zip(jax.tree.leaves(self.record), jax.tree.leaves(buffer), strict=True):
                part = np.asarray(part)[None] if plan.lanes is None else np.asarray(part)
                whole[batch * len(part) : (batch + 1) * len(part), first : first + kept] = part[:, :kept]
            return state

        states = list(pool.map(of_batch, range(len(states))))
        plan.view.require_finite(np.concatenate([np.ravel(state.failed_at) for state in states]))
        self.progress = iteration + count * stride, states
        affordable = int(count * stride * CHUNK_SECONDS / (time.perf_counter() - began))
        # Sharded runs ignore the clock, so that all hosts make the same calls.
        self._chunk = max(min(affordable, 20 * self._chunk), 1) if plan.devices is None else max(self._chunk, 20)

    def double(self) -> None:
        """Makes room for as many sweeps again: by a longer record, or by keeping every second draw."""
        assert self.plan.goal is not None
        doubled = self.plan.goal.doubled(self.schedule)
        if doubled.thinning == self.schedule.thinning:
            self.record = _with_room(self.record, self.num_made, doubled.num_draws)
        else:
            _keep_every_second(self.record)
        self.schedule = doubled

    def draws(self, index: int) -> AnyDraws:
        """Assembles the draws that one data set has so far, as the sampler made them."""
        plan = self.plan
        info = plan.datasets[index]
        size = plan.keys.shape[1]
        record = jax.tree.map(lambda x: x[index * size : (index + 1) * size, : self.num_made], self.record)
        draws = assemble(info, plan.site, plan.sampler.name, record, self.schedule.thinning, plan.view)
        facts = {"device": describe(self.device), "waited_for": plan.goal and plan.goal.name}
        return with_run_facts(with_own_atoms_noted(draws, info), **facts)

    def need_more_atoms(self) -> Bool[np.ndarray, " datasets"]:
        """Marks the data sets whose draws so far show a default truncation to be too small."""
        plan = self.plan
        is_fixed = plan.sampler.truncation or plan.datasets[0].site(plan.site).prior.weights.num_atoms
        errors = self.record.truncation_error[: plan.keys[..., 0].size, : self.num_made]
        # Of a plate, the worst entry decides.
        error = errors.reshape(len(plan.datasets), plan.keys.shape[1] * self.num_made, -1).mean(1).max(1)
        return (error > 2 * TARGET_ERROR) & (not is_fixed and self.truncation[plan.site] < LARGEST_TRUNCATION)

    def with_more_atoms(self, chosen: Int[np.ndarray, " some"]) -> "Chains":
        """Carries the chains of some data sets on with twice the atoms. Their draws are biased, and are dropped."""
        plan = self.plan
        carried = np.arange(plan.keys[..., 0].size).reshape(len(plan.datasets), -1)[chosen].ravel().tolist()
        datasets = [plan.datasets[index] for index in chosen]
        lanes = plan.lanes and min(plan.lanes, len(carried))
        rest = plan._replace(datasets=datasets, keys=plan.keys[chosen], lanes=lanes, schedule=self.schedule)
        larger = Chains(rest, {name: 2 * size for name, size in self.truncation.items()})
        stack = (lambda x: x) if lanes is None else (lambda *x: jnp.stack(x))
        states = (jax.tree.map(stack, *(self._state(carried[at]) for at in batch)) for batch in larger._batches)
        grown = [jax.tree.map(_grown, old, fresh) for old, fresh in zip(states, larger.progress[1], strict=True)]
        # The chains need time to fill the new atoms, so they repeat the half of the warm-up that is not greedy.
        larger.progress = self.schedule.num_warmup // 2, grown
        return larger

    def continued(self, num_draws: int, goal: Goal | None) -> "Chains":
        """Returns a copy that is to make so many more draws, or to reach a goal. These chains stay as they are."""
        longer = copy.copy(self)
        longer.schedule = self.schedule._replace(num_draws=self.num_made + num_draws)
        longer.plan = self.plan._replace(schedule=longer.schedule, goal=goal)
        longer.record = _with_room(self.record, self.num_made, longer.schedule.num_draws)
        return longer

    def _layout(self) -> Layout:
        """Decides what to keep of each draw, and refuses draws that the memory cannot hold."""
        plan = self.plan
        site = plan.datasets[0].site(plan.site)
        num_rows = count_rows_of(site)
        num_atoms = math.prod(site.plate_shape) * self.truncation[plan.site]
        per_draw = num_atoms * (math.prod(site.first.base.shape) + site.prior.num_groups) + num_rows * site.is_latent
        shape = plan.keys[..., 0].size, plan.schedule.num_draws
        inputs.require_memory((*shape, per_draw), jnp.result_type(float), "Keeping the draws", "Raise `thinning`.")
        are_few = math.prod(shape) * num_rows <= MOST_LABELS and plan.devices is None
        # Only a mixture's labels can be redrawn from its measure.
        keep_labels = are_few or not site.has_likelihood
        return Layout(plan.site, keep_labels, plan.lanes, len(plan.datasets) > 1, plan.devices, plan.on_disk)

    def _state(self, chain: int) -> ChainState:
        """Returns the present state of one chain, counted through the data sets."""
        if self.plan.lanes is None:
            return self.progress[1][chain]
        batch, lane = divmod(chain, self.plan.lanes)
        return jax.tree.map(lambda x: x[lane], self.progress[1][batch])


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _grown(old: Array, fresh: Array) -> Array:
    """Extends an array that has an entry for each atom by those of a fresh start, whose later atoms are all empty."""
    return (
        old
        if old.shape == fresh.shape
        else jax.device_put(fresh.at[tuple(map(slice, old.shape))].set(old), fresh.sharding)
    )


def _keep_every_second(record: Record) -> None:
    """Thins a full record in place, as twice the thinning would have, which frees its later half."""
    for counts in (record.moves or {}).values():
        counts[:, 1::2] += counts[:, ::2]
    for whole in jax.tree.leaves(record):
        whole[:, : whole.shape[1] // 2] = whole[:, 1::2]


def _with_room(record: Record, num_made: int, num_draws: int) -> Record:
    """Copies the first `num_made` draws to a new record of `num_draws`."""

    def copied(old: np.ndarray) -> np.ndarray:
        shape = (len(old), num_draws, *old.shape[2:])
        inputs.require_memory(shape, old.dtype, "Keeping the draws", "Fit again with a higher `thinning`.")
        new = np.zeros(shape, old.dtype)
        new[:, :num_made] = old[:, :num_made]
        return new

    return jax.tree.map(copied, record)
