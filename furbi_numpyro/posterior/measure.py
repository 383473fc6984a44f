"""Draws of one random measure, and of the partition that it gives the fitted rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree, Shaped

from furbi_numpyro.numerics.parameters import require_count


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeasureDraws:
    """The weights, atoms and labels of one FuRBI site. A groups axis has length one where all groups are alike.

    Every leaf leads with the same axes, so `map` can select along them, whatever the atoms hold.

    Attributes:
        log_weights: The log weights, normalised along the atoms; minus infinity where a group cannot use an atom.
        atoms: The atoms' values, as an array or a pytree of arrays. The observation model knows what they mean.
        labels: Each row's atom. It is None where they were too many to keep, and they are then redrawn when needed.
        num_clusters: The number of atoms that have rows.
        truncated_mass: The largest share of a group's weight that stands in for jumps beyond the truncation.
    """

    log_weights: Float[np.ndarray, "chains draws #groups atoms"]
    atoms: PyTree[Float[np.ndarray, "chains draws atoms #groups ..."]]
    labels: Int[np.ndarray, "chains draws rows"] | None
    num_clusters: Int[np.ndarray, "chains draws"]
    truncated_mass: Float[np.ndarray, "chains draws"]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of the draws in each."""
        num_chains, num_draws = self.num_clusters.shape
        return num_chains, num_draws

    @property
    def size(self) -> int:
        """The number of draws in all the chains together."""
        return self.num_clusters.size

    @property
    def num_atoms(self) -> int:
        """The number of slots."""
        return self.log_weights.shape[-1]

    @property
    def groups_share_weights(self) -> bool:
        """Whether all the groups have the same weights."""
        return self.log_weights.shape[-2] == 1

    @property
    def groups_share_atoms(self) -> bool:
        """Whether an atom has the same value in all the groups, be it held once or repeated for each."""
        return all((leaf[0, 0, 0] == leaf[0, 0, 0, :1]).all() for leaf in jax.tree.leaves(self.atoms))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Applies a function of the leading axes, such as a thinning, to every array."""
        return jax.tree.map(function, self)

    def with_few_empty_atoms(self, fewest: int) -> Self:
        """Drops empty atoms, down to `fewest` in the fullest draw, and shares the weight of all among those that stay.

        Given the labels, the empty atoms are independent draws from the base, whatever their weights. So a row's
        density keeps its mean, and its leave-one-out estimate stays valid.
        """
        if self.labels is None:
            return self
        is_empty = np.ones((*self.shape, self.num_atoms), bool)
        np.put_along_axis(is_empty, self.labels, False, 2)
        size = int((~is_empty).sum(2).max()) + fewest
        if size >= self.num_atoms:
            return self
        order = np.argsort(is_empty, 2, kind="stable")
        kept = order[:, :, :size]
        is_shared = np.take_along_axis(is_empty, kept, 2)[:, :, None]
        of_empty = np.logaddexp.reduce(np.where(is_empty[:, :, None], self.log_weights, -np.inf), 3, keepdims=True)
        share = of_empty - np.log(is_shared.sum(3, keepdims=True), dtype=of_empty.dtype)
        chain, draw = np.indices(self.shape)[..., None]
        return replace(
            self,
            log_weights=np.where(is_shared, share, np.take_along_axis(self.log_weights, kept[:, :, None], 3)),
            atoms=jax.tree.map(lambda leaf: leaf[chain, draw, kept], self.atoms),
            labels=np.take_along_axis(np.argsort(order, 2).astype(self.labels.dtype), self.labels, 2),
        )

    def tie_probability(self, a: int, b: int, num_common: int | None = None) -> Float[np.ndarray, "chains draws"]:
        """Returns each draw's chance that a new row of group `a` and one of group `b` fall on the same atom.

        Two groups share only the first `num_common` slots.
        """
        first, second = (self.log_weights[:, :, 0 if self.groups_share_weights else code] for code in (a, b))
        return np.exp(first + second, dtype=float)[..., : None if a == b else num_common].sum(-1)


def join_chains(values: Shaped[np.ndarray, "chains draws ..."]) -> Shaped[np.ndarray, "all_draws ..."]:
    """Lays the chains end to end."""
    return np.asarray(values).reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def evenly_spaced(total: int, most: int | None) -> Int[np.ndarray, " kept"]:
    """Picks the indices of at most `most` evenly spaced draws out of `total`."""
    kept = total if most is None else min(total, require_count("Posterior", "max_draws", most))
    return (2 * np.arange(kept) + 1) * total // (2 * kept)


def in_each_chain(shape: tuple[int, int], about: float) -> Int[np.ndarray, " kept"]:
    """Picks about so many evenly spaced draws, as many from each chain, counted through the chains."""
    num_chains, num_draws = shape
    in_a_chain = evenly_spaced(num_draws, math.ceil(about / num_chains))
    return (num_draws * np.arange(num_chains)[:, None] + in_a_chain).ravel()
