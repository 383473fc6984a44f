"""Fits and their answers on a real GPU, which `make test-gpu` runs."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import furbi_numpyro as furbi
from benchmarks import large_table, workloads
from furbi_numpyro.posterior import chunks

pytestmark = pytest.mark.skipif(jax.default_backend() != "gpu", reason="JAX has no GPU")

SHORT = {"num_warmup": 100, "num_samples": 100, "progress_bar": False}


def ran_on_the_gpu(post):
    return f"It ran on the {jax.devices()[0].device_kind}." in str(post.summary())


def test_a_large_fit_goes_to_the_gpu_and_finds_the_distribution_of_its_rows():
    y, group = workloads.three_clusters(1_000_000)
    post = furbi.fit(workloads.densities, y, group, progress_bar=False)
    assert ran_on_the_gpu(post)
    grid = np.linspace(-5, 5, 11)
    for label, gap in enumerate([4.0, 2.8]):
        truth = stats.norm.cdf(grid[:, None], [-gap, 0, gap]).mean(1)
        error_of_the_rows = np.sqrt(truth * (1 - truth) / (group == label).sum())
        assert np.abs((post.cdf(grid, label).mean - truth) / error_of_the_rows).max() < 4


def test_a_small_fit_stays_on_the_cpu_and_the_gpu_gives_the_same_answers_from_it(monkeypatch):
    frame = large_table.simulated(300)[0][[0, 8, 12, 15, 17, 19]]
    post = furbi.fit_table(frame, **SHORT)
    assert not ran_on_the_gpu(post)
    log_density = post.log_density(frame)
    imputed = post.impute()

    monkeypatch.setattr(chunks, "FEWEST_ACCELERATED_ENTRIES", 0)
    np.testing.assert_allclose(post.log_density(frame), log_density, atol=1e-3)
    # Both devices use the same random numbers, but rounding may turn a few of the 2,000 values of an entry.
    gaps = (post.impute().mean - imputed.mean)[:, :-1] / np.nanstd(imputed.draws, (0, 1))[:-1]
    assert np.abs(gaps).max() < 0.02


def test_a_mixed_table_is_fitted_saved_resumed_and_extended_on_the_gpu(tmp_path):
    frame, classes = large_table.simulated(2000)
    fit = partial(furbi.fit_table, frame, checkpoint=tmp_path / "run", **SHORT)
    with jax.default_device(jax.devices()[0]):
        post = fit()
        resumed = fit()
    assert ran_on_the_gpu(post)
    np.testing.assert_array_equal(resumed.atoms, post.atoms)

    longer = post.extend(50, progress_bar=False)
    longer.save(tmp_path / "fit")
    loaded = furbi.load(tmp_path / "fit")
    assert loaded.num_clusters.shape == (2, 150)
    assert not loaded.impute().frame().isna().any(axis=None)
    partition = loaded.partition()
    in_the_commonest_class = sum(np.bincount(classes[partition == label]).max() for label in np.unique(partition))
    assert in_the_commonest_class > 0.95 * len(frame)


FIT_IN_A_PROCESS = """
import jax, furbi_numpyro as furbi
from benchmarks import workloads
from furbi_numpyro.run import compile
{before}
with jax.default_device(jax.devices()[0]):
    post = furbi.fit_groups(*workloads.three_clusters(100), num_warmup=20, num_samples=20, progress_bar=False)
print(post.samples["theta"][:, 0])
"""


def test_a_later_process_loads_the_gpus_programs_from_disk(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"}

    def output(before):
        command = [sys.executable, "-c", FIT_IN_A_PROCESS.format(before=before)]
        run = subprocess.run(command, cwd=Path(__file__).parents[3], env=environment, capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
        return run.stdout

    assert output("") == output("compile._compile = lambda *_: exit('It compiled again.')")
