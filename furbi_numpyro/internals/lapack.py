"""Batched Cholesky factors and triangular solves that cannot hang.

In jaxlib 0.10 a large batch is shared out among the CPU's thread pool by a kernel that waits on a thread of that same
pool, so as many such kernels as there are cores wait for ever. Small batches run in place. These are primitives, so
that the batch is cut when it is compiled, after `vmap` and `grad` have added to it. JAX 0.12 has no such fault and gets
its own functions, so this file can go once that version is required.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from furbi_numpyro.internals.xla import num_shards

Square = Float[Array, "*batch n n"]
Columns = Float[Array, "*batch n k"]

# jaxlib shares a batch out from this many operations.
_SHARED_WORK = 200_000


def cholesky(a: Square) -> Square:
    return _factor_p.bind((a + a.mT) / 2) if _MAY_HANG else jnp.linalg.cholesky(a)


def solve(factor: Square, b: Columns) -> Columns:
    """`inv(factor) @ b`, for a lower triangular factor with the batch shape of `b`."""
    return (_solve_p.bind if _MAY_HANG else _solve)(factor, b, transposed=False)


def _factor(a: Square) -> Square:
    return lax.linalg.cholesky(a, symmetrize_input=False)


def _solve(factor: Square, b: Columns, *, transposed: bool) -> Columns:
    return lax.linalg.triangular_solve(factor, b, left_side=True, lower=True, transpose_a=transposed)


def _in_pieces(function: Callable[..., Array], *arrays: Array, **options: bool) -> Array:
    *batch, n, k = shape = arrays[-1].shape
    size = max((_SHARED_WORK - 1) // max(n * n * k, 1), 1)
    # A loop over a sharded batch would gather it on every device.
    if math.prod(batch) <= size or num_shards() > 1:
        return function(*arrays, **options)
    flat = [x.reshape(-1, *x.shape[-2:]) for x in arrays]
    return lax.map(lambda one: function(*one, **options), flat, batch_size=size).reshape(shape)


def _primitive(name: str, function: Callable[..., Array]) -> Primitive:
    """Of arrays with one batch shape, whose result is shaped as the last of them."""

    def over_batch(arrays: tuple[Array, ...], axes: tuple[int | None, ...], **options: bool) -> tuple[Array, int]:
        size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
        leading = (batching.bdim_at_front(x, axis, size) for x, axis in zip(arrays, axes, strict=True))
        return primitive.bind(*leading, **options), 0

    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda *arrays, **_: arrays[-1].update(weak_type=False))
    batching.primitive_batchers[primitive] = over_batch
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(partial(_in_pieces, function), multiple_results=False), "cpu")
    return primitive


def _factor_tangent(tangent: Square, factor: Square, _: Square) -> Square:
    inner = solve(factor, solve(factor, tangent).mT)
    size = factor.shape[-1]
    return jnp.matmul(factor, inner * (jnp.tri(size) - jnp.eye(size) / 2).astype(inner.dtype), precision="highest")


def _solve_tangent_of_factor(tangent: Square, result: Columns, factor: Square, _: Any, *, transposed: bool) -> Columns:
    change = jnp.tril(tangent).mT if transposed else jnp.tril(tangent)
    return _solve_p.bind(factor, -jnp.matmul(change, result, precision="highest"), transposed=transposed)


def _solve_tangent_of_columns(tangent: Columns, _: Columns, factor: Square, b: Any, *, transposed: bool) -> Columns:
    return _solve_p.bind(factor, tangent, transposed=transposed)


def _solve_transpose(cotangent: Any, factor: Square, _: Any, *, transposed: bool) -> tuple[None, Columns]:
    return None, _solve_p.bind(factor, ad.instantiate_zeros(cotangent), transposed=not transposed)


_MAY_HANG = jax.__version_info__ < (0, 12)
if _MAY_HANG:
    _factor_p, _solve_p = _primitive("furbi_cholesky", _factor), _primitive("furbi_solve", _solve)
    ad.defjvp2(_factor_p, _factor_tangent)
    ad.defjvp2(_solve_p, _solve_tangent_of_factor, _solve_tangent_of_columns)
    ad.primitive_transposes[_solve_p] = _solve_transpose
