"""`furbi.sample`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, Float, Shaped
from numpyro.distributions import Distribution

from furbi_numpyro import handlers
from furbi_numpyro.atoms.likelihood import LikelihoodFunction, as_likelihood
from furbi_numpyro.atoms.normal.intervals import WithinIntervals
from furbi_numpyro.atoms.normal.kernel import NormalKernel
from furbi_numpyro.distributions import Atoms, DiscreteMeasure, Mixture
from furbi_numpyro.numerics.parameters import is_constant, require_count
from furbi_numpyro.prior import NFuRBI
from furbi_numpyro.sites import Site, group_codes, make_site
from furbi_numpyro.weights.law import WeightLaw
from furbi_numpyro.weights.truncation import default_truncation

# A site's shape cannot follow a latent parameter, so this many jumps are kept where the weights have one.
TRUNCATION_UNDER_LATENT_WEIGHTS = 24


def sample(
    name: str,
    prior: NFuRBI,
    likelihood: LikelihoodFunction | None = None,
    *,
    group: Any,
    obs: Any = None,
    truncation: int | None = None,
) -> Shaped[Array, "rows ..."]:
    """Declares rows that come from an n-FuRBI prior.

    | Given | Meaning | Returns |
    |---|---|---|
    | `likelihood` | a mixture | the rows, drawn if `obs` is None |
    | neither | a random effect | each row's latent value |
    | `obs` alone | the rows are draws from the measures themselves | the rows |

    Without a Gibbs kernel this is ordinary NumPyro: the sites `{name}_weights` and `{name}_atoms` hold a truncated
    measure, and the site `name` sums its labels out.

    Args:
        name: The site's name.
        prior: The prior of the groups' measures.
        likelihood: `NormalKernel(...)`, or any function from one atom for each row to the rows' distribution.
        group: Each row's group, as a code or as one of the prior's labels.
        obs: The rows. NaN entries are missing and are integrated out. Of `Intervals`, a point within each is returned.
        truncation: The jumps kept for each measure by `Predictive`, NUTS and SVI; a Gibbs kernel has its own. The
            default comes from an error bound if the weights' parameters are constants, and is 24 otherwise. Set it
            if a parameter is a constant in some calls and traced in others, as under `jit_model_args=True`.

    Returns:
        One entry for each row, as the table above says.

    Example:
        ```python
        def model(y, group):
            rho = numpyro.sample("rho", dist.Uniform(-1, 1))
            prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 2.0, rho))
            furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)
        ```
    """
    if not isinstance(prior, NFuRBI):
        raise ValueError(f"Site {name!r}: `prior` must be an NFuRBI, got {prior!r}.")
    if likelihood is not None and (
        not callable(likelihood) or isinstance(likelihood, numpyro.distributions.Distribution)
    ):
        raise ValueError(f"Site {name!r}: `likelihood` must be a function from atoms to a NumPyro distribution.")
    if likelihood is NormalKernel:
        raise ValueError(f"Site {name!r}: `likelihood` is the class NormalKernel. Call it: NormalKernel(scale).")
    codes = group_codes(prior, group)
    likelihood = None if likelihood is None else as_likelihood(likelihood)
    if handlers.is_taken_over(name):
        return handlers.hand_over(
            name, handlers.Request(prior, likelihood, codes), obs, partial(_measure_sites, name, truncation)
        )
    site = make_site(name, prior, likelihood, codes, obs)
    with handlers.outside_rows():
        log_weights = _sample_weights(site, truncation)
        law = Atoms(prior, site.columns, log_weights.shape[1:]).to_event(1)
        atoms = site.base.project(jnp.asarray(numpyro.sample(f"{name}_atoms", law)))
    if likelihood is not None and site.bounds is not None:
        likelihood = WithinIntervals(likelihood, site.bounds)
    rows = (
        DiscreteMeasure(log_weights, atoms, codes)
        if likelihood is None
        else Mixture(log_weights, atoms, likelihood, codes)
    )
    return numpyro.sample(name, rows, obs=None if obs is None else jnp.asarray(site.obs))  # type: ignore[return-value]


def _sample_weights(site: Site, truncation: int | None) -> Float[Array, "#groups atoms"]:
    law = site.prior.weights
    num_groups = site.prior.num_groups

    def draw(suffix: str, distribution: numpyro.distributions.Distribution) -> Array:
        return jnp.asarray(numpyro.sample(f"{site.name}_{suffix}", distribution.to_event()))

    distribution = law.prior_distribution(num_groups, _truncation(law, len(site.group), truncation))
    value = jnp.zeros(()) if distribution is None else draw("weights", distribution)
    if value.ndim == 2 and len(value) == num_groups:
        # No law's own site has this shape. It is a draw from a Gibbs kernel, whose weights are given as they are.
        return numpyro.deterministic(f"{site.name}_log_weights", value)  # type: ignore[return-value]
    weights = law.prior_weights(value, num_groups, draw)
    log_weights = jax.nn.log_softmax(weights.log_jumps)
    numpyro.deterministic(
        f"{site.name}_truncated_mass", jnp.where(weights.lumped, jnp.exp(log_weights), 0).sum(1).max()
    )
    return numpyro.deterministic(f"{site.name}_log_weights", log_weights)  # type: ignore[return-value]


def _measure_sites(name: str, truncation: int | None, site: Site) -> dict[str, Distribution | None]:
    """Lists the sites that `sample` or a Gibbs kernel adds to the site `name`, with the laws of the random ones."""
    laws: dict[str, Distribution | None] = {}

    def draw(suffix: str, distribution: Distribution) -> Array:
        laws[suffix] = distribution.to_event()
        return jnp.ones(distribution.shape())

    law = site.prior.weights
    num_groups = site.prior.num_groups
    distribution = law.prior_distribution(num_groups, _truncation(law, len(site.group), truncation))
    weights = law.prior_weights(
        jnp.zeros(()) if distribution is None else draw("weights", distribution), num_groups, draw
    )
    laws["atoms"] = Atoms(site.prior, site.columns, weights.log_jumps.shape[1:]).to_event(1)
    suffixes = dict.fromkeys(["weights", "atoms", "log_weights", "truncated_mass", "num_clusters", *laws])
    return {f"{name}_{suffix}": laws.get(suffix) for suffix in suffixes}


def _truncation(law: WeightLaw, num_rows: int, truncation: int | None) -> int:
    if truncation is not None:
        return require_count("sample", "truncation", truncation, least=2)
    if law.num_atoms is not None or not is_constant(law):
        return TRUNCATION_UNDER_LATENT_WEIGHTS
    # The prior's series is not in the order of the data's clusters, so it gets more room than a Gibbs kernel would.
    return default_truncation(law, num_rows, 1) + 8
