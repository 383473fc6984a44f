"""The draws seen as one finite mixture for each draw and group, and the density of rows under them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from furbi_numpyro.numerics.passes import take_by_group
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import join_chains
from furbi_numpyro.posterior.naming import POOLED
from furbi_numpyro.posterior.observations.model import AtomDraws, ObservationModel
from furbi_numpyro.posterior.rows import RowChunk

# The weights of all the groups are pooled about this many at a time, in float64.
WEIGHTS_AT_ONCE = 2**22


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixtures:
    """The chains laid end to end, as a pytree. Inside a compiled pass it is one draw and lacks the leading axis.

    Attributes:
        labels: The atoms of the pass's rows. Only a pass that conditions on the partition has them.
    """

    log_weights: Float[np.ndarray, "draws #groups atoms"]
    atoms: AtomDraws
    observation: ObservationModel
    labels: Int[np.ndarray, "draws rows"] | None = None

    @classmethod
    def of(cls, draws: Draws) -> Self:
        """Returns the mixtures of all the groups, for new rows."""
        log_weights, atoms = jax.tree.map(join_chains, (draws.measure.log_weights, draws.measure.atoms))
        return cls(log_weights, atoms, draws.observation)

    @classmethod
    def of_group(cls, draws: Draws, code: int) -> Self:
        """Returns the mixtures of one group alone, or for `POOLED` those of all groups in their shares of the rows."""
        mixtures = cls.of(draws)
        if code == POOLED:
            return mixtures._pooled(draws.rows.group_sizes / len(draws.rows))
        log_weights = mixtures.log_weights[:, 0 if draws.measure.groups_share_weights else code, None]
        atoms = jax.tree.map(lambda leaf: leaf[:, :, code if leaf.shape[2] > 1 else 0, None], mixtures.atoms)
        observation, atoms = mixtures.observation.of_group(atoms, code)
        return cls(log_weights, atoms, observation)

    def __len__(self) -> int:
        return len(self.log_weights)

    @property
    def num_components(self) -> int:
        """The number of components of each mixture."""
        return self.log_weights.shape[-1]

    @property
    def value_size(self) -> int:
        """The count of numbers in one group's value of one atom."""
        return sum(math.prod(leaf.shape[3:]) for leaf in jax.tree.leaves(self.atoms))

    @property
    def draw_size(self) -> int:
        """The count of numbers in the weights and the atoms of one draw."""
        return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves((self.log_weights, self.atoms)))

    def of_draws(self, index: Int[np.ndarray, " kept"]) -> "Mixtures":
        """Returns some of the draws, without any labels."""
        atoms = jax.tree.map(itemgetter(index), self.atoms)
        return Mixtures(self.log_weights[index], atoms, self.observation.of_draws(index))

    def of_rows(self, index: Int[np.ndarray, " kept"]) -> Self:
        """Returns the mixtures of some of the fitted rows, where the observation model has values for each."""
        return replace(self, observation=self.observation.of_rows(index))

    def on_margin(self, points: np.ndarray, coordinates: Sequence[int] | None) -> tuple[Self, np.ndarray]:
        """Returns mixtures and points whose density is that of the points on some coordinates; None means all."""
        if coordinates is None:
            return self, points
        points = points.reshape(len(points), len(coordinates))
        observation, atoms, points = self.observation.on_margin(self.atoms, points, coordinates)
        return replace(self, observation=observation, atoms=atoms), points

    def _pooled(self, shares: Float[np.ndarray, " groups"]) -> Self:
        """Mixes all the groups into one. Where their atoms differ, each atom becomes one component for each group."""
        dtype = self.log_weights.dtype

        def one_for_each_group(leaf: np.ndarray) -> np.ndarray:
            by_group = np.broadcast_to(leaf, (*leaf.shape[:2], len(shares), *leaf.shape[3:]))
            return by_group.reshape(len(self), -1, 1, *leaf.shape[3:])

        with np.errstate(divide="ignore"):
            if any(leaf.shape[2] > 1 for leaf in jax.tree.leaves(self.atoms)):
                log_weights = (self.log_weights + np.log(shares).astype(dtype)[:, None]).mT
                atoms = jax.tree.map(one_for_each_group, self.atoms)
                return replace(self, log_weights=log_weights.reshape(len(self), 1, -1), atoms=atoms)
            if self.log_weights.shape[1] == 1:
                return self
            blocks = np.array_split(self.log_weights, 1 + self.log_weights.size // WEIGHTS_AT_ONCE)
            weights = np.concatenate([shares @ np.exp(block, dtype=float) for block in blocks])
            return replace(self, log_weights=np.log(weights)[:, None].astype(dtype))


def with_fitted_rows(draws: Draws) -> tuple[Mixtures, RowChunk]:
    """Returns the mixtures of the fitted rows, and those rows."""
    observation = draws.fitted_observation
    rows = RowChunk.of(draws.rows.obs, draws.rows.group, observation.takes_any_rows, draws.rows.bounds)
    return replace(Mixtures.of(draws), observation=observation), rows


def row_log_weights(mixture: Mixtures, rows: RowChunk) -> Float[Array, "atoms rows"]:
    """Returns the log weights of each row's group, under one draw."""
    log_weights = take_by_group(jnp.asarray(mixture.log_weights).T, jnp.asarray(rows.group))
    return jnp.broadcast_to(log_weights, (len(log_weights), len(rows)))


def log_joint(mixture: Mixtures, rows: RowChunk) -> Float[Array, "atoms rows"]:
    """Returns the log of weight times likelihood, for each row and each atom of one draw."""
    return mixture.observation.log_joint(row_log_weights(mixture, rows), mixture.atoms, rows)


def log_mixture_density(mixture: Mixtures, rows: RowChunk) -> Float[Array, " rows"]:
    """Returns each row's log density under one draw."""
    return jax.nn.logsumexp(log_joint(mixture, rows), 0)


def log_sum_exp(values: Float[np.ndarray, "draws ..."]) -> Float[np.ndarray, "..."]:
    """Computes `log(sum(exp(values)))` over the draws, several times quicker than SciPy does."""
    top = np.nan_to_num(values.max(0), neginf=0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(values - top).sum(0, dtype=float))
