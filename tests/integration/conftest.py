from collections import deque

import pytest

from furbi_numpyro.infer.fit import _schedule

SHORT = 300
# The examples have more models than `fit` keeps programs for, and many share them with the manual.
PROGRAMS = deque()


@pytest.fixture
def short_runs(monkeypatch):
    """Shortens an example's warm-up, and a run that would go on until it converges, which has tests of its own."""

    def with_short_warmup(num_warmup, *others):
        return _schedule(min(num_warmup, SHORT), *others)

    monkeypatch.setattr("furbi_numpyro.infer.compile._compiled", PROGRAMS)
    monkeypatch.setattr("furbi_numpyro.infer.fit._schedule", with_short_warmup)
    monkeypatch.setattr("furbi_numpyro.infer.fit.AUTO_DRAWS", SHORT)
    monkeypatch.setattr("furbi_numpyro.infer.driver.WORK_BUDGET", 0)
