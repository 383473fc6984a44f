"""Runs the user's model again at draws of its sites, for the answers that need more than the measure."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.posterior.again import collapsed, laws
from furbi_numpyro.posterior.again.arguments import Arguments
from furbi_numpyro.posterior.again.at_draws import ModelAtDraws, over_draws, two_draws
from furbi_numpyro.posterior.again.left_out import LeftOut, OfUnits
from furbi_numpyro.posterior.again.other_rows import rows_at
from furbi_numpyro.posterior.again.own_sites import OwnSites, find_own_sites
from furbi_numpyro.posterior.fitted_model import OtherRows, RowsOfDraw, Samples
from furbi_numpyro.prior.atoms.likelihood import Likelihood
from furbi_numpyro.sites.model.call import PRIORS, ModelCall, Values, site_log_prob
from furbi_numpyro.sites.model.effect_likelihood import EffectLikelihood
from furbi_numpyro.sites.model.info import LATENT_IN_NUMPY, ModelInfo

# A draw has the rows' labels under this name, where an answer needs them.
LABELS = "_furbi_labels"
# A pickle keeps these fields beside the call.
_FINDINGS = ("site", "index", "observed", "is_coupled", "has_computed_rows", "signed_draws", "signature")


@dataclass(frozen=True, eq=False)
class ModelReplay(ModelAtDraws):
    """The `Replay` of a model.

    Attributes:
        signed_draws: Two draws of the sites and the measures, at which the model had this `signature` when fitted.
        found: Keeps the own sites, once for all the entries of a plate.
    """

    signed_draws: tuple[Values, ...]
    signature: laws.Signature | None
    found: dict[bool, OwnSites]

    @classmethod
    def of(cls, info: ModelInfo, site: str) -> Self:
        """Copies the arguments, which the user may edit before the model is run again."""
        mixtures = {name: each.first for name, each in info.centre.sites.items() if each.has_likelihood}
        call = replace(info.call.frozen(), row_shapes={name: x.row_shape for name, x in mixtures.items()})
        # JAX's arrays cannot be edited, and the model may use methods that only they have.
        data = [array if isinstance(array, jax.Array) else np.array(array) for array in info.data]
        observed = tuple(info.centre.observed_sites())
        has_computed_rows = site in mixtures and info.varies(site)[0]
        return cls(call, data, site, None, observed, site in info.coupled, has_computed_rows, (), None, {})

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """Undoes `as_plain`."""
        call, data = ModelCall.split(*plain["call"], arrays_as_data=False)
        call = replace(call, params=plain["params"], row_shapes=plain["row_shapes"])
        return cls(call, data, **{name: plain[name] for name in _FINDINGS}, found={})

    def as_plain(self) -> dict[str, Any]:
        of_call = {"call": self.fitted_call(), "params": self.call.params, "row_shapes": self.call.row_shapes}
        return of_call | {name: getattr(self, name) for name in _FINDINGS}

    def signed(self, samples: Samples) -> Self:
        """Notes the model's laws at two of these draws, which hold the measures too."""
        draws = two_draws(samples)
        return replace(self, signed_draws=tuple(draws), signature=laws.signature(self, draws))

    def first_difference(self, model: ModelAtDraws) -> str | None:
        """Names a site whose law in a model is not as it was fitted."""
        return laws.first_difference(laws.signature(model, list(self.signed_draws)), self.signature or {})

    def require_unchanged(self) -> None:
        if (name := self.first_difference(self)) is not None:
            raise ValueError(
                f"The law of site {name!r} is no longer as it was fitted: the model reads a variable that is not among "
                "its arguments, and that has changed since. Restore it; or make it an argument, and fit again."
            )

    def __call__(self, draw: Values) -> tuple[Array, Likelihood]:
        self.require_unchanged()
        site = self.own(self.execute(draw))
        if site.is_latent:
            return jnp.zeros(len(site.group)), OfUnits(partial(self._of_units, draw))
        return jnp.asarray(site.obs), site.likelihood_of_obs.as_written()

    def fitted_call(self) -> tuple[Callable[..., Any], tuple, dict[str, Any]]:
        return self.call.model, *self.call.arguments(self.data)

    def at(self, args: tuple, kwargs: dict[str, Any], samples: Samples, observed: str | None) -> OtherRows:
        try:
            arguments = Arguments.of(self.call.model, args, kwargs)
        except TypeError as error:
            raise TypeError(
                f"`at` takes the model's own arguments, with None for the rows themselves: {error}."
            ) from None
        try:
            own = self._own_sites(samples, across_entries=self.index is not None)
            return rows_at(self, own, arguments, samples, observed)
        except jax.errors.TracerArrayConversionError as error:
            raise ValueError(LATENT_IN_NUMPY) from error

    def left_out(self, samples: Samples) -> RowsOfDraw | None:
        if self.is_coupled:
            return None
        own = self._own_sites(samples, across_entries=False)
        if not (own.units or own.joined):
            return None
        self.require_unchanged()
        return LeftOut.of(self, own, samples)

    def log_densities_given_others(
        self, rows: Int[np.ndarray, " some"], labels: Int[np.ndarray, "chains draws rows"], samples: Samples
    ) -> Float[np.ndarray, "chains draws some"]:
        def of_draw(draw: Values, _: Array) -> Float[Array, " some"]:
            site = self.own(self.execute(draw))
            measure = draw[f"{self.site}_weights"], draw[f"{self.site}_atoms"], draw[LABELS].astype(jnp.int32)
            return collapsed.log_densities_given_others(site, *measure, jnp.asarray(rows))

        return over_draws(of_draw, samples | {LABELS: labels})

    def _own_sites(self, samples: Samples, *, across_entries: bool) -> OwnSites:
        found = self.found
        if across_entries not in found:
            found[across_entries] = find_own_sites(self, two_draws(samples)[0], across_entries=across_entries)
        return found[across_entries]

    def observations(self, names: Collection[str], draw: Values) -> dict[str, np.ndarray]:
        return jax.device_get(jax.jit(partial(self._of_sites, names, lambda site, _: site["value"]))(draw, None))

    def log_likelihoods(self, names: Collection[str], samples: Samples) -> Samples:
        return over_draws(partial(self._of_sites, names, lambda site, _: site_log_prob(site, site["value"])), samples)

    def replicates(self, names: Collection[str], samples: Samples) -> Samples:
        def replicate(site: dict[str, Any], number: Int[Array, ""]) -> Array:
            law = site["fn"]
            batch = jnp.broadcast_shapes(
                law.batch_shape, jnp.shape(site["value"])[: jnp.ndim(site["value"]) - law.event_dim]
            )
            return law.expand(batch).sample(
                jax.random.fold_in(jax.random.key(self.observed.index(site["name"])), number)
            )

        return over_draws(partial(self._of_sites, names, replicate), samples)

    def _of_sites(self, names: Collection[str], function: Callable[..., Array], draw: Values, number: Any) -> Values:
        trace = self.execute(draw).trace
        return {name: jnp.asarray(function(trace[name], number)) for name in names}

    def _of_units(self, draw: Values, values: Float[Array, "rows *atom"]) -> Float[Array, " rows"]:
        """Returns the log likelihood of each unit's observations, at these values of the random effect."""
        self.require_separate_units("A score")
        observed: set[str] = set()

        def downstream(values: Float[Array, "rows *atom"]) -> Terms:
            whole = values if self.index is None else jnp.asarray(draw[self.site]).at[self.index].set(values)
            execution = self.execute(draw, {self.site: lambda _: whole})
            observed.update(name for name, site in execution.trace.items() if site.get("is_observed"))
            return {key: term for key, term in execution.reached_terms().items() if key != PRIORS}

        likelihood = EffectLikelihood(downstream, values)
        if others := sorted(likelihood.spans.keys() - observed):
            raise ValueError(
                f"A score leaves out one unit's observations, but the effects of site {self.site!r} also enter "
                f"{others[0]!r}, which is latent or a FuRBI mixture. Use `to_arviz` and `arviz.loo`, or `select` "
                "that site."
            )
        return likelihood(values)
