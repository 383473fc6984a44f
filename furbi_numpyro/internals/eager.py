"""Running a model on concrete values without compiling it operation by operation.

Outside `jit`, JAX compiles each operation on first use, which takes 30 ms. Checking a small model meets some seventy.
So the common ones are done by NumPy here, and the others by JAX as usual. The results are JAX arrays either way, and
differ by rounding at most. This can go once JAX runs single operations without compiling them.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core
from scipy import special

from furbi_numpyro.internals.xla import is_tried_version


def _broadcast(x: np.ndarray, *, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: Any) -> np.ndarray:
    return np.broadcast_to(np.expand_dims(x, tuple(set(range(len(shape))) - set(broadcast_dimensions))), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **_: function(*args)


def _reduction(function: np.ufunc) -> Callable[..., Any]:
    return lambda x, *, axes, **_: function.reduce(x, tuple(axes))


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "add", "exp", "expm1", "log", "log1p", "sqrt", "square", "tanh")},
    **dict.fromkeys(("convert_element_type", "copy", "stage", "stop_gradient"), np.asarray),
    **{"sub": np.subtract, "mul": np.multiply, "neg": np.negative, "max": np.maximum, "min": np.minimum},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"is_finite": np.isfinite, "logistic": special.expit, "lgamma": special.gammaln},
    # The result is cast to its type, which for integers rounds toward zero as JAX does.
    "div": np.divide,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": lambda which, *cases: np.choose(which, cases),
}
_REDUCTIONS = {"sum": np.add, "max": np.maximum, "min": np.minimum, "and": np.logical_and, "or": np.logical_or}
RULES: dict[str, Callable[..., Any]] = {
    **{name: _plain(function) for name, function in _ELEMENTWISE.items()},
    **{f"reduce_{name}": _reduction(function) for name, function in _REDUCTIONS.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "integer_pow": lambda x, *, y: x**y,
    "iota": lambda *, shape, dimension, **_: np.indices(shape)[dimension],
    "reshape": lambda x, *, new_sizes, dimensions, **_: (x.transpose(dimensions) if dimensions else x).reshape(
        new_sizes
    ),
    "slice": _slice,
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
}


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """Gives concrete results from concrete arrays, even inside a caller's `jit`, and as far as it can by NumPy."""
    with core.take_current_trace() as present, jax.core.eval_context(), core.take_current_trace() as evaluating:
        quick = present is evaluating and is_tried_version()
    with core.set_current_trace(_numpy_trace(evaluating)) if quick else jax.ensure_compile_time_eval():
        yield


@functools.cache
def _numpy_trace(evaluating: Any) -> Any:
    class NumPyTrace(type(evaluating)):  # type: ignore[misc]
        def process_primitive(self, primitive: Any, args: Any, params: dict[str, Any], /) -> Any:
            with core.set_current_trace(evaluating):
                if _has_rules(primitive, params) and all(map(_is_plain, types := list(map(jax.typeof, args)))):
                    results, _ = primitive.abstract_eval(*types, **params)
                    results = results if primitive.multiple_results else [results]
                    # Only a Python number can be made an array of a weak type without compiling.
                    if all(_is_plain(x) and not (x.weak_type and x.shape) for x in results):
                        with np.errstate(all="ignore"):
                            values = _apply(primitive, list(map(_cast, args, types)), params, results)
                        arrays = [
                            jax.device_put(x.item() if y.weak_type else x) for x, y in zip(values, results, strict=True)
                        ]
                        return arrays if primitive.multiple_results else arrays[0]
                return evaluating.process_primitive(primitive, args, params)

        def stage_value(self, value: Any) -> Any:
            with core.set_current_trace(evaluating):
                return value if isinstance(value, jax.Array) else jax.device_put(value)

        def process_custom_jvp_call(self, *args: Any, **params: Any) -> Any:
            with core.set_current_trace(self):
                return super().process_custom_jvp_call(*args, **params)

    return NumPyTrace()


def _is_plain(kind: Any) -> bool:
    return isinstance(getattr(kind, "dtype", None), np.dtype) and kind.dtype.kind in "biuf"


def _called(primitive: Any, params: dict[str, Any]) -> Any:
    return params.get("jaxpr", params.get("call_jaxpr")) if primitive.name in ("jit", "custom_jvp_call") else None


def _has_rules(primitive: Any, params: dict[str, Any]) -> bool:
    if (inner := _called(primitive, params)) is None:
        return primitive.name in RULES
    return all(_has_rules(x.primitive, x.params) and all(_is_plain(y.aval) for y in x.invars) for x in inner.eqns)


def _cast(value: Any, kind: Any) -> np.ndarray:
    return np.asarray(value).astype(kind.dtype)


def _apply(primitive: Any, args: list[np.ndarray], params: dict[str, Any], results: Any) -> list[np.ndarray]:
    if (inner := _called(primitive, params)) is None:
        return [_cast(RULES[primitive.name](*args, **params), results[0])]
    known = dict(zip((*inner.jaxpr.constvars, *inner.jaxpr.invars), (*inner.consts, *args), strict=True))

    def read(variables: Any) -> list[np.ndarray]:
        return [_cast(x.val if isinstance(x, core.Literal) else known[x], x.aval) for x in variables]

    for step in inner.eqns:
        values = _apply(step.primitive, read(step.invars), step.params, [x.aval for x in step.outvars])
        known.update(zip(step.outvars, values, strict=True))
    return read(inner.jaxpr.outvars)
