"""Estimates, convergence diagnostics and warnings, for quantities that label switching does not touch."""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from furbi_numpyro.columns.levels import Levels
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.posterior import arguments, functionals, units
from furbi_numpyro.posterior.convergence import Convergence, diagnose
from furbi_numpyro.posterior.draws import Draws, truncation_warning
from furbi_numpyro.posterior.tables import Table, format_number

LARGEST_R_HAT = 1.05  # A lower limit would catch more stuck chains, and warn of more short but sound runs.
SMALLEST_EFFECTIVE_SIZE = 100  # The Monte Carlo error of a mean is then a tenth of the standard deviation.
FEWEST_DRAWS = 4  # Split R-hat needs two draws in each half of a chain.
MOST_ENTRIES = 20  # This and the next keep the table short, and leave the rest unchecked.
MOST_GROUPS = 6
MOST_PAIRED_GROUPS = 4  # Their pairs already take ten lines.


Entries = Mapping[Hashable, dict[str, Any]]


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


class Quantity(NamedTuple):
    """Draws of a scalar. `rounding` is the relative size of differences that are only rounding error."""

    name: str
    values: Float[np.ndarray, "chains draws"]
    rounding: float
    shift: float = 0.0
    scale: float = 1.0


def summary(draws: Draws, prob: float) -> Summary:
    notes: list[str] = []
    shown = list(quantities(draws, notes))
    if rates := {move: rate for move, rate in draws.acceptance_rates.items() if not move.startswith("site_")}:
        notes.append("Accepted: " + ", ".join(f"{move} {rate:.1%}" for move, rate in rates.items()) + ".")
    if draws.schema is not None:
        notes.append("Kinds: " + ", ".join(f"{name} {kind}" for name, kind in draws.schema.kinds.items()) + ".")
        coded = [x for x in draws.schema.codings if isinstance(x, Levels) and x.kind != "nominal" and not x.are_numbers]
        notes += [f"The mean of {x.name} counts its levels from 0: {show_labels(x.levels)}." for x in coded]
    return summary_of(draws, shown, prob, notes)


def summary_of(draws: Draws, shown: Sequence[Quantity], prob: float, notes: Sequence[str]) -> Summary:
    """Describes some quantities of a fit, and warns of what is wrong with them or with the run."""
    tails, (num_chains, num_draws) = arguments.tails(prob), draws.num_clusters.shape
    kept = f", one in {draws.thinning} of {_num_sweeps(draws):,} sweeps" if draws.thinning > 1 else ""
    run = f"{draws.method}, {num_chains} x {num_draws:,} draws{kept}; `lower` to `upper` holds {100 * prob:g}%."
    if draws.device is not None:
        run += f" It ran on the {draws.device}."
    rows: Entries = {each.name: _describe(each, tails, mcmc=draws.method != "SVI") for each in shown}
    return Summary(rows, list(_warnings(draws, rows)), [run, *notes])


def quantities(draws: Draws, notes: list[str]) -> Iterator[Quantity]:
    """Lists the rows of a summary, and adds to `notes` what it leaves out."""
    names = set()
    for quantity in _quantities(draws, notes):
        # A site of the model may have the name of one of the measure's functionals.
        yield quantity._replace(name=f"{draws.site}.{quantity.name}") if quantity.name in names else quantity
        names.add(quantity.name)


def mixing_warning(draws: Draws) -> str | None:
    """Says what is wrong with the mixing of the model's own sites and of the partition, if anything is."""
    unmixed = next(_mixing_warnings(draws, _diagnosed(draws)), None)
    unmoved = _unmoved_warning(draws)
    if unmixed is None:
        return unmoved and f"The fit of {draws.subject} has not converged, or cannot be shown to have. {unmoved}"
    return " ".join(filter(None, [f"The fit of {draws.subject} has not converged.", unmixed, unmoved]))


def worst_convergence(draws: Draws) -> Convergence:
    """Returns the worst of each diagnostic, over the model's own sites and the partition."""
    rows = [row for row in _diagnosed(draws).values() if row["r_hat"] is not None]
    sizes = (min((row[name] for row in rows), default=math.inf) for name in ("n_eff", "n_eff_tail"))
    return Convergence(max((row["r_hat"] for row in rows), default=1.0), *sizes)


def _diagnosed(draws: Draws) -> Entries:
    return {each.name: _describe(each, np.array([0.0, 1.0]), mcmc=True) for each in _of_the_chain(draws, [])}


def _of_the_chain(draws: Draws, notes: list[str]) -> Iterator[Quantity]:
    """Lists what the sampler recorded. The number of clusters follows the small ones, and the entropy the large."""
    for name, values in draws.samples.items():
        for index in _first_entries(name, values, notes):
            yield Quantity(_subscript(name, index), _entry(values, index), _rounding(values))
    yield Quantity("num_clusters", draws.num_clusters, 0.0)
    for name, trace in (("entropy", draws.entropy), ("log_likelihood", draws.log_likelihood)):
        if trace is not None:
            yield Quantity(name, trace, _rounding(trace))


def _quantities(draws: Draws, notes: list[str]) -> Iterator[Quantity]:
    yield from _of_the_chain(draws, notes)
    labels: tuple[Any, ...] = draws.group_labels
    rounding, name = _rounding(draws.log_weights), functionals.mean_name(draws)
    largest = np.argsort(-arguments.group_sizes(draws), kind="stable").tolist()
    patterns = arguments.groups_are_patterns(draws)
    if patterns:
        labels = tuple("no " + "/".join(map(str, missing)) if missing else "complete" for missing in labels)
    shown = sorted(largest[: 2 if patterns else MOST_GROUPS])
    if len(shown) < len(labels):
        notes.append(f"Only the {len(shown)} largest of {len(labels):,} groups are shown.")

    for place, code in enumerate([arguments.POOLED] if patterns else shown):
        means = functionals.group_mean(draws, code)
        group = () if patterns or len(labels) == 1 else (labels[code],)
        for index in _first_entries(name, means, [] if place else notes):
            if draws.schema is not None and draws.schema.codings[index[0]].kind == "nominal":
                continue
            shift, scale = 0.0, 1.0
            if draws.units is not None:
                shift, scale = float(np.asarray(draws.units.shift)[index]), float(np.asarray(draws.units.scale)[index])
            column = (names[index[0]],) if index and (names := units.known_columns(draws)) else index
            yield Quantity(_subscript(name, group + column), _entry(means, index), rounding, shift, scale)

    if draws.log_weights.shape[2] == 1:
        # With equal weights a tie and a hyper-tie are equally likely, in and between all groups.
        tie = "tie_probability" if len(labels) == 1 else "hyper_tie_probability"
        yield Quantity(tie, functionals.tie_probability(draws, 0, 0), rounding)
    else:
        for a, b in itertools.combinations_with_replacement(sorted(largest[: min(len(shown), MOST_PAIRED_GROUPS)]), 2):
            tie = "tie_probability" if a == b else "hyper_tie_probability"
            pair = (labels[a],) if a == b else (labels[a], labels[b])
            yield Quantity(_subscript(tie, pair), functionals.tie_probability(draws, a, b), rounding)
    yield Quantity("truncated_mass", draws.truncated_mass, rounding)


def _describe(quantity: Quantity, tails: np.ndarray, *, mcmc: bool) -> dict[str, Any]:
    values = np.asarray(quantity.values, float)
    row: dict[str, Any] = dict.fromkeys(["mean", "sd", "lower", "upper", *(Convergence._fields if mcmc else [])])
    if not np.isfinite(values).all():
        return row
    estimates = quantity.shift + quantity.scale * np.array([values.mean(), *np.quantile(values, tails)])
    row.update(zip(("mean", "lower", "upper"), estimates.tolist(), strict=True))
    row["sd"] = quantity.scale * float(values.std(ddof=values.size > 1))
    if np.ptp(values) <= quantity.rounding * np.abs(values).max():
        return row | {"sd": 0.0}
    return row | diagnose(values)._asdict() if mcmc and values.shape[1] >= FEWEST_DRAWS else row


def _mixing_warnings(draws: Draws, rows: Entries) -> Iterator[str]:
    # A ready model chooses the number of sweeps, so the user may not know it.
    longer = f"`num_samples`, now {_num_sweeps(draws):,}"
    # The truncated mass is a property of the algorithm, and so skewed that its diagnostics mislead.
    judged = {name: row for name, row in rows.items() if row.get("r_hat") and not str(name).endswith("truncated_mass")}
    if apart := {name: row["r_hat"] for name, row in judged.items() if row["r_hat"] > LARGEST_R_HAT}:
        yield (
            f"The chains have not mixed: R-hat is above {LARGEST_R_HAT} for {_list(list(apart))} (up to "
            f"{max(apart.values()):.2f}). Do not rely on these results; raise `num_warmup` and {longer}."
        )
    sizes = {name: min(row["n_eff"], row["n_eff_tail"]) for name, row in judged.items()}
    if slow := {name: size for name, size in sizes.items() if size < SMALLEST_EFFECTIVE_SIZE}:
        yield (
            f"There are fewer than {SMALLEST_EFFECTIVE_SIZE} effective draws of {_list(list(slow))} (as few as "
            f"{min(slow.values()):.0f}), so their estimates are noisy. Raise {longer}."
        )


def _unmoved_warning(draws: Draws) -> str | None:
    """Names the latent sites that keep one value in each chain, of which R-hat and effective sizes can say nothing.

    Each entry of a discrete site counts. A continuous one counts as a whole, since a constraint may fix some entries.
    """
    if draws.num_clusters.shape[1] < FEWEST_DRAWS:
        return None
    unmoved: list[str] = []
    chains_agree = True
    for name, values in draws.samples.items():
        if f"site_{name}" not in (draws.moves or {}):
            continue
        is_still = (values == values[:, :1]).all((0, 1))
        if is_still.size and is_still.all():
            unmoved.append(name)
        elif values.dtype.kind != "f":
            unmoved += [_subscript(name, tuple(index)) for index in np.argwhere(is_still).tolist()]
        else:
            continue
        chains_agree &= not (is_still & (values[:, 0] != values[0, 0]).any(0)).any()
    if not unmoved:
        return None
    said = f"The draws of {_list(unmoved)} never moved within a chain"
    if not chains_agree:
        return f"{said}, and the chains are stuck at different values. Do not rely on these results."
    return (
        f"{said}, so their mixing cannot be judged. Either the data leave no doubt of the value, or the sampler is "
        "stuck at it. Chains start apart, so see whether more of them (`num_chains`) all find the same value."
    )


def _warnings(draws: Draws, rows: Entries) -> Iterator[str]:
    if broken := [name for name, row in rows.items() if row["mean"] is None]:
        yield f"Some draws of {_list(broken)} are NaN or infinite, so they have no summary."
    if draws.method != "SVI" and draws.num_clusters.shape[1] < FEWEST_DRAWS:
        yield f"With fewer than {FEWEST_DRAWS} draws per chain, mixing cannot be judged. Raise `num_samples`."
    yield from _mixing_warnings(draws, rows)
    yield from filter(None, [_unmoved_warning(draws), truncation_warning(draws)])
    if diverged := int(np.sum(draws.diverging)):
        remedy = (
            "Take smaller steps: sampler=functools.partial(furbi.BlockedGibbs, inner_kernel=functools.partial(NUTS, "
            "target_accept_prob=0.95))."
            if draws.is_of_ready_model
            else "Reparameterise the model, or give `inner_kernel` a higher `target_accept_prob`."
        )
        yield (
            f"The update of the model's parameters diverged in {diverged:,} of {draws.diverging.size:,} draws, which "
            f"can bias them. {remedy}"
        )


def _num_sweeps(draws: Draws) -> int:
    return draws.num_clusters.shape[1] * draws.thinning


def _first_entries(
    name: str, values: Shaped[np.ndarray, "chains draws ..."], notes: list[str]
) -> list[tuple[int, ...]]:
    """Lists the entries to show: of a symmetric matrix the upper triangle, without the diagonal if that is one."""
    wanted = np.ones(values.shape[2:], bool)
    if wanted.ndim == 2 and 1 < len(wanted) == len(wanted.T) and np.allclose(values, values.mT, atol=0):
        wanted = np.triu(wanted, int(np.allclose(values.diagonal(0, 2, 3), 1)))
    if (size := wanted.sum()) > MOST_ENTRIES:
        notes.append(f"Only the first {MOST_ENTRIES} of the {size:,} entries of {name} are shown and checked.")
    return list(map(tuple, np.argwhere(wanted)[:MOST_ENTRIES].tolist()))


def _entry(
    values: Shaped[np.ndarray, "chains draws ..."], index: tuple[int, ...]
) -> Shaped[np.ndarray, "chains draws"]:
    return np.moveaxis(values, (0, 1), (-2, -1))[index]


def _subscript(name: str, index: tuple[Hashable, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _rounding(values: Shaped[np.ndarray, "..."]) -> float:
    return 8 * float(np.finfo(values.dtype).eps) if values.dtype.kind == "f" else 0.0


def _list(names: Sequence[Hashable]) -> str:
    return ", ".join(map(str, names[:5])) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
