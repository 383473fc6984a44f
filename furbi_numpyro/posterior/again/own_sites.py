"""Which latent sites belong to single units, read from what depends on what.

A *unit* is a row of the FuRBI site. A site is the units' *own* if each of its entries bears on at most one of them,
directly or through other such sites. Its draws describe the fitted units, so a new or left-out unit must not use them.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float, Int

from furbi_numpyro.internals.dependence import Span, unit_dependence
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.posterior.again.at_draws import ModelAtDraws, Setters
from furbi_numpyro.prior.atoms.likelihood import without_events
from furbi_numpyro.sites.model.call import Execution, Values, any_atom

# This stands for the unit of an entry or a term that bears on none.
NO_UNIT = -1
# This stands for that of a term which joins the entries of several units.
SEVERAL = -2

Units = Int[np.ndarray, "..."]
Spans = dict[str, Span]


class OwnSites(NamedTuple):
    """The units' own sites. The units are counted through the entries of any plate of measures.

    Attributes:
        units: For each such site, the unit of each of its entries.
        of_terms: The unit of each term of the log density.
        children: For each such site, the other terms that depend on it.
        joined: The sites that have an entry for each unit, but whose entries cannot be taken a unit at a time.
    """

    units: dict[str, Units]
    of_terms: dict[str, Units]
    children: dict[str, list[str]]
    joined: frozenset[str]


def terms_by_entry(
    model: ModelAtDraws, draw: Values, atoms: Float[Array, "*entries_rows_atom"], setters: Setters
) -> tuple[Execution, Terms]:
    """Runs the model with the site's rows on these atoms, and sums no term that has independent entries."""
    execution = model.execute(draw, {**setters, model.site: lambda _: atoms})
    terms = execution.reached_terms(lambda site: atoms if site.name == model.site else any_atom(site))
    for name in execution.values:
        site = execution.trace[name]
        if site["scale"] is None:
            terms[name] = without_events(site["fn"]).log_prob(site["value"])
    return execution, terms


def find_own_sites(model: ModelAtDraws, draw: Values, *, across_entries: bool) -> OwnSites:
    """Follows the dependence from the units to the terms, from those to the sites' entries, and back, until it ends.

    With `across_entries`, the rows that have one place in the entries of a plate of measures count as one unit.
    """
    execution = model.execute(draw)
    effects = [name for name, site in execution.sites.items() if site.is_latent and name != model.site]
    shapes = {name: np.shape(draw[name]) for name in (*execution.values, *effects)}
    # An entry's neighbours in memory should be its own unit's, so each axis in turn is put first.
    layouts = [(name, axis) for name, shape in shapes.items() for axis, size in enumerate(shape) if size > 1]
    site = execution.sites[model.site]
    if not layouts or any_atom(site).shape[0] < 2:
        return OwnSites({}, {}, {}, frozenset())
    of_units, by_layout = jax.device_get(jax.jit(lambda draw: _spans(model, draw, any_atom(site), layouts))(draw))
    start = {
        key: np.where(span.first < span.last, SEVERAL, np.maximum(span.last, NO_UNIT)) for key, span in of_units.items()
    }
    if across_entries:
        start = {key: np.where(units >= 0, units % site.group.shape[-1], units) for key, units in start.items()}
    candidates = dict(zip(layouts, by_layout, strict=True))
    of_entries, of_terms = _closure(start, candidates, {name: int(np.prod(shape)) for name, shape in shapes.items()})

    units = {}
    children = {}
    joined = _in_plate_of_units(execution, model.site) & shapes.keys() - {name for name, _ in of_entries}
    for (name, axis), flat in of_entries.items():
        shape = shapes[name]
        units[name] = np.moveaxis(flat.reshape(shape[axis], *np.delete(shape, axis)), 0, axis)
        by_term = {key: _units_of_terms(flat, span) for key, span in candidates[name, axis].items()}
        reached = [key for key, each in by_term.items() if (each != NO_UNIT).any()]
        children[name] = [key for key in reached if key != name]
        if any((of_terms[key] == SEVERAL).any() for key in reached) or (name in effects and site.plate_shape):
            joined.add(name)
    return OwnSites(units, of_terms, children, frozenset(joined))


def refuse_joined(what: str, names: Iterable[str], remedy: str) -> None:
    """Raises if any of the units' sites are named as joined."""
    if names := sorted(names):
        raise ValueError(
            f"{what} must draw a unit's own entry of the latent site {names[0]!r} afresh, but the model joins those "
            f"entries, in their prior or where it uses them. Declare them as independent, or {remedy}."
        )


def _spans(
    model: ModelAtDraws, draw: Values, atoms: Array, layouts: list[tuple[str, int]]
) -> tuple[Spans, list[Spans]]:
    """Finds on which units each term depends, and on which entries of each site in each of its layouts."""
    site = model.execute(draw).sites[model.site]
    rows_shape = site.plate_shape + site.group.shape[-1:]

    def of_units(flat: Array) -> Terms:
        _, terms = terms_by_entry(model, draw, flat.reshape(atoms.shape), {})
        if (key := f"{model.site} (weights)") in terms:
            # The weights that the model computes for a row are that row's, though its atom does not enter them.
            terms[key] += flat.reshape(*rows_shape, -1)[..., :1]
        return terms

    def of_entries(name: str, axis: int) -> Any:
        moved = jnp.moveaxis(draw[name], axis, 0)

        def terms(flat: Array) -> Terms:
            return terms_by_entry(model, draw | {name: jnp.moveaxis(flat.reshape(moved.shape), 0, axis)}, atoms, {})[1]

        return unit_dependence(terms, moved.ravel())

    spans = [unit_dependence(of_units, atoms.reshape(-1, *atoms.shape[len(rows_shape) :]))]
    spans += [of_entries(*layout) for layout in layouts]
    first, *others = ({key: span for key, span in each.items() if span is not None} for each in spans)
    return first, others


def _closure(
    start: dict[str, Units], candidates: dict[tuple[str, int], Spans], sizes: dict[str, int]
) -> tuple[dict[tuple[str, int], Units], dict[str, Units]]:
    """Returns the units of the own sites' entries, in the layout that shows them, and those of the terms."""
    of_terms = dict(start)
    of_entries: dict[tuple[str, int], Units] = {}
    is_growing = True
    while is_growing:
        is_growing = False
        for layout, spans in candidates.items():
            if layout not in of_entries and any(name == layout[0] for name, _ in of_entries):
                continue
            units = _units_of_entries(of_terms, spans, sizes[layout[0]])
            if units is None and layout in of_entries:
                # The site has turned out to be common, so all that followed from it is undone.
                return _closure(start, {key: each for key, each in candidates.items() if key != layout}, sizes)
            if units is None or (units >= 0).sum() <= (of_entries.get(layout, np.array(NO_UNIT)) >= 0).sum():
                continue
            of_entries[layout] = units
            is_growing = True
            for key, span in spans.items():
                new = _units_of_terms(units, span)
                old = of_terms.get(key, new)
                of_terms[key] = np.where((old == NO_UNIT) | (old == new), new, np.where(new == NO_UNIT, old, SEVERAL))
    return of_entries, of_terms


def _units_of_entries(of_terms: dict[str, Units], spans: Spans, size: int) -> Units | None:
    """Gives each entry the unit of the terms that depend on it; None if some entry has those of two units."""
    triples = [np.zeros((0, 3), int)]
    for key in of_terms.keys() & spans.keys():
        unit, first, last = np.broadcast_arrays(of_terms[key], *spans[key])
        triples.append(np.stack([first, last, unit], -1)[(unit >= 0) & (first <= last)])
    first, last, unit = np.concatenate(triples).T
    order = np.argsort(first, kind="stable")
    first, last, unit = first[order], last[order], unit[order]
    # Spans that overlap form a run, which must be of one unit.
    reach = np.maximum.accumulate(last)
    continues = first[1:] <= reach[:-1]
    if (continues & (unit[1:] != unit[:-1])).any():
        return None
    if not len(first):
        return np.full(size, NO_UNIT)
    place = np.searchsorted(first, np.arange(size), "right") - 1
    return np.where((place >= 0) & (reach[place] >= np.arange(size)), unit[place], NO_UNIT)


def _units_of_terms(units: Units, span: Span) -> Units:
    """Gives each term the one unit of the entries in its span."""
    owned = np.flatnonzero(units >= 0)
    run = np.cumsum(np.diff(units[owned], prepend=NO_UNIT) != 0)
    first = np.searchsorted(owned, span.first)
    last = np.searchsorted(owned, span.last, "right") - 1
    at_first = np.minimum(first, len(owned) - 1)
    return np.where(first > last, NO_UNIT, np.where(run[at_first] == run[last], units[owned[last]], SEVERAL))


def _in_plate_of_units(execution: Execution, name: str) -> set[str]:
    """Names the sites that the model declares under the plate over a random effect's units."""
    handlers = execution.origins[name].handlers if execution.sites[name].is_latent else []
    plates = {each.name for each in handlers if isinstance(each, numpyro.plate) and each.dim == -1}
    return {
        key
        for key in execution.values
        if any(frame.name in plates for frame in execution.trace[key]["cond_indep_stack"])
    }
