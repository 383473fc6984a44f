"""Scans whose steps are so small that a CPU spends its time starting their kernels."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn

# XLA hands larger arrays to libraries, which one kernel cannot call.
LARGEST_ARRAY = 1024
_NEED_A_RUNTIME = ("scatter", "sort", "top_k", "dot_general", "cholesky", "triangular_solve", "callback", "cum", "ffi")


def tight_scan(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any) -> tuple[Any, Any]:
    """`lax.scan`, compiled for a CPU as one kernel where the step allows it.

    XLA does this to the very smallest loops of its own accord, by the attribute that is set here.
    """
    first = jax.tree.map(lambda x: x[0], inputs)
    closed, like = jax.make_jaxpr(step, return_shape=True)(start, first)
    evaluate = jax.core.eval_jaxpr

    def plain(constants: list[Any], start: Any, inputs: Any) -> tuple[Any, Any]:
        def traced_step(*args: Any) -> tuple[Any, Any]:
            return jax.tree.unflatten(
                jax.tree.structure(like), evaluate(closed.jaxpr, constants, *jax.tree.leaves(args))
            )

        return lax.scan(traced_step, start, inputs)

    # A sharded run is about passes over many rows, and is better left wholly to the partitioner.
    if not jax.sharding.get_abstract_mesh().empty or not all(map(_is_small, _equations(closed.jaxpr))):
        return plain(closed.consts, start, inputs)

    def as_one_kernel(*args: Any) -> tuple[Any, Any]:
        return set_xla_metadata(jax.jit(plain)(*args), xla_cpu_small_call="true", inlineable="false")

    @jax.custom_batching.custom_vmap
    def scan(*args: Any) -> tuple[Any, Any]:
        return lax.platform_dependent(*args, cpu=as_one_kernel, default=plain)

    @scan.def_vmap
    def batched(size: int, is_batched: list[Any], *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        result = jax.vmap(plain, axes, axis_size=size)(*args)
        return result, jax.tree.map(lambda _: True, result)

    return scan(list(closed.consts), start, inputs)


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _equations(inner)


def _is_small(equation: JaxprEqn) -> bool:
    fits = all(variable.aval.size <= LARGEST_ARRAY for variable in equation.outvars)  # type: ignore[attr-defined]
    return fits and not any(word in equation.primitive.name for word in _NEED_A_RUNTIME)
