"""Refuses the new arguments for which the fitted draws would give a wrong answer."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from furbi_numpyro.inputs.labels import find_labels
from furbi_numpyro.posterior.again.across_rows import Layout, Units, require_separate_rows, with_fitted_rows
from furbi_numpyro.posterior.again.arguments import Arguments
from furbi_numpyro.posterior.again.at_draws import ModelAtDraws, Setters
from furbi_numpyro.posterior.again.laws import first_difference, heaviest_atom, parameters_of_rows, signature
from furbi_numpyro.posterior.again.new_laws import (
    BY_PREDICTIVE,
    RowsOfNewUnits,
    observed_site,
    placeholders_for,
    shapes_of_sites,
)
from furbi_numpyro.posterior.again.own_sites import OwnSites
from furbi_numpyro.posterior.fitted_model import undefined_rows
from furbi_numpyro.prior.atoms.censoring import without_censoring, without_mask
from furbi_numpyro.sites.model import slips
from furbi_numpyro.sites.model.call import Execution, Values, any_atom
from furbi_numpyro.sites.site import Site


def require_no_evidence(own: OwnSites, fresh: set[str], execution: Execution, name: str) -> None:
    """Raises if the arguments give observations of the rows' own sites, which a draw from the prior would ignore."""
    for site in sorted(fresh):
        for child in own.children.get(site, ()):
            of_mixture = child in execution.sites and not np.isnan(np.asarray(execution.sites[child].obs, float)).all()
            if child != name and (of_mixture or execution.trace.get(child, {}).get("is_observed")):
                raise ValueError(
                    f"`at` draws each new unit's own {site!r} from its prior, and so would ignore what {child!r} says "
                    f"of it. Give None for {child!r}. To use it, fit again with the new rows and no responses."
                )


def _parameters(rows: RowsOfNewUnits, model: ModelAtDraws, execution: Execution, draw: Values) -> list[Any]:
    """Lists the parameters of the rows' laws in an execution, and the rows themselves."""
    site = model.own(execution)
    if rows.first_row is None:
        given = site.obs if site.bounds is None else site.bounds
        return [*parameters_of_rows(site, jnp.asarray(heaviest_atom(draw, model.site))), given]
    observed = execution.trace[rows.name]
    return jax.tree.leaves([without_censoring(without_mask(observed["fn"])), observed["value"]])


def require_no_slips(
    rows: RowsOfNewUnits, fitted: Execution, new: Execution, draw: Values, placeholders: Setters
) -> None:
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
        if name in shapes_of_sites(new)
    }

    def terms(point: Values) -> Any:
        execution = model.execute(point, {name: lambda _, name=name: point[name] for name in held})
        return _parameters(rows, model, execution, draw)[:-1]

    remedy = "Subtract one from codes that start at 1. For a code that was not fitted, fit with a spare entry."
    slips.require_valid_indices(terms, draw | slips.with_unequal_entries(held), list(shape[:1]), remedy)


def require_rows_as_fitted(
    model: ModelAtDraws, rows: RowsOfNewUnits, new: Arguments, draws: list[Values], units: Units
) -> None:
    fitted = model.execute(draws[0])
    site = model.own(fitted)
    known = site.prior.group_labels
    placeholders = placeholders_for(draws[0], {*rows.fresh, model.site})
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
        return Units(size, observed_site(other, draws[0], rows.name, placeholders)[1])

    plate_shape = fitted.sites[model.site].plate_shape
    lengths = {len(known), *plate_shape, *(size for shape in shapes_of_sites(fitted).values() for size in shape)}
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
