"""How well a fit predicts each of its own rows when that row is left out."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from furbi_numpyro.posterior import budget, chunks
from furbi_numpyro.posterior.draws import AnyDraws, Draws
from furbi_numpyro.posterior.measure import join_chains
from furbi_numpyro.posterior.mixtures import log_mixture_density, log_sum_exp, with_fitted_rows
from furbi_numpyro.posterior.rows import FittedRows, require_defined
from furbi_numpyro.posterior.scores import ordinates
from furbi_numpyro.posterior.scores.units import with_own_sites_integrated
from furbi_numpyro.posterior.tabular import Printable, Table, format_number

_SCORE_NAMES = ("alcpo", "mlcpo", "lpml", "waic")
# The weights of a draw sum to one within this.
ROUNDING = 1e-5


class Pointwise(NamedTuple):
    """Reductions over the draws of each row's mixture density; all are zero for a row that is not scored.

    `by_draw` instead sums each draw's log densities over the rows, and `effective_draws` counts those that carry each
    CPO. They are for the diagnostics.
    """

    log_cpo: Float[np.ndarray, " rows"]
    log_mean: Float[np.ndarray, " rows"]
    variance_of_log: Float[np.ndarray, " rows"]
    scored: Bool[np.ndarray, " rows"]
    by_draw: Float[np.ndarray, " draws"]
    effective_draws: Float[np.ndarray, " rows"]

    def waic(self) -> Float[np.ndarray, " rows"]:
        return -2 * (self.log_mean - self.variance_of_log)


@dataclass(frozen=True, repr=False)
class Scores(Printable):
    """Predictive scores. Each `_se` is a standard error over the rows, not a Monte Carlo error.

    Attributes:
        alcpo: The mean of the rows' log CPO; higher is better.
        mlcpo: Their median.
        lpml: Their sum, the log pseudo-marginal likelihood.
        waic: On the deviance scale, so near `-2 * lpml`; lower is better.
        effective_parameters: WAIC's penalty.
        num_rows: The rows scored: all but those that were masked or have nothing observed.
    """

    alcpo: float
    alcpo_se: float
    mlcpo: float
    mlcpo_se: float
    lpml: float
    lpml_se: float
    waic: float
    waic_se: float
    effective_parameters: float
    num_rows: int

    def _columns(self) -> dict[Hashable, Any]:
        estimates, errors = ([getattr(self, name + suffix) for name in _SCORE_NAMES] for suffix in ("", "_se"))
        return {"name": _SCORE_NAMES, "estimate": estimates, "se": errors}

    def _cells(self) -> list[list[str]]:
        pairs = {name.upper(): (getattr(self, name), getattr(self, f"{name}_se")) for name in _SCORE_NAMES}
        return [["", "estimate", "se"], *([name, *map(format_number, pair)] for name, pair in pairs.items())]

    def _notes(self) -> list[str]:
        return [f"{self.num_rows} rows scored, {self.effective_parameters:.1f} effective parameters."]


def scored_rows(rows: FittedRows) -> Bool[np.ndarray, " rows"]:
    """Marks the rows that are not masked, and have something observed."""
    if not rows.are_fixed:
        return rows.unmasked
    return rows.unmasked & ~np.isnan(rows.fixed_obs).reshape(len(rows), -1).all(1)


def log_density_blocks(
    draws: Draws, what: str, *, left_out: bool = False
) -> Iterator[tuple[slice, slice, Float[np.ndarray, "block chunk kinds"]]]:
    """Yields the fitted rows' log mixture densities in the user's units, and zero for rows that are not scored.

    With `left_out` a second kind follows, that of `leave_one_out.log_densities`, which needs the labels.
    """
    draws.require_fitted_density(what)
    scored = scored_rows(draws.rows)
    jacobian = np.zeros(len(scored))
    if draws.rows.are_fixed:
        jacobian = draws.encoding.encode(draws.rows.fixed_values).log_jacobian
    mixtures, rows = with_fitted_rows(draws)
    if left_out:
        assert draws.measure.labels is not None
        only_row = ordinates.only_rows(join_chains(draws.measure.labels), draws.measure.num_atoms)
        blocks = chunks.blocks(ordinates.log_densities, mixtures, rows, only_row)
    else:
        blocks = chunks.blocks(log_mixture_density, mixtures, rows)
    for some_draws, some_rows, values in blocks:
        values = np.where(scored[some_rows, None], np.atleast_3d(values) + jacobian[some_rows, None], 0.0)
        if not np.isfinite(values).all():
            require_defined(values, np.arange(some_rows.start, some_rows.stop), what)
            row = some_rows.start + np.argwhere(np.isinf(values))[0, 1]
            raise ValueError(
                f"{what}: row {row} has a density of zero or infinity under some draw, so no finite score."
            )
        yield some_draws, some_rows, values


def pointwise(draws: AnyDraws, what: str) -> Pointwise:
    """Reduces each row's density over the draws. A plate's entries are on a first axis."""
    return draws.gather(lambda entry: _of_entry(entry, what), axis=0)


def _of_entry(draws: Draws, what: str) -> Pointwise:
    is_effect = draws.observation.form == "latent"
    whole = draws
    draws = with_own_sites_integrated(draws, what) or budget.for_intervals(draws, draws.rows.bounds)
    num_rows = len(draws.rows)
    num_draws = draws.measure.size
    log_sum, log_sum_inverse, log_sum_squared_inverse = np.full((3, num_rows), -np.inf)
    center, total, squares = np.zeros((3, num_rows))
    by_draw = np.zeros(num_draws)
    for some_draws, rows, kinds in log_density_blocks(draws, what, left_out=draws.measure.labels is not None):
        values = np.ascontiguousarray(kinds[..., 0])
        log_sum[rows] = np.logaddexp(log_sum[rows], log_sum_exp(values))
        log_sum_inverse[rows] = np.logaddexp(log_sum_inverse[rows], log_sum_exp(-kinds[..., -1]))
        log_sum_squared_inverse[rows] = np.logaddexp(log_sum_squared_inverse[rows], log_sum_exp(-2 * kinds[..., -1]))
        if some_draws.start == 0:
            center[rows] = values[0]
        centred = values - center[rows]
        by_draw[some_draws] += centred.sum(1)
        total[rows] += centred.sum(0)
        squares[rows] += np.einsum("dr,dr->r", centred, centred)
    variance = (squares - total**2 / num_draws) / max(num_draws - 1, 1)
    log_mean = log_sum - np.log(num_draws)
    scored = scored_rows(draws.rows)
    if is_effect:
        # A unit with no observations has a density of one under every draw.
        scored = scored & (np.maximum(np.abs(log_mean), np.sqrt(np.abs(variance))) > ROUNDING)
    means = ordinates.HarmonicMeans.from_sums(log_sum_inverse, log_sum_squared_inverse, num_draws)
    # A built-in model keeps no draws of its base.
    if not draws.is_built_in:
        means = ordinates.corrected(draws, means, scored, what, exact=draws is whole)
    log_cpo, log_mean, variance = np.where(scored, [means.log_mean, log_mean, variance], 0.0)
    return Pointwise(log_cpo, log_mean, variance, scored, by_draw, np.where(scored, means.effective_draws, np.inf))


def scores(rows: Pointwise) -> Scores:
    """Sums up the scored rows."""
    log_cpo = rows.log_cpo[rows.scored]
    waic = rows.waic()[rows.scored]
    if not len(log_cpo):
        raise ValueError("There is no row to score: all are masked or have nothing observed.")
    return Scores(
        alcpo=float(log_cpo.mean()),
        alcpo_se=_error_of_sum(log_cpo) / len(log_cpo),
        mlcpo=float(np.median(log_cpo)),
        mlcpo_se=_error_of_median(log_cpo),
        lpml=float(log_cpo.sum()),
        lpml_se=_error_of_sum(log_cpo),
        waic=float(waic.sum()),
        waic_se=_error_of_sum(waic),
        effective_parameters=float(rows.variance_of_log.sum()),
        num_rows=len(log_cpo),
    )


def comparison(fits: Mapping[Hashable, Pointwise]) -> Table:
    """Ranks fits of the same rows by LPML, with each one's differences from the best."""
    ranked = sorted(fits.items(), key=lambda fit: -fit[1].log_cpo.sum())
    _, best = ranked[0]
    table = {}
    for name, fit in ranked:
        own = scores(fit)
        table[name] = {score: getattr(own, score) for score in _SCORE_NAMES}
        for score, difference in {"lpml": fit.log_cpo - best.log_cpo, "waic": fit.waic() - best.waic()}.items():
            error = 0.0 if fit is best else _error_of_sum(difference[fit.scored])
            table[name] |= {f"{score}_diff": float(difference.sum()), f"{score}_diff_se": error}
    return Table(table)


def require_same_data(fits: Mapping[Hashable, Sequence[FittedRows]]) -> None:
    """Raises unless all the fits are of the same rows, which are given for each entry of any plate."""
    (first_name, first), *others = fits.items()
    for name, other in others:
        sizes = [f"{len(first)} and {len(other)} measures"] if len(first) != len(other) else []
        if difference := next(filter(None, [*sizes, *map(_difference, first, other)]), None):
            raise ValueError(
                f"`compare`: {first_name!r} and {name!r} were fitted to different data ({difference}), so their scores "
                "cannot be compared. Fit them to the same rows, in the same order and units."
            )


def _difference(a: FittedRows, b: FittedRows) -> str | None:
    if len(a) != len(b):
        return f"{len(a)} and {len(b)} rows"
    scored = scored_rows(a)
    if (one_sided := scored != scored_rows(b)).any():
        return f"row {np.argmax(one_sided)} is observed in only one"
    if not a.are_fixed or not b.are_fixed or not scored.any():
        return None
    x, y = (rows.seen()[scored] for rows in (a, b))
    if x.shape != y.shape:
        return f"{x.shape[1]} and {y.shape[1]} columns"
    # One fit may have rounded the data to float32, or standardised it.
    rounding = 8 * max(
        np.finfo(obs.dtype if obs.dtype.kind == "f" else float).eps for obs in (a.fixed_obs, b.fixed_obs)
    )
    close = (np.abs(x - y) <= rounding * np.abs(np.nan_to_num(x)).max(0)) | (np.isnan(x) & np.isnan(y))
    return None if close.all() else f"first in row {np.flatnonzero(scored)[np.argmin(close.all(1))]}"


def _error_of_sum(terms: Float[np.ndarray, " rows"]) -> float:
    return float(np.sqrt(len(terms) * terms.var(ddof=1))) if len(terms) > 1 else np.inf


def _error_of_median(terms: Float[np.ndarray, " rows"]) -> float:
    """Returns a quarter of the distance between the order statistics two binomial deviations either side."""
    low, high = np.quantile(terms, np.clip(0.5 + np.array([-1, 1]) / np.sqrt(len(terms)), 0, 1))
    return float(high - low) / 4 if len(terms) > 1 else np.inf
