"""The accelerator's form of each loop and sum, forced on a CPU, gives what the CPU's form gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from furbi_numpyro.numerics import passes
from furbi_numpyro.numerics.control_flow import attempts_in_turn
from furbi_numpyro.numerics.slices import lazy_slice_step, slice_along_lines
from furbi_numpyro.numerics.streams import RandomStream

SEEDS = np.random.default_rng(0).integers(2**32, size=(500, 2), dtype=np.uint32)


def in_both_forms(monkeypatch, of_seed):
    on_cpu = jax.jit(jax.vmap(lambda seed: of_seed(seed)))(SEEDS)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    return on_cpu, jax.jit(jax.vmap(lambda seed: of_seed(seed)))(SEEDS)


def test_attempts_made_together_end_as_those_made_in_turn(monkeypatch):
    def attempt(position, seed):
        stream = RandomStream(seed)
        proposed = position + stream.integers(7) - 3
        return proposed, position**2 - proposed**2 > -4 * stream.exponential(), position

    def walk(seed):
        return attempts_in_turn(attempt, jnp.int32(2), RandomStream(seed).seeds(6))

    in_turn, together = in_both_forms(monkeypatch, walk)
    assert set(in_turn[1].sum(1).tolist()) == set(range(7))
    jax.tree.map(np.testing.assert_array_equal, together, in_turn)


def test_candidates_tried_together_give_the_same_steps_along_lines(monkeypatch):
    def log_density(point):
        return {"ridge": -50 * (point[0] - point[1]) ** 2, "bound": jnp.log(point[1])}

    def steps(seed):
        return slice_along_lines(RandomStream(seed), log_density, jnp.ones(2), jnp.array([[3.0, 0.0], [4.0, 5.0]]))

    in_turn, together = in_both_forms(monkeypatch, steps)
    assert (in_turn[1] != 0).all()
    np.testing.assert_allclose(together, in_turn, atol=1e-5)


def test_candidates_tried_together_give_the_same_steps_of_a_batch(monkeypatch):
    def steps(seed):
        precision = jnp.array([1.0, 1e6, 1.0])
        return lazy_slice_step(RandomStream(seed), lambda step: -precision * step**2, jnp.array([True, True, False]))

    in_turn, together = in_both_forms(monkeypatch, steps)
    np.testing.assert_array_equal(np.mean(in_turn != 0, 0), [1, 1, 0])
    np.testing.assert_allclose(together, in_turn, rtol=1e-5)


@pytest.mark.parametrize("concentration", [0.01, 1.0, 300.0])
def test_gamma_variates_need_no_loop(monkeypatch, concentration):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    draw = jax.jit(lambda seed: RandomStream(seed).log_gamma(jnp.full(200_000, concentration)))
    assert "while" not in str(jax.make_jaxpr(draw)(SEEDS[0]))
    assert stats.kstest(np.asarray(draw(SEEDS[0]), float), stats.loggamma(concentration).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("size", "entry"), [(3, ()), (3, (2, 2)), (40, (3, 3)), (100_000, ())])
def test_sums_by_bin_keep_their_digits_and_leave_out_the_higher_bins(monkeypatch, size, entry):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    rng, num_rows = np.random.default_rng(0), 1_000_003
    values = rng.uniform(1, 2, (num_rows, *entry)).astype(np.float32)
    bins = rng.integers(size + 2, size=num_rows, dtype=np.int32)
    expected = np.zeros((size + 2, *entry))
    np.add.at(expected, bins, values.astype(float))
    sums = jax.jit(lambda bins, values: passes.sum_rows(lambda _, values: values, bins, values, size))(bins, values)
    # One running sum of a fifth of these rows is off by some 1e-5.
    np.testing.assert_allclose(sums, expected[:size], rtol=2e-6)
    np.testing.assert_array_equal(passes.count_rows(jnp.asarray(bins), size), np.bincount(bins)[:size])
