"""Which of a model's latent sites each term of its density depends on."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array
from numpyro.ops.provenance import eval_provenance

from furbi_numpyro.infer import target
from furbi_numpyro.infer.model import Call, Values, any_atom
from furbi_numpyro.infer.plan import Plan
from furbi_numpyro.infer.target import Given

Reach = dict[str, frozenset[str]]


def rows_of(site: str) -> str:
    """The key of what a FuRBI site's moments are made from."""
    return f"{site} (rows)"


def find_reach(call: Call, plan: Plan, data: list[Any], values: Values, given: dict[str, Given]) -> Reach:
    """For the terms of `target.collapsed_terms`, and for `rows_of` each FuRBI site."""
    latent_values = target.latent_values({name: each.state for name, each in given.items()})
    sites = call.run(data, latent_values, values).sites
    effects = {name: any_atom(site) for name, site in sites.items() if site.form == "latent"}

    def everything(**inputs: Array) -> dict[str, Array]:
        run = call.run(data, lambda site: inputs[site.name] + latent_values(site), inputs)
        parts = target.collapsed_terms(run, given)
        for name, site in run.sites.items():
            parts[rows_of(name)] = sum(map(jnp.sum, target.summarized(site)), jnp.zeros(()))
            parts[f"{name} (group)"] = jnp.asarray(site.group)
        return parts

    reach = eval_provenance(everything, **values, **effects)
    for site in plan.sites:
        for part in ("group", "rows") if site.form == "direct" else ("group",):
            if causes := sorted(reach[f"{site.name} ({part})"]):
                raise ValueError(f"Site {site.name!r}: its {part} cannot depend on the latent site {causes[0]!r}.")

    # A site whose support depends on another moves with that one while its unconstrained value is held fixed.
    free = {name: jnp.zeros(shape) for name, shape in plan.continuous}

    def constrained(**inputs: Array) -> Values:
        return call.run(data, latent_values, inputs, {name: inputs[name] for name in free}).values

    carriers = eval_provenance(constrained, **(values | free))
    return {key: frozenset().union(*(carriers.get(name, {name}) for name in names)) for key, names in reach.items()}
