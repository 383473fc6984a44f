"""The one place where users' data enters: any container in, checked NumPy arrays out.

Every refusal is a `ValueError` that names the argument, the first bad row or column, and the remedy. Rows are named by
position, counting from 0, whatever index a frame has.
"""

from furbi_numpyro.inputs.containers import column_names
from furbi_numpyro.inputs.groups import discover_groups, encode_groups, missing_patterns
from furbi_numpyro.inputs.limits import float32_resolves, require_memory
from furbi_numpyro.inputs.messages import warn
from furbi_numpyro.inputs.rows import as_rows, require_counts, require_observed_columns, require_same_length

__all__ = [
    "as_rows",
    "column_names",
    "discover_groups",
    "encode_groups",
    "float32_resolves",
    "missing_patterns",
    "require_counts",
    "require_memory",
    "require_observed_columns",
    "require_same_length",
    "warn",
]
