"""The base whose atoms have a mean and a variance for each column."""

from jaxtyping import ArrayLike

from furbi_numpyro.atoms.base import Base
from furbi_numpyro.atoms.checks import broadcast, require_corr
from furbi_numpyro.atoms.coupling import Coupling
from furbi_numpyro.atoms.normal.unknown_covariance import NormalInverseWishartAtoms
from furbi_numpyro.numerics.parameters import require_finite, require_positive


class NormalInverseGammaBase(Base):
    """For each group a variance `v ~ InverseGamma(concentration, rate)` and a mean `N(loc, v / kappa)`.

    `atom[..., 0]` is the mean and `atom[..., 1]` the variance. With vector rows each column has its own pair.

    The first four arguments are scalars or one for each group; with vector rows they are scalars, one for each column,
    or groups by columns. Prior draws see no rows, so give one of them two axes to draw vectors.

    Args:
        loc: The centre of the means.
        kappa: How many rows the prior of a mean is worth.
        concentration: The shape of the variances' law.
        rate: Its scale.
        corr: The correlation of the standardised means of every pair of groups, or a matrix. It may be singular.

    Example:
        ```python
        base = furbi.NormalInverseGammaBase(0.0, kappa=0.1, concentration=2.0, rate=1.0, corr=0.5)
        ```
    """

    def __init__(
        self, loc: ArrayLike, kappa: ArrayLike, concentration: ArrayLike, rate: ArrayLike, corr: ArrayLike = 0.0
    ) -> None:
        owner = "NormalInverseGammaBase"
        self.loc = require_finite(owner, "loc", loc)
        self.kappa = require_positive(owner, "kappa", kappa)
        self.concentration = require_positive(owner, "concentration", concentration)
        self.rate = require_positive(owner, "rate", rate)
        self.corr = require_corr(owner, corr)

    def bind(self, num_groups: int | None, columns: int | None) -> NormalInverseWishartAtoms:
        owner = "NormalInverseGammaBase"
        size = num_groups or 1
        given = {name: getattr(self, name) for name in ("loc", "kappa", "concentration", "rate")}
        lengths = [x.shape[-1] for x in given.values() if x.ndim > 1 or (x.ndim == 1 and len(x) not in (1, size))]
        columns = columns or max(lengths, default=None)
        shape, meaning = ((size,), "the groups") if columns is None else ((size, columns), "groups by columns")
        loc, kappa, concentration, rate = (
            broadcast(owner, name, value, shape, meaning).reshape(size, -1) for name, value in given.items()
        )
        coupling = Coupling.of(owner, self.corr, num_groups)
        return NormalInverseWishartAtoms(
            loc[..., None], kappa, 2 * concentration, 2 * rate[..., None, None], coupling, (*shape, 2)
        )
