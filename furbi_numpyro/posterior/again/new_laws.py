"""The law of new rows under one draw, with their own sites drawn from the prior."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Int

from furbi_numpyro.internals.dependence import unit_dependence
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.posterior.again.at_draws import ModelAtDraws, Setters
from furbi_numpyro.posterior.fitted_model import Seeded
from furbi_numpyro.prior.atoms.censoring import without_mask
from furbi_numpyro.prior.atoms.likelihood import FunctionLikelihood, Likelihood, Obs, of_rows
from furbi_numpyro.prior.atoms.named import packed
from furbi_numpyro.sites.model.call import Execution, Values, any_atom, central_value

Codes = Int[np.ndarray, " groups"]

# This is the way to ask about rows whose own sites cannot be drawn.
BY_PREDICTIVE = "use `Predictive`, with that site removed from `post.get_samples()`"


@dataclass(frozen=True, eq=False)
class RowsOfNewUnits:
    """Takes a draw to the new rows and their likelihood. It is a `RowsOfDraw`.

    Attributes:
        name: The mixture, or the observed site that uses the random effect.
        fresh: The rows' own sites. One that is a random effect has its groups' fitted codes.
        first_row: For each unit of a random effect, one of the observations that use it; None for a mixture.
    """

    model: ModelAtDraws
    name: str
    fresh: dict[str, Codes | None]
    first_row: Int[np.ndarray, " units"] | None

    def __call__(self, draw: Values) -> tuple[Array, Likelihood]:
        execution = self.model.execute(draw, placeholders_for(draw, {*self.fresh, self.model.site}))
        if self.first_row is not None:
            return jnp.asarray(execution.trace[self.name]["value"]), _WithOwnSites(partial(self._law, draw))
        site = self.model.own(execution)
        if not self.fresh:
            return jnp.asarray(site.obs), site.likelihood_of_obs.as_written()
        return jnp.asarray(site.obs), _WithOwnSites(partial(self._likelihood, draw))

    def _law(self, draw: Values, rng_key: Array) -> Likelihood:
        def law(atom: Any) -> dist.Distribution:
            assert self.first_row is not None
            by_unit = jnp.take(packed(atom, 1), self.first_row, 0, mode="clip")
            setters = {**self._from_prior(draw, rng_key), self.model.site: lambda _: by_unit}
            return without_mask(self.model.execute(draw, setters).trace[self.name]["fn"])

        return FunctionLikelihood(law)

    def _likelihood(self, draw: Values, rng_key: Array) -> Likelihood:
        return self.model.own(self.model.execute(draw, self._from_prior(draw, rng_key))).likelihood_of_obs.as_written()

    def _from_prior(self, draw: Values, rng_key: Array) -> Setters:
        def drawn(number: int, name: str, site: Any) -> Array:
            own_key = jax.random.fold_in(rng_key, number)
            if (codes := self.fresh[name]) is None:
                return _sampled(site, own_key)
            group = jnp.asarray(codes)[site.group]
            log_weights = site.computed_log_weights
            log_weights = jnp.asarray(draw[f"{name}_weights"])[group] if log_weights is None else log_weights
            return of_rows(jnp.asarray(draw[f"{name}_atoms"]), jax.random.categorical(own_key, log_weights), group)

        return {name: partial(drawn, number, name) for number, name in enumerate(self.fresh)}


class _WithOwnSites(Likelihood):
    """The likelihood of rows whose own sites are drawn by a key: a `Seeded` atom's, or the one that draws the rows."""

    _static = ("given_key",)
    takes_any_rows = False

    def __init__(self, given_key: Any) -> None:
        self.given_key = given_key

    def __call__(self, atom: Any) -> dist.Distribution:
        likelihood, atom = self._unseeded(atom)
        return likelihood(atom)

    def log_prob(self, values: Any, obs: Obs) -> Array:
        likelihood, values = self._unseeded(values)
        return likelihood.log_prob(values, obs)

    def sample(self, rng_key: Array, values: Any) -> Obs:
        own_key, row_key = jax.random.split(rng_key)
        return self.given_key(own_key).sample(row_key, values)

    def of_points(self) -> Likelihood:
        return _WithOwnSites(lambda rng_key: self.given_key(rng_key).of_points())

    def uncensored(self) -> Likelihood:
        return _WithOwnSites(lambda rng_key: self.given_key(rng_key).uncensored())

    def _unseeded(self, atom: Any) -> tuple[Likelihood, Any]:
        """An atom with no seed serves only to read the law's shape and support, or rows that have no own sites."""
        if not isinstance(atom, Seeded):
            return self.given_key(jax.random.key(0)), atom
        return self.given_key(jax.random.wrap_key_data(atom.seed[0])), atom.atom


def _sampled(site: dict[str, Any], rng_key: Array) -> Array:
    try:
        return site["fn"].sample(rng_key, site["kwargs"].get("sample_shape", ()))
    except NotImplementedError:
        raise ValueError(
            f"`at` must draw each new unit's own entry of the latent site {site['name']!r} from its prior, which "
            "cannot be sampled. Give it a proper one."
        ) from None


def placeholders_for(draw: Values, names: set[str]) -> Setters:
    """Gives sites values that suit any number of units, and that are not zero, which would hide a covariate."""

    def placeholder(name: str, site: Any) -> Array:
        if isinstance(site, dict):
            return central_value(site, lambda _: 0.5)
        shape = any_atom(site).shape
        return jnp.broadcast_to(draw[name][(0,) * (1 + len(site.plate_shape))], shape)

    return {name: partial(placeholder, name) for name in names}


def shapes_of_sites(execution: Execution) -> dict[str, tuple[int, ...]]:
    effects = {name: any_atom(site).shape for name, site in execution.sites.items() if site.is_latent}
    return {name: jnp.shape(value) for name, value in execution.values.items()} | effects


def observed_site(
    model: ModelAtDraws, draw: Values, name: str | None, placeholders: Setters
) -> tuple[str, Int[np.ndarray, " rows"]]:
    """Finds the observed site that uses a random effect, and the unit of each of its rows."""

    def survey(draw: Values) -> Any:
        def terms(values: Array) -> Terms:
            trace = model.execute(draw, {**placeholders, model.site: lambda _: values}).trace
            return {each: _any_log_prob(without_mask(trace[each]["fn"])) for each in model.observed if each in trace}

        return unit_dependence(terms, any_atom(model.own(model.execute(draw, placeholders))))

    spans = jax.device_get(jax.jit(survey)(draw))
    users = [each for each, span in spans.items() if span is not None and (span.first <= span.last).any()]
    if not users:
        raise ValueError(
            f"`at`: no observed site uses the effects of {model.site!r}. `select` a mixture that they enter."
        )
    if name not in users and (name is not None or len(users) != 1):
        raise ValueError(
            f"`at` describes one observed site that uses the effects of {model.site!r}, and the model has "
            f"{users}. Name one as `site`."
        )
    name = name or users[0]
    first, last = (np.atleast_1d(ends).reshape(len(np.atleast_1d(ends)), -1) for ends in spans[name])
    if (first.min(1) < last.max(1)).any():
        raise ValueError(
            f"`at`: each row of site {name!r}, along its first axis, must use one unit's effect, and its law has shape "
            f"{np.shape(spans[name].first)}."
        )
    # A row that uses no effect may be counted to any unit.
    return name, np.maximum(last.max(1), 0)


def _any_log_prob(law: dist.Distribution) -> Array:
    """Evaluates a law at values that do not matter, to see what it depends on.

    Outside its support a law is constant, and at the support's edge it may lose a parameter, so it takes two values.
    """
    ones = jnp.ones(law.shape(), int if law.support.is_discrete else float)
    try:
        inside = law.support.feasible_like(ones)
    except NotImplementedError:
        inside = ones
    return jnp.asarray(law.log_prob(ones) + law.log_prob(jnp.asarray(inside, ones.dtype)))
