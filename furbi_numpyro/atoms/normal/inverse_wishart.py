"""The base whose atoms have a mean vector and a full covariance matrix."""

from jaxtyping import ArrayLike

from furbi_numpyro.atoms.base import Base
from furbi_numpyro.atoms.checks import broadcast, require_corr, require_covariance
from furbi_numpyro.atoms.coupling import Coupling
from furbi_numpyro.atoms.normal.unknown_covariance import NormalInverseWishartAtoms
from furbi_numpyro.numerics.parameters import require, require_finite, require_positive


class NormalInverseWishartBase(Base):
    """For each group a covariance `V ~ InverseWishart(df, scale)` and a mean vector `N(loc, V / kappa)`.

    `atom[..., 0]` is the mean and `atom[..., 1:]` the covariance.

    Args:
        loc: The centre of the means: a scalar, one for each column, or groups by columns.
        kappa: How many rows the prior of a mean is worth; a scalar or one for each group.
        df: The degrees of freedom, above the number of columns less one; a scalar or one for each group.
        scale: The scale matrix, or one for each group. The mean of `V` is `scale / (df - columns - 1)`.
        corr: The correlation, between groups, of each entry of the means once the Cholesky factor of `V` has
            standardised them. A scalar for every pair or a matrix; it may be singular.

    Example:
        ```python
        base = furbi.NormalInverseWishartBase(0.0, kappa=0.1, df=5.0, scale=np.eye(3), corr=0.5)
        ```
    """

    def __init__(
        self, loc: ArrayLike, kappa: ArrayLike, df: ArrayLike, scale: ArrayLike, corr: ArrayLike = 0.0
    ) -> None:
        owner = "NormalInverseWishartBase"
        self.loc = require_finite(owner, "loc", loc)
        self.kappa = require_positive(owner, "kappa", kappa)
        self.scale = require_covariance(owner, "scale", scale)
        least = self.scale.shape[-1] - 1
        self.df = require(owner, "df", df, lambda x: x > least, f"above {least}, the number of columns less one")
        self.corr = require_corr(owner, corr)

    def bind(self, num_groups: int | None, columns: int | None) -> NormalInverseWishartAtoms:
        owner = "NormalInverseWishartBase"
        size = num_groups or 1
        width = self.scale.shape[-1]
        parameters = (
            broadcast(owner, "loc", self.loc, (size, width), "groups by columns"),
            broadcast(owner, "kappa", self.kappa, (size,), "the groups"),
            broadcast(owner, "df", self.df, (size,), "the groups"),
            broadcast(owner, "scale", self.scale, (size, width, width), "groups by columns by columns"),
        )
        loc, kappa, df, scale = (x[:, None] for x in parameters)
        coupling = Coupling.of(owner, self.corr, num_groups)
        return NormalInverseWishartAtoms(loc, kappa, df, scale, coupling, (size, width, width + 1))
