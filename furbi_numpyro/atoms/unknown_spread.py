"""Normal clusters that have variances or a covariance of their own.

The means integrate out. So do the spreads for one group, but correlated means tie the groups' spreads together; each
group's own posterior then serves as the proposal of a Metropolis step.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from furbi_numpyro.atoms.base import Atoms
from furbi_numpyro.atoms.conjugate import Clusters, Conjugate
from furbi_numpyro.atoms.likelihoods import of_rows
from furbi_numpyro.atoms.moments import Means, Moments, outer
from furbi_numpyro.atoms.normal_density import fill_missing
from furbi_numpyro.atoms.rows import Rows
from furbi_numpyro.atoms.tallies import MomentsTally, Tally
from furbi_numpyro.atoms.wishart import Spread, draw_bartlett, log_inverse_wishart, log_normalizer, spread_from
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.gaussian import condition, log_evidence
from furbi_numpyro.numerics.passes import map_rows
from furbi_numpyro.numerics.special import Terms, log_gamma_ratio, select
from furbi_numpyro.numerics.streams import RandomStream

if TYPE_CHECKING:
    from furbi_numpyro.atoms.location_scale import LocationScaleAtoms

# About how many groups' spreads one Metropolis step proposes together.
GROUPS_PER_STEP = 3


class UnknownSpread(Conjugate):
    def __init__(self, base: "LocationScaleAtoms", rows: Rows) -> None:
        self.base, self.rows = base, rows
        self.blocks = rows.obs.reshape(len(rows.obs), *base.loc.shape[1:])
        self._coupled = len(base.loc) > 1
        self._incomplete = base.width > 1 and rows.most_missing != 0
        self.collapses = not self._coupled and not self._incomplete and base.width <= linalg.UNROLLED_SIZE
        self.needs_splits = base.loc[0].size > 1

    def fill(self, stream: RandomStream, atoms: Atoms, labels: Array) -> Array | None:
        if not self._incomplete:
            return None
        mean, spread = (x[:, :, 0] for x in self.base.unpack(atoms))

        def of_chunk(chunk: tuple[Array, Array, Array, Array]) -> Array:
            obs, labels, group, normal = chunk

            def filled() -> Array:
                return fill_missing(of_rows(mean, labels, group), of_rows(spread, labels, group), obs, normal)

            return lax.cond(jnp.isnan(obs).any(), filled, lambda: obs)

        rows = self.rows.obs, labels, self.rows.group, stream.normal(self.rows.obs.shape)
        return map_rows(of_chunk, rows, 8 * self.base.width**2, jnp.isnan(self.rows.obs).any(1))

    def means(self, atoms: Atoms) -> Means:
        return atoms[..., 0].reshape(len(atoms), *self.base.loc.shape)

    def given(self, moments: Moments, atoms: Atoms) -> Clusters:
        return Clusters(moments, self.base.unpack(atoms)[1])

    def propose(self, stream: RandomStream, moments: Moments) -> Clusters:
        return Clusters(moments, self._draw_spread(stream, moments) if self._coupled else None)

    def log_terms(self, clusters: Clusters) -> Terms:
        count, _, scatter = clusters.moments
        spread = select(count > 0, clusters.spread, jnp.eye(self.base.width))
        half = linalg.solve_lower(spread, scatter)
        return {
            "means": log_evidence(*self._measurement(clusters.moments, spread)),
            "spreads": jnp.where(count > 0, log_inverse_wishart(spread, self.base.df, self.base.scale), 0.0),
            "scatter": -0.5 * linalg.diagonal(linalg.solve_lower(spread, half.mT)).sum(-1),
        }

    def log_coupling(self, clusters: Clusters) -> Array:
        return self._log_coupling(clusters).sum(-1)

    def log_weight(self, clusters: Clusters) -> Array:
        base, count = self.base, clusters.moments.count
        normalizers = log_normalizer(*self._posterior(clusters.moments))
        normalizers -= log_normalizer(base.df, linalg.cholesky(jnp.asarray(base.scale)))
        apart = (normalizers - 0.5 * base.width * jnp.log1p(count / base.kappa)).sum((1, 2))
        return apart + self.log_coupling(clusters) if self._coupled else apart

    def tally(self, moments: Moments, centre: Means) -> Tally:
        return MomentsTally(moments, centre, self.blocks, self._log_predictive)

    def _log_predictive(self, moments: Moments, row: Float[Array, "blocks width"]) -> Float[Array, " atoms"]:
        """Student's density, up to a constant."""
        base, count = self.base, moments.count
        df, factor = self._posterior(moments)
        kappa = base.kappa + count
        gap = row - base.loc - (count / kappa)[..., None] * (moments.mean - base.loc)
        distance = (linalg.solve_lower(factor, gap[..., None]) ** 2).sum((-2, -1)) / (1 + 1 / kappa)
        constant = log_gamma_ratio(0.5 * (df + 1 - base.width), 0.5 * base.width) - linalg.half_log_det(factor)
        student = constant - 0.5 * base.width * jnp.log1p(1 / kappa) - 0.5 * (df + 1) * jnp.log1p(distance)
        return jnp.where(jnp.isnan(row).any(-1), 0.0, student).sum((1, 2))

    def estimate(self, moments: Moments) -> Atoms:
        df, factor = self._posterior(moments)
        return self.base.pack(moments.mean, factor / jnp.sqrt(df - self.base.width + 1)[..., None, None])

    def draw_atoms(self, stream: RandomStream, clusters: Clusters) -> Atoms:
        base, moments = self.base, clusters.moments
        spread = self._draw_spread(stream, moments)
        if self._coupled:
            spread = self._metropolis(stream, clusters, spread)
        covariance, precision, gap = self._measurement(moments, spread)
        free, normal = stream.normal((2, *gap.shape))
        standard = condition(covariance, precision, gap, linalg.matmul(free, base.coupling.root.T), normal)
        return base.pack(base.loc + base.scale_up(standard.mT, spread), spread)

    def _posterior(self, moments: Moments) -> tuple[Array, Spread]:
        """The degrees of freedom and the factor of the scale of each group's own posterior."""
        base, count = self.base, moments.count
        gap = jnp.where(count[..., None] > 0, moments.mean - base.loc, 0.0)
        shrinkage = (count * base.kappa / (count + base.kappa))[..., None, None]
        scale = base.scale + moments.scatter + shrinkage * outer(gap)
        if base.width > 1:
            # A row far from the others dwarfs the rest of the matrix, and rounding could leave it indefinite.
            scale *= 1 + 2 * base.width * jnp.finfo(scale.dtype).eps * jnp.eye(base.width)
        return base.df + count, linalg.cholesky(scale)

    def _draw_spread(self, stream: RandomStream, moments: Moments) -> Spread:
        df, factor = self._posterior(moments)
        return spread_from(factor, draw_bartlett(stream, df, self.base.width))

    def _metropolis(self, stream: RandomStream, clusters: Clusters, proposal: Spread) -> Spread:
        occupied = clusters.moments.count > 0
        current = select(occupied, clusters.spread, proposal)
        if occupied.shape[1] > GROUPS_PER_STEP:
            chosen = stream.uniform(occupied.shape) * occupied.sum(1, keepdims=True) < GROUPS_PER_STEP
            proposal = select(chosen, proposal, current)
        new, old = (self._log_coupling(Clusters(clusters.moments, spread)) for spread in (proposal, current))
        accepted = new - old > -stream.exponential(new.shape)
        return jnp.where(accepted[:, None, :, None, None], proposal, current)

    def _measurement(self, moments: Moments, spread: Spread) -> tuple[Array, Array, Array]:
        """What the rows say of the standardised means: one problem across the groups for each atom and column."""
        precision = jnp.repeat(moments.count / self.base.kappa, self.base.width, -1)
        return self.base.coupling.corr, precision.mT, self.base.standardize(moments.mean, spread).mT

    def _log_coupling(self, clusters: Clusters) -> Float[Array, "atoms blocks"]:
        """The evidence of the means over what it would be with no correlation."""
        assert clusters.spread is not None
        corr, precision, gap = self._measurement(clusters.moments, clusters.spread)
        apart = -0.5 * jnp.where(precision > 0, jnp.log1p(precision) + gap**2 * precision / (1 + precision), 0.0)
        by_column = log_evidence(corr, precision, gap) - apart.sum(-1)
        return by_column.reshape(len(gap), -1, self.base.width).sum(-1)
