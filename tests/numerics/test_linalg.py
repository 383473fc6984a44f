"""Batched factors and solves against JAX's own, and under the load that makes those hang."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from furbi_numpyro.internals.dependence import unit_dependence
from furbi_numpyro.numerics import linalg


def problem(batch, size, columns):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(*batch, size, size))
    return np.float32(root @ root.mT / size + np.eye(size)), np.float32(rng.normal(size=(*batch, size, columns)))


def ours(a, b):
    return linalg.solve_lower(linalg.cholesky(a), b)


def theirs(a, b):
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(a), b, lower=True)


TRANSFORMS = {
    "plain": lambda fn: fn,
    "vmap": lambda fn: lambda a, b: jax.vmap(fn, (None, 1))(a[:, 0], b),
    "grad": lambda fn: jax.grad(lambda a, b: jnp.sin(fn(a, b)).sum(), (0, 1)),
    "jvp": lambda fn: lambda a, b: jax.jvp(fn, (a, b), (jnp.cos(a.cumsum(-1)), b**2)),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_a_batch_gives_what_jax_does(transform):
    a, b = problem((2, 5), 40, 30)
    # In eager mode one kernel runs at a time, which is safe.
    expected, found = transform(theirs)(a, b), jax.jit(transform(ours))(a, b)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=2e-4, rtol=1e-4), found, expected)


def test_a_matrix_with_no_factor_is_nan_and_spoils_no_other():
    a, _ = problem((9,), 40, 1)
    a[4] *= -1
    assert np.isnan(jax.jit(linalg.cholesky)(a)).any((1, 2)).tolist() == [index == 4 for index in range(9)]


def test_the_matrices_of_a_batch_are_seen_to_be_independent():
    a, b = problem((3,), 6, 1)
    span = unit_dependence(lambda x: ours(a * x[:, None, None], b).sum((1, 2)), jnp.ones(3))
    assert span.first.tolist() == span.last.tolist() == [0, 1, 2]


def test_more_large_batches_at_once_than_there_are_cores_do_not_hang():
    code = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp
from furbi_numpyro.numerics import linalg

def step(_, total):
    factors = [linalg.cholesky(jnp.tile((scale + total) * jnp.eye(30), (400, 1, 1))) for scale in range(1, 5)]
    return sum(linalg.solve_lower(factor, factor.mT)[:, 0, 0].mean() for factor in factors)

print(round(float(jax.jit(lambda: jax.lax.fori_loop(0, 100, step, 0.0))()), 3))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300).stdout == "4.0\n"
