"""The parameters of the laws in one execution, by which to tell whether two executions describe the same rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from furbi_numpyro.internals.jaxprs import outside_any_trace
from furbi_numpyro.internals.numpyro_stack import unwrap
from furbi_numpyro.posterior.again.at_draws import ModelAtDraws
from furbi_numpyro.sites.model import identity
from furbi_numpyro.sites.model.call import Values
from furbi_numpyro.sites.site import Site

# This has, for each site, the name of its law and a few sums of each of its parameters and of its rows.
Signature = dict[str, tuple[str, list[list[float]]]]


def parameters_of_rows(site: Site, atom: Float[Array, "*atom"]) -> list[Any]:
    """Lists all that decides the law of a site's rows beside the drawn measure, when they are all on one atom."""
    weights = site.computed_log_weights
    if site.likelihood is None:
        return jax.tree.leaves(weights)
    if site.likelihood.takes_intervals:
        return jax.tree.leaves([weights, site.offset, site.likelihood_parameters])
    return jax.tree.leaves([weights, site.likelihood(jnp.broadcast_to(atom, site.group.shape + atom.shape))])


def heaviest_atom(draw: Values, name: str) -> Float[np.ndarray, "*entries_atom"]:
    """Picks from a draw that holds a site's measure the first group's heaviest atom, in each entry of any plate."""
    heaviest = np.argmax(np.asarray(draw[f"{name}_weights"])[..., 0, :], -1)
    return np.asarray(draw[f"{name}_atoms"])[(*np.indices(heaviest.shape), heaviest, 0)]


def signature(model: ModelAtDraws, draws: list[Values]) -> Signature:
    """Sums up the laws of all the model's sites at some draws, and of the FuRBI sites whose measures those hold."""
    found: Signature = {}
    for number, draw in enumerate(draws):
        with outside_any_trace():
            execution = model.execute(draw)
            laws = {name: site for name, site in execution.trace.items() if site["type"] == "sample"}
            parts = {name: (unwrap(site["fn"])[0], [site["fn"], site["value"]]) for name, site in laws.items()}
            for name, site in execution.sites.items():
                if f"{name}_atoms" not in draw:
                    continue
                parameters = site.map(parameters_of_rows, jnp.asarray(heaviest_atom(draw, name)))
                parts[name] = None, [site.group, site.obs, site.bounds, parameters]
        for name, (law, arrays) in parts.items():
            sums = list(map(identity.sums_of, jax.tree.leaves(arrays)))
            found[f"{name} at {number}"] = type(law).__name__, sums
    return found


def first_difference(given: Signature, fitted: Signature) -> str | None:
    """Names a site whose law differs. Another version of NumPyro may keep other parameters, which say nothing."""
    for key, (law, sums) in fitted.items():
        other_law, others = given.get(key, (None, []))
        if law != other_law or (len(sums) == len(others) and not _can_be_paired(sums, others)):
            return key.rpartition(" at ")[0]
    return None


def _can_be_paired(first: list[list[float]], second: list[list[float]]) -> bool:
    """Compares arrays' sums in any order, since NumPyro orders a law's parameters anew in each process."""
    left = list(second)
    for sums in first:
        if (partner := next((each for each in left if identity.sums_agree(sums, each)), None)) is None:
            return False
        left.remove(partner)
    return True
