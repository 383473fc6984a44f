"""The bases whose normal clusters have variances or a covariance of their own, and their conjugate pair.

The means integrate out. So do the covariances for one group, but correlated means tie the groups' covariances together;
each group's own inverse Wishart posterior then serves as the proposal of a Metropolis step. Among many groups with
one correlation, all of them take such a step in every sweep.
"""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.gaussian import fill_missing, masked_student_log_density, measured_precision, precision_of
from furbi_numpyro.numerics.parameters import require, require_finite, require_positive
from furbi_numpyro.numerics.passes import map_rows
from furbi_numpyro.numerics.special import Terms, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import Base, Clusters, Conjugate, Tally
from furbi_numpyro.prior.atoms.coupling import Coupling
from furbi_numpyro.prior.atoms.likelihood import Atoms, Rows, of_groups
from furbi_numpyro.prior.atoms.matrices import broadcast, require_corr, require_covariance
from furbi_numpyro.prior.atoms.normal.location_scale import LocationScaleAtoms
from furbi_numpyro.prior.atoms.normal.statistics import Moments, NormalConjugate, outer
from furbi_numpyro.prior.atoms.normal.student import student_tally
from furbi_numpyro.prior.atoms.normal.wishart import (
    ScaleTril,
    draw_bartlett,
    log_inverse_wishart,
    log_normalizer,
    scale_tril_from,
)

# About how many groups' covariances one Metropolis step proposes together; more would rarely be accepted.
GROUPS_PER_STEP = 3
# The tally leaves the groups' coupling out, so beyond this many it rarely divides all of them alike.
MOST_TALLIED_GROUPS = 4
# Beyond this many rows the evidence loses too many digits to compare parameters, which then see the covariances.
MOST_COLLAPSED_ROWS = 2048
# On tables of four and five columns a launch bought nothing, and on one of eleven no large split was found without it.
FEWEST_LAUNCHED_COLUMNS = 6


class NormalInverseWishartAtoms(LocationScaleAtoms):
    """The law of such atoms, joined to its conjugate pair."""

    def conjugate(self, rows: Rows) -> Conjugate | None:
        return UnknownCovariance(self, rows) if rows.likelihood.is_normal else None


class UnknownCovariance(NormalConjugate):
    """The uncollapsed part of an atom, where it has one, is the Cholesky factor of each block's covariance."""

    def __init__(self, base: LocationScaleAtoms, rows: Rows) -> None:
        super().__init__(base, rows)
        self.blocks = rows.obs.reshape(len(rows.obs), *base.loc.shape[1:])
        self._coupled = len(base.loc) > 1
        self._incomplete = base.width > 1 and rows.most_missing != 0
        self.has_tally = len(base.loc) <= MOST_TALLIED_GROUPS
        self.tally_is_exact = not self._coupled
        self.needs_splits = base.loc[0].size > 1
        self.needs_launch = base.width >= FEWEST_LAUNCHED_COLUMNS
        # Clusters with widths of their own overlap, most of all in few columns.
        self.overlap = min(2 / base.loc[0].size, 1)

    def log_densities_alone(self) -> Array:
        base = self.base
        loc, kappa, df, scale = of_groups((base.loc, base.kappa, base.df, base.scale), self.rows.group)
        df = df - base.width + 1
        scale = scale * ((1 + 1 / kappa) / df)[..., None, None]
        return masked_student_log_density(df, loc, scale, self.blocks).sum(1)

    def fill(self, stream: RandomStream, atoms: Atoms, labels: Array) -> Array | None:
        if not self._incomplete:
            return None
        width = self.base.width
        obs = self.rows.obs
        atoms = atoms.reshape(-1, *atoms.shape[2:])
        component = labels * len(self.base.loc) + self.rows.group * self._coupled
        precisions = precision_of(atoms[..., 1:])

        def of_chunk(chunk: tuple[Array, Array, Array]) -> Array:
            obs, component, normal = chunk
            return fill_missing(atoms[component, :, 0], precisions, component, obs, normal)[..., 0]

        # A row with no entry at all lacks more than this, and so stays out of the statistics.
        most = min(self.rows.most_missing or width, width - 1)
        return map_rows(of_chunk, (obs, component, stream.normal((len(obs), most, 1))), 2 * most * width)

    def redraw_column(
        self, stream: RandomStream, labels: Array, centres: Atoms, observed: Rows, column: Array
    ) -> Array:
        """Only the rows that have the column bear on its regression on the others, so they alone give that."""
        obs = self.rows.obs
        chosen = jnp.arange(self.base.width) == column
        lacking = (jnp.isnan(observed.obs) & chosen).any(1)
        moments = self.summarize(jnp.where(lacking, len(centres), labels), centres)
        count = moments.count[:, 0]
        df, factor = self._posterior(moments)
        kappa = self.base.kappa[0] + count
        factor = factor[:, 0, 0]
        mean = self.base.loc[0] + count / kappa * jnp.where(count > 0, moments.mean[:, 0, 0] - self.base.loc[0], 0.0)
        # A Wishart precision is `inv(factor).T @ W @ inv(factor)` for a standard `W`, and one of its columns is enough.
        axis = linalg.solve_lower(factor, chosen[:, None].astype(obs.dtype))[..., 0]
        length = jnp.linalg.norm(axis, axis=1, keepdims=True)
        unit = axis / length
        normal = stream.normal(axis.shape)
        root = jnp.sqrt(2 * jnp.exp(stream.log_gamma(0.5 * df[:, 0])))
        image = root * unit + normal - unit * (unit * normal).sum(1, keepdims=True)
        # These are that column over its diagonal entry, and that entry's reciprocal root.
        slopes = linalg.solve_upper(factor, image[..., None])[..., 0] / (root * length)
        deviation = 1 / (root * length)
        intercept = (mean * chosen).sum(1, keepdims=True) + deviation * stream.normal(count.shape) / jnp.sqrt(kappa)
        explained = jnp.where(chosen, 0.0, slopes[labels] * (obs - mean[labels])).sum(1, keepdims=True)
        drawn = intercept[labels] - explained + deviation[labels] * stream.normal((len(obs), 1))
        return jnp.where(lacking[:, None] & chosen, drawn, obs)

    def uncollapsed_part(self, atoms: Atoms) -> ScaleTril | None:
        return self.base.unpack(atoms)[1] if self._coupled or len(self.blocks) > MOST_COLLAPSED_ROWS else None

    def propose(self, stream: RandomStream, statistics: Moments) -> ScaleTril | None:
        return self._draw_scale_tril(stream, statistics) if self._coupled else None

    def log_terms(self, clusters: Clusters) -> Terms:
        if clusters.uncollapsed is None:
            return super().log_terms(clusters)
        count, _, scatter = clusters.statistics
        scale_tril = select(count > 0, clusters.uncollapsed, jnp.eye(self.base.width))
        half = linalg.solve_lower(scale_tril, scatter)
        return {
            "means": self.base.coupling.normal().log_evidence(*self._measurement(clusters.statistics, scale_tril)),
            "covariances": jnp.where(count > 0, log_inverse_wishart(scale_tril, self.base.df, self.base.scale), 0.0),
            "scatter": -0.5 * linalg.diagonal(linalg.solve_lower(scale_tril, half.mT)).sum(-1),
        }

    def log_coupling(self, clusters: Clusters) -> Array:
        return self._log_coupling(clusters).sum(-1)

    def log_evidence(self, clusters: Clusters) -> Array:
        base = self.base
        count = clusters.statistics.count
        normalizers = log_normalizer(*self._posterior(clusters.statistics.and_empty()))
        apart = (normalizers[:-1] - normalizers[-1] - 0.5 * base.width * jnp.log1p(count / base.kappa)).sum((1, 2))
        return apart + self.log_coupling(clusters) if self._coupled else apart

    def log_evidence_given(self, clusters: Clusters) -> Array:
        if not self._coupled:
            return self.log_evidence(clusters)
        count = clusters.statistics.count
        terms = self.log_terms(clusters)
        log_scales = jnp.where(count > 0, count * linalg.half_log_det(clusters.uncollapsed), 0.0)
        return terms["means"].sum(1) + (terms["scatter"] - log_scales).sum((1, 2))

    def tally(self, statistics: Moments, observed: Rows) -> Tally:
        statistics = self.centred(statistics)
        return student_tally(self.base, statistics, self._posterior(statistics.and_empty())[1], self.blocks, observed)

    def estimate(self, statistics: Moments) -> Atoms:
        df, factor = self._posterior(statistics)
        return self.base.pack(statistics.mean, factor / jnp.sqrt(df - self.base.width + 1)[..., None, None])

    def update_uncollapsed(
        self, stream: RandomStream, clusters: Clusters
    ) -> tuple[ScaleTril, Bool[Array, "atoms blocks"] | None]:
        proposal = self._draw_scale_tril(stream, clusters.statistics)
        occupied = clusters.statistics.count > 0
        if not self._coupled:
            return proposal, None
        current = select(occupied, clusters.uncollapsed, proposal)
        if self.base.coupling.frees_each_group:
            return self._update_group_by_group(stream, clusters.statistics, current, proposal)
        if occupied.shape[1] > GROUPS_PER_STEP:
            chosen = stream.uniform(occupied.shape) * occupied.sum(1, keepdims=True) < GROUPS_PER_STEP
            proposal = select(chosen, proposal, current)
        new, old = (self._log_coupling(clusters._replace(uncollapsed=each)) for each in (proposal, current))
        accepted = new - old > -stream.exponential(new.shape)
        return jnp.where(accepted[:, None, :, None, None], proposal, current), accepted

    def draw_atoms(self, stream: RandomStream, clusters: Clusters) -> Atoms:
        base = self.base
        moments, scale_tril = clusters
        precision, gap = self._measurement(moments, scale_tril)
        free, normal = stream.normal((2, *gap.shape))
        prior_draw = base.coupling.correlate(free.mT, completed=False).mT
        standard = base.coupling.normal().condition(precision, gap, prior_draw, normal)
        return base.pack(base.loc + base.scale_up(standard.mT, scale_tril), scale_tril)

    def evidence_in_loc(
        self, stream: RandomStream, clusters: Clusters
    ) -> tuple[Float[Array, "blocks block columns block columns"], Float[Array, "blocks block columns"]]:
        """Returns the curvature and the gradient of the log evidence, which is quadratic in the groups' `loc`.

        The atoms must have full covariances. Those are held fixed, and so is the part of the means that
        `Coupling.decouple` draws, which leaves blocks of groups independent.
        """
        moments, scale_tril = clusters
        identity = jnp.eye(self.base.width)
        scale_tril = select(moments.count > 0, scale_tril, identity)
        precision, gap = self._measurement(moments, scale_tril)
        known, covariance = self.base.coupling.decouple(stream, precision, gap)
        blocks = (-1, len(covariance))

        # The standardised gaps fall by `slopes` times a change of `loc`, and all columns have one precision matrix.
        slopes = linalg.solve_lower(scale_tril, identity) * jnp.sqrt(self.base.kappa)[..., None, None]
        slopes = slopes.reshape(len(gap), *blocks, *identity.shape)
        gap = jnp.where(precision > 0, gap - known, 0.0).reshape(*gap.shape[:2], *blocks)
        weights = measured_precision(covariance, precision[:, 0].reshape(len(gap), *blocks))
        contract = partial(jnp.einsum, precision="highest")
        curvature = contract("ktgh,ktgca,kthcb->tgahb", weights, slopes, slopes)
        return curvature, contract("ktgh,ktgca,kcth->tga", weights, slopes, gap)

    def _update_group_by_group(
        self, stream: RandomStream, moments: Moments, current: ScaleTril, proposal: ScaleTril
    ) -> tuple[ScaleTril, Bool[Array, "atoms steps"]]:
        """Given the part of the means that the groups have in common, each takes a Metropolis step of its own."""
        precision, gap = self._measurement(moments, current)
        known, covariance = self.base.coupling.decouple(stream, precision, gap)

        def log_weight(gap: Float[Array, "atoms columns groups"]) -> Float[Array, "atoms groups blocks"]:
            """Returns the density of the rows' means given that part, over their density under the proposal."""
            coupled = (gap - known) ** 2 * precision / (1 + covariance[0, 0] * precision)
            apart = gap**2 * precision / (1 + precision)
            by_column = jnp.where(precision > 0, 0.5 * (apart - coupled), 0.0)
            return by_column.mT.reshape(*moments.count.shape, -1).sum(-1)

        gain = log_weight(self._measurement(moments, proposal)[1]) - log_weight(gap)
        accepted = gain > -stream.exponential(gain.shape)
        # An empty block always takes its proposal, so the rate is counted in each atom's largest.
        largest = moments.count.argmax(1, keepdims=True)
        return select(accepted, proposal, current), jnp.take_along_axis(accepted, largest, 1)[:, 0]

    def _posterior(self, moments: Moments) -> tuple[Array, ScaleTril]:
        """Returns the degrees of freedom and the factor of the scale of each group's own posterior."""
        base = self.base
        count = moments.count
        gap = jnp.where(count[..., None] > 0, moments.mean - base.loc, 0.0)
        shrinkage = (count * base.kappa / (count + base.kappa))[..., None, None]
        scale = base.scale + moments.scatter + shrinkage * outer(gap)
        if base.width > 1:
            # A row far from the others dwarfs the rest of the matrix, and rounding could leave it indefinite.
            scale *= 1 + 2 * base.width * jnp.finfo(scale.dtype).eps * jnp.eye(base.width)
        return base.df + count, linalg.cholesky(scale)

    def _draw_scale_tril(self, stream: RandomStream, moments: Moments) -> ScaleTril:
        df, factor = self._posterior(moments)
        return scale_tril_from(factor, draw_bartlett(stream, df, self.base.width))

    def _measurement(self, moments: Moments, scale_tril: ScaleTril) -> tuple[Array, Array]:
        """States what the rows say of the standardised means, across the groups, for each atom and column."""
        precision = jnp.repeat(moments.count / self.base.kappa, self.base.width, -1)
        return precision.mT, self.base.standardize(moments.mean, scale_tril).mT

    def _log_coupling(self, clusters: Clusters) -> Float[Array, "atoms blocks"]:
        """Returns the log evidence of the means over what it would be with no correlation."""
        precision, gap = self._measurement(clusters.statistics, clusters.uncollapsed)
        apart = -0.5 * jnp.where(precision > 0, jnp.log1p(precision) + gap**2 * precision / (1 + precision), 0.0)
        by_column = self.base.coupling.normal().log_evidence(precision, gap) - apart.sum(-1)
        return by_column.reshape(len(gap), -1, self.base.width).sum(-1)


class NormalInverseGammaBase(Base):
    """For each group a variance `v ~ InverseGamma(concentration, rate)` and a mean `N(loc, v / kappa)`.

    `atom[..., 0]` is the mean and `atom[..., 1]` the variance. With vector rows each column has its own pair.

    The first four arguments are scalars or one for each group; with vector rows they are scalars, one for each column,
    or groups by columns. Prior draws see no rows, so give one of them two axes to draw vectors.

    Args:
        loc: The centre of the means.
        kappa: How many rows the prior of a mean is worth.
        concentration: The shape of the variances' law.
        rate: Its scale.
        corr: The correlation of the standardised means of every pair of groups, or a matrix. It may be singular.

    Example:
        ```python
        base = furbi.NormalInverseGammaBase(0.0, kappa=0.1, concentration=2.0, rate=1.0, corr=0.5)
        ```
    """

    def __init__(
        self, loc: ArrayLike, kappa: ArrayLike, concentration: ArrayLike, rate: ArrayLike, corr: ArrayLike = 0.0
    ) -> None:
        owner = "NormalInverseGammaBase"
        self.loc = require_finite(owner, "loc", loc)
        self.kappa = require_positive(owner, "kappa", kappa)
        self.concentration = require_positive(owner, "concentration", concentration)
        self.rate = require_positive(owner, "rate", rate)
        self.corr = require_corr(owner, corr)

    def bind(self, num_groups: int | None, columns: int | None) -> NormalInverseWishartAtoms:
        owner = "NormalInverseGammaBase"
        size = num_groups or 1
        given = {name: getattr(self, name) for name in ("loc", "kappa", "concentration", "rate")}
        lengths = [x.shape[-1] for x in given.values() if x.ndim > 1 or (x.ndim == 1 and len(x) not in (1, size))]
        columns = columns or max(lengths, default=None)
        shape, meaning = ((size,), "the groups") if columns is None else ((size, columns), "groups by columns")
        loc, kappa, concentration, rate = (
            broadcast(owner, name, value, shape, meaning).reshape(size, -1) for name, value in given.items()
        )
        coupling = Coupling.of(owner, self.corr, num_groups)
        return NormalInverseWishartAtoms(
            loc[..., None], kappa, 2 * concentration, 2 * rate[..., None, None], coupling, (*shape, 2)
        )


class NormalInverseWishartBase(Base):
    """For each group a covariance `V ~ InverseWishart(df, scale)` and a mean vector `N(loc, V / kappa)`.

    `atom[..., 0]` is the mean and `atom[..., 1:]` the covariance.

    Args:
        loc: The centre of the means: a scalar, one for each column, or groups by columns.
        kappa: How many rows the prior of a mean is worth; a scalar or one for each group.
        df: The degrees of freedom, above the number of columns less one; a scalar or one for each group.
        scale: The scale matrix, or one for each group. The mean of `V` is `scale / (df - columns - 1)`.
        corr: The correlation, between groups, of each entry of the means once the Cholesky factor of `V` has
            standardised them. A scalar for every pair or a matrix; it may be singular.

    Example:
        ```python
        base = furbi.NormalInverseWishartBase(0.0, kappa=0.1, df=5.0, scale=np.eye(3), corr=0.5)
        ```
    """

    def __init__(
        self, loc: ArrayLike, kappa: ArrayLike, df: ArrayLike, scale: ArrayLike, corr: ArrayLike = 0.0
    ) -> None:
        owner = "NormalInverseWishartBase"
        self.loc = require_finite(owner, "loc", loc)
        self.kappa = require_positive(owner, "kappa", kappa)
        self.scale = require_covariance(owner, "scale", scale)
        least = self.scale.shape[-1] - 1
        self.df = require(owner, "df", df, lambda x: x > least, f"above {least}, the number of columns less one")
        self.corr = require_corr(owner, corr)

    def bind(self, num_groups: int | None, columns: int | None) -> NormalInverseWishartAtoms:
        owner = "NormalInverseWishartBase"
        size = num_groups or 1
        width = self.scale.shape[-1]
        parameters = (
            broadcast(owner, "loc", self.loc, (size, width), "groups by columns"),
            broadcast(owner, "kappa", self.kappa, (size,), "the groups"),
            broadcast(owner, "df", self.df, (size,), "the groups"),
            broadcast(owner, "scale", self.scale, (size, width, width), "groups by columns by columns"),
        )
        loc, kappa, df, scale = (x[:, None] for x in parameters)
        coupling = Coupling.of(owner, self.corr, num_groups)
        return NormalInverseWishartAtoms(loc, kappa, df, scale, coupling, (size, width, width + 1))
