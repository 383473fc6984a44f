"""Any marginal law, joined across the groups by a Gaussian copula."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from scipy import special

from furbi_numpyro.numerics.entries import shape_in_entry
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms import pairs
from furbi_numpyro.prior.atoms.base import AtomLaw, Base
from furbi_numpyro.prior.atoms.coupling import Coupling
from furbi_numpyro.prior.atoms.distribution import mean_and_deviation, require_continuous
from furbi_numpyro.prior.atoms.likelihood import Atoms, impossible_unless_finite
from furbi_numpyro.prior.atoms.matrices import require_corr
from furbi_numpyro.prior.atoms.unconstrained import has_fixed_edges, unconstrained


class CopulaBase(Base):
    """An atom is one real number for each group, with the given marginal law and a Gaussian copula.

    In float32 the quantiles beyond about one in ten million can be reached only under a normal or log-normal marginal.
    Under any other, a fit whose rows lie that far out is refused.

    Args:
        marginal: A continuous scalar NumPyro distribution with a `cdf`; a batch gives one for each group. Without an
            `icdf` that works, its quantiles are found by bisection, which is slower.
        corr: The copula's correlation for every pair of groups, or a matrix. It may be singular.

    Example:
        ```python
        positive = furbi.CopulaBase(dist.LogNormal(0.0, 1.0), corr=-0.5)
        ```
    """

    def __init__(self, marginal: dist.Distribution, corr: ArrayLike = 0.0) -> None:
        require_continuous("CopulaBase", "marginal", marginal)
        if marginal.event_shape or len(shape_in_entry(marginal.batch_shape)) > 1:
            raise ValueError(f"CopulaBase: `marginal` must be scalar, or one for each group; got {marginal.shape()}.")
        while isinstance(marginal, dist.ExpandedDistribution):
            marginal = marginal.base_dist
        try:
            jax.eval_shape(lambda law: law.cdf(_icdf(law, jnp.full(law.batch_shape, 0.5))), marginal)
        except (NotImplementedError, ImportError) as error:
            name = type(marginal).__name__
            raise ValueError(f"CopulaBase: `marginal` needs a `cdf`, and {name} has none. {error}") from None
        self.marginal = marginal
        self.corr = require_corr("CopulaBase", corr)

    def bind(self, num_groups: int | None, columns: int | None) -> "CopulaAtoms":
        if self.marginal.batch_shape not in ((), (1,), (num_groups,)):
            raise ValueError(f"CopulaBase: `marginal` is a batch of {self.marginal.batch_shape[0]}, not one by group.")
        return CopulaAtoms(self.marginal, Coupling.of("CopulaBase", self.corr, num_groups))


class CopulaAtoms(AtomLaw):
    """Each group's value is the marginal's quantile at a normal score, and `coupling` correlates the scores."""

    def __init__(self, marginal: dist.Distribution, coupling: Coupling) -> None:
        self.marginal = marginal
        self.coupling = coupling

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.coupling.num_groups,)

    @property
    def free_shape(self) -> tuple[int, ...]:
        return (*self.shape, 1)

    @property
    def is_singular(self) -> ArrayLike:
        return self.coupling.is_singular

    @property
    def has_limited_reach(self) -> bool:
        return type(self.marginal) is not dist.Normal

    @property
    def entry_support(self) -> constraints.Constraint | None:
        return self.marginal.support

    @property
    def free_coupling(self) -> Coupling:
        return self.coupling

    def from_free(self, free: Array) -> Atoms:
        return self._quantiles(self.coupling.correlate(free))

    def to_free(self, atoms: Atoms) -> Array:
        return self.coupling.whiten(self._scores(atoms))

    def log_prob(self, atoms: Atoms) -> Array:
        scores = self._scores(atoms)
        of_marginal = impossible_unless_finite(jnp.asarray(self.marginal.log_prob(atoms)))
        return self.coupling.log_prob(scores) + (of_marginal - norm.logpdf(scores[..., 0])).sum(-1)

    def project(self, atoms: Atoms) -> Atoms:
        if self.coupling.null is None:
            return atoms
        scores = self._scores(atoms)
        return jnp.where(self.coupling.null, self._quantiles(scores - self.coupling.completion(scores)), atoms)

    def unconstrained(self) -> AtomLaw:
        return _UnconstrainedCopulaAtoms(self.marginal, self.coupling) if has_fixed_edges(self.marginal) else self

    def unconstrain(self, atoms: Atoms) -> Atoms:
        return unconstrained(self.marginal).unconstrain(atoms) if has_fixed_edges(self.marginal) else atoms

    def is_out_of_reach(self, atoms: Atoms) -> Bool[ArrayLike, "*batch"]:
        if not self.has_limited_reach:
            return super().is_out_of_reach(atoms)
        below = self.marginal.cdf(atoms)
        return (jnp.minimum(below, 1 - below) <= jnp.finfo(atoms.dtype).eps).any(-1)

    def mirrored(self, atoms: Atoms) -> tuple[Atoms, Array]:
        opposite = self._quantiles(-self._scores(atoms))
        return opposite, jnp.asarray(self.marginal.log_prob(atoms) - self.marginal.log_prob(opposite))

    def directions(self, stream: RandomStream) -> Array:
        return self.coupling.directions(stream, 1)

    def correlation(self, first: int, second: int) -> Float[np.ndarray, "*columns"]:
        """Integrates by the trapezoidal rule over two independent normal scores."""
        self.require_variance(first, second)
        corr = self.coupling.between(first, second)
        nodes = np.linspace(-8.0, 8.0, 129)
        x, y = (grid.ravel() for grid in np.meshgrid(nodes, nodes))
        scores = np.stack([x, corr * x + np.sqrt(1 - corr**2) * y])
        values = np.asarray(_icdf(self.marginal, _inside(special.ndtr(scores))[..., None] * np.ones(self.shape)))
        values = values[[0, 1], :, [first, second]]
        # Some quantile functions round the outermost nodes, which carry no weight, to infinity.
        finite = np.isfinite(values).all(0)
        return pairs.pearson(values[:, finite], np.exp(-0.5 * (x**2 + y**2))[finite])

    def pair(self, first: int, second: int, column: int) -> pairs.Pair:
        median = np.asarray(_icdf(self.marginal, np.full(self.shape, 0.5)))

        def score(x: np.ndarray, group: int) -> np.ndarray:
            # A NumPyro `cdf` is not defined outside the support.
            inside = np.isfinite(x[..., None]) & np.asarray(self.marginal.support(x[..., None]))
            cdf = np.where(inside, self.marginal.cdf(np.where(inside, x[..., None], median)), x[..., None] > median)
            return special.ndtri(np.clip(cdf[..., group], 0.0, 1.0))

        corr = self.coupling.between(first, second)
        return pairs.gaussian_pair(lambda x: score(np.asarray(x), first), lambda y: score(np.asarray(y), second), corr)

    def location(self) -> tuple[Array, Array] | None:
        return mean_and_deviation(self.marginal, self.shape)

    def _quantiles(self, scores: Float[Array, "*batch groups 1"]) -> Atoms:
        if type(law := self.marginal) is dist.Normal:
            return law.loc + law.scale * scores[..., 0]
        return _icdf(law, _inside(ndtr(scores[..., 0])))

    def _scores(self, atoms: Atoms) -> Float[Array, "*batch groups 1"]:
        if type(law := self.marginal) is dist.Normal:
            return ((atoms - law.loc) / law.scale)[..., None]
        return ndtri(_inside(law.cdf(atoms)))[..., None]


class _UnconstrainedCopulaAtoms(CopulaAtoms):
    """The same copula joins the values' images on the real line."""

    def __init__(self, marginal: dist.Distribution, coupling: Coupling) -> None:
        self.image = unconstrained(marginal)
        super().__init__(marginal.base_dist if type(marginal) is dist.LogNormal else self.image, coupling)

    def project(self, atoms: Atoms) -> Atoms:
        return self.image.constrain(super().project(atoms))


def _icdf(law: dist.Distribution, probability: ArrayLike) -> Array:
    try:
        return jnp.asarray(law.icdf(probability))
    except (NotImplementedError, ImportError):
        # NumPyro's gamma, beta and Student quantiles need TensorFlow Probability.
        return _invert_cdf(law, jnp.asarray(probability))


def _invert_cdf(law: dist.Distribution, probability: Array) -> Array:
    fixed, target = jax.lax.stop_gradient((law, probability))

    def point(position: Array) -> Array:
        return biject_to(fixed.support)(jnp.sinh(position))

    def bisect(step: Array, position: Array) -> Array:
        below = fixed.cdf(point(position))
        # Far out the point leaves the range of a float, and the way back is towards the origin.
        return position + jnp.where(jnp.where(jnp.isnan(below), position < 0, below < target), 10.0, -10.0) * 0.5**step

    start = jnp.zeros(jnp.broadcast_shapes(probability.shape, law.batch_shape))
    root = point(jax.lax.fori_loop(0, jnp.finfo(start.dtype).nmant + 8, bisect, start))
    # Zero, with the derivative that the implicit function theorem gives the root.
    error = law.cdf(root) - probability
    return root - (error - jax.lax.stop_gradient(error)) * jnp.exp(-jnp.clip(fixed.log_prob(root), -60.0, 60.0))


def _inside(probability: Array) -> Array:
    margin = jnp.finfo(probability.dtype).eps
    return jnp.clip(probability, margin / 2, 1 - margin / 2)
