"""Refuses rows and covariates whose differences float32 would lose."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Real

from furbi_numpyro import inputs

# The log probability of a count is a difference of terms like `count log(count)`, whose rounding reaches one here.
LARGEST_COUNT = 2**20
# Rounding may move a row by at most this share of the likelihood's own scale.
MOST_ROUNDING = 0.1
REMEDY = "Centre and scale it in NumPy first, or call numpyro.enable_x64()."


def require_resolved_rows(name: str, obs: Real[np.ndarray, "rows *columns"], scale: float = np.inf) -> None:
    """Raises unless float32 keeps what matters of continuous rows, beside their spread and any fixed `scale`."""
    if jnp.result_type(float) == np.float64 or not obs.size:
        return
    obs = np.atleast_1d(obs).astype(float)
    obs = np.where(np.isfinite(obs), obs, np.nan)
    size = np.abs(np.nan_to_num(obs)).max()
    if not inputs.float32_resolves(obs) or size * np.finfo(np.float32).eps / 2 > MOST_ROUNDING * scale:
        raise ValueError(
            f"Site {name!r}: float32 cannot resolve `obs`, whose values are too large or too close together. {REMEDY}"
        )


def require_resolved_counts(name: str, obs: Real[np.ndarray, "..."]) -> None:
    """Raises if some count is too large for its probability to have any digits in float32."""
    largest = np.abs(np.nan_to_num(obs.astype(float))).max(initial=0)
    if jnp.result_type(float) == np.float32 and largest > LARGEST_COUNT:
        raise ValueError(
            f"Site {name!r}: float32 cannot resolve the probability of a count of {largest:,.0f}. Call "
            "numpyro.enable_x64()."
        )
