"""Running the user's model with its FuRBI sites taken over and its own latent sites set."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from furbi_numpyro import inputs
from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.internals.numpyro_stack import HANDLER_LOCK, entry_support, unwrap
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.sites.handlers import Origin, take_over
from furbi_numpyro.sites.plates import AnySite

Values = dict[str, Array]

# This key of a site's `infer` says that the sampler's step has a move of its own for the site.
# It holds the value that it starts from.
OWN_MOVE = "furbi_own_move"
Trace = dict[str, dict[str, Any]]
LatentValues = Callable[[AnySite], Float[Array, "*entries_rows_atom"]]

# This names a term that stands for the parameters of all the FuRBI priors.
PRIORS = "_furbi_priors"

# Each value of a discrete entry costs a pass over the model, so beyond this many only a window of them is tried.
MOST_ENUMERATED = 1024


class Execution(NamedTuple):
    """One execution of the model.

    Attributes:
        sites: Its FuRBI sites.
        values: The values of its own latent sites.
        trace: NumPyro's record of its own sites of every kind.
        log_jacobians: Those of the sites that were given in the unconstrained space.
        origins: Where each FuRBI site was declared.
        hidden: The FuRBI sites that stayed ordinary NumPyro, since a `block` hid them.
    """

    sites: dict[str, AnySite]
    values: Values
    trace: Trace
    log_jacobians: Terms
    origins: Mapping[str, Origin] = MappingProxyType({})
    hidden: tuple[str, ...] = ()

    def log_terms(self) -> Terms:
        """Returns the unsummed log densities of the model's own sites."""
        sites = {name: site for name, site in self.trace.items() if site["type"] == "sample"}
        terms = {name: site_log_prob(site, site["value"]) for name, site in sites.items()}
        for name, value in self.values.items():
            # Another site's update can move a support away from its value, which only NumPyro's validation would see.
            if name not in self.log_jacobians and is_traced(support := sites[name]["fn"].support):
                terms[name] = jnp.where(support(value), terms[name], -jnp.inf)
        return terms | {f"{name} (Jacobian)": term for name, term in self.log_jacobians.items()}

    def reached_terms(self, atoms: LatentValues | None = None) -> Terms:
        """Returns terms that show all that a latent site reaches, with each mixture's rows on any or on these atoms."""
        terms = self.log_terms()
        for name, site in self.sites.items():
            if site.has_likelihood:
                terms[name] = site.map(lambda entry, own: entry.rows().log_prob(own), (atoms or any_atom)(site))
            if site.prior.weights.given_log_weights is not None:
                terms[f"{name} (weights)"] = site.map(lambda entry: entry.computed_log_weights)
        parameters = jax.tree.leaves([site.prior for site in self.sites.values()])
        return terms | {PRIORS: sum(map(jnp.sum, parameters), jnp.zeros(()))}

    def observed_sites(self) -> Trace:
        """Returns the model's own observed sites, without those of `numpyro.factor`."""
        observed = {name: x for name, x in self.trace.items() if x["type"] == "sample" and x["is_observed"]}
        return {name: x for name, x in observed.items() if not isinstance(unwrap(x["fn"])[0], dist.Unit)}

    def params(self) -> dict[str, Any]:
        return {name: site["value"] for name, site in self.trace.items() if site["type"] == "param"}

    def deterministic(self) -> Values:
        return {name: site["value"] for name, site in self.trace.items() if site["type"] == "deterministic"}


@dataclass(frozen=True, eq=False)
class ModelCall:
    """A model and its arguments, of which the arrays are set apart as `data`, so that new ones need no compiling.

    Attributes:
        params: Values for `numpyro.param` sites; those that are not here keep their initial values.
        row_shapes: For new rows, the shape of one in each mixture, whose `obs` may then be None.
    """

    model: Callable[..., Any]
    structure: Any
    constants: tuple[Any, ...]
    positions: tuple[int, ...]
    params: dict[str, Any] = field(default_factory=dict)
    row_shapes: dict[str, tuple[int, ...]] | None = None

    @classmethod
    def split(
        cls, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any], *, arrays_as_data: bool = True
    ) -> tuple["ModelCall", list[Any]]:
        """Returns the call and its data. Arguments that are traced already are data in any case."""
        leaves, structure = jax.tree.flatten((args, kwargs), is_leaf=_is_plain_list)
        positions = tuple(i for i, x in enumerate(leaves) if is_traced(x) or (arrays_as_data and _is_data(x)))
        constants = tuple(None if i in positions else leaf for i, leaf in enumerate(leaves))
        return cls(model, structure, constants, positions), [_fresh(leaves[i]) for i in positions]

    def data_of(self, args: tuple, kwargs: dict[str, Any]) -> list[Any]:
        """Picks the data from another call's arguments, of which the others must be the same as this one's."""
        leaves, structure = jax.tree.flatten((args, kwargs), is_leaf=_is_plain_list)
        for i, leaf in enumerate(leaves):
            # `MCMC(jit_model_args=True)` traces even the numbers that it gave to `init` as they were.
            if structure != self.structure or not (
                i in self.positions or is_traced(leaf) or _same(leaf, self.constants[i])
            ):
                raise ValueError(
                    "The model's arguments differ from those that the kernel started with in more than the values of "
                    "their arrays. Make a new kernel for them; it can resume from the same state."
                )
        return [_fresh(leaves[i]) for i in self.positions]

    def holds_constants(self, args: tuple, kwargs: dict[str, Any]) -> Bool[Array, ""]:
        """Compares the constants with the arguments that are traced in their place, which `data_of` cannot."""
        pairs = zip(jax.tree.leaves((args, kwargs), is_leaf=_is_plain_list), self.constants, strict=True)
        same = [jnp.array_equal(new, old, equal_nan=True) for new, old in pairs if old is not None and is_traced(new)]
        return jnp.array(same, bool).all()

    def frozen(self) -> "ModelCall":
        """Copies the arrays among the constants, which the user may edit before the model is run again."""
        return replace(self, constants=tuple(map(_fresh, self.constants)))

    def arguments(self, data: list[Any]) -> tuple[tuple, dict[str, Any]]:
        given = dict(zip(self.positions, data, strict=True))
        return jax.tree.unflatten(self.structure, [given.get(i, leaf) for i, leaf in enumerate(self.constants)])

    def with_params(self, params: dict[str, Any]) -> "ModelCall":
        return replace(self, params=params)

    def trace(self, data: list[Any], value_of: Callable[[dict[str, Any]], Any], *inner: Messenger) -> Trace:
        """Runs the model inside the `inner` handlers, with each latent site that is left at `value_of(site)`."""

        def substitute(site: dict[str, Any]) -> Any:
            if site["type"] == "param":
                return self.params.get(site["name"])
            return value_of(site) if site["type"] == "sample" and site["value"] is None else None

        args, kwargs = self.arguments(data)
        with HANDLER_LOCK, ExitStack() as stack:
            stack.enter_context(numpyro.handlers.block())
            trace = stack.enter_context(numpyro.handlers.trace())
            for handler in (numpyro.handlers.substitute(substitute_fn=substitute), *inner):
                stack.enter_context(handler)
            self.model(*args, **kwargs)
        return trace

    def execute(
        self,
        data: list[Any],
        latent_values: LatentValues,
        values: Values,
        free: Values | None = None,
        otherwise: Callable[[dict[str, Any]], Array] | None = None,
    ) -> Execution:
        """Runs the model with latent sites at `free` (unconstrained), else at `values`, else at `otherwise(site)`."""
        free = free or {}
        latent = set()

        def value_of(site: dict[str, Any]) -> Array:
            latent.add(name := site["name"])
            if name in free:
                return biject_to(site["fn"].support)(free[name])
            return values[name] if name in values or otherwise is None else otherwise(site)

        handler = take_over(latent_values, self.row_shapes)
        trace = self.trace(data, value_of, handler)
        # Read from the trace, which has whole values even for the sites inside a `scan`.
        used = {name: site["value"] for name, site in trace.items() if name in latent}
        log_jacobians = {name: _log_jacobian(trace[name], free[name]) for name in free}
        return Execution(handler.sites, used, trace, log_jacobians, handler.origins, tuple(handler.hidden))


def site_log_prob(site: dict[str, Any], value: Array) -> Float[Array, "*batch"]:
    return site["fn"].log_prob(value) * (1.0 if site["scale"] is None else site["scale"])


def _log_jacobian(site: dict[str, Any], free: Array) -> Float[Array, "*batch"]:
    """A `scale` handler takes the density in the unconstrained space to a power, as it does under NumPyro's NUTS."""
    log_jacobian = biject_to(site["fn"].support).log_abs_det_jacobian(free, site["value"])
    return log_jacobian if site["scale"] is None else site["scale"] * log_jacobian


def any_atom(site: AnySite) -> Float[Array, "*entries_rows_atom"]:
    """Gives every row the atom at the centre of the base, for when their values do not matter."""
    base = site.first.base
    atom = base.from_free(jnp.zeros(base.free_shape))[0]
    return jnp.broadcast_to(atom, site.plate_shape + site.group.shape[-1:] + atom.shape)


def central_value(site: dict[str, Any], offset: Callable[[tuple[int, ...]], Any] = lambda shape: 0.0) -> Array:
    """Returns a site's prior mean, if it has a usable one, moved by `offset(shape)` in the unconstrained space."""
    if OWN_MOVE in site["infer"]:
        return jnp.asarray(site["infer"][OWN_MOVE])
    law = site["fn"]
    shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    if law.support.is_discrete:
        return jnp.asarray(law.sample(jax.random.key(0), shape[: len(shape) - len(law.shape())]))
    transform = biject_to(law.support)
    dtype = jnp.result_type(float)
    try:
        mean = law.mean
        free = transform.inv(jnp.asarray(_library_for(mean).broadcast_to(mean, shape).astype(dtype)))
    except NotImplementedError:
        free = np.zeros(transform.inverse_shape(shape), dtype)
    usable = _library_for(free).nan_to_num(free, nan=0.0, posinf=0.0, neginf=0.0)
    return transform(jnp.asarray((usable + offset(usable.shape)).astype(dtype)))


def _library_for(values: Any) -> Any:
    """Picks NumPy for concrete values, on which JAX would compile each operation."""
    return jnp if is_traced(values) else np


def random_params(call: ModelCall, data: list[Any]) -> dict[str, Any]:
    """Draws the `numpyro.param` sites and modules that need a key, the same for all chains and fits."""
    drawn = _draw_params()
    with jax.ensure_compile_time_eval():
        call.trace(data, central_value, drawn, take_over(any_atom))
    return drawn.params


class _draw_params(Messenger):
    """Answers requests for keys, and records the params whose values came from one."""

    def __init__(self) -> None:
        self.params: dict[str, Any] = {}
        self._num_keys = 0
        self._key_is_new = False
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            self._num_keys = self._num_keys + 1
            self._key_is_new = True
            # A `seed` handler inside the model has already put its own key here.
            msg["value"] = (
                jax.random.key(self._num_keys) if msg["kwargs"]["rng_key"] is None else msg["kwargs"]["rng_key"]
            )
        elif msg["type"] == "param" and self.params.get(msg["name"]) is not None:
            msg["value"] = self.params[msg["name"]]

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "param" and self._key_is_new:
            self.params[msg["name"]] = msg["value"]
            self._key_is_new = False


def _fresh(value: Any) -> Any:
    """JAX remembers the 32-bit form of a NumPy array by its identity, and would miss an edit in place."""
    return value.copy() if isinstance(value, np.ndarray) else value


def _same(a: Any, b: Any) -> bool:
    return a is b or bool(np.array_equal(a, b))


def _is_plain_list(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(item, np.ndarray | jax.Array) for item in value[:1])


def _is_data(value: Any) -> bool:
    """Tells whether JAX can take an argument without changing what the model would compute from it."""
    if type(value) is not np.ndarray or not value.size:
        return isinstance(value, jax.Array)
    if value.dtype.kind in "iu":
        return bool(max(-int(value.min()), int(value.max())) <= np.iinfo(jnp.result_type(int)).max)
    if value.dtype == np.float64 and jnp.result_type(float) != np.float64 and value.ndim:
        return inputs.float32_resolves(value.reshape(len(value), -1))
    return value.dtype.kind in "fb"


def small_support(law: Any) -> range | None:
    """Lists all the values that any entry can take, unless they are many or a bound is known only at run time."""
    support = entry_support(unwrap(law)[0])
    if isinstance(support, type(constraints.boolean)):
        return range(2)
    low = getattr(support, "lower_bound", None)
    high = getattr(support, "upper_bound", None)
    if low is None or high is None or is_traced(low, high):
        return None
    values = range(int(np.min(np.asarray(low))), int(np.max(np.asarray(high))) + 1)
    return values if len(values) <= MOST_ENUMERATED else None
