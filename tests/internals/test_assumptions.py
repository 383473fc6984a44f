"""What `furbi_numpyro.internals` assumes of JAX, XLA and NumPyro. On a failure, a piece must change or can go."""

import threading
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from furbi_numpyro.internals import jaxprs, native_kernels, numpyro_stack, xla


def test_materialize_changes_no_value_and_survives_compilation():
    floats, integers = jnp.array([0.0, -1.5, jnp.inf, -jnp.inf, jnp.nan]), jnp.array([0, -3, 2**31 - 1])
    for x in (floats, integers):
        np.testing.assert_array_equal(jax.jit(xla.materialize)(x), x)
    assert "divide" in jax.jit(xla.materialize).lower(floats).compile().as_text()


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="later versions drop some, which is harmless")
def test_xla_knows_every_option():
    assert xla.compiler_options(threaded=False) == xla.CPU_OPTIONS | xla.FEW_ROWS_OPTIONS


@pytest.mark.skipif(not xla.is_tried_version(), reason="other versions are left to XLA")
@pytest.mark.parametrize(
    ("last_step", "most", "kernels"), [(jnp.cumsum, 800, 1), (jnp.sort, 800, 1), (jnp.cumsum, 12, 2)]
)
def test_a_function_is_cut_into_kernels_and_gives_the_same(monkeypatch, last_step, most, kernels):
    def body(_, x, constant):
        inner = jax.lax.fori_loop(0, 2, lambda _, x: (x @ x) / 80 + constant, x)
        return jax.lax.fori_loop(0, 2, lambda _, x: jnp.tanh(x * x - x + 1) / (2 + x * x * x), inner)

    def function(x, unused):
        # XLA drops the second argument, and folds the constant; either would abort a call that is marked naively.
        square = jax.lax.fori_loop(0, 3, partial(body, constant=jnp.ones(())), x) + 0 * unused
        return {"new": last_step(square.sum(0)), "same": x, "literal": 1.0}

    monkeypatch.setattr(native_kernels, "MOST_OPERATIONS", most)
    monkeypatch.setattr(native_kernels, "FEWEST_OPERATIONS", 4)
    args = np.random.default_rng(0).random((80, 80), np.float32), np.int32(3)
    lowered = jax.jit(native_kernels.in_native_kernels(function)).lower(*args)
    compiled = lowered.compile(xla.compiler_options(threaded=False))
    # Each kernel is two calls.
    assert lowered.as_text().count('inlineable = "false"') >= 2 * kernels and "inlineable" in compiled.as_text()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4), compiled(*args), function(*args))


def test_the_generator_takes_a_seed_of_two_words():
    key = jax.random.wrap_key_data(np.array([1, 2], np.uint32), impl=xla.bit_generator())
    assert len(set(jax.random.bits(key, (100,)).tolist())) == 100


def test_jit_misses_a_changed_closure_and_a_digest_does_not():
    setting = {"table": np.zeros(5000)}

    def read(x):
        return jax.lax.scan(lambda total, _: (total + jnp.asarray(setting["table"])[2500], None), x, length=2)[0]

    compiled, digest = jax.jit(read), jaxprs.program_digest(read, 0.0)
    assert compiled(0.0) == 0 and jaxprs.program_digest(read, 0.0) == digest
    setting["table"] = np.eye(1, 5000, 2500)[0]
    assert compiled(0.0) == 0 and jaxprs.program_digest(read, 0.0) != digest


def test_concrete_arrays_give_concrete_results_outside_any_trace():
    def inside(x):
        with jaxprs.outside_any_trace():
            assert not jaxprs.is_traced(jnp.ones(2) + 1)
        assert jaxprs.is_traced({"x": x})

    jax.jit(inside)(0.0)


def test_threads_share_one_stack_which_lists_and_suspends_handlers():
    seen = []
    with numpyro.handlers.trace() as trace, numpyro.handlers.scope(prefix="a"):
        thread = threading.Thread(target=lambda: seen.extend(map(type, numpyro_stack.active_handlers())))
        thread.start()
        thread.join()
        with numpyro_stack.suspended(lambda handler: isinstance(handler, numpyro.handlers.scope)):
            numpyro.deterministic("x", 1.0)
        numpyro.deterministic("y", 1.0)
    assert seen == [numpyro.handlers.scope, numpyro.handlers.trace] and list(trace) == ["x", "a/y"]


def test_unwrapping_finds_the_law_and_the_product_of_its_masks():
    law = dist.Normal()
    found, mask = numpyro_stack.unwrap(law.expand([3]).mask(np.arange(3) > 0).mask(np.arange(3) < 2).to_event(1))
    assert found is law and mask.tolist() == [False, True, False]
