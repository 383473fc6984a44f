"""Quick clusterings of the rows, from which samplers start: k-means++ seeds, and a diagonal normal mixture by EM."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.passes import heaviest_row, map_rows, read_row
from furbi_numpyro.numerics.special import select
from furbi_numpyro.numerics.streams import RandomStream, Seed

Points = Float[Array, "rows columns"]
Members = Bool[Array, " rows"]

# A start need only find the large clusters, which the best of a few short fits to a thousand rows does.
FITTED_ROWS, NUM_FITS, EM_ROUNDS = 1024, 4, 20
# Without a floor on a standardised column's variance, counts would give a cluster for each value.
LEAST_VARIANCE = 0.003


class _Mixture(NamedTuple):
    log_weights: Float[Array, " clusters"]
    means: Float[Array, "clusters columns"]
    variances: Float[Array, "clusters columns"]

    def log_joint(self, points: Points) -> Float[Array, "clusters rows"]:
        squares = (points.T - self.means[..., None]) ** 2 / self.variances[..., None]
        return (self.log_weights - 0.5 * jnp.log(self.variances).sum(1))[:, None] - 0.5 * squares.sum(1)


def standardize(points: Points, members: Members | None = None) -> Points:
    """Standardises by the members' means and deviations; missing entries stay NaN."""
    own = points if members is None else jnp.where(members[:, None], points, jnp.nan)
    deviation = jnp.nanstd(own, 0)
    return (points - jnp.nanmean(own, 0)) / jnp.where(deviation > 0, deviation, 1.0)


def nearest_seed(
    stream: RandomStream, points: Points, size: Int[Array, ""] | int, capacity: int
) -> Int[Array, " rows"]:
    """Labels each row by the nearest of `size` rows, chosen as in k-means++. A missing entry adds no distance."""
    seeds = stream.seeds(capacity)

    def add(label: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, nearest = carry
        chosen = heaviest_row(nearest / RandomStream(seeds[label]).exponential(labels.shape))
        distance = jnp.nansum((points - jnp.nan_to_num(read_row(chosen, points))) ** 2, 1)
        return select(distance < nearest, (jnp.full_like(labels, label), distance), carry)

    return lax.fori_loop(0, size, add, (jnp.zeros(len(points), jnp.int32), jnp.full(len(points), 1e20)))[0]


@partial(jax.jit, static_argnames="capacity")
def ranked_clusters(seed: Seed, points: Points, members: Members, factor: float, capacity: int) -> Int[Array, " rows"]:
    """Finds `factor` times as many clusters of the members as BIC chooses, and numbers them from the largest."""
    stream, count = RandomStream(seed), members.sum()
    points = jnp.nan_to_num(standardize(points, members))
    evenly_spaced = (jnp.arange(FITTED_ROWS) + stream.uniform()) / FITTED_ROWS * count
    some, sizes = points[jnp.searchsorted(members.cumsum(), evenly_spaced, side="right")], jnp.arange(1, capacity + 1)

    def best_fit(task: tuple[Array, Array]) -> tuple[_Mixture, Array]:
        fits, scores = jax.vmap(lambda seed: _fit(RandomStream(seed), some, task[1], capacity))(task[0])
        return jax.tree.map(lambda x: x[scores.argmax()], fits), scores.max()

    fits, scores = lax.map(best_fit, (stream.seeds(capacity, NUM_FITS), sizes))
    rows = jnp.clip(count, 1, FITTED_ROWS)
    chosen = sizes[jnp.argmax(rows * scores - sizes * (points.shape[1] + 0.5) * jnp.log(rows + 1))]
    fit = jax.tree.map(lambda x: x[jnp.clip(jnp.round(factor * chosen).astype(int), 1, capacity) - 1], fits)
    ranked = jax.tree.map(lambda x: x[jnp.argsort(-fit.log_weights)], fit)
    return map_rows(lambda chunk: ranked.log_joint(chunk).argmax(0).astype(jnp.int32), points, capacity)


def _fit(
    stream: RandomStream, points: Points, size: Int[Array, ""], capacity: int
) -> tuple[_Mixture, Float[Array, ""]]:
    """Returns the mixture and its mean log likelihood."""

    def maximize(shares: Float[Array, "clusters rows"]) -> _Mixture:
        total = jnp.maximum(shares.sum(1, keepdims=True), 1e-6)
        means, squares = (linalg.matmul(shares, x) / total for x in (points, points**2))
        return _Mixture(jnp.log(shares.mean(1)), means, jnp.maximum(squares - means**2, LEAST_VARIANCE))

    start = maximize(jax.nn.one_hot(nearest_seed(stream, points, size, capacity), capacity, axis=0))
    fit = lax.fori_loop(0, EM_ROUNDS, lambda _, fit: maximize(jax.nn.softmax(fit.log_joint(points), 0)), start)
    return fit, jax.nn.logsumexp(fit.log_joint(points), 0).mean()
