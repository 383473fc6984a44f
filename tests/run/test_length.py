"""How long the built-in models' default runs start, and how long they can get."""

from functools import partial

import numpy as np
import pytest

import furbi_numpyro as furbi
from furbi_numpyro.run import length, loop
from furbi_numpyro.run.length import AUTO, PREDICTIVE, Schedule, work_of_sweep

RNG = np.random.default_rng(0)


class Planned(Exception):
    """Carries the job of a fit that was stopped before it compiled anything."""


@pytest.fixture
def plan(monkeypatch):
    def stop(job, *_):
        raise Planned(job)

    def job_of(fit, *args, **options):
        with pytest.raises(Planned) as planned:
            fit(*args, **options)
        return planned.value.args[0]

    monkeypatch.setattr(loop, "run", stop)
    return job_of


def with_holes(num_rows, num_columns):
    return np.where(RNG.random((num_rows, num_columns)) < 0.15, np.nan, RNG.normal(size=(num_rows, num_columns)))


def test_tables_and_groups_wait_for_their_answers_and_clusterings_for_the_partition(plan):
    table = with_holes(60, 3)
    jobs = [plan(furbi.fit_table, table), plan(furbi.fit_groups, table, np.arange(60) % 2)]
    assert [(job.goal.name, job.schedule) for job in jobs] == [("predictive", (500, 1000, 1))] * 2
    job = plan(furbi.fit_incomplete, table)
    assert (job.goal.name, job.schedule) == ("auto", (1000, 2000, 1))
    job = plan(furbi.fit_table, table, num_samples=900)
    assert (job.goal, job.schedule) == (None, (1000, 900, 1))


def test_a_large_table_starts_within_the_budget_unless_the_user_asks_for_auto(plan):
    table = with_holes(4000, 14)
    job = plan(furbi.fit_incomplete, table)
    work = work_of_sweep(job.datasets[0], job.sampler.structure(job.datasets), 1)
    assert 0.9 * AUTO.budget < job.schedule.num_draws * work <= AUTO.budget
    assert job.goal.longest(job.schedule, work, 0) == job.schedule.num_sweeps < 2000
    assert plan(furbi.fit_incomplete, table, num_samples="auto").schedule == (1000, 2000, 1)
    assert plan(furbi.fit_table, table).schedule == (150, 250, 1)


def test_draws_that_would_take_gigabytes_are_thinned(plan, monkeypatch):
    monkeypatch.setattr(length, "MOST_KEPT_ENTRIES", 400 * 32 * 20 * 2)
    sampler = partial(furbi.BlockedGibbs, truncation=32)
    assert plan(furbi.fit_groups, RNG.normal(size=100), np.arange(100) % 20, sampler=sampler).schedule == (500, 333, 3)


def test_a_run_that_has_spent_its_budget_can_still_be_extended():
    spent = Schedule(100, 1000, 4)
    assert PREDICTIVE.longest(spent, PREDICTIVE.budget, 0) == 4100
    assert PREDICTIVE.longest(spent, PREDICTIVE.budget, 4100) == 8100
