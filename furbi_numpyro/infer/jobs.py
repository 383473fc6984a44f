"""The chains of one call of `fit` or `fit_many`, from the choice of a kernel to the draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt32
from tqdm import tqdm

from furbi_numpyro import inputs
from furbi_numpyro.infer.checkpoints import Checkpoint
from furbi_numpyro.infer.kernels import BlockedGibbs, FergusonKlassGibbs, GibbsKernel, MarginalGibbs, keeps_labels
from furbi_numpyro.infer.plan import Inspection, Plan, common_plan
from furbi_numpyro.infer.programs import Layout, place, programs_for
from furbi_numpyro.infer.runs import Progress, Runner, Schedule
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior import collect
from furbi_numpyro.posterior.collect import Output
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.weights.truncation import TARGET_ERROR

# Labels are kept while they number fewer than this, and otherwise redrawn from the measure when asked for.
MOST_LABELS = 250_000_000
# Up to this many rows, a law that prefers the urn gets the marginal kernel, which truncates nothing.
MOST_MARGINAL_ROWS = 20_000
# A default truncation is judged after this many draws and at the end, and doubled while it is below the limit.
TRIAL_DRAWS, LARGEST_TRUNCATION = 200, 512


def choose_kernel(found: Inspection, sharded: bool) -> type[GibbsKernel]:
    laws = [site.prior.weights for site in found.run.sites.values()]
    few_rows = all(len(site.group) <= MOST_MARGINAL_ROWS for site in found.run.sites.values())
    first = (MarginalGibbs,) if few_rows and not sharded and any(law.prefers_urn for law in laws) else ()
    for kernel in (*first, BlockedGibbs, FergusonKlassGibbs, MarginalGibbs):
        if all(kernel._representation in law.representations for law in laws):
            return kernel
    raise ValueError("No one Gibbs kernel takes the weights of all the model's FuRBI sites. Try sampler=NUTS.")


def make_schedule(num_warmup: int, num_samples: int, thinning: int) -> Schedule:
    thinning = require_count("fit", "thinning", thinning)
    num_draws = require_count("fit", "num_samples", num_samples, least=thinning) // thinning
    return Schedule(require_count("fit", "num_warmup", num_warmup, least=0), num_draws, thinning)


def chain_keys(seed: int, count: int) -> UInt32[np.ndarray, "count 2"]:
    """The data of independent keys. A chain's key does not depend on how many others there are."""
    return np.random.SeedSequence(require_count("fit", "seed", seed, least=0)).generate_state(2 * count).reshape(-1, 2)


@dataclass(frozen=True)
class Job:
    kernel: GibbsKernel
    datasets: list[Inspection]
    site: str
    schedule: Schedule
    keys: UInt32[np.ndarray, "datasets chains 2"]
    lanes: int | None
    threads: bool
    devices: Sequence[jax.Device] | None

    def settings(self) -> dict[str, Any]:
        """What, beside the model, the data and the seed, decides the draws."""
        kernel, inner = self.kernel, self.kernel._inner_kernel
        return {
            "sampler": type(kernel).__name__,
            "truncation": kernel._truncation,
            "init_clusters": kernel._init_clusters,
            "inner_kernel": None if inner is None else getattr(inner, "__name__", type(inner).__name__),
            "site": self.site,
            "num_warmup": self.schedule.num_warmup,
            "num_samples": self.schedule.num_draws * self.schedule.thinning,
            "thinning": self.schedule.thinning,
            "num_chains": self.keys.shape[1],
            "vectorized": self.lanes is not None,
            "dtype": str(jnp.result_type(float)),
        }

    def run(self, progress_bar: bool, checkpoint: Checkpoint | None) -> list[Draws]:
        truncation = (checkpoint and checkpoint.truncation) or self.kernel._truncation
        while True:
            plan = common_plan(self.datasets, truncation)
            truncation = {site.name: site.num_atoms for site in plan.sites}
            with tqdm(
                total=self.schedule.num_sweeps, desc="compiling", unit=" sweeps", disable=not progress_bar
            ) as bar:
                output = self._attempt(plan, truncation, bar, checkpoint)
            if output is not None:
                break
            truncation = {name: 2 * size for name, size in truncation.items()}
        method, chains = type(self.kernel).__name__, self.keys.shape[1]
        parts = (
            jax.tree.map(lambda x, i=i: x[i * chains : (i + 1) * chains], output) for i in range(len(self.datasets))
        )
        draws = (
            collect.assemble(found, found.run.sites[self.site], method, part, self.schedule.thinning)
            for found, part in zip(self.datasets, parts, strict=True)
        )
        return list(map(collect.warn_if_pressed, draws))

    def _attempt(
        self, plan: Plan, truncation: dict[str, int], bar: tqdm, checkpoint: Checkpoint | None
    ) -> Output | None:
        """The draws, or None if they call for a larger truncation."""
        runner, keys = self._prepare(plan)
        schedule, latest = self.schedule, runner.start(keys)
        latest = latest if checkpoint is None else checkpoint.resume(latest, schedule)
        # The bar's estimate of the time left should not count the compilation.
        bar.reset()

        def after_chunk(progress: Progress) -> None:
            nonlocal latest
            latest = progress
            bar.set_description("warm-up" if progress.iteration < schedule.num_warmup else "sampling", refresh=False)
            bar.update(progress.iteration - bar.n)
            if checkpoint is not None:
                checkpoint.save(progress, schedule, truncation)

        law = self.datasets[0].run.sites[self.site].prior.weights
        can_grow = (
            self.kernel._truncation is None and law.num_atoms is None and truncation[self.site] < LARGEST_TRUNCATION
        )
        try:
            for draws in (min(TRIAL_DRAWS, schedule.num_draws), schedule.num_draws):
                output = runner.run(latest, schedule.num_warmup + draws * schedule.thinning, after_chunk).output
                assert output is not None
                error = output.truncation_error[: self.keys[..., 0].size, :draws].reshape(len(self.datasets), -1)
                if can_grow and error.mean(1).max() > 2 * TARGET_ERROR:
                    return None
        finally:
            if checkpoint is not None:
                checkpoint.save(latest, schedule, truncation, force=True)
        return output

    def _prepare(self, plan: Plan) -> tuple[Runner, list[Any]]:
        found, site = self.datasets[0], next(site for site in plan.sites if site.name == self.site)
        keys, num_draws = self.keys.reshape(-1, 2), self.schedule.num_draws
        affordable = len(keys) * num_draws * site.num_rows <= MOST_LABELS and self.devices is None
        devices = None if self.devices is None else tuple(self.devices)
        layout = Layout(self.site, keeps_labels(site.form, affordable), self.lanes, len(self.datasets) > 1, devices)
        base, num_groups = found.run.sites[self.site].base, found.run.sites[self.site].prior.num_groups
        per_draw = site.num_atoms * (int(np.prod(base.shape)) + num_groups) + site.num_rows * (site.form == "latent")
        inputs.require_memory(
            (len(keys), num_draws, per_draw), jnp.result_type(float), "Keeping the draws", "Raise `thinning`."
        )

        if self.lanes is None:
            calls, data = list(keys), [place(found.data, layout, site.num_rows)] * len(keys)
        else:
            # The last batch is filled up with repeats, whose draws are dropped.
            batches = np.resize(np.arange(len(keys)), (-(-len(keys) // self.lanes), self.lanes))
            calls, data = list(keys[batches]), [place(self._data_of(batch), layout, site.num_rows) for batch in batches]
        calls = place(calls, layout, -1)
        programs = programs_for(
            self.kernel._make_chain(found, plan), layout, self.schedule.num_warmup, calls[0], data[0]
        )
        work = site.num_rows * (self.lanes or 1)
        # Collectives must be issued in one order on every host.
        return Runner(programs, data, self.schedule, work, self.threads and devices is None, devices is not None), calls

    def _data_of(self, batch: np.ndarray) -> list[Any]:
        if len(self.datasets) == 1:
            return self.datasets[0].data
        return jax.tree.map(lambda *x: np.stack(x), *(self.datasets[i // self.keys.shape[1]].data for i in batch))
