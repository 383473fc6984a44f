"""A fitted model that can be run at any draw of its sites, on its own arguments or on others."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from furbi_numpyro.posterior.fitted_model import Samples
from furbi_numpyro.sites.model.call import Execution, ModelCall, Values, any_atom
from furbi_numpyro.sites.plates import AnySite, PlatedSite
from furbi_numpyro.sites.site import Site

# These give some sites other values than their draws. Each takes NumPyro's message, or a random effect's `AnySite`.
Setters = Mapping[str, Callable[[Any], Array]]


class OtherSize(ValueError):
    """The arguments give a latent site another shape than its draws have."""


@dataclass(frozen=True, eq=False)
class ModelAtDraws:
    """The model and its arguments, as seen from one FuRBI site.

    Attributes:
        site: The FuRBI site's name.
        index: The entry of its plate of measures, if it has one.
        observed: The names of the model's own observed sites.
        is_coupled: Whether it is a random effect whose rows have no likelihoods of their own.
        has_computed_rows: Whether it is a mixture whose rows the model computes from its latent sites.
    """

    call: ModelCall
    data: list[Any]
    site: str
    index: int | None
    observed: tuple[str, ...]
    is_coupled: bool
    has_computed_rows: bool

    def execute(self, draw: Values, setters: Setters = MappingProxyType({})) -> Execution:
        """Runs the model at a draw, with the sites that have `setters` at the values which those give."""

        def of_effect(site: AnySite) -> Array:
            if site.name in setters:
                return setters[site.name](site)
            return _fitting(site.name, draw[site.name], any_atom(site).shape) if site.name in draw else any_atom(site)

        def of_site(site: dict[str, Any]) -> Array:
            if (name := site["name"]) in setters:
                return setters[name](site)
            shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
            # An observed site that was given no value has none, and whatever is computed from it is refused as NaN.
            return _fitting(name, draw[name], shape) if name in draw else jnp.full(shape, np.nan)

        return self.call.execute(self.data, of_effect, {}, otherwise=of_site)

    def with_arguments(self, args: tuple, kwargs: dict[str, Any]) -> Self:
        """Returns the same model on other arguments, of which it keeps copies."""
        call, data = ModelCall.split(self.call.model, args, kwargs, arrays_as_data=False)
        call = replace(call.frozen(), params=self.call.params, row_shapes=self.call.row_shapes)
        return replace(self, call=call, data=data)

    def own(self, execution: Execution) -> Site:
        """Finds the FuRBI site, or its entry, in an execution."""
        if self.site not in execution.sites:
            raise ValueError(f"With these arguments the model has no FuRBI site {self.site!r}.")
        site = execution.sites[self.site]
        if not isinstance(site, PlatedSite):
            return site
        assert self.index is not None
        if self.index >= site.plate.size:
            raise ValueError(
                f"These arguments give the plate {site.plate.name!r} no entry {self.index}. Give them all."
            )
        return site.entry(self.index)

    def require_separate_units(self, what: str) -> None:
        """Refuses `what` for a random effect whose units cannot be taken one at a time."""
        if self.is_coupled:
            raise ValueError(
                f"{what} takes the units of site {self.site!r} one at a time, but the model uses several of its "
                "effects together. Use `to_arviz` and `arviz.loo`, or `Predictive(model, post.get_samples())`."
            )


def over_draws(function: Callable[[Values, Int[Array, ""]], Any], samples: Samples) -> Any:
    """Evaluates a function of a draw of the sites and of its number. The results lead with the chains and draws."""
    shape = next(iter(samples.values())).shape[:2]
    flat = {name: np.reshape(value, (shape[0] * shape[1], *value.shape[2:])) for name, value in samples.items()}
    numbers = np.arange(shape[0] * shape[1], dtype=np.int32)
    result = jax.jit(lambda *given: jax.lax.map(lambda each: function(*each), given))(flat, numbers)
    return jax.tree.map(lambda x: np.asarray(x).reshape(*shape, *x.shape[1:]), result)


def two_draws(samples: Samples) -> list[Values]:
    """Returns the first and the last draw, since in one a coefficient may be zero and hide its covariate."""
    return [{name: jnp.asarray(values[end, end]) for name, values in samples.items()} for end in (0, -1)]


def _fitting(name: str, value: Array, shape: tuple[int, ...]) -> Array:
    """Returns a site's draw, unless other arguments give it another shape. Within `scan` the draw has an axis more."""
    if jnp.ndim(value) == len(shape) and value.shape != shape:
        raise OtherSize(
            f"These arguments give the latent site {name!r} the shape {shape}, but its draws have {value.shape}. Keep "
            "its size as it was fitted, and let the new rows index it. For a unit that has no rows, give the site a "
            "spare entry when you fit."
        )
    return value
