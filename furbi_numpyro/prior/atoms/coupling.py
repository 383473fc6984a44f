"""The correlation of an atom's values across the groups: as a matrix, or as one number for many groups."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.equicorrelated import EquicorrelatedNormal
from furbi_numpyro.numerics.gaussian import DenseNormal
from furbi_numpyro.numerics.parameters import Part, as_floats, is_constant
from furbi_numpyro.numerics.slices import some_axes
from furbi_numpyro.numerics.special import cumsum
from furbi_numpyro.numerics.streams import RandomStream

# Up to this many groups a dense factor costs little, and lets a move treat all the groups together.
MOST_DENSE_GROUPS = 8
# A constant correlation whose eigenvalues exceed this is known to be regular, which spares the code for singular ones.
LEAST_REGULAR_EIGENVALUE = 1e-4

ByGroup = Float[Array, "*batch groups columns"]
Measured = Float[Array, "*batch groups"]


class Decoupled(NamedTuple):
    """Correlated variates as a known part plus a remainder that is independent from one block of groups to the next.

    Attributes:
        covariance: That of the remainder within each block of consecutive groups.
    """

    known: Measured | float
    covariance: Float[Array, "block block"]


class Coupling(Part):
    """Standard normal variates that a Cholesky factor correlates across the groups, which are on the second last axis.

    Where the factor has a column of zeros, a one on its diagonal completes it, as `AtomLaw` describes.

    Attributes:
        null: Which columns of the factor are zero; None if it is known that none is.
        frees_each_group: Whether the blocks of `decouple` are single groups, which can then all move at once.
    """

    frees_each_group: ClassVar[bool] = False
    null: Bool[Array, " groups"] | None

    @staticmethod
    def of(owner: str, corr: ArrayLike, num_groups: int | None) -> "Coupling":
        """Returns the coupling of so many groups, None meaning one draw that all of them share."""
        if num_groups is None:
            return MatrixCoupling(np.ones((1, 1), jnp.result_type(float)), None)  # type: ignore[arg-type]
        if np.ndim(corr) and np.shape(corr) != (num_groups, num_groups):
            raise ValueError(f"{owner}: `corr` has shape {np.shape(corr)}, but the prior has {num_groups} groups.")
        if not np.ndim(corr) and not is_traced(corr) and np.asarray(corr) * (num_groups - 1) < -1 - 1e-6:
            raise ValueError(
                f"{owner}: `corr` = {np.asarray(corr):g} for every pair of {num_groups} groups is not positive "
                f"semi-definite; it must be at least {-1 / (num_groups - 1):.3g}."
            )
        if not np.ndim(corr) and num_groups > MOST_DENSE_GROUPS:
            return EqualCoupling(corr, num_groups)
        identity = np.eye(num_groups, dtype=bool)
        if is_constant(corr):
            matrix = np.where(identity, 1.0, corr)
            if np.linalg.eigvalsh(matrix)[0] > LEAST_REGULAR_EIGENVALUE:
                return MatrixCoupling(np.linalg.cholesky(matrix).astype(jnp.result_type(float)), None)  # type: ignore[arg-type]
        return MatrixCoupling(*linalg.semidefinite_cholesky(jnp.where(identity, 1.0, as_floats(corr))))

    @property
    def num_groups(self) -> int:
        raise NotImplementedError

    @property
    def half_log_det(self) -> Float[Array, ""]:
        """The log determinant of the completed factor."""
        raise NotImplementedError

    def between(self, first: int, second: int) -> float:
        """Returns two groups' correlation, for concrete parameters, kept within -1 and 1 whatever the rounding."""
        raise NotImplementedError

    def correlate(self, free: ByGroup, *, completed: bool = True) -> ByGroup:
        """Multiplies by the factor."""
        raise NotImplementedError

    def whiten(self, value: ByGroup) -> ByGroup:
        """Undoes `correlate`."""
        raise NotImplementedError

    def directions(self, stream: RandomStream, columns: int) -> Float[Array, "directions groups columns"]:
        """Lists free directions that move one group and the later ones with it, and those that move one group alone."""
        raise NotImplementedError

    def normal(self, factor: Float[Array, "groups n n"] | None = None) -> DenseNormal | EquicorrelatedNormal:
        """Returns the law of the groups' variates, stacked: one for each, or a vector times that group's `factor`."""
        raise NotImplementedError

    def decouple(self, stream: RandomStream, precision: Measured, gap: Measured) -> Decoupled:
        """Draws a part of variates that are measured as in `numerics/gaussian.py`, given which the blocks are small."""
        raise NotImplementedError

    def draw_remainder(self, stream: RandomStream, value: ByGroup) -> tuple[ByGroup, Float[Array, ""]]:
        """Does as `decouple` for variates that are known. Only a coupling that `frees_each_group` has it."""
        raise NotImplementedError

    @property
    def is_singular(self) -> ArrayLike:
        return False if self.null is None else self.null.any()

    def log_prob(self, value: ByGroup) -> Float[Array, "*batch"]:
        return jax.scipy.stats.norm.logpdf(self.whiten(value)).sum((-2, -1)) - value.shape[-1] * self.half_log_det

    def completion(self, value: ByGroup) -> ByGroup:
        """Returns the noise that completed a value, which is exactly zero unless the correlation is singular."""
        assert self.null is not None
        return jnp.where(self.null[:, None], self.whiten(value), 0.0)


class MatrixCoupling(Coupling):
    """Any correlation matrix, held as its Cholesky factor `root`."""

    def __init__(self, root: Float[Array, "groups groups"], null: Bool[Array, " groups"] | None) -> None:
        self.root = root
        self.null = null

    @property
    def num_groups(self) -> int:
        return len(self.root)

    @property
    def half_log_det(self) -> Float[Array, ""]:
        return linalg.half_log_det(self._completed_root)

    def between(self, first: int, second: int) -> float:
        a, b = np.asarray(self.root, float)[[first, second]]
        return float(np.clip(a @ b / np.sqrt((a @ a) * (b @ b)), -1.0, 1.0))

    def correlate(self, free: ByGroup, *, completed: bool = True) -> ByGroup:
        return linalg.matmul(self._completed_root if completed else self.root, free)

    def whiten(self, value: ByGroup) -> ByGroup:
        return linalg.solve_lower(self._completed_root, value)

    def directions(self, stream: RandomStream, columns: int) -> Float[Array, "directions groups columns"]:
        identity = jnp.eye(self.num_groups)
        by_group = jnp.concatenate([identity, self.whiten(identity).T[:-1]])
        return (by_group[:, None, :, None] * jnp.eye(columns)[:, None, :]).reshape(-1, self.num_groups, columns)

    def normal(self, factor: Float[Array, "groups n n"] | None = None) -> DenseNormal:
        if factor is None:
            return DenseNormal(linalg.outer_square(self.root))
        size = self.num_groups * factor.shape[-1]
        root = self.root[:, None, :, None] * factor[:, :, None, :]
        return DenseNormal(linalg.outer_square(jnp.reshape(root, (size, size))))

    def decouple(self, stream: RandomStream, precision: Measured, gap: Measured) -> Decoupled:
        return Decoupled(0.0, self.normal().covariance)

    @property
    def _completed_root(self) -> Float[Array, "groups groups"]:
        return self.root if self.null is None else self.root + jnp.diag(self.null)


class EqualCoupling(Coupling):
    """One correlation for every pair of groups, at a cost in proportion to their number.

    Given the j groups before it, a group's variate has the mean `corr / (1 + (j - 1) corr)` times their sum. So each
    column of the Cholesky factor has one value on the diagonal and one below it, and its products are running sums.

    Attributes:
        corr: NaN if it is outside its domain, as a sampler's proposal may be.
    """

    _static = ("size",)
    frees_each_group = True
    corr: Any

    def __init__(self, corr: Any, size: int) -> None:
        self.size = size
        # These are the eigenvalues of the correlation matrix.
        own = 1 - corr
        common = 1 + (size - 1) * corr
        if is_constant(corr) and min(own, common) > LEAST_REGULAR_EIGENVALUE:
            self.corr = np.asarray(corr, jnp.result_type(float))
            self.null = None
            return
        tolerance = 8 * jnp.finfo(jnp.result_type(float)).eps
        place = np.arange(size)
        self.corr = jnp.where(jnp.minimum(own, common) < -100 * tolerance, jnp.nan, as_floats(corr))
        self.null = jnp.asarray(((own <= tolerance) & (place > 0)) | ((common <= tolerance) & (place == size - 1)))

    @property
    def num_groups(self) -> int:
        return self.size

    @property
    def half_log_det(self) -> Float[Array, ""]:
        return jnp.log(self._diagonal(completed=True)).sum()

    def between(self, first: int, second: int) -> float:
        return 1.0 if first == second else float(np.clip(self.corr, -1.0, 1.0))

    def correlate(self, free: ByGroup, *, completed: bool = True) -> ByGroup:
        # The last column has nothing below its diagonal, and its formula may divide by zero.
        earlier = np.minimum(self._earlier, self.size - 2)
        below = self._diagonal(completed=False) * self.corr / (1 + earlier * self.corr)
        return self._diagonal(completed=completed) * free + _sum_of_earlier(below * free)

    def whiten(self, value: ByGroup) -> ByGroup:
        slope = self.corr / (1 + np.maximum(self._earlier - 1, 0) * self.corr)
        expected = slope * _sum_of_earlier(value)
        if self.null is not None:
            # At a correlation of one the later groups are the first one plus the noise that completes them.
            expected = jnp.where(self.null[1] & (self.corr > 0) & (self._earlier > 0), value[..., :1, :], expected)
        return (value - expected) / self._diagonal(completed=True)

    def directions(self, stream: RandomStream, columns: int) -> Float[Array, "directions groups columns"]:
        axes = some_axes(stream, np.ones((self.size, columns), bool))
        # Only the first free variates move many groups together, and a random choice would rarely have them.
        together = some_axes(stream, np.broadcast_to(self._earlier == 0, (self.size, columns)))
        return jnp.concatenate([together, axes, self.whiten(axes)])

    def normal(self, factor: Float[Array, "groups n n"] | None = None) -> EquicorrelatedNormal:
        return EquicorrelatedNormal(as_floats(self.corr), jnp.ones((self.size, 1, 1)) if factor is None else factor)

    def decouple(self, stream: RandomStream, precision: Measured, gap: Measured) -> Decoupled:
        """The remainders are independent, and their variance is the least eigenvalue of the correlation matrix."""
        own = jnp.maximum(1 - self.corr, 0.0)
        common = jnp.maximum(1 + (self.size - 1) * self.corr, 0.0)
        least = jnp.minimum(own, common)
        free, remainder, normal = stream.normal((3, *gap.shape))
        mean = free.mean(-1, keepdims=True)
        prior_draw = jnp.sqrt(own - least) * (free - mean) + jnp.sqrt(common - least) * mean
        error = gap - prior_draw - jnp.sqrt(least) * remainder
        return Decoupled(prior_draw + self.normal().correction(precision, error, normal, least), least[None, None])

    def draw_remainder(self, stream: RandomStream, value: ByGroup) -> tuple[ByGroup, Float[Array, ""]]:
        """Draws the remainders of `decouple` given the variates themselves, as standard scores and their deviation.

        Under a singular correlation nothing is independent, and the deviation is zero.
        """
        own, common = jnp.where(self.is_singular, 1.0, jnp.stack([1 - self.corr, 1 + (self.size - 1) * self.corr]))
        least = jnp.minimum(own, common)
        normal = stream.normal(value.shape)

        def in_eigenspace(eigenvalue: Array, value: Array, normal: Array) -> Array:
            return jnp.sqrt(least) / eigenvalue * value + jnp.sqrt(jnp.maximum(1 - least / eigenvalue, 0.0)) * normal

        means = value.mean(-2, keepdims=True), normal.mean(-2, keepdims=True)
        scores = in_eigenspace(common, *means) + in_eigenspace(own, value - means[0], normal - means[1])
        return scores, jnp.where(self.is_singular, 0.0, jnp.sqrt(least))

    @property
    def _earlier(self) -> Float[np.ndarray, "groups 1"]:
        """The number of groups before each one."""
        return np.arange(self.size, dtype=jnp.result_type(float))[:, None]

    def _diagonal(self, *, completed: bool) -> Float[Array, "groups 1"]:
        """Each group's standard deviation given those before it."""
        corr = self.corr
        earlier = self._earlier
        variance = (1 - corr) * (1 + earlier * corr) / (1 + np.maximum(earlier - 1, 0) * corr)
        null = False if self.null is None else self.null[:, None]
        deviation = jnp.sqrt(jnp.where(null | (earlier == 0), 1.0, variance))
        return deviation if completed else jnp.where(null, 0.0, deviation)


def couplings_in(law: Any) -> list[Coupling]:
    """Lists the couplings of an atom's law, and of any laws that it is made of."""
    parts = jax.tree.leaves(law, is_leaf=lambda part: isinstance(part, Coupling))
    return [part for part in parts if isinstance(part, Coupling)]


def uncorrelated(law: Any) -> Any:
    """Returns an atom's law with a correlation of zero in each of its couplings."""

    def of_part(part: Any) -> Any:
        return Coupling.of("", 0.0, part.num_groups) if isinstance(part, Coupling) else part

    return jax.tree.map(of_part, law, is_leaf=lambda part: isinstance(part, Coupling))


def _sum_of_earlier(values: ByGroup) -> ByGroup:
    by_group = jnp.moveaxis(values, -2, 0)
    shifted = jnp.concatenate([jnp.zeros_like(by_group[:1]), by_group[:-1]])
    return jnp.moveaxis(cumsum(shifted), 0, -2)
