"""The correlation of an atom's values across the groups, and the checks of such matrices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.parameters import WrongKind, as_floats, is_constant, require


class Coupling(NamedTuple):
    """Standard normal variates correlated across the groups, which are on the second last axis.

    Attributes:
        root: The Cholesky factor of the correlation matrix.
        null: Which of its columns are zero, for a matrix that may be singular.
    """

    root: Float[Array, "groups groups"]
    null: Bool[Array, " groups"] | None

    @classmethod
    def of(cls, owner: str, corr: ArrayLike, num_groups: int | None) -> "Coupling":
        if num_groups is None:
            return cls(np.ones((1, 1), jnp.result_type(float)), None)  # type: ignore[arg-type]
        if np.ndim(corr) and np.shape(corr) != (num_groups, num_groups):
            raise ValueError(f"{owner}: `corr` has shape {np.shape(corr)}, but the prior has {num_groups} groups.")
        if not np.ndim(corr) and not is_traced(corr) and np.asarray(corr) * (num_groups - 1) < -1 - 1e-6:
            raise ValueError(
                f"{owner}: `corr` = {np.asarray(corr):g} for every pair of {num_groups} groups is not positive "
                f"semi-definite; it must be at least {-1 / (num_groups - 1):.3g}."
            )
        identity = np.eye(num_groups, dtype=bool)
        if is_constant(corr) and np.linalg.eigvalsh(matrix := np.where(identity, 1.0, corr))[0] > 1e-4:
            return cls(np.linalg.cholesky(matrix).astype(jnp.result_type(float)), None)  # type: ignore[arg-type]
        return cls(*linalg.semidefinite_cholesky(jnp.where(identity, 1.0, as_floats(corr))))

    @property
    def corr(self) -> Float[Array, "groups groups"]:
        return linalg.outer_square(self.root)

    @property
    def is_singular(self) -> ArrayLike:
        return False if self.null is None else self.null.any()

    @property
    def completed_root(self) -> Float[Array, "groups groups"]:
        return self.root if self.null is None else self.root + jnp.diag(self.null)

    def between(self, first: int, second: int) -> float:
        """Returns one entry of `corr`, for concrete parameters, kept within -1 and 1 whatever the rounding."""
        a, b = np.asarray(self.root, float)[[first, second]]
        return float(np.clip(a @ b / np.sqrt((a @ a) * (b @ b)), -1.0, 1.0))

    def correlate(self, free: Float[Array, "*batch groups columns"]) -> Float[Array, "*batch groups columns"]:
        return linalg.matmul(self.completed_root, free)

    def whiten(self, value: Float[Array, "*batch groups columns"]) -> Float[Array, "*batch groups columns"]:
        return linalg.solve_lower(self.completed_root, value)

    def log_prob(self, value: Float[Array, "*batch groups columns"]) -> Float[Array, "*batch"]:
        log_det = value.shape[-1] * linalg.half_log_det(self.completed_root)
        return jax.scipy.stats.norm.logpdf(self.whiten(value)).sum((-2, -1)) - log_det

    def completion(self, value: Float[Array, "*batch groups columns"]) -> Float[Array, "*batch groups columns"]:
        """Returns the noise that completed a value, which is exactly zero unless the correlation is singular."""
        assert self.null is not None
        return jnp.where(self.null[:, None], self.whiten(value), 0.0)

    def directions(self, columns: int) -> Float[Array, "directions groups columns"]:
        """Lists free directions that move one group and the later ones with it, and those that move one group alone."""
        num_groups = len(self.root)
        by_group = jnp.concatenate([jnp.eye(num_groups), self.whiten(jnp.eye(num_groups)).T[:-1]])
        return (by_group[:, None, :, None] * jnp.eye(columns)[:, None, :]).reshape(-1, num_groups, columns)


def require_corr(owner: str, corr: Any) -> Any:
    corr = require(owner, "corr", corr, lambda x: np.abs(x) <= 1 + 1e-5, "between -1 and 1")
    if corr.ndim not in (0, 2) or corr.shape[::-1] != corr.shape:
        raise ValueError(f"{owner}: `corr` must be a scalar or a square matrix, got shape {corr.shape}.")
    if corr.ndim and not is_traced(corr):
        matrix = np.asarray(corr, float)
        if not np.allclose(matrix, matrix.T, atol=1e-4) or not np.allclose(np.diag(matrix), 1, atol=1e-4):
            raise WrongKind(
                f"{owner}: `corr` must be symmetric with ones on its diagonal. For a Cholesky factor L, pass L @ L.T."
            )
        if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-5:
            raise ValueError(f"{owner}: `corr` is not positive semi-definite; its least eigenvalue is {least:.3g}.")
    return corr


def require_covariance(owner: str, name: str, value: Any) -> Any:
    value = require(owner, name, value, np.isfinite, "finite")
    if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
        raise ValueError(f"{owner}: `{name}` must be a square matrix, got shape {value.shape}.")
    if not is_traced(value):
        matrix = np.asarray(value, float)
        wanted = f"{owner}: `{name}` must be symmetric and positive definite."
        if not np.allclose(matrix, matrix.mT, atol=1e-5 * np.abs(matrix).max()):
            raise WrongKind(f"{wanted} For a Cholesky factor L, pass L @ L.T.")
        if np.linalg.eigvalsh(matrix).min() <= 0:
            raise ValueError(wanted)
    return value


def broadcast(owner: str, name: str, value: Any, shape: tuple[int, ...], meaning: str) -> Array:
    try:
        return (np if is_constant(value) else jnp).broadcast_to(value, shape)
    except ValueError:
        raise ValueError(
            f"{owner}: `{name}` has shape {np.shape(value)}, which does not fit {meaning} {shape}."
        ) from None
