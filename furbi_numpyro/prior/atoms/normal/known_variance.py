"""Normal bases, whose atom is one mean for each group, and their conjugate pair with a known variance."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.gaussian import masked_log_density
from furbi_numpyro.numerics.parameters import require_finite, require_positive
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms import pairs
from furbi_numpyro.prior.atoms.base import AtomLaw, Base, Clusters, Conjugate, Prediction, Tally
from furbi_numpyro.prior.atoms.coupling import Coupling
from furbi_numpyro.prior.atoms.likelihood import Atoms, Rows, of_groups
from furbi_numpyro.prior.atoms.matrices import broadcast, require_corr, require_covariance
from furbi_numpyro.prior.atoms.normal.statistics import Moments, NormalConjugate

# The marginal sampler factors a matrix of this size for every row and atom; beyond it, it keeps the atoms instead.
LARGEST_COLLAPSED = 8

# Every run of the model binds its base, and entry by entry that would be dozens of dispatches.
_cholesky = jax.jit(linalg.cholesky)


class NormalBase(Base):
    """An atom is one real number for each group, jointly normal.

    Args:
        loc: The mean, a scalar or one for each group.
        scale: The standard deviation, likewise.
        corr: The correlation of every pair of groups, or a groups-by-groups matrix. It may be singular.

    Example:
        ```python
        opposed = furbi.NormalBase(0.0, 2.0, corr=-0.8)
        ```
    """

    def __init__(self, loc: ArrayLike, scale: ArrayLike, corr: ArrayLike = 0.0) -> None:
        self.loc = require_finite("NormalBase", "loc", loc)
        self.scale = require_positive("NormalBase", "scale", scale)
        self.corr = require_corr("NormalBase", corr)

    def bind(self, num_groups: int | None, columns: int | None) -> "NormalAtoms":
        loc, scale = (
            broadcast("NormalBase", name, getattr(self, name), (num_groups or 1,), "the groups")
            for name in ("loc", "scale")
        )
        return NormalAtoms(loc, scale[:, None, None], Coupling.of("NormalBase", self.corr, num_groups))


class MultivariateNormalBase(Base):
    """An atom is one vector for each group, jointly normal with covariance `corr` ⊗ `covariance`.

    Args:
        loc: The mean: a scalar, one for each column, or groups by columns.
        covariance: The covariance of one group's vector.
        corr: The correlation of every pair of groups, or a groups-by-groups matrix. It may be singular.

    Example:
        ```python
        two_columns = furbi.MultivariateNormalBase(0.0, np.eye(2), corr=0.5)
        ```
    """

    def __init__(self, loc: ArrayLike, covariance: ArrayLike, corr: ArrayLike = 0.0) -> None:
        self.loc = require_finite("MultivariateNormalBase", "loc", loc)
        self.covariance = require_covariance("MultivariateNormalBase", "covariance", covariance)
        self.corr = require_corr("MultivariateNormalBase", corr)

    def bind(self, num_groups: int | None, columns: int | None) -> "NormalAtoms":
        owner = "MultivariateNormalBase"
        shape = (num_groups or 1, self.covariance.shape[-1])
        loc = broadcast(owner, "loc", self.loc, shape, "groups by columns")
        factor = _cholesky(self.covariance)
        factor = broadcast(owner, "covariance", factor, (*shape, shape[1]), "groups by columns by columns")
        return NormalAtoms(loc, factor, Coupling.of(owner, self.corr, num_groups))


class NormalAtoms(AtomLaw):
    """Each group's value is `loc` plus its `factor` times standard normal variates, which `coupling` correlates."""

    def __init__(
        self, loc: Float[Array, "groups *columns"], factor: Float[Array, "groups n n"], coupling: Coupling
    ) -> None:
        self.loc = loc
        self.factor = factor
        self.coupling = coupling

    @property
    def shape(self) -> tuple[int, ...]:
        return self.loc.shape

    @property
    def free_shape(self) -> tuple[int, ...]:
        return self.factor.shape[:2]

    @property
    def is_singular(self) -> ArrayLike:
        return self.coupling.is_singular

    @property
    def entry_support(self) -> constraints.Constraint | None:
        return constraints.real

    @property
    def free_coupling(self) -> Coupling:
        return self.coupling

    def from_free(self, free: Array) -> Atoms:
        return self.loc + self.scale_up(self.coupling.correlate(free))

    def to_free(self, atoms: Atoms) -> Array:
        return self.coupling.whiten(self._standardize(atoms))

    def log_prob(self, atoms: Atoms) -> Array:
        return self.coupling.log_prob(self._standardize(atoms)) - linalg.half_log_det(self.factor).sum()

    def project(self, atoms: Atoms) -> Atoms:
        if self.coupling.null is None:
            return atoms
        return atoms - self.scale_up(self.coupling.completion(self._standardize(atoms)))

    def mirrored(self, atoms: Atoms) -> tuple[Atoms, Array]:
        return super().mirrored(2 * self.loc - atoms)

    def directions(self, stream: RandomStream) -> Array:
        return self.coupling.directions(stream, self.free_shape[1])

    def correlation(self, first: int, second: int) -> Float[np.ndarray, "*columns"]:
        a, b = np.asarray(self.factor)[[first, second]]
        alike = (a * b).sum(-1) / np.sqrt((a * a).sum(-1) * (b * b).sum(-1))
        return self.coupling.between(first, second) * alike.reshape(self.value_shape)

    def pair(self, first: int, second: int, column: int) -> pairs.Pair:
        loc = np.reshape(self.loc, self.free_shape)[:, column]
        scale = np.linalg.norm(self.factor, axis=-1)[:, column]
        corr = float(np.clip(self.correlation(first, second).flat[column], -1.0, 1.0))
        return pairs.gaussian_pair(
            lambda x: (x - loc[first]) / scale[first], lambda y: (y - loc[second]) / scale[second], corr
        )

    def location(self) -> tuple[Array, Array]:
        return self.loc, jnp.sqrt((self.factor**2).sum(-1)).reshape(self.shape)

    def conjugate(self, rows: Rows) -> Conjugate | None:
        return KnownVariance(self, rows) if rows.likelihood.is_normal else super().conjugate(rows)

    def scale_up(self, standard: Float[Array, "*batch groups columns"]) -> Atoms:
        return linalg.matmul(self.factor, standard[..., None]).reshape(standard.shape[:-2] + self.shape)

    def _standardize(self, atoms: Atoms) -> Float[Array, "*batch groups columns"]:
        batch = atoms.shape[: atoms.ndim - self.loc.ndim]
        return linalg.solve_lower(self.factor, jnp.reshape(atoms - self.loc, (*batch, *self.free_shape, 1)))[..., 0]


class KnownVariance(NormalConjugate):
    """Normal means under a normal likelihood of given scale, which is fully conjugate.

    A cluster's rows measure its stacked means with a diagonal precision, the counts over the likelihood's variance.
    """

    def __init__(self, base: NormalAtoms, rows: Rows) -> None:
        super().__init__(base, rows)
        self.blocks = rows.obs.reshape(len(rows.obs), -1, 1)
        scale = jnp.asarray(rows.likelihood.parameters(rows.obs.ndim))
        scale = scale.reshape(len(scale), -1)
        if len(scale) > 1:
            self.row_weight = jnp.broadcast_to(scale**-2, self.blocks.shape[:2])
            self.scale = jnp.ones(1)
        else:
            self.scale = scale[0]
            self.has_tally = base.loc.size <= LARGEST_COLLAPSED
        self.precision = self.scale**-2
        self.means = base.coupling.normal(base.factor)

    def log_terms(self, clusters: Clusters) -> Terms:
        count, _, scatter = clusters.statistics
        terms = {
            "means": self.log_coupling(clusters),
            "scatter": -0.5 * scatter[..., 0, 0].sum((0, 1)) * self.precision,
        }
        if self.row_weight is None:
            return terms | {"scale": -count.sum((0, 1)) * jnp.log(self.scale)}
        return terms | {"scale": jnp.where(jnp.isnan(self.blocks[..., 0]), 0.0, 0.5 * jnp.log(self.row_weight))}

    def log_coupling(self, clusters: Clusters) -> Array:
        return self.means.log_evidence(*self._measurement(clusters.statistics))

    def log_evidence(self, clusters: Clusters) -> Array:
        return self.log_coupling(clusters) - 0.5 * (clusters.statistics.scatter[..., 0, 0] * self.precision).sum((1, 2))

    def log_densities_alone(self) -> Array:
        obs = self.blocks[..., 0]
        loc, factor = of_groups((self.base.loc.reshape(self.base.free_shape), self.base.factor), self.rows.group)
        noise = jnp.broadcast_to(self.scale**2 if self.row_weight is None else 1 / self.row_weight, obs.shape)
        covariance = linalg.outer_square(factor) + noise[..., None] * jnp.eye(obs.shape[1])
        return masked_log_density(loc, covariance, obs, jnp.isnan(obs))

    def tally(self, statistics: Moments, observed: Rows) -> Tally:
        """Carries the counts, and below them the sums around the present means, in one array with the atoms last.

        A row's predictive density is its change to the cluster's scatter times its change to the evidence of the means.
        """
        num_atoms, num_groups, columns = statistics.count.shape
        statistics = self.centred(statistics)
        count, centre = (x.reshape(num_atoms, -1).T for x in statistics[:2])
        precision = jnp.broadcast_to(self.precision, (num_groups, columns)).ravel()
        size = len(count)
        origin = jnp.vstack([jnp.zeros_like(centre), centre])

        def move(carried: Array, change: Array, row: tuple[Array, Array]) -> Array:
            addition, seen = row
            return carried + change * (addition[:, None] - seen[:, None] * origin)

        def predict(carried: Array, row: tuple[Array, Array], *_: Array) -> Prediction:
            # A leading axis holds every atom without the row and with it.
            count, total = jnp.split(move(carried, jnp.arange(2.0)[:, None, None], row), 2, 1)
            mean = total / jnp.maximum(count, 1.0)
            gap = (centre + mean).mT - self.base.loc.ravel()
            without, joined = materialize(self.means.log_evidence(count.mT * precision, gap))
            value, seen = (x[size:, None] for x in row)
            scatter = precision[:, None] * seen * (value - centre - mean[0]) * (value - centre - mean[1])
            return Prediction(joined - without - 0.5 * sum(jnp.where(count[0] > 0, scatter, 0.0)), row)

        def centres(carried: Array) -> Atoms:
            return (centre + carried[size:] / jnp.maximum(carried[:size], 1.0)).T.reshape(-1, *self.base.shape)

        obs = self.blocks[..., 0]
        in_group = (self.rows.group[:, None] == jnp.arange(num_groups)) | (num_groups == 1)
        seen = in_group[:, :, None] & ~jnp.isnan(obs)[:, None]
        value = jnp.where(seen, obs[:, None], 0.0).reshape(len(obs), -1)
        seen = seen.reshape(len(obs), -1)
        rows = tuple(jnp.hstack([seen, x]).astype(obs.dtype) for x in (value, seen))
        return Tally(jnp.vstack([count, jnp.zeros_like(count)]), rows, move, predict, centres)

    def estimate(self, statistics: Moments) -> Atoms:
        return statistics.mean.reshape(-1, *self.base.shape)

    def draw_atoms(self, stream: RandomStream, clusters: Clusters) -> Atoms:
        size = len(clusters.statistics.count)
        free, normal = stream.normal((2, size, *self.base.free_shape))
        prior_draw = self.base.scale_up(self.base.coupling.correlate(free, completed=False))
        offset = self.means.condition(
            *self._measurement(clusters.statistics), prior_draw.reshape(size, -1), normal.reshape(size, -1)
        )
        return self.base.loc + offset.reshape(prior_draw.shape)

    def _measurement(self, moments: Moments) -> tuple[Array, Array]:
        size = len(moments.count)
        precision = moments.count * self.precision
        gap = moments.mean.reshape(size, -1) - self.base.loc.ravel()
        return precision.reshape(size, -1), gap
