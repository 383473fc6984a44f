"""The entries of a latent site that a mask leaves out, as `obs_mask` does with those that were observed.

They have no density, so a chain would let them drift until they overflow. Where nothing uses them, any proper density
leaves the posterior of the rest as it is, and they get a standard normal one in the unconstrained space.
"""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from furbi_numpyro.internals.dependence import unit_dependence
from furbi_numpyro.internals.jaxprs import is_traced, outside_any_trace
from furbi_numpyro.internals.numpyro_stack import entry_support, unwrap
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.prior.atoms.censoring import unmasked_entries
from furbi_numpyro.sites.model.call import Execution, ModelCall, Values, any_atom


def padded_sites(call: ModelCall, data: list[Any], execution: Execution) -> frozenset[str]:
    """Names the continuous sites whose masked entries nothing uses. Masked entries that are used have a flat prior."""
    padded = set()
    for name in execution.values:
        law = execution.trace[name]["fn"]
        mask = unwrap(law)[1]
        if mask is None or law.support.is_discrete:
            continue
        is_of_obs_mask = (
            name.endswith("_unobserved") and f"{name.removesuffix('unobserved')}observed" in execution.trace
        )
        if is_of_obs_mask or (not is_traced(data, mask) and not _are_used(call, data, execution, name)):
            padded.add(name)
        elif np.ndim(mask) and entry_support(law) is not constraints.real:
            raise ValueError(
                f"Site {name!r}: the model may use entries that a mask leaves with no prior, and a flat prior differs "
                "between their own scale and the unconstrained one. Leave the latent site outside the mask, or give "
                "it an ImproperUniform."
            )
    return frozenset(padded)


def with_pseudo_priors(execution: Execution, padded: Iterable[str], free: Values) -> Execution:
    """Puts the normal density in place of the Jacobian, for the masked entries of those sites that are `free`."""
    replaced = {name: _log_jacobian(execution.trace[name], free[name]) for name in padded if name in free}
    return execution._replace(log_jacobians=execution.log_jacobians | replaced)


def _log_jacobian(site: dict[str, Any], free: Array) -> Float[Array, "*batch"]:
    law = site["fn"]
    support = unwrap(law)[0].support
    log_jacobian = biject_to(support).log_abs_det_jacobian(free, site["value"])
    if site["scale"] is not None:
        log_jacobian *= jnp.reshape(
            site["scale"], jnp.shape(site["scale"]) + (1,) * (law.event_dim - support.event_dim)
        )
    counts = unmasked_entries(law)
    counts = counts.reshape(counts.shape[: max(counts.ndim - support.event_dim, 0)])
    squares = (free**2).sum(tuple(range(jnp.ndim(log_jacobian), free.ndim)))
    return jnp.where(counts, log_jacobian, -0.5 * squares)


def _are_used(call: ModelCall, data: list[Any], execution: Execution, name: str) -> bool:
    """Tells whether some term may depend on a site's masked entries."""
    counts = unmasked_entries(execution.trace[name]["fn"])

    def terms(masked: Float[Array, "1"]) -> Terms:
        values = execution.values | {name: jnp.where(counts, execution.values[name], masked[0])}
        return call.execute(data, any_atom, values).reached_terms()

    with outside_any_trace():
        spans = unit_dependence(terms, np.zeros(1, jnp.result_type(float)))
    return any(np.any(np.asarray(span.last) >= 0) for span in spans.values() if span is not None)
