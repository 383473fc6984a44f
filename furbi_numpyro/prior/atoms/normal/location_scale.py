"""The law of atoms that carry variances or a covariance matrix beside their means.

An inverse gamma variance is an inverse Wishart matrix of one row, so both bases are one law on blocks of columns.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.slices import some_axes
from furbi_numpyro.numerics.special import gammaln
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms import pairs
from furbi_numpyro.prior.atoms.base import AtomLaw
from furbi_numpyro.prior.atoms.coupling import Coupling
from furbi_numpyro.prior.atoms.likelihood import Atoms
from furbi_numpyro.prior.atoms.normal.statistics import Means
from furbi_numpyro.prior.atoms.normal.wishart import (
    ScaleTril,
    bartlett_shapes,
    draw_bartlett,
    log_inverse_wishart,
    mean_root,
    quasi_random_roots,
    scale_tril_from,
)


class LocationScaleAtoms(AtomLaw):
    """Each block has a covariance `V ~ InverseWishart(df, scale)` and a mean `N(loc, V / kappa)`.

    Its free variates are its standardised mean, which `coupling` correlates across groups, and its Bartlett variates.
    """

    _static = ("atom_shape",)

    def __init__(
        self,
        loc: Means,
        kappa: Float[Array, "groups blocks"],
        df: Float[Array, "groups blocks"],
        scale: ScaleTril,
        coupling: Coupling,
        atom_shape: tuple[int, ...],
    ) -> None:
        self.loc = loc
        self.kappa = kappa
        self.df = df
        self.scale = scale
        self.coupling = coupling
        self.atom_shape = atom_shape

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

    def pack(self, mean: Means, scale_tril: ScaleTril) -> Atoms:
        """Lays means and the Cholesky factors of covariances out as atoms; `unpack` undoes that."""
        covariance = linalg.outer_square(scale_tril)
        if self.width > 1:
            # Rounding must not leave a nearly singular draw without a Cholesky factor.
            covariance *= 1 + 2 * self.width * jnp.finfo(scale_tril.dtype).eps * jnp.eye(self.width)
        return jnp.concatenate([mean[..., None], covariance], -1).reshape(mean.shape[:-3] + self.shape)

    def unpack(self, atoms: Atoms) -> tuple[Means, ScaleTril]:
        blocks = atoms.reshape(*atoms.shape[: atoms.ndim - len(self.shape)], *self.loc.shape, self.width + 1)
        return blocks[..., 0], linalg.cholesky(blocks[..., 1:])

    def standardize(self, mean: Means, scale_tril: ScaleTril) -> Float[Array, "*atoms groups columns"]:
        standard = (
            linalg.solve_lower(scale_tril, (mean - self.loc)[..., None])[..., 0] * jnp.sqrt(self.kappa)[..., None]
        )
        return standard.reshape(*standard.shape[:-2], -1)

    def scale_up(self, standard: Float[Array, "*atoms groups columns"], scale_tril: ScaleTril) -> Means:
        standard = standard.reshape(scale_tril.shape[:-1]) / jnp.sqrt(self.kappa)[..., None]
        return linalg.matmul(scale_tril, standard[..., None])[..., 0]

    def draw_free(self, stream: RandomStream, batch: tuple[int, ...]) -> Array:
        bartlett = draw_bartlett(stream, jnp.broadcast_to(self.df, batch + self.df.shape), self.width)
        return jnp.concatenate([stream.normal(batch + self.loc.shape), bartlett], -1)

    def free_log_prob(self, free: Array) -> Array:
        shapes = bartlett_shapes(self.df, self.width)
        log_gammas = free[..., self.width : 2 * self.width]
        normals = jnp.concatenate([free[..., : self.width], free[..., 2 * self.width :]], -1)
        gammas = shapes * log_gammas - jnp.exp(log_gammas) - gammaln(shapes)
        return norm.logpdf(normals).sum((-3, -2, -1)) + gammas.sum((-3, -2, -1))

    def from_free(self, free: Array) -> Atoms:
        scale_tril = scale_tril_from(linalg.cholesky(jnp.asarray(self.scale)), free[..., self.width :])
        standard = self.coupling.correlate(free[..., : self.width].reshape(*free.shape[:-2], -1))
        return self.pack(self.loc + self.scale_up(standard, scale_tril), scale_tril)

    def to_free(self, atoms: Atoms) -> Array:
        mean, scale_tril = self.unpack(atoms)
        bartlett = linalg.solve_lower(scale_tril, linalg.cholesky(jnp.asarray(self.scale)))
        white = self.coupling.whiten(self.standardize(mean, scale_tril)).reshape(mean.shape)
        below = bartlett[(..., *np.tril_indices(self.width, -1))]
        return jnp.concatenate([white, 2 * jnp.log(linalg.diagonal(bartlett)) - math.log(2), below], -1)

    def log_prob(self, atoms: Atoms) -> Array:
        mean, scale_tril = self.unpack(atoms)
        log_det = linalg.half_log_det(scale_tril) - 0.5 * self.width * jnp.log(self.kappa)
        blocks = log_inverse_wishart(scale_tril, self.df, self.scale) - log_det
        return self.coupling.log_prob(self.standardize(mean, scale_tril)) + blocks.sum((-2, -1))

    def project(self, atoms: Atoms) -> Atoms:
        if self.coupling.null is None:
            return atoms
        mean, scale_tril = self.unpack(atoms)
        completion = self.scale_up(self.coupling.completion(self.standardize(mean, scale_tril)), scale_tril)
        return atoms.at[..., 0].add(-completion.reshape(atoms.shape[:-1]))

    def mirrored(self, atoms: Atoms) -> tuple[Atoms, Array]:
        return super().mirrored(atoms.at[..., 0].set(2 * self.loc.reshape(self.shape[:-1]) - atoms[..., 0]))

    def directions(self, stream: RandomStream) -> Array:
        means = self.coupling.directions(stream, self.loc[0].size).reshape(-1, *self.loc.shape)
        covariances = some_axes(stream, np.broadcast_to(np.arange(self.free_shape[-1]) >= self.width, self.free_shape))
        return jnp.concatenate([jnp.pad(means, [(0, 0)] * 3 + [(0, self.free_shape[-1] - self.width)]), covariances])

    def correlation(self, first: int, second: int) -> Float[np.ndarray, "*columns"]:
        """The groups' covariances are independent, so the means are less correlated than the standardised ones."""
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
