"""The kernels under NumPyro's own `MCMC`. One adapter serves all three, so by default an option runs under one."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC

import furbi_numpyro as furbi
from tests.correctness import monte_carlo
from tests.correctness.cases import CASES
from tests.correctness.runs import BLOCKED, KERNELS, MARGINAL, SERIES, spread, starting_with

CASE = CASES["dirichlet_with_learned_theta_and_corr"]
DATA = CASE.y, CASE.group
NUM_WARMUP = 300


def assert_exact(mcmc):
    post, exact = furbi.Posterior.from_mcmc(mcmc, *DATA), CASE.posterior()
    monte_carlo.assert_partitions(post.labels.reshape(-1, len(CASE.y)), post.num_clusters.ravel(), exact)
    for site, mean in exact.mean.items():
        monte_carlo.assert_moments(site, post.samples[site].ravel(), mean, exact.sd[site])
    # Each sweep since the warm-up makes one attempt at each of these, whether its draw is kept or not.
    attempts = post._draws.run.moves["site_rho"][:, 1:, 1]
    assert (attempts == mcmc.thinning).all() and 0 < post.acceptance_rates["split"] < 1
    return post


def check_two_chains(kernel, chain_method):
    options = {"num_chains": 2, "chain_method": chain_method, "progress_bar": False}
    mcmc = MCMC(kernel(CASE.model), num_warmup=NUM_WARMUP, num_samples=10_000, **options)
    mcmc.run(jax.random.key(0), *DATA)
    rho = assert_exact(mcmc).samples["rho"]
    assert rho.shape == (2, 10_000)
    products = (rho - rho.mean(1, keepdims=True)).prod(0) / rho.var()
    monte_carlo.assert_batches("correlation of the chains", monte_carlo.batch_means(products), 0.0, 0.03)


# With `jax.vmap` as the chain method, NumPyro gives this warning for its own kernels too.
@pytest.mark.filterwarnings("ignore:Some donated buffers were not usable")
@pytest.mark.parametrize(
    ("method", "kernel"),
    spread(
        {"sequential": starting_with(BLOCKED), "vectorized": starting_with(MARGINAL), "vmap": starting_with(SERIES)},
        wholly_slow=["sequential", "vmap"],
    ),
)
def test_chains_are_exact_and_independent(method, kernel):
    check_two_chains(kernel, jax.vmap if method == "vmap" else method)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_chains_on_two_devices(kernel):
    # The number of host devices is fixed when JAX starts.
    script = (
        "import jax, furbi_numpyro as furbi; from tests.correctness.test_plain_mcmc import check_two_chains; "
        f"assert jax.local_device_count() == 2; check_two_chains(furbi.{kernel.__name__}, 'parallel')"
    )
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    command, root = [sys.executable, "-W", "error", "-c", script], Path(__file__).parents[2]
    result = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("dtype", "kernel"),
    spread({"float64": KERNELS, "float32": KERNELS}, wholly_slow=["float64", "float32"]),
)
def test_a_thinned_run_resumes_with_a_new_key(dtype, kernel):
    with jax.enable_x64(dtype == "float64"):
        # With its progress bar, `MCMC` compiles once for all the runs.
        mcmc = MCMC(kernel(CASE.model), num_warmup=NUM_WARMUP, num_samples=20_000, thinning=2)

        def run(seed):
            mcmc.run(jax.random.key(seed), *DATA, extra_fields=("i",))
            return np.asarray(mcmc.get_samples()["rho"]), np.asarray(mcmc.get_extra_fields()["i"])

        _, sweeps = run(0)
        np.testing.assert_array_equal(sweeps, NUM_WARMUP + np.arange(2, 20_001, 2))
        mcmc.post_warmup_state = mcmc.last_state
        (first, later_sweeps), (other, _) = run(1), run(2)
        post = assert_exact(mcmc)

    np.testing.assert_array_equal(later_sweeps, sweeps + 20_000)
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.1
    assert first.dtype == post.atoms.dtype == post.log_weights.dtype == dtype
