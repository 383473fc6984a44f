"""The draws seen as one finite mixture per draw and group, and the density of rows under them."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from furbi_numpyro.atoms.likelihood import Likelihood, as_likelihood
from furbi_numpyro.atoms.normal.intervals import log_probs_within
from furbi_numpyro.atoms.normal.kernel import NormalKernel
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.numerics.passes import take_by_group
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.posterior.draws import Draws, Replay

# Simulated probabilities get some seconds' work, but never fewer than so many draws.
SIMULATION_BUDGET, FEWEST_SIMULATED_DRAWS = 5 * 10**10, 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixtures:
    """The chains laid end to end, as a pytree. Inside a compiled pass it is one draw and lacks the leading axis.

    Attributes:
        scale: That of a `NormalKernel`.
        labels: Only for the passes that condition on the partition.
        samples: Empty unless `replay` needs them.
    """

    log_weights: Float[np.ndarray, "draws #groups atoms"]
    atoms: Float[np.ndarray, "draws atoms #groups *atom"]
    scale: Float[np.ndarray, "draws #rows *columns"] | None
    labels: Int[np.ndarray, "draws rows"] | None
    samples: dict[str, Shaped[np.ndarray, "draws ..."]]
    normal: bool = field(metadata={"static": True})
    replay: Replay | None = field(metadata={"static": True})

    @classmethod
    def of(cls, draws: Draws) -> Self:
        scale = draws.noise_scale
        if scale is not None:
            scale = np.broadcast_to(scale, draws.num_clusters.shape + scale.shape[2:3] + draws.atoms.shape[4:])
        samples = {} if draws.replay is None else draws.samples
        arrays = jax.tree.map(join_chains, (draws.log_weights, draws.atoms, scale, None, samples))
        return cls(*arrays, normal=draws.normal_likelihood, replay=draws.replay)  # type: ignore[misc]

    def __len__(self) -> int:
        return len(self.log_weights)

    def of_group(self, code: int) -> Self:
        """Keeps the mixtures of one group alone."""
        weights, atoms = (code if size > 1 else 0 for size in (self.log_weights.shape[1], self.atoms.shape[2]))
        return replace(self, log_weights=self.log_weights[:, weights, None], atoms=self.atoms[:, :, atoms, None])

    def pooled(self, shares: Float[np.ndarray, " groups"]) -> Self:
        """Mixes all the groups into one. Where their atoms differ, each atom becomes one component per group."""
        num_draws, num_weights, num_atoms = self.log_weights.shape
        with np.errstate(divide="ignore"):
            if self.atoms.shape[2] > 1:
                log_weights = (self.log_weights + np.log(shares).astype(self.log_weights.dtype)[:, None]).mT
                atoms = self.atoms.reshape(num_draws, num_atoms * len(shares), 1, *self.atoms.shape[3:])
                return replace(self, log_weights=log_weights.reshape(num_draws, 1, -1), atoms=atoms)
            if num_weights == 1:
                return self
            blocks = np.array_split(self.log_weights, 1 + self.log_weights.size // 2**22)
            weights = np.concatenate([shares @ np.exp(block, dtype=float) for block in blocks])
            return replace(self, log_weights=np.log(weights)[:, None].astype(self.log_weights.dtype))

    def likelihood(self) -> Likelihood:
        """Returns the likelihood under a single draw, such as a compiled pass sees."""
        if self.normal or self.replay is None:
            return NormalKernel(self.scale)
        return as_likelihood(self.replay(jax.tree.map(jnp.asarray, self.samples))[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowChunk:
    """Rows in the model's units, as a pytree.

    Attributes:
        values: None where they depend on the draw, or are not needed.
        index: Each row's place in the whole, which a chunk of them would otherwise lose.
        most_missing: See `Likelihood.log_probs`.
        divisible: False where the model's own function must be given all the rows at once.
        bounds: Where given, these are scored in place of the values.
    """

    values: Shaped[np.ndarray, "rows *columns"] | None
    group: Int[np.ndarray, " rows"]
    index: Int[np.ndarray, " rows"]
    most_missing: int | None = field(metadata={"static": True})
    divisible: bool = field(metadata={"static": True})
    bounds: Float[np.ndarray, "rows *columns 2"] | None = None

    @classmethod
    def of(
        cls, values: np.ndarray | None, group: np.ndarray, divisible: bool = True, bounds: np.ndarray | None = None
    ) -> Self:
        most_missing = None
        if values is not None and values.ndim == 2:
            counts = np.isnan(values).sum(1)
            most_missing = int(counts[counts < values.shape[1]].max(initial=0))
        index = np.arange(len(group), dtype=np.int32)
        return cls(values, group.astype(np.int32), index, most_missing, divisible, bounds)

    @classmethod
    def fitted(cls, draws: Draws) -> Self:
        """Takes the rows of the fit, which stay together where a callable may close over their covariates."""
        return cls.of(draws.obs, draws.group, draws.replay is None, draws.bounds)

    def __len__(self) -> int:
        return len(self.group)


def join_chains(values: Shaped[np.ndarray, "chains draws ..."]) -> Shaped[np.ndarray, "all_draws ..."]:
    return np.asarray(values).reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def evenly_spaced(total: int, most: int | None) -> Int[np.ndarray, " kept"]:
    """Picks the indices of at most `most` evenly spaced draws out of `total`."""
    kept = total if most is None else min(total, require_count("Posterior", "max_draws", most))
    return (2 * np.arange(kept) + 1) * total // (2 * kept)


def affordable(draws: Draws, bounds: Float[np.ndarray, "rows *columns 2"] | None) -> Draws:
    """Thins the draws, where these rows' probabilities have to be simulated under every atom of each."""
    if bounds is None or draws.noise_scale is not None or draws.atoms.shape[-1] == 2:
        return draws
    width, (num_chains, num_draws, num_atoms) = bounds.shape[1], draws.atoms.shape[:3]
    most = max(SIMULATION_BUDGET // (len(bounds) * num_atoms * width * (width + 20) ** 2), FEWEST_SIMULATED_DRAWS)
    kept, names = evenly_spaced(num_draws, -(-most // num_chains)), ("log_weights", "atoms", "labels", "num_clusters")
    return replace(draws, **jax.tree.map(lambda x: x[:, kept], {name: getattr(draws, name) for name in names}))


def row_log_weights(mixture: Mixtures, rows: RowChunk) -> Float[Array, "atoms rows"]:
    log_weights = take_by_group(jnp.asarray(mixture.log_weights).T, jnp.asarray(rows.group))
    return jnp.broadcast_to(log_weights, (len(log_weights), len(rows)))


def log_components(mixture: Mixtures, rows: RowChunk) -> Float[Array, "atoms rows"]:
    """Returns each row's log likelihood under each atom of one draw."""
    if rows.values is None and mixture.replay is not None:
        values, function = mixture.replay(jax.tree.map(jnp.asarray, mixture.samples))
        likelihood = as_likelihood(function)
    else:
        values, likelihood = jnp.asarray(rows.values), mixture.likelihood()
    atoms, group = jnp.asarray(mixture.atoms), jnp.asarray(rows.group)
    if rows.bounds is not None:
        # The last bits of a draw's own atoms seed its simulation, so that the errors average out over the draws.
        seed = jax.lax.bitcast_convert_type(atoms.astype(jnp.float32), jnp.uint32).sum(dtype=jnp.uint32)
        return log_probs_within(
            likelihood, atoms, jnp.asarray(rows.bounds), group, RandomStream(jnp.stack([seed, ~seed]))
        )
    return likelihood.log_probs(atoms, jnp.asarray(values), group, rows.most_missing)


def log_joint(mixture: Mixtures, rows: RowChunk) -> Float[Array, "atoms rows"]:
    """Returns the log of weight times likelihood, for each row and each atom of one draw."""
    return weighted(row_log_weights(mixture, rows), log_components(mixture, rows))


def weighted(log_weights: Float[Array, "atoms rows"], terms: Float[Array, "atoms rows"]) -> Float[Array, "atoms rows"]:
    """Adds the log weights to log likelihoods. An atom that a group cannot use may hold anything."""
    return jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + terms)


def log_mixture_density(mixture: Mixtures, rows: RowChunk) -> Float[Array, " rows"]:
    return jax.nn.logsumexp(log_joint(mixture, rows), 0)
