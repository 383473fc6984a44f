"""The update of the model's own continuous sites, which keeps `p(sites | partitions, u, occupied atoms, rows)`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel

from furbi_numpyro.gibbs.coefficients import coefficients_of
from furbi_numpyro.gibbs.log_joint import Data, Held, LogJoint
from furbi_numpyro.gibbs.step_state import StepModel, StepState
from furbi_numpyro.numerics.slices import slice_along_lines
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.sites.model.call import Values

InnerKernel: TypeAlias = MCMCKernel | Callable[[Callable[..., Any]], MCMCKernel]

# Slice steps need no gradient but go entry by entry, so they serve up to this many continuous numbers, and NUTS more.
MOST_SLICED = 6


def update_continuous(stream: RandomStream, model: StepModel, state: StepState) -> StepState:
    """Applies the update that the chain chose for these sites: a `SliceUpdate` or a `KernelUpdate`."""
    return model.continuous(stream, model, state)


class Slices(NamedTuple):
    """The continuous sites in the unconstrained space, and the slice width of each of their entries."""

    free: Values
    width: Values


class SliceUpdate:
    """Updates the continuous sites but the coefficients, by entry-wise slice steps (Neal 2003) whose widths adapt.

    Attributes:
        field: That of the tuning state which holds the unconstrained sites.
    """

    field = "free"

    def __init__(self, joint: LogJoint) -> None:
        self.joint = joint

    def init(self, stream: RandomStream, data: Data, values: Values, held: Held, free: Values, num_warmup: int) -> Any:
        """Returns the tuning state for sites that start at `free`, with widths that cover a standard normal prior."""
        return Slices(free, {name: jnp.full_like(value, 6.0) for name, value in free.items()})

    def update(self, stream: RandomStream, model: StepModel, state: StepState) -> StepState:
        """Takes one slice step for each entry, and in the warm-up adapts its width."""
        free = _realigned(model, state)
        width = state.tuning.width
        if names := sorted(free.keys() - coefficients_of(self.joint)):
            start, unravel = ravel_pytree({name: free[name] for name in names})
            widths, _ = ravel_pytree({name: width[name] for name in names})

            def log_density(point: Array) -> Terms:
                return self.joint.terms_of(names, model.data, state.values, state.held, free | unravel(point))

            point, steps = slice_along_lines(stream, log_density, start, jnp.diag(widths))
            free = free | unravel(point)
            # The widths forget their start within a few sweeps, and then average over some thirty.
            rate = jnp.where(model.clock.warming_up, jnp.where(model.clock.iteration < 50, 0.2, 0.03), 0.0)
            # A width of eight average steps is some nine standard deviations.
            width = width | unravel(widths * (1 + rate * (8 * jnp.abs(steps) - 1)) + 1e-12 * rate)
        values = self.joint.execute(model.data, state.values, state.held, free).values
        return state._replace(values=values, free=free, tuning=Slices(free, width))


class KernelUpdate:
    """Updates the continuous sites together, by one transition of a NumPyro kernel. Its methods are `SliceUpdate`'s.

    NumPyro's kernels keep functions on themselves in `init`, so that must be traced before `update` is.
    """

    def __init__(self, joint: LogJoint, kernel: InnerKernel) -> None:
        self.joint = joint
        if not isinstance(kernel, MCMCKernel):
            kernel = kernel(joint.call.model)
        try:
            # An instance's own model may be another than the one being fitted, and only its settings are wanted.
            self.kernel = kernel.wrap_model(lambda _: self._conditional_model)
        except ValueError as error:
            raise ValueError(f"`inner_kernel` must be made from a model: {error}") from None
        except NotImplementedError:
            raise ValueError(
                f"`inner_kernel` must have wrap_model and refresh, as NUTS has; {type(kernel).__name__} does not."
            ) from None
        self.field = self.kernel.sample_field

    def init(self, stream: RandomStream, data: Data, values: Values, held: Held, free: Values, num_warmup: int) -> Any:
        return self.kernel.init(stream.rng_key(), num_warmup, free, (data, values, held), {})

    def update(self, stream: RandomStream, model: StepModel, state: StepState) -> StepState:
        args = model.data, state.values, state.held
        tuning = state.tuning._replace(rng_key=stream.rng_key(), **{self.field: _realigned(model, state)})
        # The target has changed since the kernel's last transition.
        tuning = self.kernel.refresh(tuning, args, {})
        tuning = self.kernel.sample(tuning, args, {})
        free = getattr(tuning, self.field)
        values = self.joint.execute(*args, free).values
        diverging = jnp.asarray(getattr(tuning, "diverging", False))
        return state._replace(values=values, free=free, tuning=tuning, diverging=diverging)

    def _conditional_model(self, data: Data, values: Values, held: Held) -> None:
        """Declares the unconstrained sites with no density of their own, and gives them that of the slice steps."""
        shapes = self.joint.structure.continuous
        free: Any = {
            name: numpyro.sample(name, dist.Normal().expand(shape).mask(False)) for name, shape in shapes.items()
        }
        # Terms that depend on no site are left out, since large ones would leave the kernel's energy few digits.
        terms = self.joint.terms_of(list(shapes), data, values, held, free)
        numpyro.factor("_furbi", sum((term.sum() for term in terms.values()), 0.0))


def possible_kernel(
    joint: LogJoint, inner_kernel: InnerKernel | None, target_accept_prob: float
) -> KernelUpdate | None:
    """Returns the kernel's update, unless slice steps will serve whichever sites are coefficients."""
    size = sum(map(math.prod, joint.structure.continuous.values()))
    if inner_kernel is not None:
        return KernelUpdate(joint, inner_kernel) if size else None
    if size <= MOST_SLICED:
        return None
    return KernelUpdate(joint, partial(NUTS, target_accept_prob=target_accept_prob))


def slices_suffice(joint: LogJoint) -> bool:
    """Tells whether the continuous sites other than the coefficients are few enough for slice steps."""
    others = (shape for name, shape in joint.structure.continuous.items() if name not in coefficients_of(joint))
    return sum(map(math.prod, others)) <= MOST_SLICED


def _realigned(model: StepModel, state: StepState) -> Values:
    """Returns the unconstrained sites. Where the model has other updates, those may have moved some supports."""
    joint = model.joint
    # Every random effect moves its atoms.
    if not (joint.structure.discrete or coefficients_of(joint) or any(map(joint.moves_atoms, joint.structure.sites))):
        return state.free
    return state.unconstrained(model.execute(state), state.free)
