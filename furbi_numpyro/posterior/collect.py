"""Gathers a sampler's output and the model's rows into `Draws`."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer import MCMC

from furbi_numpyro import inputs
from furbi_numpyro.atoms.likelihoods import Likelihood, NormalKernel
from furbi_numpyro.handlers import ScaledRows
from furbi_numpyro.infer.model import Call, Values, any_atom
from furbi_numpyro.infer.plan import Inspection, inspect
from furbi_numpyro.internals.numpyro_stack import HANDLER_LOCK, unwrap
from furbi_numpyro.posterior.draws import Draws, truncation_warning
from furbi_numpyro.posterior.labels import count_clusters
from furbi_numpyro.sites import Site


class Output(NamedTuple):
    """What a sampler gave for one FuRBI site; `Draws` explains the fields. The cluster counts may be None."""

    samples: dict[str, Any]
    log_weights: Any
    atoms: Any
    labels: Any
    num_clusters: Any
    truncated_mass: Any
    truncation_error: Any
    diverging: Any


@dataclasses.dataclass(frozen=True, eq=False)
class _Replay:
    """Runs the model again at one draw. Unlike a closure, it pickles whenever the model does."""

    call: Call
    data: list[Any]
    site: str

    def __call__(self, draw: Values) -> tuple[Array, Likelihood]:
        rows = self.site_at(self.data, draw).rows()
        return rows.obs, rows.likelihood

    def scale_at(self, data: list[Any], draw: Values, rank: int) -> Array:
        return self.site_at(data, draw).likelihood.aligned_scale(rank)  # type: ignore[union-attr]

    def site_at(self, data: list[Any], draw: Values) -> Site:
        return self.call.run(data, lambda latent: draw.get(latent.name, any_atom(latent)), draw).sites[self.site]


def choose_site(found: Inspection, name: str | None) -> Site:
    sites = found.run.sites
    if name is None and len(sites) == 1:
        return next(iter(sites.values()))
    if name not in sites:
        raise ValueError(f"`site` must name one of the model's FuRBI sites, {list(sites)}; got {name!r}.")
    return sites[name]


def require_finite_run(failed_at: Any) -> None:
    """`failed_at` has one entry for each chain."""
    failed_at = np.ravel(failed_at)
    if (failed := np.flatnonzero(failed_at >= 0)).size:
        raise FloatingPointError(
            f"Chain {failed[0]} reached a state that is not finite at iteration {failed_at[failed[0]]}, counting "
            "from 0 with the warm-up, so its draws are withheld. Look for a row that no atom can explain, a "
            "parameter outside its domain, or an overflow; standardised data and numpyro.enable_x64() often help."
        )


def warn_if_pressed(draws: Draws) -> Draws:
    if (message := truncation_warning(draws)) is not None:
        inputs.warn(message)
    return draws


def from_mcmc(mcmc: MCMC, args: tuple, kwargs: dict[str, Any], name: str | None) -> Draws:
    model = getattr(mcmc.sampler, "model", None)
    if model is None or mcmc.last_state is None:
        raise ValueError("`mcmc` must have run, with a kernel that was given a model.")
    with HANDLER_LOCK, warnings.catch_warnings():
        # The kernel gave these when it started.
        warnings.filterwarnings("ignore", message="Site ")
        try:
            found = inspect(model, args, kwargs)
        except ScaledRows:
            raise ValueError(
                "Under a `scale` handler the rows have no labels, so this run has no Posterior. Its get_samples() "
                "holds each site's measure, under the suffixes _log_weights and _atoms, and Predictive takes them."
            ) from None
    site, method = choose_site(found, name), type(mcmc.sampler).__name__
    samples, extra = jax.device_get((mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields(group_by_chain=True)))
    if "report" not in extra:
        if found.call.params:
            raise ValueError(
                f"The run drew its own value of the param {next(iter(found.call.params))!r}, and did not keep it. Fix "
                "it with numpyro.handlers.substitute, or use furbi.fit."
            )
        return warn_if_pressed(from_samples(found, site, method, samples, extra.get("diverging"), mcmc.thinning))
    require_finite_run(extra["report"]["failed_at"][:, -1])
    mass, _, labels = extra["report"]["sites"][site.name]
    error = np.max([error for _, error, _ in extra["report"]["sites"].values()], 0)
    if labels is not None and labels.shape[-1] != len(site.group):
        raise ValueError(f"The run had {labels.shape[-1]} rows, but these arguments give {len(site.group)}.")
    log_weights, atoms, num_clusters = (samples[f"{site.name}_{part}"] for part in ("weights", "atoms", "num_clusters"))
    output = Output(_own(found, samples), log_weights, atoms, labels, num_clusters, mass, error, extra["diverging"])
    return warn_if_pressed(assemble(found, site, method, output, mcmc.thinning))


def from_samples(
    found: Inspection, site: Site, method: str, samples: dict[str, Any], diverging: Any = None, thinning: int = 1
) -> Draws:
    """From draws, by chain, of the sites that the model has with no handler, as NUTS or SVI gives them."""
    if site.form != "mixture":
        raise ValueError(f"Site {site.name!r} has no likelihood of its own, so only a Gibbs kernel can fit it.")

    def measure(data: list[Any], draw: Values) -> tuple[Array, Array, Array]:
        trace = found.call.trace(data, lambda site: draw[site["name"]])
        mixture, _ = unwrap(trace[site.name]["fn"])
        return mixture.log_weights, mixture.atoms, trace[f"{site.name}_truncated_mass"]["value"]

    log_weights, atoms, mass = jax.device_get(_over_draws(measure, found.data, samples))
    if not (np.isfinite(atoms).all() and not np.isnan(log_weights).any()):
        raise FloatingPointError(f"Some draws of site {site.name!r} are not finite, so they are withheld.")
    diverging = np.zeros(mass.shape, bool) if diverging is None else diverging
    output = Output(
        _own(found, samples), log_weights, atoms, None, np.zeros(mass.shape, np.int32), mass, mass, diverging
    )
    draws = assemble(found, site, method, output, thinning)
    return dataclasses.replace(draws, num_clusters=count_clusters(draws))


def assemble(found: Inspection, site: Site, method: str, output: Output, thinning: int) -> Draws:
    output = jax.tree.map(np.asarray, output)
    likelihood, normal = site.likelihood, isinstance(site.likelihood, NormalKernel)
    rows_vary, scale_varies = found.varies(site.name)
    inputs = {
        name: value for name, value in output.samples.items() if name in found.run.values or name in found.run.sites
    }
    data = jax.tree.map(np.array, found.data) if site.form == "mixture" and (rows_vary or not normal) else found.data

    replay, noise_scale = _Replay(found.call, data, site.name), None
    if isinstance(likelihood, NormalKernel) and likelihood.scale is not None:
        rank = len(site.base.shape)
        if scale_varies:
            noise_scale = _over_draws(partial(replay.scale_at, rank=rank), data, inputs)
        else:
            noise_scale = likelihood.aligned_scale(rank)[None, None]
    return Draws(
        site=site.name,
        form=site.form,
        method=method,
        group=np.array(site.group),
        group_labels=site.prior.group_labels,
        obs=None if site.obs is None or rows_vary else np.array(site.obs),
        observed=None if site.observed is None else np.array(site.observed),
        normal_likelihood=normal,
        noise_scale=None if noise_scale is None else np.asarray(noise_scale),
        replay=replay if site.form == "mixture" and (rows_vary or not normal) else None,
        thinning=thinning,
        params=jax.device_get(found.run.params()) or None,
        other_measures=tuple(name for name in found.run.sites if name != site.name),
        **output._asdict(),
    )


def _own(found: Inspection, samples: dict[str, Any]) -> dict[str, Any]:
    """The model's latent and deterministic sites, in its order, and the values of its latent FuRBI sites."""
    names = [*found.run.values, *found.run.deterministic(), *found.run.sites]
    return {name: samples[name] for name in names if name in samples}


def _over_draws(fn: Callable[[list[Any], Values], Any], data: list[Any], samples: dict[str, Any]) -> Any:
    shape = next(iter(samples.values())).shape[:2]
    flat = {name: jnp.reshape(value, (shape[0] * shape[1], *value.shape[2:])) for name, value in samples.items()}
    result = jax.jit(lambda data, flat: jax.lax.map(lambda draw: fn(data, draw), flat))(data, flat)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), result)
