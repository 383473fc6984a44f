"""The joint density of a model's own sites and its partitions, and the cluster models at given parameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from furbi_numpyro.atoms.likelihoods import of_rows
from furbi_numpyro.atoms.moments import Moments
from furbi_numpyro.infer.cluster_models import ClusterModel, Integrated, Kept, Pinned
from furbi_numpyro.infer.model import LatentValues, Run
from furbi_numpyro.infer.state import SiteState
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.sites import Site
from furbi_numpyro.weights.law import Counts


class Given(NamedTuple):
    """What the update of the model's own sites holds fixed of one FuRBI site.

    Attributes:
        filled: The rows with their missing entries drawn, where the cluster model asks for that.
        moments: Of conjugate clusters whose rows depend on no latent site.
    """

    state: SiteState
    counts: Counts
    filled: Array | None = None
    moments: Moments | None = None


def cluster_model(site: Site, most_missing: int | None, filled: Array | None = None) -> ClusterModel:
    """A latent site's model has no likelihood here, because the rest of the user's model is that."""
    group = jnp.asarray(site.group)
    if site.form != "mixture":
        return Pinned(site.base, group) if site.form == "direct" else Kept(site.base, group, None)
    rows = whole = site.rows(most_missing)
    if filled is not None:
        whole = rows._replace(obs=jnp.where(jnp.isnan(rows.obs), filled, rows.obs), most_missing=0)
    conjugate = site.base.conjugate(whole)
    return Kept(site.base, group, rows.log_prob) if conjugate is None else Integrated(site.base, conjugate, rows)


def latent_values(states: dict[str, SiteState]) -> LatentValues:
    return lambda site: of_rows(site.base.project(states[site.name].atoms), states[site.name].labels, site.group)


def collapsed_terms(run: Run, given: dict[str, Given]) -> Terms:
    """With the weights, the empty atoms and the conjugate means integrated out."""
    terms = run.log_terms()
    for name, site in run.sites.items():
        state, _, filled, moments = given[name]
        model = cluster_model(site, None, filled)
        terms |= _site_terms(site, model, model.clusters(state, moments), given[name])
    return terms


def downstream_terms(run: Run, given: dict[str, Given], latent_site: str) -> Terms:
    """All that a latent site's values can reach, with the other sites' atoms as they are."""
    terms = run.log_terms()
    for name, site in run.sites.items():
        if name != latent_site:
            model = Kept(site.base, jnp.asarray(site.group), site.rows().log_prob if site.form == "mixture" else None)
            terms |= _site_terms(site, model, given[name].state.atoms, given[name])
    return terms


def summarized(site: Site) -> list[Array]:
    """The arrays on which a site's moments depend."""
    if site.form != "mixture":
        return [] if site.obs is None else [jnp.asarray(site.obs)]
    rows = site.rows()
    return [rows.obs] if rows.scale_by_row is None else [rows.obs, rows.scale_by_row]


def _site_terms(site: Site, model: ClusterModel, clusters: object, given: Given) -> Terms:
    parts = {
        "weights": site.prior.weights.log_prob(given.counts, given.state.latent),
        "clusters": model.log_terms(clusters, given.state.labels, given.counts),
    }
    return {f"{site.name} ({part}: {name})": term for part, terms in parts.items() for name, term in terms.items()}
