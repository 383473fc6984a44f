"""The updates of a step that go through the FuRBI sites in turn."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from furbi_numpyro.gibbs.atom_updates import AtomModel, NonConjugateAtoms, atom_model
from furbi_numpyro.gibbs.coupled_effects import CoupledEffects
from furbi_numpyro.gibbs.effort import Problem, effort_for
from furbi_numpyro.gibbs.log_joint import HeldSite
from furbi_numpyro.gibbs.state import Measure, MoveCounts, Partition, SiteState
from furbi_numpyro.gibbs.step_state import StepModel, StepState
from furbi_numpyro.gibbs.sweep import SiteModel, run_sweep
from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics.special import all_finite, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.sites.model.call import any_atom
from furbi_numpyro.sites.model.effect_likelihood import Downstream, EffectLikelihood
from furbi_numpyro.sites.site import Site


def complete_rows(stream: RandomStream, model: StepModel, state: StepState) -> StepState:
    """Draws the missing entries that are needed and the values in intervals, on which the later updates condition."""
    execution = model.execute(state)
    held = model.joint.hold(stream, execution, {name: site.state for name, site in state.held.items()})
    # From a point with no density every proposal may be refused, and the sites would stay finite but never move.
    has_density = all_finite([materialize(term.sum()) for term in execution.log_terms().values()])
    may_lack_density = model.clock.iteration <= model.clock.num_warmup
    return state._replace(held=held, is_sound=state.is_sound & (may_lack_density | has_density))


def sweep_sites(stream: RandomStream, model: StepModel, state: StepState) -> StepState:
    """Sweeps each FuRBI site given the model's own sites and the other FuRBI sites, which draws its measure."""
    for name in model.joint.structure.sites:
        state = _sweep(stream, model, state, name)
    return state


def _sweep(stream: RandomStream, model: StepModel, state: StepState, name: str) -> StepState:
    site = model.execute(state).sites[name]
    joint = model.joint
    given = name, model.data, state.values, state.held
    is_sound = state.is_sound
    if joint.structure.sites[name].is_coupled:
        atoms_of = partial(_coupled_atoms, partial(joint.collapsed_downstream_of, *given))
    elif site.is_latent:
        likelihood = EffectLikelihood(partial(joint.downstream_of, *given), any_atom(site), 1 + len(site.plate_shape))
        atoms_of = partial(_atoms_of_effect, likelihood)
        is_sound &= likelihood.is_separable
    else:
        atoms_of = partial(_atoms_of_rows, joint.structure.sites[name].most_missing)
    sweep = partial(_sweep_of_entry, model, atoms_of)
    new, measure, moves, is_entry_sound = site.map_random(sweep, stream, state.held[name])
    if site.plate_shape:
        moves = {move: counts.sum(0) for move, counts in moves.items()}
    return state._replace(
        held=state.held | {name: HeldSite(new)},
        is_sound=is_sound & is_entry_sound.all(),
        swept=state.swept | {name: (measure, moves)},
    )


def _sweep_of_entry(
    model: StepModel, atoms_of: Callable[[Site, HeldSite], AtomModel], stream: RandomStream, site: Site, held: HeldSite
) -> tuple[SiteState, Measure, MoveCounts, Bool[Array, ""]]:
    old = held.state
    atoms = atoms_of(site, held)
    start = Partition(old.labels, old.counts, old.latent, atoms.clusters(old, held.statistics))
    new, measure, moves = run_sweep(stream, model.sweep, _site_model(model, site, atoms), start)
    new = new._replace(rows=old.rows if new.rows is None else site.plus_offset(new.rows))
    return new, measure, moves, _is_sound(new, measure)


def _atoms_of_rows(most_missing: int | None, site: Site, held: HeldSite) -> AtomModel:
    return atom_model(site, most_missing, held.filled)


def _atoms_of_effect(likelihood: EffectLikelihood, site: Site, held: HeldSite) -> AtomModel:
    def of_entry(values: Float[Array, "rows *atom"]) -> Float[Array, " rows"]:
        return likelihood(values) if site.entry is None else site.entry.of(likelihood(site.entry.among_all(values)))

    return NonConjugateAtoms(site.sampled_base, jnp.asarray(site.group), of_entry)


def _coupled_atoms(downstream: Downstream, site: Site, held: HeldSite) -> AtomModel:
    return CoupledEffects(site.sampled_base, jnp.asarray(site.group), downstream)


def _site_model(model: StepModel, site: Site, atoms: AtomModel) -> SiteModel:
    structure = model.joint.structure.sites[site.name]
    problem = Problem(
        num_rows=len(site.group),
        num_entries=jnp.size(site.group if site.obs is None else site.obs),
        num_atoms=structure.num_atoms,
        is_conjugate=atoms.draws_exactly,
        relabels=atoms.relabels,
        fills=atoms.fills,
        has_tally=atoms.tallied is not None,
        needs_splits=atoms.needs_splits,
        overlap=atoms.overlap,
        has_residuals=bool(model.joint.dependencies[f"{site.name} (rows)"]),
        has_wide_intervals=structure.has_wide_intervals,
        is_coupled=structure.is_coupled,
    )
    law = site.prior.weights
    representation = law.cheapest_representation if model.representation == "urn" else model.representation
    bounds = site.residual_bounds if structure.has_wide_intervals else None
    return SiteModel(law, atoms, representation, model.clock, effort_for(problem), bounds)


def _is_sound(state: SiteState, measure: Measure) -> Bool[Array, ""]:
    # A row that no atom explains has a negative label, and is then missing from the counts.
    has_every_row = state.counts.astype(jnp.int32).sum() == len(state.labels)
    atoms_are_finite = all_finite(select(state.counts.sum(1) > 0, measure.atoms[: len(state.counts)], 0.0))
    return has_every_row & atoms_are_finite & ~jnp.isnan(measure.log_weights).any()
