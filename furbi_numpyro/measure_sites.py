"""The NumPyro sites that hold a truncated measure, when no Gibbs kernel takes its FuRBI site over."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from furbi_numpyro.distributions import Atoms, rows_given_measure
from furbi_numpyro.internals.numpyro_stack import after_all, unwrap
from furbi_numpyro.numerics.parameters import is_constant, require_count
from furbi_numpyro.plated_laws import EachEntry, PlatedRows
from furbi_numpyro.plates import AnySite, PlatedSite, weight_laws
from furbi_numpyro.prior_rows import PriorDraw
from furbi_numpyro.sites import Site
from furbi_numpyro.weights.truncation import default_truncation

# A site's shape cannot follow a latent parameter, so this many jumps are kept where the weights have one.
TRUNCATION_UNDER_LATENT_WEIGHTS = 24

# This gives a value to one of a measure's sites, from the suffix of its name and from its law.
Draw = Callable[[str, Distribution], Array]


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
