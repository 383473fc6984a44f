"""The effect handler through which a Gibbs kernel takes over a model's FuRBI sites."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from itertools import takewhile
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.primitives import Messenger

from furbi_numpyro.internals.jaxprs import is_traced, present_trace
from furbi_numpyro.internals.numpyro_stack import active_handlers, suspended, unwrap
from furbi_numpyro.prior.atoms.likelihood import Likelihood
from furbi_numpyro.prior.nfurbi import NFuRBI
from furbi_numpyro.sites.plates import AnySite, Plate, PlatedSite
from furbi_numpyro.sites.site import make_site

# Under this key of `infer`, the message of a FuRBI site carries its `Origin`.
_REQUEST = "furbi_take_over"
# These handlers give a site a value.
_SETTERS = (numpyro.handlers.condition, numpyro.handlers.substitute, numpyro.handlers.do, numpyro.handlers.replay)
# These handlers rename, hide or set a site, and can be shown a message with no other effect.
_FOLLOWED = (numpyro.handlers.scope, numpyro.handlers.block, numpyro.handlers.condition, numpyro.handlers.substitute)

# This is the way to declare what a loop of sites would.
ONE_CALL = (
    "Call it outside, on all the rows at once. For a measure at each step, put that call under "
    "numpyro.plate(name, size, dim=-2), with `obs` of the shape (size, rows)."
)


class ScaledRows(ValueError):
    """A `scale` handler raises a site's density to a power, which leaves its rows no labels to draw."""


class Request(dist.Distribution):
    """Carries a site's parts through the model's own handlers, which name, mask and condition it as any other."""

    support = dist.constraints.real
    pytree_data_fields = ("prior", "group")
    pytree_aux_fields = ("likelihood", "plate")

    def __init__(self, prior: NFuRBI, likelihood: Likelihood | None, group: Array, plate: Plate | None) -> None:
        self.prior = prior
        self.likelihood = likelihood
        self.group = group
        self.plate = plate
        super().__init__(group.shape if plate is None else (plate.size, group.shape[-1]), validate_args=False)

    def site(self, name: str, obs: Any) -> AnySite:
        """Returns the site that has these parts, and these rows."""
        if self.plate is None:
            return make_site(name, self.prior, self.likelihood, self.group, obs)
        return PlatedSite(name, self.plate, self.prior, self.likelihood, self.group, obs)


class Origin(NamedTuple):
    """Where in the model a FuRBI site was declared.

    Attributes:
        handlers: The model's own handlers around the site, from the innermost.
        measure_sites: Lists the names and laws of the sites that hold the measure when no Gibbs kernel takes it over.
            The law of a deterministic one is None.
    """

    handlers: list[Messenger]
    measure_sites: Callable[[AnySite], dict[str, dist.Distribution | None]]

    def fixed_sites(self, site: AnySite) -> list[str]:
        """Gives the full names of those sites to which some of the handlers would give a value."""
        if not any(isinstance(handler, _SETTERS) for handler in self.handlers):
            return []
        names = (self._name_if_fixed(name, law) for name, law in self.measure_sites(site).items())
        return [name for name in names if name is not None]

    def _name_if_fixed(self, name: str, law: dist.Distribution | None) -> str | None:
        msg = _message(name)
        msg |= {"type": "deterministic"} if law is None else {"fn": law, "value": None}
        msg |= {"is_observed": False, "kwargs": {"rng_key": jax.random.key(0), "sample_shape": ()}}
        unset = msg["value"]
        for handler in self.handlers:
            if isinstance(handler, _SETTERS) and msg["name"] in (getattr(handler, "data", None) or {}):
                return msg["name"]
            if isinstance(handler, numpyro.handlers.replay) and msg["name"] in handler.trace:
                return msg["name"]
            if isinstance(handler, _FOLLOWED):
                handler.process_message(msg)
            if msg["value"] is not unset:
                return msg["name"]
            if msg.get("stop"):
                break
        return None


class refuse_sites(Messenger):
    """Raises if the likelihood of the named FuRBI site calls `numpyro.sample` or `numpyro.factor`."""

    def __init__(self, owner: str) -> None:
        self.owner = owner
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            raise ValueError(
                f"Site {self.owner!r}: its likelihood declares the site {msg['name']!r}. A likelihood is evaluated "
                "many times, once for each atom, so it cannot call numpyro.sample or numpyro.factor. Declare "
                f"{msg['name']!r} in the model before furbi.sample, and let the likelihood use its value."
            )


class take_over(Messenger):
    """Records the FuRBI sites in `sites` and hides them from the handlers outside it. No measure is drawn.

    Args:
        latent_values: The value of a site in the latent form.
        row_shapes: The shape of a row of each mixture that may go without `obs`. Its rows are then all missing.

    Attributes:
        origins: Where each of the `sites` was declared.
        hidden: The FuRBI sites that a `block` keeps from it, as NumPyro's `scan` and `cond` do.
    """

    def __init__(
        self,
        latent_values: Callable[[AnySite], Float[Array, "*entries_rows_atom"]],
        row_shapes: Mapping[str, tuple[int, ...]] | None = None,
    ) -> None:
        self.latent_values = latent_values
        self.row_shapes = row_shapes or {}
        self.sites: dict[str, AnySite] = {}
        self.origins: dict[str, Origin] = {}
        self.hidden: list[str] = []
        self._trace = present_trace()
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ValueError(
                f"Plate {msg['name']!r} subsamples, which a Gibbs kernel cannot honour."
                " Give it its full size; fit_svi makes minibatches by `batch_size`."
            )
        elif msg["type"] == "sample" and msg["infer"].get(_REQUEST):
            if present_trace() is not self._trace:
                raise ValueError(
                    f"Site {msg['name']!r}: furbi.sample is called inside one of JAX's own transformations, such as "
                    f"`lax.scan`, `vmap` or `jit`, where no sampler can read it. {ONE_CALL}"
                )
            if msg["value"] is None and msg["name"] in self.row_shapes:
                msg["value"] = np.full(msg["fn"].batch_shape + self.row_shapes[msg["name"]], np.nan)
            with refuse_sites(msg["name"]):
                site = _read(msg)
            if site.name in self.sites:
                raise ValueError(f"Two FuRBI sites are named {site.name!r}; each needs a name of its own.")
            self.sites[site.name] = site
            self.origins[site.name] = msg["infer"][_REQUEST]
            msg["value"] = self.latent_values(site) if site.obs is None else jnp.asarray(site.obs)
            msg["stop"] = True


def is_taken_over(name: str) -> bool:
    """Whether a site of this name would reach a `take_over`. No message is sent, for handlers to trip on."""
    taker = next((handler for handler in active_handlers() if isinstance(handler, take_over)), None)
    if taker is None:
        return False
    msg = _message(name)
    for handler in _models_handlers():
        if isinstance(handler, numpyro.handlers.block | numpyro.handlers.scope):
            handler.process_message(msg)
    if msg.get("stop"):
        taker.hidden.append(msg["name"])
    return not msg.get("stop")


def plate_of_measures(name: str) -> Plate | None:
    """Returns the plate around a site that is not over its rows, if there is one. Each entry then gets a measure."""
    plates = [handler for handler in active_handlers() if isinstance(handler, numpyro.plate) and handler.dim != -1]
    if not plates:
        return None
    plate = plates[0]
    if len(plates) > 1 or plate.dim != -2:
        raise ValueError(
            f"Site {name!r} is under the plates {[each.name for each in plates]}, at the dims "
            f"{[each.dim for each in plates]}. Beside one over its rows, a FuRBI site takes a single plate of "
            "measures, at dim=-2. Join several into one, and reshape `obs` to its entries by the rows."
        )
    if plate.subsample_size != plate.size:
        raise ValueError(f"Site {name!r}: the plate {plate.name!r} subsamples its measures. Give it its full size.")
    return Plate(plate.name, plate.size)


def over_rows(site: AnySite) -> AbstractContextManager[Any]:
    """Declares a plate over a plated site's rows, unless the model has. NumPyro warns of a site that has only some."""
    has_one = any(isinstance(handler, numpyro.plate) and handler.dim == -1 for handler in active_handlers())
    if has_one or not site.plate_shape:
        return nullcontext()
    return numpyro.plate(f"{site.name}_rows", site.group.shape[-1], dim=-1)


def hand_over(
    name: str, request: Request, obs: Any, measure_sites: Callable[[AnySite], dict[str, dist.Distribution | None]]
) -> Array:
    origin = Origin(_models_handlers(), measure_sites)
    return numpyro.sample(name, request, obs=obs, infer={_REQUEST: origin})  # type: ignore[return-value]


def outside_rows() -> AbstractContextManager[None]:
    """Suspends the plates, masks and scales around a site: they are about its rows, and the measure is not by row.

    A scalar mask or scale that wraps the whole model stays.
    """

    def is_about_rows(handler: Any) -> bool:
        if isinstance(handler, numpyro.handlers.mask | numpyro.handlers.scale):
            return handler.fn is None or np.ndim(getattr(handler, "mask", getattr(handler, "scale", 1.0))) > 0
        return isinstance(handler, numpyro.plate)

    return suspended(is_about_rows)


def _models_handlers() -> list[Messenger]:
    """Lists the handlers that a site meets before the nearest `take_over`."""
    return list(takewhile(lambda handler: not isinstance(handler, take_over), active_handlers()))


def _message(name: str) -> dict[str, Any]:
    """Makes the message of an observed site, to show to single handlers."""
    msg = {"type": "sample", "name": name, "fn": dist.Delta(), "args": (), "kwargs": {}, "value": 0.0, "scale": None}
    return msg | {"is_observed": True, "intermediates": [], "cond_indep_stack": [], "infer": {}}


def _read(msg: dict[str, Any]) -> AnySite:
    request, observed = unwrap(msg["fn"])
    where = f"Site {msg['name']!r}"
    if msg["fn"].batch_shape != request.batch_shape:
        raise ValueError(
            f"{where}: its plates and masks have shape {msg['fn'].batch_shape}, but `group` has "
            f"{request.batch_shape[-1]} rows. A FuRBI site takes a plate over its rows at dim=-1, and a plate of "
            "measures at dim=-2."
        )
    if msg["scale"] is not None and (is_traced(msg["scale"]) or np.any(np.asarray(msg["scale"]) != 1)):
        raise ScaledRows(
            f"{where}: under a `scale` handler its rows have no labels, so there is no Gibbs kernel and no Posterior. "
            "Use MCMC(NUTS(model)), and read its get_samples()."
        )
    site = request.site(msg["name"], msg["value"])
    if site.has_likelihood and site.obs is None:
        raise ValueError(f"{where}: `obs` is None, so there is nothing to fit. To draw from the prior, use Predictive.")
    if observed is None or site.is_latent:
        return site
    if site.pins_atoms:
        raise ValueError(f"{where}: rows that are observed directly cannot be masked; leave them out instead.")
    return site.masked(observed)
