"""A call of `furbi.sample` under a plate of measures, which gives each of the plate's entries a measure of its own."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.boxes import Bounds
from furbi_numpyro.numerics.entries import Entry
from furbi_numpyro.numerics.parameters import Part
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.likelihood import Likelihood, Obs
from furbi_numpyro.prior.atoms.normal.intervals import Intervals, points_within
from furbi_numpyro.prior.nfurbi import NFuRBI
from furbi_numpyro.prior.weights.law import WeightLaw
from furbi_numpyro.sites.site import Site, as_obs, group_codes, make_site

T = TypeVar("T")

# This names the `vmap` over a plate's entries.
PLATE_AXIS = "furbi_plate"


class Plate(NamedTuple):
    """A plate of measures."""

    name: str
    size: int


class _ByRow(NamedTuple):
    """What a plated site has for each row of each entry.

    Attributes:
        given: The rows, or their `Intervals`.
        observed: False for the rows that a mask leaves out.
        latent: Values within the intervals.
    """

    given: Shaped[Array, "entries rows *columns"] | Intervals | None
    observed: Bool[Array, "entries rows"] | None = None
    latent: Float[Array, "entries rows *columns"] | None = None


class PlatedSite(Part):
    """The sites of all a plate's entries. What differs between them is reached through `map` or `entries`.

    It has the attributes of a `Site` that make sense for the whole plate, and they mean the same.

    Attributes:
        prior: The prior as the user gave it, whose parameters may have the plate's axis. So may the likelihood's.
        group: The rows' groups, in all the entries alike or in each.
    """

    _static = ("name", "plate")

    def __init__(
        self,
        name: str,
        plate: Plate,
        prior: NFuRBI,
        likelihood: Likelihood | None,
        group: Int[Array, "*entries rows"],
        obs: Any,
    ) -> None:
        self.name = name
        self.plate = plate
        self.prior = prior
        self.likelihood = likelihood
        self.group = group
        self.by_row = _ByRow(None if obs is None else _read_obs(name, plate, group.shape[-1], obs))

    @property
    def plate_shape(self) -> tuple[int, ...]:
        return (self.plate.size,)

    @property
    def first(self) -> Site:
        return self.entry(0)

    @property
    def has_likelihood(self) -> bool:
        return self.likelihood is not None

    @property
    def is_latent(self) -> bool:
        return self.likelihood is None and self.by_row.given is None

    @property
    def pins_atoms(self) -> bool:
        return self.likelihood is None and self.by_row.given is not None

    @property
    def bounds(self) -> Bounds | None:
        return self.by_row.given.bounds if isinstance(self.by_row.given, Intervals) else None

    @property
    def obs(self) -> Shaped[Array, "entries rows *columns"] | None:
        if (bounds := self.bounds) is None:
            return self.by_row.given  # type: ignore[return-value]
        return points_within(bounds.reshape(-1, *bounds.shape[2:])).reshape(bounds.shape[:-1])

    @property
    def observed(self) -> Bool[Array, "entries rows"] | None:
        return self.by_row.observed

    def masked(self, observed: Bool[Array, "#entries #rows"]) -> "PlatedSite":
        """Returns the site with only some of its rows observed."""
        observed = jnp.broadcast_to(observed, (self.plate.size, self.group.shape[-1]))
        return self._replace(by_row=self.by_row._replace(observed=observed))

    def at(self, latent: Obs | None) -> "PlatedSite":
        return self._replace(by_row=self.by_row._replace(latent=latent))

    def entry(self, index: int) -> Site:
        """Returns the site of one entry."""
        entry = Entry(index, self.plate.size)
        group = entry.of(self.group) if self.group.ndim > 1 else self.group
        return self._site(entry, group, jax.tree.map(entry.of, self.by_row))

    def entries(self) -> list[Site]:
        return [self.entry(index) for index in range(self.plate.size)]

    def map(self, function: Callable[..., T], *by_entry: Any) -> T:
        def of_entry(index: Array, group: Array | None, by_row: _ByRow, *own: Any) -> T:
            entry = Entry(index, self.plate.size, PLATE_AXIS)
            return function(self._site(entry, self.group if group is None else group, by_row), *own)

        groups = self.group if self.group.ndim > 1 else None
        return jax.vmap(of_entry, axis_name=PLATE_AXIS)(jnp.arange(self.plate.size), groups, self.by_row, *by_entry)

    def map_random(self, function: Callable[..., T], stream: RandomStream, *by_entry: Any) -> T:
        def with_stream(site: Site, seed: Array, *own: Any) -> T:
            return function(RandomStream(seed), site, *own)

        return self.map(with_stream, stream.seeds(self.plate.size), *by_entry)

    def _site(self, entry: Entry, group: Int[Array, " rows"], by_row: _ByRow) -> Site:
        prior = entry.of_prior(self.prior)
        likelihood = self.likelihood
        if likelihood is not None:
            likelihood = likelihood.of_entry(entry, len(group), _obs_ndim(prior, likelihood, by_row.given))
        site = make_site(self.name, prior, likelihood, group, by_row.given)._replace(entry=entry)
        if likelihood is None or site.obs is None:
            return site
        # A row with nothing in it only pads an entry that has fewer, and so counts in no cluster.
        xp: Any = jnp if is_traced(site.obs, by_row.observed) else np
        observed = ~xp.isnan(site.obs).reshape(len(group), -1).all(1)
        observed = observed if by_row.observed is None else observed & xp.asarray(by_row.observed)
        return site._replace(observed=observed).at(by_row.latent)


AnySite: TypeAlias = Site | PlatedSite


def count_rows_of(site: AnySite) -> int:
    """Counts a site's rows, in all the entries of any plate."""
    return math.prod(site.plate_shape) * site.group.shape[-1]


def weight_laws(*sites: AnySite) -> list[tuple[WeightLaw, ...]]:
    """Lists, for the entries that differ in them, the weights' law at each of several executions of one site."""
    laws = tuple(site.prior.weights for site in sites)
    if not sites[0].plate_shape:
        return [laws]
    (size,) = sites[0].plate_shape
    if is_traced(laws):
        return [Entry(0, size).of_prior(laws)]
    # NumPy picks an entry far sooner than JAX does.
    laws = jax.tree.map(np.asarray, laws)
    by_entry = (Entry(index, size).of_prior(laws) for index in range(size))
    return list({tuple(leaf.tobytes() for leaf in jax.tree.leaves(each)): each for each in by_entry}.values())


def plated_codes(prior: NFuRBI, plate: Plate, group: Any) -> Int[Array, "*entries rows"]:
    """Codes groups that are the same in all the entries, or that have a row for each entry."""
    if np.ndim(group) != 2 or np.shape(group)[0] != plate.size:
        return group_codes(prior, group)
    table = group if is_traced(group) else np.asarray(group)
    return group_codes(prior, table.ravel()).reshape(table.shape)


def _read_obs(name: str, plate: Plate, num_rows: int, obs: Any) -> Any:
    shape = np.shape(obs.lower if isinstance(obs, Intervals) else obs)
    if shape[:2] != (plate.size, num_rows):
        raise ValueError(
            f"Site {name!r}: under the plate {plate.name!r}, `obs` must have the shape ({plate.size}, {num_rows}) of "
            f"its entries by the rows of `group`, with NaN where an entry has fewer. It has shape {shape}."
        )
    if isinstance(obs, Intervals):
        return obs
    if len(shape) == 2:
        return as_obs(obs)
    whole = obs if is_traced(obs) else np.asanyarray(obs)
    return as_obs(whole.reshape(plate.size * num_rows, -1)).reshape(shape)


def _obs_ndim(prior: NFuRBI, likelihood: Likelihood, given: Any) -> int | None:
    """Counts the axes of one entry's rows. With none given, only a normal likelihood's base can tell."""
    if given is not None:
        return np.ndim(given.lower if isinstance(given, Intervals) else given)
    return 1 + len(prior._atom_law().value_shape) if likelihood.is_normal else None
