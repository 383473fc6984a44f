"""The joint density of a model's own sites and its partitions, and which of those sites each term depends on."""

from collections.abc import Iterable, Set
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.ops.provenance import eval_provenance

from furbi_numpyro.gibbs.atom_updates import AtomModel, NonConjugateAtoms, atom_model
from furbi_numpyro.gibbs.state import SiteState
from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import Statistics
from furbi_numpyro.prior.atoms.coupling import couplings_in
from furbi_numpyro.prior.atoms.likelihood import Obs, impossible_unless_finite, of_rows
from furbi_numpyro.prior.atoms.normal.intervals import redraw_within
from furbi_numpyro.sites.model.call import Execution, LatentValues, Values, any_atom
from furbi_numpyro.sites.model.info import ModelInfo
from furbi_numpyro.sites.model.masked_entries import with_pseudo_priors
from furbi_numpyro.sites.model.structure import Structure
from furbi_numpyro.sites.site import Site

Data = list[Any]


class HeldSite(NamedTuple):
    """What the updates of the model's own sites hold fixed of one FuRBI site.

    Attributes:
        filled: The rows with their missing entries drawn, if the site's atom model asks for that.
        statistics: The sufficient statistics of conjugate clusters, if their rows depend on no latent site.
    """

    state: SiteState
    filled: Obs | None = None
    statistics: Statistics | None = None


Held = dict[str, HeldSite]


class LogJoint:
    """The density, with the weights, the empty atoms and conjugate atoms integrated out. The data stay arguments."""

    def __init__(self, info: ModelInfo, structure: Structure) -> None:
        self.call = info.call
        self.structure = structure
        effects = {name: site for name, site in info.centre.sites.items() if site.is_latent}
        self.effects = frozenset(effects)
        self._shapes = jax.eval_shape(
            lambda: (info.data, info.centre.values, {name: any_atom(site) for name, site in effects.items()})
        )

    def execute(self, data: Data, values: Values, held: Held, free: Values | None = None) -> Execution:
        """Runs the model with its own sites at `free`, in the unconstrained space, or else at `values`."""
        execution = self.call.execute(data, effects_of(held), values, free)
        return _with_latent_rows(with_pseudo_priors(execution, self.structure.padded, free or {}), held)

    def hold(self, stream: RandomStream, execution: Execution, states: dict[str, SiteState]) -> Held:
        """Draws the missing entries that are needed and the values in intervals, given the atoms and the other entries.

        It also summarises the rows, if they are fixed.
        """
        return {name: site.map_random(self._held, stream, states[name]) for name, site in execution.sites.items()}

    def _held(self, stream: RandomStream, site: Site, state: SiteState) -> HeldSite:
        filled = atom_model(site, self.structure.sites[site.name].most_missing).fill(stream, state)
        if site.bounds is not None:
            rows = site.rows() if filled is None else site.rows().completed(filled)
            atoms = site.sampled_base.project(state.atoms)
            residuals = redraw_within(stream, rows, atoms, state.labels, site.residual_bounds)
            state = state._replace(rows=site.plus_offset(residuals))
            site = site.at(state.rows)
            filled = None if filled is None else residuals
        statistics = None if self.dependencies[f"{site.name} (rows)"] else atom_model(site, 0, filled).summarize(state)
        return HeldSite(state, filled, statistics)

    def terms_of(self, names: list[str], data: Data, values: Values, held: Held, free: Values | None = None) -> Terms:
        """Returns the terms that depend on some of the model's own sites. The compiler drops the work on the others."""
        terms = collapsed_terms(self.execute(data, values, held, free), held)
        return self.reached(terms, set(names), ())

    def downstream_of(self, name: str, data: Data, values: Values, held: Held, effect: Array) -> Terms:
        """Returns all the terms that a random effect can reach, at these values and with the other atoms fixed."""
        execution = self._with_effect(name, data, values, held, effect)
        terms = own_terms(execution)
        for site in _with_latent_rows(execution, held).sites.values():
            if site.name != name:
                terms |= site.map(_terms_given_atoms, held[site.name].state)
        return terms

    def collapsed_downstream_of(self, name: str, data: Data, values: Values, held: Held, effect: Array) -> Terms:
        """Does as `downstream_of`, with the other sites' conjugate atoms integrated out."""
        terms = collapsed_terms(self._with_effect(name, data, values, held, effect), held)
        return self.reached(terms, {name}, ())

    def _with_effect(self, name: str, data: Data, values: Values, held: Held, effect: Array) -> Execution:
        others = effects_of(held)
        return self.call.execute(data, lambda site: effect if site.name == name else others(site), values)

    @cached_property
    def dependencies(self) -> dict[str, frozenset[str]]:
        """The latent sites on which each term depends, and, under "y (rows)", those on which a site's statistics do."""
        data, values, effects = self._shapes

        def everything(_furbi_data: Data, **inputs: Array) -> Terms:
            execution = self.call.execute(_furbi_data, lambda site: inputs[site.name], inputs)
            blank = {name: HeldSite(site.map(self._blank)) for name, site in execution.sites.items()}
            terms = collapsed_terms(execution, blank)
            for name, site in execution.sites.items():
                by_row = site.map(lambda x: (x.offset, x.rows().parameters_by_row)) if site.has_likelihood else None
                rows = site.obs, site.observed, by_row
                terms[f"{name} (rows)"] = sum(map(jnp.sum, jax.tree.leaves(rows)), jnp.zeros(()))
                terms[f"{name} (group)"] = jnp.asarray(site.group)
                if site.pins_atoms:
                    terms[f"{name} (observed atoms)"] = terms[f"{name} (rows)"]
                if site.bounds is not None:
                    terms[f"{name} (intervals)"] = jnp.asarray(site.bounds)
            return terms

        def constrained(_furbi_data: Data, **inputs: Array) -> Values:
            return self.call.execute(_furbi_data, any_atom, inputs, {name: inputs[name] for name in free}).values

        # A site whose support depends on another moves with that one while its unconstrained value is held fixed.
        free = {
            name: jax.ShapeDtypeStruct(shape, jnp.result_type(float))
            for name, shape in self.structure.continuous.items()
        }
        carriers = eval_provenance(constrained, _furbi_data=data, **(values | free))
        # A site that has a move of its own is as good as data to every other update.
        fixed = {"_furbi_data", *self.structure.own_moves}
        dependencies = {
            key: frozenset().union(*(carriers.get(name, {name}) for name in names)) - fixed
            for key, names in eval_provenance(everything, _furbi_data=data, **values, **effects).items()
        }
        for name in self.structure.sites:
            for part in ("group", "observed atoms", "intervals"):
                if causes := sorted(dependencies.get(f"{name} ({part})", ())):
                    raise ValueError(f"Site {name!r}: its {part} cannot depend on the latent site {causes[0]!r}.")
        return dependencies

    @cached_property
    def behind_priors(self) -> frozenset[str]:
        """The latent sites on which the weights' law or the base of some FuRBI site depends."""
        data, values, effects = self._shapes

        def priors(_furbi_data: Data, **inputs: Array) -> list[Any]:
            sites = self.call.execute(_furbi_data, lambda site: inputs[site.name], inputs).sites
            return jax.tree.leaves([site.prior for site in sites.values()])

        return frozenset().union(*eval_provenance(priors, _furbi_data=data, **values, **effects)) - {"_furbi_data"}

    @cached_property
    def behind_correlations(self) -> dict[str, frozenset[str]]:
        """For each mixture, the latent sites that enter its correlation, but not its mirror or its likelihood."""
        data, values, effects = self._shapes

        def of_site(site: Site) -> tuple[list[Array], list[Array]]:
            base = site.sampled_base
            of_rows = site.rows().log_probs(jnp.ones((1, *site.base.shape)))
            return jax.tree.leaves(couplings_in(base)), [*base.mirrored(jnp.ones((1, *base.shape))), of_rows]

        def parts(_furbi_data: Data, **inputs: Array) -> dict[str, Any]:
            sites = self.call.execute(_furbi_data, lambda site: inputs[site.name], inputs).sites
            return {name: of_site(site.first) for name, site in sites.items() if site.has_likelihood}

        found = eval_provenance(parts, _furbi_data=data, **values, **effects)
        return {name: frozenset().union(*entered).difference(*others) for name, (entered, others) in found.items()}

    @property
    def behind_rows(self) -> frozenset[str]:
        """The latent sites on which the likelihood of some FuRBI site's rows depends, or a term of a random effect."""
        own = {f"{name} ({part})" for name in self.structure.sites for part in ("rows", "clusters: rows")}
        reaching = (x for key, x in self.dependencies.items() if key in own or not x.isdisjoint(self.effects))
        return frozenset().union(*reaching)

    def moves_atoms(self, name: str) -> bool:
        """Tells whether a FuRBI site's atoms are neither integrated out nor observed."""
        return name in self.effects or f"{name} (clusters: rows)" in self.dependencies

    def reached(self, terms: Terms, latent: Set[str], moved: Iterable[str]) -> Terms:
        """Keeps the terms that depend on some `latent` sites, or on the atoms of the `moved` FuRBI sites."""
        prefixes = tuple(f"{name} (clusters: " for name in moved)
        return {
            key: x
            for key, x in terms.items()
            if key.startswith(prefixes) or latent & self.dependencies.get(key, latent)
        }

    def _blank(self, site: Site) -> SiteState:
        """Makes a state of the right shapes, whose values do not matter."""
        num_atoms = self.structure.sites[site.name].num_atoms
        counts = jnp.ones((num_atoms, site.prior.num_groups))
        labels = jnp.zeros(len(site.group), jnp.int32)
        atoms = jnp.ones((num_atoms, *site.sampled_base.shape))
        return SiteState(labels, counts, atoms, site.prior.weights.initial_latent(counts))


def effects_of(held: Held) -> LatentValues:
    """Gives each random effect its rows' values."""

    def values(site: Site, state: SiteState) -> Array:
        return materialize(of_rows(site.sampled_base.project(state.atoms), state.labels, site.group))

    return lambda site: site.map(values, held[site.name].state)


def own_terms(execution: Execution) -> Terms:
    """Returns the terms of the model's own sites, so that no update accepts a density that is NaN or infinite."""
    return jax.tree.map(impossible_unless_finite, execution.log_terms())


def collapsed_terms(execution: Execution, held: Held) -> Terms:
    """Returns the terms of the model's own sites, and for each FuRBI site those of its partition and its clusters."""
    terms = own_terms(execution)
    for name, site in _with_latent_rows(execution, held).sites.items():
        terms |= site.map(_collapsed_terms, held[name])
    return terms


def _with_latent_rows(execution: Execution, held: Held) -> Execution:
    return execution._replace(sites={name: site.at(held[name].state.rows) for name, site in execution.sites.items()})


def _collapsed_terms(site: Site, held: HeldSite) -> Terms:
    return _site_terms(site, atom_model(site, None, held.filled), held.state, held.statistics)


def _terms_given_atoms(site: Site, state: SiteState) -> Terms:
    log_prob = site.rows().log_prob if site.has_likelihood else None
    return _site_terms(site, NonConjugateAtoms(site.sampled_base, jnp.asarray(site.group), log_prob), state)


def _site_terms(site: Site, model: AtomModel, state: SiteState, statistics: Statistics | None = None) -> Terms:
    parts = {
        "weights": site.prior.weights.log_prob(state.counts, state.latent),
        "clusters": model.log_terms(model.clusters(state, statistics), state.labels, state.counts),
    }
    return {f"{site.name} ({part}: {name})": term for part, terms in parts.items() for name, term in terms.items()}
