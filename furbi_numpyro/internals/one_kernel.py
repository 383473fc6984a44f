"""Compiling an update as one CPU kernel.

XLA runs a program as many kernels. On short arrays calling one takes longer than its arithmetic, and one that works in
place is not vectorised. XLA can also emit a whole computation as a single native function, which it does for the
smallest loops only. A call with the attributes below gets that treatment whatever its size. It suits one update at a
time; a whole sweep would take twice as long to compile. This can go once `benchmarks.internals` shows no gain from it.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal
from jaxtyping import Array

from furbi_numpyro.internals.xla import is_tried_version, on_cpu

Result = TypeVar("Result")

# What that emitter is known to take. It has no sort, no library calls and no callbacks; a function with those, or with
# anything else that is not listed, is compiled in the usual way.
EMITTED = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos
    cosh cumlogsumexp cummax cummin cumprod cumsum custom_jvp_call custom_vjp_call custom_vmap_call digamma div
    dot_general dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt igamma igammac
    integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg nextafter not or pad
    platform_index polygamma pow random_bits random_fold_in random_seed random_split random_unwrap random_wrap
    reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan scatter
    scatter-add scatter-max scatter-min scatter-mul select_n shift_left shift_right_arithmetic shift_right_logical sign
    sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while
    xor""".split()  # noqa: SIM905
)


_enabled: ContextVar[bool] = ContextVar("whole_kernels", default=False)


@contextlib.contextmanager
def whole_kernels(wanted: bool) -> Iterator[None]:
    """Lets `as_one_kernel` act on what is traced within, which must be compiled with `compiler_options(False)`.

    Under XLA's own options it must not, since those hand large sums to a library that such a kernel cannot call.
    """
    token = _enabled.set(wanted and on_cpu() and is_tried_version())
    try:
        yield
    finally:
        _enabled.reset(token)


def as_one_kernel(function: Callable[..., Result], *args: Any) -> Result:
    """Calls a function that returns arrays, as one kernel where that is allowed."""
    if not _enabled.get():
        return function(*args)
    with whole_kernels(False):
        closed, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
    jaxpr, given = closed.jaxpr, dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    computed = [x for x in dict.fromkeys(x for x in jaxpr.outvars if not isinstance(x, Literal)) if x not in given]

    def run(inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr.replace(outvars=computed), inputs)

    if computed and primitives_on_cpu(jaxpr) <= EMITTED:
        # XLA aborts if such a call has an argument that its own passes leave unused. So an inner call takes them all,
        # and a barrier keeps constants from being handed straight to that one.
        results = _marked_call(partial(_marked_call, run), jax.lax.optimization_barrier(list(closed.consts)))
    else:
        results = run(closed.consts)
    given |= zip(computed, results, strict=True)
    leaves = [x.val if isinstance(x, Literal) else given[x] for x in jaxpr.outvars]
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _marked_call(function: Callable[[list[Array]], list[Array]], inputs: list[Array]) -> list[Array]:
    return set_xla_metadata(jax.jit(function)(inputs), xla_cpu_small_call="true", inlineable="false")


def primitives_on_cpu(jaxpr: Any) -> set[str]:
    """Names the operations of a program and of all those inside it, but for the branches of other platforms."""
    names = set()
    for equation in jaxpr.eqns:
        inner = jax.tree.leaves(list(equation.params.values()))
        if platforms := equation.params.get("branches_platforms"):
            inner = [
                next(x for x, on in zip(equation.params["branches"], platforms, strict=True) if not on or "cpu" in on)
            ]
        names |= {equation.primitive.name}.union(*(primitives_on_cpu(x) for x in inner if hasattr(x, "eqns")))
    return names
