"""Operations that are done in NumPy while a model is checked must give what JAX gives, and compile nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from furbi_numpyro.internals import eager, xla

pytestmark = pytest.mark.skipif(not xla.is_tried_version(), reason="other versions are left to JAX")

X = np.array([[0.5, -2.0, np.inf], [np.nan, 0.0, 3.0]], np.float32)
N = np.array([-7, 0, 9], np.int32)


def everything(x, n):
    positive = jnp.abs(x) + 0.25
    return [
        [f(positive) for f in (jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, lax.lgamma)],
        [f(x) for f in (jnp.square, jnp.tanh, jnp.negative, jnp.isfinite, jax.nn.sigmoid, lax.stop_gradient, jnp.copy)],
        [x - n, x * n, x / n, x**3, positive**-2, lax.div(n, np.int32(2)), jnp.maximum(x, 0), jnp.minimum(x, n)],
        [x == 0, x != x, x < 0, x <= 0, x > 0, x >= 0, (x > 0) & ~(x > 1) | (x < 0), n & 5, ~n],
        [jnp.where(x > 0, x, n), jnp.where(n > 0, 2.5, n * 0.7).astype(int), jnp.eye(3), jax.nn.relu(x)],
        [x.sum(0), x.max(1), x.min(), (x > 0).all(0), (x > 0).any(1), n.sum()],
        [x.T, x.reshape(3, 2), lax.reshape(x, (6,), (1, 0)), lax.slice(x, (0, 0), (2, 3), (1, 2)), x[:1].squeeze()],
        [jnp.broadcast_to(n[:, None], (2, 3, 4)), jnp.concatenate([x, x], 1), jnp.stack([x, x], 1)],
        [jnp.add(1.0, 2), jnp.asarray(1.5), jnp.full(3, 1.0), jnp.sort(n), jax.grad(jnp.tanh)(0.3)],
    ]


@pytest.mark.parametrize("x64", [False, True])
def test_every_rule_agrees_with_jax(monkeypatch, x64):
    used = set()
    for name, rule in eager.RULES.items():
        monkeypatch.setitem(eager.RULES, name, lambda *a, name=name, rule=rule, **k: used.add(name) or rule(*a, **k))
    with jax.enable_x64(x64):
        args = jnp.asarray(X), jnp.asarray(N)
        with eager.eagerly():
            ours = jax.tree.leaves(everything(*args))
        theirs = jax.tree.leaves(jax.jit(everything)(*args))
    for a, b in zip(ours, theirs, strict=True):
        assert isinstance(a, jax.Array) and (a.shape, a.dtype, a.weak_type) == (b.shape, b.dtype, b.weak_type)
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6)
    assert used >= eager.RULES.keys() - {"stage", "copy"}


def test_nothing_is_compiled_and_a_callers_trace_is_respected(caplog):
    with jax.log_compiles(), eager.eagerly():
        assert jnp.exp(jnp.asarray(np.zeros((7, 11), np.float32))).sum() == 77
    assert "Compiling" not in caplog.text

    @jax.jit
    def inside(x):
        with eager.eagerly():
            return x + float(jnp.exp(0.0))

    assert inside(1.0) == 2.0
