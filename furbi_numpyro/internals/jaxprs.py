"""Reading JAX's traces: what is traced, and which traced programs compute the same.

JAX knows a function by its identity, and would miss a change in a value that it reads. This is needed for correct
results, until JAX offers a hash of a program.
"""

import contextlib
import functools
import gc
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from furbi_numpyro.internals import unstable

# This is one step of a traced program.
Equation: TypeAlias = Any

# In this context concrete arrays give concrete results, even inside a caller's `jit`.
outside_any_trace = unstable.eval_context or jax.ensure_compile_time_eval


def present_trace() -> Any:
    """Identifies the innermost JAX transformation that is running; None if this JAX does not tell."""
    if unstable.take_current_trace is None:
        return None
    with unstable.take_current_trace() as trace:
        return trace


def is_traced(*values: Any) -> bool:
    """Tells whether any of the values is known only when a compiled program runs."""
    leaves = jax.tree.leaves(values)
    if unstable.Tracer is None:
        return any(kind.__name__ == "Tracer" for leaf in leaves for kind in type(leaf).__mro__)
    return any(isinstance(leaf, unstable.Tracer) for leaf in leaves)


def is_literal(operand: Any) -> bool:
    """Tells a constant among an equation's operands from a variable."""
    return hasattr(operand, "val")


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Pauses Python's collector, which a long trace would send through all of the process's objects many times."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def key_as_data(value: Any) -> Any:
    """Returns the words of a JAX key, which NumPy can hold, and anything else as it is."""
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(value) if is_key else value


def program_digest(function: Callable[..., Any], *args: Any) -> str:
    """A hash of all that a function computes from arguments of these shapes, and of the constants that it uses."""
    # JAX would reuse an earlier trace of the function itself, with the values that it closed over then.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    digest = hashlib.sha256(f"{closed.jaxpr} {jax.tree.structure(shapes)}".encode())
    for constant in (*closed.consts, *_literals(closed.jaxpr)):
        digest.update(bytes_of(constant))
    return digest.hexdigest()


def jit_by_formula(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Callable[..., Any]:
    """`jax.jit` for a function of parts that users may write, whose methods can read values that change.

    The static arguments must come first.
    """
    compiled = jax.jit(lambda _, *args: function(*args), static_argnums=(0, *(i + 1 for i in static_argnums)))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        static = args[: len(static_argnums)]
        traced = args[len(static_argnums) :]
        formula = program_digest(functools.partial(function, *static), *traced) if has_users_code(traced) else None
        return compiled(formula, *args)

    return call


def has_users_code(tree: Any) -> bool:
    """Whether a pytree holds an object of a class from outside this package and NumPyro."""
    return any(
        kind.__module__.partition(".")[0] not in ("builtins", "furbi_numpyro", "numpyro") for kind in classes_in(tree)
    )


def classes_in(tree: Any) -> list[type]:
    """Lists the classes of a pytree's nodes."""
    pending: list[Any] = [jax.tree.structure(tree)]
    classes = []
    while pending:
        structure = pending.pop()
        if (node := structure.node_data()) is not None:
            classes.append(node[0])
            pending += structure.children()
    return classes


def bytes_of(constant: Any) -> bytes:
    """The bytes of an array or a key, to be hashed; all traced values count as alike."""
    return b"traced" if is_traced(constant) else np.asarray(key_as_data(constant)).tobytes()


def _literals(jaxpr: Any) -> Iterator[Any]:
    """The constants inside a program, which its printed form abbreviates."""
    for variables in (*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars):
        yield from (variable.val for variable in variables if is_literal(variable))
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from getattr(inner, "consts", ())
                yield from _literals(getattr(inner, "jaxpr", inner))
