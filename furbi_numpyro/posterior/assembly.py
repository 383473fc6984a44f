"""Gathers a sampler's record and the model's rows into `Draws`."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from furbi_numpyro import inputs
from furbi_numpyro.internals.numpyro_stack import unwrap
from furbi_numpyro.posterior.again.at_draws import over_draws
from furbi_numpyro.posterior.again.periods import periods_of
from furbi_numpyro.posterior.again.replay import ModelReplay
from furbi_numpyro.posterior.diagnostics.faults import truncation_warning
from furbi_numpyro.posterior.draws import AnyDraws, Draws, ModelSites, PlateDraws, Run
from furbi_numpyro.posterior.labels import count_clusters
from furbi_numpyro.posterior.measure import MeasureDraws
from furbi_numpyro.posterior.observations.choice import observation_model
from furbi_numpyro.posterior.rows import FittedRows
from furbi_numpyro.prior.atoms.likelihood import Atoms
from furbi_numpyro.sites.model.call import Values
from furbi_numpyro.sites.model.info import ModelInfo
from furbi_numpyro.sites.plates import AnySite, PlatedSite
from furbi_numpyro.sites.site import Site

D = TypeVar("D", bound=AnyDraws)

# Draws with a larger truncation error are withheld, unless the user chose the truncation.
LARGEST_TRUNCATION_ERROR = 0.05
# These fields of a `Record` have the axis of a plate of measures, after those of the chains and the draws.
BY_ENTRY = ("log_weights", "atoms", "labels", "num_clusters", "truncated_mass", "truncation_error", "entropy")


class Record(NamedTuple):
    """What is kept of a draw for one FuRBI site, and later of many. The parts of `Draws` explain the fields."""

    samples: Any
    log_weights: Any
    atoms: Any
    labels: Any
    num_clusters: Any
    truncated_mass: Any
    truncation_error: Any
    diverging: Any
    moves: Any = None
    entropy: Any = None
    log_likelihood: Any = None
    other_draws: Any = None


def measure_sites(name: str, log_weights: Array, atoms: Atoms, num_groups: int) -> dict[str, Array]:
    """Names one draw of a FuRBI site's measure as `furbi.sample` does, so that `Predictive` can take it."""
    shape = (*log_weights.shape[:-2], num_groups, log_weights.shape[-1])
    return {f"{name}_weights": jnp.broadcast_to(log_weights, shape), f"{name}_atoms": atoms}


class View:
    """How a run is put to its user. This view shows a model of the user's own as it is.

    A built-in model passes a subclass down to the run, which then judges the draws in the terms of the user's table.
    """

    # Whether the draws can run the model again.
    keeps_model = True
    # What to do about a state that is not finite.
    advice_if_not_finite = (
        "Look for a row that no atom can explain, a parameter outside its domain, or an overflow; standardised data "
        "and numpyro.enable_x64() often help. A run that `jit_model_args` continues with other constants among its "
        "arguments ends so too."
    )
    # What else may explain a checkpoint of another run.
    remark_on_checkpoint = ""

    def of(self, draws: AnyDraws) -> AnyDraws:
        """Returns the sampler's draws in the user's terms."""
        return draws

    def require_finite(self, failed_at: Int[Any, "*chains"]) -> None:
        """Raises if a chain has failed. `failed_at` has each one's first step that was not finite, or -1."""
        failed_at = np.ravel(failed_at)
        if (failed := np.flatnonzero(failed_at >= 0)).size:
            raise FloatingPointError(
                f"Chain {failed[0]} reached a state that is not finite at iteration {failed_at[failed[0]]}, counting "
                f"from 0 with the warm-up, so its draws are withheld. {self.advice_if_not_finite}"
            )


AS_IT_IS = View()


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


def require_collected(names: Iterable[str], samples: Collection[str]) -> None:
    if missing := [name for name in names if name not in samples]:
        raise ValueError(
            f"The run did not keep the site {missing[0]!r}, which a Posterior needs. Run it again without an entry "
            "such as '~z.name' in `extra_fields`, and without a `postprocess_fn` of your own."
        )


def from_samples(
    info: ModelInfo,
    name: str,
    method: str,
    samples: dict[str, Any],
    diverging: Any = None,
    thinning: int = 1,
    view: View = AS_IT_IS,
) -> AnyDraws:
    """Reads draws, by chain, of the sites that the model has with no handler, as NUTS or SVI gives them."""
    if not info.site(name).has_likelihood:
        raise ValueError(f"Site {name!r} has no likelihood of its own, so only a Gibbs kernel can fit it.")

    def measure(draw: Values, _: Array) -> tuple[Array, Array, Array, Values]:
        def value_of(site: dict[str, Any]) -> Array:
            require_collected([site["name"]], draw)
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
        raise FloatingPointError("Some draws of the measure are not finite, so they are withheld.")
    diverging = np.zeros(mass.shape[:2], bool) if diverging is None else diverging
    record = Record(
        own_samples(info, samples), log_weights, atoms, None, np.zeros(mass.shape, np.int32), mass, mass, diverging
    )
    draws = assemble(info, name, method, record._replace(other_draws=others or None), thinning, view)
    return check_truncation(view.of(draws.map(with_cluster_counts)), is_default=False)


def with_cluster_counts(draws: Draws) -> Draws:
    """Counts the clusters of draws whose sampler did not."""
    return replace(draws, measure=replace(draws.measure, num_clusters=count_clusters(draws)))


def assemble(info: ModelInfo, name: str, method: str, record: Record, thinning: int, view: View = AS_IT_IS) -> AnyDraws:
    """Joins a sampler's record of one site to that site's rows, and to its likelihood in each draw."""
    site = info.centre.sites[name]
    record = jax.tree.map(np.asarray, record)
    replay = ModelReplay.of(info, name)
    other_draws = _if_kept(record.other_draws or {})
    periods = None
    if view.keeps_model and info.centre.values.keys() <= record.samples.keys():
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
        plate_index=None,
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
    noted = record.truncation_error, record.diverging, thinning, record.moves or {}, _if_kept(traces)
    run = Run(method, *noted, device=None, waited_for=None, extend=None, own_atoms=None)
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
    """Drops the traces that are absent, or that start with NaN because some of the draws lack them."""
    return {name: values for name, values in traces.items() if values is not None and not np.isnan(values[:, 0]).all()}


def own_samples(info: ModelInfo, samples: dict[str, Any]) -> dict[str, Any]:
    """Picks the model's latent and deterministic sites, in its order, and the values of its random effects."""
    names = [*info.centre.values, *info.centre.deterministic(), *info.centre.sites]
    return {name: samples[name] for name in names if name in samples}
