"""The effect handler through which a Gibbs kernel takes over a model's FuRBI sites."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.primitives import Messenger

from furbi_numpyro.atoms.likelihood import Likelihood
from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.internals.numpyro_stack import active_handlers, suspended, unwrap
from furbi_numpyro.prior import NFuRBI
from furbi_numpyro.sites import Site, make_site

_REQUEST = "furbi_take_over"


class ScaledRows(ValueError):
    """A `scale` handler raises a site's density to a power, which leaves its rows no labels to draw."""


class Request(dist.Distribution):
    """Carries a site's parts through the model's own handlers, which name, mask and condition it as any other."""

    support = dist.constraints.real
    pytree_data_fields = ("prior", "group")
    pytree_aux_fields = ("likelihood",)

    def __init__(self, prior: NFuRBI, likelihood: Likelihood | None, group: Array) -> None:
        self.prior, self.likelihood, self.group = prior, likelihood, group
        super().__init__(group.shape, validate_args=False)


class take_over(Messenger):
    """Records the FuRBI sites in `sites` and hides them from the handlers outside it. No measure is drawn.

    Args:
        latent_values: The value of a site in the latent form.
    """

    def __init__(self, latent_values: Callable[[Site], Float[Array, "rows *atom"]]) -> None:
        self.latent_values = latent_values
        self.sites: dict[str, Site] = {}
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ValueError(
                f"Plate {msg['name']!r} subsamples, which a Gibbs kernel cannot honour."
                " Give it its full size; fit_svi makes minibatches by `batch_size`."
            )
        elif msg["type"] == "sample" and msg["infer"].get(_REQUEST):
            site = _read(msg)
            if site.name in self.sites:
                raise ValueError(f"Two FuRBI sites are named {site.name!r}; each needs a name of its own.")
            self.sites[site.name] = site
            msg["value"], msg["stop"] = self.latent_values(site) if site.obs is None else jnp.asarray(site.obs), True


def is_taken_over(name: str) -> bool:
    """Whether a site of this name would reach a `take_over`. No message is sent, for handlers to trip on."""
    site = {"type": "sample", "name": name, "fn": dist.Delta(), "args": (), "kwargs": {}, "value": 0.0, "scale": None}
    site |= {"is_observed": True, "intermediates": [], "cond_indep_stack": [], "infer": {}}
    handlers = active_handlers()
    place = next((place for place, handler in enumerate(handlers) if isinstance(handler, take_over)), None)
    for handler in handlers[: place or 0]:
        if isinstance(handler, numpyro.handlers.block | numpyro.handlers.scope):
            handler.process_message(site)
    return place is not None and not site.get("stop")


def hand_over(name: str, request: Request, obs: Any) -> Array:
    return numpyro.sample(name, request, obs=obs, infer={_REQUEST: True})  # type: ignore[return-value]


def outside_rows() -> AbstractContextManager[None]:
    """Suspends the plates, masks and scales around a site: they are about its rows, and the measure is not by row.

    A scalar mask or scale that wraps the whole model stays.
    """

    def is_about_rows(handler: Any) -> bool:
        if isinstance(handler, numpyro.handlers.mask | numpyro.handlers.scale):
            return handler.fn is None or np.ndim(getattr(handler, "mask", getattr(handler, "scale", 1.0))) > 0
        return isinstance(handler, numpyro.plate)

    return suspended(is_about_rows)


def _read(msg: dict[str, Any]) -> Site:
    (request, observed), where = unwrap(msg["fn"]), f"Site {msg['name']!r}"
    if msg["fn"].batch_shape != request.batch_shape:
        raise ValueError(
            f"{where}: its plates and masks have shape {msg['fn'].batch_shape}, but `group` has "
            f"{len(request.group)} rows. A FuRBI site takes one plate, over its rows."
        )
    if msg["scale"] is not None and (is_traced(msg["scale"]) or np.any(np.asarray(msg["scale"]) != 1)):
        raise ScaledRows(
            f"{where}: under a `scale` handler its rows have no labels, so there is no Gibbs kernel and no Posterior. "
            "Use MCMC(NUTS(model)), and read its get_samples()."
        )
    site = make_site(msg["name"], request.prior, request.likelihood, request.group, msg["value"])
    if site.has_likelihood and site.obs is None:
        raise ValueError(f"{where}: `obs` is None, so there is nothing to fit. To draw from the prior, use Predictive.")
    if observed is None or site.is_latent:
        return site
    if site.pins_atoms:
        raise ValueError(f"{where}: rows that are observed directly cannot be masked; leave them out instead.")
    return site._replace(observed=jnp.broadcast_to(observed, site.group.shape))
