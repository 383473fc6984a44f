"""The NumPyro distributions of a plate of measures, when no Gibbs kernel takes its site over."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from furbi_numpyro.numerics.noncentered import NonCentered
from furbi_numpyro.sites.measure_laws import rows_given_measure
from furbi_numpyro.sites.plates import PlatedSite
from furbi_numpyro.sites.prior_rows import PriorDraw
from furbi_numpyro.sites.site import Site


class EachEntry(NonCentered):
    """One draw from each entry's own law, all as one event.

    Args:
        laws: A distribution with no batch, whose parameters have been stacked along the plate's `size` entries.
    """

    pytree_data_fields = ("laws",)

    def __init__(self, laws: dist.Distribution, size: int) -> None:
        self.laws = laws
        super().__init__((), (size, *laws.event_shape), validate_args=False)

    @property
    def free_event_shape(self) -> tuple[int, ...]:
        return jax.eval_shape(self.to_free, jnp.zeros(self.event_shape)).shape

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, self.event_shape[0])
        return self._each(lambda law, key: law.sample(key, sample_shape), keys, 0, len(sample_shape))

    def log_prob(self, value: Any) -> Array:
        return self._each(lambda law, value: law.log_prob(value), value, -self.event_dim, 0).sum(0)

    def contains(self, value: Array) -> Array:
        return self._each(lambda law, value: law.support(value), value, -self.event_dim, 0).all(0)

    def from_free(self, free: Array) -> Array:
        axis = jnp.ndim(free) - len(self.free_event_shape)
        return self._each(lambda law, free: biject_to(law.support)(free), free, axis, axis)

    def to_free(self, value: Array) -> Array:
        axis = jnp.ndim(value) - self.event_dim
        return self._each(lambda law, value: biject_to(law.support).inv(value), value, axis, axis)

    def free_log_prob(self, free: Array) -> Array:
        def of_entry(law: dist.Distribution, free: Array) -> Array:
            transform = biject_to(law.support)
            value = transform(free)
            return law.log_prob(value) + transform.log_abs_det_jacobian(free, value)

        return self._each(of_entry, free, -len(self.free_event_shape), 0).sum(0)

    def _each(self, function: Callable[[Any, Array], Array], values: Any, in_axis: int, out_axis: int) -> Array:
        return jax.vmap(function, (0, in_axis), out_axis, axis_size=self.event_shape[0])(self.laws, values)


class PlatedRows(dist.Distribution):
    """The rows of all a plate's entries, each given its own measure and with its labels summed out."""

    pytree_data_fields = ("site", "log_weights", "atoms", "drawn")

    def __init__(
        self,
        site: PlatedSite,
        log_weights: Float[Array, "entries #groups atoms"],
        atoms: Float[Array, "entries atoms #groups *atom"],
        drawn: PriorDraw | None,
    ) -> None:
        self.drawn = drawn
        self.site = site
        self.log_weights = log_weights
        self.atoms = atoms
        first = self._of_first()
        super().__init__(site.plate_shape + first.batch_shape, first.event_shape, validate_args=False)

    @property
    def has_rsample(self) -> bool:
        return False

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.dependent(is_discrete=self._of_first().support.is_discrete, event_dim=self.event_dim)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def of_entry(site: Site, log_weights: Array, atoms: Array, drawn: PriorDraw | None, key: Array) -> Array:
            return rows_given_measure(site, log_weights, atoms, drawn).sample(key, sample_shape)

        keys = jax.random.split(key, self.site.plate_shape)
        return jnp.moveaxis(
            self.site.map(of_entry, self.log_weights, self.atoms, self.drawn, keys), 0, len(sample_shape)
        )

    def log_prob(self, value: Any) -> Array:
        def of_entry(site: Site, log_weights: Array, atoms: Array, rows: Array) -> Array:
            return rows_given_measure(site, log_weights, atoms).log_prob(rows)

        axis = jnp.ndim(value) - len(self.shape())
        return jnp.moveaxis(
            self.site.map(of_entry, self.log_weights, self.atoms, jnp.moveaxis(value, axis, 0)), 0, axis
        )

    def _of_first(self) -> dist.Distribution:
        return rows_given_measure(self.site.first, self.log_weights[0], self.atoms[0])
