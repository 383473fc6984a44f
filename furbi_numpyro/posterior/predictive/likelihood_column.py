"""The law of one column of some new rows, under a likelihood that is a function in the user's model.

A compiled pass takes one draw's mixture, and raises `NotImplementedError` where the likelihood lacks the closed form
that it needs. The rows are then simulated.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, Shaped, UInt32

from furbi_numpyro import inputs
from furbi_numpyro.internals.numpyro_stack import unwrap
from furbi_numpyro.numerics.special import least_reaching
from furbi_numpyro.posterior import budget, chunks
from furbi_numpyro.posterior.fitted_model import Seeded
from furbi_numpyro.posterior.measure import in_each_chain
from furbi_numpyro.posterior.mixtures import Mixtures, log_mixture_density, row_log_weights
from furbi_numpyro.posterior.predictive.column_laws import ByDraw, ByLevel, ColumnLaw, PointsColumn
from furbi_numpyro.posterior.predictive.new_rows import log_mean_density
from furbi_numpyro.posterior.predictive.simulation import rows_together
from furbi_numpyro.posterior.rows import RowChunk, require_defined
from furbi_numpyro.prior.atoms.likelihood import of_groups
from furbi_numpyro.prior.atoms.mixed_columns import cdf_of_entries

Column = Int[Array, ""]
ByPoint = Float[np.ndarray, "kept rows points"]

# Where there is no closed form, each draw is described by so many values of each row. That adds a sixty-fourth of the
# column's deviation to the uncertainty of a mean.
SIMULATED_ROWS = 4096
# Rows that have own sites are described by at least this many draws of those, under each draw of the posterior.
FEWEST_COMPONENTS = 256
# NumPyro raises these for a closed form that it lacks, or that it leaves to TensorFlow Probability.
_NO_CLOSED_FORM = NotImplementedError, ImportError
# A quantile takes this many evaluations of the distribution function.
TERMS_OF_A_QUANTILE = 33


@dataclass(frozen=True, eq=False)
class LikelihoodColumn(ColumnLaw):
    """Beside the methods of any `ColumnLaw`, it has some that give a value for each row.

    Attributes:
        shape: The number of chains, and of the draws in each.
        rows: The rows' groups. Those that have one `index` share their atom.
        column: The column's place among a row's entries.
        has_own_sites: Whether the rows have latent sites of their own, which are then drawn from their prior.
        most_draws: About so many evenly spaced draws are used.
    """

    mixtures: Mixtures
    shape: tuple[int, int]
    rows: RowChunk
    column: int
    has_own_sites: bool = False
    most_draws: float = math.inf

    def terms(self, num_points: int) -> int:
        """Counts what a function of each row at so many points costs under one draw."""
        return len(self.rows) * num_points * (SIMULATED_ROWS if self.has_own_sites else self.mixtures.num_components)

    def terms_of_quantiles(self, num_levels: int) -> int:
        return self.terms(max(num_levels, 1) * TERMS_OF_A_QUANTILE)

    def affordable(self, terms_of_draw: int) -> Self:
        return replace(self, most_draws=budget.num_affordable(terms_of_draw))

    def mean(self) -> ByDraw:
        """It is NaN or infinite where the likelihood has no mean."""
        return self._closed_or_simulated(_means, lambda x: x.mean(-1, keepdims=True)).mean((1, 2), dtype=float)

    def quantiles(self, levels: Float[np.ndarray, " levels"]) -> ByLevel:
        try:
            return _defined(self._closed(_pooled_quantiles, len(levels), self.column, levels))[:, 0]
        except _NO_CLOSED_FORM:
            return self._pooled(0).quantiles(levels)

    def exceeds(self, other: Self) -> tuple[ByDraw, ByDraw]:
        return self._pooled(0).exceeds(other._pooled(1))

    def means_by_row(self) -> ByPoint:
        """Returns each row's mean, as its only point."""
        return _defined(self._closed_or_simulated(_means, lambda x: x.mean(-1, keepdims=True)))

    def log_densities_by_row(self, points: Float[np.ndarray, " points"]) -> ByPoint:
        """Returns each row's log density at some points."""
        observation = self.mixtures.observation
        shape = observation.row_shape(self.mixtures.atoms)
        padded = np.full((len(points), math.prod(shape)), np.nan)
        padded[:, self.column] = points
        return _defined(self._closed(_log_densities, len(points), observation.cast(padded.reshape(-1, *shape), "grid")))

    def cdfs_by_row(self, points: Float[np.ndarray, " points"]) -> ByPoint:
        """Returns each row's distribution function at some points."""

        def of_values(values: ByPoint) -> ByPoint:
            return np.stack([(values <= point).mean(-1) for point in points], -1)

        return np.clip(_defined(self._closed_or_simulated(_cdfs, of_values, points)), 0.0, 1.0)

    def quantiles_by_row(self, levels: Float[np.ndarray, " levels"]) -> ByPoint:
        """Returns each row's quantiles."""

        def of_values(values: ByPoint) -> ByPoint:
            return np.moveaxis(np.quantile(values, levels, -1, method="inverted_cdf"), 0, -1)

        return _defined(self._closed_or_simulated(_quantiles, of_values, levels))

    def log_mean_density(self) -> Float[np.ndarray, " rows"]:
        """Returns the log predictive density of the whole rows that the model has, from all the draws."""
        function, keys, size = self._over_own_sites(log_mixture_density, len(self.mixtures), 1)
        return log_mean_density(self.mixtures, self.rows, np.arange(len(self.rows)), function, *keys, outputs=size)

    @property
    def _kept(self) -> Int[np.ndarray, " kept"]:
        return in_each_chain(self.shape, min(self.most_draws, len(self.mixtures)))

    def _closed_or_simulated(
        self,
        closed: Callable[..., Array],
        of_values: Callable[[ByPoint], ByPoint],
        *points: Float[np.ndarray, " points"],
    ) -> ByPoint:
        """Evaluates a closed form, or where the likelihood has none a function of each row's simulated values."""
        try:
            return self._closed(closed, max(map(len, points), default=1), self.column, *points)
        except _NO_CLOSED_FORM:
            return np.concatenate([of_values(values) for values in self._values(SIMULATED_ROWS, 0)])

    def _closed(self, function: Callable[..., Array], num_points: int, *given: Any) -> ByPoint:
        kept = self._kept
        shape = len(kept), len(self.rows), num_points
        inputs.require_memory(shape, float, "The draws of the answer", "Ask for fewer rows.")
        function, keys, size = self._over_own_sites(function, len(kept), num_points)
        per_draw = [np.broadcast_to(each, (len(kept), *np.shape(each))) for each in given]
        outputs = num_points * size
        blocks = chunks.blocks(function, self.mixtures, self.rows, *keys, *per_draw, draws=kept, outputs=outputs)
        return np.concatenate([values for _, _, values in blocks])

    def _over_own_sites(
        self, function: Callable[..., Array], num_draws: int, num_points: int
    ) -> tuple[Callable[..., Array], list[np.ndarray], int]:
        """Makes a pass integrate over any own sites. It also returns the keys and the components that this takes."""
        if not self.has_own_sites:
            return function, [], 1
        affordable = budget.TERM_BUDGET // (num_draws * len(self.rows) * num_points)
        size = 2 ** int(np.log2(np.clip(affordable, FEWEST_COMPONENTS, SIMULATED_ROWS)))
        return _with_own_sites(function, size), [chunks.draw_keys(0, num_draws)], size

    def _pooled(self, seed: int) -> PointsColumn:
        """Simulates all the rows, as often as gives `SIMULATED_ROWS` values or more."""
        blocks = self._values(math.ceil(SIMULATED_ROWS / len(self.rows)), seed)
        return PointsColumn.of_values(np.concatenate([values.reshape(len(values), -1) for values in blocks]))

    def _values(self, repeats: int, seed: int) -> Iterator[ByPoint]:
        kept = self._kept
        numbers = np.broadcast_to(np.arange(repeats, dtype=np.int32), (len(kept), repeats))
        per_draw = np.full(len(kept), self.column), chunks.draw_keys(seed, len(kept)), numbers
        for _, _, values in chunks.blocks(_simulated, self.mixtures, self.rows, *per_draw, draws=kept, outputs=repeats):
            yield _defined(values)


def _defined(values: ByPoint) -> ByPoint:
    require_defined(values, np.arange(values.shape[1]), "The law of new rows")
    return values


def _log_densities(
    mixture: Mixtures, rows: RowChunk, points: Shaped[Array, "points *columns"]
) -> Float[Array, "rows points"]:
    """Returns the log density at points whose other columns are NaN."""

    def at(point: Array) -> Float[Array, " rows"]:
        return log_mixture_density(mixture, replace(rows, obs=jnp.broadcast_to(point, (len(rows), *point.shape))))  # type: ignore[arg-type]

    return jax.vmap(at, out_axes=1)(points)


def _means(mixture: Mixtures, rows: RowChunk, column: Column) -> Float[Array, "rows 1"]:
    """Returns the mean."""
    return _mixed(mixture, rows, column, lambda law, shape: jnp.broadcast_to(law.mean, (1, *shape))).T


def _cdfs(
    mixture: Mixtures, rows: RowChunk, column: Column, points: Float[Array, " points"]
) -> Float[Array, "rows points"]:
    """Returns the distribution function."""
    return _below(mixture, rows, column, points[:, None]).T


def _quantiles(
    mixture: Mixtures, rows: RowChunk, column: Column, levels: Float[Array, " levels"]
) -> Float[Array, "rows levels"]:
    """Returns the least value at which the distribution function reaches each level."""
    levels = jnp.broadcast_to(levels[:, None], (len(levels), len(rows)))
    return least_reaching(lambda ends: _below(mixture, rows, column, ends), levels).T


def _pooled_quantiles(
    mixture: Mixtures, rows: RowChunk, column: Column, levels: Float[Array, " levels"]
) -> Float[Array, "1 levels"]:
    """Returns the quantiles of one of the rows, chosen at random."""
    return least_reaching(lambda ends: _below(mixture, rows, column, ends).mean(1, keepdims=True), levels[:, None]).T


def _simulated(
    mixture: Mixtures, rows: RowChunk, column: Column, key: UInt32[Array, " words"], repeats: Int[Array, " repeats"]
) -> Float[Array, "rows repeats"]:
    """Draws the rows once for each of the numbers in `repeats`."""

    def once(repeat: Array) -> Float[Array, " rows"]:
        own_key = jax.random.key_data(jax.random.fold_in(jax.random.wrap_key_data(key), repeat))
        return rows_together(mixture, rows, own_key).reshape(len(rows), -1)[:, column]

    return jax.vmap(once, out_axes=1)(repeats).astype(jnp.result_type(float))


@functools.cache
def _with_own_sites(function: Callable[..., Array], size: int) -> Callable[..., Array]:
    """Makes a functional integrate over the rows' own sites too. It then takes a key before its other arguments.

    Each group's atoms are resampled systematically to `size` components of equal weight, and each of those gets a seed.
    """

    def of_components(mixture: Mixtures, rows: RowChunk, key: UInt32[Array, " words"], *given: Any) -> Array:
        keys = jax.random.split(jax.random.wrap_key_data(key), size + 1)
        levels = (jnp.arange(size) + jax.random.uniform(keys[0])) / size
        below = jnp.exp(mixture.log_weights).cumsum(1)
        labels = jax.vmap(jnp.searchsorted, (0, 0), 1)(below, levels * below[:, -1:])
        atoms = jax.tree.map(lambda leaf: leaf[labels, jnp.arange(leaf.shape[1])], mixture.atoms)
        seeded = Seeded(atoms, jax.random.key_data(keys[1:])[:, None])
        log_weights = np.full((1, size), -math.log(size), below.dtype)
        return function(replace(mixture, log_weights=log_weights, atoms=seeded), rows, *given)

    return of_components


def _below(
    mixture: Mixtures, rows: RowChunk, column: Column, ends: Float[Array, "points #rows"]
) -> Float[Array, "points rows"]:
    def of_atom(law: Any, shape: tuple[int, ...]) -> Array:
        for_each_entry = ends.reshape(*ends.shape, *[1] * (len(shape) - 1))
        return cdf_of_entries(law, jnp.broadcast_to(for_each_entry, (len(ends), *shape)))

    return _mixed(mixture, rows, column, of_atom)


def _mixed(
    mixture: Mixtures, rows: RowChunk, column: Column, function: Callable[[Any, tuple[int, ...]], Array]
) -> Float[Array, "points rows"]:
    """Averages a function of the law of single entries over the atoms. It also gets the shape of the rows."""
    likelihood = mixture.observation.likelihood()

    def of_atom(atom: Any) -> Float[Array, "points rows"]:
        whole = likelihood(of_groups(atom, jnp.asarray(rows.group)))
        law, _ = unwrap(whole)
        if isinstance(law, dist.MultivariateNormal):
            law = dist.Normal(law.loc, jnp.sqrt(law.variance))
        values = function(law, whole.shape())
        return values.reshape(len(values), len(rows), -1)[..., column]

    weights = jnp.exp(row_log_weights(mixture, rows))[:, None]
    # An atom that the group cannot use may hold anything.
    return jnp.where(weights > 0, weights * jax.vmap(of_atom)(mixture.atoms), 0.0).sum(0)
