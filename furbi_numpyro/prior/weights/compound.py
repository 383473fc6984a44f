"""Compound weights: common directing jumps, times a gamma score for each group."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import integrate, special

from furbi_numpyro.numerics import quadrature
from furbi_numpyro.numerics.parameters import require_positive
from furbi_numpyro.numerics.rules import log_gamma_quantiles, sinh_nodes, sobol
from furbi_numpyro.numerics.slices import WIDE, slice_step
from furbi_numpyro.numerics.special import (
    Terms,
    cumsum,
    gammaln,
    inverse_permutation,
    log_gamma_ratio,
    ranks,
    safe_log,
    short_sum,
)
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.weights import jumps
from furbi_numpyro.prior.weights.law import Counts, DrawSite, Growth, Representation, Tail, Urn, WeightLaw, Weights
from furbi_numpyro.prior.weights.levy import GammaProcess, LevyIntensity
from furbi_numpyro.prior.weights.series import TailIntegral, draw_series
from furbi_numpyro.prior.weights.ties import pitman_yor_clusters

LogU = Float[Array, " groups"]

# How many groups' `u` a sweep updates singly. More would mix faster, but each costs a slice step over an integral.
GROUPS_PER_SWEEP = 8
# So many atoms' integrals fill a vector register.
ATOMS_AT_ONCE = 16


_NUM_JUMPS = 48  # More would leave less to the gamma approximation of the rest, but each takes a Sobol dimension.


class _DirectingOdds(LevyIntensity):
    """The intensity of `x / (1 - x)` for the directing jumps `x`, which has no edge to resolve at one."""

    def __init__(self, theta: Array, shape: Array) -> None:
        self.theta = theta
        self.shape = shape

    def log_intensity(self, log_jump: Array) -> Array:
        return jnp.log(self.theta) - self.shape * jax.nn.softplus(log_jump)


class Compound(WeightLaw):
    """Directing jumps of intensity `theta (1 - x)^(shape - 1) / x` on (0, 1), times Gamma(shape, 1) scores by group.

    Each group alone has a Dirichlet process of concentration `theta`.

    Args:
        theta: The total mass, positive.
        shape: Positive. The larger it is, the more alike the groups' weights are.

    Example:
        ```python
        weights = furbi.Compound(theta=1.0, shape=2.0)
        ```
    """

    representations = frozenset({"series", "urn"})

    def __init__(self, theta: ArrayLike, shape: ArrayLike) -> None:
        self.theta = require_positive("Compound", "theta", theta, scalar=True)
        self.shape = require_positive("Compound", "shape", shape, scalar=True)

    def growth(self, num_rows: int, num_groups: int) -> Growth:
        clusters, singletons, discount = jumps.typical_growth(GammaProcess(self.theta), num_rows)
        # With a small shape the groups favour different atoms.
        factor = 1 + (min(num_groups, 8) - 1) / (1 + 4 * self.shape)
        return Growth(clusters * factor, singletons * factor, discount)

    def tie_probability(self, group: int) -> float:
        return 1 / (1 + float(self.theta))

    def hyper_tie_probability(self, first: int, second: int) -> float:
        return hyper_tie_probability(self, float(self.theta), float(self.shape))

    def expected_num_clusters(self, sizes: Int[np.ndarray, " groups"]) -> float:
        with_rows = np.sort(sizes[sizes > 0])
        return expected_num_clusters(self, float(self.theta), float(self.shape), with_rows)

    def prior_distribution(self, num_groups: int, truncation: int) -> dist.Distribution:
        return jumps.prior_distribution(self._directing, jnp.ones(()), truncation)

    def prior_weights(self, value: Array, num_groups: int, draw: DrawSite) -> Weights:
        logits, lumped = jumps.with_lumps(self._directing, jnp.ones(()), value)
        ones = jnp.ones((num_groups, len(logits)))
        scores = jnp.log(draw("scores", dist.Gamma(self.shape + ones, 1.0).to_event(2)))
        scores -= draw("shrinkage", dist.Exponential(ones).to_event(2)) / self.shape
        return Weights(jax.nn.log_sigmoid(logits) + scores, lumped, None)

    def prior_tail(self, stream: RandomStream, value: Array, log_jumps: Array, size: int) -> Tail:
        logits = jumps.continued(stream, self._directing, jnp.ones(()), value, log_jumps[0, -1], size)
        scores = stream.log_gamma(jnp.broadcast_to(self.shape, (len(log_jumps), size)))
        # The last jump is a sum of very many, whose scores average out.
        return Tail(jax.nn.log_sigmoid(logits) + scores.at[:, -1].set(jnp.log(self.shape)))

    def initial_latent(self, counts: Counts) -> LogU:
        return jnp.where(counts.sum(0) > 0, safe_log(counts.sum(0)), jumps.NO_ROWS)

    def laplace_exponent(self, log_u: Float[Array, "*batch groups"]) -> Float[Array, "*batch"]:
        """Computes `psi(u)` as that of one group with the total `u`, which is known, plus a local integral."""
        log_total = jax.nn.logsumexp(log_u, -1)
        nodes, log_weights = quadrature.sinh_rule(64)
        logit = nodes - jax.nn.softplus(log_total)[..., None]
        log_x = jax.nn.log_sigmoid(logit)
        pooled = jax.nn.softplus(log_total[..., None] + log_x)
        apart = jax.nn.softplus(log_u[..., None] + log_x[..., None, :]).sum(-2)
        excess = -jnp.expm1(self.shape * (pooled - apart)) * jnp.exp(log_weights - self.shape * pooled)
        integral = (excess * jnp.exp(self._directing.log_intensity(logit))).sum(-1)
        return self.theta * jax.nn.softplus(log_total) + integral

    def log_scaled_tau(self, counts: Float[Array, "*batch groups"], log_u: Float[Array, "*#batch groups"]) -> Array:
        """Returns `log(u^c tau_c(u))`, less the log of `Gamma(c_g)` for each group on the atom."""
        batch = jnp.broadcast_shapes(counts.shape, log_u.shape)[:-1]
        integral = quadrature.log_integral(lambda logit: self._log_cluster(logit, counts, log_u), batch)
        rising = log_gamma_ratio(jnp.maximum(counts, 1.0), self.shape) - gammaln(self.shape)
        return integral + jnp.where(counts > 0, rising, 0.0).sum(-1)

    def log_prob(self, counts: Counts, latent: LogU) -> Terms:
        """Returns the log of `prod_g u_g^n_g exp(-psi(u)) prod_k tau_k`, a density in the groups' latent `log u`.

        `tau_k` integrates `prod_g x^c_kg (1 + u_g x)^(-shape - c_kg) Gamma(shape + c_kg) / Gamma(shape)` over the
        directing jump `x`, under its intensity. A cluster's *mark* is the logit of its `x`.
        """
        return {
            "sizes": gammaln(jnp.maximum(counts, 1.0)),
            "clusters": _of_occupied(lambda counts: self.log_scaled_tau(counts, latent), counts),
            "empty": -self.laplace_exponent(latent),
        }

    def update_latent(self, stream: RandomStream, counts: Counts, latent: LogU, num_rows: int) -> LogU:
        """Draws the marks, and takes slice steps in `p(u, marks | partition)`: all at once, then single groups' `u`."""
        occupied = counts.sum(1) > 0
        has_rows = counts.sum(0) > 0
        num_groups = len(latent)
        chosen = inverse_permutation(ranks(stream.uniform(latent.shape) + ~has_rows))[:GROUPS_PER_SWEEP]
        directions = has_rows * jnp.concatenate([jnp.ones((1, num_groups)), jax.nn.one_hot(chosen, num_groups)])

        def update(carry: tuple[Array, Array], line: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
            log_u, marks = carry
            seed, direction, moves_marks = line

            def log_density(step: Array) -> Terms:
                clusters = self._log_cluster(marks - step * moves_marks, counts, log_u + step * direction)
                empty = -self.laplace_exponent(log_u + step * direction)
                return {"clusters": jnp.where(occupied, clusters, 0.0), "empty": empty}

            inner = RandomStream(seed)
            step = slice_step(inner, log_density, jumps.latent_width(inner), WIDE)
            return (log_u + step * direction, marks - step * moves_marks), None

        lines = stream.seeds(len(directions)), directions, jnp.arange(len(directions)) == 0
        return jax.lax.scan(update, (latent, self._draw_marks(stream, counts, latent)), lines)[0][0]

    def posterior_weights(
        self, stream: RandomStream, counts: Counts, latent: LogU, representation: Representation
    ) -> Weights:
        """Draws the directing jumps `x` given `u`, and multiplies them by `Gamma(shape + c_kg, 1 + u_g x)` scores."""
        empty = counts.sum(1) == 0
        log_rate = jax.nn.softplus(jax.nn.logsumexp(latent))
        tail = TailIntegral(lambda scaled: self._log_cluster(scaled - log_rate, jnp.zeros_like(latent), latent))
        scaled, _, lumped = draw_series(stream, tail, empty, False)
        log_x = jax.nn.log_sigmoid(jnp.where(empty, scaled - log_rate, self._draw_marks(stream, counts, latent)))
        scores = stream.log_gamma(self.shape + counts.T) - jax.nn.softplus(latent[:, None] + log_x)
        return Weights(log_x + scores, lumped, latent)

    def urn(self, stream: RandomStream, counts: Counts, latent: LogU, group: Array) -> Urn:
        one_row = jnp.eye(len(latent))
        log_open = self.log_scaled_tau(one_row, latent)
        table = quadrature.tabulate(lambda logit: self._log_cluster(logit, one_row, latent), latent.shape)
        by_row = quadrature.Tabulated(table.nodes[:, group], table.log_values[:, group])

        def log_join(_: Array, in_group: Array, marks: Array, g: Array) -> Array:
            return jnp.log(self.shape + in_group) + jax.nn.log_sigmoid(latent[g] + jax.nn.log_sigmoid(marks))

        marks = self._draw_marks(stream, counts, latent)
        new_marks = by_row.draw(stream.uniform((2, len(group))))
        return Urn(marks, new_marks, log_join, lambda _, g: log_open[g])

    @property
    def _directing(self) -> _DirectingOdds:
        return _DirectingOdds(self.theta, self.shape)

    def _log_cluster(self, logit: Array, counts: Float[Array, "*batch groups"], log_u: Array) -> Array:
        """Evaluates the log integrand of `log_scaled_tau` at the logit of a directing jump."""
        axes = max(logit.ndim + 1, counts.ndim, log_u.ndim)
        # With the groups first, the nodes or the atoms are on the axis that a CPU vectorises.
        counts, log_u = (jnp.moveaxis(jnp.expand_dims(x, range(axes - x.ndim)), -1, 0) for x in (counts, log_u))
        log_ux = log_u + jax.nn.log_sigmoid(logit)
        # The two softplus terms share their logarithm.
        bend = jnp.log1p(jnp.exp(-jnp.abs(log_ux)))
        groups = counts * (jnp.minimum(log_ux, 0.0) - bend) - self.shape * (jnp.maximum(log_ux, 0.0) + bend)
        return self._directing.log_intensity(logit) + short_sum(groups)

    def _draw_marks(self, stream: RandomStream, counts: Counts, log_u: LogU) -> Float[Array, " atoms"]:
        def draw(counts: Counts, uniforms: Float[Array, "atoms 2"]) -> Float[Array, " atoms"]:
            table = quadrature.tabulate(lambda logit: self._log_cluster(logit, counts, log_u), counts.shape[:1])
            return table.draw(uniforms.T)

        return _of_occupied(draw, counts, stream.uniform((len(counts), 2)))


def _of_occupied(function: Callable[..., Array], counts: Counts, *others: Array) -> Float[Array, " atoms"]:
    """Evaluates a costly function of atoms, in as few batches as hold the occupied ones. The empty ones get zero."""
    occupied = counts.sum(1) > 0
    size = min(len(counts), ATOMS_AT_ONCE)
    place = jnp.where(occupied, cumsum(occupied) - 1, len(counts) - cumsum(~occupied))
    batches = jnp.pad(inverse_permutation(place), (0, -len(counts) % size), mode="edge").reshape(-1, size)

    def batch(atoms: Int[Array, " size"]) -> Float[Array, " size"]:
        given = _never_empty(counts)[atoms], *(x[atoms] for x in others)
        return jax.lax.cond(occupied[atoms[0]], function, lambda *_: jnp.zeros(size), *given)

    return jnp.where(occupied, jax.lax.map(batch, batches).ravel()[place], 0.0)


def _never_empty(counts: Counts) -> Counts:
    """Lends the empty atoms counts for which the integrals exist; their results are ignored."""
    return jnp.where(counts.sum(1, keepdims=True) > 0, counts, counts.sum(0) > 0)


def hyper_tie_probability(law: WeightLaw, theta: float, shape: float) -> float:
    """Integrates Proposition 7 over the mean of the two `log u` and half their distance."""
    position, step = np.linspace(-4.2, np.arcsinh(40 + 40 / theta), 140, retstep=True)
    # With a large theta the integrand peaks near u = 1 / theta.
    centre = np.sinh(position) - np.log1p(theta)
    half_gap, weights = (x[40:] for x in sinh_nodes(np.arcsinh(20 + 20 / min(theta + shape, 1.0)), 80))
    log_u = centre[:, None, None] + half_gap[:, None] * np.array([-1.0, 1.0])
    return float(4 * step * np.cosh(position) @ np.asarray(_pair_density(law, log_u)) @ weights)


def expected_num_clusters(law: WeightLaw, theta: float, shape: float, sizes: Int[np.ndarray, " groups"]) -> float:
    """Averages `psi(U)`, where each group's `U` is a Gamma(rows, 1) variable over the group's total mass."""
    num_groups = len(sizes)
    largest = float(pitman_yor_clusters(theta, 0.0, sizes).max())
    if num_groups == 1:
        return largest
    points = sobol(num_groups + _NUM_JUMPS, cost=_NUM_JUMPS * num_groups)
    log_totals = _draw_log_totals(theta, shape, points[:, num_groups:], num_groups)
    log_u = log_gamma_quantiles(sizes, points[:, :num_groups]) - log_totals
    # Each group alone has a Dirichlet process, so only the others' addition to the largest is left to sample.
    added = np.asarray(_exponent(law, log_u)) - theta * np.logaddexp(0.0, log_u[:, sizes == sizes.max()]).mean(1)
    return largest + float(added.mean())


def _draw_log_totals(
    theta: float, shape: float, points: Float[np.ndarray, "points jumps"], num_groups: int
) -> Float[np.ndarray, "points groups"]:
    """Sums the largest directing jumps times their scores, and a gamma variable with the others' mean and variance."""
    depth = sinh_nodes(np.arcsinh(60 + 200 / min(theta, shape)), 8001)[0]
    intensity = theta * np.exp(shape * special.log_expit(depth))
    above = integrate.cumulative_trapezoid(intensity, depth, initial=0)
    depths = np.interp(-np.log(points).cumsum(1), above, depth)
    # The integrals of x and x^2 over the intensity below the last jump, which are incomplete beta functions.
    last_depth = np.minimum(depths[:, -1:], 230.0)
    last = special.expit(-last_depth)
    log_power = shape * special.log_expit(last_depth)
    first = theta / shape * -np.expm1(log_power)
    # Near one the jump has lost the digits of its complement, which a small shape needs.
    share = np.where(last < 0.5, special.betainc(2, shape, last), -np.expm1(log_power + np.log1p(shape * last)))
    second = theta / (shape * (shape + 1)) * share
    scale = (shape + 1) * second / first

    rng = np.random.default_rng(0)
    shapes = np.concatenate([np.full(depths.shape, shape), shape * first / scale], 1)[..., None]
    size = (*shapes.shape[:2], num_groups)
    log_scores = np.log(rng.standard_gamma(shapes + 1, size)) - rng.standard_exponential(size) / shapes
    log_scale = np.log(scale / last) + special.log_expit(-depths[:, -1:])
    return special.logsumexp(np.concatenate([special.log_expit(-depths), log_scale], 1)[..., None] + log_scores, 1)


@jax.jit
def _pair_density(law: Any, log_u: Float[Array, "*batch 2"]) -> Float[Array, "*batch"]:
    return jnp.exp(law.log_scaled_tau(jnp.ones(2), log_u) - law.laplace_exponent(log_u))


@jax.jit
def _exponent(law: WeightLaw, log_u: Float[Array, "points groups"]) -> Float[Array, " points"]:
    return law.laplace_exponent(log_u)
