"""One call of `furbi.sample`, with its arguments checked and turned into arrays."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from furbi_numpyro import inputs
from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.boxes import Bounds
from furbi_numpyro.numerics.entries import Entry
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import AtomLaw
from furbi_numpyro.prior.atoms.likelihood import Likelihood, Obs, Rows, less_offset
from furbi_numpyro.prior.atoms.normal.intervals import Intervals, WithinIntervals, points_within
from furbi_numpyro.prior.nfurbi import NFuRBI

Form = Literal["mixture", "latent", "direct"]
T = TypeVar("T")


class Site(NamedTuple):
    """A FuRBI site. Concrete rows stay in NumPy and in float64, so that the checks see what the user gave.

    It is a mixture, a random effect, or directly observed. The properties say what follows from that.

    Attributes:
        observed: False for the rows that a `mask` handler leaves out.
        bounds: Those of rows that were given as `Intervals`. `obs` then has a point within each.
        entry: Its place in a plate of measures, if it is one entry of such a plate.
    """

    name: str
    prior: NFuRBI
    base: AtomLaw
    likelihood: Likelihood | None
    group: Int[Array, " rows"]
    obs: Shaped[Array, "rows *columns"] | None
    observed: Bool[Array, " rows"] | None = None
    bounds: Bounds | None = None
    entry: Entry | None = None

    # A site under a plate of measures has these five too. One under none is its own only entry.

    @property
    def plate_shape(self) -> tuple[int, ...]:
        """The axes that lead each array of the site's state."""
        return ()

    @property
    def first(self) -> "Site":
        """The first entry, from which to read what all the entries have in common, such as their shapes."""
        return self

    def entries(self) -> list["Site"]:
        """Lists the entries, for work that is not compiled."""
        return [self]

    def map(self, function: Callable[..., T], *by_entry: Any) -> T:
        """Calls a function with each entry, and with that entry's part of some pytrees."""
        return function(self, *by_entry)

    def map_random(self, function: Callable[..., T], stream: RandomStream, *by_entry: Any) -> T:
        """Does as `map` for a function that takes a random stream before the entry."""
        return function(stream, self, *by_entry)

    @property
    def has_likelihood(self) -> bool:
        """Whether the rows have a density given the measure, so that their labels can be summed out or redrawn."""
        return self.likelihood is not None

    @property
    def is_latent(self) -> bool:
        """Whether the rest of the model computes with the rows' values, and so serves as their likelihood."""
        return self.likelihood is None and self.obs is None

    @property
    def pins_atoms(self) -> bool:
        """Whether the rows are atoms themselves, and so fix those atoms' values and which rows go together."""
        return self.likelihood is None and self.obs is not None

    @property
    def sampled_base(self) -> AtomLaw:
        """The law of the atoms as a Gibbs kernel holds them. Atoms that are observed stay as they were given."""
        return self.base if self.pins_atoms else self.base.unconstrained()

    @property
    def form(self) -> Form:
        """The name under which draws and files record those properties."""
        return "mixture" if self.has_likelihood else "latent" if self.is_latent else "direct"

    @property
    def computed_log_weights(self) -> Float[Array, "rows atoms"] | None:
        """Each row's log weights, where the model computes them."""
        if (log_weights := self.prior.weights.given_log_weights) is None:
            return None
        return log_weights[self.group * (len(log_weights) > 1)]

    @property
    def likelihood_parameters(self) -> Float[Array, "#rows *columns"] | None:
        """The likelihood's own parameters, such as a normal one's scale, if it has any."""
        return None if self.likelihood is None else self.likelihood.parameters(len(self.base.shape))

    @property
    def offset(self) -> Float[Array, "*#rows_columns"] | None:
        """What the likelihood adds to each row's atom, if anything. The samplers see the rows less that."""
        return None if self.likelihood is None else self.likelihood.split_offset()[1]

    @property
    def residual_bounds(self) -> Bounds:
        """The intervals of the rows less their offset."""
        bounds = as_floats(self.bounds)
        return bounds if self.offset is None else bounds - as_floats(self.offset)[..., None]

    def plus_offset(self, residuals: Obs) -> Obs:
        """Returns the rows that have these residuals."""
        return residuals if self.offset is None else residuals + self.offset

    @property
    def likelihood_of_obs(self) -> Likelihood:
        """The likelihood that scores a mixture's rows as the user gave them, which may be as intervals."""
        assert self.likelihood is not None
        return self.likelihood if self.bounds is None else WithinIntervals(self.likelihood, self.bounds)

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of one of the observed rows."""
        assert self.obs is not None
        return self.obs.shape[1:]

    @property
    def columns(self) -> int | None:
        """The number of columns that the base takes from the rows, if it takes any."""
        return _columns(self.likelihood, self.obs)

    def masked(self, observed: Bool[Array, " #rows"]) -> "Site":
        """Returns the site with only some of its rows observed."""
        return self._replace(observed=jnp.broadcast_to(observed, self.group.shape))

    def at(self, latent: Obs | None) -> "Site":
        """Returns the site with these values in its intervals; None changes nothing."""
        if latent is None or self.bounds is None:
            return self
        within = jnp.clip(jnp.nan_to_num(latent), *jnp.unstack(as_floats(self.bounds), axis=-1))
        return self._replace(obs=jnp.where(jnp.isnan(jnp.asarray(self.obs)), jnp.nan, within))

    def rows(self, most_missing: int | None = None) -> Rows:
        """Returns a mixture's rows as JAX arrays, less any offset."""
        assert self.likelihood is not None and self.obs is not None
        group = jnp.asarray(self.group)
        obs = jnp.asarray(self.obs)
        if not self.likelihood.takes_any_rows:
            return Rows(self.likelihood, obs, group, self.observed)
        likelihood, offset = self.likelihood.split_offset()
        obs = as_floats(obs) if offset is None else less_offset(as_floats(obs), offset)
        if self.observed is not None:
            obs = jnp.where(self.observed.reshape(-1, *[1] * (obs.ndim - 1)), obs, jnp.nan)
        return Rows(likelihood, obs, group, None, most_missing)


def group_codes(prior: NFuRBI, group: Any) -> Int[Array, " rows"]:
    """Codes each row's group. Traced labels cannot be refused, so the kernels check them before they trace."""
    if not is_traced(group):
        return inputs.encode_groups(group, prior.groups)  # type: ignore[return-value]
    group = jnp.asarray(group)
    group = group[:, 0] if group.shape[1:] == (1,) else group
    if group.ndim != 1:
        raise ValueError(f"`group` must have one entry for each row, but it has shape {group.shape}.")
    if isinstance(prior.groups, int):
        return group.astype(jnp.int32)
    matches = group[:, None] == jnp.asarray(prior.groups)
    return jnp.where(matches.any(1), matches.argmax(1), -1).astype(jnp.int32)


def make_site(name: str, prior: NFuRBI, likelihood: Likelihood | None, group: Array, obs: Any) -> Site:
    """Binds the base to the rows, and raises if their shapes do not suit each other."""
    if isinstance(obs, Intervals):
        if likelihood is None or not likelihood.takes_intervals:
            raise ValueError(
                f"Site {name!r}: Intervals need a NormalKernel or a LinearKernel. In a likelihood of your own, use "
                "NumPyro's IntervalCensoredDistribution."
            )
        site = make_site(name, prior, likelihood, group, points_within(bounds := obs.bounds))
        return site._replace(bounds=bounds.reshape(*jnp.shape(site.obs), 2))  # type: ignore[arg-type]
    if obs is not None:
        obs = as_obs(obs)
        inputs.require_same_length(obs=obs, group=group)
        if obs.shape[1:] == (1,) and _takes_scalars(prior._atom_law(), likelihood, len(group)):
            obs = obs[:, 0]
    base = prior._atom_law(_columns(likelihood, obs))
    site = Site(name, prior, base, None if likelihood is None else base.adapted(likelihood), group, obs)
    prior._scalar_weights()
    if likelihood is not None:
        likelihood.check_shapes(f"Site {name!r}", len(group), site.base, obs)
    elif obs is not None and prior.base.has_names:
        raise ValueError(f"Site {name!r}: rows cannot be the atoms of a dict of bases. Give the site a likelihood.")
    elif obs is not None and obs.shape[1:] != site.base.shape[1:]:
        raise ValueError(f"Site {name!r}: a row of `obs` has shape {obs.shape[1:]}, but an atom {site.base.shape[1:]}.")
    return site


def as_obs(obs: Any) -> Array:
    """Reads the user's rows, as NumPy if they are concrete."""
    if is_traced(obs):
        return jnp.asarray(obs)
    rows = inputs.as_rows(obs, "obs")
    too_large = rows.dtype.kind == "i" and np.abs(rows).max() > np.iinfo(jnp.result_type(int)).max
    return rows.astype(float) if too_large else rows  # type: ignore[return-value]


def _columns(likelihood: Likelihood | None, obs: Array | None) -> int | None:
    return None if likelihood is None or obs is None else likelihood.num_columns(obs)


def _takes_scalars(base: AtomLaw, likelihood: Likelihood | None, num_rows: int) -> bool:
    if likelihood is None:
        return not base.value_shape
    return base.adapted(likelihood).gives_scalars(num_rows, base.shape[1:], base.value_shape)
