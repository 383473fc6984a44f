"""The command that measures a GPU, at the small sizes that it takes on a CPU."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pytest

from benchmarks.gpu import workers

# The command may need only the core dependencies.
EXTRAS = "arviz", "matplotlib", "pandas", "polars", "pooch", "pytest", "sklearn"


@pytest.mark.slow
@pytest.mark.parametrize(("only", "rows"), [("learned", 1), ("4 fits", 1), ("", 5)])
def test_it_prints_a_table_of_right_posteriors_and_times(tmp_path, only, rows):
    for name in EXTRAS:
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    command = [sys.executable, "-m", "benchmarks.gpu", "--only", only]
    folders = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": folders, "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(command, cwd=Path(__file__).parents[3], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert len(re.findall(r"^\| [^|]+ \| (?:right: |[\d.,]+ ms \|)", run.stdout, re.MULTILINE)) == rows


class Sleep(NamedTuple):
    seconds: float

    def prepare(self):
        time.sleep(self.seconds)
        return lambda: self.seconds


@pytest.mark.slow
def test_a_task_that_raises_or_is_too_slow_loses_no_other(monkeypatch):
    monkeypatch.setattr(workers, "num_cores", lambda: 3)
    monkeypatch.setattr(workers, "SECONDS_TO_FINISH", 10)
    results = workers.results([Sleep(-1), Sleep(3600), Sleep(0.1)], time.monotonic() + 90)
    assert list(results) == [workers.Failure("failed with ValueError"), workers.OUT_OF_TIME, 0.1]
