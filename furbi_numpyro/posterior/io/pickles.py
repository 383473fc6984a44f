"""Opens the pickles of versions 0.1 and 0.2, such as a fitted estimator that joblib stored.

A pickle finds a class by the name of its module, and fills in the attributes that the class had then.
"""

import sys

from furbi_numpyro.posterior import draws
from furbi_numpyro.posterior.checks import diagnostics, scores
from furbi_numpyro.posterior.encodings.affine import Affine
from furbi_numpyro.posterior.io.fields import from_fields
from furbi_numpyro.posterior.partitions import clusters
from furbi_numpyro.posterior.plates import AnyDraws
from furbi_numpyro.posterior.predictive import imputed

# Each of these modules has a record that users are handed, and had this name in `posterior` in those versions.
for _name, _module in dict(clusters=clusters, diagnostics=diagnostics, imputation=imputed, scores=scores).items():
    sys.modules[f"furbi_numpyro.posterior.{_name}"] = _module
# The layout of a table was private to its module.
vars(imputed)["_Layout"] = imputed.Layout
# The affine encoding has the attributes of the class `Units` of those versions.
vars(draws)["Units"] = Affine


def migrated(unpickled: AnyDraws) -> AnyDraws:
    """Returns draws that have today's parts, in place of the flat fields that an old pickle gives them."""
    return from_fields(vars(unpickled)) if "log_weights" in vars(unpickled) else unpickled
