"""Atoms that all groups share, and NumPyro distributions as bases."""

import jax.numpy as jnp
import numpyro.distributions as dist

from furbi_numpyro.atoms.base import AtomLaw, Base
from furbi_numpyro.atoms.distribution import DistributionAtoms, require_continuous
from furbi_numpyro.atoms.normal.known_variance import MultivariateNormalBase, NormalBase


class SharedBase(Base):
    """One draw that every group sees, so that a hyper-tie is a tie.

    Args:
        base: A continuous NumPyro distribution, or another base, whose `corr` then plays no part.

    Example:
        ```python
        common = furbi.SharedBase(dist.Normal(0.0, 2.0))
        ```
    """

    def __init__(self, base: Base | dist.Distribution) -> None:
        self.base = as_base("SharedBase", base)

    def bind(self, num_groups: int | None, columns: int | None) -> AtomLaw:
        return self.base.bind(None, columns)


class _DistributionBase(Base):
    """A normal distribution is given to the normal bases, which the samplers can integrate out."""

    def __init__(self, law: dist.Distribution) -> None:
        self.law = law

    def bind(self, num_groups: int | None, columns: int | None) -> AtomLaw:
        shape = self.law.shape()
        inner = self.law
        if num_groups is not None and shape[:1] != (num_groups,):
            raise ValueError(
                f"NFuRBI: the first axis of `base` must be the {num_groups} groups, but it has shape {shape}. "
                "For one draw that all groups see, use SharedBase(base)."
            )
        while isinstance(inner, dist.Independent | dist.ExpandedDistribution):
            inner = inner.base_dist
        if type(inner) is dist.Normal and len(shape) == (num_groups is not None):
            return NormalBase(inner.loc, inner.scale).bind(num_groups, columns)
        if type(inner) in (dist.Normal, dist.MultivariateNormal) and len(shape) == 1:
            diagonal = type(inner) is dist.Normal
            covariance = jnp.eye(shape[0]) * inner.scale**2 if diagonal else inner.covariance_matrix
            if num_groups is None:
                return MultivariateNormalBase(inner.loc, covariance).bind(None, columns)
            scale = jnp.sqrt(jnp.diag(covariance))
            return NormalBase(inner.loc, scale, covariance / scale / scale[:, None]).bind(num_groups, columns)
        return DistributionAtoms(self.law, num_groups is None)


def as_base(owner: str, base: Base | dist.Distribution) -> Base:
    if isinstance(base, Base):
        return base
    if not isinstance(base, dist.Distribution):
        raise ValueError(f"{owner}: `base` must be a base such as NormalBase, or a NumPyro distribution; got {base!r}.")
    require_continuous(owner, "base", base)
    return _DistributionBase(base)
