"""The likelihood of a random effect: the rest of the model's log density, shared out among the site's rows."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from furbi_numpyro.internals.dependence import Span, unit_dependence
from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics.passes import sum_batches_by
from furbi_numpyro.numerics.special import Terms

Downstream = Callable[[Float[Array, "rows *atom"]], Terms]


class EffectLikelihood:
    """Gives each row's log likelihood as the sum of the terms that depend on its value, of which there may be many."""

    def __init__(self, downstream: Downstream, values: Float[Array, "rows *atom"]) -> None:
        self.downstream = downstream
        self.num_rows = len(values)
        spans = unit_dependence(downstream, values)
        self.spans: dict[str, Span] = {name: span for name, span in spans.items() if span is not None}

    def __call__(self, values: Float[Array, "rows *atom"]) -> Float[Array, " rows"]:
        # XLA would otherwise compute a row's value anew for each term that uses it.
        terms = self.downstream(materialize(values))
        total = jnp.zeros(self.num_rows)
        for name, span in self.spans.items():
            depends = span.first <= span.last
            term = jnp.where(depends, terms[name], 0.0)
            row = span.last * depends
            total += sum_batches_by(term.ravel(), row.ravel(), self.num_rows)
        return total

    @property
    def is_separable(self) -> Bool[Array, ""]:
        """Whether every term depends on one row at most."""
        return jnp.all(jnp.array([(span.first >= span.last).all() for span in self.spans.values()], bool))

    def require_separable(self, site: str) -> None:
        """Raises if some term depends on two rows. The data must be concrete."""
        for name, span in self.spans.items():
            first = np.ravel(span.first)
            last = np.ravel(span.last)
            if (coupled := np.flatnonzero(first < last)).size:
                raise ValueError(
                    f"Site {site!r}: one term of {name!r} may depend on the values of both row {first[coupled[0]]} and "
                    f"row {last[coupled[0]]}, so the rows' labels cannot be drawn apart. Each observation may use one "
                    "row's value, as in effect[school]. Sums or means over rows, a summed numpyro.factor, and loops "
                    "(scan, while, cond) over the values cannot be handled."
                )
