"""Whether a run has converged: in its partition, in its predictive answers, or in what one answer rests on."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro import inputs
from furbi_numpyro.posterior.diagnostics import of_answers, quantities
from furbi_numpyro.posterior.diagnostics.convergence import FEWEST_DRAWS, Convergence, diagnose
from furbi_numpyro.posterior.diagnostics.faults import (
    LARGEST_R_HAT,
    SMALLEST_EFFECTIVE_SIZE,
    Entries,
    divergence_warning,
    mixing_warnings,
    unmoved_warning,
)
from furbi_numpyro.posterior.diagnostics.quantities import ROUNDING, Quantity
from furbi_numpyro.posterior.draws import AnyDraws, Draws

# A harmonic mean of so many effective draws has a Monte Carlo error of about a third in its log.
FEWEST_ORDINATE_DRAWS = 10


def of_the_chain(draws: Draws) -> Entries:
    """Diagnoses the model's own sites and the partition, which num_samples="auto" waits for."""
    return {**_remembered(quantities.of_the_sites, draws), **_remembered(quantities.of_the_partition, draws)}


def of_the_answers(draws: Draws) -> Entries:
    """Diagnoses what num_samples="predictive" waits for. The sites of a built-in model are no answer."""
    sites = {} if draws.is_built_in else _remembered(quantities.of_the_sites, draws)
    rows = {**sites, **_remembered(of_answers.of_the_groups, draws)}
    # The imputations cost the most, and could not mend a verdict that is bad already.
    return {**rows, **_remembered(of_answers.of_the_imputations, draws)} if has_converged(worst(rows)) else rows


def awaited(draws: Draws) -> Entries:
    """Diagnoses what the run waited for. One of fixed length is held to its sites and its partition."""
    return of_the_answers(draws) if draws.run.waited_only_for_answers else of_the_chain(draws)


def worst(rows: Entries) -> Convergence:
    """Returns the worst of each diagnostic."""
    with_r_hat = [row for row in rows.values() if row["r_hat"] is not None]
    sizes = (min((row[name] for row in with_r_hat), default=math.inf) for name in ("n_eff", "n_eff_tail"))
    return Convergence(max((row["r_hat"] for row in with_r_hat), default=1.0), *sizes)


def has_converged(found: Convergence, wanted_size: int = SMALLEST_EFFECTIVE_SIZE) -> bool:
    """Tells whether the chains agree, with so many effective draws of the bulk and enough of the tails."""
    return found.r_hat <= LARGEST_R_HAT and found.n_eff >= wanted_size and found.n_eff_tail >= SMALLEST_EFFECTIVE_SIZE


def mixing_warning(draws: Draws) -> str | None:
    """Says what is wrong with the mixing of what the run waited for, if anything is."""
    unmixed = next(mixing_warnings(draws, awaited(draws)), None)
    unmoved = unmoved_warning(draws)
    if unmixed is None:
        return unmoved and f"The fit of {draws.subject} has not converged, or cannot be shown to have. {unmoved}"
    return " ".join(filter(None, [f"The fit of {draws.subject} has not converged.", unmixed, unmoved]))


def with_warnings(draws: AnyDraws) -> AnyDraws:
    """Warns if a finished run has not converged or has diverged, and hands its draws on."""
    for warning in filter(None, [mixing_warning(draws.overall), divergence_warning(draws.overall)]):
        inputs.warn(warning)
    return draws


def check_partition(draws: Draws, what: str) -> None:
    """Warns if the partition, on which the user's call `what` rests, has not converged."""
    _warn_unless_converged(draws, what, _remembered(quantities.of_the_partition, draws), 'num_samples="auto"')


def check_convergence(draws: Draws, what: str, by_draw: dict[str, Float[np.ndarray, " kept"]]) -> bool:
    """Warns if some values of the user's call `what` have not converged, and tells whether they have.

    Each chain gives as many of them.
    """
    num_chains, _ = draws.measure.shape
    rows = _diagnosed(draws, (Quantity(name, x.reshape(num_chains, -1), ROUNDING) for name, x in by_draw.items()))
    _warn_unless_converged(draws, what, rows, None)
    return bool(rows) and has_converged(worst(rows))


def check_scores(
    draws: Draws, what: str, by_draw: Float[np.ndarray, " kept"], effective_draws: Float[np.ndarray, " rows"]
) -> None:
    """Warns if the rows' log density has not converged, or else if the CPO of some row hangs on very few draws."""
    is_sound = check_convergence(draws, what, {"the rows' log density": by_draw})
    rows = np.flatnonzero(effective_draws < FEWEST_ORDINATE_DRAWS)
    if rows.size and is_sound and len(by_draw) >= SMALLEST_EFFECTIVE_SIZE:
        inputs.warn(
            f"The fit of {draws.subject} has not converged far enough for {what}. Fewer than {FEWEST_ORDINATE_DRAWS} "
            f"draws carry the CPO of {rows.size} of the rows, first of row {rows[0]}. Raise `num_samples`."
        )


def describe(quantity: Quantity, tails: Float[np.ndarray, "2"], *, with_diagnostics: bool) -> dict[str, Any]:
    """Returns one row of a summary, with None for what is not defined."""
    values = np.asarray(quantity.values, float)
    row: dict[str, Any] = dict.fromkeys(["mean", "sd", "lower", "upper"])
    if with_diagnostics:
        row |= dict.fromkeys(Convergence._fields)
    if not np.isfinite(values).all():
        return row
    row["mean"] = float(values.mean())
    row["lower"], row["upper"] = np.quantile(values, tails).tolist()
    if np.ptp(values) <= quantity.rounding * np.abs(values - quantity.origin).max():
        return row | {"sd": 0.0}
    row["sd"] = float(values.std(ddof=1))
    return row | diagnose(values)._asdict() if with_diagnostics and values.shape[1] >= FEWEST_DRAWS else row


def _warn_unless_converged(draws: Draws, what: str, rows: Entries, length: str | None) -> None:
    if (unmixed := next(mixing_warnings(draws, rows, length), None)) is not None:
        inputs.warn(f"The fit of {draws.subject} has not converged far enough for {what}. {unmixed}")


def _remembered(listing: Callable[[Draws], Iterable[Quantity]], draws: Draws) -> Entries:
    """Diagnoses the quantities of a listing once, since a run, its warning and its summary all ask."""
    if listing not in draws.diagnosed:
        draws.diagnosed[listing] = _diagnosed(draws, listing(draws))
    return draws.diagnosed[listing]


def _diagnosed(draws: Draws, watched: Iterable[Quantity]) -> Entries:
    if not draws.run.is_markov_chain:
        return {}
    return {each.name: describe(each, np.array([0.0, 1.0]), with_diagnostics=True) for each in watched}
