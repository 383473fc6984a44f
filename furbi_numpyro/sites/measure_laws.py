"""The NumPyro distributions of which `furbi.sample` is made when no Gibbs kernel takes it over."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int
from numpyro.distributions import constraints

from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.noncentered import NonCentered
from furbi_numpyro.numerics.passes import draw_labels, take_by_group
from furbi_numpyro.numerics.streams import RandomStream, seed_of
from furbi_numpyro.prior.atoms.base import AtomLaw
from furbi_numpyro.prior.atoms.likelihood import LikelihoodFunction, as_likelihood, of_groups, of_rows
from furbi_numpyro.prior.nfurbi import NFuRBI
from furbi_numpyro.prior.weights.law import WeightLaw
from furbi_numpyro.sites.prior_rows import PriorDraw, draw_values
from furbi_numpyro.sites.site import Site


class Atoms(NonCentered):
    """One atom of a prior's base: its value in every group, or one value under a `SharedBase`.

    Under a singular `corr` the density is that of the atom plus independent noise in the directions ruled out.

    Args:
        prior: The prior whose base to draw from.
        columns: The rows' number of columns, for a base that does not fix it.
        batch_shape: The shape of a batch of independent atoms.

    Example:
        ```python
        atoms = furbi.distributions.Atoms(prior).sample(rng_key, (16,))  # atoms by groups
        ```
    """

    pytree_data_fields = ("law",)

    def __init__(
        self,
        prior: NFuRBI,
        columns: int | None = None,
        batch_shape: tuple[int, ...] = (),
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.law: AtomLaw = prior._atom_law(columns)
        super().__init__(batch_shape, self.law.shape, validate_args=validate_args)

    @property
    def free_event_shape(self) -> tuple[int, ...]:
        return self.law.free_shape

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.law.project(self.law.draw(RandomStream(seed_of(key)), sample_shape + self.batch_shape))

    def log_prob(self, value: Any) -> Array:
        log_prob = self.law.log_prob(jnp.asarray(value))
        return jnp.broadcast_to(log_prob, jnp.broadcast_shapes(log_prob.shape, self.batch_shape))

    def contains(self, value: Array) -> Array:
        return jnp.isfinite(self.law.log_prob(jnp.asarray(value)))

    def from_free(self, free: Array) -> Array:
        return self.law.from_free(jnp.asarray(free))

    def to_free(self, value: Array) -> Array:
        return self.law.to_free(jnp.asarray(value))

    def free_log_prob(self, free: Array) -> Array:
        return self.law.free_log_prob(free)


class _OfMeasure(dist.Distribution):
    """Rows that each pick an atom by their group's weights. That choice has no reparameterised draw.

    Attributes:
        beyond: The weights' law, the base and the draw that continue a measure of the prior beyond its truncation.
    """

    pytree_data_fields: tuple[str, ...] = ("log_weights", "atoms", "group", "beyond")
    beyond: tuple[WeightLaw, AtomLaw, PriorDraw] | None = None

    def __init__(
        self,
        log_weights: Float[Array, "*batch #groups atoms"],
        atoms: Float[Array, "*batch_atoms_groups_atom"],
        group: Int[Array, " rows"],
        *,
        validate_args: bool | None = None,
    ) -> None:
        _check_measure(type(self).__name__, np.shape(log_weights), np.shape(atoms), group)
        self.log_weights = jnp.asarray(log_weights)
        self.atoms = jnp.asarray(atoms)
        # JAX puts an axis' length in the type of its index, and int8 codes can have 128 groups.
        self.group = jnp.asarray(group).astype(jnp.int32)
        self.beyond = None
        super().__init__(self.log_weights.shape[:-2] + self.group.shape, self._row_shape(), validate_args=validate_args)
        # NumPyro would take the groups' axis of an argument in `arg_constraints` for the rows'.
        if self._validate_args and not is_traced(log_weights):
            totals = np.exp(np.minimum(np.asarray(log_weights), 1.0)).sum(-1)
            if not np.allclose(totals, 1.0, atol=1e-3):
                raise ValueError(f"{type(self).__name__} got invalid log_weights: their weights must sum to one.")

    @property
    def has_rsample(self) -> bool:
        return False

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(log_weights: Array, atoms: Array, key: Array) -> Array:
            label_key, row_key = jax.random.split(key)
            if self.beyond is not None:
                return self._emit(row_key, draw_values(label_key, *self.beyond, atoms, self.group))
            bits = jax.random.bits(label_key, self.group.shape, jnp.uint32)
            logits = jnp.broadcast_to(take_by_group(log_weights.T, self.group), (len(atoms), len(self.group)))
            return self._emit(row_key, of_rows(atoms, draw_labels(logits, bits), self.group))

        batch = sample_shape + self.log_weights.shape[:-2]
        return self._over_batch(draw, batch, jax.random.split(key, batch))

    def log_prob(self, value: Any) -> Array:
        def of_measure(log_weights: Array, atoms: Array, rows: Array) -> Array:
            return jax.nn.logsumexp(take_by_group(log_weights.T, self.group) + self._log_probs(atoms, rows), 0)

        shape = jnp.broadcast_shapes(jnp.shape(value)[: jnp.ndim(value) - self.event_dim], self.batch_shape)
        return self._over_batch(of_measure, shape[:-1], jnp.broadcast_to(value, shape + self.event_shape))

    def _validate_sample(self, value: Any) -> Any:
        """Accepts any rows: missing entries are outside every support, and a likelihood checks the others."""
        return True

    def _over_batch(self, fn: Any, batch: tuple[int, ...], values: Array) -> Array:
        rank = self.log_weights.ndim - 2
        for _ in batch:
            fn = jax.vmap(fn)
        return fn(*(jnp.broadcast_to(x, batch + x.shape[rank:]) for x in (self.log_weights, self.atoms)), values)

    def _row_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _emit(self, key: Array, values: Float[Array, "rows *atom"]) -> Array:
        raise NotImplementedError

    def _log_probs(self, atoms: Array, rows: Array) -> Float[Array, "atoms rows"]:
        raise NotImplementedError


class Mixture(_OfMeasure):
    """Rows of a finite mixture, with the labels summed out and NaN entries integrated out.

    The rows are the last batch axis.

    Args:
        log_weights: Normalised, of shape `(*batch, groups, atoms)`.
        atoms: Of shape `(*batch, atoms, groups, *atom)`. Either groups axis may have length one.
        likelihood: From one atom for each row to the rows' distribution.
        group: Each row's group code.

    Example:
        ```python
        rows = furbi.distributions.Mixture(post.log_weights[0, 0], post.atoms[0, 0], furbi.NormalKernel(1.0), group)
        ```
    """

    pytree_data_fields = ("likelihood",)

    def __init__(
        self,
        log_weights: Float[Array, "*batch #groups atoms"],
        atoms: Float[Array, "*batch_atoms_groups_atom"],
        likelihood: LikelihoodFunction,
        group: Int[Array, " rows"],
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.likelihood = as_likelihood(likelihood)
        super().__init__(log_weights, atoms, group, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        component = self._component()
        return constraints.independent(component.support, self.event_dim - component.event_dim)

    def _component(self) -> dist.Distribution:
        return self.likelihood(of_groups(self.atoms[(0,) * (self.log_weights.ndim - 1)], self.group))

    def _row_shape(self) -> tuple[int, ...]:
        return self._component().shape()[1:]

    def _emit(self, key: Array, values: Array) -> Array:
        return self.likelihood.sample(key, values)

    def _log_probs(self, atoms: Array, rows: Array) -> Array:
        return self.likelihood.log_probs(atoms, rows, self.group)


class DiscreteMeasure(_OfMeasure):
    """Rows that are atoms themselves. `log_prob` is the log mass of the atoms equal to a row.

    Gradient-based samplers cannot move such a site; the Gibbs kernels can.

    Args:
        log_weights: Normalised, and shaped as for `Mixture`; so are `atoms` and `group`.

    Example:
        ```python
        values = furbi.distributions.DiscreteMeasure(post.log_weights[0, 0], post.atoms[0, 0], group).sample(rng_key)
        ```
    """

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.dependent(is_discrete=True, event_dim=self.event_dim)

    def _row_shape(self) -> tuple[int, ...]:
        return self.atoms.shape[self.log_weights.ndim :]

    def _emit(self, key: Array, values: Array) -> Array:
        return values

    def _log_probs(self, atoms: Array, rows: Array) -> Array:
        equal = jax.vmap(lambda atom: (of_groups(atom, self.group) == rows).reshape(len(rows), -1).all(1))(atoms)
        return jnp.where(equal, 0.0, -jnp.inf)


def rows_given_measure(
    site: Site, log_weights: Float[Array, "#groups atoms"], atoms: Array, drawn: PriorDraw | None = None
) -> _OfMeasure:
    """Returns the distribution of a site's rows under one draw of its measure, which may be `drawn` from the prior."""
    law: _OfMeasure
    if site.has_likelihood:
        law = Mixture(log_weights, atoms, site.likelihood_of_obs, site.group)
    else:
        law = DiscreteMeasure(log_weights, atoms, site.group)
    if drawn is not None:
        law.beyond = site.prior.weights, site.base, drawn
    return law


def _check_measure(owner: str, weights: tuple[int, ...], atoms: tuple[int, ...], group: Array) -> None:
    """Checks the two arrays' shapes and the group codes, since JAX would silently clip an index out of range."""
    batch = len(weights) - 2
    if batch < 0 or len(atoms) < len(weights) or atoms[: batch + 1] != (*weights[:batch], weights[-1]):
        raise ValueError(
            f"{owner}: `atoms` has shape {atoms} and `log_weights` {weights}, but they must be "
            "(*batch, atoms, groups, *atom) and (*batch, groups, atoms)."
        )
    if np.ndim(group) != 1 or not jnp.issubdtype(jnp.asarray(group).dtype, jnp.integer):
        raise ValueError(f"{owner}: `group` must be a vector of integer codes, one for each row.")
    for num_groups in {weights[-2], atoms[batch + 1]} - {1}:
        if not is_traced(group) and not np.isin(group, np.arange(num_groups)).all():
            raise ValueError(f"{owner}: `group` must hold codes from 0 to {num_groups - 1}.")
