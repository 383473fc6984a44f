"""Additive weights: a measure that the groups share, plus one of each group's own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from furbi_numpyro.numerics.parameters import require
from furbi_numpyro.numerics.passes import sum_by, take_by_group
from furbi_numpyro.numerics.slices import WIDE, slice_step
from furbi_numpyro.numerics.special import Terms, gammaln, inverse_permutation, ranks, safe_log
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.weights import jumps
from furbi_numpyro.prior.weights.law import (
    Counts,
    DrawSite,
    Growth,
    Reallocation,
    Representation,
    Tail,
    Urn,
    WeightLaw,
    Weights,
)
from furbi_numpyro.prior.weights.levy import LevyIntensity, require_levy
from furbi_numpyro.prior.weights.ties import Normalized

# Up to this many groups, every group's own measure has empty atoms in every sweep, which enlarges the truncation.
ALWAYS_OPEN = 4
# With more, a random few do: as many as attract about this many rows to new clusters.
OPEN_SINGLETONS = 2.0
# This log jump is below any that is drawn.
NEGLIGIBLE = -1e30

LogU = Float[Array, " groups"]


class _Clusters(NamedTuple):
    """All that the additive law needs of the counts, in arrays of one axis."""

    size: Float[Array, " atoms"]
    alone: Bool[Array, " atoms"]
    home: Int[Array, " atoms"]
    linked_rows: Float[Array, " groups"]

    @classmethod
    def of(cls, counts: Counts) -> "_Clusters":
        size = counts.sum(1)
        holds_all = (counts == size[:, None]) & (counts > 0)
        alone = holds_all.any(1)
        home = (holds_all * np.arange(counts.shape[1], dtype=np.int32)).sum(1)
        return cls(size, alone, home, jnp.where(holds_all, 0.0, counts).sum(0))


class Additive(WeightLaw):
    """Each group's measure is a shared one of mass `(1 - z) theta` plus its own of mass `z theta`.

    Args:
        levy: The intensity of the jumps, such as `GammaProcess(theta)`.
        z: In [0, 1]. Zero gives equal jumps and one gives independent groups.

    Example:
        ```python
        half_shared = furbi.Additive(furbi.GammaProcess(1.0), z=0.5)
        ```
    """

    def __init__(self, levy: LevyIntensity, z: ArrayLike) -> None:
        self.levy = require_levy("Additive", levy)
        self.z = require("Additive", "z", z, lambda x: (x >= 0) & (x <= 1), "between 0 and 1", scalar=True)

    @property
    def representations(self) -> frozenset[Representation]:
        return jumps.representations(self.levy)

    def growth(self, num_rows: int, num_groups: int) -> Growth:
        shared, own = (jumps.typical_growth(self.levy, n) for n in (num_rows, max(num_rows / num_groups, 1)))
        # Data of many groups rarely bear out a cluster of its own for each; `fit` grows the table if they do.
        own_mass = self.z * min(num_groups, 2 * ALWAYS_OPEN)
        clusters = (1 - self.z) * shared.clusters + own_mass * own.clusters
        clusters = jnp.where(self.z == 1, num_groups * jnp.maximum(own.clusters, 1.0), clusters)
        singletons = (1 - self.z) * shared.singletons + own_mass * own.singletons
        return Growth(clusters, singletons, shared.discount)

    def tie_probability(self, group: int) -> float:
        return Normalized(self.levy).tie_probability()

    def hyper_tie_probability(self, first: int, second: int) -> float:
        return Normalized(self.levy).hyper_tie_probability(float(self.z))

    def expected_num_clusters(self, sizes: Int[np.ndarray, " groups"]) -> float:
        return Normalized(self.levy).expected_num_clusters(np.sort(sizes[sizes > 0]), float(self.z))

    def laplace_exponent(self, log_u: Float[Array, "*batch groups"]) -> Float[Array, "*batch"]:
        shared = self.levy.laplace_exponent(jax.nn.logsumexp(log_u, -1))
        return (1 - self.z) * shared + self.z * self.levy.laplace_exponent(log_u).sum(-1)

    def prior_distribution(self, num_groups: int, truncation: int) -> dist.Distribution:
        return jumps.prior_distribution(self.levy, self._positive_mass(num_groups), truncation)

    def prior_weights(self, value: Array, num_groups: int, draw: DrawSite) -> Weights:
        mass = self._positive_mass(num_groups)
        log_jumps, lumped = jumps.with_lumps(self.levy, mass, value)
        if self.levy.gamma_mass is not None:
            # Gamma(a) is Gamma(a + 1) times a uniform to the power 1 / a, and the log of that cannot underflow.
            shape = self.levy.gamma_mass * mass
            total = jnp.log(draw("totals", dist.Gamma(shape + 1, 1.0).to_event(1)))
            total -= draw("shrinkage", dist.Exponential(jnp.ones_like(shape)).to_event(1)) / shape
            log_jumps += total[:, None]
        source = jnp.repeat(jnp.arange(num_groups + 1), len(lumped))
        usable = _sees(source, num_groups) & (self._mass(num_groups) > 0)[source]
        return Weights(jnp.where(usable, log_jumps.ravel(), -jnp.inf), jnp.tile(lumped, num_groups + 1), None)

    def prior_tail(self, stream: RandomStream, value: Array, log_jumps: Array, size: int) -> Tail:
        num_groups = len(log_jumps)
        # A source's last atom is a lump, and only that of a source with no mass is seen by no group.
        log_lump = log_jumps.max(0).reshape(num_groups + 1, -1)[:, -1]
        tails = jumps.continued(stream, self.levy, self._positive_mass(num_groups), value, log_lump, size)
        tails = jnp.where(self._mass(num_groups)[:, None] > 0, tails, -jnp.inf)
        return Tail(tails[-1:], tails[:-1])

    def closes_groups(self, num_groups: int) -> bool:
        return num_groups > ALWAYS_OPEN

    def own_jumps(
        self, stream: RandomStream, latent: LogU, size: int, representation: Representation
    ) -> tuple[Float[Array, "groups size"], Bool[Array, " size"]]:
        def of_group(seed: Array, log_u: Array) -> tuple[Array, Array]:
            no_rows = jnp.zeros(size)
            source = jnp.zeros(size, int)
            log_jumps, _, lumped = jumps.posterior_jumps(
                RandomStream(seed, block=0),
                self.levy,
                no_rows,
                source,
                safe_log(self.z)[None],
                log_u[None],
                representation,
            )
            return log_jumps, lumped

        return jax.vmap(of_group, out_axes=(0, None))(stream.seeds(len(latent)), latent)

    def initial_latent(self, counts: Counts) -> LogU:
        return jnp.where(counts.sum(0) > 0, safe_log(counts.sum(0)), jumps.NO_ROWS)

    def log_prob(self, counts: Counts, latent: LogU) -> Terms:
        """Returns the log of `prod_g u_g^n_g exp(-psi(u)) prod_k t_k`, a density in the groups' latent `log u`.

        `t_k` is `(1 - z) tau_{c_k}(sum_g u_g)`, plus `z tau_{c_k}(u_g)` if group g is alone on the atom.
        """
        clusters = _Clusters.of(counts)
        log_total = jax.nn.logsumexp(latent)
        return {
            "sizes": gammaln(jnp.maximum(clusters.size, 1.0)),
            "shares": clusters.linked_rows * (latent - log_total),
            **self._scaled_terms(clusters, latent, log_total),
        }

    def update_latent(self, stream: RandomStream, counts: Counts, latent: LogU, num_rows: int) -> LogU:
        """Takes slice steps under `log_prob`: one that scales all the `u`, and one within each of random pairs."""
        clusters = _Clusters.of(counts)
        has_rows = counts.sum(0) > 0
        log_total = jax.nn.logsumexp(latent)

        def rescaled(step: Array) -> Terms:
            return self._scaled_terms(clusters, jnp.where(has_rows, latent + step, latent), log_total + step)

        step = slice_step(stream, rescaled, jumps.latent_width(stream), WIDE)
        latent = jnp.where(has_rows, latent + step, latent)
        return self._rebalance(stream, clusters, has_rows, latent, log_total + step) if len(latent) > 1 else latent

    def propose_latent(self, stream: RandomStream, move: Reallocation, latent: LogU) -> tuple[LogU, Array]:
        """Redraws the moved group's `u`, since a hyper-tie pins its share of the total to its share of the rows."""
        moved = jnp.arange(len(latent)) == move.group
        others = jax.nn.logsumexp(jnp.where(moved, jumps.NO_ROWS, latent))
        # Unlinked, a gamma process's `log u` ranges over some `1 / theta`, and must be able to link from anywhere.
        loose = 1.5 if self.levy.gamma_mass is None else jnp.maximum(1.5, 0.5 / self.levy.gamma_mass)

        def proposal(counts: Counts) -> tuple[Array, Array, Array]:
            linked_rows = _Clusters.of(counts).linked_rows
            linked = jnp.where(moved, linked_rows, 0.0).sum() > 0
            rows = jnp.where(linked, linked_rows, counts.sum(0))
            ours = jnp.where(moved, rows, 0.0).sum()
            theirs = jnp.maximum(jnp.where(moved, 0.0, rows).sum(), 1.0)
            scale = jnp.where(linked, 0.65 * jnp.sqrt(1 / ours + 1 / theirs), loose)
            return linked, others + jnp.log(ours / theirs), scale

        was_linked, *backward = proposal(move.before)
        is_linked, *forward = proposal(move.after)
        coin, uniform = stream.uniform((2,))
        redraw = (was_linked != is_linked) | (is_linked & (coin < 0.5))
        old = jnp.where(moved, latent, 0.0).sum()
        new = forward[0] + forward[1] * jax.scipy.special.logit(uniform)
        hastings = jax.scipy.stats.logistic.logpdf(old, *backward) - jnp.log(uniform * (1 - uniform) / forward[1])
        return jnp.where(redraw & moved, new, latent), jnp.where(redraw, hastings, 0.0)

    def posterior_weights(
        self, stream: RandomStream, counts: Counts, latent: LogU, representation: Representation
    ) -> Weights:
        """Draws each cluster's measure by its term of `t_k`, and then each measure's jumps as `EqualJumps` does."""
        num_groups = len(latent)
        size = counts.sum(1)
        log_u = jnp.append(latent, jax.nn.logsumexp(latent))
        log_mass = safe_log(self._mass(num_groups))
        source = self._draw_sources(stream, counts, latent)
        closed = self._draw_closed(stream, counts, latent) if self.closes_groups(num_groups) else None
        if closed is not None:
            log_mass = jnp.where(jnp.append(closed, False), -jnp.inf, log_mass)
            # With z = 1 and every group closed, the shared source is a placeholder of no weight.
            log_mass = log_mass.at[-1].max(-50.0 + jnp.where(log_mass.max() > -jnp.inf, -jnp.inf, 0.0))
        log_jumps, source, lumped = jumps.posterior_jumps(
            stream, self.levy, size, source, log_mass, log_u, representation
        )
        sees = _sees(source, num_groups)
        index = jnp.arange(len(source))
        # A group with no rows may be dealt no atom. Its mass is then beyond the truncation, so it takes a lump. If it
        # is closed it has its mass elsewhere, and the lump only keeps these weights defined.
        takes_lump = ~sees.any(1, keepdims=True) & (index == jnp.where(lumped, index, 0).max())
        if closed is None:
            return Weights(jnp.where(sees | takes_lump, log_jumps, -jnp.inf), lumped, latent)
        held = closed[:, None] & (source == jnp.arange(num_groups)[:, None])
        unseen = jnp.where(takes_lump, NEGLIGIBLE, -jnp.inf)
        return Weights(jnp.where(sees, log_jumps, unseen), lumped, latent, held, closed)

    def urn(self, stream: RandomStream, counts: Counts, latent: LogU, group: Array) -> Urn:
        shared = len(latent)
        log_total = jax.nn.logsumexp(latent)
        growth = self.levy.log_growth(jnp.append(latent, log_total))
        log_share = latent - log_total
        open_own = safe_log(self.z) + self.levy.log_scaled_tau(1.0, latent)
        open_shared = safe_log(1 - self.z) + log_share + self.levy.log_scaled_tau(1.0, log_total)
        opens_own = stream.uniform(group.shape) < take_by_group(jax.nn.sigmoid(open_own - open_shared), group)
        log_open = jnp.logaddexp(open_own, open_shared)

        def log_join(size: Array, _: Array, source: Array, g: Array) -> Array:
            own = jnp.where(source == g, growth(size, g), -jnp.inf)
            return jnp.where(source == shared, log_share[g] + growth(size, jnp.array(shared)), own)

        sources = self._draw_sources(stream, counts, latent)
        new_sources = jnp.where(opens_own, group, shared).astype(sources.dtype)
        return Urn(sources, new_sources, log_join, lambda _, g: log_open[g])

    def _mass(self, num_groups: int) -> Float[Array, " sources"]:
        """Returns each source's share of `theta`: first the groups' own measures, and last the shared one."""
        return jnp.append(jnp.full(num_groups, self.z), 1 - self.z)

    def _positive_mass(self, num_groups: int) -> Float[Array, " sources"]:
        """Puts one in place of a mass of zero, whose source still needs a valid site; its value is then ignored."""
        return jnp.where(self._mass(num_groups) > 0, self._mass(num_groups), 1.0)

    def _by_source(self, clusters: _Clusters, log_u: LogU, log_total: Array) -> tuple[Array, Array]:
        """Returns each cluster's log factor were it its group's own, and were it shared."""
        size = jnp.maximum(clusters.size, 1.0)
        at_home = jnp.where(clusters.alone, take_by_group(log_u, clusters.home), 0)
        own = jnp.where(clusters.alone, safe_log(self.z) + self.levy.log_scaled_tau(size, at_home), -jnp.inf)
        shared = safe_log(1 - self.z) + self.levy.log_scaled_tau(size, log_total)
        return own, shared + jnp.where(clusters.alone, size * (at_home - log_total), 0.0)

    def _scaled_terms(self, clusters: _Clusters, log_u: LogU, log_total: Array) -> Terms:
        own, shared = self._by_source(clusters, log_u, log_total)
        either = jnp.where(clusters.alone, jnp.logaddexp(jnp.where(clusters.alone, own, 0.0), shared), shared)
        return {
            "clusters": jnp.where(clusters.size > 0, either, 0.0),
            "own": -self.z * self.levy.laplace_exponent(log_u),
            "shared": -(1 - self.z) * self.levy.laplace_exponent(log_total),
        }

    def _rebalance(
        self, stream: RandomStream, clusters: _Clusters, has_rows: Bool[Array, " groups"], log_u: LogU, log_total: Array
    ) -> LogU:
        """Moves `u` within random pairs of groups. The total stays, so all the pairs are independent."""
        num_groups = len(log_u)
        pairs = len(log_u) // 2
        position = np.arange(2) if num_groups == 2 else ranks(stream.uniform(log_u.shape) + ~has_rows)
        order = position if num_groups == 2 else inverse_permutation(jnp.asarray(position))
        first = order[0 : 2 * pairs : 2]
        second = order[1 : 2 * pairs : 2]
        pair_total = jnp.logaddexp(log_u[first], log_u[second])
        log_odds = log_u[first] - log_u[second]
        movable = has_rows[first] & has_rows[second]

        def moved(step: Float[Array, " pairs"]) -> LogU:
            shares = jax.nn.log_sigmoid((log_odds + step)[:, None] * np.array([1, -1], np.float32))
            new = jnp.where(movable[:, None], pair_total[:, None] + shares, jnp.stack([log_u[first], log_u[second]], 1))
            return jnp.concatenate([new.ravel(), log_u[order[2 * pairs :]]])[position]

        def log_density(step: Float[Array, " pairs"]) -> Terms:
            new = moved(step)
            terms = self._scaled_terms(clusters, new, log_total)
            alone = sum_by(jnp.where(clusters.alone, terms["clusters"], 0.0), clusters.home, num_groups)
            by_group = clusters.linked_rows * (new - log_total) + terms["own"] + alone
            return {"first": by_group[first], "second": by_group[second]}

        return moved(slice_step(stream, log_density, jumps.latent_width(stream, (pairs,)), WIDE))

    def _draw_sources(self, stream: RandomStream, counts: Counts, log_u: LogU) -> Int[Array, " atoms"]:
        clusters = _Clusters.of(counts)
        own, shared = self._by_source(clusters, log_u, jax.nn.logsumexp(log_u))
        return jnp.where(stream.uniform(own.shape) < jax.nn.sigmoid(own - shared), clusters.home, len(log_u))

    def _draw_closed(self, stream: RandomStream, counts: Counts, log_u: LogU) -> Bool[Array, " groups"]:
        """Picks the groups whose own measures sit this sweep out. It ignores the partition, so the sweep is exact."""
        rows = counts.sum(0)
        singletons = self.z * jnp.exp(self.levy.log_scaled_tau(1.0, jnp.where(rows > 0, log_u, 30.0)))
        priority = 0.5 * (rows / rows.sum() + 1 / len(rows))
        closed = stream.uniform(rows.shape) * singletons > OPEN_SINGLETONS * priority
        return closed | (rows == 0)


def _sees(source: Int[Array, " atoms"], num_groups: int) -> Bool[Array, "groups atoms"]:
    return (source == num_groups) | (source == jnp.arange(num_groups)[:, None])
