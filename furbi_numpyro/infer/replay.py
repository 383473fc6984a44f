"""Runs the user's model again at draws of its sites, for the answers that need more than the measure."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from furbi_numpyro.atoms.censoring import unmasked_entries, without_mask
from furbi_numpyro.atoms.likelihood import FunctionLikelihood, Likelihood, Obs
from furbi_numpyro.atoms.named import packed
from furbi_numpyro.infer.model.call import Execution, ModelCall, Values, any_atom, site_log_prob
from furbi_numpyro.infer.model.effects import EffectLikelihood
from furbi_numpyro.infer.model.info import LATENT_IN_NUMPY, ModelInfo
from furbi_numpyro.internals.dependence import unit_dependence
from furbi_numpyro.internals.jaxprs import key_as_data
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.plates import AnySite, PlatedSite
from furbi_numpyro.posterior.replay import OtherRows, Samples
from furbi_numpyro.sites import Site


@dataclass(frozen=True, eq=False)
class ModelReplay:
    """The `Replay` of a model. Unlike a closure, it pickles whenever the model does.

    Attributes:
        site: The FuRBI site's name.
        index: The entry of its plate of measures, if it has one.
        is_coupled: Whether it is a random effect whose rows have no likelihoods of their own.
        has_computed_rows: Whether it is a mixture whose rows the model computes from its latent sites.
    """

    call: ModelCall
    data: list[Any]
    site: str
    index: int | None = None
    observed: tuple[str, ...] = ()
    is_coupled: bool = False
    has_computed_rows: bool = False

    @classmethod
    def of(cls, info: ModelInfo, site: str) -> Self:
        """Copies the arguments, which the user may edit before the model is run again."""
        mixtures = {name: each.first for name, each in info.centre.sites.items() if each.has_likelihood}
        call = replace(info.call.frozen(), row_shapes={name: x.row_shape for name, x in mixtures.items()})
        data = [array if key_as_data(array) is not array else np.array(array) for array in info.data]
        observed = tuple(info.centre.observed_sites())
        return cls(call, data, site, None, observed, site in info.coupled, site in mixtures and info.varies(site)[0])

    def __call__(self, draw: Values) -> tuple[Array, Likelihood]:
        site = self._own(self.execute(draw))
        if site.is_latent:
            return jnp.zeros(len(site.group)), _OfUnits(partial(self._of_units, draw))
        return jnp.asarray(site.obs), site.likelihood_of_obs.as_written()

    def execute(self, draw: Values, effect: Callable[[AnySite], Array] | None = None) -> Execution:
        """Runs the model at a draw, with the site's own values from `effect` if that is given."""

        def of_effect(site: AnySite) -> Array:
            if effect is not None and site.name == self.site:
                return effect(site)
            return _fitting(site.name, draw[site.name], any_atom(site).shape) if site.name in draw else any_atom(site)

        def of_site(site: dict[str, Any]) -> Array:
            shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
            # An observed site that was given no value has none, and whatever is computed from it is refused as NaN.
            return (
                _fitting(site["name"], draw[site["name"]], shape) if site["name"] in draw else jnp.full(shape, np.nan)
            )

        return self.call.execute(self.data, of_effect, {}, otherwise=of_site)

    def fitted_call(self) -> tuple[Callable[..., Any], tuple, dict[str, Any]]:
        return self.call.model, *self.call.arguments(self.data)

    def at(self, args: tuple, kwargs: dict[str, Any], draw: Values, observed: str | None) -> OtherRows:
        try:
            inspect.signature(self.call.model).bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(
                f"`at` takes the model's own arguments, with None for the rows themselves: {error}."
            ) from None
        try:
            return self._at(args, kwargs, draw, observed)
        except jax.errors.TracerArrayConversionError as error:
            raise ValueError(LATENT_IN_NUMPY) from error

    def _at(self, args: tuple, kwargs: dict[str, Any], draw: Values, observed: str | None) -> OtherRows:
        call, data = ModelCall.split(self.call.model, args, kwargs, arrays_as_data=False)
        call = replace(call.frozen(), params=self.call.params, row_shapes=self.call.row_shapes)
        other = replace(self, call=call, data=data)
        if self.site in draw:
            return _ObservationsOfEffect.rows(other, draw, observed)
        if observed not in (None, self.site):
            raise ValueError(
                f"`at`: `site` is for a random effect. For another mixture, use `select(site={observed!r})`."
            )

        def rows(draw: Values) -> tuple[Array, Array | None]:
            site = other._own(other.execute(draw))
            if not site.has_likelihood:
                raise ValueError(
                    f"`at`: site {self.site!r} has no likelihood, so no covariates. Use `cdf` or `predict`."
                )
            return site.group, site.obs

        group, obs = jax.device_get(jax.jit(rows)(draw))
        return OtherRows(other, group, np.arange(len(group)), obs, self.has_computed_rows)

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

    def _own(self, execution: Execution) -> Site:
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

    def _of_units(self, draw: Values, values: Float[Array, "rows *atom"]) -> Float[Array, " rows"]:
        """Returns the log likelihood of each unit's observations, at these values of the random effect."""
        self.require_separate_units("A score")
        observed: set[str] = set()

        def downstream(values: Float[Array, "rows *atom"]) -> Terms:
            whole = values if self.index is None else jnp.asarray(draw[self.site]).at[self.index].set(values)
            execution = self.execute(draw, lambda _: whole)
            observed.update(name for name, site in execution.trace.items() if site.get("is_observed"))
            mixtures = (each for each in execution.sites.values() if each.has_likelihood)
            rows = {each.name: each.map(lambda entry: entry.rows().log_prob(any_atom(entry))) for each in mixtures}
            return execution.log_terms() | rows

        likelihood = EffectLikelihood(downstream, values)
        if others := sorted(likelihood.spans.keys() - observed):
            raise ValueError(
                f"A score leaves out one unit's observations, but the effects of site {self.site!r} also enter "
                f"{others[0]!r}, which is latent or a FuRBI mixture. Use `to_arviz` and `arviz.loo`, or `select` "
                "that site."
            )
        return likelihood(values)

    def require_separate_units(self, what: str) -> None:
        """Refuses `what` for a random effect whose units cannot be taken one at a time."""
        if self.is_coupled:
            raise ValueError(
                f"{what} takes the units of site {self.site!r} one at a time, but the model uses several of its "
                "effects together. Use `to_arviz` and `arviz.loo`, or `Predictive(model, post.get_samples())`."
            )


class _OfUnits(Likelihood):
    """The likelihood of a random effect's rows, which is that of their observations elsewhere in the model."""

    _static = ("function",)
    takes_any_rows = False

    def __init__(self, function: Callable[[Array], Float[Array, " rows"]]) -> None:
        self.function = function

    def log_prob(self, values: Any, obs: Obs) -> Float[Array, " rows"]:
        return self.function(packed(values, 1))


@dataclass(frozen=True, eq=False)
class _ObservationsOfEffect:
    """An observed site, as rows of a mixture over the atoms of the random effect that it uses.

    Attributes:
        first_row: For each unit, one of the observations that use its effect.
    """

    replay: ModelReplay
    name: str
    first_row: Int[np.ndarray, " units"]

    @classmethod
    def rows(cls, replay: ModelReplay, draw: Values, name: str | None) -> OtherRows:
        """Finds the observed site that uses the effect, and the unit of each of its rows."""
        replay.require_separate_units("`at`")
        if replay.index is not None:
            raise ValueError("`at` cannot describe the units of a plate of random effects. Use `Predictive`.")

        def survey(draw: Values) -> Any:
            execution = replay.execute(draw, any_atom)
            site = replay._own(execution)
            names = [each for each in replay.observed if each in execution.trace]

            def terms(values: Array) -> Terms:
                trace = replay.execute(draw, lambda _: values).trace
                return {each: _any_log_prob(without_mask(trace[each]["fn"])) for each in names}

            return (
                site.group,
                unit_dependence(terms, any_atom(site)),
                {each: _as_recorded(execution.trace[each]) for each in names},
            )

        group, spans, values = jax.device_get(jax.jit(survey)(draw))
        users = [each for each, span in spans.items() if span is not None]
        if name not in users and (name is not None or len(users) != 1):
            raise ValueError(
                f"`at` describes one observed site that uses the effects of {replay.site!r}, and the model has "
                f"{users}. Name one as `site`; if they enter a FuRBI mixture, `select` that."
            )
        name = name or users[0]
        first, last = (np.atleast_1d(ends).reshape(len(np.atleast_1d(ends)), -1) for ends in spans[name])
        if (first.min(1) < last.max(1)).any():
            raise ValueError(f"`at`: each row of site {name!r}, along its first axis, must use one unit's effect.")
        # A row that uses no effect may be counted to any unit.
        unit = np.maximum(last.max(1), 0)
        first_row = np.zeros(len(group), int)
        first_row[unit] = np.arange(len(unit))
        return OtherRows(cls(replay, name, first_row), group[unit], unit, values[name], are_computed=False)

    def __call__(self, draw: Values) -> tuple[Array, Likelihood]:
        def law(atom: Any) -> dist.Distribution:
            by_unit = jnp.take(packed(atom, 1), self.first_row, 0, mode="clip")
            return without_mask(self.replay.execute(draw, lambda _: by_unit).trace[self.name]["fn"])

        return jnp.asarray(self.replay.execute(draw, any_atom).trace[self.name]["value"]), FunctionLikelihood(law)


def over_draws(function: Callable[[Values, Int[Array, ""]], Any], samples: Samples) -> Any:
    """Evaluates a function of a draw of the sites and of its number. The results lead with the chains and draws."""
    shape = next(iter(samples.values())).shape[:2]
    flat = {name: np.reshape(value, (shape[0] * shape[1], *value.shape[2:])) for name, value in samples.items()}
    numbers = np.arange(shape[0] * shape[1], dtype=np.int32)
    result = jax.jit(lambda *given: jax.lax.map(lambda each: function(*each), given))(flat, numbers)
    return jax.tree.map(lambda x: np.asarray(x).reshape(*shape, *x.shape[1:]), result)


def _fitting(name: str, value: Array, shape: tuple[int, ...]) -> Array:
    """Returns a site's draw, unless other arguments give it another shape. Within `scan` the draw has an axis more."""
    if jnp.ndim(value) == len(shape) and value.shape != shape:
        raise ValueError(
            f"These arguments give the latent site {name!r} the shape {shape}, but its draws have {value.shape}. Keep "
            "its size as it was fitted, and let the new rows index it."
        )
    return value


def _as_recorded(site: dict[str, Any]) -> Array:
    """Returns an observed site's value, with NaN in place of whatever stands in its masked entries."""
    counts = unmasked_entries(site["fn"])
    return site["value"] if counts.ndim == 0 else jnp.where(counts, site["value"], jnp.nan)


def _any_log_prob(law: dist.Distribution) -> Array:
    """Evaluates a law at a value that does not matter, to see what it depends on."""
    return jnp.asarray(law.log_prob(jnp.ones(law.shape(), int if law.support.is_discrete else float)))
