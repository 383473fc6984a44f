"""Where a fit runs once JAX has an accelerator. The CPU stands in for one, under another name of its backend."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import furbi_numpyro as furbi
from furbi_numpyro.gibbs.state import Clock
from furbi_numpyro.internals import devices
from furbi_numpyro.internals.xla import compiler_options, for_one_run, on_cpu
from furbi_numpyro.posterior import chunks
from furbi_numpyro.run import chains, placement
from furbi_numpyro.run import fit as fitting

DIRICHLET, PITMAN_YOR = furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.PitmanYor(1.0, 0.25)
fit = partial(furbi.fit, progress_bar=False)


def mixture(weights, y):
    prior = furbi.NFuRBI(weights, furbi.NormalBase(0.0, 1.0), 1)
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=np.zeros(len(y), int), obs=y)


def rows(count):
    return np.random.default_rng(0).normal(size=count)


class Chosen(Exception):
    pass


def moves_of(monkeypatch, module):
    """Returns a list that collects the devices to which a module moves its work; None is the present one."""
    moved = []

    def note(device):
        moved.append(device)
        return devices.running_on(device)

    monkeypatch.setattr(module, "running_on", note)
    return moved


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(placement, "num_cores", lambda: 8)


@pytest.fixture
def choice(monkeypatch, accelerator):
    """Stops a fit before it compiles, and gives its kernel and whether it was handed to the accelerator."""
    moved = moves_of(monkeypatch, fitting)

    def stop(chain, *_):
        raise Chosen(chain.sampler.name, moved[-1] is not None or not on_cpu())

    def of(run):
        with pytest.raises(Chosen) as chosen:
            run()
        return chosen.value.args

    monkeypatch.setattr(chains, "programs_for", stop)
    return of


@pytest.mark.parametrize(
    ("weights", "num_rows", "options", "expected"),
    [
        (DIRICHLET, 1000, {}, ("BlockedGibbs", False)),
        (DIRICHLET, 1_000_000, {}, ("BlockedGibbs", True)),
        (DIRICHLET, 1_000_000, {"num_warmup": 10, "num_samples": 10}, ("BlockedGibbs", False)),
        (DIRICHLET, 1000, {"num_chains": 2000}, ("BlockedGibbs", True)),
        (PITMAN_YOR, 1000, {"num_chains": 1000}, ("MarginalGibbs", False)),
        (DIRICHLET, 1_000_000, {"sampler": furbi.MarginalGibbs}, ("MarginalGibbs", False)),
    ],
)
def test_only_a_fit_that_gains_goes_to_the_accelerator(choice, weights, num_rows, options, expected):
    assert choice(lambda: fit(partial(mixture, weights), rows(num_rows), **options)) == expected


@pytest.mark.parametrize(("num_chains", "expected"), [(1, False), (500, True)])
def test_fit_many_counts_the_chains_of_all_its_data_sets(choice, num_chains, expected):
    run = partial(furbi.fit_many, partial(mixture, DIRICHLET), [(rows(100),)] * 4, progress_bar=False)
    assert choice(partial(run, num_chains=num_chains))[1] == expected


@pytest.mark.parametrize(("num_rows", "expected"), [(100, False), (100_000, True)])
def test_nuts_goes_to_the_accelerator_from_fewer_rows(monkeypatch, choice, num_rows, expected):
    def stop(*_, **__):
        raise Chosen(moved[-1] is not None)

    moved = moves_of(monkeypatch, fitting)
    monkeypatch.setattr(numpyro.infer.MCMC, "run", stop)
    assert choice(lambda: fit(partial(mixture, DIRICHLET), rows(num_rows), sampler=numpyro.infer.NUTS)) == (expected,)


def test_a_device_that_the_user_has_chosen_is_kept(choice):
    with jax.default_device(jax.devices("cpu")[0]):
        assert choice(lambda: fit(partial(mixture, DIRICHLET), rows(1_000_000))) == ("BlockedGibbs", False)
    assert choice(lambda: fit(partial(mixture, DIRICHLET), jax.device_put(rows(100), jax.devices()[0])))[1]


@pytest.mark.parametrize(
    ("weights", "kernel"),
    [(PITMAN_YOR, "BlockedGibbs"), (furbi.EqualJumps(furbi.StableProcess(0.3)), "FergusonKlassGibbs")],
)
def test_no_default_visits_the_rows_in_turn_on_an_accelerator(monkeypatch, choice, weights, kernel):
    # This is what JAX_PLATFORMS=cuda leaves.
    monkeypatch.setattr(devices, "_cpu_unless_chosen", lambda: None)
    assert choice(lambda: fit(partial(mixture, weights), rows(100))) == (kernel, True)


def test_a_small_fit_and_its_answers_are_those_of_a_machine_with_no_accelerator(monkeypatch, tmp_path):
    def answers():
        post = fit(partial(mixture, DIRICHLET), rows(30), num_warmup=20, num_samples=50)
        return post, post.log_density([0.0, 1.0])

    post, log_density = answers()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    of_passes = moves_of(monkeypatch, chunks)
    again, log_density_again = answers()
    np.testing.assert_array_equal(again.atoms, post.atoms)
    np.testing.assert_array_equal(log_density_again, log_density)
    assert set(of_passes) == {None}
    again.save(tmp_path / "fit")
    assert "It ran on the CPU." in str(furbi.load(tmp_path / "fit").summary())

    monkeypatch.setattr(chunks, "FEWEST_ACCELERATED_ENTRIES", 0)
    np.testing.assert_allclose(again.log_density([0.0, 1.0]), log_density, rtol=1e-5)
    assert of_passes[-1] == jax.devices()[0]


def test_an_accelerator_gets_none_of_the_cpus_options(accelerator):
    assert all(name.startswith("xla_gpu_") for name in for_one_run(compiler_options(threaded=False)))


@pytest.mark.parametrize(("asked", "expected"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_an_accelerator_keeps_the_digits_of_a_models_matrix_products(monkeypatch, accelerator, asked, expected):
    def regression(y, x):
        mixture(DIRICHLET, y - x @ numpyro.sample("beta", dist.Normal().expand([2]).to_event(1)))

    def trace(chain, layout, num_warmup, key, data, places):
        state = jax.eval_shape(lambda: chain.init(jax.random.key(0), data, places, num_warmup))
        raise Chosen(jax.jit(chain.step).lower(state, data, Clock(jnp.int32(0), jnp.int32(0))).as_text())

    monkeypatch.setattr(devices, "_cpu_unless_chosen", lambda: None)
    monkeypatch.setattr(chains, "programs_for", trace)
    with jax.default_matmul_precision(asked), pytest.raises(Chosen) as traced:
        fit(regression, rows(37), rows((37, 2)))
    products = [line for line in traced.value.args[0].splitlines() if "dot_general" in line and "37x2x" in line]
    assert products
    assert all(f"precision = [{expected}, {expected}]" in line for line in products)
