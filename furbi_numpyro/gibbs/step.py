"""One step of a chain over a whole model, and what is kept of it. Both `fit` and `MCMC` go through these."""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions.transforms import biject_to

from furbi_numpyro.gibbs import recording
from furbi_numpyro.gibbs.by_site import complete_rows, sweep_sites
from furbi_numpyro.gibbs.coefficients import initial_directions, update_coefficients
from furbi_numpyro.gibbs.continuous import (
    InnerKernel,
    KernelUpdate,
    SliceUpdate,
    possible_kernel,
    slices_suffice,
    update_continuous,
)
from furbi_numpyro.gibbs.correlation import update_correlation
from furbi_numpyro.gibbs.discrete import update_discrete
from furbi_numpyro.gibbs.initialization import Place, Places, initial_execution, initial_state
from furbi_numpyro.gibbs.log_joint import Data, HeldSite, LogJoint
from furbi_numpyro.gibbs.noncentred import update_noncentred
from furbi_numpyro.gibbs.state import ChainState, Clock, Report, SiteState, count_moves
from furbi_numpyro.gibbs.step_state import StepModel, StepState, StepUpdate
from furbi_numpyro.gibbs.summed_labels import update_with_labels
from furbi_numpyro.gibbs.sweep import Update
from furbi_numpyro.internals.devices import full_precision
from furbi_numpyro.internals.numpyro_stack import with_handler_lock
from furbi_numpyro.numerics.special import all_finite
from furbi_numpyro.numerics.streams import RandomStream, split_seed
from furbi_numpyro.posterior.assembly import Record, measure_sites
from furbi_numpyro.prior.weights.law import Representation
from furbi_numpyro.sites.model.call import Values
from furbi_numpyro.sites.model.info import ModelInfo
from furbi_numpyro.sites.model.structure import Structure, structure_of
from furbi_numpyro.sites.site import Site


def step_updates(*own_moves: StepUpdate) -> tuple[StepUpdate, ...]:
    """Lists the updates of a step, in order. Each does nothing in a model that has no sites of its kind."""
    return (
        update_with_labels,  # a discrete site, the labels | weights
        complete_rows,  # missing entries, values in intervals | atoms, labels
        *own_moves,  # the sites that are marked with `OWN_MOVE`
        update_continuous,  # continuous sites | partitions, u, occupied atoms
        update_coefficients,  # coefficients, the atoms' common level | partitions
        update_noncentred,  # a base's parameters, the atoms of small clusters | partitions
        update_correlation,  # a base's correlation, hyper-ties, the labels | weights
        update_discrete,  # each discrete site | partitions, u, occupied atoms
        sweep_sites,  # each FuRBI site's partition and measure | all the rest
    )


class Sampler(NamedTuple):
    """A choice of sampler, with the arguments of its kernel.

    Attributes:
        updates: Those of the sweep of each FuRBI site.
        representation: How it represents the weights.
        step: The updates of a whole step.
        target_accept_prob: That of NUTS, where NUTS is chosen for want of an `inner_kernel`.
    """

    name: str
    updates: tuple[Update, ...]
    representation: Representation
    truncation: int | None = None
    inner_kernel: InnerKernel | None = None
    init_clusters: int | None = None
    step: tuple[StepUpdate, ...] = step_updates()
    target_accept_prob: float = 0.8

    def structure(self, datasets: list[ModelInfo], truncation: int | dict[str, int] | None = None) -> Structure:
        """Finds the structure of its chains on these data sets, at its own truncation unless another is given."""
        return structure_of(datasets, truncation or self.truncation, seated=self.representation == "urn")


class Chain:
    """A sampler bound to a model. Its methods are functions of a state and the data, to be jitted and vectorised."""

    def __init__(self, sampler: Sampler, info: ModelInfo, structure: Structure) -> None:
        self.sampler = sampler
        self.structure = structure
        self.joint = LogJoint(info, structure)
        self.inner = possible_kernel(self.joint, sampler.inner_kernel, sampler.target_accept_prob)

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
            name: start.sites[name].map_random(self._initial_state, stream, places.get(name))
            for name in self.structure.sites
        }
        values = start.values
        held = {name: HeldSite(state) for name, state in sites.items()}
        if self.inner is not None:
            held = self.joint.hold(stream, start, sites)
        free = {
            name: biject_to(start.trace[name]["fn"].support).inv(values[name]) for name in self.structure.continuous
        }
        tuning = self.continuous.init(stream, data, values, held, free, num_warmup)
        directions = initial_directions(self.joint, start, free, held)
        state = ChainState(rng_key, values, tuning, sites, jnp.int32(-1), directions)
        # Strong types give all the steps one signature.
        return jax.tree.map(lambda x: jnp.array(x, jnp.asarray(x).dtype), state)

    @with_handler_lock
    @full_precision()
    def step(self, state: ChainState, data: Data, clock: Clock) -> tuple[ChainState, Report]:
        """Applies the updates in turn, and returns the next state with what was found on the way."""
        rng_key, seed = split_seed(state.rng_key)
        stream = RandomStream(seed)
        sampler = self.sampler
        model = StepModel(self.joint, data, clock, sampler.updates, sampler.representation, self.continuous.update)
        current = StepState(
            values=state.values,
            free=getattr(state.tuning, self.continuous.field),
            held={name: HeldSite(site) for name, site in state.sites.items()},
            tuning=state.tuning,
            directions=state.directions,
            moves={},
            diverging=jnp.array(False),
            is_sound=jnp.array(True),
            swept={},
        )
        for update in sampler.step:
            current = update(stream, model, current)

        fails_now = (state.failed_at < 0) & ~(current.is_sound & all_finite(current.values))
        failed_at = jnp.where(fails_now, clock.iteration, state.failed_at).astype(jnp.int32)
        sites = {name: held.state for name, held in current.held.items()}
        tuning = current.tuning._replace(**{self.continuous.field: current.free})
        after = ChainState(rng_key, current.values, tuning, sites, failed_at, current.directions)
        return after, self._report(state.values, current)

    @full_precision()
    def record(self, state: ChainState, report: Report, data: Data, labelled: Collection[str]) -> dict[str, Record]:
        """Returns what is kept of a draw for each FuRBI site, with the labels of the `labelled` ones."""
        return recording.records(self.joint, state, report, data, labelled)

    def record_of(self, site: str, state: ChainState, report: Report, data: Data, *, labelled: bool) -> Record:
        """Returns the record of one FuRBI site, with the measures of any others."""
        others: dict[str, Array] = {}
        for name in sorted(report.measures.keys() - {site}):
            measure = report.measures[name]
            others |= measure_sites(name, measure.log_weights, measure.atoms, state.sites[name].counts.shape[-1])
            others[f"{name}_truncated_mass"] = measure.truncated_mass
        record = self.record(state, report, data, [site] if labelled else [])[site]
        return record._replace(other_draws=others or None)

    def _initial_state(self, stream: RandomStream, site: Site, place: Place | None) -> SiteState:
        return initial_state(stream, site, self.structure.sites[site.name].num_atoms, self.sampler.init_clusters, place)

    def _report(self, before: Values, end: StepState) -> Report:
        """Gives each FuRBI site the counts of its own moves, and those of the model's own sites."""
        after = recording.reported(self.joint, end.values)
        own = end.moves | {f"site_{name}": count_moves(value != before[name]) for name, value in after.items()}
        measures = {name: measure for name, (measure, _) in end.swept.items()}
        return Report(measures, {name: moves | own for name, (_, moves) in end.swept.items()}, end.diverging)
