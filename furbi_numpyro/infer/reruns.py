"""Joins draws that have been made to their model again, for the site that they are of or for another."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from furbi_numpyro.atoms.named import packed
from furbi_numpyro.infer import results
from furbi_numpyro.infer.again.laws import first_difference
from furbi_numpyro.infer.gibbs.state import Record
from furbi_numpyro.infer.model.info import ModelInfo
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.io.numpyro_export import all_measures
from furbi_numpyro.posterior.plates import AnyDraws
from furbi_numpyro.posterior.sources import Rerun, draws_of


@draws_of.register
def from_rerun(rerun: Rerun, args: tuple, kwargs: dict[str, Any], name: str | None) -> AnyDraws:
    """Returns the draws of the site `name`, able to run the model."""
    overall = rerun.draws.overall
    info = results.inspect_again(rerun.model, args, kwargs, overall.sites.params or None)
    _require_same_model(info, rerun.draws)
    name = info.site(name).name
    is_own = name == overall.site
    record = _own_record(rerun.draws) if is_own else _other_record(info, rerun.draws, name)
    draws = results.assemble(info, name, overall.run.method, record, overall.run.thinning)
    if (differing := first_difference(draws.overall.sites.signature or {}, overall.sites.signature or {})) is not None:
        raise _other_model(f"the law of its site {differing!r} differs, as it would under other covariates")
    run = overall.run
    draws = results.with_run_facts(draws, device=run.device, waited_for=run.waited_for, own_atoms=run.own_atoms)
    return draws if is_own else draws.map(results.with_cluster_counts)


def _own_record(draws: AnyDraws) -> Record:
    def by_entry(entry: Draws) -> dict[str, Any]:
        fields = vars(entry.measure) | {"atoms": packed(entry.measure.atoms, 4)}
        return fields | {"truncation_error": entry.run.truncation_error, "entropy": entry.run.traces.get("entropy")}

    first = draws.entries[0]
    return Record(
        samples=first.sites.samples,
        diverging=first.run.diverging,
        moves=first.run.moves,
        log_likelihood=first.run.traces.get("log_likelihood"),
        other_draws=first.sites.other_draws,
        **draws.gather(by_entry),
    )


def _other_record(info: ModelInfo, draws: AnyDraws, name: str) -> Record:
    """Makes the record of a site of which the sampler kept only the measure, and any random effect's values."""
    site = info.site(name)
    first = draws.entries[0]
    measures = all_measures(draws, "`select(site=...)`")
    log_weights = measures.pop(f"{name}_weights")
    atoms = measures.pop(f"{name}_atoms")
    shape = first.measure.shape + site.plate_shape
    # An earlier release did not keep the truncated mass of other sites.
    mass = measures.pop(f"{name}_truncated_mass", np.full(shape, np.nan))
    if (log_weights == log_weights[..., :1, :]).all():
        log_weights = log_weights[..., :1, :]
    labels = (
        _atoms_of_values(atoms, first.sites.samples[name], np.asarray(site.group), len(shape))
        if site.is_latent
        else None
    )
    error = draws.overall.run.truncation_error
    return Record(
        samples=first.sites.samples,
        log_weights=log_weights,
        atoms=atoms,
        labels=labels,
        num_clusters=np.zeros(shape, np.int32),
        truncated_mass=mass,
        truncation_error=np.broadcast_to(np.expand_dims(error, tuple(range(2, len(shape)))), shape),
        diverging=first.run.diverging,
        moves={move: counts for move, counts in first.run.moves.items() if move.startswith("site_")},
        log_likelihood=first.run.traces.get("log_likelihood"),
        other_draws=measures,
    )


def _atoms_of_values(
    atoms: Float[np.ndarray, "*draws_atoms_groups_atom"],
    values: Float[np.ndarray, "*draws_rows_atom"],
    group: Int[np.ndarray, "*entries rows"],
    num_axes: int,
) -> Int[np.ndarray, "*draws rows"]:
    """Finds the atom that each value of a random effect is. The first `num_axes` axes count draws and entries."""
    atoms = atoms.reshape(*atoms.shape[: num_axes + 2], -1)
    values = values.reshape(*values.shape[: num_axes + 1], -1)
    coordinate = np.broadcast_to(group * (atoms.shape[-2] > 1), values.shape[:-1])[..., None]
    labels = np.zeros(values.shape[:-1], np.min_scalar_type(-atoms.shape[num_axes]))
    for label, atom in enumerate(np.moveaxis(atoms, num_axes, 0)):
        labels[(np.take_along_axis(atom, coordinate, -2) == values).all(-1)] = label
    return labels


def _require_same_model(info: ModelInfo, draws: AnyDraws) -> None:
    """Raises unless the model has the sites and the rows that the draws are of."""
    first = draws.entries[0]
    centre = info.centre
    latent = {name: np.shape(value) for name, value in centre.values.items()}
    drawn = {name: values.shape[2:] for name, values in first.sites.samples.items()}
    if set(centre.sites) != {first.site, *first.sites.other_measures}:
        raise _other_model(f"its FuRBI sites are {list(centre.sites)}")
    if differing := [name for name, shape in latent.items() if drawn.get(name) != shape]:
        raise _other_model(f"the fit has no draws of its site {differing[0]!r} in the shape {latent[differing[0]]}")
    if unknown := sorted(drawn.keys() - centre.trace.keys() - centre.sites.keys()):
        raise _other_model(f"it has no site {unknown[0]!r}")
    entries = centre.sites[first.site].entries()
    if len(entries) != len(draws.entries):
        raise _other_model(f"its site {first.site!r} has {len(entries)} measures")
    for site, entry in zip(entries, draws.entries, strict=True):
        rows = results.fitted_rows(site, are_fixed=entry.rows.are_fixed)
        same_values = not entry.rows.are_fixed or _are_close(rows.obs, entry.rows.fixed_obs)
        if not np.array_equal(rows.group, entry.rows.group) or not same_values:
            raise _other_model(f"the rows or the groups of its site {first.site!r} differ")


def _are_close(given: np.ndarray | None, fitted: np.ndarray) -> bool:
    return given is not None and given.shape == fitted.shape and np.allclose(given, fitted, equal_nan=True)


def _other_model(cause: str) -> ValueError:
    return ValueError(f"The model and its arguments are not those that were fitted: {cause}.")
