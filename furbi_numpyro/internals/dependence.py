"""Which units each element of a function's result may depend on, read from the function's jaxpr.

The jaxpr is interpreted with two kinds of variable. One that is independent of the units holds its value, since it may
be an index, a mask or a design matrix. Any other holds a `Span` per element, and its value is never computed.
A primitive with no rule here makes each output element depend on everything its inputs depend on, so a new
version of JAX can make a model be refused, but not be sampled wrongly. Random effects need this in every version.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int32, PyTree, Shaped

from furbi_numpyro.internals.jaxprs import Equation, is_literal, is_traced


class Span(NamedTuple):
    """The lowest and the highest unit that each element may depend on; `first > last` where there is none."""

    first: Int32[Array, "*shape"]
    last: Int32[Array, "*shape"]


def unit_dependence(fn: Callable[[Array], PyTree], values: Shaped[ArrayLike, "units *event"]) -> PyTree:
    """Replace each array of `fn(values)` by its `Span`, or by None if it is structurally independent of `values`.

    The spans hold for all finite `values`, of which only the shape and type are read. They are specific to the arrays
    that `fn` closes over: another index, mask or pattern of zeros in a matrix gives other spans. If those arrays are
    concrete then so is the result, even inside `jax.jit`.

    >>> span = unit_dependence(lambda effect: jnp.exp(effect[jnp.array([2, 0, 2])]), jnp.zeros(3))
    >>> span.first.tolist(), span.last.tolist()
    ([2, 0, 2], [2, 0, 2])
    """
    # A fresh function, because JAX would reuse an earlier trace of `fn` with the closure it had then.
    traced, result = jax.make_jaxpr(lambda values: fn(values), return_shape=True)(values)
    shape = traced.in_avals[0].shape

    def propagate(closure: Sequence[Array]) -> list[Span | None]:
        unit = lax.broadcasted_iota(jnp.int32, shape, 0)
        outputs = _interpret(traced.jaxpr, closure, [Span(unit, unit)], shape[0])
        return [output if isinstance(output, Span) else None for output in outputs]

    closure = list(traced.consts)
    if is_traced(closure):
        spans = propagate(closure)
    else:
        # One compilation in place of one per operation; a compiled function also escapes any enclosing trace.
        with jax.disable_jit(False):
            spans = jax.jit(propagate).lower(closure).compile()(closure)
    return jax.tree.unflatten(jax.tree.structure(result), spans)


# A variable of the interpreter: a `Span` if it depends on the units, and its value otherwise.
_Variable = Any
_Rule = Callable[[Equation, Sequence[_Variable]], list[_Variable]]

# The identities of min and max, so that an element with no dependence drops out of every union.
_EMPTY = Span(np.int32(np.iinfo(np.int32).max), np.int32(-1))  # type: ignore[arg-type]

# A scan of more steps than this is not followed step by step.
_LONGEST_UNROLLED = 16

_CALLS = {"jit", "call", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


def _interpret(jaxpr: Any, closure: Sequence[Array], inputs: Sequence[_Variable], num_units: int) -> list[_Variable]:
    variables = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closure, *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[_Variable]:
        return [atom.val if is_literal(atom) else variables[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        variables.update(zip(eqn.outvars, _apply(eqn, read(eqn.invars), num_units), strict=True))
    return read(jaxpr.outvars)


def _apply(eqn: Equation, inputs: Sequence[_Variable], num_units: int) -> list[_Variable]:
    name = eqn.primitive.name
    body = eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))
    if eqn.params.get("branches_platforms"):
        # The branches compute the same, and the last, for any platform, is the one that calls a known primitive.
        name = "call"
        body = eqn.params["branches"][-1]
        inputs = inputs[1:]
    if name in _CALLS and body is not None:
        return _interpret(getattr(body, "jaxpr", body), getattr(body, "consts", ()), inputs, num_units)
    if eqn.effects:
        # Never run a side effect. What it returns may have come through a mutable array, from any unit.
        return _fill_outputs(eqn, Span(jnp.int32(0), jnp.int32(num_units - 1)))
    if not _spans(inputs):
        return bind(eqn, inputs)
    if name == "scan" and (carry := _unrolled(eqn, inputs, num_units)) is not None:
        return carry
    return _RULES.get(name, _unknown)(eqn, inputs)


def _unrolled(eqn: Equation, inputs: Sequence[_Variable], num_units: int) -> list[_Variable] | None:
    """Follows a short scan over constants that returns only its carry, as `polyval` makes within `ndtri`."""
    num_consts = eqn.params.get("num_consts", 0)
    end = num_consts + len(eqn.outvars)
    consts, carry, scanned = inputs[:num_consts], inputs[num_consts:end], inputs[end:]
    if eqn.params.get("num_carry") != len(eqn.outvars) or eqn.params["length"] > _LONGEST_UNROLLED or _spans(scanned):
        return None
    body = eqn.params["jaxpr"]
    for step in range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]:
        operands = [*consts, *carry, *(each[step] for each in scanned)]
        carry = _interpret(getattr(body, "jaxpr", body), getattr(body, "consts", ()), operands, num_units)
    return list(carry)


def bind(eqn: Equation, inputs: Sequence[Any], **changes: Any) -> list[Array]:
    """Applies an equation's primitive to some values, with any changes of its parameters."""
    outputs = eqn.primitive.bind(*inputs, **{**eqn.primitive.get_bind_params(eqn.params), **changes})
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def _spans(variables: Sequence[_Variable]) -> list[Span]:
    return [variable for variable in variables if isinstance(variable, Span)]


def _each(fn: Callable[..., Array], *spans: Span) -> Span:
    return Span(*(fn(*ends) for ends in zip(*spans, strict=True)))


def _broadcast(span: Span, shape: Sequence[int]) -> Span:
    return _each(lambda end: jnp.broadcast_to(end, shape), span)


def _as_span(variable: _Variable) -> Span:
    return variable if isinstance(variable, Span) else _broadcast(_EMPTY, np.shape(variable))


def _union(spans: Sequence[Span]) -> Span:
    # Elementwise chains pass one object along, and its union with itself needs no operation.
    distinct = {id(span.first): span for span in spans}.values()
    return functools.reduce(lambda a, b: Span(jnp.minimum(a.first, b.first), jnp.maximum(a.last, b.last)), distinct)


def _union_over(span: Span, axes: Sequence[int] | None, keepdims: bool = False) -> Span:
    return Span(
        jnp.min(span.first, axes, keepdims=keepdims, initial=_EMPTY.first),
        jnp.max(span.last, axes, keepdims=keepdims, initial=_EMPTY.last),
    )


def _output_shapes(eqn: Equation) -> list[tuple[int, ...]]:
    return [getattr(variable.aval, "shape", ()) for variable in eqn.outvars]


def _fill_outputs(eqn: Equation, span: Span) -> list[Span]:
    return [span if span.first.shape == shape else _broadcast(span, shape) for shape in _output_shapes(eqn)]


def _unknown(eqn: Equation, inputs: Sequence[_Variable]) -> list[Span]:
    return _fill_outputs(eqn, _union([_union_over(span, None) for span in _spans(inputs)]))


def _identity(eqn: Equation, inputs: Sequence[_Variable]) -> list[_Variable]:
    return list(inputs)


def _elementwise(eqn: Equation, inputs: Sequence[_Variable]) -> list[Span]:
    return _fill_outputs(eqn, _union(_spans(inputs)))


def _bitcast(eqn: Equation, inputs: Sequence[_Variable]) -> list[Span]:
    same_width = inputs[0].first.shape == _output_shapes(eqn)[0]
    return _elementwise(eqn, inputs) if same_width else _unknown(eqn, inputs)


def _select(eqn: Equation, inputs: Sequence[_Variable]) -> list[Span]:
    which, *branches = inputs
    if isinstance(which, Span):
        return _elementwise(eqn, inputs)
    return [_each(functools.partial(lax.select_n, which), *map(_as_span, branches))]


def _rearrange(eqn: Equation, inputs: Sequence[_Variable], num_operands: int | None = None) -> list[Span]:
    """A primitive that only moves elements moves their spans alike. Inputs after the operands are offsets."""
    operands = [_as_span(operand) for operand in inputs[:num_operands]]
    offsets = inputs[len(operands) :]
    if _spans(offsets):
        return _unknown(eqn, inputs)
    first, last = (bind(eqn, [*ends, *offsets]) for ends in zip(*operands, strict=True))
    return list(map(Span, first, last))


def _gather(eqn: Equation, inputs: Sequence[_Variable]) -> list[Span]:
    operand, indices = inputs
    axes = eqn.params["dimension_numbers"]
    spans = []
    if isinstance(indices, Span):
        spans.append(_each(lambda end: lax.expand_dims(end, axes.offset_dims), _union_over(indices, [-1])))
        if isinstance(operand, Span):
            # Any position along the indexed axes may be read: pool them, and read the pool.
            operand = _broadcast(_union_over(operand, axes.start_index_map, keepdims=True), operand.first.shape)
            indices = jnp.zeros_like(indices.first)
    if isinstance(operand, Span):

        def read(end: Array, empty: Array) -> Array:
            return bind(eqn, [end, indices], fill_value=int(empty), unique_indices=False)[0]

        spans.append(_each(read, operand, _EMPTY))
    return _fill_outputs(eqn, _union(spans))


def _scatter(eqn: Equation, inputs: Sequence[_Variable]) -> list[Span]:
    operand = _as_span(inputs[0])
    indices = inputs[1]
    updates = _as_span(inputs[2])
    if isinstance(indices, Span):
        return [_union([operand, *_unknown(eqn, inputs[1:])])]
    options = {"dimension_numbers": eqn.params["dimension_numbers"], "mode": eqn.params["mode"]}
    if eqn.primitive.name == "scatter" and eqn.params["update_jaxpr"] is None:
        # What is overwritten is forgotten. Of repeated indices any one may win, so the updates are still pooled.
        blank = _broadcast(_EMPTY, updates.first.shape)
        operand = _each(lambda end, empty: lax.scatter(end, indices, empty, **options), operand, blank)
    first = lax.scatter_min(operand.first, indices, updates.first, **options)
    return [Span(first, lax.scatter_max(operand.last, indices, updates.last, **options))]


def _reduce(eqn: Equation, inputs: Sequence[_Variable]) -> list[Span]:
    return [_union_over(inputs[0], eqn.params["axes"])]


def _cumulate(eqn: Equation, inputs: Sequence[_Variable]) -> list[Span]:
    axis = eqn.params["axis"]
    reverse = eqn.params["reverse"]
    return [Span(lax.cummin(inputs[0].first, axis, reverse), lax.cummax(inputs[0].last, axis, reverse))]


def _sort(eqn: Equation, inputs: Sequence[_Variable]) -> list[Span]:
    return _fill_outputs(eqn, _union_over(_union(_spans(inputs)), [eqn.params["dimension"]], keepdims=True))


def _dot(eqn: Equation, inputs: Sequence[_Variable]) -> list[Span]:
    contracted, batch = eqn.params["dimension_numbers"]

    def as_matrices(array: Array, side: int) -> Shaped[Array, "free batch contracted"]:
        free = [axis for axis in range(np.ndim(array)) if axis not in (*batch[side], *contracted[side])]
        sizes = [math.prod(np.shape(array)[axis] for axis in axes) for axes in (free, batch[side], contracted[side])]
        return jnp.transpose(array, [*free, *batch[side], *contracted[side]]).reshape(sizes)

    left, right = (jax.tree.map(functools.partial(as_matrices, side=side), inputs[side]) for side in (0, 1))
    if isinstance(left, Span) and isinstance(right, Span):
        span = _union([_each(lambda end: end[:, None], _union_over(left, [-1])), _union_over(right, [-1])])
    elif isinstance(left, Span):
        span = _contract(left, right != 0)
    else:
        span = _each(lambda end: end.swapaxes(0, 1), _contract(right, left != 0))
    return [_each(lambda end: jnp.moveaxis(end, -1, 0).reshape(_output_shapes(eqn)[0]), span)]


def _contract(span: Span, nonzero: Shaped[Array, "j batch contracted"]) -> Span:
    """From spans of shape (i, batch, contracted) to (i, j, batch), over the entries that `nonzero` keeps."""

    def pool(span: Span, nonzero: Array) -> Span:
        return _union_over(_each(lambda end, empty: jnp.where(nonzero, end, empty), span, _EMPTY), [-1])

    # Looping over the shorter free axis keeps every intermediate within the size of the larger operand.
    if len(span.first) <= len(nonzero):
        return lax.map(lambda row: pool(row, nonzero), span)
    return _each(lambda end: end.swapaxes(0, 1), lax.map(lambda row: pool(span, row), nonzero))


def _factorize(eqn: Equation, inputs: Sequence[_Variable]) -> list[Span]:
    """Each matrix of a batch is one block: a factorization that fails spoils all of its entries."""
    matrix = _union_over(inputs[0], [-2, -1])
    batch_axes = range(matrix.first.ndim)
    return [
        _each(functools.partial(lax.broadcast_in_dim, shape=shape, broadcast_dimensions=batch_axes), matrix)
        for shape in _output_shapes(eqn)
    ]


def _triangular_solve(eqn: Equation, inputs: Sequence[_Variable]) -> list[Span]:
    """Each right-hand side is one block, which also depends on its matrix."""
    coupled_axes = [-2, -1], [-2 if eqn.params.get("left_side", True) else -1]
    blocks = [_union_over(_as_span(x), axes, keepdims=True) for x, axes in zip(inputs, coupled_axes, strict=True)]
    return _fill_outputs(eqn, _union(blocks))


_ELEMENTWISE = """
    abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi bessel_i0e bessel_i1e cbrt
    ceil clamp clz complex conj convert_element_type copy cos cosh cospi digamma div eq eq_to erf erf_inv erfc exp
    exp2 exp2m1 expm1 floor fma fmuladd ge gt igamma igamma_grad_a igammac imag integer_pow is_finite le le_to lgamma
    log log1p log2 log2p1 logistic lt lt_to max min mul mulhi ne neg nextafter not one_minus_square or polygamma
    polynomial population_count pow real reduce_precision regularized_incomplete_beta rem round rsqrt shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sinpi sqrt square stop_gradient sub tan tanh tanpi xor
    zeta
"""
_PRIMITIVES: dict[_Rule, str] = {
    _elementwise: _ELEMENTWISE,
    _identity: "device_put name optimization_barrier pvary reshard sharding_constraint stage",
    _bitcast: "bitcast_convert_type",
    _select: "select_n",
    _rearrange: "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack",
    functools.partial(_rearrange, num_operands=1): "dynamic_slice",
    functools.partial(_rearrange, num_operands=2): "dynamic_update_slice",
    _gather: "gather",
    _scatter: "scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub",
    _reduce: "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum reduce_xor",
    _cumulate: "cumlogsumexp cummax cummin cumprod cumsum",
    _sort: "sort",
    _dot: "dot_general",
    _factorize: "cholesky eigh lu qr svd",
    _triangular_solve: "triangular_solve",
}
_RULES = {name: rule for rule, names in _PRIMITIVES.items() for name in names.split()}
