"""The command that measures a GPU, at the small sizes that it takes on a CPU."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

from benchmarks.gpu import workers

# The command may need only the core dependencies.
EXTRAS = "arviz", "matplotlib", "pandas", "polars", "pooch", "pytest", "sklearn"


@pytest.mark.parametrize(
    ("only", "rows"),
    [
        ("learned", 1),
        ("4 fits", 1),
        pytest.param("", 5, marks=pytest.mark.slow),
    ],
)
def test_it_prints_a_table_of_right_posteriors_and_times(tmp_path, only, rows):
    for name in EXTRAS:
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    command = [sys.executable, "-m", "benchmarks.gpu", "--only", only]
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(command, cwd=Path(__file__).parents[3], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert len(re.findall(r"^\| [^|]+ \| (?:right: |[\d.,]+ ms \|)", run.stdout, re.MULTILINE)) == rows


def test_what_misses_the_deadline_is_given_up():
    tasks = [workers.Comparison("Exact: learned correlation", 64, 200)] * 3
    began = time.monotonic()
    assert list(workers.results(tasks, began + 0.5)) == [None] * 3
    assert time.monotonic() - began < 10
