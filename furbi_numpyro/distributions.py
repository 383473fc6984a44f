"""The NumPyro distributions of which `furbi.sample` is made when no Gibbs kernel takes it over."""

from furbi_numpyro.prior.atoms.mixed_columns import Columns
from furbi_numpyro.prior.weights.series import FergusonKlass
from furbi_numpyro.prior.weights.sticks import StickBreaking
from furbi_numpyro.sites.measure_laws import Atoms, DiscreteMeasure, Mixture

__all__ = ["Atoms", "Columns", "DiscreteMeasure", "FergusonKlass", "Mixture", "StickBreaking"]
