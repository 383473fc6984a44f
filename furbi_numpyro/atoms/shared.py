"""Atoms that all groups share, and NumPyro distributions as bases."""

from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpyro.distributions as dist

from furbi_numpyro.atoms.base import AtomLaw, Base
from furbi_numpyro.atoms.distribution import DistributionAtoms, require_continuous
from furbi_numpyro.atoms.named import NamedBase
from furbi_numpyro.atoms.normal.known_variance import MultivariateNormalBase, NormalBase

BaseLike: TypeAlias = Base | dist.Distribution | Mapping[str, Base | dist.Distribution]


class SharedBase(Base):
    """One draw that every group sees, so that a hyper-tie is a tie.

    Args:
        base: A continuous NumPyro distribution, or another base or a dict of them, whose `corr` then plays no part.

    Example:
        ```python
        common = furbi.SharedBase(dist.Normal(0.0, 2.0))
        ```
    """

    def __init__(self, base: BaseLike) -> None:
        self.base = as_base("SharedBase", base)

    @property
    def has_names(self) -> bool:  # type: ignore[override]
        return self.base.has_names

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


def as_base(owner: str, base: BaseLike) -> Base:
    """Reads a base, a NumPyro distribution, or a dict of either."""
    if isinstance(base, Base):
        return base
    if isinstance(base, Mapping):
        if not base or not all(isinstance(name, str) for name in base):
            raise ValueError(f"{owner}: a dict of bases needs at least one, and names that are text; got {list(base)}.")
        parts = {name: as_base(f"{owner}, part {name!r}", part) for name, part in base.items()}
        if nested := [name for name, part in parts.items() if part.has_names]:
            raise ValueError(f"{owner}: the part {nested[0]!r} is itself a dict of bases. Put all the names in one.")
        return NamedBase(parts)
    if not isinstance(base, dist.Distribution):
        raise ValueError(f"{owner}: `base` must be a base such as NormalBase, or a NumPyro distribution; got {base!r}.")
    require_continuous(owner, "base", base)
    return _DistributionBase(base)
