"""Fitting a ready model with its rows padded to one of a few sizes, so that other data can use the same program.

The added rows are masked. Rows of a group are exchangeable and a masked one has no likelihood, so the posterior of all
else is what it would be without them. They are left out of the counts of clusters, and cut from the draws.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from furbi_numpyro.infer.fit import sample_draws
from furbi_numpyro.internals.disk_cache import keeping_programs
from furbi_numpyro.models.options import with_defaults
from furbi_numpyro.posterior.checks.verdicts import judged
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.plates import AnyDraws
from furbi_numpyro.posterior.posterior import Posterior
from furbi_numpyro.posterior.wording import fitting_ready_model

# Fewer rows than this are not padded, since the added ones would be too large a share.
FEWEST_PADDED = 16
# More rows than this are not padded, since their sweeps cost more than compiling does.
MOST_PADDED = 16_384


def padded_size(num_rows: int) -> int:
    """Rounds up to 4, 5, 6 or 7 times a power of two, which adds less than a quarter."""
    if not FEWEST_PADDED <= num_rows <= MOST_PADDED:
        return num_rows
    step = 2 ** (num_rows.bit_length() - 3)
    return -(-num_rows // step) * step


def fit_padded(
    model: Callable[..., None],
    rows: Float[np.ndarray, "rows columns"],
    group: Int[np.ndarray, " rows"],
    *others: Any,
    for_user: Callable[[Draws], Draws],
    **options: Any,
) -> Posterior:
    """Fits a model whose last argument masks rows. The compiled programs are kept on disk.

    `for_user` puts the draws in the user's terms.
    """
    num_rows = len(rows)
    size = padded_size(num_rows)
    if options.get("site") not in (None, "y"):
        raise ValueError("`site` chooses among the sites of a model of your own. Leave it out here.")
    # Each group gets its share of the added rows, since a small one would mix slowly under many.
    source = np.r_[:num_rows, np.linspace(0, num_rows, size - num_rows, endpoint=False).astype(int)]
    args = (rows[source], group[source], *others, np.arange(size) < num_rows)

    def without_added_rows(sampled: AnyDraws) -> Draws:
        draws = sampled.single()
        labels = None if draws.measure.labels is None else draws.measure.labels[..., :num_rows]
        return for_user(replace(draws, measure=replace(draws.measure, labels=labels), rows=draws.rows.first(num_rows)))

    with keeping_programs(), fitting_ready_model():
        return Posterior(judged(sample_draws(model, args, {}, with_defaults(options), without_added_rows)))
