"""Compiling a sweep as a few large CPU kernels.

XLA runs a program as many kernels. On short arrays calling one takes longer than its arithmetic, and one that works in
place is not vectorised. XLA can also emit a whole computation as a single native function, which it does for the
smallest loops only. A call with the attributes below gets that treatment whatever its size. The time to compile one
grows as the square of its size, so a sweep is cut into several. This can go once `benchmarks.internals` shows no gain.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
from jaxtyping import Array

from furbi_numpyro.internals import unstable
from furbi_numpyro.internals.jaxprs import Equation, is_literal
from furbi_numpyro.internals.xla import is_tried_version, on_cpu

# A run of fewer operations than this is left to XLA, which can then read a loop's length.
FEWEST_OPERATIONS = 12
# A kernel has at most about this many operations.
MOST_OPERATIONS = 800
# A loop of more steps stays within one kernel, however large its body is.
MOST_CUT_STEPS = 64
# The generator is one operation to JAX, and so many to XLA.
GENERATOR_OPERATIONS = 110

# What that emitter is known to take. It has no sort, no library calls and no callbacks; those, and anything else
# that is not listed, are compiled in the usual way.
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
# Other versions turn a scatter in such a kernel into a loop, but this one leaves it to the emitter, which fails.
_EMITS_SCATTERS = jax.__version_info__[:2] != (0, 11)
if not _EMITS_SCATTERS:
    EMITTED = frozenset(name for name in EMITTED if not name.startswith("scatter"))


def in_native_kernels(function: Callable[..., Any], *, under_vmap: bool = False) -> Callable[..., Any]:
    """Regroups a function of arrays, whose program must then be compiled with `compiler_options(False)`.

    XLA's own options hand large sums to a library that such a kernel cannot call. A function that is to be called
    `under_vmap` must say so, since that turns its updates at an index into scatters.
    """
    if not on_cpu():
        return function
    has_tools = all((unstable.dce_jaxpr, unstable.eval_jaxpr, unstable.set_xla_metadata))
    if not has_tools or not is_tried_version() or (under_vmap and not _EMITS_SCATTERS):
        unstable.report_untuned("this work is compiled as many small kernels, and may take about twice as long")
        return function

    def regrouped(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(closed, *jax.tree.leaves(args)))

    return regrouped


def _evaluate(closed: Any, *args: Array) -> list[Array]:
    # XLA cannot drop what one kernel hands to another in vain.
    jaxpr, _ = unstable.dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=True)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *args), strict=True))
    groups = list(_groups(jaxpr.eqns))
    last_use = {x: place for place, (steps, _) in enumerate(groups) for x in _read_by(steps)}
    last_use |= {x: len(groups) for x in jaxpr.outvars if not is_literal(x)}
    for place, (steps, is_kernel) in enumerate(groups):
        inputs = [x for x in _read_by(steps) if x in known]
        outputs = [x for step in steps for x in step.outvars if last_use.get(x, place) > place]
        part = jaxpr.replace(constvars=inputs, invars=[], outvars=outputs, eqns=steps)
        run = partial(unstable.eval_jaxpr, part)
        given = [known[x] for x in inputs]
        # XLA aborts if such a call has an argument that its own passes leave unused. So an inner call takes them all,
        # and a barrier keeps constants from being handed straight to that one.
        results = (
            _marked_call(partial(_marked_call, run), jax.lax.optimization_barrier(given)) if is_kernel else run(given)
        )
        known.update(zip(outputs, results, strict=True))
    return [x.val if is_literal(x) else known[x] for x in jaxpr.outvars]


def _groups(steps: list[Equation]) -> Iterator[tuple[list[Equation], bool]]:
    """Cuts the steps into runs, and says which are to be kernels. It cuts beside loops, where little can be fused."""
    run: list[Equation] = []
    size = 0
    after_loop = False
    for step in steps:
        names = list(operations(step))
        is_loop = not {"scan", "while"}.isdisjoint(names)
        is_long = step.params.get("length", 0) > MOST_CUT_STEPS
        apart = not EMITTED.issuperset(names) or (len(names) > MOST_OPERATIONS and not is_long)
        if run and (apart or ((is_loop or after_loop) and size + len(names) > MOST_OPERATIONS)):
            yield run, size >= FEWEST_OPERATIONS
            run = []
            size = 0
        if apart:
            yield [_regrouped_within(step)], False
        else:
            run = [*run, step]
            size = size + len(names)
            after_loop = is_loop
    yield run, size >= FEWEST_OPERATIONS


def _regrouped_within(step: Equation) -> Equation:
    def regrouped(inner: Any) -> Any:
        if not hasattr(inner, "eqns"):
            return inner
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in inner.in_avals]
        return jax.make_jaxpr(partial(_evaluate, inner))(*shapes)

    if step.primitive.name not in ("jit", "cond", "scan", "while"):
        return step
    bodies = {name: x for name, x in step.params.items() if name in ("jaxpr", "body_jaxpr", "branches")}
    return step.replace(params=step.params | jax.tree.map(regrouped, bodies))


def _read_by(steps: list[Equation]) -> list[Any]:
    return list(dict.fromkeys(x for step in steps for x in step.invars if not is_literal(x)))


def _marked_call(function: Callable[[list[Array]], list[Array]], inputs: list[Array]) -> list[Array]:
    return unstable.set_xla_metadata(jax.jit(function)(inputs), xla_cpu_small_call="true", inlineable="false")


def operations(step: Equation) -> Iterator[str]:
    """Names a step and every operation inside it, but for the branches of other platforms."""
    inner = jax.tree.leaves(list(step.params.values()))
    if platforms := step.params.get("branches_platforms"):
        inner = [next(x for x, on in zip(step.params["branches"], platforms, strict=True) if not on or "cpu" in on)]
    yield from [step.primitive.name] * (GENERATOR_OPERATIONS if step.primitive.name == "random_bits" else 1)
    for program in inner:
        for each in getattr(program, "eqns", ()):
            yield from operations(each)
