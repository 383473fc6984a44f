"""NumPyro's stack of handlers, and what its handlers wrap a distribution in, for which it has no public interface.

These are needed for correct results, until NumPyro offers such an interface and keeps a stack for each thread.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool
from numpyro.primitives import _PYRO_STACK, Messenger

P = ParamSpec("P")
T = TypeVar("T")

# All threads share the one stack, so whoever runs or traces a model holds this meanwhile.
HANDLER_LOCK = threading.RLock()


def with_handler_lock(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a function hold `HANDLER_LOCK` while it runs."""

    @functools.wraps(function)
    def locked(*args: P.args, **kwargs: P.kwargs) -> T:
        with HANDLER_LOCK:
            return function(*args, **kwargs)

    return locked


def active_handlers() -> list[Messenger]:
    """Lists the handlers that a site would meet, from the innermost."""
    return _PYRO_STACK[::-1]


@contextmanager
def suspended(should_suspend: Callable[[Messenger], bool]) -> Iterator[None]:
    """Takes some of the active handlers off the stack for a while."""
    stack = list(_PYRO_STACK)
    _PYRO_STACK[:] = [handler for handler in stack if not should_suspend(handler)]
    try:
        yield
    finally:
        _PYRO_STACK[:] = stack


@contextmanager
def after_all(handler: Messenger) -> Iterator[None]:
    """Shows a handler each message once the active ones have seen it, and before any `block` may stop it."""
    stack = list(_PYRO_STACK)
    _PYRO_STACK[:] = [handler]
    for each in stack:
        _PYRO_STACK.extend([each, handler] if isinstance(each, numpyro.handlers.block) else [each])
    try:
        yield
    finally:
        _PYRO_STACK[:] = stack


def unwrap(law: Any) -> tuple[Any, Bool[Array, "*batch"] | None]:
    """Returns a site's own distribution, from inside what plates, masks and `to_event` made of it, and its mask."""
    observed = None
    while isinstance(law, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution):
        if isinstance(law, dist.MaskedDistribution):
            observed = law._mask if observed is None else observed & law._mask
        law = law.base_dist
    return law, observed  # type: ignore[return-value]


def arguments_of_run(mcmc: Any) -> tuple[tuple, dict[str, Any]] | None:
    """Returns the model's arguments in an `MCMC`'s last run, if it has kept them."""
    args, kwargs = getattr(mcmc, "_args", None), getattr(mcmc, "_kwargs", None)
    return None if args is None or kwargs is None else (args, kwargs)


def entry_support(law: Any) -> Any:
    """Returns the support of a distribution's entries, from inside what `to_event` made of it."""
    support = law.support
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    return support


def without_batch_axes(law: Any, num_axes: int, pick: Callable[[Any], Any]) -> Any:
    """Returns a distribution without the first one or two of its batch axes, of which it has at least two.

    Args:
        pick: Chooses along those axes, from each parameter whose shape begins as the batch does.
    """
    leading = law.batch_shape[:2]

    def of_part(part: Any) -> Any:
        is_law = isinstance(part, dist.Distribution)
        shape = part.batch_shape if is_law else np.shape(part)
        if len(shape) < 2 or any(own not in (1, whole) for own, whole in zip(shape, leading, strict=False)):
            return part
        return without_batch_axes(part, num_axes, pick) if is_law else pick(part)

    if isinstance(law, dist.ExpandedDistribution):
        return of_part(law.base_dist).expand(law.batch_shape[num_axes:])
    entry = jax.tree.map(of_part, law, is_leaf=lambda node: node is not law and isinstance(node, dist.Distribution))
    entry._batch_shape = law.batch_shape[num_axes:]
    return entry
