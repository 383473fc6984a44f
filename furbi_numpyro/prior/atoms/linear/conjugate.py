"""Clusters of regressions, with their coefficients integrated out.

Group g's coefficients are `loc_g + s_g factor_g (root z)_g`, where `z` is standard normal, `root` correlates the
groups, and `s_g` is the deviation of that group's errors. Given the deviations, `z` has a normal posterior. Its mode is
found first, and the squares are summed there, so that no evidence is a small difference of large terms.

The deviations integrate out too for one group. Correlated coefficients tie the groups' deviations together, and each
group's own inverse gamma posterior then serves as the proposal of a Metropolis step, as in `unknown_covariance.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.gaussian import masked_log_density, masked_student_log_density
from furbi_numpyro.numerics.passes import standardize
from furbi_numpyro.numerics.special import Terms, gammaln
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import Clusters, Conjugate
from furbi_numpyro.prior.atoms.likelihood import Atoms, Rows, of_groups
from furbi_numpyro.prior.atoms.linear.regression_base import RegressionAtoms
from furbi_numpyro.prior.atoms.linear.sums import (
    Coefficients,
    Products,
    graded_factor,
    orthogonal_basis,
    products_by_atom,
    times,
)
from furbi_numpyro.prior.atoms.normal.known_variance import NormalAtoms
from furbi_numpyro.prior.atoms.normal.wishart import draw_log_precision

ByBlock = Float[Array, "atoms groups"]

# About this many groups' variances are proposed together in one Metropolis step; more would rarely be accepted.
GROUPS_PER_STEP = 3


class _Fit(NamedTuple):
    """The posterior of some clusters' coefficients, given the deviations of their errors.

    Attributes:
        squares: The least value of `z'z` plus the rows' standardised sum of squares.
        factor: The Cholesky factor of the precision of `z`.
    """

    mode: Coefficients
    squares: Float[Array, "*batch"]
    factor: Float[Array, "*batch n n"]

    @property
    def log_evidence(self) -> Float[Array, "*batch"]:
        """The log density of the standardised rows, up to a constant for each row."""
        return -0.5 * self.squares - linalg.half_log_det(self.factor)


class _Regressions(Conjugate):
    """What the two pairs share. The statistics and the fits are in the coordinates of a `Basis`.

    Attributes:
        unit: The law of the coefficients under errors of variance one.
        loc: Its centre in those coordinates, as `factor` is its factor there.
        design: The rows' covariates. Like the `response`, they are divided by the errors' deviation if it is known.
    """

    # A regression from the base rarely passes near a row.
    needs_splits = True
    # Lines that cross share the rows near their crossing.
    overlap = 1.0

    def __init__(
        self,
        base: NormalAtoms | RegressionAtoms,
        rows: Rows,
        unit: NormalAtoms,
        design: Float[Array, "rows coefficients"],
        response: Float[Array, " rows"],
    ) -> None:
        super().__init__(base, rows)
        self.unit = unit
        self.basis = orthogonal_basis(design, ~jnp.isnan(response))
        self.loc = times(self.basis.forward, jnp.asarray(unit.loc))
        self.factor = graded_factor(self.basis, unit.factor)
        self.design = linalg.matmul(design, self.basis.backward)
        self.response = response

    def summarize(self, labels: Int[Array, " rows"], centres: Atoms) -> Products:
        centre = times(self.basis.forward, centres[..., : self.design.shape[1]])
        return products_by_atom(self.design, self.response, labels, self.rows.group, centre)

    def combine(self, first: Products, second: Products) -> Products:
        return first.combine(second)

    def features(self, statistics: Products) -> Float[Array, "rows features"]:
        fitted = (self.design * of_groups(self._apart(statistics).mode, self.rows.group)).sum(1)
        return jnp.nan_to_num(standardize(jnp.column_stack([self.design, self.response - fitted])))

    def _alone(self) -> tuple[Float[Array, "rows 1"], Float[Array, "rows 1 1"]]:
        """Returns the mean and the variance of each `response` on an atom of its own, under errors of variance one."""
        loc, factor = of_groups((self.loc, self.factor), self.rows.group)
        variance = 1 + (times(factor.mT, self.design) ** 2).sum(1)
        return (self.design * loc).sum(1)[:, None], variance[:, None, None]

    def _together(self, sums: Products, deviation: Float[Array, "*#blocks"]) -> _Fit:
        """Fits each atom's coefficients in all the groups."""
        loading = self._loading()
        # Under a vague prior, one group's rows pin a combination of all of `z`, and its precision is nearly singular.
        measured = linalg.matmul(linalg.semidefinite_root(sums.gram).mT, loading)
        batch, size = measured.shape[:-3], loading.shape[-1]
        of_prior = jnp.broadcast_to(jnp.eye(size), (*batch, size, size))
        factor = linalg.cholesky_of_squares(jnp.concatenate([measured.reshape(*batch, size, size), of_prior], -2))
        pull = times(loading.mT, sums.around(jnp.broadcast_to(self.loc, sums.centre.shape)).cross)
        free = _solved(factor, (pull / deviation[..., None]).sum(-2))
        mode = self.loc + deviation[..., None] * times(loading, free[..., None, :])
        return _Fit(mode, (free**2).sum(-1) + (sums.around(mode).squares / deviation**2).sum(-1), factor)

    def _apart(self, sums: Products) -> _Fit:
        """Fits each block's coefficients as if the groups were independent, and its errors had a variance of one."""
        loading = self.factor
        factor = _factor_of_precision(linalg.matmul(loading.mT, linalg.matmul(sums.gram, loading)))
        free = _solved(factor, times(loading.mT, sums.around(jnp.broadcast_to(self.loc, sums.centre.shape)).cross))
        mode = self.loc + times(loading, free)
        return _Fit(mode, (free**2).sum(-1) + sums.around(mode).squares, factor)

    def _draw_coefficients(self, stream: RandomStream, sums: Products, deviation: ByBlock) -> Coefficients:
        fit = self._together(sums, deviation)
        noise = linalg.solve_upper(fit.factor, stream.normal((*fit.factor.shape[:-1], 1)))[..., 0]
        return times(self.basis.backward, fit.mode + deviation[..., None] * times(self._loading(), noise[..., None, :]))

    def _loading(self) -> Float[Array, "groups coefficients groups*coefficients"]:
        """Returns the map from `z` to each group's coefficients."""
        num_groups, size = self.unit.shape
        root = self.unit.coupling.correlate(jnp.eye(num_groups), completed=False)
        return (root[:, None, :, None] * self.factor[:, :, None, :]).reshape(num_groups, size, -1)


class KnownNoise(_Regressions):
    """Normal coefficients under errors of a given scale, which is fully conjugate."""

    def __init__(self, base: NormalAtoms, rows: Rows) -> None:
        parameters = rows.likelihood.parameters(1)
        assert parameters is not None
        self.scale = parameters[:, -1]
        super().__init__(base, rows, base, parameters[:, :-1] / self.scale[:, None], rows.obs / self.scale)

    def log_evidence(self, clusters: Clusters) -> Array:
        return self._together(clusters.statistics, jnp.ones(1)).log_evidence

    def log_terms(self, clusters: Clusters) -> Terms:
        log_scale = jnp.where(jnp.isnan(self.response), 0.0, jnp.log(self.scale))
        return {"evidence": self.log_evidence(clusters), "scale": -log_scale}

    def log_densities_alone(self) -> Array:
        response = self.response[:, None]
        return masked_log_density(*self._alone(), response, jnp.isnan(response)) - jnp.log(self.scale)

    def estimate(self, statistics: Products) -> Atoms:
        return times(self.basis.backward, self._apart(statistics).mode)

    def draw_atoms(self, stream: RandomStream, clusters: Clusters) -> Atoms:
        return self._draw_coefficients(stream, clusters.statistics, jnp.ones(1))


class OwnNoise(_Regressions):
    """Each block has a variance of its own. With several groups, those are the uncollapsed part of an atom."""

    def __init__(self, base: RegressionAtoms, rows: Rows) -> None:
        super().__init__(base, rows, base.unit, jnp.asarray(rows.likelihood.parameters(1)), rows.obs)
        self._coupled = base.shape[0] > 1

    def uncollapsed_part(self, atoms: Atoms) -> ByBlock | None:
        return atoms[..., -1] if self._coupled else None

    def propose(self, stream: RandomStream, statistics: Products) -> ByBlock | None:
        return self._draw_variance(stream, statistics) if self._coupled else None

    def log_evidence(self, clusters: Clusters) -> Array:
        base = self.base
        fit = self._apart(clusters.statistics)
        concentration, rate = self._posterior(clusters.statistics, fit)
        gammas = gammaln(concentration) - gammaln(base.concentration)
        powers = base.concentration * jnp.log(base.rate) - concentration * jnp.log(rate)
        apart = jnp.where(clusters.statistics.count > 0, gammas + powers - linalg.half_log_det(fit.factor), 0.0)
        return apart.sum(1) + self.log_coupling(clusters) if self._coupled else apart.sum(1)

    def log_evidence_given(self, clusters: Clusters) -> Array:
        if not self._coupled:
            return self.log_evidence(clusters)
        count = clusters.statistics.count
        log_variance = jnp.where(count > 0, jnp.log(clusters.uncollapsed), 0.0)
        return self.log_terms(clusters)["coefficients"] - 0.5 * (count * log_variance).sum(1)

    def log_terms(self, clusters: Clusters) -> Terms:
        if not self._coupled:
            return super().log_terms(clusters)
        has_rows = clusters.statistics.count > 0
        variance = jnp.where(has_rows, clusters.uncollapsed, 1.0)
        return {
            "coefficients": self._together(clusters.statistics, jnp.sqrt(variance)).log_evidence,
            "variances": jnp.where(has_rows, self.base.log_prob_of_variance(variance), 0.0),
        }

    def log_coupling(self, clusters: Clusters) -> Array:
        """Returns the log evidence given the variances, over what it would be with no correlation."""
        sums = clusters.statistics
        variance = jnp.where(sums.count > 0, clusters.uncollapsed, 1.0)
        apart = self._apart(sums)
        standardised = apart._replace(squares=apart.squares / variance)
        return self._together(sums, jnp.sqrt(variance)).log_evidence - standardised.log_evidence.sum(1)

    def log_densities_alone(self) -> Array:
        concentration, rate = of_groups((self.base.concentration, self.base.rate), self.rows.group)
        mean, variance = self._alone()
        scale = variance * (rate / concentration)[:, None, None]
        return masked_student_log_density(2 * concentration, mean, scale, self.response[:, None])

    def estimate(self, statistics: Products) -> Atoms:
        fit = self._apart(statistics)
        concentration, rate = self._posterior(statistics, fit)
        return jnp.concatenate([times(self.basis.backward, fit.mode), (rate / concentration)[..., None]], -1)

    def update_uncollapsed(
        self, stream: RandomStream, clusters: Clusters
    ) -> tuple[ByBlock, Bool[Array, "atoms 1"] | None]:
        proposal = self._draw_variance(stream, clusters.statistics)
        if not self._coupled:
            return proposal, None
        has_rows = clusters.statistics.count > 0
        current = jnp.where(has_rows, clusters.uncollapsed, proposal)
        if has_rows.shape[1] > GROUPS_PER_STEP:
            chosen = stream.uniform(has_rows.shape) * has_rows.sum(1, keepdims=True) < GROUPS_PER_STEP
            proposal = jnp.where(chosen, proposal, current)
        new, old = (self.log_coupling(clusters._replace(uncollapsed=each)) for each in (proposal, current))
        accepted = (new - old > -stream.exponential(new.shape))[:, None]
        return jnp.where(accepted, proposal, current), accepted

    def draw_atoms(self, stream: RandomStream, clusters: Clusters) -> Atoms:
        sums, variance = clusters
        return jnp.concatenate([self._draw_coefficients(stream, sums, jnp.sqrt(variance)), variance[..., None]], -1)

    def _posterior(self, sums: Products, apart: _Fit) -> tuple[ByBlock, ByBlock]:
        """Returns the concentration and the rate of each block's own inverse gamma posterior."""
        return self.base.concentration + 0.5 * sums.count, self.base.rate + 0.5 * apart.squares

    def _draw_variance(self, stream: RandomStream, sums: Products) -> ByBlock:
        concentration, rate = self._posterior(sums, self._apart(sums))
        return rate * lax.exp(-draw_log_precision(stream, concentration))


def _factor_of_precision(information: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Adds the prior's precision. A few units in the last place keep the sum factorable under a singular design."""
    identity = jnp.eye(information.shape[-1])
    return linalg.cholesky(
        identity + information * (1 + 2 * len(identity) * jnp.finfo(information.dtype).eps * identity)
    )


def _solved(factor: Float[Array, "*batch n n"], vector: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    return linalg.solve_upper(factor, linalg.solve_lower(factor, vector[..., None]))[..., 0]
