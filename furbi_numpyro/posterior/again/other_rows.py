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
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from furbi_numpyro.inputs.labels import find_labels
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.posterior.again.across_rows import Units
from furbi_numpyro.posterior.again.arguments import Arguments
from furbi_numpyro.posterior.again.at_draws import ModelAtDraws, Setters, over_draws, two_draws
from furbi_numpyro.posterior.again.new_checks import require_no_evidence, require_no_slips, require_rows_as_fitted
from furbi_numpyro.posterior.again.new_laws import (
    BY_PREDICTIVE,
    Codes,
    RowsOfNewUnits,
    observed_site,
    placeholders_for,
    shapes_of_sites,
)
from furbi_numpyro.posterior.again.own_sites import OwnSites, refuse_joined
from furbi_numpyro.posterior.fitted_model import OtherRows, Samples
from furbi_numpyro.prior.atoms.censoring import unmasked_entries
from furbi_numpyro.sites.model.call import Execution, Values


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
    placeholders = placeholders_for(draw, fresh | {model.site})
    execution = new.execute(draw, placeholders)
    site = new.own(execution)
    codes = {
        name: _fitted_codes(model, fitted, execution, name, draw) for name in fitted.sites.keys() & {*fresh, model.site}
    }
    rows = RowsOfNewUnits(new, model.site, {name: codes.get(name) for name in sorted(fresh)}, None)
    unit = np.arange(len(site.group))
    if is_effect:
        name, unit = observed_site(new, draw, observed, placeholders)
        first_row = np.zeros(len(site.group), int)
        first_row[unit] = np.arange(len(unit))
        rows = RowsOfNewUnits(new, name, rows.fresh, first_row)
    require_no_evidence(own, fresh, execution, rows.name)
    require_no_slips(rows, fitted, execution, draw, placeholders)
    require_rows_as_fitted(model, rows, arguments, draws, Units(len(site.group), unit))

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


def _own_sites_of_rows(model: ModelAtDraws, new: ModelAtDraws, own: OwnSites, draw: Values) -> set[str]:
    """Keeps the sites whose sizes follow the rows. Any other is indexed by them, though each entry had one row."""
    if not own.units:
        return set()
    placeholders = placeholders_for(draw, set(own.units))
    execution = new.execute(draw, placeholders)
    num_new = len(new.own(execution).group)
    shapes = shapes_of_sites(execution)
    of_few = _with_two_rows(model, draw, placeholders)

    def follows_rows(name: str) -> bool:
        shape = shapes.get(name, ())
        if shape != draw[name].shape:
            return all(size <= num_new or size in draw[name].shape for size in shape)
        return of_few is None or shapes_of_sites(of_few).get(name) != shape

    return set(filter(follows_rows, own.units))


def _with_two_rows(model: ModelAtDraws, draw: Values, setters: Setters) -> Execution | None:
    """Runs the model on two of its rows, to see which sizes follow them; None if its sizes are fixed in its code."""
    num_rows = len(model.own(model.execute(draw)).group)
    everything = placeholders_for(draw, {name for name in draw if not name.endswith(("_weights", "_atoms"))})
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


def _as_recorded(site: dict[str, Any]) -> Array:
    """Returns an observed site's value, with NaN in place of whatever stands in its masked entries."""
    counts = unmasked_entries(site["fn"])
    return site["value"] if counts.ndim == 0 else jnp.where(counts, site["value"], jnp.nan)
