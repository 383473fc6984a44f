"""Gathers a sampler's record and the model's rows into `Draws`."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer import MCMC

from furbi_numpyro import inputs
from furbi_numpyro.atoms.likelihood import Likelihood
from furbi_numpyro.atoms.normal.intervals import WithinIntervals
from furbi_numpyro.handlers import ScaledRows
from furbi_numpyro.infer.gibbs.state import Record, measure_sites
from furbi_numpyro.infer.kernels import GibbsKernel
from furbi_numpyro.infer.model.call import ModelCall, Values, any_atom
from furbi_numpyro.infer.model.info import ModelInfo, inspect_model
from furbi_numpyro.internals.numpyro_stack import HANDLER_LOCK, unwrap
from furbi_numpyro.posterior.checks.faults import truncation_warning
from furbi_numpyro.posterior.draws import Draws, ModelSites, Run, draws_of
from furbi_numpyro.posterior.labels import count_clusters
from furbi_numpyro.posterior.measure import MeasureDraws
from furbi_numpyro.posterior.observations.choice import observation_model
from furbi_numpyro.posterior.rows import FittedRows
from furbi_numpyro.posterior.wording import in_ready_model, site_phrase
from furbi_numpyro.sites import Site


@dataclasses.dataclass(frozen=True, eq=False)
class _Replay:
    """Runs the model again at one draw. Unlike a closure, it pickles whenever the model does."""

    call: ModelCall
    data: list[Any]
    site: str

    def __call__(self, draw: Values) -> tuple[Array, Likelihood]:
        site = self.site_at(self.data, draw)
        rows = site.rows()
        if site.bounds is not None:
            # Intervals that are replayed depend on the draw, so the likelihood scores them in place of the rows.
            return rows.obs, WithinIntervals(rows.likelihood, site.bounds)
        return rows.obs, rows.likelihood

    def site_at(self, data: list[Any], draw: Values) -> Site:
        return self.call.execute(data, lambda latent: draw.get(latent.name, any_atom(latent)), draw).sites[self.site]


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


def warn_of_truncation(draws: Draws) -> Draws:
    """Warns if the truncation was too small, and hands the draws on."""
    if (message := truncation_warning(draws)) is not None:
        inputs.warn(message)
    return draws


@draws_of.register
def from_mcmc(mcmc: MCMC, args: tuple, kwargs: dict[str, Any], name: str | None) -> Draws:
    """Reads the draws of a finished `MCMC`, whether its kernel is a Gibbs one or not."""
    model = getattr(mcmc.sampler, "model", None)
    if model is None or mcmc.last_state is None:
        raise ValueError("`mcmc` must have run, with a kernel that was given a model.")
    with HANDLER_LOCK, warnings.catch_warnings():
        # The kernel gave these when it started.
        warnings.filterwarnings("ignore", message="Site ")
        try:
            info = inspect_model(model, args, kwargs)
        except ScaledRows:
            raise ValueError(
                "Under a `scale` handler the rows have no labels, so this run has no Posterior. Its get_samples() "
                "holds each site's measure, under the suffixes _log_weights and _atoms, and Predictive takes them."
            ) from None
    site = info.site(name)
    method = type(mcmc.sampler).__name__
    samples, extra = jax.device_get((mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields(group_by_chain=True)))
    if "report" not in extra:
        if info.call.params:
            raise ValueError(
                f"The run drew its own value of the param {next(iter(info.call.params))!r}, and did not keep it. Fix "
                "it with numpyro.handlers.substitute, or use furbi.fit."
            )
        return warn_of_truncation(from_samples(info, site, method, samples, extra.get("diverging"), mcmc.thinning))
    failed_at = extra["report"]["failed_at"][:, -1]
    if isinstance(mcmc.sampler, GibbsKernel) and (failed_at >= 0).any():
        mcmc.sampler.require_suitable(info, mcmc.last_state)
    require_finite_run(failed_at)
    record = extra["report"]["sites"][site.name]
    if record.labels is not None and record.labels.shape[-1] != len(site.group):
        raise ValueError(f"The run had {record.labels.shape[-1]} rows, but these arguments give {len(site.group)}.")
    others = [f"{each}_{part}" for each in info.centre.sites if each != site.name for part in ("weights", "atoms")]
    record = record._replace(
        samples=_own(info, samples),
        log_weights=samples[f"{site.name}_weights"],
        atoms=samples[f"{site.name}_atoms"],
        other_draws={key: samples[key] for key in others} or None,
        # The totals may include an earlier run, so the first draw's sweeps are not counted.
        moves={move: np.diff(totals, axis=1, prepend=totals[:, :1]) for move, totals in record.moves.items()},
    )
    return warn_of_truncation(assemble(info, site.name, method, record, mcmc.thinning))


def from_samples(
    info: ModelInfo, site: Site, method: str, samples: dict[str, Any], diverging: Any = None, thinning: int = 1
) -> Draws:
    """Reads draws, by chain, of the sites that the model has with no handler, as NUTS or SVI gives them."""
    if not site.has_likelihood:
        raise ValueError(f"Site {site.name!r} has no likelihood of its own, so only a Gibbs kernel can fit it.")

    def measure(data: list[Any], draw: Values) -> tuple[Array, Array, Array, Values]:
        trace = info.call.trace(data, lambda site: draw[site["name"]])
        others: Values = {}
        laws = {name: unwrap(trace[name]["fn"])[0] for name in info.centre.sites}
        for name in sorted(laws.keys() - {site.name}):
            others |= measure_sites(name, laws[name].log_weights, laws[name].atoms, info.site(name).prior.num_groups)
        mixture = laws[site.name]
        return mixture.log_weights, mixture.atoms, trace[f"{site.name}_truncated_mass"]["value"], others

    log_weights, atoms, mass, others = jax.device_get(_over_draws(measure, info.data, samples))
    if not (np.isfinite(atoms).all() and not np.isnan(log_weights).any()):
        raise FloatingPointError(f"Some draws for {site_phrase(site.name)} are not finite, so they are withheld.")
    diverging = np.zeros(mass.shape, bool) if diverging is None else diverging
    record = Record(
        _own(info, samples), log_weights, atoms, None, np.zeros(mass.shape, np.int32), mass, mass, diverging
    )
    draws = assemble(info, site.name, method, record._replace(other_draws=others or None), thinning)
    return dataclasses.replace(draws, measure=dataclasses.replace(draws.measure, num_clusters=count_clusters(draws)))


def assemble(info: ModelInfo, name: str, method: str, record: Record, thinning: int) -> Draws:
    """Joins a sampler's record of one site to that site's rows, and to its likelihood in each draw."""
    site = info.centre.sites[name]
    record = jax.tree.map(np.asarray, record)
    rows_vary, scale_varies = info.varies(name)
    is_normal = site.likelihood is not None and site.likelihood.is_normal
    replay = None
    if site.has_likelihood and (rows_vary or not is_normal):
        # This is a copy, since the user may edit the arguments before the model is run again.
        replay = _Replay(info.call.frozen(), jax.tree.map(np.array, info.data), name)

    measure = MeasureDraws(record.log_weights, record.atoms, record.labels, record.num_clusters, record.truncated_mass)
    scale = _likelihood_parameters(info, site, record.samples, vary=scale_varies)
    observation = observation_model(site.form, measure, record.samples, is_normal=is_normal, scale=scale, replay=replay)
    sites = ModelSites(
        record.samples,
        params=jax.device_get(info.centre.params()),
        other_measures=tuple(other for other in info.centre.sites if other != name),
        other_draws=_if_kept(record.other_draws or {}),
        replay=replay,
    )
    traces = {} if record.entropy is None else {"entropy": record.entropy, "log_likelihood": record.log_likelihood}
    run = Run(method, record.truncation_error, record.diverging, thinning, record.moves or {}, _if_kept(traces))
    return Draws(name, measure, observation, _fitted_rows(site, are_fixed=not rows_vary), sites, run)


def _likelihood_parameters(info: ModelInfo, site: Site, samples: dict[str, Any], *, vary: bool) -> np.ndarray | None:
    """Returns the likelihood's own parameters, with axes for chains and draws that have length one unless they vary."""
    if site.likelihood_parameters is None:
        return None
    if not vary:
        return np.asarray(site.likelihood_parameters[None, None])
    replay = _Replay(info.call, info.data, site.name)
    latent = {name: x for name, x in samples.items() if name in info.centre.values or name in info.centre.sites}
    return np.asarray(_over_draws(lambda *given: replay.site_at(*given).likelihood_parameters, info.data, latent))


def _fitted_rows(site: Site, *, are_fixed: bool) -> FittedRows:
    """Copies the rows, which the user may edit later."""
    obs, bounds, observed = jax.tree.map(np.array, (site.obs if are_fixed else None, site.bounds, site.observed))
    return FittedRows(np.array(site.group), site.prior.group_labels, obs, obs, bounds, observed)


def _if_kept(traces: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Drops traces that start with NaN, as those do which a checkpoint of version 1 did not keep for its draws."""
    return {} if any(np.isnan(values[:, 0]).all() for values in traces.values()) else traces


def _own(info: ModelInfo, samples: dict[str, Any]) -> dict[str, Any]:
    """Picks the model's latent and deterministic sites, in its order, and the values of its random effects."""
    names = [*info.centre.values, *info.centre.deterministic(), *info.centre.sites]
    return {name: samples[name] for name in names if name in samples}


def _over_draws(fn: Callable[[list[Any], Values], Any], data: list[Any], samples: dict[str, Any]) -> Any:
    shape = next(iter(samples.values())).shape[:2]
    flat = {name: jnp.reshape(value, (shape[0] * shape[1], *value.shape[2:])) for name, value in samples.items()}
    result = jax.jit(lambda data, flat: jax.lax.map(lambda draw: fn(data, draw), flat))(data, flat)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), result)
