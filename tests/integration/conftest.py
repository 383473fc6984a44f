import pytest

from furbi_numpyro.infer.fit import _schedule

MOST_WARMUP, MOST_SAMPLES = 300, 500


@pytest.fixture
def short_runs(monkeypatch):
    """Shortens the fits of an example, which shows how to call them. Convergence has tests of its own."""

    def shortened(num_warmup, num_samples, thinning):
        return _schedule(min(num_warmup, MOST_WARMUP), min(num_samples, MOST_SAMPLES), thinning)

    monkeypatch.setattr("furbi_numpyro.infer.fit._schedule", shortened)
    monkeypatch.setattr("furbi_numpyro.infer.driver.WORK_BUDGET", 0)
