"""Gathers a sampler's record and the model's rows into `Draws`."""

import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer import MCMC

from furbi_numpyro import inputs
from furbi_numpyro.handlers import ScaledRows
from furbi_numpyro.infer.again.model import over_draws
from furbi_numpyro.infer.angles import periods_of
from furbi_numpyro.infer.gibbs.own_atoms import num_own_atoms
from furbi_numpyro.infer.gibbs.state import Record, measure_sites
from furbi_numpyro.infer.kernels import GibbsKernel
from furbi_numpyro.infer.model.call import Values
from furbi_numpyro.infer.model.info import ModelInfo, inspect_model
from furbi_numpyro.infer.replay import ModelReplay
from furbi_numpyro.internals.numpyro_stack import HANDLER_LOCK, arguments_of_run, unwrap
from furbi_numpyro.plates import AnySite, PlatedSite
from furbi_numpyro.posterior.checks.faults import truncation_warning
from furbi_numpyro.posterior.draws import Draws, ModelSites, Run
from furbi_numpyro.posterior.labels import count_clusters
from furbi_numpyro.posterior.measure import MeasureDraws
from furbi_numpyro.posterior.observations.choice import observation_model
from furbi_numpyro.posterior.plates import AnyDraws, PlateDraws
from furbi_numpyro.posterior.rows import FittedRows
from furbi_numpyro.posterior.sources import draws_of
from furbi_numpyro.posterior.wording import in_ready_model, site_phrase
from furbi_numpyro.sites import Site

D = TypeVar("D", bound=AnyDraws)

# The pickles of versions 0.1 and 0.2 know the class by this name.
_Replay = ModelReplay
# Draws with a larger truncation error are withheld, unless the user chose the truncation.
LARGEST_TRUNCATION_ERROR = 0.05
# These fields of a `Record` have the axis of a plate of measures, after those of the chains and the draws.
BY_ENTRY = ("log_weights", "atoms", "labels", "num_clusters", "truncated_mass", "truncation_error", "entropy")


def require_finite_run(failed_at: Any) -> None:
    """Raises if a chain failed; `failed_at` has one entry for each."""
    failed_at = np.ravel(failed_at)
    if (failed := np.flatnonzero(failed_at >= 0)).size:
        advice = (
            "Look for extreme values, or for a column that the others determine; numpyro.enable_x64() often helps."
            if in_ready_model()
            else "Look for a row that no atom can explain, a parameter outside its domain, or an overflow; "
            "standardised data and numpyro.enable_x64() often help. A run that `jit_model_args` continues with other "
            "constants among its arguments ends so too."
        )
        raise FloatingPointError(
            f"Chain {failed[0]} reached a state that is not finite at iteration {failed_at[failed[0]]}, counting "
            f"from 0 with the warm-up, so its draws are withheld. {advice}"
        )


def check_truncation(draws: D, *, is_default: bool) -> D:
    """Warns if the truncation was too small, or raises if a Gibbs kernel's default was far too small."""
    if (message := truncation_warning(draws.overall)) is None:
        return draws
    if is_default and np.mean(draws.overall.run.truncation_error) > LARGEST_TRUNCATION_ERROR:
        raise ValueError(message)
    inputs.warn(message)
    return draws


def with_run_facts(draws: AnyDraws, **facts: Any) -> AnyDraws:
    """Sets some fields of the draws' `Run`, in every entry of any plate."""
    return draws.map(lambda entry: replace(entry, run=replace(entry.run, **facts)))


def with_own_atoms_noted(draws: AnyDraws, info: ModelInfo) -> AnyDraws:
    """Notes how many slots of each measure that a Gibbs kernel has just drawn hold the groups' own atoms."""
    samples = draws.entries[0].joint_samples
    sites = (site for site in info.centre.sites.values() if site.prior.weights.closes_groups(site.prior.num_groups))
    own_atoms = {
        site.name: num_own_atoms(samples[key].shape[-1]) for site in sites if (key := f"{site.name}_weights") in samples
    }
    return with_run_facts(draws, own_atoms=own_atoms or None)


def inspect_again(
    model: Callable[..., Any], args: tuple, kwargs: dict[str, Any], params: Values | None = None
) -> ModelInfo:
    """Inspects a model that has been fitted, without repeating the warnings of its start."""
    with HANDLER_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Site ")
        return inspect_model(model, args, kwargs, params)


@draws_of.register
def from_mcmc(mcmc: MCMC, args: tuple, kwargs: dict[str, Any], name: str | None) -> AnyDraws:
    """Reads the draws of a finished `MCMC`, whether its kernel is a Gibbs one or not."""
    model = getattr(mcmc.sampler, "model", None)
    if model is None or mcmc.last_state is None:
        raise ValueError("`mcmc` must have run, with a kernel that was given a model.")
    try:
        info = inspect_again(model, args, kwargs)
    except ScaledRows:
        raise ValueError(
            "Under a `scale` handler the rows have no labels, so this run has no Posterior. Its get_samples() "
            "holds each site's measure, under the suffixes _log_weights and _atoms, and Predictive takes them."
        ) from None
    site = info.site(name)
    method = type(mcmc.sampler).__name__
    samples, extra = jax.device_get((mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields(group_by_chain=True)))
    if isinstance(mcmc.sampler, GibbsKernel):
        effects = [name for name, each in info.centre.sites.items() if each.is_latent]
        measures = [f"{name}_{part}" for name in info.centre.sites for part in ("weights", "atoms")]
        _require_collected([*info.centre.values, *effects, *measures], samples)
    if "report" not in extra:
        if info.call.params:
            raise ValueError(
                f"The run drew its own value of the param {next(iter(info.call.params))!r}, and did not keep it. Fix "
                "it with numpyro.handlers.substitute, or use furbi.fit."
            )
        draws = from_samples(info, site.name, method, samples, extra.get("diverging"), mcmc.thinning)
        return check_truncation(_of_same_run(draws, mcmc), is_default=False)
    failed_at = extra["report"]["failed_at"][:, -1]
    if isinstance(mcmc.sampler, GibbsKernel) and (failed_at >= 0).any():
        mcmc.sampler.require_suitable(info, mcmc.last_state)
    require_finite_run(failed_at)
    record = extra["report"]["sites"][site.name]
    if record.labels is not None and record.labels.shape[-1] != (num_rows := site.group.shape[-1]):
        raise ValueError(f"The run had {record.labels.shape[-1]} rows, but these arguments give {num_rows}.")
    others: dict[str, Any] = {}
    for other in info.centre.sites.keys() - {site.name}:
        others |= {key: samples[key] for key in (f"{other}_weights", f"{other}_atoms")}
        others[f"{other}_truncated_mass"] = extra["report"]["sites"][other].truncated_mass
    record = record._replace(
        samples=_own(info, samples),
        log_weights=samples[f"{site.name}_weights"],
        atoms=samples[f"{site.name}_atoms"],
        other_draws=others or None,
        # The totals may include an earlier run, so the first draw's sweeps are not counted.
        moves={move: np.diff(totals, axis=1, prepend=totals[:, :1]) for move, totals in record.moves.items()},
    )
    draws = with_own_atoms_noted(assemble(info, site.name, method, record, mcmc.thinning), info)
    is_default = isinstance(mcmc.sampler, GibbsKernel) and mcmc.sampler.sampler.truncation is None
    return check_truncation(_of_same_run(draws, mcmc), is_default=is_default)


def _require_collected(names: Iterable[str], samples: Collection[str]) -> None:
    if missing := [name for name in names if name not in samples]:
        raise ValueError(
            f"The run did not keep the site {missing[0]!r}, which a Posterior needs. Run it again without an entry "
            "such as '~z.name' in `extra_fields`, and without a `postprocess_fn` of your own."
        )


def _of_same_run(draws: AnyDraws, mcmc: MCMC) -> AnyDraws:
    """Hands the draws on, unless the arguments that they were joined to are not those of the run."""
    replay = draws.overall.sites.replay
    assert isinstance(replay, ModelReplay)
    if (arguments := arguments_of_run(mcmc)) is None or (
        name := replay.first_difference(replay.with_arguments(*arguments))
    ) is None:
        return draws
    raise ValueError(f"These arguments are not those that `mcmc.run` was given: the law of site {name!r} differs.")


def from_samples(
    info: ModelInfo, name: str, method: str, samples: dict[str, Any], diverging: Any = None, thinning: int = 1
) -> AnyDraws:
    """Reads draws, by chain, of the sites that the model has with no handler, as NUTS or SVI gives them."""
    if not info.site(name).has_likelihood:
        raise ValueError(f"Site {name!r} has no likelihood of its own, so only a Gibbs kernel can fit it.")

    def measure(draw: Values, _: Array) -> tuple[Array, Array, Array, Values]:
        def value_of(site: dict[str, Any]) -> Array:
            _require_collected([site["name"]], draw)
            return draw[site["name"]]

        trace = info.call.trace(info.data, value_of)
        others: Values = {}
        laws = {key: unwrap(trace[key]["fn"])[0] for key in info.centre.sites}
        for key in sorted(laws.keys() - {name}):
            others |= measure_sites(key, laws[key].log_weights, laws[key].atoms, info.site(key).prior.num_groups)
            others[f"{key}_truncated_mass"] = trace[f"{key}_truncated_mass"]["value"]
        return laws[name].log_weights, laws[name].atoms, trace[f"{name}_truncated_mass"]["value"], others

    log_weights, atoms, mass, others = over_draws(measure, samples)
    if not (np.isfinite(atoms).all() and not np.isnan(log_weights).any()):
        raise FloatingPointError(f"Some draws for {site_phrase(name)} are not finite, so they are withheld.")
    diverging = np.zeros(mass.shape[:2], bool) if diverging is None else diverging
    record = Record(
        _own(info, samples), log_weights, atoms, None, np.zeros(mass.shape, np.int32), mass, mass, diverging
    )
    return assemble(info, name, method, record._replace(other_draws=others or None), thinning).map(with_cluster_counts)


def with_cluster_counts(draws: Draws) -> Draws:
    """Counts the clusters of draws whose sampler did not."""
    return replace(draws, measure=replace(draws.measure, num_clusters=count_clusters(draws)))


def assemble(info: ModelInfo, name: str, method: str, record: Record, thinning: int) -> AnyDraws:
    """Joins a sampler's record of one site to that site's rows, and to its likelihood in each draw."""
    site = info.centre.sites[name]
    record = jax.tree.map(np.asarray, record)
    replay = ModelReplay.of(info, name)
    other_draws = _if_kept(record.other_draws or {})
    # A built-in model keeps no draws of its groups' centres, and is never run again.
    is_replayed = info.centre.values.keys() <= record.samples.keys() and not in_ready_model()
    periods = None
    if is_replayed:
        measure = {f"{name}_weights": record.log_weights, f"{name}_atoms": record.atoms}
        replay = replay.signed(record.samples | other_draws | measure)
        _require_within_reach(replay)
        first_entry = replace(replay, index=0 if site.plate_shape else None)
        periods = periods_of(first_entry, info.centre, replay.signed_draws[0])
    sites = ModelSites(
        record.samples,
        params=jax.device_get(info.centre.params()),
        other_measures=tuple(other for other in info.centre.sites if other != name),
        other_draws=other_draws,
        replay=replay,
        signature=replay.signature,
        periods=periods,
    )
    scale = _normal_scale(info, site, replay, record.samples)
    if not isinstance(site, PlatedSite):
        return _of_entry(site, record, sites, scale, method, thinning)
    entries = []
    for index, entry in enumerate(site.entries()):
        pick = itemgetter((slice(None), slice(None), index))
        own = record._replace(**jax.tree.map(pick, {field: getattr(record, field) for field in BY_ENTRY}))
        own_sites = replace(sites, replay=replace(replay, index=index), plate_index=index)
        entries.append(_of_entry(entry, own, own_sites, jax.tree.map(pick, scale), method, thinning))
    return PlateDraws(site.plate.name, tuple(entries))


def _require_within_reach(replay: ModelReplay) -> None:
    """Raises if in the last draw some atom that expects a row is as far out as the floats allow."""
    draw = replay.signed_draws[-1]

    def is_beyond(site: Site, log_weights: Array, atoms: Array) -> Any:
        expects_a_row = jnp.exp(log_weights).max(0) * len(site.group) > 0.5
        return (site.sampled_base.is_out_of_reach(site.base.unconstrain(atoms)) & expects_a_row).any()

    for name, site in replay.execute(draw).sites.items():
        if f"{name}_atoms" not in draw or site.pins_atoms or not site.first.sampled_base.has_limited_reach:
            continue
        if site.map(is_beyond, draw[f"{name}_weights"], draw[f"{name}_atoms"]).any():
            raise ValueError(
                f"Site {name!r}: some rows lie so far into the tail of a CopulaBase's marginal that its quantiles "
                "cannot reach them. Move and widen the marginal, or call numpyro.enable_x64()."
            )


def _of_entry(
    site: Site, record: Record, sites: ModelSites, scale: np.ndarray | None, method: str, thinning: int
) -> Draws:
    atoms = site.base.named(record.atoms)
    measure = MeasureDraws(record.log_weights, atoms, record.labels, record.num_clusters, record.truncated_mass)
    observation = observation_model(
        site.form, measure, record.samples, is_normal=_is_plain_normal(site), scale=scale, replay=sites.replay
    )
    traces = {"entropy": record.entropy, "log_likelihood": record.log_likelihood}
    run = Run(method, record.truncation_error, record.diverging, thinning, record.moves or {}, _if_kept(traces))
    assert isinstance(sites.replay, ModelReplay)
    return Draws(
        site.name, measure, observation, fitted_rows(site, are_fixed=not sites.replay.has_computed_rows), sites, run
    )


def _is_plain_normal(site: Site) -> bool:
    """Tells whether the rows are normal around their atoms, so that the model need not be run again for them."""
    return site.likelihood is not None and site.likelihood.is_normal and site.offset is None


def _normal_scale(info: ModelInfo, site: AnySite, replay: ModelReplay, samples: dict[str, Any]) -> np.ndarray | None:
    """Returns a normal likelihood's own scale, with axes for chains and draws that have length one unless it varies."""

    def scale_of(site: AnySite) -> Any:
        return site.map(lambda entry: entry.likelihood_parameters)

    if not _is_plain_normal(site.first) or site.first.likelihood_parameters is None:
        return None
    if not info.varies(site.name)[1]:
        return np.asarray(scale_of(site))[None, None]
    latent = {name: x for name, x in samples.items() if name in info.centre.values or name in info.centre.sites}
    return over_draws(lambda draw, _: scale_of(replay.execute(draw).sites[site.name]), latent)


def fitted_rows(site: Site, *, are_fixed: bool) -> FittedRows:
    """Copies the rows, which the user may edit later."""
    obs, bounds, observed = jax.tree.map(np.array, (site.obs if are_fixed else None, site.bounds, site.observed))
    return FittedRows(np.array(site.group), site.prior.group_labels, obs, obs, bounds, observed)


def _if_kept(traces: dict[str, Any]) -> dict[str, np.ndarray]:
    """Drops traces that are absent, or that start with NaN as those do which an older checkpoint did not keep."""
    return {name: values for name, values in traces.items() if values is not None and not np.isnan(values[:, 0]).all()}


def _own(info: ModelInfo, samples: dict[str, Any]) -> dict[str, Any]:
    """Picks the model's latent and deterministic sites, in its order, and the values of its random effects."""
    names = [*info.centre.values, *info.centre.deterministic(), *info.centre.sites]
    return {name: samples[name] for name in names if name in samples}
