"""Rows whose columns follow distributions of their own."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints

from furbi_numpyro.numerics.parameters import as_floats


class Columns(dist.Distribution):
    """Independent columns, each with a distribution of its own. Return it from a likelihood for mixed rows.

    The columns are the last batch axis, so a NaN entry is integrated out alone. All the values are floats.

    Args:
        laws: A distribution of single numbers for each column.

    Example:
        ```python
        def likelihood(atom):
            return furbi.distributions.Columns([dist.Normal(atom[:, 0]), dist.Bernoulli(logits=atom[:, 1])])
        ```
    """

    pytree_data_fields = ("laws",)

    def __init__(self, laws: Sequence[dist.Distribution]) -> None:
        if not isinstance(laws, list | tuple) or not laws:
            raise ValueError(f"Columns: `laws` must be a list with a distribution for each column, got {laws!r}.")
        for column, law in enumerate(laws):
            if not isinstance(law, dist.Distribution) or law.event_shape:
                raise ValueError(
                    f"Columns: column {column} needs a NumPyro distribution of single numbers, got {law!r}."
                )
        self.laws = tuple(laws)
        super().__init__((*jnp.broadcast_shapes(*(law.batch_shape for law in laws)), len(laws)), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return _EachColumn([law.support for law in self.laws])

    @property
    def has_rsample(self) -> bool:
        return all(law.has_rsample for law in self.laws)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        pairs = zip(self.laws, jax.random.split(key, len(self.laws)), strict=True)
        return _joined([law.expand(self.batch_shape[:-1]).sample(each, sample_shape) for law, each in pairs])

    def log_prob(self, value: Any) -> Array:
        return _joined([law.log_prob(_as_its_type(law, value[..., j])) for j, law in enumerate(self.laws)])

    def cdf(self, value: Any) -> Array:
        return _joined([cdf_of_entries(law, value[..., j]) for j, law in enumerate(self.laws)])


class _EachColumn(constraints.Constraint):
    def __init__(self, supports: list[Any]) -> None:
        self.supports = supports

    def __call__(self, x: Any) -> Array:
        return _joined([support(x[..., j]) for j, support in enumerate(self.supports)]) > 0

    def feasible_like(self, prototype: Any) -> Array:
        return _joined([support.feasible_like(prototype[..., j]) for j, support in enumerate(self.supports)])

    def tree_flatten(self) -> tuple:
        return (self.supports,), (("supports",), {})


def _joined(columns: list[Any]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*map(as_floats, columns)), -1)


def _as_its_type(law: Any, value: Array) -> Array:
    return jnp.asarray(value).astype(int) if law.support.is_discrete else value


def cdf_of_entries(law: Any, value: Array) -> Array:
    """Evaluates a distribution function anywhere, where NumPyro's is defined only on the support."""
    lowest = getattr(law.support, "lower_bound", -jnp.inf)
    highest = getattr(law.support, "upper_bound", jnp.inf)
    steps = jnp.floor(value) if law.support.is_discrete else value
    if isinstance(law.support, type(constraints.boolean)):
        return jnp.where(value < 0, 0.0, jnp.where(value < 1, 1 - law.mean, 1.0))
    return jnp.where(value < lowest, 0.0, law.cdf(jnp.clip(steps, lowest, highest)))
