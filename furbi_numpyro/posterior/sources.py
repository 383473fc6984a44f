"""Draws from a finished `MCMC` or from other draws: with their model again, of another site, or run further."""

import warnings
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import Float, Int
from numpyro.infer import MCMC

from furbi_numpyro.internals.numpyro_stack import HANDLER_LOCK, arguments_of_run
from furbi_numpyro.posterior import assembly
from furbi_numpyro.posterior.again.laws import first_difference
from furbi_numpyro.posterior.again.replay import ModelReplay
from furbi_numpyro.posterior.assembly import AS_IT_IS, Record, View
from furbi_numpyro.posterior.draws import AnyDraws, Draws, PlateDraws, require_own_model, require_whole
from furbi_numpyro.posterior.exports import all_measures
from furbi_numpyro.prior.atoms.named import packed
from furbi_numpyro.sites.handlers import ScaledRows
from furbi_numpyro.sites.model.call import Values
from furbi_numpyro.sites.model.info import ModelInfo, inspect_model


@runtime_checkable
class KeepsRecords(Protocol):
    """A kernel for `MCMC` that records the measures and the labels itself, as the Gibbs kernels do."""

    def draws_of(self, mcmc: MCMC, info: ModelInfo, site: str) -> AnyDraws:
        """Reads one FuRBI site's draws from a finished run of this kernel."""


def from_mcmc(mcmc: MCMC, args: tuple, kwargs: dict[str, Any], site: str | None) -> AnyDraws:
    """Reads the draws of a finished `MCMC`, given the arguments of its run."""
    if not isinstance(mcmc, MCMC):
        raise ValueError(f"`mcmc` must be a numpyro.infer.MCMC that has run, got {type(mcmc).__name__}.")
    model = getattr(mcmc.sampler, "model", None)
    if model is None or mcmc.last_state is None:
        raise ValueError("`mcmc` must have run, with a kernel that was given a model.")
    try:
        info = _inspect_again(model, args, kwargs)
    except ScaledRows:
        raise ValueError(
            "Under a `scale` handler the rows have no labels, so this run has no Posterior. Its get_samples() "
            "holds each site's measure, under the suffixes _log_weights and _atoms, and Predictive takes them."
        ) from None
    draws = read_mcmc(mcmc, info, info.site(site).name)
    replay = draws.overall.sites.replay
    assert isinstance(replay, ModelReplay)
    if (arguments := arguments_of_run(mcmc)) and (name := replay.first_difference(replay.with_arguments(*arguments))):
        raise ValueError(f"These arguments are not those that `mcmc.run` was given: the law of site {name!r} differs.")
    return draws


def read_mcmc(mcmc: MCMC, info: ModelInfo, site: str, view: View = AS_IT_IS) -> AnyDraws:
    """Reads one FuRBI site's draws from a finished run of any kernel."""
    if isinstance(mcmc.sampler, KeepsRecords):
        return mcmc.sampler.draws_of(mcmc, info, site)
    if info.call.params:
        raise ValueError(
            f"The run drew its own value of the param {next(iter(info.call.params))!r}, and did not keep it. Fix "
            "it with numpyro.handlers.substitute, or use furbi.fit."
        )
    samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
    diverging = jax.device_get(mcmc.get_extra_fields(group_by_chain=True).get("diverging"))
    return assembly.from_samples(info, site, type(mcmc.sampler).__name__, samples, diverging, mcmc.thinning, view)


def with_model(draws: AnyDraws, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> AnyDraws:
    """Returns the same draws, able to run their model again."""
    require_own_model(draws, "`with_model`")
    require_whole(draws, "`with_model`")
    if not callable(model):
        raise ValueError(f"`with_model`: `model` must be the function that was fitted, got {model!r}.")
    return _joined(draws, model, args, kwargs, draws.overall.site)


def select(draws: AnyDraws, site: str | None, index: int | None) -> AnyDraws:
    """Returns the draws of another FuRBI site of the same run, or of one entry of a plate, or of both."""
    if site is None and index is None:
        raise ValueError("`select` needs the name of a FuRBI `site`, or an `index` in a plate of measures.")
    own = draws.overall
    if site not in (None, own.site):
        if site not in own.sites.other_measures:
            known = [own.site, *own.sites.other_measures]
            raise ValueError(f"`site` must name one of the model's FuRBI sites, {known}; got {site!r}.")
        require_whole(draws, "`select(site=...)`")
        model, args, kwargs = own.sites.require_replay("`select(site=...)`").fitted_call()
        draws = _joined(draws, model, args, kwargs, site)
    if index is None:
        return draws
    if not isinstance(draws, PlateDraws):
        raise ValueError(
            f"`index` chooses among the entries of a plate of measures, and site {draws.site!r} has one measure."
        )
    return draws.entry(index)


def extended(draws: AnyDraws, num_samples: Any, progress_bar: bool) -> AnyDraws:
    """Returns the draws of the same chains, run further."""
    require_whole(draws, "`extend`")
    if (extend := draws.overall.run.extend) is None:
        raise ValueError(
            "`extend` needs the chains themselves, which only the result of `fit` or a built-in model holds, under a "
            "Gibbs kernel. A file, a pickle and the results of `with_model` and `select` do not. To go on "
            "in a later process, fit with a `checkpoint`."
        )
    return extend(num_samples, progress_bar)


def _inspect_again(
    model: Callable[..., Any], args: tuple, kwargs: dict[str, Any], params: Values | None = None
) -> ModelInfo:
    """Inspects a model that has been fitted, without repeating the warnings of its start."""
    with HANDLER_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Site ")
        return inspect_model(model, args, kwargs, params)


def _joined(
    fitted: AnyDraws, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any], name: str | None
) -> AnyDraws:
    """Returns the draws of the site `name`, able to run the model."""
    overall = fitted.overall
    info = _inspect_again(model, args, kwargs, overall.sites.params or None)
    _require_same_model(info, fitted)
    name = info.site(name).name
    is_own = name == overall.site
    record = _own_record(fitted) if is_own else _other_record(info, fitted, name)
    draws = assembly.assemble(info, name, overall.run.method, record, overall.run.thinning)
    if (differing := first_difference(draws.overall.sites.signature or {}, overall.sites.signature or {})) is not None:
        raise _other_model(f"the law of its site {differing!r} differs, as it would under other covariates")
    run = overall.run
    draws = assembly.with_run_facts(draws, device=run.device, waited_for=run.waited_for, own_atoms=run.own_atoms)
    return draws if is_own else draws.map(assembly.with_cluster_counts)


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
    mass = measures.pop(f"{name}_truncated_mass")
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
        rows = assembly.fitted_rows(site, are_fixed=entry.rows.are_fixed)
        same_values = not entry.rows.are_fixed or _are_close(rows.obs, entry.rows.fixed_obs)
        if not np.array_equal(rows.group, entry.rows.group) or not same_values:
            raise _other_model(f"the rows or the groups of its site {first.site!r} differ")


def _are_close(given: np.ndarray | None, fitted: np.ndarray) -> bool:
    return given is not None and given.shape == fitted.shape and np.allclose(given, fitted, equal_nan=True)


def _other_model(cause: str) -> ValueError:
    return ValueError(f"The model and its arguments are not those that were fitted: {cause}.")
