"""The one loop of `fit` and `fit_many`. Between chunks of sweeps it reports, saves, and decides whether to go on."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from furbi_numpyro.internals.devices import describe, running_on
from furbi_numpyro.posterior.assembly import check_truncation, with_run_facts
from furbi_numpyro.posterior.diagnostics import verdicts
from furbi_numpyro.posterior.diagnostics.convergence import FEWEST_DRAWS
from furbi_numpyro.posterior.draws import AnyDraws
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.run.chains import Chains, Plan
from furbi_numpyro.run.checkpoints import Checkpoint
from furbi_numpyro.run.length import Goal, Schedule, goal_of, work_of_sweep

# A default truncation is judged after this many draws, to waste little, and again at the end of each stage.
TRIAL_DRAWS = 200
# The progress bar of a run that is to converge shows the longest that it can take.
OPEN_ENDED = "{desc}: {n_fmt} of at most {total_fmt} sweeps [{elapsed}, at most {remaining} more{postfix}]"
# An interruption carries this note.
DRAWS_SO_FAR = (
    "The draws so far are this exception's `posterior`. In a notebook or at a prompt, `sys.last_value.posterior` has "
    "them, and its `extend` goes on."
)


def run(plan: Plan, progress_bar: bool, checkpoint: Checkpoint | None = None) -> list[AnyDraws]:
    """Returns the draws of each data set, from new chains or from those that a checkpoint holds."""
    with tqdm(total=plan.schedule.num_sweeps, desc="compiling", unit=" sweeps", disable=not progress_bar) as bar:
        chains = Chains(plan) if checkpoint is None else checkpoint.resume(plan)
        return _finish(chains, bar, checkpoint, 0)


def _extend(chains: Chains, num_samples: Any, progress_bar: bool) -> AnyDraws:
    """Runs a copy of some chains further. It starts with a full budget."""
    goal = goal_of(num_samples)
    num_draws = Schedule.read(0, num_samples, chains.schedule.thinning).num_draws if goal is None else 0
    with running_on(chains.device), tqdm(unit=" sweeps", disable=not progress_bar) as bar:
        return _finish(chains.continued(num_draws, goal), bar, None, chains.iteration)[0]


def _finish(chains: Chains, bar: tqdm, checkpoint: Checkpoint | None, num_uncharged: int) -> list[AnyDraws]:
    """Runs to the end. Where a default truncation proves too small, that data set's chains go on with more atoms."""
    is_default = chains.plan.sampler.truncation is None
    finished: dict[int, AnyDraws] = {}
    places = np.arange(len(chains.plan.datasets))
    while True:
        try:
            draws = _run_stages(chains, bar, checkpoint, num_uncharged)
        except KeyboardInterrupt as interruption:
            if len(chains.plan.datasets) == 1 and chains.num_made:
                interruption.posterior = Posterior(_draws_of(chains, 0))  # type: ignore[attr-defined]
                interruption.add_note(DRAWS_SO_FAR)
            raise
        finally:
            if checkpoint is not None:
                checkpoint.save(chains)
        finished |= {int(places[index]): check_truncation(each, is_default=is_default) for index, each in draws.items()}
        again = np.setdiff1d(np.arange(len(places)), list(draws))
        if not again.size:
            return [finished[place] for place in sorted(finished)]
        bar.set_description_str("compiling")
        chains = chains.with_more_atoms(again)
        places = places[again]
        num_uncharged = 0


def _run_stages(chains: Chains, bar: tqdm, checkpoint: Checkpoint | None, num_uncharged: int) -> dict[int, AnyDraws]:
    """Doubles the run until it reaches its goal, and returns the draws of the data sets that have enough atoms."""
    goal = chains.plan.goal
    longest = chains.schedule.num_sweeps
    if goal is not None:
        work = work_of_sweep(chains.plan.datasets[0], chains.structure, goal.scan_period)
        longest = goal.longest(chains.schedule, work, num_uncharged)
        bar.bar_format = OPEN_ENDED
    # The bar's estimate of the time left should not count the compilation.
    bar.reset(longest)
    bar.n = bar.last_print_n = bar.initial = chains.iteration
    trial = chains.schedule.sweeps_for(min(TRIAL_DRAWS, chains.schedule.num_draws))
    with ThreadPoolExecutor(chains.num_threads) as pool:
        if chains.iteration <= trial:
            _advance(chains, pool, trial, bar, checkpoint)
            if chains.need_more_atoms().all():
                return {}
        while True:
            _advance(chains, pool, chains.schedule.num_sweeps, bar, checkpoint)
            draws = {index: _draws_of(chains, index) for index in np.flatnonzero(~chains.need_more_atoms()).tolist()}
            if goal is None or not draws or _has_reached(goal, draws[0], bar) or chains.iteration >= longest:
                bar.total = chains.iteration
                return draws
            # Ctrl-C reaches only this thread, and so cannot leave the record half thinned.
            pool.submit(chains.double).result()


def _advance(chains: Chains, pool: ThreadPoolExecutor, until: int, bar: tqdm, checkpoint: Checkpoint | None) -> None:
    while chains.iteration < until:
        chains.advance(pool, until)
        phase = "warm-up" if chains.iteration < chains.schedule.num_warmup else "sampling"
        bar.set_description_str(f"{phase} on the {describe(chains.device)}", False)
        bar.update(chains.iteration - bar.n)
        if checkpoint is not None and checkpoint.is_due:
            checkpoint.save(chains)


def _draws_of(chains: Chains, index: int) -> AnyDraws:
    """Returns one data set's draws in the user's terms. Those of a single data set can be extended."""
    extend = partial(_extend, chains) if len(chains.plan.datasets) == 1 else None
    return chains.plan.view.of(with_run_facts(chains.draws(index), extend=extend))


def _has_reached(goal: Goal, draws: AnyDraws, bar: tqdm) -> bool:
    found = verdicts.worst(verdicts.awaited(draws.overall))
    bar.set_postfix_str(f"{found.n_eff:.0f} of {goal.effective_size} effective draws, R-hat {found.r_hat:.2f}")
    return draws.overall.measure.shape[1] >= FEWEST_DRAWS and verdicts.has_converged(found, goal.effective_size)
