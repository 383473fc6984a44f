"""One step of a chain over a whole model, and what is kept of it. Both `fit` and `MCMC` go through these."""

from collections.abc import Collection
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool
from numpyro.distributions.transforms import biject_to

from furbi_numpyro.atoms.likelihood import of_rows
from furbi_numpyro.atoms.normal.intervals import log_marginals
from furbi_numpyro.infer.gibbs.atom_updates import NonConjugateAtoms, atom_model
from furbi_numpyro.infer.gibbs.centres import update_centres
from furbi_numpyro.infer.gibbs.coefficients import initial_directions, update_coefficients
from furbi_numpyro.infer.gibbs.initialization import Places, initial_execution, initial_state
from furbi_numpyro.infer.gibbs.log_joint import Data, Held, HeldSite, LogJoint
from furbi_numpyro.infer.gibbs.noncentred import base_parameters, update_noncentred
from furbi_numpyro.infer.gibbs.parameters import (
    InnerKernel,
    KernelUpdate,
    SliceUpdate,
    possible_kernel,
    slices_suffice,
    update_discrete,
)
from furbi_numpyro.infer.gibbs.state import (
    ChainState,
    Clock,
    Measure,
    MoveCounts,
    Partition,
    Record,
    Report,
    SiteState,
    count_moves,
    measure_sites,
)
from furbi_numpyro.infer.gibbs.summed_labels import update_with_labels
from furbi_numpyro.infer.gibbs.sweep import SiteModel, Update, run_sweep
from furbi_numpyro.infer.model.call import Execution, Values, any_atom, site_log_prob
from furbi_numpyro.infer.model.effects import EffectLikelihood
from furbi_numpyro.infer.model.info import ModelInfo
from furbi_numpyro.infer.model.structure import Structure, structure_of
from furbi_numpyro.internals.devices import full_precision
from furbi_numpyro.internals.numpyro_stack import with_handler_lock
from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.passes import count_rows, thin_rows
from furbi_numpyro.numerics.special import all_finite, select
from furbi_numpyro.numerics.streams import RandomStream, split_seed
from furbi_numpyro.sites import Site
from furbi_numpyro.weights.law import Representation


class Sampler(NamedTuple):
    """A choice of sampler: its name, its sweep, how it represents the weights, and the arguments of its kernel."""

    name: str
    updates: tuple[Update, ...]
    representation: Representation
    truncation: int | None = None
    inner_kernel: InnerKernel | None = None
    init_clusters: int | None = None

    def structure(self, datasets: list[ModelInfo], truncation: int | dict[str, int] | None = None) -> Structure:
        """Finds the structure of its chains on these data sets, at its own truncation unless another is given."""
        return structure_of(datasets, truncation or self.truncation, seated=self.representation == "urn")


class Chain:
    """A sampler bound to a model. Its methods are functions of a state and the data, to be jitted and vectorised."""

    def __init__(self, sampler: Sampler, info: ModelInfo, structure: Structure) -> None:
        self.sampler, self.structure, self.joint = sampler, structure, LogJoint(info, structure)
        self.inner = possible_kernel(self.joint, sampler.inner_kernel)

    @cached_property
    def continuous(self) -> SliceUpdate | KernelUpdate:
        """The update of the continuous sites. Choosing it traces the model, which a kept program is spared."""
        if self.inner is None or (self.sampler.inner_kernel is None and slices_suffice(self.joint)):
            return SliceUpdate(self.joint)
        return self.inner

    @with_handler_lock
    @full_precision()
    def init(
        self, rng_key: Array, data: Data, places: Places, num_warmup: int, free: Values | None = None
    ) -> ChainState:
        """Returns a first state, from `ranked_places` and any `free`, unconstrained, values of continuous sites."""
        rng_key, seed = split_seed(rng_key)
        stream = RandomStream(seed, block=256)
        start = initial_execution(stream, self.joint, data, free)
        sites = {
            name: initial_state(stream, start.sites[name], site.num_atoms, self.sampler.init_clusters, places.get(name))
            for name, site in self.structure.sites.items()
        }
        values, held = start.values, {name: HeldSite(state) for name, state in sites.items()}
        if self.inner is not None:
            held = self.joint.hold(stream, start, sites)
        free = {
            name: biject_to(start.trace[name]["fn"].support).inv(values[name]) for name in self.structure.continuous
        }
        tuning = self.continuous.init(stream, data, values, held, free, num_warmup)
        state = ChainState(rng_key, values, tuning, sites, jnp.int32(-1), initial_directions(self.joint, start, held))
        # With strong types, all the steps have one signature.
        return jax.tree.map(lambda x: jnp.array(x, jnp.asarray(x).dtype), state)

    @with_handler_lock
    @full_precision()
    def step(self, state: ChainState, data: Data, clock: Clock) -> tuple[ChainState, Report]:
        """Moves discrete sites with the labels, updates the model's sites by kind, and sweeps each FuRBI site."""
        rng_key, seed = split_seed(state.rng_key)
        stream = RandomStream(seed)
        values, sites = update_with_labels(
            stream, self.joint, data, state.values, state.sites, self.sampler.representation
        )
        before = self.joint.execute(data, values, {name: HeldSite(site) for name, site in sites.items()})
        held = self.joint.hold(stream, before, sites)

        if self.structure.centres:
            values = update_centres(stream, self.joint, data, values, held)
        values, tuning, diverging = self.continuous.update(stream, data, values, held, state.tuning, clock)
        directions, changes = state.directions, {}
        if directions is not None:
            values, held, directions, changes["coefficients"] = update_coefficients(
                stream, self.joint, data, values, held, directions, clock
            )
        if base_parameters(self.joint):
            values, held = update_noncentred(stream, self.joint, data, values, held)
        for name in self.structure.discrete:
            values = values | {name: update_discrete(stream, self.joint, name, data, values, held)}
        changes |= {f"site_{name}": count_moves(values[name] != state.values[name]) for name in self._kept(values)}

        measures, moves, sound = {}, {}, all_finite(values)
        for name in self.structure.sites:
            site, measures[name], counted, finite = self._sweep(stream, name, data, values, held, clock)
            held[name], moves[name], sound = HeldSite(site), counted | changes, sound & finite

        # From a point with no density every proposal may be refused, and the sites would stay finite but never move.
        sound &= (clock.iteration <= clock.num_warmup) | all_finite(
            [materialize(x.sum()) for x in before.log_terms().values()]
        )
        failed_at = jnp.where((state.failed_at < 0) & ~sound, clock.iteration, state.failed_at).astype(jnp.int32)
        sites = {name: each.state for name, each in held.items()}
        return ChainState(rng_key, values, tuning, sites, failed_at, directions), Report(measures, moves, diverging)

    @full_precision()
    def record(self, state: ChainState, report: Report, data: Data, labelled: Collection[str]) -> dict[str, Record]:
        """Returns what is kept of a draw for each FuRBI site, with the labels of the `labelled` ones."""
        effects = {}

        def effect(name: str, group: Array) -> Array:
            effects[name] = of_rows(report.measures[name].atoms, state.sites[name].labels, group)
            return effects[name]

        execution = self.joint.call.execute(data, lambda site: effect(site.name, site.group), state.values)
        samples = jax.tree.map(jnp.asarray, self._kept(state.values) | execution.deterministic() | effects)
        log_likelihood = _log_likelihood(execution, state, report)
        # The sites affect one another, so each answers for the worst truncation.
        error, records = jnp.stack([each.truncation_error for each in report.measures.values()]).max(), {}
        for name, (log_weights, atoms, mass, _) in report.measures.items():
            (labels, counts, *_), observed, size = state.sites[name], execution.sites[name].observed, len(atoms)
            sizes = counts.sum(1) if observed is None else count_rows(jnp.where(observed, labels, size), size)
            kept = labels.astype(jnp.int8 if size <= 128 else jnp.int16 if size <= 2**15 else jnp.int32)
            partition = kept if name in labelled else None, (sizes > 0).sum(dtype=jnp.int32)
            entropy = jax.scipy.special.entr(sizes / sizes.sum()).sum()
            diagnostics = mass, error, report.diverging, report.moves[name], entropy, log_likelihood
            records[name] = Record(samples, log_weights, atoms, *partition, *diagnostics)
        return records

    def record_of(self, site: str, state: ChainState, report: Report, data: Data, *, labelled: bool) -> Record:
        """Returns the record of one FuRBI site, with the measures of any others."""
        others: dict[str, Array] = {}
        for name in sorted(report.measures.keys() - {site}):
            others |= measure_sites(name, *report.measures[name][:2], state.sites[name].counts.shape[1])
        return self.record(state, report, data, [site] * labelled)[site]._replace(other_draws=others or None)

    def _kept(self, values: Values) -> Values:
        """Leaves out the groups' centres, which are no answer to any question: the groups' means are."""
        return {name: value for name, value in values.items() if name not in self.structure.centres}

    def _sweep(
        self, stream: RandomStream, name: str, data: Data, values: Values, held: Held, clock: Clock
    ) -> tuple[SiteState, Measure, MoveCounts, Bool[Array, ""]]:
        """Sweeps one FuRBI site, and also says whether the result is sound."""
        site, (state, filled, statistics) = self.joint.execute(data, values, held).sites[name], held[name]
        residuals, sound = bool(self.joint.dependencies[f"{name} (rows)"]), jnp.array(True)
        atoms = atom_model(site, self.structure.sites[name].most_missing, filled, residuals=residuals)
        if site.is_latent:
            likelihood = EffectLikelihood(partial(self.joint.downstream_of, name, data, values, held), any_atom(site))
            atoms, sound = NonConjugateAtoms(site.base, atoms.group, likelihood), likelihood.is_separable
        law, wanted = site.prior.weights, self.sampler.representation
        bounds = as_floats(site.bounds) if self.structure.sites[name].has_wide_intervals else None
        model = SiteModel(law, atoms, law.cheapest_representation if wanted == "urn" else wanted, clock, bounds)
        start = Partition(state.labels, state.counts, state.latent, atoms.clusters(state, statistics))
        state, measure, moves = run_sweep(stream, self.sampler.updates, model, start)

        # A row that no atom explains has a negative label, and is then missing from the counts.
        sound &= state.counts.astype(jnp.int32).sum() == len(state.labels)
        sound &= all_finite(select(state.counts.sum(1) > 0, measure.atoms, 0.0)) & ~jnp.isnan(measure.log_weights).any()
        rows = held[name].state.rows if state.rows is None else state.rows
        return state._replace(rows=rows), measure, moves, sound


def _log_likelihood(execution: Execution, state: ChainState, report: Report) -> Array:
    """Evaluates all the observations given their atoms. Very many rows of a mixture are estimated from a fixed few."""
    observed = (site for site in execution.trace.values() if site["type"] == "sample" and site["is_observed"])
    total = sum((site_log_prob(site, site["value"]).sum() for site in observed), jnp.zeros(()))
    for name, site in execution.sites.items():
        if site.has_likelihood:
            total += len(site.group) * _of_rows(site, report.measures[name].atoms, state.sites[name].labels).mean()
    return total


def _of_rows(site: Site, atoms: Array, labels: Array) -> Array:
    """An interval counts by its own probability, since the joint one would have to be simulated."""
    rows = site.rows()
    if rows.likelihood.takes_any_rows:
        rows, labels = rows.thinned(), thin_rows(labels)
    values = of_rows(atoms, labels, rows.group)
    if site.bounds is None:
        return rows.log_prob(values)
    bounds = thin_rows(as_floats(site.bounds))
    wide = (bounds[..., 0] < bounds[..., 1]) & ~jnp.isnan(rows.obs)
    of_intervals = jnp.where(wide, log_marginals(rows.likelihood, values, bounds), 0.0).reshape(len(values), -1).sum(1)
    return rows._replace(obs=jnp.where(wide, jnp.nan, rows.obs)).log_prob(values) + of_intervals
