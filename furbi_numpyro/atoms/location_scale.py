"""Bases whose atoms carry a spread beside the mean.

An inverse gamma variance is an inverse Wishart matrix of one row, so both bases are one law on blocks of columns.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from furbi_numpyro.atoms import pairs
from furbi_numpyro.atoms.base import AtomLaw, Atoms, Base, Coupling, broadcast, require_corr, require_covariance
from furbi_numpyro.atoms.conjugate import Conjugate
from furbi_numpyro.atoms.likelihoods import NormalKernel
from furbi_numpyro.atoms.moments import Means
from furbi_numpyro.atoms.rows import Rows
from furbi_numpyro.atoms.unknown_spread import UnknownSpread
from furbi_numpyro.atoms.wishart import Spread, bartlett_shapes, draw_bartlett, log_inverse_wishart, spread_from
from furbi_numpyro.atoms.wishart_roots import mean_root, quasi_random_roots
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.parameters import require, require_finite, require_positive
from furbi_numpyro.numerics.streams import RandomStream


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

    def bind(self, num_groups: int | None, columns: int | None) -> "LocationScaleAtoms":
        owner, size = "NormalInverseGammaBase", num_groups or 1
        given = {name: getattr(self, name) for name in ("loc", "kappa", "concentration", "rate")}
        lengths = [x.shape[-1] for x in given.values() if x.ndim > 1 or (x.ndim == 1 and len(x) not in (1, size))]
        columns = columns or max(lengths, default=None)
        shape, meaning = ((size,), "the groups") if columns is None else ((size, columns), "groups by columns")
        loc, kappa, concentration, rate = (
            broadcast(owner, name, value, shape, meaning).reshape(size, -1) for name, value in given.items()
        )
        coupling = Coupling.of(owner, self.corr, num_groups)
        return LocationScaleAtoms(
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

    def bind(self, num_groups: int | None, columns: int | None) -> "LocationScaleAtoms":
        owner, size, width = "NormalInverseWishartBase", num_groups or 1, self.scale.shape[-1]
        parameters = (
            broadcast(owner, "loc", self.loc, (size, width), "groups by columns"),
            broadcast(owner, "kappa", self.kappa, (size,), "the groups"),
            broadcast(owner, "df", self.df, (size,), "the groups"),
            broadcast(owner, "scale", self.scale, (size, width, width), "groups by columns by columns"),
        )
        loc, kappa, df, scale = (x[:, None] for x in parameters)
        coupling = Coupling.of(owner, self.corr, num_groups)
        return LocationScaleAtoms(loc, kappa, df, scale, coupling, (size, width, width + 1))


class LocationScaleAtoms(AtomLaw):
    """The free variates of a block are its standardised mean and then its Bartlett variates."""

    _static = ("atom_shape",)

    def __init__(
        self,
        loc: Means,
        kappa: Float[Array, "groups blocks"],
        df: Float[Array, "groups blocks"],
        scale: Spread,
        coupling: Coupling,
        atom_shape: tuple[int, ...],
    ) -> None:
        self.loc, self.kappa, self.df, self.scale = loc, kappa, df, scale
        self.coupling, self.atom_shape = coupling, atom_shape

    @property
    def shape(self) -> tuple[int, ...]:
        return self.atom_shape

    @property
    def width(self) -> int:
        return self.loc.shape[-1]

    @property
    def free_shape(self) -> tuple[int, ...]:
        return (*self.kappa.shape, self.width * (self.width + 3) // 2)

    @property
    def has_covariance(self) -> bool:
        return True

    @property
    def is_singular(self) -> ArrayLike:
        return self.coupling.is_singular

    def pack(self, mean: Means, spread: Spread) -> Atoms:
        covariance = linalg.outer_square(spread)
        if self.width > 1:
            # Rounding must not leave a nearly singular draw without a Cholesky factor.
            covariance *= 1 + 2 * self.width * jnp.finfo(spread.dtype).eps * jnp.eye(self.width)
        return jnp.concatenate([mean[..., None], covariance], -1).reshape(mean.shape[:-3] + self.shape)

    def unpack(self, atoms: Atoms) -> tuple[Means, Spread]:
        blocks = atoms.reshape(*atoms.shape[: atoms.ndim - len(self.shape)], *self.loc.shape, self.width + 1)
        return blocks[..., 0], linalg.cholesky(blocks[..., 1:])

    def standardize(self, mean: Means, spread: Spread) -> Float[Array, "*batch groups columns"]:
        standard = linalg.solve_lower(spread, (mean - self.loc)[..., None])[..., 0] * jnp.sqrt(self.kappa)[..., None]
        return standard.reshape(*standard.shape[:-2], -1)

    def scale_up(self, standard: Float[Array, "*batch groups columns"], spread: Spread) -> Means:
        standard = standard.reshape(spread.shape[:-1]) / jnp.sqrt(self.kappa)[..., None]
        return linalg.matmul(spread, standard[..., None])[..., 0]

    def draw_free(self, stream: RandomStream, batch: tuple[int, ...]) -> Array:
        bartlett = draw_bartlett(stream, jnp.broadcast_to(self.df, batch + self.df.shape), self.width)
        return jnp.concatenate([stream.normal(batch + self.loc.shape), bartlett], -1)

    def free_log_prob(self, free: Array) -> Array:
        shapes, log_gammas = bartlett_shapes(self.df, self.width), free[..., self.width : 2 * self.width]
        normals = jnp.concatenate([free[..., : self.width], free[..., 2 * self.width :]], -1)
        gammas = shapes * log_gammas - jnp.exp(log_gammas) - gammaln(shapes)
        return norm.logpdf(normals).sum((-3, -2, -1)) + gammas.sum((-3, -2, -1))

    def from_free(self, free: Array) -> Atoms:
        spread = spread_from(linalg.cholesky(jnp.asarray(self.scale)), free[..., self.width :])
        standard = self.coupling.correlate(free[..., : self.width].reshape(*free.shape[:-2], -1))
        return self.pack(self.loc + self.scale_up(standard, spread), spread)

    def to_free(self, atoms: Atoms) -> Array:
        mean, spread = self.unpack(atoms)
        bartlett = linalg.solve_lower(spread, linalg.cholesky(jnp.asarray(self.scale)))
        white = self.coupling.whiten(self.standardize(mean, spread)).reshape(mean.shape)
        below = bartlett[(..., *np.tril_indices(self.width, -1))]
        return jnp.concatenate([white, 2 * jnp.log(linalg.diagonal(bartlett)) - math.log(2), below], -1)

    def log_prob(self, atoms: Atoms) -> Array:
        mean, spread = self.unpack(atoms)
        log_det = linalg.half_log_det(spread) - 0.5 * self.width * jnp.log(self.kappa)
        blocks = log_inverse_wishart(spread, self.df, self.scale) - log_det
        return self.coupling.log_prob(self.standardize(mean, spread)) + blocks.sum((-2, -1))

    def project(self, atoms: Atoms) -> Atoms:
        if self.coupling.null is None:
            return atoms
        mean, spread = self.unpack(atoms)
        completion = self.scale_up(self.coupling.completion(self.standardize(mean, spread)), spread)
        return atoms.at[..., 0].add(-completion.reshape(atoms.shape[:-1]))

    def directions(self, stream: RandomStream) -> Array:
        axes = super().directions(stream)
        means = self.coupling.directions(self.loc[0].size).reshape(-1, *self.loc.shape)
        spreads = axes.reshape(-1, self.free_shape[-1], *self.free_shape)[:, self.width :].reshape(-1, *self.free_shape)
        return jnp.concatenate([jnp.pad(means, [(0, 0)] * 3 + [(0, self.free_shape[-1] - self.width)]), spreads])

    def correlation(self, first: int, second: int) -> Float[np.ndarray, "*columns"]:
        """The groups' spreads are independent, which leaves the means less correlated than the standardised ones."""
        df, scale = (np.asarray(x)[[first, second]] for x in (self.df, self.scale))
        remedy = "It needs `concentration` above 1, or `df` above the number of columns plus 1."
        pairs.require_variance(df > self.width + 1, remedy)
        if first == second:
            return np.ones(self.value_shape)
        variance = np.diagonal(scale, 0, -2, -1) / (df[..., None] - self.width - 1)
        alike = mean_root(df, scale).prod(0).sum(-1) / np.sqrt(variance.prod(0))
        return self.coupling.between(first, second) * alike.reshape(self.value_shape)

    def pair(self, first: int, second: int, column: int) -> pairs.Pair:
        block, entry = divmod(column, self.width)
        parameters = self.loc, self.kappa, self.df, self.scale
        loc, kappa, df, scale = (np.asarray(x)[[first, second], block] for x in parameters)
        roots = quasi_random_roots(df, scale / kappa[:, None, None], entry)
        student_df = df - self.width + 1
        student_scale = np.sqrt(scale[:, entry, entry] / (kappa * student_df))
        return pairs.student_pair(loc[:, entry], student_scale, student_df, roots, self.coupling.between(first, second))

    def location(self) -> tuple[Array, Array]:
        variance = linalg.diagonal(self.scale) * ((1 + 1 / self.kappa) / (self.df - self.width + 1))[..., None]
        return self.loc.reshape(self.shape[:-1]), jnp.sqrt(variance).reshape(self.shape[:-1])

    def conjugate(self, rows: Rows) -> Conjugate | None:
        return UnknownSpread(self, rows) if isinstance(rows.likelihood, NormalKernel) else None
