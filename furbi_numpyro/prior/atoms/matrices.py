"""The checks of a base's matrices and of its parameters' shapes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.entries import shape_in_entry
from furbi_numpyro.numerics.parameters import WrongKind, is_constant, require


def require_corr(owner: str, corr: Any) -> Any:
    corr = require(owner, "corr", corr, lambda x: np.abs(x) <= 1 + 1e-5, "between -1 and 1")
    shape = shape_in_entry(corr.shape)
    if len(shape) not in (0, 2) or shape[::-1] != shape:
        raise ValueError(f"{owner}: `corr` must be a scalar or a square matrix, got shape {corr.shape}.")
    if shape and not is_traced(corr):
        matrix = np.asarray(corr, float)
        if not np.allclose(matrix, matrix.mT, atol=1e-4) or not np.allclose(matrix.diagonal(0, -2, -1), 1, atol=1e-4):
            raise WrongKind(
                f"{owner}: `corr` must be symmetric with ones on its diagonal. For a Cholesky factor L, pass L @ L.T."
            )
        if (least := np.linalg.eigvalsh(matrix).min()) < -1e-5:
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
