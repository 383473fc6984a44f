from collections import deque

import pytest

from furbi_numpyro.run import compile as programs
from furbi_numpyro.run import length, loop
from furbi_numpyro.run.length import Goal, Schedule

SHORT = 300
# The examples have more models than `fit` keeps programs for, and many share them with the manual.
PROGRAMS = deque()


@pytest.fixture
def short_runs(monkeypatch):
    """Shortens an example's warm-up, and a run that would go on until it converges, which has tests of its own."""
    monkeypatch.setattr(programs, "_compiled", PROGRAMS)
    monkeypatch.setattr(length, "USUAL_WARMUP", SHORT)
    monkeypatch.setattr(Goal, "start", lambda *_: Schedule(SHORT, SHORT, 1))
    monkeypatch.setattr(loop, "work_of_sweep", lambda *_: float("inf"))
