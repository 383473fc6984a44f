"""Slips that JAX lets through: a bad index, observations that are broadcast, and digits that float32 loses."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Real

from furbi_numpyro import inputs
from furbi_numpyro.internals.indices import first_bad_index
from furbi_numpyro.internals.jaxprs import outside_any_trace
from furbi_numpyro.internals.numpyro_stack import unwrap
from furbi_numpyro.sites.model.call import Execution, Values

# The log probability of a count is a difference of terms like `count log(count)`, whose rounding reaches one here.
LARGEST_COUNT = 2**20
# Rounding may move a row by at most this share of the likelihood's own scale.
MOST_ROUNDING = 0.1
REMEDY = "Centre and scale it in NumPy first, or call numpyro.enable_x64()."


def require_valid_indices(terms: Callable[[Values], Any], point: Values, lengths: list[int], remedy: str) -> None:
    """Raises if the terms depend on a bad index, at a point whose entries differ. `lengths` count the sites' rows."""
    with outside_any_trace():
        bad = first_bad_index(terms, point, lengths)
    if bad is not None:
        effect = "take an entry from the end" if -bad.size <= bad.value < 0 else "take the nearest entry instead"
        raise ValueError(
            f"The model uses the index {bad.value} on an axis of {bad.size} entries, where JAX would silently "
            f"{effect}. Codes must run from 0 to {bad.size - 1}. {remedy}"
        )


def require_unbroadcast_observations(execution: Execution) -> None:
    """Raises if a site's law would count each of several observations many times."""
    for name, site in execution.observed_sites().items():
        given = jnp.shape(site["value"])
        try:
            counted = jnp.broadcast_shapes(given, site["fn"].shape())
        except ValueError:
            raise ValueError(f"Site {name!r}: its law has shape {site['fn'].shape()}, but `obs` {given}.") from None
        # A mask may pick from the copies, and a single number may stand for a constraint on every entry.
        if 1 < math.prod(given) < math.prod(counted) and not _is_masked_in(site["fn"], counted):
            raise ValueError(
                f"Site {name!r}: `obs` has shape {given} and its law {site['fn'].shape()}, which broadcast to "
                f"{counted}, so every observation would count {math.prod(counted) // math.prod(given)} times. Flatten "
                "a response or a covariate of shape (n, 1). If the repeats are meant, broadcast `obs` yourself."
            )


def require_rows_in_plates(execution: Execution) -> None:
    """Raises if a plate that is meant for the rows would give each of them a measure of its own."""
    for site in execution.sites.values():
        if site.plate_shape > (1,) and site.group.shape[-1] == 1:
            raise ValueError(
                f"Site {site.name!r}: a plate at dim=-2 gives each of its {site.plate_shape[0]} entries a measure of "
                "its own, and here each has one row, so no two could share an atom. If the entries are the rows, call "
                "furbi.sample before the plate with a flat `group`, and add an axis to its result by [:, None]."
            )


def with_unequal_entries(values: Values) -> Values:
    """Moves the entries of continuous values apart by a little, which keeps nearly every support."""

    def moved(value: Any) -> Any:
        value = np.asarray(value)
        if value.dtype.kind != "f" or value.size < 2:
            return value
        pattern = np.linspace(0.01, 0.02, value.size, dtype=value.dtype).reshape(value.shape)
        return np.where(value == 0, pattern, value * (1 - pattern))

    return jax.tree.map(moved, values)


def _is_masked_in(law: Any, shape: tuple[int, ...]) -> bool:
    mask = unwrap(law)[1]
    return mask is not None and math.prod(np.shape(mask)) == math.prod(shape[: len(shape) - law.event_dim])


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
