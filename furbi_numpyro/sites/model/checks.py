"""Checks of a model on its concrete data, before anything is compiled."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from furbi_numpyro import inputs
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.internals.jaxprs import is_traced, outside_any_trace
from furbi_numpyro.internals.numpyro_stack import unwrap, with_handler_lock
from furbi_numpyro.numerics.parameters import is_constant
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.prior.atoms.censoring import unmasked_entries
from furbi_numpyro.prior.atoms.likelihood import without_events
from furbi_numpyro.sites.handlers import refuse_sites
from furbi_numpyro.sites.model import slips
from furbi_numpyro.sites.model.call import PRIORS, Execution, ModelCall, Values, any_atom
from furbi_numpyro.sites.model.effect_likelihood import EffectLikelihood
from furbi_numpyro.sites.model.slips import require_resolved_counts, require_resolved_rows
from furbi_numpyro.sites.plates import AnySite
from furbi_numpyro.sites.site import Site

# The paper's own simulation puts a group 11 standard deviations from the base.
FAR_FROM_BASE = 15.0


def check_model(execution: Execution) -> None:
    """Raises if the model cannot be sampled."""
    for name in execution.values:
        law = execution.trace[name]["fn"]
        if (
            law.support.is_discrete
            and law.support.event_dim
            and not isinstance(law.support, dist.constraints.independent)
        ):
            raise ValueError(
                f"Site {name!r}: a latent {type(law).__name__} cannot be updated entry by entry. Write it with scalar "
                "discrete sites, or sum it out."
            )
        if execution.trace[name]["scale"] is not None and not law.support.is_discrete and not is_constant(law.support):
            raise ValueError(
                f"Site {name!r} is under a `scale` handler, and the model computes the bounds of its support, so its "
                "density is ambiguous. Leave it unscaled, and add the rest of its power by numpyro.factor."
            )
    slips.require_rows_in_plates(execution)
    slips.require_unbroadcast_observations(execution)
    _check_own_observations(execution)
    for site in execution.sites.values():
        first = site.first
        if first.likelihood is not None and not first.likelihood.is_normal:
            with refuse_sites(site.name):
                first.likelihood(any_atom(first))


def check_rows(data: list[Any], execution: Execution, probes: list[Execution]) -> None:
    """Raises if the rows of some FuRBI site cannot be fitted, and warns if they lie far from its base."""
    for site in execution.sites.values():
        if is_traced(data, site.obs, site.group):
            continue
        if site.pins_atoms:
            for entry in site.entries():
                _check_direct(entry)
        elif site.has_likelihood:
            _check_mixture(site, [probe.sites[site.name].first for probe in probes])


def coupled_effects(call: ModelCall, data: list[Any], execution: Execution) -> frozenset[str]:
    """Names the random effects whose labels must be drawn in turn. With traced data, none can be shown to be such."""
    effects = [site for site in execution.sites.values() if site.is_latent and not is_traced(data, site.group)]
    return frozenset(site.name for site in effects if _is_coupled(call, data, execution, site))


@with_handler_lock
def require_free_measures(execution: Execution, kernel: str) -> None:
    """Raises if a handler gives a value to part of a FuRBI site's measure, which a Gibbs kernel would ignore."""
    for name, origin in execution.origins.items():
        with jax.ensure_compile_time_eval():
            fixed = origin.fixed_sites(execution.sites[name])
        if fixed := [each for each in fixed if each not in execution.trace and each not in execution.sites]:
            raise ValueError(
                f"A handler such as `condition`, `substitute` or `do` sets {show_labels(fixed)}, but {kernel} draws "
                f"the whole measure of site {name!r} itself, and cannot honour that. To fix the weights, give the "
                f"prior FiniteWeights. To fix '{name}_atoms' or '{name}_weights', use sampler=NUTS or fit_svi."
            )


def check_start(init_params: Any, execution: Execution, chains: tuple[int, ...]) -> None:
    """Raises unless `init_params` has unconstrained values of the model's own latent sites, for so many `chains`."""
    if not isinstance(init_params, Mapping):
        raise ValueError(f"`init_params` must be a dict from sites' names to values, got {type(init_params).__name__}.")
    for name, value in init_params.items():
        if name not in execution.values:
            raise ValueError(
                f"`init_params` has {name!r}, which is none of the model's own latent sites, {list(execution.values)}. "
                "A FuRBI site's measure takes no starting value; the kernel's `init_clusters` sets how it starts."
            )
        support = execution.trace[name]["fn"].support
        shape = jnp.shape(execution.values[name])
        shape = chains + (shape if support.is_discrete else biject_to(support).inverse_shape(shape))
        if np.shape(value) != shape:
            raise ValueError(
                f"`init_params` gives site {name!r} the shape {np.shape(value)}, but it needs {shape}: that of its "
                "value in the unconstrained space, after an axis for the chains if there are several."
            )
        if not is_traced(value) and not np.isfinite(value).all():
            raise ValueError(f"`init_params` gives site {name!r} a value that is not finite.")


def check_indices(call: ModelCall, data: list[Any], execution: Execution) -> None:
    """Raises if the model's density depends on an index that JAX would clamp or wrap."""

    def terms(point: Values) -> Terms:
        def atoms(site: AnySite) -> jax.Array:
            return point[site.name]

        return call.execute(data, atoms, point).reached_terms(atoms)

    point = execution.values | {name: any_atom(site) for name, site in execution.sites.items()}
    if is_traced(point):
        return
    lengths = [site.group.shape[-1] for site in execution.sites.values()]
    lengths += [len(site["value"]) for site in execution.observed_sites().values() if np.ndim(site["value"])]
    remedy = "Subtract one from codes that start at 1, and mask the rows whose code is -1 for missing."
    slips.require_valid_indices(terms, slips.with_unequal_entries(point), lengths, remedy)


def _check_own_observations(execution: Execution) -> None:
    for name, site in execution.trace.items():
        if site["type"] != "sample" or not site["is_observed"] or is_traced(site["value"], site["fn"]):
            continue
        counted = np.where(unmasked_entries(site["fn"]), np.asarray(site["value"], float), np.nan)
        if not isinstance(unwrap(site["fn"])[0], dist.Unit):
            (require_resolved_counts if site["fn"].support.is_discrete else require_resolved_rows)(name, counted)
        if not np.isnan(np.asarray(site["value"], float)).any():
            continue
        with warnings.catch_warnings(action="ignore"):
            unmasked = ~np.isfinite(site["fn"].log_prob(site["value"]))
        if unmasked.any():
            raise ValueError(
                f"Site {name!r}: its observations hold NaN, and entry {np.flatnonzero(unmasked)[0]} has no density. "
                "Only furbi.sample integrates missing entries out; elsewhere, fill them in and mask them."
            )


def _is_coupled(call: ModelCall, data: list[Any], execution: Execution, site: AnySite) -> bool:
    """Tells whether some term depends on two of a random effect's rows, or some FuRBI prior on any."""

    def downstream(values: jax.Array) -> dict[str, jax.Array]:
        other = call.execute(
            data, lambda other: values if other.name == site.name else any_atom(other), execution.values
        )
        return other.reached_terms()

    with outside_any_trace():
        likelihood = EffectLikelihood(downstream, any_atom(site), 1 + len(site.plate_shape))
    is_coupled = PRIORS in likelihood.spans or likelihood.shared_term() is not None
    if is_coupled and site.plate_shape:
        raise ValueError(
            f"Site {site.name!r}: under a plate of measures, each observation may use one row's effect, and no FuRBI "
            "prior may use any. Declare the entries in a Python loop, with a name for each site."
        )
    return is_coupled


def _check_direct(site: Site) -> None:
    obs = np.asarray(site.obs)
    if (missing := np.flatnonzero(np.isnan(obs).reshape(len(obs), -1).any(1))).size:
        raise ValueError(f"Site {site.name!r}: `obs` is missing in row {missing[0]}; a direct observation cannot be.")
    if site.base.is_singular:
        raise ValueError(
            f"Site {site.name!r}: under a singular `corr`, direct observations have no density. For values that the "
            "groups share, use SharedBase."
        )
    require_resolved_rows(site.name, obs)


def _check_mixture(whole: AnySite, probes: list[Site]) -> None:
    """Checks all the rows, counted through a plate's entries, and the first entry's base and likelihood."""
    site = whole.first
    obs = np.reshape(np.asarray(whole.obs), (-1, *site.row_shape))
    if whole.observed is not None:
        obs = np.where(np.reshape(whole.observed, (-1,) + (1,) * (obs.ndim - 1)), obs, np.nan)
    inputs.require_observed_columns(obs, "obs")
    is_normal = site.likelihood is not None and site.likelihood.is_normal
    if not is_normal:
        _check_support(site, obs)
    _check_resolution(whole, obs)
    if is_normal:
        _warn_if_far(site, obs[: len(site.group)], probes)


def _check_support(site: Site, obs: np.ndarray) -> None:
    where = f"Site {site.name!r}"
    values = any_atom(site)
    assert site.likelihood is not None
    law = site.likelihood(values)
    if not isinstance(law, dist.Distribution):
        raise ValueError(f"{where}: `likelihood` must return a NumPyro distribution, got {type(law).__name__}.")
    if law.shape() != (shape := site.group.shape + site.row_shape):
        raise ValueError(f"{where}: `likelihood` gives rows of shape {law.shape()}, but `obs` has shape {shape}.")
    law = without_events(law)
    missing = np.isnan(obs)
    event = tuple(range(-law.event_dim, 0))
    if not isinstance(law, dist.MultivariateNormal) and (partly := missing.any(event) & ~missing.all(event)).any():
        raise ValueError(
            f"{where}: row {np.argwhere(partly)[0, 0]} of `obs` is partly missing, and a {type(law).__name__} has no "
            "known margins. Use independent columns or a multivariate normal."
        )
    if law.support.is_discrete and getattr(law.support, "lower_bound", 0) == 0:
        inputs.require_counts(obs, "obs")
    # A support that moves with the atom says nothing about the data.
    fixed = all(np.ndim(bound) == 0 for bound in jax.tree.leaves(law.support))
    if fixed and (outside := ~np.asarray(law.support(obs)) & ~missing.any(event)).any():
        row = np.argwhere(outside)[0, 0]
        raise ValueError(
            f"{where}: row {row} of `obs` is {obs[row]}, which a {type(law).__name__} cannot give. Correct the row, "
            "mark it missing with NaN, or choose another likelihood."
        )
    with outside_any_trace():
        shared = EffectLikelihood(lambda values: {"likelihood": site.rows().log_prob(values)}, values).shared_term()
    if shared is not None:
        raise ValueError(
            f"{where}: the likelihood of one row may depend on the atoms of both row {shared[1]} and row {shared[2]}. "
            "A likelihood must use each row's own atom alone. Declare the atoms as a random effect instead, with no "
            "likelihood and no `obs`, and the rows as a site of your own."
        )


def _check_resolution(whole: AnySite, obs: np.ndarray) -> None:
    site = whole.first
    assert site.likelihood is not None and whole.likelihood is not None
    whole.likelihood.check_resolution(f"Site {site.name!r}")
    if site.likelihood.is_normal:
        # A scale that is learned, or that belongs to the atoms, follows the rows.
        scale = getattr(site.likelihood, "scale", None)
        require_resolved_rows(site.name, obs, np.max(scale) if scale is not None and is_constant(scale) else np.inf)
    elif site.likelihood(any_atom(site)).support.is_discrete:
        require_resolved_counts(site.name, obs)
    else:
        require_resolved_rows(site.name, obs)


def _warn_if_far(site: Site, obs: np.ndarray, probes: list[Site]) -> None:
    location = site.base.location()
    if location is None or site.likelihood is None:
        return
    centre, deviation = map(np.asarray, location)
    offset = 0.0 if site.offset is None else np.asarray(site.offset)
    for probe in probes:
        if probe.offset is not None and not np.allclose(probe.offset, offset):
            return  # The offset is learned, and may follow the data.
        if not all(
            np.allclose(a, b, equal_nan=True) for a, b in zip(probe.base.location() or (), location, strict=True)
        ):
            return  # The base is learned, and will follow the data.
    # The median of a few thousand rows is as good as that of all.
    stride = max(len(obs) // 4096, 1)
    coordinate = np.asarray(site.group)[::stride] * (len(centre) > 1)
    noise = max((np.asarray(scale).max() for scale in jax.tree.leaves(site.likelihood_parameters)), default=0.0)
    distance = np.abs((obs - offset)[::stride] - centre[coordinate]) / np.hypot(deviation[coordinate], noise)
    typical = max(
        (
            np.median(column[~np.isnan(column)])
            for column in distance.reshape(len(distance), -1).T
            if not np.isnan(column).all()
        ),
        default=0.0,
    )
    if typical > FAR_FROM_BASE:
        inputs.warn(
            f"Site {site.name!r}: the rows lie far outside the base measure, typically {typical:.3g} standard "
            "deviations from its centre, which yields one meaningless cluster. Standardise the data, or move and "
            "widen the base."
        )
