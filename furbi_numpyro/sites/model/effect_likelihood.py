"""The likelihood of a random effect: the rest of the model's log density, shared out among the site's rows."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from furbi_numpyro.internals.dependence import Span, unit_dependence
from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics.passes import sum_batches_by
from furbi_numpyro.numerics.special import Terms

Downstream = Callable[[Float[Array, "*rows_atom"]], Terms]


class EffectLikelihood:
    """Gives each row's log likelihood as the sum of the terms that depend on its value, of which there may be many.

    Args:
        num_axes: How many of the first axes of the values are those of the rows, which under a plate is two.
    """

    def __init__(self, downstream: Downstream, values: Float[Array, "*rows_atom"], num_axes: int = 1) -> None:
        self.downstream = downstream
        self.shape = values.shape[:num_axes]
        in_a_row = values.reshape(-1, *values.shape[num_axes:])
        spans = unit_dependence(lambda in_a_row: downstream(in_a_row.reshape(values.shape)), in_a_row)
        self.spans: dict[str, Span] = {name: span for name, span in spans.items() if span is not None}

    def __call__(self, values: Float[Array, "*rows_atom"]) -> Float[Array, "*rows"]:
        # XLA would otherwise compute a row's value anew for each term that uses it.
        terms = self.downstream(materialize(values))
        total = jnp.zeros(math.prod(self.shape))
        for name, span in self.spans.items():
            depends = span.first <= span.last
            term = jnp.where(depends, terms[name], 0.0)
            row = span.last * depends
            total += sum_batches_by(term.ravel(), row.ravel(), len(total))
        return total.reshape(self.shape)

    @property
    def is_separable(self) -> Bool[Array, ""]:
        """Whether every term depends on one row at most."""
        return jnp.all(jnp.array([(span.first >= span.last).all() for span in self.spans.values()], bool))

    def shared_term(self) -> tuple[str, int, int] | None:
        """Finds a site that has a term which may depend on two rows, and those rows. The data must be concrete."""
        for name, span in self.spans.items():
            first = np.ravel(span.first)
            last = np.ravel(span.last)
            if (shared := np.flatnonzero(first < last)).size:
                return name, int(first[shared[0]]), int(last[shared[0]])
        return None
