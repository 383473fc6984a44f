"""What is kept of a step, for each FuRBI site."""

from collections.abc import Collection
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from furbi_numpyro.gibbs.log_joint import Data, LogJoint
from furbi_numpyro.gibbs.state import ChainState, Report, SiteState
from furbi_numpyro.numerics.passes import count_rows, thin_rows
from furbi_numpyro.posterior.assembly import Record
from furbi_numpyro.prior.atoms.likelihood import Atoms, of_rows
from furbi_numpyro.prior.atoms.normal.intervals import log_marginals
from furbi_numpyro.sites.model.call import Execution, Values, site_log_prob
from furbi_numpyro.sites.plates import AnySite
from furbi_numpyro.sites.site import Site


def records(
    joint: LogJoint, state: ChainState, report: Report, data: Data, labelled: Collection[str]
) -> dict[str, Record]:
    """Returns each FuRBI site's record, with the labels of the `labelled` ones."""
    effects = {}

    def effect(site: AnySite) -> Array:
        effects[site.name] = site.map(_values_of_rows, report.measures[site.name].atoms, state.sites[site.name].labels)
        return effects[site.name]

    execution = joint.call.execute(data, effect, state.values)
    samples = jax.tree.map(jnp.asarray, reported(joint, state.values) | execution.deterministic() | effects)
    log_likelihood = _log_likelihood(execution, state, report)

    def record(name: str) -> Record:
        measure = report.measures[name]
        sizes = execution.sites[name].map(_cluster_sizes, state.sites[name])
        shares = sizes / jnp.maximum(sizes.sum(-1, keepdims=True), 1)
        # The sites affect one another, so each answers for the truncation of the others too.
        errors = [other.truncation_error.mean() for key, other in report.measures.items() if key != name]
        return Record(
            samples=samples,
            log_weights=measure.log_weights,
            atoms=measure.atoms,
            labels=_narrowed(state.sites[name].labels, measure.log_weights.shape[-1]) if name in labelled else None,
            num_clusters=(sizes > 0).sum(-1, dtype=jnp.int32),
            truncated_mass=measure.truncated_mass,
            truncation_error=reduce(jnp.maximum, errors, measure.truncation_error),
            diverging=report.diverging,
            moves=report.moves[name],
            entropy=jax.scipy.special.entr(shares).sum(-1),
            log_likelihood=log_likelihood,
        )

    return {name: record(name) for name in report.measures}


def reported(joint: LogJoint, values: Values) -> Values:
    """Leaves out a built-in model's sites that have moves of their own, which are no answer to any question."""
    return {name: value for name, value in values.items() if name not in joint.structure.own_moves}


def _values_of_rows(site: Site, atoms: Atoms, labels: Int[Array, " rows"]) -> Float[Array, "rows *atom"]:
    return of_rows(atoms, labels, site.group)


def _cluster_sizes(site: Site, state: SiteState) -> Float[Array, " atoms"]:
    """Counts the rows on each atom, without those that a mask leaves out."""
    if site.observed is None:
        return state.counts.sum(1)
    num_atoms = len(state.counts)
    return count_rows(jnp.where(site.observed, state.labels, num_atoms), num_atoms)


def _narrowed(labels: Int[Array, " rows"], num_atoms: int) -> Int[Array, " rows"]:
    return labels.astype(jnp.int8 if num_atoms <= 128 else jnp.int16 if num_atoms <= 2**15 else jnp.int32)


def _log_likelihood(execution: Execution, state: ChainState, report: Report) -> Float[Array, ""]:
    """Evaluates all the observations given their atoms. Very many rows of a mixture are estimated from a fixed few."""
    observed = (site for site in execution.trace.values() if site["type"] == "sample" and site["is_observed"])
    total = sum((site_log_prob(site, site["value"]).sum() for site in observed), jnp.zeros(()))
    for name, site in execution.sites.items():
        if site.has_likelihood:
            of_some_rows = site.map(_of_rows, report.measures[name].atoms, state.sites[name].labels)
            total += state.sites[name].labels.size * of_some_rows.mean()
    return total


def _of_rows(site: Site, atoms: Atoms, labels: Int[Array, " rows"]) -> Float[Array, " thinned"]:
    """Evaluates rows under their own atoms. Each interval counts alone, since the joint law would need simulating."""
    rows = site.rows()
    if rows.likelihood.takes_any_rows:
        rows = rows.thinned()
        labels = thin_rows(labels)
    values = of_rows(atoms, labels, rows.group)
    if site.bounds is None:
        return rows.log_prob(values)
    bounds = thin_rows(site.residual_bounds)
    is_interval = (bounds[..., 0] < bounds[..., 1]) & ~jnp.isnan(rows.obs)
    of_intervals = jnp.where(is_interval, log_marginals(rows.likelihood, values, bounds), 0.0)
    of_points = rows._replace(obs=jnp.where(is_interval, jnp.nan, rows.obs)).log_prob(values)
    return of_points + of_intervals.reshape(len(values), -1).sum(1)
