"""From the draws of a ready model to those that answer in the user's terms."""

from dataclasses import replace

from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.encodings.encoding import Encoding
from furbi_numpyro.posterior.rows import FittedRows


def in_users_terms(draws: Draws, encoding: Encoding, rows: FittedRows) -> Draws:
    """Gives the draws the user's rows and their encoding, in place of the rows that the sampler saw."""
    # The model may have had room for more groups than there are.
    used = slice(len(rows.group_labels))
    measure = replace(
        draws.measure, log_weights=draws.measure.log_weights[:, :, used], atoms=draws.measure.atoms[:, :, :, used]
    )
    # A Cholesky factor is only the sampler's way to its matrix.
    samples = {name: values for name, values in draws.sites.samples.items() if not name.endswith("_factor")}
    sites = replace(draws.sites, samples=samples, replay=None, signature=None)
    return replace(draws, measure=measure, rows=rows, sites=sites, encoding=encoding)
