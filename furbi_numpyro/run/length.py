"""How long a run is: a number of sweeps, or as many as a goal needs and a budget allows.

The budget counts work and not time, so that a seed still fixes the draws.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from furbi_numpyro.gibbs.effort import MOST_SCANNED_ROWS
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior.diagnostics.faults import SMALLEST_EFFECTIVE_SIZE
from furbi_numpyro.prior.atoms.coupling import MOST_DENSE_GROUPS
from furbi_numpyro.sites.model.info import ModelInfo
from furbi_numpyro.sites.model.structure import SiteStructure, Structure
from furbi_numpyro.sites.plates import AnySite, count_rows_of

# A run has so many sweeps of warm-up, unless it starts short or the user says otherwise.
USUAL_WARMUP = 1000
# A run that starts short warms up for at least so many sweeps.
SHORTEST_WARMUP = 150
# It starts with at least so many draws, which can just show enough effective ones.
FEWEST_FIRST_DRAWS = 250
# Its draws are a multiple of this, so that fits of about one size share the programs of their answers.
DRAWS_AT_ONCE = 50
# A chain's draws have at most so many numbers in their atoms, at which two chains take two gigabytes.
MOST_KEPT_ENTRIES = 256 * 10**6
# Thinning for that leaves a chain at least this many draws.
FEWEST_KEPT_DRAWS = 100

# The work of a sweep is the number of entries in the rows, plus this many for the rest of a small sweep.
SWEEP_OVERHEAD = 2000
# Each further entry of a plate of measures adds this many.
ENTRY_OVERHEAD = 500
# Under a full covariance an entry's work grows with the columns beyond so many.
CHEAP_COLUMNS = 8
# It grows with the atoms beyond so many.
CHEAP_ATOMS = 32
# The scans of the rows under a full covariance add this share to the rest of their work.
WORK_OF_SCANS = 1.0
# Wide intervals add this share.
WORK_OF_INTERVALS = 0.25
# Among many groups, each adds this much for every atom.
WORK_OF_GROUP = 0.25


class Schedule(NamedTuple):
    """The length of a run: `num_warmup` sweeps, and then `num_draws` draws of `thinning` sweeps each."""

    num_warmup: int
    num_draws: int
    thinning: int

    @classmethod
    def read(cls, num_warmup: int | None, num_samples: Any, thinning: int) -> "Schedule":
        """Reads the user's arguments of a run of fixed length."""
        thinning = require_count("fit", "thinning", thinning)
        num_draws = require_count("fit", "num_samples", num_samples, least=thinning) // thinning
        num_warmup = USUAL_WARMUP if num_warmup is None else require_count("fit", "num_warmup", num_warmup, least=0)
        return cls(num_warmup, num_draws, thinning)

    @property
    def num_sweeps(self) -> int:
        """The sweeps of the whole run."""
        return self.sweeps_for(self.num_draws)

    def sweeps_for(self, num_draws: int) -> int:
        return self.num_warmup + num_draws * self.thinning

    def draws_by(self, iteration: int) -> int:
        return max(iteration - self.num_warmup, 0) // self.thinning


class Goal(NamedTuple):
    """What a run waits for, doubling its length meanwhile.

    Attributes:
        name: The user's word for it, as `num_samples`.
        num_draws: The most draws that it keeps. It starts with those if it can afford them.
        effective_size: The effective draws that it wants of each quantity.
        budget: The most work of a chain's sweeps after the warm-up.
        first_budget: The most work of its first draws; None if it always starts with `num_draws`.
        scan_period: So many times more rarely than usual does it make the scans that serve only the partition.
    """

    name: str
    num_draws: int
    effective_size: int
    budget: float
    first_budget: float | None
    scan_period: int

    def usual_start(self, num_warmup: int | None, thinning: int) -> Schedule:
        """Returns the first stage of a run that is small enough to afford it."""
        return Schedule.read(num_warmup, self.num_draws * require_count("fit", "thinning", thinning), thinning)

    def start(self, num_warmup: int | None, thinning: int, info: ModelInfo, structure: Structure) -> Schedule:
        """Returns the first stage of a run: shorter where a sweep takes long, and thinned where draws are large."""
        usual = self.usual_start(num_warmup, thinning)
        if self.first_budget is None:
            return usual
        affordable = self.first_budget / (thinning * work_of_sweep(info, structure, self.scan_period))
        num_draws = min(max(DRAWS_AT_ONCE * int(affordable / DRAWS_AT_ONCE), FEWEST_FIRST_DRAWS), self.num_draws)
        if num_warmup is None:
            num_warmup = max(USUAL_WARMUP * num_draws // AUTO.num_draws, SHORTEST_WARMUP)
        atom_entries = max(structure.sites[name].num_atoms * _atom_size(x) for name, x in info.centre.sites.items())
        wider = max(min(math.ceil(num_draws * atom_entries / MOST_KEPT_ENTRIES), num_draws // FEWEST_KEPT_DRAWS), 1)
        return Schedule(num_warmup, num_draws // wider, thinning * wider)

    def doubled(self, schedule: Schedule) -> Schedule:
        """Returns the next stage, which has twice the sweeps after the warm-up."""
        if 2 * schedule.num_draws <= self.num_draws or schedule.num_draws % 2:
            return schedule._replace(num_draws=2 * schedule.num_draws)
        return schedule._replace(thinning=2 * schedule.thinning)

    def longest(self, schedule: Schedule, work: float, num_made: int) -> int:
        """Counts the sweeps of the last stage within the budget. The budget starts after `num_made` sweeps."""
        start = max(num_made, schedule.num_warmup)
        while schedule.num_sweeps <= num_made or (self.doubled(schedule).num_sweeps - start) * work <= self.budget:
            schedule = self.doubled(schedule)
        return schedule.num_sweeps


# This waits for the partition, for a few minutes at most. It wants twice the size that is warned of, since it may stop
# on a lucky estimate.
AUTO = Goal("auto", 2000, 2 * SMALLEST_EFFECTIVE_SIZE, 250e6, None, 1)
# A built-in model's default never starts with more than that budget.
AFFORDABLE_AUTO = AUTO._replace(first_budget=AUTO.budget)
# This waits for the answers. It takes the worst of so many quantities that it needs no margin against luck.
PREDICTIVE = Goal("predictive", 1000, SMALLEST_EFFECTIVE_SIZE, 150e6, 18e6, 4)


def goal_of(num_samples: Any) -> Goal | None:
    """Reads the user's `num_samples`, and returns None for a number."""
    if isinstance(num_samples, Goal):
        return num_samples
    if not isinstance(num_samples, str):
        return None
    for goal in (AUTO, PREDICTIVE):
        if goal.name == num_samples:
            return goal
    raise ValueError(f'`num_samples` must be a number of sweeps, "auto" or "predictive"; got {num_samples!r}.')


def work_of_sweep(info: ModelInfo, structure: Structure, scan_period: int) -> float:
    """Estimates the work of one sweep. A unit takes a core some tenths of a microsecond."""
    sites = info.centre.sites.values()
    return SWEEP_OVERHEAD + sum(_work_of_site(site, structure.sites[site.name], scan_period) for site in sites)


def _work_of_site(site: AnySite, structure: SiteStructure, scan_period: int) -> float:
    num_measures = math.prod(site.plate_shape)
    work: float = count_rows_of(site) if site.obs is None else np.size(site.obs)
    work += (num_measures - 1) * ENTRY_OVERHEAD
    # The atoms and the weights of a few groups are part of the overhead.
    has_many_groups = site.prior.num_groups > MOST_DENSE_GROUPS
    work += has_many_groups * structure.num_atoms * _atom_size(site)
    if structure.covariance_width > 1:
        work *= max(structure.covariance_width / CHEAP_COLUMNS, 1) * max(structure.num_atoms / CHEAP_ATOMS, 1)
        of_scans = (structure.num_rows <= MOST_SCANNED_ROWS) * WORK_OF_SCANS / scan_period
        work *= 1 + of_scans + structure.has_wide_intervals * WORK_OF_INTERVALS
    return work + has_many_groups * num_measures * structure.num_atoms * site.prior.num_groups * WORK_OF_GROUP


def _atom_size(site: AnySite) -> int:
    """Counts the numbers in one atom, over all the groups and the entries of any plate."""
    return math.prod(site.plate_shape) * math.prod(site.first.base.shape)
