"""The scalars that a summary shows of a fit. No relabelling of the atoms changes any of them."""

import itertools
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.naming import POOLED
from furbi_numpyro.posterior.predictive.means import group_means

# A summary shows and checks at most this many entries of one site, which keeps it short.
MOST_ENTRIES = 20
# It shows the means of at most this many groups.
MOST_GROUPS = 6
# It shows at most this many patterns of missing entries, which differ only in their weights.
MOST_PATTERNS = 2
# It shows the hyper-ties among at most this many groups, whose pairs already take ten lines.
MOST_PAIRED_GROUPS = 4
# In an answer that was computed in float32, differences of a relative size below this are only rounding.
ROUNDING = 1e-6


class Quantity(NamedTuple):
    """Draws of a scalar, in the user's units.

    Attributes:
        rounding: The relative size of differences that are only rounding error.
        origin: The value from which the model measured the quantity, and to which that size is relative.
    """

    name: str
    values: Float[np.ndarray, "chains draws"]
    rounding: float
    origin: float = 0.0


def all_quantities(draws: Draws, notes: list[str]) -> Iterator[Quantity]:
    """Lists the rows of a summary, and adds to `notes` what it leaves out.

    Those that the user asked about come first: the sites of a model of their own, and after a built-in one the means.
    """
    chain = list(of_the_chain(draws, notes))
    means, others = _of_the_measure(draws, notes)
    return itertools.chain(means + chain if draws.is_built_in else chain + means, others)


def of_the_chain(draws: Draws, notes: list[str]) -> Iterator[Quantity]:
    """Lists what the sampler recorded."""
    return itertools.chain(of_the_sites(draws, notes), of_the_partition(draws))


def of_the_sites(draws: Draws, notes: list[str] | None = None) -> Iterator[Quantity]:
    """Lists the first entries of each of the model's own sites."""
    for name, values in draws.sites.samples.items():
        for index in _first_entries(name, values, [] if notes is None else notes):
            yield Quantity(subscript(name, index), _entry(values, index), _rounding(values))


def of_the_partition(draws: Draws) -> Iterator[Quantity]:
    """Lists the partition's traces. The number of clusters follows the small ones, and the entropy the large."""
    traces = {"num_clusters": draws.measure.num_clusters} | draws.run.traces
    for name, trace in traces.items():
        yield Quantity(_unless_taken(draws, name), trace, 0.0 if name == "num_clusters" else _rounding(trace))


def subscript(name: str, index: tuple[Hashable, ...]) -> str:
    """Names one entry of a quantity."""
    return f"{name}[{','.join(map(str, index))}]" if index else name


def means_of_group(draws: Draws, code: int, label: tuple[Hashable, ...], notes: list[str]) -> Iterator[Quantity]:
    """Lists a group's mean of each column that has an order."""
    rounding = _rounding(draws.measure.log_weights)
    for name, means in group_means(draws, code).items():
        for index in _first_entries(name, means, notes):
            coding = draws.encoding.coding(index[0] if index else 0)
            column = (coding.name, *index[1:]) if index else ()
            if coding.is_ordered:
                shown_as = subscript(_unless_taken(draws, name), label + column)
                yield Quantity(shown_as, _entry(means, index), rounding, coding.origin)


def _unless_taken(draws: Draws, name: str) -> str:
    """A site of the model may have the name of one of the measure's functionals, which then gets a prefix."""
    return f"{draws.site}.{name}" if name in draws.sites.samples else name


def _of_the_measure(draws: Draws, notes: list[str]) -> tuple[list[Quantity], list[Quantity]]:
    """Lists the groups' means, and then the measure's other functionals."""
    labels = draws.rows.group_labels
    largest = np.argsort(-draws.rows.group_sizes, kind="stable").tolist()
    shown = largest[: MOST_PATTERNS if draws.groups_are_patterns else MOST_GROUPS]
    if len(shown) < len(labels):
        pointer = "" if draws.groups_are_patterns else " `group_table()` has all their means."
        notes.append(f"Only the {len(shown)} largest of {len(labels):,} groups are shown.{pointer}")
    means: list[Quantity] = []
    if draws.groups_are_patterns:
        means += means_of_group(draws, POOLED, (), notes)
    else:
        for place, code in enumerate(sorted(shown)):
            # What is left out of one group's mean is left out of all, and is said once.
            means += means_of_group(draws, code, (labels[code],) if len(labels) > 1 else (), [] if place else notes)
    truncated_mass = Quantity("truncated_mass", draws.measure.truncated_mass, _rounding(draws.measure.log_weights))
    others = [*_ties(draws, sorted(shown[:MOST_PAIRED_GROUPS])), truncated_mass]
    return means, [each._replace(name=_unless_taken(draws, each.name)) for each in others]


def _ties(draws: Draws, codes: list[int]) -> Iterator[Quantity]:
    measure = draws.measure
    rounding = _rounding(measure.log_weights)
    if measure.groups_share_weights:
        # With equal weights a tie and a hyper-tie are equally likely, in and between all groups.
        name = "tie_probability" if len(draws.rows.group_labels) == 1 else "hyper_tie_probability"
        yield Quantity(name, measure.tie_probability(0, 0), rounding)
        return
    for a, b in itertools.combinations_with_replacement(codes, 2):
        if a == b:
            name = subscript("tie_probability", (_group_name(draws, a),))
        else:
            name = subscript("hyper_tie_probability", (_group_name(draws, a), _group_name(draws, b)))
        yield Quantity(name, measure.tie_probability(a, b, draws.num_common_atoms), rounding)


def _group_name(draws: Draws, code: int) -> Hashable:
    label = draws.rows.group_labels[code]
    if draws.groups_are_patterns and isinstance(label, tuple):
        return "no " + "/".join(map(str, label)) if label else "complete"
    return label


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


def _rounding(values: Shaped[np.ndarray, "..."]) -> float:
    return 8 * float(np.finfo(values.dtype).eps) if values.dtype.kind == "f" else 0.0
