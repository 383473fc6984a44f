"""What running the model on other arguments means for each of its parts.

| In the model | For new rows |
|---|---|
| a site that is common to all rows, or whose entries the rows index | its draw |
| a site that is each unit's own | drawn from its prior |
| the drawn weights and atoms | their draw, with the groups matched by label |
| weights that the model computes | computed again |
| a quantity that is computed across rows | refused, unless it is as it was fitted |
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Int

from furbi_numpyro.atoms.censoring import unmasked_entries, without_censoring, without_mask
from furbi_numpyro.atoms.likelihood import FunctionLikelihood, Likelihood, Obs, of_rows
from furbi_numpyro.atoms.named import packed
from furbi_numpyro.infer.again.across_rows import Layout, Units, require_separate_rows, with_fitted_rows
from furbi_numpyro.infer.again.arguments import Arguments
from furbi_numpyro.infer.again.laws import first_difference, heaviest_atom, parameters_of_rows, signature
from furbi_numpyro.infer.again.model import ModelAtDraws, Setters, over_draws, two_draws
from furbi_numpyro.infer.again.own_sites import OwnSites, refuse_joined
from furbi_numpyro.infer.model import slips
from furbi_numpyro.infer.model.call import Execution, Values, any_atom, central_value
from furbi_numpyro.inputs.group_labels import find_labels
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.internals.dependence import unit_dependence
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.posterior.replay import OtherRows, Samples, Seeded, undefined_rows
from furbi_numpyro.sites import Site

Codes = Int[np.ndarray, " groups"]

# This is the way to ask about rows whose own sites cannot be drawn.
BY_PREDICTIVE = "use `Predictive`, with that site removed from `post.get_samples()`"


def rows_at(
    model: ModelAtDraws, own: OwnSites, arguments: Arguments, samples: Samples, observed: str | None
) -> OtherRows:
    """Describes the model's rows under other arguments. The `samples` hold the measures of all the FuRBI sites."""
    draws = two_draws(samples)
    draw = draws[0]
    fitted = model.execute(draw)
    new = model.with_arguments(*arguments.as_call())
    is_effect = model.own(fitted).is_latent
    if is_effect:
        model.require_separate_units("`at`")
    if is_effect and model.index is not None:
        raise ValueError("`at` cannot describe the units of a plate of random effects. Use `Predictive`.")
    if not is_effect and observed not in (None, model.site):
        raise ValueError(f"`at`: `site` is for a random effect. For another mixture, use `select(site={observed!r})`.")
    if model.own(fitted).pins_atoms:
        raise ValueError(f"`at`: site {model.site!r} has no likelihood, so no covariates. Use `cdf` or `predict`.")

    fresh = {*own.units, *own.joined} if is_effect else _own_sites_of_rows(model, new, own, draw)
    refuse_joined("`at`", own.joined & fresh, BY_PREDICTIVE)
    placeholders = _placeholders(draw, fresh | {model.site})
    execution = new.execute(draw, placeholders)
    site = new.own(execution)
    codes = {
        name: _fitted_codes(model, fitted, execution, name, draw) for name in fitted.sites.keys() & {*fresh, model.site}
    }
    rows = _Rows(new, model.site, {name: codes.get(name) for name in sorted(fresh)}, None)
    unit = np.arange(len(site.group))
    if is_effect:
        name, unit = _observed_site(new, draw, observed, placeholders)
        first_row = np.zeros(len(site.group), int)
        first_row[unit] = np.arange(len(unit))
        rows = _Rows(new, name, rows.fresh, first_row)
    _require_no_evidence(own, fresh, execution, rows.name)
    _require_no_slips(rows, fitted, execution, draw, placeholders)
    _require_separate_rows(model, rows, arguments, draws, Units(len(site.group), unit))

    def computed_weights(draw: Values, _: Array) -> Array | None:
        return new.own(new.execute(draw, placeholders)).prior.weights.given_log_weights

    has_weights = site.prior.weights.given_log_weights is not None
    return OtherRows(
        rows,
        np.asarray(site.group)[unit],
        unit,
        np.asarray(_as_recorded(execution.trace[rows.name]) if is_effect else site.obs),
        model.has_computed_rows,
        codes[model.site],
        over_draws(computed_weights, samples) if has_weights else None,
        has_own_sites=bool(fresh),
    )


@dataclass(frozen=True, eq=False)
class _Rows:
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
        execution = self.model.execute(draw, _placeholders(draw, {*self.fresh, self.model.site}))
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


def _placeholders(draw: Values, names: set[str]) -> Setters:
    """Gives sites values that suit any number of units, and that are not zero, which would hide a covariate."""

    def placeholder(name: str, site: Any) -> Array:
        if isinstance(site, dict):
            return central_value(site, lambda _: 0.5)
        shape = any_atom(site).shape
        return jnp.broadcast_to(draw[name][(0,) * (1 + len(site.plate_shape))], shape)

    return {name: partial(placeholder, name) for name in names}


def _own_sites_of_rows(model: ModelAtDraws, new: ModelAtDraws, own: OwnSites, draw: Values) -> set[str]:
    """Keeps the sites whose sizes follow the rows. Any other is indexed by them, though each entry had one row."""
    if not own.units:
        return set()
    placeholders = _placeholders(draw, set(own.units))
    execution = new.execute(draw, placeholders)
    num_new = len(new.own(execution).group)
    shapes = _shapes(execution)
    of_few = _with_two_rows(model, draw, placeholders)

    def follows_rows(name: str) -> bool:
        shape = shapes.get(name, ())
        if shape != draw[name].shape:
            return all(size <= num_new or size in draw[name].shape for size in shape)
        return of_few is None or _shapes(of_few).get(name) != shape

    return set(filter(follows_rows, own.units))


def _shapes(execution: Execution) -> dict[str, tuple[int, ...]]:
    effects = {name: any_atom(site).shape for name, site in execution.sites.items() if site.is_latent}
    return {name: jnp.shape(value) for name, value in execution.values.items()} | effects


def _with_two_rows(model: ModelAtDraws, draw: Values, setters: Setters) -> Execution | None:
    """Runs the model on two of its rows, to see which sizes follow them; None if its sizes are fixed in its code."""
    num_rows = len(model.own(model.execute(draw)).group)
    everything = _placeholders(draw, {name for name in draw if not name.endswith(("_weights", "_atoms"))})
    try:
        with warnings.catch_warnings(action="ignore"):
            arguments = Arguments.of(model.call.model, *model.call.arguments(model.data)).first_rows(num_rows, 2)
            return model.with_arguments(*arguments.as_call()).execute(draw, {**everything, **setters})
    except Exception:
        return None


def _fitted_codes(model: ModelAtDraws, fitted: Execution, new: Execution, name: str, draw: Values) -> Codes:
    """Finds the fitted group that has each new group's label, unless all the groups have one drawn measure."""
    before = fitted.sites[name]
    site = new.sites[name]
    known = before.prior.group_labels
    labels = site.prior.group_labels
    has_one_weight = site.prior.weights.given_log_weights is not None or draw[f"{name}_weights"].shape[-2] == 1
    if len(known) > 1 and has_one_weight and draw[f"{name}_atoms"].shape[1] == 1:
        return np.zeros(len(labels), int)
    codes = np.array(find_labels(known, labels))
    if _are_positions(before) and _are_positions(site) and len(known) > 2:
        of_few = _with_two_rows(model, draw, {})
        if len(labels) != len(known) or (of_few is not None and of_few.sites[name].prior.num_groups != len(known)):
            raise ValueError(
                f"`at`: each row of site {name!r} is a group of its own, so a new row's group has no draws. Give the "
                "model the groups as an argument, with as many as were fitted; or let them share a SharedBase."
            )
    if (unknown := np.asarray(site.group)[codes[np.asarray(site.group)] < 0]).size:
        raise ValueError(
            f"`at`: site {name!r} has no draws of the group {labels[unknown[0]]!r}; its fitted groups are "
            f"{show_labels(known)}. Name the new group among the prior's `groups` when you fit: it needs no rows."
        )
    return np.maximum(codes, 0)


def _are_positions(site: Any) -> bool:
    """Tells whether the groups are only the rows' numbers."""
    return isinstance(site.prior.groups, int) and np.array_equal(site.group, np.arange(site.prior.groups))


def _observed_site(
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


def _require_no_evidence(own: OwnSites, fresh: set[str], execution: Execution, name: str) -> None:
    """Raises if the arguments give observations of the rows' own sites, which a draw from the prior would ignore."""
    for site in sorted(fresh):
        for child in own.children.get(site, ()):
            of_mixture = child in execution.sites and not np.isnan(np.asarray(execution.sites[child].obs, float)).all()
            if child != name and (of_mixture or execution.trace.get(child, {}).get("is_observed")):
                raise ValueError(
                    f"`at` draws each new unit's own {site!r} from its prior, and so would ignore what {child!r} says "
                    f"of it. Give None for {child!r}. To use it, fit again with the new rows and no responses."
                )


def _parameters(rows: _Rows, model: ModelAtDraws, execution: Execution, draw: Values) -> list[Any]:
    """Lists the parameters of the rows' laws in an execution, and the rows themselves."""
    site = model.own(execution)
    if rows.first_row is None:
        given = site.obs if site.bounds is None else site.bounds
        return [*parameters_of_rows(site, jnp.asarray(heaviest_atom(draw, model.site))), given]
    observed = execution.trace[rows.name]
    return jax.tree.leaves([without_censoring(without_mask(observed["fn"])), observed["value"]])


def _require_no_slips(rows: _Rows, fitted: Execution, new: Execution, draw: Values, placeholders: Setters) -> None:
    """Raises if the new rows have another shape than the fitted ones, or use an index that JAX would clamp."""
    model = rows.model
    if rows.first_row is None:
        site = model.own(new)
        assert site.likelihood is not None
        assert site.obs is not None
        try:
            shape = site.obs.shape if site.likelihood.takes_intervals else site.likelihood(any_atom(site)).shape()
        except ValueError as error:
            raise undefined_rows(error) from None
        is_right = shape == site.group.shape + model.own(fitted).row_shape
    else:
        observed = new.trace[rows.name]
        shape = observed["fn"].shape()
        num_axes = jnp.ndim(fitted.trace[rows.name]["value"])
        is_right = len(shape) <= num_axes
        given = jnp.shape(observed["value"])
        covers = all(size in (1, own) for size, own in zip(shape[::-1], given[::-1], strict=False))
        if is_right and observed["is_observed"] and not (len(given) == num_axes and covers):
            raise ValueError(
                f"`at`: site {rows.name!r} is given rows of shape {given}, but its law has the shape {shape}. Give one "
                "response for each row, and flatten one of shape (n, 1)."
            )
    if not is_right:
        raise ValueError(
            f"`at`: these arguments give the law of site {rows.name!r} the shape {shape}, which is not that of its "
            "fitted rows. Give each covariate the axes that it had, and flatten one of shape (n, 1)."
        )
    held = {
        name: setter(new.sites.get(name) or new.trace[name])
        for name, setter in placeholders.items()
        if name in _shapes(new)
    }

    def terms(point: Values) -> Any:
        execution = model.execute(point, {name: lambda _, name=name: point[name] for name in held})
        return _parameters(rows, model, execution, draw)[:-1]

    remedy = "Subtract one from codes that start at 1. For a code that was not fitted, fit with a spare entry."
    slips.require_valid_indices(terms, draw | slips.with_unequal_entries(held), list(shape[:1]), remedy)


def _require_separate_rows(model: ModelAtDraws, rows: _Rows, new: Arguments, draws: list[Values], units: Units) -> None:
    fitted = model.execute(draws[0])
    site = model.own(fitted)
    known = site.prior.group_labels
    placeholders = _placeholders(draws[0], {*rows.fresh, model.site})
    atoms = np.asarray(draws[0][f"{model.site}_atoms"])
    has_one_weight = site.prior.weights.given_log_weights is not None or draws[0][f"{model.site}_weights"].shape[0] == 1
    is_by_group = atoms.shape[1] > 1 or not has_one_weight

    def codes_of(site: Site) -> Int[np.ndarray, " rows"]:
        return np.array(find_labels(known, site.prior.group_labels))[np.asarray(site.group)] * is_by_group

    def effect(site: Site) -> Array:
        """Gives a unit a value that shows its group and its computed weights, wherever the model puts the unit."""
        weights = site.computed_log_weights
        share = 0.5 * np.sin(codes_of(site)) ** 2
        if weights is not None:
            share += 0.5 * jnp.exp(weights) @ np.linspace(0, 1, weights.shape[1])
        centre = any_atom(site)
        return centre + (1 - share.reshape(-1, *[1] * (centre.ndim - 1))) * (draws[0][model.site][0] - centre)

    def describe(arguments: Arguments) -> list[np.ndarray]:
        other = model.with_arguments(*arguments.as_call())
        found = []
        for draw in draws:
            execution = other.execute(draw, {**placeholders, model.site: effect})
            found += _parameters(rows, other, execution, draw)
        if not site.is_latent:
            found.append(codes_of(other.own(execution)))
        return [np.asarray(each, float) for each in found]

    def units_of(arguments: Arguments) -> Units:
        other = model.with_arguments(*arguments.as_call())
        size = len(other.own(other.execute(draws[0], placeholders)).group)
        if not site.is_latent:
            return Units(size, np.arange(size))
        return Units(size, _observed_site(other, draws[0], rows.name, placeholders)[1])

    plate_shape = fitted.sites[model.site].plate_shape
    lengths = {len(known), *plate_shape, *(size for shape in _shapes(fitted).values() for size in shape)}
    plate = None if model.index is None else (plate_shape[0], model.index)
    arguments = Arguments.of(model.call.model, *model.call.arguments(model.data))
    layout = Layout(units_of(arguments), units, plate, frozenset(lengths))
    require_separate_rows(describe, units_of, arguments, new, layout)
    kept = {*fitted.values, *(name for name, each in fitted.sites.items() if each.is_latent)} - placeholders.keys()
    _require_same_priors(model, lambda: with_fitted_rows(arguments, new, layout, keep_new=False), draws[:1], kept)


def _require_same_priors(
    model: ModelAtDraws, call: Callable[[], Arguments], draws: list[Values], kept: set[str]
) -> None:
    """Raises if an argument that is not by row changes the law of a site that keeps its draws, and so has no effect."""
    try:
        with warnings.catch_warnings(action="ignore"):
            given = signature(model.with_arguments(*call().as_call()), draws)
    except Exception:
        # The other arguments may suit only the new rows.
        return
    fitted = {key: law for key, law in signature(model, draws).items() if key.rpartition(" at ")[0] in kept}
    if (name := first_difference(given, fitted)) is not None:
        raise ValueError(
            f"`at` keeps the draws of the latent site {name!r}, but these arguments give it another law or other "
            "groups. Leave those as they were fitted; or write the site as a deviation from its mean; or "
            f"{BY_PREDICTIVE}."
        )


def _as_recorded(site: dict[str, Any]) -> Array:
    """Returns an observed site's value, with NaN in place of whatever stands in its masked entries."""
    counts = unmasked_entries(site["fn"])
    return site["value"] if counts.ndim == 0 else jnp.where(counts, site["value"], jnp.nan)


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
