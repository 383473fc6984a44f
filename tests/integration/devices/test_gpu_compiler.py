"""What every kernel and built-in model asks of a GPU, read from XLA's GPU compiler, which runs without one.

The bounds on launches are about a fifth above what the programs have. Two of the waits are those of the loops over the
draws and over the sweeps of a draw.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import furbi_numpyro as furbi
from benchmarks import workloads
from tests.integration.devices.gpu_programs import compile_fit, compiler_folder, demands
from tests.integration.embedding import regressions

pytestmark = pytest.mark.skipif(
    compiler_folder() is None, reason="XLA's GPU compiler is not installed; `make test-gpu-compiler` installs it"
)

ROWS = 100_000
OPTIONS = {"progress_bar": False, "num_samples": 2000}


def own(model, simulate, rows=ROWS, **options):
    return lambda: furbi.fit(model, *simulate(rows), **OPTIONS, **options)


def weighted(law, **options):
    """Has so few rows that a CPU would seat them one by one."""

    def model(y, group):
        prior = furbi.NFuRBI(law, furbi.NormalBase(0.0, 3.0, -0.5))
        furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)

    return own(model, workloads.three_clusters, 10_000, **options)


def many():
    furbi.fit_many(workloads.densities, [workloads.three_clusters(100)] * 50, **OPTIONS)


def groups():
    furbi.fit_groups(*workloads.three_clusters(ROWS), **OPTIONS)


def incomplete(covariance, rows=ROWS, columns=8):
    return lambda: furbi.fit_incomplete(workloads.table_with_holes(rows, columns)[0], covariance, **OPTIONS)


def mixed_table():
    y = workloads.table_with_holes(10_000, 4)[0].astype(float)
    frame = pd.DataFrame({"price": np.exp(y[:, 0] / 4), "gain": y[:, 1], "visits": np.floor(np.abs(y[:, 2]))})
    furbi.fit_table(frame.assign(colour=np.array(["red", "green", "blue"])[(y[:, 3:] > [-1, 1]).sum(1)]), **OPTIONS)


def regression(model, rows=ROWS, censored=False):
    y, group = workloads.three_clusters(rows)
    obs = furbi.Intervals(y, np.where(y > 2, np.inf, y)) if censored else y
    return lambda: furbi.fit(model, obs, np.linspace(-1, 1, rows), group, **OPTIONS)


def plate():
    y, group = workloads.three_clusters(ROWS)

    def model(y, group):
        base = furbi.NormalInverseGammaBase(0.0, 1.0, 2.0, 0.5, numpyro.sample("rho", dist.Uniform(-1, 1)))
        with numpyro.plate("months", len(y), dim=-2):
            furbi.sample("y", regressions.dirichlet(base), furbi.NormalKernel(), group=group, obs=y)

    furbi.fit(model, y.reshape(100, -1), group.reshape(100, -1), **OPTIONS)


def centred_effects(y, x, group):
    effect = furbi.sample("effect", regressions.dirichlet(furbi.NormalBase(0.0, 2.0, 0.5)), group=group[:20])
    numpyro.sample("y", dist.Normal((effect - effect.mean())[np.arange(len(y)) % 20] + x), obs=y)


# Each case has the fit, its kernel, and the most launches, waits and megabytes of scratch memory of a draw.
CASES = {
    "densities": (own(workloads.densities, workloads.three_clusters), "BlockedGibbs", 420, 4, 10),
    "random effects": (own(workloads.effects, workloads.counts_in_units), "BlockedGibbs", 1380, 5, 75),
    "Pitman-Yor": (weighted(furbi.PitmanYor(1.0, 0.25)), "BlockedGibbs", 290, 4, 25),
    "hierarchical": (weighted(furbi.Hierarchical(1.0, 1.0)), "BlockedGibbs", 320, 4, 10),
    "stable": (weighted(furbi.Additive(furbi.StableProcess(0.3), 0.5)), "FergusonKlassGibbs", 330, 4, 15),
    "compound": (weighted(furbi.Compound(1.0, 2.0)), "FergusonKlassGibbs", 1240, 4, 10),
    "marginal": (weighted(furbi.PitmanYor(1.0, 0.25), sampler=furbi.MarginalGibbs), "MarginalGibbs", 156_000, 5, 35),
    "fit_many": (many, "BlockedGibbs", 500, 4, 10),
    "fit_groups": (groups, "BlockedGibbs", 550, 4, 10),
    "fit_incomplete, full": (incomplete("full"), "BlockedGibbs", 920, 3, 1600),
    "fit_incomplete, diagonal": (incomplete("diagonal"), "BlockedGibbs", 770, 6, 200),
    "fit_incomplete, 50 columns": (incomplete("full", 10_000, 50), "BlockedGibbs", 970, 3, 500),
    "fit_table": (mixed_table, "BlockedGibbs", 590, 3, 90),
    "plate": (plate, "BlockedGibbs", 550, 4, 20),
    "lines": (regression(regressions.own_noise), "BlockedGibbs", 530, 3, 45),
    "named atoms": (regression(regressions.named, 10_000), "BlockedGibbs", 1030, 5, 55),
    "offset": (regression(regressions.common_slope, censored=True), "BlockedGibbs", 290, 4, 45),
    "centred effects": (regression(centred_effects), "BlockedGibbs", 510, 4, 10),
    "sharded": (own(workloads.densities, workloads.three_clusters, num_chains=1), "BlockedGibbs", 460, 4, 15),
}
MOST_LAUNCHES_TO_START = 200


@pytest.mark.parametrize("name", CASES)
def test_a_fit_compiles_for_a_gpu_and_keeps_it_busy(monkeypatch, name):
    fit, kernel, most_launches, most_waits, most_megabytes = CASES[name]
    chosen, start, advance = compile_fit(monkeypatch, fit, num_gpus=4 if name == "sharded" else 1)
    of_start, of_draw = demands(start), demands(advance)
    megabytes = max(each.memory_analysis().temp_size_in_bytes for each in (start, advance)) / 1e6
    print(f"{name}: a draw has {dict(of_draw)}, the start {dict(of_start)}, and scratch memory is {megabytes:.0f} MB")
    assert chosen == kernel
    assert 100 < of_draw["launches"] <= most_launches
    assert of_draw["waits"] <= most_waits
    assert of_start["launches"] <= MOST_LAUNCHES_TO_START
    assert megabytes <= most_megabytes
