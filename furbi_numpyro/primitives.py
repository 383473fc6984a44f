"""`furbi.sample`."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro

from furbi_numpyro import handlers, measure_sites
from furbi_numpyro.atoms.likelihood import LikelihoodFunction, as_likelihood
from furbi_numpyro.atoms.linear.kernel import LinearKernel
from furbi_numpyro.atoms.normal.kernel import NormalKernel
from furbi_numpyro.plates import plated_codes
from furbi_numpyro.prior import NFuRBI
from furbi_numpyro.sites import group_codes


def sample(
    name: str,
    prior: NFuRBI,
    likelihood: LikelihoodFunction | None = None,
    *,
    group: Any,
    obs: Any = None,
    truncation: int | None = None,
) -> Any:
    """Declares rows that come from an n-FuRBI prior.

    | Given | Meaning | Returns |
    |---|---|---|
    | `likelihood` | a mixture | the rows, drawn if `obs` is None |
    | neither | a random effect | each row's latent value |
    | `obs` alone | the rows are draws from the measures themselves | the rows |

    Without a Gibbs kernel this is ordinary NumPyro: the sites `{name}_weights` and `{name}_atoms` hold a truncated
    measure, and the site `name` sums its labels out.

    Under `numpyro.plate(name, size, dim=-2)` each of the plate's entries has a measure of its own. `obs` is then
    entries by rows, with NaN where an entry has fewer, and a scalar of the prior may have the shape `(size, 1)`.

    Args:
        name: The site's name.
        prior: The prior of the groups' measures.
        likelihood: `NormalKernel(...)`, `LinearKernel(...)`, or any function from one atom for each row to the rows'
            distribution.
        group: Each row's group, as a code or as one of the prior's labels. Under a plate of measures it may also be
            entries by rows.
        obs: The rows. NaN entries are missing and are integrated out. Of `Intervals`, a point within each is returned.
        truncation: The jumps kept for each measure by `Predictive`, NUTS and SVI; a Gibbs kernel has its own, and rows
            that are drawn under the prior go beyond it. The default comes from an error bound if the weights'
            parameters are constants, and is 24 otherwise. Set it if a parameter is a constant in some calls and traced
            in others, as under `jit_model_args=True`.

    Returns:
        One entry for each row, as the table above says. A random effect from a dict of bases is a dict, whose parts are
        also recorded as the deterministic sites `{name}_{part}`.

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
    if likelihood is LinearKernel:
        raise ValueError(
            f"Site {name!r}: `likelihood` is the class LinearKernel. Call it: LinearKernel(design, scale)."
        )
    plate = handlers.plate_of_measures(name)
    codes = group_codes(prior, group) if plate is None else plated_codes(prior, plate, group)
    request = handlers.Request(prior, None if likelihood is None else as_likelihood(likelihood), codes, plate)
    if handlers.is_taken_over(name):
        rows = handlers.hand_over(name, request, obs, partial(measure_sites.laws_by_name, name, truncation))
    else:
        site = request.site(name, obs)
        with handlers.outside_rows():
            law = measure_sites.sample_measure(site, truncation)
        with handlers.over_rows(site):
            rows = numpyro.sample(name, law, obs=None if obs is None else jnp.asarray(site.obs))  # type: ignore[assignment]
    if likelihood is not None or not prior.base.has_names:
        return rows
    parts = request.site(name, None).first.base.named(rows)
    return {part: numpyro.deterministic(f"{name}_{part}", values) for part, values in parts.items()}
