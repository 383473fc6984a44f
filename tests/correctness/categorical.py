"""Categorical rows under a Dirichlet base: a whole conjugate pair, and the pattern for a new one.

An atom holds, for each group and column, the probabilities `p` of the levels, with `p ~ Dirichlet(a)` independently.
A block's sufficient statistic is its count `n` of each level. Its evidence is `B(a + n) / B(a)` for the multivariate
beta function `B`, and given its rows `p ~ Dirichlet(a + n)`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int

from furbi_numpyro.numerics.parameters import as_floats, require_positive
from furbi_numpyro.numerics.passes import sum_rows
from furbi_numpyro.numerics.special import gammaln
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import Base, Clusters, Conjugate, Prediction, Tally
from furbi_numpyro.prior.atoms.distribution import DistributionAtoms
from furbi_numpyro.prior.atoms.likelihood import Atoms, Likelihood, Obs, Rows, Values

LevelCounts = Float[Array, "*atoms groups columns levels"]


class CategoricalLikelihood(Likelihood):
    """Each entry of a row is a level, coded from 0, drawn with the probabilities in its atom. NaN is missing."""

    def __call__(self, atom: Values) -> dist.Distribution:
        return dist.Categorical(atom).to_event(atom.ndim - 2)

    def log_prob(self, values: Values, obs: Obs) -> Float[Array, " rows"]:
        chosen = obs[..., None] == jnp.arange(values.shape[-1])
        return jnp.where(chosen, jnp.log(values), 0.0).reshape(len(obs), -1).sum(1)


class DirichletBase(Base):
    """An atom is one vector of probabilities for each group and column, all independent.

    Args:
        concentration: One positive number for each level; or columns by levels, for rows that are vectors.
    """

    def __init__(self, concentration: ArrayLike) -> None:
        self.concentration = require_positive("DirichletBase", "concentration", concentration)
        if np.ndim(concentration) not in (1, 2) or np.shape(concentration)[-1] < 2:
            raise ValueError("DirichletBase: `concentration` must have an entry for each of two or more levels.")

    def bind(self, num_groups: int | None, columns: int | None) -> "DirichletAtoms":
        return DirichletAtoms(jnp.broadcast_to(self.concentration, (num_groups or 1, *self.concentration.shape)))


class DirichletAtoms(DistributionAtoms):
    """Under any other likelihood, these atoms are moved as those of any NumPyro distribution are."""

    def __init__(self, concentration: Float[Array, "groups *columns levels"]) -> None:
        super().__init__(dist.Dirichlet(concentration), shared=False)
        self.concentration = concentration

    def conjugate(self, rows: Rows) -> Conjugate | None:
        return DirichletCategorical(self, rows) if isinstance(rows.likelihood, CategoricalLikelihood) else None


class DirichletCategorical(Conjugate):
    """The statistics are `LevelCounts`."""

    has_tally = True

    def __init__(self, base: DirichletAtoms, rows: Rows) -> None:
        super().__init__(base, rows)
        num_groups = base.shape[0]
        num_levels = base.shape[-1]
        self.prior = base.concentration.reshape(num_groups, -1, num_levels)
        self.indicators = as_floats(rows.obs.reshape(len(rows.obs), -1, 1) == jnp.arange(num_levels))
        self.coordinate = rows.group * (num_groups > 1)
        self.needs_splits = self.prior.shape[1] > 1

    def summarize(self, labels: Int[Array, " rows"], centres: Atoms) -> LevelCounts:
        bins = labels * len(self.prior) + self.coordinate
        size = len(centres) * len(self.prior)
        return sum_rows(lambda _, rows: rows, bins, self.indicators, size).reshape(len(centres), *self.prior.shape)

    def log_evidence(self, clusters: Clusters) -> Float[Array, " atoms"]:
        return (_log_beta(self.prior + clusters.statistics) - _log_beta(self.prior)).sum((1, 2))

    def estimate(self, statistics: LevelCounts) -> Atoms:
        return _normalized(self.prior + statistics).reshape(-1, *self.base.shape)

    def features(self, statistics: LevelCounts) -> Float[Array, "rows features"]:
        return self.indicators.reshape(len(self.indicators), -1)

    def draw_atoms(self, stream: RandomStream, clusters: Clusters) -> Atoms:
        probabilities = jax.nn.softmax(stream.log_gamma(self.prior + clusters.statistics))
        # A small concentration gives probabilities that underflow, and so an atom outside its own support.
        return jnp.maximum(probabilities, jnp.finfo(probabilities.dtype).tiny).reshape(-1, *self.base.shape)

    def tally(self, statistics: LevelCounts, observed: Rows) -> Tally:
        def move(counts: LevelCounts, change: Float[Array, " atoms"], row: tuple[Array, Array]) -> LevelCounts:
            return counts.at[:, row[0]].add(change[:, None, None] * row[1])

        def predict(counts: LevelCounts, row: tuple[Array, Array], *_: Array) -> Prediction:
            return Prediction((row[1] * jnp.log(_normalized(self.prior[row[0]] + counts[:, row[0]]))).sum((1, 2)), row)

        return Tally(statistics, (self.coordinate, self.indicators), move, predict, self.estimate)


def _normalized(counts: Float[Array, "*batch levels"]) -> Float[Array, "*batch levels"]:
    return counts / counts.sum(-1, keepdims=True)


def _log_beta(concentration: Float[Array, "*batch levels"]) -> Float[Array, "*batch"]:
    return gammaln(concentration).sum(-1) - gammaln(concentration.sum(-1))
