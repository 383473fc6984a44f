"""`furbi.sample`, and the NumPyro sites that hold its truncated measure when no Gibbs kernel takes it over."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from furbi_numpyro.internals.numpyro_stack import after_all, unwrap
from furbi_numpyro.numerics.parameters import is_constant, require_count
from furbi_numpyro.prior.atoms.likelihood import LikelihoodFunction, as_likelihood
from furbi_numpyro.prior.atoms.linear.linear_kernel import LinearKernel
from furbi_numpyro.prior.atoms.normal.normal_kernel import NormalKernel
from furbi_numpyro.prior.nfurbi import NFuRBI
from furbi_numpyro.prior.weights.truncation import default_truncation
from furbi_numpyro.sites import handlers
from furbi_numpyro.sites.measure_laws import Atoms, rows_given_measure
from furbi_numpyro.sites.plated_laws import EachEntry, PlatedRows
from furbi_numpyro.sites.plates import AnySite, PlatedSite, plated_codes, weight_laws
from furbi_numpyro.sites.prior_rows import PriorDraw
from furbi_numpyro.sites.site import Site, group_codes

# A site's shape cannot follow a latent parameter, so this many jumps are kept where the weights have one.
TRUNCATION_UNDER_LATENT_WEIGHTS = 24

# This gives a value to one of a measure's sites, from the suffix of its name and from its law.
Draw = Callable[[str, Distribution], Array]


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
        rows = handlers.hand_over(name, request, obs, partial(laws_by_name, name, truncation))
    else:
        site = request.site(name, obs)
        with handlers.outside_rows():
            law = sample_measure(site, truncation)
        with handlers.over_rows(site):
            rows = numpyro.sample(name, law, obs=None if obs is None else jnp.asarray(site.obs))  # type: ignore[assignment]
    if likelihood is not None or not prior.base.has_names:
        return rows
    parts = request.site(name, None).first.base.named(rows)
    return {part: numpyro.deterministic(f"{name}_{part}", values) for part, values in parts.items()}


class _Measure(NamedTuple):
    """One draw of a truncated measure.

    Attributes:
        truncated_mass: None where a Gibbs kernel's weights were given.
        drawn: What continues the measure beyond its truncation, if it has one.
    """

    log_weights: Float[Array, "*entries #groups atoms"]
    atoms: Float[Array, "*entries_atoms_groups_atom"]
    truncated_mass: Float[Array, "*entries"] | None
    drawn: PriorDraw | None


class _watch_measure(Messenger):
    """Notes whether a handler has given a value to one of a measure's sites.

    A Gibbs kernel's draw has no density under the truncated prior, whose sites have other shapes. It counts as given.
    """

    def __init__(self) -> None:
        self.is_given = False
        self._is_of_gibbs = False
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "sample" or msg["value"] is None or isinstance(unwrap(msg["fn"])[0], dist.Unit):
            return
        self.is_given = True
        self._is_of_gibbs |= msg["name"].endswith("_weights") and jnp.shape(msg["value"]) != msg["fn"].shape()
        if self._is_of_gibbs:
            msg["fn"] = dist.Delta(msg["value"], event_dim=jnp.ndim(msg["value"]), validate_args=False)


def sample_measure(site: AnySite, truncation: int | None) -> Distribution:
    """Declares the sites of a measure, and returns the distribution of the rows given their values."""
    size = _truncation(site, truncation)

    def draw(suffix: str, law: Distribution) -> Array:
        return jnp.asarray(numpyro.sample(f"{site.name}_{suffix}", law))

    with after_all(watch := _watch_measure()):
        measure = _of_entries(site, size, draw) if isinstance(site, PlatedSite) else _measure(site, size, draw)
    if measure.truncated_mass is not None:
        numpyro.deterministic(f"{site.name}_truncated_mass", measure.truncated_mass)
    log_weights = jnp.asarray(numpyro.deterministic(f"{site.name}_log_weights", measure.log_weights))
    # A measure that was fitted may have rows on its lumps, and one that was set is meant as it is.
    drawn = None if watch.is_given or log_weights is not measure.log_weights else measure.drawn
    if isinstance(site, PlatedSite):
        return PlatedRows(site, log_weights, measure.atoms, drawn)
    return rows_given_measure(site, log_weights, measure.atoms, drawn)


def laws_by_name(name: str, truncation: int | None, site: AnySite) -> dict[str, Distribution | None]:
    """Lists the sites that `sample` or a Gibbs kernel adds to the site `name`, with the laws of the random ones."""
    laws = _laws(site.first, _truncation(site, truncation), {})
    suffixes = dict.fromkeys(["weights", "atoms", "log_weights", "truncated_mass", "num_clusters", *laws])
    return {f"{name}_{suffix}": laws.get(suffix) for suffix in suffixes}


def _measure(site: Site, truncation: int, draw: Draw) -> _Measure:
    def draw_event(suffix: str, law: Distribution) -> Array:
        return draw(suffix, law.to_event())

    weight_law = site.prior.weights
    num_groups = site.prior.num_groups
    distribution = weight_law.prior_distribution(num_groups, truncation)
    value = jnp.zeros(()) if distribution is None else draw_event("weights", distribution)
    # No law's own site has the shape of groups by atoms. That is a Gibbs kernel's draw, which is taken as it is.
    if value.ndim == 2 and len(value) == num_groups:
        return _Measure(value, draw_event("atoms", Atoms(site.prior, site.columns, value.shape[1:])), None, None)
    weights = weight_law.prior_weights(value, num_groups, draw_event)
    log_weights = jax.nn.log_softmax(weights.log_jumps)
    mass = jnp.where(weights.lumped, jnp.exp(log_weights), 0).sum(1).max()
    atoms = draw_event("atoms", Atoms(site.prior, site.columns, log_weights.shape[1:]))
    drawn = None if distribution is None else PriorDraw(value, weights.log_jumps, weights.lumped)
    return _Measure(log_weights, site.base.project(atoms), mass, drawn)


def _of_entries(site: PlatedSite, truncation: int, draw: Draw) -> _Measure:
    """Declares one site for all the entries in place of each of theirs. A law may depend on the earlier values."""
    values: dict[str, Array] = {}

    def next_law(entry: Site, known: dict[str, Array]) -> dict[str, Distribution]:
        unknown = [(suffix, law) for suffix, law in _laws(entry, truncation, known).items() if suffix not in known]
        return dict(unknown[:1])

    while stacked := site.map(next_law, values):
        ((suffix, laws),) = stacked.items()
        values[suffix] = draw(suffix, EachEntry(laws, site.plate.size))
    return site.map(lambda entry, known: _measure(entry, truncation, lambda suffix, _: known[suffix]), values)


def _laws(site: Site, truncation: int, known: dict[str, Array]) -> dict[str, Distribution]:
    """Lists the laws of a measure's sites in order. Those after a site that is not `known` have the right shapes."""
    laws = {}

    def note(suffix: str, law: Distribution) -> Array:
        laws[suffix] = law
        return known[suffix] if suffix in known else jnp.ones(law.shape())

    _measure(site, truncation, note)
    return laws


def _truncation(site: AnySite, truncation: int | None) -> int:
    if truncation is not None:
        return require_count("sample", "truncation", truncation, least=2)
    if site.first.prior.weights.num_atoms is not None or not is_constant(site.prior.weights):
        return TRUNCATION_UNDER_LATENT_WEIGHTS
    # The prior's series is not in the order of the data's clusters, so it gets more room than a Gibbs kernel would.
    return max(default_truncation(law, site.group.shape[-1], 1) for (law,) in weight_laws(site)) + 8
