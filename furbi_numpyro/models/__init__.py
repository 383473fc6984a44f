"""Ready models: one call from data to a posterior, for someone who writes no model."""

from furbi_numpyro.models.fits import fit_groups, fit_incomplete
from furbi_numpyro.models.table import fit_table

__all__ = ["fit_groups", "fit_incomplete", "fit_table"]
