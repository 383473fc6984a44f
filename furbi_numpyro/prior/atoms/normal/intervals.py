"""Normal rows that are known only to lie in intervals.

The Gibbs kernels carry a latent value within each interval, and treat it as observed in all their other updates (Albert
and Chib 1993; Kottas, Müller and Quintana 2005). Everything else uses the intervals' probability.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from furbi_numpyro import inputs
from furbi_numpyro.inputs.messages import describe_position
from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.boxes import Bounds, gibbs_within_boxes, lattice, simulate_boxes, truncated_normal
from furbi_numpyro.numerics.gaussian import precision_of
from furbi_numpyro.numerics.parameters import Part, as_floats
from furbi_numpyro.numerics.passes import map_rows
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.likelihood import Atoms, Likelihood, Obs, Rows, Values, of_groups, of_rows

# Under a full covariance, so many points estimate a row's probability under one atom.
NUM_PARTICLES = 8
# Gradient methods see the same points throughout, so their error does not average out over the draws.
FIXED_PARTICLES = 64


class Intervals(Part):
    """Rows that are known only to lie between bounds, as when they are censored or rounded. Give it as `obs`.

    The likelihood must be a `NormalKernel` or a `LinearKernel`, and the bounds must not depend on latent sites:
    covariates go in its `offset` or `design`. The Gibbs kernels are exact.
    Where a row has several intervals under a full covariance, NUTS, SVI and the densities of `Posterior`
    estimate its probability by simulation.

    Args:
        lower: Each entry's lower bound, in any container that `obs` may be; minus infinity or NaN if it has none.
        upper: Its upper bound, likewise. Equal bounds give an exact value, and none at all a missing entry.

    Example:
        ```python
        rounded = furbi.Intervals(np.floor(y), np.floor(y) + 1)
        ```
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = (
            x if is_traced(x) else inputs.as_rows(x, name, allow_infinite=True).astype(float)
            for x, name in ((lower, "lower"), (upper, "upper"))
        )
        if self.lower.shape != self.upper.shape:
            raise ValueError(f"Intervals: `lower` has shape {self.lower.shape}, but `upper` {self.upper.shape}.")
        if is_traced(lower, upper):
            return
        if (empty := np.argwhere((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf))).size:
            low = self.lower[tuple(empty[0])]
            high = self.upper[tuple(empty[0])]
            raise ValueError(f"Intervals: no number lies from {low} to {high}, at {describe_position(empty[0])}.")

    @property
    def bounds(self) -> Bounds:
        xp: Any = jnp if is_traced(self.lower, self.upper) else np
        ends = (self.lower, -np.inf), (self.upper, np.inf)
        return xp.stack([xp.where(xp.isnan(x), end, x) for x, end in ends], -1)


def points_within(bounds: Any) -> Any:
    """Returns a typical point of each interval, from which chains start, and NaN for a missing entry."""
    xp: Any = jnp if is_traced(bounds) else np
    finite = xp.isfinite(bounds)
    ends = xp.where(finite, bounds, 0.0)
    count = xp.maximum(finite.sum((0, -1)), 1)
    gaps = xp.where(finite, ends - (ends.sum((0, -1)) / count)[..., None], 0.0)
    deviation = xp.sqrt((gaps**2).sum((0, -1)) / count)
    # A half-line's point lies as far from its end as the mean of a half-normal does.
    reach = 0.8 * xp.where(deviation > 1e-3 * xp.abs(ends).max((0, -1)), deviation, 1.0)
    lower = ends[..., 0]
    upper = ends[..., 1]
    low = finite[..., 0]
    high = finite[..., 1]
    one_sided = xp.where(low, lower + reach, xp.where(high, upper - reach, np.nan))
    return xp.where(low & high, lower + (upper - lower) / 2, one_sided)


def moments_of_components(likelihood: Likelihood, atoms: Atoms) -> tuple[Array, Array]:
    """Returns the means and covariances of atoms that carry those, with the groups of one atom after one another."""
    moments = likelihood.normal_moments(atoms.reshape(-1, *atoms.shape[2:]))
    assert moments is not None
    return moments


def component_of(atoms: Atoms, labels: Int[Array, "*batch #rows"], group: Int[Array, " rows"]) -> Array:
    """Numbers each row's place in `moments_of_components`."""
    return labels * atoms.shape[1] + group * (atoms.shape[1] > 1)


def log_marginals(likelihood: Likelihood, values: Values, bounds: Bounds) -> Float[Array, "rows *columns"]:
    """Returns each entry's own log probability or density, under an atom for each row."""
    return _by_entry(likelihood, values, bounds, 0.5)[1]


def log_probs_within(
    likelihood: Likelihood, atoms: Atoms, bounds: Bounds, group: Int[Array, " rows"], stream: RandomStream | None
) -> Float[Array, "atoms rows"]:
    """Evaluates every row under every atom. With a stream, the probabilities are estimated without bias."""
    if likelihood.block_width(atoms) == 1:
        by_entry = jax.vmap(lambda atom: log_marginals(likelihood, of_groups(atom, group), bounds))(atoms)
        return by_entry.reshape(len(atoms), len(bounds), -1).sum(2)
    likelihood, offset = likelihood.split_offset()
    bounds = bounds if offset is None else bounds - jnp.asarray(offset)[..., None]
    size = FIXED_PARTICLES if stream is None else NUM_PARTICLES
    shape = (bounds.shape[1], 1, 1)
    uniforms = lattice(size, jnp.full(shape, 0.5 / size) if stream is None else stream.uniform(shape))
    component = component_of(atoms, jnp.arange(len(atoms))[:, None], group)
    log_weights, _ = simulate_boxes(*moments_of_components(likelihood, atoms), component, bounds, uniforms)
    return jax.nn.logsumexp(log_weights, 0) - np.log(size)


def redraw_within(stream: RandomStream, rows: Rows, atoms: Atoms, labels: Int[Array, " rows"], bounds: Bounds) -> Obs:
    """Leaves `p(latent values | intervals, exact entries, atoms, labels)` invariant.

    Under a full covariance the missing entries must have been drawn, unless a row has no other.
    """
    if rows.likelihood.block_width(atoms) == 1:
        new = _by_entry(rows.likelihood, of_rows(atoms, labels, rows.group), bounds, stream.uniform(rows.obs.shape))[0]
    else:
        means, covariances = moments_of_components(rows.likelihood, atoms)
        precisions = precision_of(covariances)

        def of_chunk(chunk: tuple[Array, Array, Array, Array]) -> Array:
            component, obs, bounds, uniforms = chunk
            return gibbs_within_boxes(means[component], precisions, component, obs, bounds, uniforms.T)

        given = component_of(atoms, labels, rows.group), rows.obs, bounds, stream.uniform(rows.obs.shape)
        new = map_rows(of_chunk, given, bounds.shape[1])
    return jnp.where(jnp.isnan(rows.obs), jnp.nan, new)


def _by_entry(likelihood: Likelihood, values: Values, bounds: Bounds, uniform: Array | float) -> tuple[Array, Array]:
    """Draws each entry within its interval from its own marginal law, and returns that law's log probability too."""
    moments = likelihood.normal_moments(values)
    assert moments is not None
    mean, variance = moments
    lower = bounds[..., 0]
    upper = bounds[..., 1]
    deviation = jnp.sqrt(variance if variance.ndim == mean.ndim else jnp.diagonal(variance, 0, -2, -1))
    standard, log_mass = truncated_normal(mean, deviation, lower, upper, uniform)
    return jnp.clip(mean + deviation * standard, lower, upper), log_mass


class WithinIntervals(Likelihood):
    """A normal likelihood that scores given intervals in place of the rows, for `furbi.sample` with no handler."""

    def __init__(self, normal: Likelihood, bounds: Bounds) -> None:
        self.normal = normal
        self.bounds = as_floats(bounds)

    def __call__(self, atom: Values) -> dist.Distribution:
        return self.normal(atom)

    def normal_moments(self, values: Values) -> tuple[Float[Array, "rows *columns"], Float[Array, "rows ..."]] | None:
        return self.normal.normal_moments(values)

    def of_points(self) -> Likelihood:
        return self.normal

    def uncensored(self) -> Likelihood:
        return self.normal

    def log_probs(
        self, atoms: Atoms, obs: Obs, group: Int[Array, " rows"], most_missing: int | None = None
    ) -> Float[Array, "atoms rows"]:
        return log_probs_within(self.normal, atoms, self.bounds, group, None)
