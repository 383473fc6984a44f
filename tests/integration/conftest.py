from collections import deque

import pytest

from furbi_numpyro.infer.length import Goal, Schedule

SHORT = 300
# The examples have more models than `fit` keeps programs for, and many share them with the manual.
PROGRAMS = deque()


@pytest.fixture
def short_runs(monkeypatch):
    """Shortens an example's warm-up, and a run that would go on until it converges, which has tests of its own."""
    monkeypatch.setattr("furbi_numpyro.infer.compile._compiled", PROGRAMS)
    monkeypatch.setattr("furbi_numpyro.infer.length.USUAL_WARMUP", SHORT)
    monkeypatch.setattr(Goal, "start", lambda *_: Schedule(SHORT, SHORT, 1))
    monkeypatch.setattr("furbi_numpyro.infer.driver.work_of_sweep", lambda *_: float("inf"))
