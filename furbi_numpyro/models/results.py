"""From the draws of a ready model to a posterior that answers in the user's terms."""

from dataclasses import replace

from furbi_numpyro.infer.fit import judged
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.encodings.encoding import Encoding
from furbi_numpyro.posterior.posterior import Posterior
from furbi_numpyro.posterior.rows import FittedRows


def posterior_of(draws: Draws, encoding: Encoding, rows: FittedRows) -> Posterior:
    """Gives the draws the user's rows and their encoding, in place of the rows that the sampler saw."""
    # The model may have had room for more groups than there are.
    measure = replace(draws.measure, log_weights=draws.measure.log_weights[:, :, : len(rows.group_labels)])
    draws = judged(replace(draws, measure=measure, rows=rows, encoding=encoding))
    # A Cholesky factor is only the sampler's way to its matrix, so it is judged but not reported.
    samples = {name: values for name, values in draws.sites.samples.items() if not name.endswith("_factor")}
    return Posterior(replace(draws, sites=replace(draws.sites, samples=samples, replay=None)))
