"""The likelihood of a unit that is left out, with its own latent sites integrated over their prior.

The integral is by importance sampling at quasi-random points, from a proposal around the unit's posterior. How many
points and which of two scrambles are entries of the draw, so that the scores can measure the error with one program.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpyro.distributions.transforms import biject_to
from scipy.stats import qmc

from furbi_numpyro.internals.numpyro_stack import unwrap
from furbi_numpyro.numerics.special import pick
from furbi_numpyro.posterior.again.at_draws import ModelAtDraws, over_draws
from furbi_numpyro.posterior.again.own_sites import OwnSites, Units, refuse_joined, terms_by_entry
from furbi_numpyro.posterior.fitted_model import MOST_POINTS, NUM_POINTS, REFIT, SCRAMBLE, Samples
from furbi_numpyro.posterior.measure import evenly_spaced
from furbi_numpyro.prior.atoms.likelihood import Likelihood, Obs, impossible_unless_finite, of_rows
from furbi_numpyro.prior.atoms.named import packed
from furbi_numpyro.sites.model.call import Execution, Values, any_atom, small_support
from furbi_numpyro.sites.site import Site

# The logistic proposal has this scale for each posterior deviation, which makes it half as wide again.
WIDTH = 0.8
# The proposal's moments come from at most so many draws of each chain.
MOST_DRAWS = 250

# This pairs log weights with the unit of each.
Weight = tuple[Float[Array, "..."], Units]


class OfUnits(Likelihood):
    """A likelihood that finds its rows in the model: a function of one atom for each unit."""

    _static = ("function",)
    takes_any_rows = False

    def __init__(self, function: Callable[[Array], Float[Array, " rows"]]) -> None:
        self.function = function

    def log_prob(self, values: Any, obs: Obs) -> Float[Array, " rows"]:
        return self.function(packed(values, 1))


class _Proposal(NamedTuple):
    """The proposal of one site, whose arrays have the shape of its unconstrained value.

    Attributes:
        dimension: The coordinate of the quasi-random points that each entry takes.
    """

    units: Units
    dimension: Int[np.ndarray, "..."]
    centre: Float[np.ndarray, "..."]
    scale: Float[np.ndarray, "..."]


@dataclass(frozen=True, eq=False)
class LeftOut:
    """Takes a draw to the likelihood of each unit. It is a `RowsOfDraw`."""

    model: ModelAtDraws
    own: OwnSites
    proposals: dict[str, _Proposal]
    points: Float[np.ndarray, "2 points dimensions"]

    @classmethod
    def of(cls, model: ModelAtDraws, own: OwnSites, samples: Samples) -> Self:
        """Fits the proposals to the draws, or raises if the own sites cannot be integrated out."""
        refuse_joined("A score", own.joined, REFIT)
        execution = model.execute({name: jnp.asarray(values[0, 0]) for name, values in samples.items()})
        _require_only_observations(model, own, execution)

        def unconstrained(draw: Values, _: Array) -> Values:
            trace = model.execute(draw).trace
            return {name: _unconstrained(trace.get(name), draw[name]) for name in own.units}

        kept = evenly_spaced(next(iter(samples.values())).shape[1], MOST_DRAWS)
        free = over_draws(unconstrained, {name: values[:, kept] for name, values in samples.items()})
        taken = np.zeros(1 + max(units.max() for units in own.units.values()), int)
        proposals = {}
        for name, values in free.items():
            units = _by_event(own.units[name], _event_dim(execution.trace.get(name), own.units[name]))
            units = np.broadcast_to(
                units.reshape(units.shape + (1,) * (values.ndim - 2 - units.ndim)), values.shape[2:]
            )
            scale = WIDTH * np.maximum(values.std((0, 1)), 1e-6)
            proposals[name] = _Proposal(units, _next_dimensions(units, taken), values.mean((0, 1)), scale)
        points = [qmc.Sobol(taken.max(), seed=scramble).random(MOST_POINTS) for scramble in (0, 1)]
        return cls(model, own, proposals, np.clip(points, 1e-6, 1 - 1e-6))

    def __call__(self, draw: Values) -> tuple[Array, Likelihood]:
        site = self.model.own(self.model.execute(draw))
        return jnp.zeros(len(site.group)), OfUnits(partial(self._integral, draw))

    def _integral(self, draw: Values, values: Float[Array, "rows *atom"]) -> Float[Array, " rows"]:
        index = self.model.index
        atoms = (
            values if index is None else any_atom(self.model.execute(draw).sites[self.model.site]).at[index].set(values)
        )
        points = jnp.asarray(self.points, jnp.result_type(float))

        def add(point: Array, total: Float[Array, " rows"]) -> Float[Array, " rows"]:
            by_unit = self._log_integrand(draw, atoms, points[draw[SCRAMBLE], point])
            return jnp.logaddexp(total, by_unit.reshape(-1, len(values))[index or 0])

        total = lax.fori_loop(0, draw[NUM_POINTS], add, jnp.full(len(values), -jnp.inf))
        return total - jnp.log(draw[NUM_POINTS])

    def _log_integrand(self, draw: Values, atoms: Array, point: Float[Array, " dimensions"]) -> Float[Array, " units"]:
        """Returns each unit's joint density with its own sites, over the density of their proposal."""
        weights: list[Weight] = []

        def propose(name: str, site: dict[str, Any] | Site) -> Array:
            proposal = self.proposals[name]
            kind = _effect if isinstance(site, Site) else _discrete if site["fn"].support.is_discrete else _continuous
            value, found = kind(site, proposal, point[proposal.dimension], draw)
            weights.extend(found)
            is_own = _by_event(self.own.units[name], _event_dim(site, self.own.units[name])) >= 0
            return jnp.where(is_own.reshape(is_own.shape + (1,) * (value.ndim - is_own.ndim)), value, draw[name])

        setters = {name: partial(propose, name) for name in self.proposals}
        execution, terms = terms_by_entry(self.model, draw, atoms, setters)
        site = execution.sites[self.model.site]
        if site.bounds is not None:
            terms[site.name] = site.map(lambda entry, atoms: entry.likelihood_of_obs.log_prob(atoms, entry.obs), atoms)
        terms.pop(f"{site.name} (weights)", None)
        weights += [(terms[key], units) for key, units in self.own.of_terms.items() if key in terms]
        total = jnp.zeros(np.prod(site.plate_shape, dtype=int) * site.group.shape[-1])
        for log_weight, units in weights:
            counted = jnp.where(units >= 0, impossible_unless_finite(log_weight), 0.0)
            total = total.at[np.maximum(np.broadcast_to(units, counted.shape), 0)].add(counted)
        # A unit that has no observations has the likelihood one, whatever the error of the integral.
        observed = [units.ravel() for key, units in self.own.of_terms.items() if key not in self.proposals]
        return jnp.where(np.isin(np.arange(len(total)), np.concatenate(observed)), total, 0.0)


def _continuous(site: Any, proposal: _Proposal, uniform: Array, draw: Values) -> tuple[Array, list[Weight]]:
    transform = biject_to(unwrap(site["fn"])[0].support)
    free = proposal.centre + proposal.scale * jax.scipy.special.logit(uniform)
    value = jnp.asarray(transform(free))
    log_jacobian = jnp.asarray(transform.log_abs_det_jacobian(free, value))
    of_proposal = jnp.log(proposal.scale / (uniform * (1 - uniform)))
    by_event = _by_event(proposal.units, free.ndim - log_jacobian.ndim)
    return value, [(of_proposal, proposal.units), (log_jacobian, by_event)]


def _discrete(site: Any, proposal: _Proposal, uniform: Array, draw: Values) -> tuple[Array, list[Weight]]:
    if (support := small_support(site["fn"])) is None:
        raise ValueError(
            f"A score sums over each unit's own value of the latent site {site['name']!r}, whose values are too many. "
            f"Bound them, or {REFIT}."
        )
    value = (support.start + (uniform * len(support)).astype(int)).astype(draw[site["name"]].dtype)
    is_possible = unwrap(site["fn"])[0].support(value)
    return value, [(jnp.where(is_possible, np.log(len(support)), -jnp.inf), proposal.units)]


def _effect(site: Any, proposal: _Proposal, uniform: Array, draw: Values) -> tuple[Array, list[Weight]]:
    """Proposes another random effect's atoms by the roots of their weights, since a light one may suit the unit."""
    log_weights = draw[f"{site.name}_weights"][site.group].T
    log_proposal = jax.nn.log_softmax(0.5 * log_weights, 0)
    labels = pick(jnp.exp(log_proposal), uniform)
    log_ratio = jnp.take_along_axis(log_weights - log_proposal, labels[None], 0)[0]
    return of_rows(draw[f"{site.name}_atoms"], labels, site.group), [(log_ratio, proposal.units)]


def _require_only_observations(model: ModelAtDraws, own: OwnSites, execution: Execution) -> None:
    """Raises if the units' terms hold more than their own sites' priors and the observations that are left out."""
    is_effect = execution.sites[model.site].is_latent
    observed = {name for name, site in execution.trace.items() if site.get("is_observed")}
    allowed = {*own.units, f"{model.site} (weights)", *(observed if is_effect else [model.site])}
    if others := sorted(key for key, units in own.of_terms.items() if key not in allowed and (units >= 0).any()):
        raise ValueError(
            f"A score leaves out one unit of site {model.site!r} with its own latent sites, {sorted(own.units)}, but "
            f"{others[0]!r} also depends on that unit. Use `to_arviz` and `arviz.loo`, or {REFIT}."
        )


def _unconstrained(site: dict[str, Any] | None, value: Array) -> Array:
    """Returns numbers in the shape of the uniforms that a site takes. A random effect has no `site` in the trace."""
    if site is None:
        return jnp.zeros(len(value))
    support = site["fn"].support
    return jnp.zeros(value.shape) if support.is_discrete else jnp.asarray(biject_to(support).inv(value))


def _event_dim(site: dict[str, Any] | Site | None, units: Units) -> int:
    """Counts the axes whose entries are drawn together, as those of a random effect's atom are."""
    return unwrap(site["fn"])[0].event_dim if isinstance(site, dict) else units.ndim - 1


def _by_event(units: Units, event_dim: int) -> Units:
    return units.max(tuple(range(units.ndim - event_dim, units.ndim)))


def _next_dimensions(units: Units, taken: Int[np.ndarray, " units"]) -> Int[np.ndarray, "..."]:
    """Numbers each unit's entries on from those that it has `taken` already, which it updates."""
    flat = units.ravel()
    order = np.argsort(flat, kind="stable")
    rank = np.empty(len(flat), int)
    rank[order] = np.arange(len(flat)) - np.searchsorted(flat[order], flat[order])
    dimension = np.where(flat >= 0, taken[flat] + rank, 0)
    taken += np.bincount(flat[flat >= 0], minlength=len(taken))
    return dimension.reshape(units.shape)
