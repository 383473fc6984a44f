"""The static facts of a model, on which the shapes of a sampler's arrays depend."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.transforms import biject_to

from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.prior.weights.truncation import default_truncation
from furbi_numpyro.sites.model.call import OWN_MOVE
from furbi_numpyro.sites.model.info import ModelInfo
from furbi_numpyro.sites.plates import weight_laws
from furbi_numpyro.sites.site import Site

# No bound can be computed from parameters that are traced arguments. This suits a concentration of up to about two.
BLIND_TRUNCATION = 48
# An interval is wide from this share of its column's standard deviation.
WIDE_INTERVAL = 0.5
# Wide intervals matter if a row has this many of them on average.
WIDE_PER_ROW = 0.2


@dataclass(frozen=True)
class SiteStructure:
    """The static facts of one FuRBI site.

    Attributes:
        covariance_width: The columns of the covariance matrix that each atom carries; one if it has none.
        most_missing: A bound on the NaN entries of a row that has any other; None if unknown.
        has_wide_intervals: Whether rows under a full covariance have intervals that would hold them in their clusters.
        num_entries: Those of its plate of measures, each with `num_rows` rows; None if it has no such plate.
        is_coupled: Whether it is a random effect whose labels must be drawn in turn.
    """

    num_atoms: int
    num_rows: int
    covariance_width: int
    most_missing: int | None
    has_wide_intervals: bool
    num_entries: int | None
    is_coupled: bool


@dataclass(frozen=True)
class Structure:
    """The static facts of a model. Two calls with equal structures compile to the same program.

    Attributes:
        sites: The FuRBI sites, in the order of their sweeps. Coupled random effects come first, since the other sites'
            measures are integrated out for them. Other random effects come last, and see the mixtures' fresh atoms.
        continuous: The shapes of the model's own continuous sites in the unconstrained space.
        own_moves: The sites that have moves of their own, and so are neither `continuous` nor `discrete`.
        padded: The continuous sites that have masked entries, which nothing uses.
        classes: The pytree structure of each prior, since a fingerprint cannot tell two classes of one name apart.
    """

    sites: dict[str, SiteStructure]
    continuous: dict[str, tuple[int, ...]]
    discrete: tuple[str, ...]
    own_moves: tuple[str, ...]
    padded: tuple[str, ...]
    fingerprint: str
    classes: tuple[Any, ...]


def structure_of(
    datasets: list[ModelInfo], truncation: int | dict[str, int] | None, *, seated: bool = False
) -> Structure:
    """Finds a structure that suits one model on each of the data sets.

    A truncation of None asks for the default, which is smaller for a sampler whose rows are `seated` one by one.
    """
    centre = datasets[0].centre
    coupled = frozenset().union(*(info.coupled for info in datasets))
    sites = {}
    for site in sorted(centre.sites.values(), key=lambda site: -1 if site.name in coupled else site.is_latent):
        first = site.first
        wanted = truncation.get(site.name) if isinstance(truncation, dict) else truncation
        # Only under a full covariance does the structure depend on each entry's rows.
        own = [info.centre.sites[site.name] for info in datasets]
        entries = [entry for each in own for entry in each.entries()] if covariance_width_of(first) > 1 else [first]
        bounds = list(map(_most_missing, entries))
        sites[site.name] = SiteStructure(
            num_atoms=max(_num_atoms(info, site.name, wanted, seated) for info in datasets),
            num_rows=len(first.group),
            covariance_width=covariance_width_of(first),
            most_missing=None if None in bounds else max(bound or 0 for bound in bounds),
            has_wide_intervals=any(map(_has_wide_intervals, entries)),
            num_entries=site.plate_shape[0] if site.plate_shape else None,
            is_coupled=site.name in coupled,
        )
    supports = {name: centre.trace[name]["fn"].support for name in centre.values}
    own_moves = tuple(name for name in supports if OWN_MOVE in centre.trace[name]["infer"])
    discrete = tuple(name for name, support in supports.items() if support.is_discrete and name not in own_moves)
    continuous = {
        name: biject_to(support).inverse_shape(jnp.shape(centre.values[name]))
        for name, support in supports.items()
        if name not in discrete + own_moves
    }
    classes = tuple(jax.tree.structure(site.prior) for site in centre.sites.values())
    padded = tuple(name for name in continuous if all(name in info.padded for info in datasets))
    return Structure(sites, continuous, discrete, own_moves, padded, datasets[0].fingerprint, classes)


def _num_atoms(info: ModelInfo, name: str, wanted: int | None, seated: bool) -> int:
    site = info.centre.sites[name]
    least = max(map(_fewest_atoms, site.entries())) if site.pins_atoms else 1
    num_atoms = site.prior.weights.num_atoms or wanted
    if num_atoms is None:
        by_entry = weight_laws(*(execution.sites[name] for execution in (info.centre, *info.probes)))
        shape = site.group.shape[-1], site.prior.num_groups
        num_atoms = 8 * (least // 8) + max(
            BLIND_TRUNCATION if is_traced(laws) else default_truncation(laws[0], *shape, laws[1:], seated=seated)
            for laws in by_entry
        )
    if num_atoms < least:
        raise ValueError(f"Site {name!r}: its rows need {least} atoms, but the truncation is {num_atoms}.")
    return num_atoms


def _fewest_atoms(site: Site) -> int:
    """Counts the atoms that directly observed rows occupy at the start."""
    if is_traced(site.obs, site.group):
        return len(site.group)
    coordinate = site.group * (site.base.shape[0] > 1)
    return len(np.unique(np.column_stack([coordinate, np.asarray(site.obs)]), axis=0))


def _most_missing(site: Site) -> int | None:
    """Only full covariances use the bound, so any other site keeps one structure whatever is missing."""
    if site.obs is None or is_traced(site.obs) or covariance_width_of(site) == 1:
        return None
    missing = np.isnan(site.obs).sum(1)
    most = int(missing[missing < site.obs.shape[1]].max(initial=0))
    return most + most % 2


def _has_wide_intervals(site: Site) -> bool:
    if site.bounds is None or covariance_width_of(site) == 1:
        return False
    if is_traced(site.bounds):
        return True
    points = np.ma.masked_invalid(np.asarray(site.obs))
    wide = (np.diff(site.bounds)[..., 0] > WIDE_INTERVAL * points.std(0)) & ~points.mask
    return bool(wide.filled(False).sum() >= WIDE_PER_ROW * len(points))


def covariance_width_of(site: Site) -> int:
    return site.base.shape[-1] - 1 if site.base.has_covariance else 1
