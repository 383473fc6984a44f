"""The table of estimates and convergence diagnostics."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.posterior.diagnostics import verdicts
from furbi_numpyro.posterior.diagnostics.convergence import Convergence
from furbi_numpyro.posterior.diagnostics.faults import Entries, all_warnings
from furbi_numpyro.posterior.diagnostics.quantities import Quantity, all_quantities, of_the_chain
from furbi_numpyro.posterior.draws import AnyDraws, Draws, PlateDraws
from furbi_numpyro.posterior.predictive import bands
from furbi_numpyro.posterior.tabular import Table, format_number


class Summary(Table):
    """A table of estimates and diagnostics: `summary["rho"]["mean"]`.

    Each row has "mean", "sd", "lower" and "upper", and after MCMC the rank-normalised "r_hat", and the effective draws
    of the bulk and of the tails, "n_eff" and "n_eff_tail". Those three are None for a constant.

    Attributes:
        warnings: What is wrong with the fit, in plain words; empty if nothing was found.
    """

    def __init__(self, rows: Entries, warnings: Sequence[str], notes: Sequence[str]) -> None:
        super().__init__(rows)
        self.warnings = list(warnings)
        self._remarks = list(notes)

    def _cells(self) -> list[list[str]]:
        def cell(row: dict[str, Any], column: str) -> str:
            if row[column] is None or column not in Convergence._fields:
                return format_number(row[column], row["sd"] or 0.0)
            return f"{row[column]:.2f}" if column == "r_hat" else f"{row[column]:.0f}"

        header = ["", *next(iter(self.values()))]
        return [header, *([str(name), *(cell(row, column) for column in row)] for name, row in self.items())]

    def _notes(self) -> list[str]:
        return [*self._remarks, *(f"Warning: {warning}" for warning in self.warnings)]


def summary(whole: AnyDraws, prob: float) -> Summary:
    """Describes the model's sites and the measure, with notes on the moves and on how the columns were read."""
    notes: list[str] = []
    draws = whole.overall
    shown = shown_quantities(whole, notes)
    if rates := {move: rate for move, rate in draws.run.acceptance_rates.items() if not move.startswith("site_")}:
        notes.append("Accepted: " + ", ".join(f"{move} {rate:.1%}" for move, rate in rates.items()) + ".")
    if kinds := draws.encoding.kinds:
        notes.append("Kinds: " + ", ".join(f"{name} {kind}" for name, kind in kinds.items()) + ".")
        for coding in map(draws.encoding.coding, range(len(draws.column_labels))):
            if coding.is_ordered and not coding.entries_are_values:
                levels = show_labels(coding.entries(coding.level_values))
                notes.append(f"The mean of {coding.name} counts its levels from 0: {levels}.")
    if draws.is_built_in or draws.run.waited_only_for_answers:
        notes += _both_verdicts(draws)
    return summary_of(draws, shown, prob, notes, is_of_run=True)


def shown_quantities(whole: AnyDraws, notes: list[str]) -> list[Quantity]:
    """Lists the rows of a summary, and adds to `notes` what a reader should know of them."""
    if not isinstance(whole, PlateDraws):
        if whole.sites.plate_index is not None:
            notes.append("The model's sites, the log likelihood and the moves are those of the whole plate.")
        return list(all_quantities(whole, notes))
    notes.append(
        f"The clusters and their entropy are means over the entries of the plate {whole.plate!r}. "
        "For one entry's own, call `select(index=...).summary()`."
    )
    return list(of_the_chain(whole.overall, notes))


def summary_of(
    draws: Draws, shown: Sequence[Quantity], prob: float, notes: Sequence[str], *, is_of_run: bool = False
) -> Summary:
    """Describes some quantities of a fit, and warns of what is wrong with them or with the run.

    The summary that `is_of_run` repeats the fit's own warning, if there was one.
    """
    tails = bands.tails(prob)
    run = draws.run
    num_chains, num_draws = draws.measure.shape
    kept = f", one in {run.thinning} of {run.num_sweeps:,} sweeps" if run.thinning > 1 else ""
    account = f"{run.method}, {num_chains} x {num_draws:,} draws{kept}; `lower` to `upper` holds {100 * prob:g}%."
    if run.device is not None:
        account += f" It ran on the {run.device}."
    rows: Entries = {each.name: verdicts.describe(each, tails, with_diagnostics=run.is_markov_chain) for each in shown}
    must_mix = rows
    if is_of_run:
        awaited = verdicts.awaited(draws)
        if run.waited_only_for_answers or not verdicts.has_converged(verdicts.worst(awaited)):
            must_mix = awaited
    return Summary(rows, list(all_warnings(draws, rows, must_mix)), [account, *notes])


def _both_verdicts(draws: Draws) -> Iterator[str]:
    """Says whether the answers have converged, and whether the partition has."""
    subjects = {
        "The means, spreads, quartiles, correlations and imputations": verdicts.of_the_answers(draws),
        "The partition and the model's sites": verdicts.of_the_chain(draws),
    }
    for subject, rows in subjects.items():
        found = verdicts.worst(rows)
        if math.isfinite(size := min(found.n_eff, found.n_eff_tail)):
            verdict = "have converged" if verdicts.has_converged(found) else "have not converged"
            yield f"{subject} {verdict}: R-hat up to {found.r_hat:.2f}, and {size:.0f} effective draws or more."
