"""One call of `furbi.sample`, with its arguments checked and turned into arrays."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from furbi_numpyro import inputs
from furbi_numpyro.atoms.base import AtomLaw
from furbi_numpyro.atoms.likelihoods import Likelihood, NormalKernel
from furbi_numpyro.atoms.rows import Rows
from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.prior import NFuRBI

Form = Literal["mixture", "latent", "direct"]


class Site(NamedTuple):
    """A FuRBI site. Concrete rows stay in NumPy and in float64, so that the checks see what the user gave."""

    name: str
    prior: NFuRBI
    base: AtomLaw
    likelihood: Likelihood | None
    group: Int[Array, " rows"]
    obs: Shaped[Array, "rows *columns"] | None
    observed: Bool[Array, " rows"] | None = None

    @property
    def form(self) -> Form:
        if self.likelihood is not None:
            return "mixture"
        return "latent" if self.obs is None else "direct"

    @property
    def columns(self) -> int | None:
        return _columns(self.likelihood, self.obs)

    def rows(self, most_missing: int | None = None) -> Rows:
        assert self.likelihood is not None and self.obs is not None
        group, obs = jnp.asarray(self.group), jnp.asarray(self.obs)
        if not isinstance(self.likelihood, NormalKernel):
            return Rows(self.likelihood, obs, group, self.observed)
        obs = as_floats(obs)
        if self.observed is not None:
            obs = jnp.where(self.observed.reshape(-1, *[1] * (obs.ndim - 1)), obs, jnp.nan)
        return Rows(self.likelihood, obs, group, None, most_missing)


def group_codes(prior: NFuRBI, group: Any) -> Int[Array, " rows"]:
    """Traced codes cannot be refused; `fit` and the kernels check them before they trace, and report -1 afterwards."""
    if not is_traced(group):
        return inputs.encode_groups(group, prior.groups)  # type: ignore[return-value]
    group = jnp.asarray(group)
    group = group[:, 0] if group.shape[1:] == (1,) else group
    if group.ndim != 1:
        raise ValueError(f"`group` must have one entry for each row, but it has shape {group.shape}.")
    if isinstance(prior.groups, int):
        return group.astype(jnp.int32)
    matches = group[:, None] == jnp.asarray(prior.groups)
    return jnp.where(matches.any(1), matches.argmax(1), -1).astype(jnp.int32)


def make_site(name: str, prior: NFuRBI, likelihood: Likelihood | None, group: Array, obs: Any) -> Site:
    if obs is not None:
        obs = _as_rows(obs)
        inputs.require_same_length(obs=obs, group=group)
        if obs.shape[1:] == (1,) and _takes_scalars(prior, likelihood, group):
            obs = obs[:, 0]
    site = Site(name, prior, prior._atom_law(_columns(likelihood, obs)), likelihood, group, obs)
    if isinstance(likelihood, NormalKernel):
        _check_normal(site, likelihood)
    elif site.form == "direct" and obs.shape[1:] != site.base.shape[1:]:
        raise ValueError(f"Site {name!r}: a row of `obs` has shape {obs.shape[1:]}, but an atom {site.base.shape[1:]}.")
    return site


def _as_rows(obs: Any) -> Array:
    if is_traced(obs):
        return jnp.asarray(obs)
    rows = inputs.as_rows(obs, "obs")
    too_large = rows.dtype.kind == "i" and np.abs(rows).max() > np.iinfo(jnp.result_type(int)).max
    return rows.astype(float) if too_large else rows  # type: ignore[return-value]


def _columns(likelihood: Likelihood | None, obs: Array | None) -> int | None:
    return obs.shape[1] if isinstance(likelihood, NormalKernel) and obs is not None and obs.ndim == 2 else None


def _takes_scalars(prior: NFuRBI, likelihood: Likelihood | None, group: Array) -> bool:
    base = prior._atom_law()
    if likelihood is None or isinstance(likelihood, NormalKernel):
        return len(base.shape) == 1 + base.has_covariance
    shapes = []
    jax.eval_shape(lambda: shapes.append(likelihood(jnp.ones(group.shape + base.shape[1:])).shape()))
    return len(shapes[0]) == 1


def _check_normal(site: Site, likelihood: NormalKernel) -> None:
    where, base = f"Site {site.name!r}", site.base
    if likelihood.scale is None and not base.has_covariance:
        raise ValueError(
            f"{where}: NormalKernel() takes its variance from the atom, but this base has none. Give it a `scale`, or "
            "use NormalInverseGammaBase or NormalInverseWishartBase."
        )
    if likelihood.scale is not None and base.has_covariance:
        raise ValueError(f"{where}: the base's atoms carry their own variance, so NormalKernel takes no `scale`.")
    shape = site.group.shape + (base.shape[1:-1] if base.has_covariance else base.shape[1:])
    if site.obs is not None and site.obs.shape != shape:
        raise ValueError(
            f"{where}: `obs` has shape {site.obs.shape}, but the base gives rows of shape {shape}. NormalBase is for "
            "one column; MultivariateNormalBase, NormalInverseGammaBase and NormalInverseWishartBase take several."
        )
    given = () if likelihood.scale is None else likelihood.scale.shape
    if len(given) > len(shape) or any(a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"{where}: `scale` has shape {given}, which does not fit rows of shape {shape}. For a scale by group, "
            "pass scale[group]."
        )
