"""The law of a row given its atom, and the observed rows that go with it."""

import contextlib
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, Shaped, UInt32

from furbi_numpyro.numerics.entries import Entry
from furbi_numpyro.numerics.gaussian import masked_log_density
from furbi_numpyro.numerics.parameters import Part
from furbi_numpyro.numerics.passes import FEW_GROUPS, draw_labels, map_rows, take_by_group, thin_rows
from furbi_numpyro.prior.atoms.censoring import without_censoring

Atoms = Float[Array, "*batch_groups_atom"]
Values = Float[Array, "rows *atom"]
Obs = Shaped[Array, "rows *columns"]
LikelihoodFunction = Callable[[Values], dist.Distribution]

# From this many rows, the pass over the labels is written out atom by atom, since the rows repay its compiling.
FEWEST_UNROLLED_ROWS = 20_000
# It is written out only while the atoms times the columns are at most this many.
MOST_UNROLLED_TERMS = 128


class Likelihood(Part):
    """The law of a row given its atom. Only `__call__` must be written; the other methods are shortcuts and checks."""

    # Whether the rows, less any offset, are normal around their atoms.
    is_normal: ClassVar[bool] = False
    # Whether the rows are normal given their atoms, which lets them be intervals.
    takes_intervals: ClassVar[bool] = False
    # Whether it may be given any part of the rows, with NaN for those that a mask hides. A function from the model may
    # not, since it can close over covariates of all of them.
    takes_any_rows: ClassVar[bool] = True

    def __call__(self, atom: Values) -> dist.Distribution:
        """Returns the rows' distribution, from one atom for each row."""
        raise NotImplementedError

    def log_prob(self, values: Values, obs: Obs) -> Float[Array, " rows"]:
        """Evaluates each row under an atom of its own, with NaN entries integrated out."""
        law = without_events(self(values))
        if not jnp.issubdtype(obs.dtype, jnp.floating):
            return _sum_per_row(law.log_prob(obs))
        missing = jnp.isnan(obs)
        if isinstance(law, dist.MultivariateNormal):
            return masked_log_density(law.loc, law.covariance_matrix, obs, missing)
        # A value inside the support keeps NaN out of the gradients of the terms that are then dropped.
        log_prob = law.log_prob(jnp.where(missing, jax.lax.stop_gradient(_feasible(law, obs)), obs))
        # An event that is partly missing has no general marginal: it gives NaN, which the input checks explain.
        event = tuple(range(-len(law.event_shape), 0))
        return _sum_per_row(jnp.where(missing.all(event), 0.0, jnp.where(missing.any(event), jnp.nan, log_prob)))

    def log_probs(
        self, atoms: Atoms, obs: Obs, group: Int[Array, " rows"], most_missing: int | None = None
    ) -> Float[Array, "atoms rows"]:
        """Evaluates every row under every atom. `most_missing` may bound the NaN entries of a row that has others."""
        return jax.vmap(lambda atom: self.log_prob(of_groups(atom, group), obs))(atoms)

    def sample(self, rng_key: Array, values: Values) -> Obs:
        """Draws a row for each atom."""
        return jnp.asarray(self(values).sample(rng_key))

    def normal_moments(self, values: Values) -> tuple[Float[Array, "rows *columns"], Float[Array, "rows ..."]] | None:
        """Returns each normal row's mean, and its variances or covariance matrix; None for other rows."""
        law = without_events(self(values))
        if not isinstance(law, dist.MultivariateNormal):
            return None
        mean = jnp.broadcast_to(law.mean, (len(jax.tree.leaves(values)[0]), *law.event_shape))
        return mean, jnp.broadcast_to(law.covariance_matrix, mean.shape + law.event_shape)

    def parameters(self, obs_ndim: int) -> Float[Array, "#rows *columns"] | None:
        """Returns its own parameters, if it has any, with as many axes as the rows have."""
        return None

    def with_parameters(self, parameters: Float[Array, "#rows *columns"]) -> Self:
        """Returns the same likelihood with other `parameters`, such as those of some of the rows."""
        raise NotImplementedError

    def split_offset(self) -> tuple[Self, Float[Array, "*#rows_columns"] | None]:
        """Returns the likelihood of the rows less their offset, and that offset if there is one."""
        return self, None

    def conjugate_to(self, base: Any, rows: "Rows") -> Any:
        """Returns its conjugate pair with a base that does not know this likelihood, if they are one."""
        return None

    def as_written(self) -> "Likelihood":
        """Returns the likelihood that takes atoms as the user sees them, where the samplers pack those."""
        return self

    def of_points(self) -> "Likelihood":
        """Returns the likelihood that scores the rows which it is given, where this one holds intervals of its own."""
        return self

    def uncensored(self) -> "Likelihood":
        """Returns the likelihood of the values themselves, where this one scores what is known of them."""
        return self

    def of_entry(self, entry: Entry, num_rows: int, obs_ndim: int | None) -> "Likelihood":
        """Returns the likelihood of one entry of a plate, whose rows have `obs_ndim` axes if that is known."""
        raise ValueError(f"A {type(self).__name__} cannot be used under a plate of measures.")

    def block_width(self, atoms: Atoms) -> int:
        """Counts the columns that must be evaluated together, as under a full covariance."""
        return 1

    def num_columns(self, obs: Obs) -> int | None:
        """Counts the columns of vector rows, where a base may take its shape from them."""
        return None

    def gives_scalars(self, num_rows: int, atom_shape: tuple[int, ...], value_shape: tuple[int, ...]) -> bool:
        """Tells whether a row is one number, for one group's atom of this shape, whose mean has `value_shape`."""
        shapes = []
        jax.eval_shape(lambda: shapes.append(self(jnp.ones((num_rows, *atom_shape))).shape()))
        return len(shapes[0]) == 1

    def check_resolution(self, where: str) -> None:
        """Raises if float32 has lost what matters of its own concrete parameters."""

    def check_shapes(self, where: str, num_rows: int, base: Any, obs: Obs | None) -> None:
        """Raises unless it suits so many rows, and this law of the atoms."""


class FunctionLikelihood(Likelihood):
    """A function from the user's model. Arrays bound by `jax.tree_util.Partial` stay visible to JAX."""

    takes_any_rows = False

    def __init__(self, function: LikelihoodFunction) -> None:
        self.function = function if isinstance(function, jax.tree_util.Partial) else jax.tree_util.Partial(function)

    def __call__(self, atom: Values) -> dist.Distribution:
        return self.function(atom)

    def uncensored(self) -> Likelihood:
        return FunctionLikelihood(lambda atom: without_censoring(self(atom)))

    def of_entry(self, entry: Entry, num_rows: int, obs_ndim: int | None) -> Likelihood:
        def has_plate(shape: tuple[int, ...]) -> bool:
            return shape[:2] == (entry.size, num_rows) if obs_ndim is None else len(shape) > obs_ndim

        def law_of_entry(atom: Values) -> dist.Distribution:
            # The function may close over covariates of all the entries, and must then be given all their atoms.
            shapes = []
            with contextlib.suppress(TypeError, ValueError):
                jax.eval_shape(lambda atom: shapes.append(self(atom).shape()), atom)
            if shapes and not has_plate(shapes[0]):
                return self(atom)
            return entry.of_law(self(entry.among_all(atom)))

        return FunctionLikelihood(law_of_entry)


def as_likelihood(likelihood: LikelihoodFunction) -> Likelihood:
    """Wraps a plain function, and returns a `Likelihood` as it is."""
    return likelihood if isinstance(likelihood, Likelihood) else FunctionLikelihood(likelihood)


class Rows(NamedTuple):
    """Observed rows, with their likelihood and their groups.

    Attributes:
        observed: False for the rows that a mask leaves out, unless those are NaN instead.
        most_missing: A bound on the NaN entries of a row that has any other; None if none is known.
    """

    likelihood: Likelihood
    obs: Obs
    group: Int[Array, " rows"]
    observed: Bool[Array, " rows"] | None = None
    most_missing: int | None = None

    @property
    def parameters_by_row(self) -> Float[Array, "rows *columns"] | None:
        """The likelihood's parameters, where they are not the same for all rows."""
        parameters = self.likelihood.parameters(self.obs.ndim)
        return None if parameters is None or len(parameters) < len(self.obs) else parameters

    def log_prob(self, values: Values) -> Float[Array, " rows"]:
        """Evaluates each row under an atom of its own."""
        return self._masked(self.likelihood.log_prob(values, self.obs))

    def log_probs(self, atoms: Atoms) -> Float[Array, "atoms rows"]:
        """Evaluates every row under every atom."""
        return self._masked(self.likelihood.log_probs(atoms, self.obs, self.group, self.most_missing))

    def completed(self, filled: Obs) -> "Rows":
        """Returns the rows with their missing entries taken from `filled`."""
        return self._replace(obs=jnp.where(jnp.isnan(self.obs), filled, self.obs), most_missing=0)

    def thinned(self) -> "Rows":
        """Returns a few thousand of very many rows, and otherwise all of them."""
        return self._part(*jax.tree.map(thin_rows, (self.obs, self.group, self.parameters_by_row)))

    def take(self, index: Int[ArrayLike, " some"]) -> "Rows":
        """Returns some of the rows, if the likelihood `takes_any_rows`."""
        return self._part(*jax.tree.map(lambda x: x[index], (self.obs, self.group, self.parameters_by_row)))

    def draw_labels(
        self, atoms: Atoms, log_weights: Float[Array, "atoms #groups"], bits: UInt32[Array, " rows"]
    ) -> Int[Array, " rows"]:
        """Draws each row's atom in proportion to weight times likelihood, without holding all those numbers at once."""
        width = self.likelihood.block_width(atoms)
        few_groups = max(atoms.shape[1], log_weights.shape[1]) <= FEW_GROUPS
        short = few_groups and width == 1 and len(atoms) * self.obs[0].size <= MOST_UNROLLED_TERMS
        if short and len(self.obs) >= FEWEST_UNROLLED_ROWS:
            logits = jax.jit(lambda atom, weight: self.log_probs(atom[None])[0] + take_by_group(weight, self.group))
            return draw_labels(list(map(logits, atoms, log_weights)), bits)

        def of_chunk(chunk: tuple[Array, Array, Array | None, Array]) -> Array:
            rows = self._part(*chunk[:3])
            return draw_labels(rows.log_probs(atoms) + take_by_group(log_weights, rows.group), chunk[3])

        # A chunk costs what its least complete row does, so rows that lack as much are put together.
        difficulty = jnp.isnan(self.obs).sum(1) if width > 1 and self.most_missing != 0 else None
        return map_rows(of_chunk, (self.obs, self.group, self.parameters_by_row, bits), len(atoms) * width, difficulty)

    def _part(self, obs: Obs, group: Int[Array, " rows"], parameters: Array | None) -> "Rows":
        likelihood = self.likelihood if parameters is None else self.likelihood.with_parameters(parameters)
        return self._replace(likelihood=likelihood, obs=obs, group=group)

    def _masked(self, log_prob: Array) -> Array:
        return log_prob if self.observed is None else jnp.where(self.observed, log_prob, 0.0)


def of_groups(atom: PyTree[Float[Array, "#groups ..."]], group: Int[Array, " rows"]) -> PyTree[Values]:
    """Gives each row its own group's value of one atom."""

    def of_leaf(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, group.shape + leaf.shape[1:]) if len(leaf) == 1 else jnp.asarray(leaf)[group]

    return jax.tree.map(of_leaf, atom)


def of_rows(atoms: Atoms, labels: Int[Array, " rows"], group: Int[Array, " rows"]) -> Values:
    """Gives each row its own group's value of its own atom."""
    return jax.tree.map(lambda leaf: leaf[labels, 0] if leaf.shape[1] == 1 else leaf[labels, group], atoms)


def less_offset(obs: Obs, offset: Float[Array, "*#rows_columns"]) -> Obs:
    """Returns the residuals. An offset that is NaN makes its row impossible, where it would else look missing."""
    return obs - jnp.where(jnp.isnan(offset), jnp.inf, offset)


def require_fits_rows(where: str, name: str, parameter: Array | None, shape: tuple[int, ...]) -> None:
    """Raises unless a likelihood's parameter, if it has one, broadcasts to rows of this shape."""
    given = () if parameter is None else parameter.shape
    if len(given) > len(shape) or any(a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"{where}: `{name}` has shape {given}, which does not fit rows of shape {shape}. It needs an entry for "
            f"each row of `group`; if it has one for each group, pass {name}[group]."
        )


def impossible_if_nan(log_likelihood: Array) -> Array:
    """Rules out an atom from so far out that it overflows the likelihood. A row that all atoms fail is reported."""
    return jnp.where(jnp.isnan(log_likelihood), -jnp.inf, log_likelihood)


def impossible_unless_finite(log_density: Array) -> Array:
    """Also rules out a density of infinity, which a normalising constant gives when it underflows."""
    return jnp.where(log_density < jnp.inf, log_density, -jnp.inf)


def without_events(law: dist.Distribution) -> dist.Distribution:
    """Returns the law of single entries, where a row's entries are independent."""
    while isinstance(law, dist.Independent):
        law = law.base_dist
    return law


def _feasible(law: Any, obs: Array) -> Array:
    try:
        return law.support.feasible_like(obs)
    except NotImplementedError:
        return jnp.ones_like(obs)


def _sum_per_row(log_prob: Float[Array, "rows ..."]) -> Float[Array, " rows"]:
    return log_prob.sum(tuple(range(1, log_prob.ndim)))
