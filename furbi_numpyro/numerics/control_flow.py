"""Branches and loops in the form that suits the device.

A CPU gains from skipping work. On an accelerator every branch, and every round of a loop of unknown length, waits for
the host, and every small operation is a launch of its own. So it does better to compute all that might be needed at
once. Both forms of each function here give the same result.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, UInt32

from furbi_numpyro.internals.xla import on_cpu
from furbi_numpyro.numerics.special import entry_at, select

State = TypeVar("State")


def short_branch(
    condition: Bool[Array, ""], if_true: Callable[..., State], if_false: Callable[..., State], *operands: Any
) -> State:
    """Does as `lax.cond`, for arms of a few kernels, of which an accelerator computes both."""
    if on_cpu():
        return lax.cond(condition, if_true, if_false, *operands)
    return select(condition, if_true(*operands), if_false(*operands))


def attempts_in_turn(
    attempt: Callable[[State, UInt32[Array, "2"]], tuple[State, Bool[Array, ""], Any]],
    start: State,
    seeds: UInt32[Array, "attempts 2"],
) -> tuple[State, Bool[Array, " attempts"], Any]:
    """Makes one Metropolis attempt for each seed, each from the state that the one before it left.

    An accelerator makes them all from one state, which is right up to the first that is accepted, and then makes the
    later ones again from the new state. So it takes one round more than there are acceptances.

    Args:
        attempt: From a state and a seed to a proposed state, whether that is accepted, and any notes on the attempt.
        start: The state before the first attempt.
        seeds: The attempts' seeds.

    Returns:
        The last state, and for each attempt whether it was accepted and its notes.
    """

    def one_attempt(state: State, seed: Array) -> tuple[State, tuple[Array, Any]]:
        proposed, accepted, notes = attempt(state, seed)
        return select(accepted, proposed, state), (accepted, notes)

    if on_cpu():
        end, outcomes = lax.scan(one_attempt, start, seeds)
        return end, outcomes[0], outcomes[1]

    index = jnp.arange(len(seeds), dtype=jnp.int32)
    all_attempts = jax.jit(jax.vmap(attempt, (None, 0)))

    def one_round(carry: tuple[Array, State, Any]) -> tuple[Array, State, Any]:
        num_made, state, outcomes = carry
        proposed, accepted, notes = all_attempts(state, seeds)
        pending = index >= num_made
        first_accepted = jnp.where(pending & accepted, index, len(seeds)).min()
        chosen = jax.tree.map(lambda x: entry_at(x, jnp.minimum(first_accepted, len(seeds) - 1)), proposed)
        state = select(first_accepted < len(seeds), chosen, state)
        return first_accepted + 1, state, select(pending, (accepted, notes), outcomes)

    blank = jax.tree.map(jnp.zeros_like, all_attempts.eval_shape(start, seeds)[1:])
    before = jnp.int32(0), start, blank
    _, end, (accepted, notes) = lax.while_loop(lambda carry: carry[0] < len(seeds), one_round, before)
    return end, accepted, notes
