"""Finds indices that are out of range, which JAX clamps, and negative ones, which it wraps, from a function's jaxpr.

`checkify` would compile the whole function, and sees neither a negative index nor whether a bad one matters. This
evaluates only the indices that are constants, and the rest of the function only if one of those is bad. A primitive
that it does not know is passed over, so a new version of JAX can make it miss a slip, but not refuse a right model.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, PyTree

from furbi_numpyro.internals.dependence import bind
from furbi_numpyro.internals.jaxprs import Equation, is_literal, is_traced

# The negative numbers that these calls make positive are no indices yet.
_ARITHMETIC = ("remainder", "mod", "fmod")


class BadIndex(NamedTuple):
    """An entry of an index, and the length of the axis that it indexes."""

    value: int
    size: int


class _Step(NamedTuple):
    """An equation of a program whose calls have been written out. Its operands and results are keys of a table."""

    equation: Equation
    operands: list[int]
    results: list[int]


def first_bad_index(function: Callable[[PyTree], PyTree], point: PyTree, lengths: Sequence[int]) -> BadIndex | None:
    """Finds a constant index that is bad and that the function's value at `point` depends on.

    A negative index counts only in an array that has one of the `lengths`, since `x[[0, -1]]` is meant.
    """
    traced = jax.make_jaxpr(lambda point: function(point))(point)
    if is_traced(traced.consts):
        return None
    program = _Program(traced.jaxpr, traced.consts)
    for step in program.steps:
        if step.equation.primitive.name != "gather" or not _is_silent(step.equation):
            continue
        if (index := program.unwrapped(step.operands[1])) is None:
            continue
        operand = step.equation.invars[0].aval
        axes = list(step.equation.params["dimension_numbers"].start_index_map)
        last = np.subtract(operand.shape, step.equation.params["slice_sizes"])[axes]
        is_by_row = not set(lengths).isdisjoint([*index.shape[:-1], index[..., 0].size])
        is_bad = (index > last) | (index < (0 if is_by_row else -last - 1))
        if is_bad.any() and program.depends_on(step, is_bad, last, jax.tree.leaves(point)):
            where = tuple(np.argwhere(is_bad)[0])
            return BadIndex(int(index[where]), operand.shape[axes[where[-1]]])
    return None


def _is_silent(gather: Equation) -> bool:
    """Tells whether no one asked for what a bad index gives, as `mode="clip"` or a `fill_value` does."""
    fill = gather.params["fill_value"]
    if gather.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return fill is None or bool(np.isnan(fill))
    return gather.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS


class _Program:
    """A jaxpr as one list of steps.

    Attributes:
        known: The values that no input affects, as far as they have been needed.
        sources: The step that gives each of the other such values.
    """

    def __init__(self, jaxpr: Any, closure: Sequence[Any]) -> None:
        self.steps: list[_Step] = []
        self.known: dict[int, Any] = {}
        self.sources: dict[int, _Step] = {}
        self._num_keys = len(jaxpr.invars)
        self.outputs = self._write_out(jaxpr, closure, list(range(len(jaxpr.invars))))

    def unwrapped(self, key: int) -> np.ndarray | None:
        """Evaluates a constant index as it was before its negative entries were wrapped; None if it is no constant."""
        if key not in self.known and key not in self.sources:
            return None
        for step in self._needed_for(key):
            operands = [self.known[each] for each in step.operands]
            results = [operands[1]] if _is_wrap(step.equation, operands) else bind(step.equation, operands)
            self.known.update(zip(step.results, results, strict=True))
        return np.asarray(self.known[key])

    def depends_on(self, gather: _Step, is_bad: Bool[np.ndarray, "..."], last: np.ndarray, inputs: list[Any]) -> bool:
        """Tells whether the outputs change with where the bad entries point. Those that find a zero are padding."""

        def outputs(target: Any) -> list[Any] | None:
            values = {key: value for key, value in self.known.items() if key not in self.sources} | dict(
                enumerate(inputs)
            )
            for step in self.steps:
                operands = [values[key] for key in step.operands]
                if step is gather:
                    found = np.asarray(bind(step.equation, operands)[0])
                    batch_axes = np.delete(np.arange(found.ndim), step.equation.params["dimension_numbers"].offset_dims)
                    if not np.moveaxis(found, batch_axes, range(len(batch_axes)))[is_bad.any(-1)].any():
                        return None
                    operands[1] = jnp.where(is_bad, target, operands[1]).astype(operands[1].dtype)
                values.update(zip(step.results, bind(step.equation, operands), strict=True))
            return [values[key] for key in self.outputs]

        if (first := outputs(0)) is None:
            return False
        # An axis of one entry has nowhere else to point.
        others = outputs(last) or []
        return not last.all() or not all(map(np.array_equal, map(np.nan_to_num, first), map(np.nan_to_num, others)))

    def _needed_for(self, key: int) -> list[_Step]:
        """Lists in order the steps that a constant needs, and that have not been made."""
        wanted = {key}
        needed = []
        for step in reversed(self.steps):
            if any(each in wanted and each not in self.known for each in step.results):
                wanted.update(step.operands)
                needed.append(step)
        return needed[::-1]

    def _write_out(self, jaxpr: Any, closure: Sequence[Any], inputs: list[int]) -> list[int]:
        keys = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(self._constant, closure), *inputs], strict=True))

        def read(variables: Sequence[Any]) -> list[int]:
            return [self._constant(each.val) if is_literal(each) else keys[each] for each in variables]

        for equation in jaxpr.eqns:
            operands = read(equation.invars)
            if equation.primitive.name == "jit" and equation.params["name"] not in _ARITHMETIC:
                body = equation.params["jaxpr"]
                results = self._write_out(getattr(body, "jaxpr", body), getattr(body, "consts", ()), operands)
            else:
                results = [self._new_key() for _ in equation.outvars]
                self.steps.append(step := _Step(equation, operands, results))
                if not equation.effects and all(key in self.known or key in self.sources for key in operands):
                    self.sources.update(dict.fromkeys(results, step))
            keys.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _constant(self, value: Any) -> int:
        self.known[key := self._new_key()] = value
        return key

    def _new_key(self) -> int:
        self._num_keys += 1
        return self._num_keys - 1


def _is_wrap(equation: Equation, operands: Sequence[Any]) -> bool:
    """Recognises the step that adds an axis' length to the negative entries of an index."""
    if equation.primitive.name != "select_n" or len(operands) != 3 or np.asarray(operands[1]).dtype.kind != "i":
        return False
    is_negative, index, wrapped = map(np.asarray, operands)
    return np.array_equal(is_negative, index < 0) and len(np.unique(wrapped - index)) == 1
