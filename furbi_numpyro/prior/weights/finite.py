"""Weights that the model computes itself."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import special

from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.special import Terms, gammaln
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.weights.law import Counts, DrawSite, Representation, WeightLaw, Weights


class FiniteWeights(WeightLaw):
    """A finite mixture with any weights, such as those of logit stick-breaking.

    Args:
        log_weights: Groups by components, or one vector for all groups. Each row is normalised, and minus infinity
            shuts a group out of a component.

    Example:
        ```python
        two_groups = furbi.FiniteWeights(np.log([[0.5, 0.3, 0.2], [0.1, 0.1, 0.8]]))
        ```
    """

    representations = frozenset({"sticks"})

    def __init__(self, log_weights: ArrayLike) -> None:
        if np.ndim(log_weights) not in (1, 2) or not np.size(log_weights):
            raise ValueError(f"FiniteWeights: `log_weights` must be groups by components, got {np.shape(log_weights)}.")
        if not is_traced(log_weights) and not np.isfinite(np.max(np.asarray(log_weights), -1)).all():
            raise ValueError("FiniteWeights: each row of `log_weights` needs a finite entry, and no NaN or +inf.")
        self.log_weights = jax.nn.log_softmax(jnp.atleast_2d(as_floats(log_weights)))

    @property
    def num_atoms(self) -> int:
        return self.log_weights.shape[1]

    @property
    def given_log_weights(self) -> Float[Array, "#groups atoms"]:
        return self.log_weights

    def check_groups(self, num_groups: int) -> None:
        if len(self.log_weights) not in (1, num_groups):
            raise ValueError(f"FiniteWeights: `log_weights` has {len(self.log_weights)} rows for {num_groups} groups.")

    def tie_probability(self, group: int) -> float:
        return self.hyper_tie_probability(group, group)

    def hyper_tie_probability(self, first: int, second: int) -> float:
        weights = self._weights(max(first, second) + 1)
        return float(weights[first] @ weights[second])

    def expected_num_clusters(self, sizes: Int[np.ndarray, " groups"]) -> float:
        return float(-np.expm1(special.xlog1py(sizes[:, None], -self._weights(len(sizes))).sum(0)).sum())

    def prior_distribution(self, num_groups: int, truncation: int) -> None:
        return None

    def prior_weights(self, value: Array, num_groups: int, draw: DrawSite) -> Weights:
        return Weights(self.log_weights, jnp.zeros(self.num_atoms, bool), None)

    def safe_labels(self, group: Array) -> Array:
        return jnp.argmax(self.log_weights, 1)[jnp.minimum(group, len(self.log_weights) - 1)]

    def log_prob(self, counts: Counts, latent: None) -> Terms:
        # The moves treat empty atoms as alike, which these are not: count the ways to choose the occupied ones.
        """Returns the log of `prod_kg w_gk^c_kg / e!` for `e` empty atoms."""
        return {
            "rows": counts * jnp.where(counts > 0, self.log_weights.T, 0.0),
            "choices": -gammaln(1.0 + (counts.sum(1) == 0).sum()),
        }

    def posterior_weights(
        self, stream: RandomStream, counts: Counts, latent: None, representation: Representation
    ) -> Weights:
        """Returns the given weights, which only the model's own sites can change."""
        return Weights(self.log_weights, jnp.zeros(self.num_atoms, bool), None)

    def _weights(self, num_groups: int) -> Float[np.ndarray, "groups atoms"]:
        """Returns the weights of the first so many groups, normalised again in NumPy's precision."""
        weights = special.softmax(np.asarray(self.log_weights)[:num_groups], 1)
        return np.broadcast_to(weights, (num_groups, self.num_atoms))
