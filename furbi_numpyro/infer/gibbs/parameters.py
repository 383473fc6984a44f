"""The updates of the model's own latent sites.

Each leaves `p(sites | partitions, u, occupied atoms, rows)` invariant, whose terms `LogJoint` gives. The weights, the
empty atoms and conjugate atoms are integrated out, so every FuRBI site's sweep must follow and draw those again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int, Shaped
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel

from furbi_numpyro.handlers import take_over
from furbi_numpyro.infer.gibbs.coefficients import coefficients_of
from furbi_numpyro.infer.gibbs.log_joint import Data, Held, LogJoint, collapsed_terms, effects_of
from furbi_numpyro.infer.gibbs.noncentred import base_parameters
from furbi_numpyro.infer.gibbs.state import Clock
from furbi_numpyro.infer.model.call import Execution, Values
from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.internals.numpyro_stack import entry_support, unwrap
from furbi_numpyro.numerics.slices import slice_along_lines
from furbi_numpyro.numerics.special import Terms, log_ratio, pick
from furbi_numpyro.numerics.streams import RandomStream

InnerKernel: TypeAlias = MCMCKernel | Callable[[Callable[..., Any]], MCMCKernel]

# Slice steps need no gradient but go entry by entry, so they serve up to this many continuous numbers, and NUTS more.
MOST_SLICED = 6
# Each value of a discrete entry costs a pass over the model, so beyond this many a window of eight is tried instead.
MOST_ENUMERATED = 1024


class Slices(NamedTuple):
    """The continuous sites in the unconstrained space, and the slice width of each of their entries."""

    free: Values
    width: Values


class SliceUpdate:
    """Updates the continuous sites but the coefficients, by entry-wise slice steps (Neal 2003) whose widths adapt."""

    def __init__(self, joint: LogJoint) -> None:
        self.joint = joint

    def init(self, stream: RandomStream, data: Data, values: Values, held: Held, free: Values, num_warmup: int) -> Any:
        """Returns the tuning state for sites that start at `free`, with widths that cover a standard normal prior."""
        return Slices(free, {name: jnp.full_like(value, 6.0) for name, value in free.items()})

    def update(
        self, stream: RandomStream, data: Data, values: Values, held: Held, tuning: Any, clock: Clock
    ) -> tuple[Values, Any, Bool[Array, ""]]:
        """Returns the new values and tuning state, and whether the update diverged."""
        # The widths forget their start within a few sweeps, and then average over some thirty.
        rate = jnp.where(clock.warming_up, jnp.where(clock.iteration < 50, 0.2, 0.03), 0.0)
        free, width = _realigned(self.joint, data, values, held, tuning.free), tuning.width
        if names := sorted(free.keys() - coefficients_of(self.joint)):
            (start, unravel), (widths, _) = (ravel_pytree({name: x[name] for name in names}) for x in (free, width))

            def log_density(point: Array) -> Terms:
                return self.joint.terms_of(names, data, values, held, free | unravel(point))

            point, steps = slice_along_lines(stream, log_density, start, jnp.diag(widths))
            # A width of eight average steps is some nine standard deviations.
            free, width = (
                free | unravel(point),
                width | unravel(widths * (1 + rate * (8 * jnp.abs(steps) - 1)) + 1e-12 * rate),
            )
        return self.joint.execute(data, values, held, free).values, Slices(free, width), jnp.array(False)


class KernelUpdate:
    """Updates the continuous sites together, by one transition of a NumPyro kernel. Its methods are `SliceUpdate`'s.

    NumPyro's kernels keep functions on themselves in `init`, so that must be traced before `update` is.
    """

    def __init__(self, joint: LogJoint, kernel: InnerKernel) -> None:
        self.joint, kernel = joint, kernel if isinstance(kernel, MCMCKernel) else kernel(joint.call.model)
        try:
            # An instance's own model may be another than the one being fitted, and only its settings are wanted.
            self.kernel = kernel.wrap_model(lambda _: self._conditional_model)
        except ValueError as error:
            raise ValueError(f"`inner_kernel` must be made from a model: {error}") from None
        except NotImplementedError:
            raise ValueError(
                f"`inner_kernel` must have wrap_model and refresh, as NUTS has; {type(kernel).__name__} does not."
            ) from None

    def init(self, stream: RandomStream, data: Data, values: Values, held: Held, free: Values, num_warmup: int) -> Any:
        return self.kernel.init(stream.rng_key(), num_warmup, free, (data, self._fixed(values), held), {})

    def update(
        self, stream: RandomStream, data: Data, values: Values, held: Held, tuning: Any, clock: Clock
    ) -> tuple[Values, Any, Bool[Array, ""]]:
        kernel, field, args = self.kernel, self.kernel.sample_field, (data, self._fixed(values), held)
        free = _realigned(self.joint, data, values, held, getattr(tuning, field))
        # The target has changed since the kernel's last transition.
        tuning = kernel.refresh(tuning._replace(rng_key=stream.rng_key(), **{field: free}), args, {})
        tuning = kernel.sample(tuning, args, {})
        moved = kernel.get_constrain_fn(args, {})(getattr(tuning, field))
        return values | {name: moved[name] for name in free}, tuning, jnp.asarray(getattr(tuning, "diverging", False))

    def _fixed(self, values: Values) -> Values:
        return {name: value for name, value in values.items() if name not in self.joint.structure.continuous}

    def _conditional_model(self, data: Data, fixed: Values, held: Held) -> None:
        call, handler = self.joint.call, take_over(effects_of(held))
        args, kwargs = call.arguments(data)
        with numpyro.handlers.substitute(data=call.params), numpyro.handlers.condition(data=fixed), handler:
            call.model(*args, **kwargs)
        terms = collapsed_terms(Execution(handler.sites, {}, {}, {}), held)
        # Large terms that depend on no site would only cost the energy its digits.
        numpyro.factor("_furbi", sum((x.sum() for name, x in terms.items() if self.joint.dependencies[name]), 0.0))


def possible_kernel(joint: LogJoint, inner_kernel: InnerKernel | None) -> KernelUpdate | None:
    """Returns the kernel's update, unless slice steps will serve whichever sites are coefficients."""
    size = sum(map(math.prod, joint.structure.continuous.values()))
    return KernelUpdate(joint, inner_kernel or NUTS) if size > (MOST_SLICED if inner_kernel is None else 0) else None


def slices_suffice(joint: LogJoint) -> bool:
    """Tells whether the continuous sites other than the coefficients are few enough for slice steps."""
    others = (shape for name, shape in joint.structure.continuous.items() if name not in coefficients_of(joint))
    return sum(map(math.prod, others)) <= MOST_SLICED


def update_discrete(stream: RandomStream, joint: LogJoint, name: str, data: Data, values: Values, held: Held) -> Array:
    """Draws each entry of a discrete site from its full conditional, on its whole support or within a random window.

    The window has eight evenly spaced values, with the present one at a uniform place, so each of them would have
    chosen it as often.
    """
    law = joint.execute(data, values, held).trace[name]["fn"]

    def move(stream: RandomStream, value: Array, entry: Array | int) -> Array:
        if (support := small_support(law)) is not None:
            options = jnp.asarray(support)
        else:
            stride = 2 ** jnp.minimum(stream.exponential().astype(int), 8)
            options = value.ravel()[entry] + stride * (jnp.arange(8) - stream.integers(8))
        tried = with_entry(value, entry, options)
        terms = jax.vmap(lambda each: joint.terms_of([name], data, values | {name: each}, held))(
            jnp.concatenate([tried, value[None]])
        )
        gain = log_ratio(terms, {key: term[-1] for key, term in terms.items()}, keep_axes=1)[:-1]
        allowed = ~jnp.isnan(gain) & in_support(law, tried)
        return tried[pick(jax.nn.softmax(jnp.clip(gain, max=1e30), where=allowed), stream.uniform())]

    return _entry_by_entry(stream, move, values[name])


def with_entry(
    value: Shaped[Array, "*shape"], entry: Int[Array, ""] | int, options: Int[Array, " options"]
) -> Shaped[Array, "options *shape"]:
    """Returns copies of a discrete site's value, with each of the options at one flat index."""
    is_entry = (jnp.arange(value.size) == entry).reshape(value.shape)
    return jnp.where(is_entry, options.astype(value.dtype).reshape(-1, *[1] * value.ndim), value)


def in_support(law: Any, tried: Shaped[Array, "options *shape"]) -> Bool[Array, " options"]:
    """Marks the values that a discrete site's fixed support allows."""
    # A traced support may move with the earlier entries, as under `scan`; the terms know its present bounds.
    if is_traced(law.support):
        return jnp.ones(len(tried), bool)
    return law.support(tried).reshape(len(tried), -1).all(1)


def _realigned(joint: LogJoint, data: Data, values: Values, held: Held, free: Values) -> Values:
    """Other updates move some of the sites too, or hold one fixed while they move its support."""
    if not (joint.structure.discrete or joint.effects or coefficients_of(joint) or base_parameters(joint)):
        return free
    trace, free = joint.execute(data, values, held).trace, dict(free)
    for name in free:
        transform = biject_to(trace[name]["fn"].support)
        unmoved = jnp.allclose(transform(free[name]), values[name], rtol=1e-6, atol=0.0)
        free[name] = jnp.where(unmoved, free[name], transform.inv(values[name]))
    return free


def small_support(law: Any) -> range | None:
    """Lists all the values that any entry can take, unless they are many or a bound is known only at run time."""
    support = entry_support(unwrap(law)[0])
    if isinstance(support, type(constraints.boolean)):
        return range(2)
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if low is None or high is None or is_traced(low, high):
        return None
    values = range(int(np.min(np.asarray(low))), int(np.max(np.asarray(high))) + 1)
    return values if len(values) <= MOST_ENUMERATED else None


def _entry_by_entry(
    stream: RandomStream, move: Callable[[RandomStream, Array, Array | int], Array], value: Array
) -> Array:
    if value.size <= 1:
        return move(stream, value, 0) if value.size else value
    seeds = stream.seeds(value.size)
    return lax.fori_loop(0, value.size, lambda entry, value: move(RandomStream(seeds[entry]), value, entry), value)
