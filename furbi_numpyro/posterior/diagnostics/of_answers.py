"""The scalars that stand for a fit's predictive answers, and that num_samples="predictive" waits for.

A latent coordinate behind levels or a heap drifts slowly, and no answer shows that. So all of these are functions of
the columns as the user sees them.
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import special

from furbi_numpyro.posterior.diagnostics.quantities import ROUNDING, Quantity, means_of_group, subscript
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import evenly_spaced
from furbi_numpyro.posterior.naming import POOLED
from furbi_numpyro.posterior.predictive import level_margins
from furbi_numpyro.posterior.predictive.column_laws import NormalMixtures, cell_shares
from furbi_numpyro.posterior.predictive.imputation import imputed_means
from furbi_numpyro.posterior.predictive.row_law import RowLaw

# At most so many groups are watched, from the largest to the smallest.
MOST_GROUPS = 8
# These quantiles are watched, and the distance between the outer ones as the spread.
QUARTILES = np.array([0.25, 0.5, 0.75])
# A value's rank is taken to be the share of so many evenly spaced quantiles of its column that lie below it.
NUM_LANDMARKS = 5


def of_the_groups(draws: Draws) -> Iterator[Quantity]:
    """Lists the groups' means, spreads, quartiles and shares, and each column's correlations with the others."""
    has_closed_forms = _has_closed_forms(draws)
    for code, label in _watched_groups(draws):
        law = _in_closed_form(RowLaw(draws, code, "The diagnostics"))
        yield from means_of_group(law.draws, law.code, label, [])
        if has_closed_forms:
            yield from _quartiles(law, label)
            yield from _shares(law, label)
            yield from _correlations(law, label)


def of_the_imputations(draws: Draws) -> Iterator[Quantity]:
    """Lists the mean of each column's imputed values, which takes a pass over some of the rows."""
    if _has_closed_forms(draws) and draws.observation.has_density and draws.rows.are_fixed:
        for place, means in imputed_means(draws).items():
            coding = draws.encoding.coding(place)
            yield Quantity(subscript("imputed", (coding.name,)), means, ROUNDING, coding.origin)


def _watched_groups(draws: Draws) -> list[tuple[int, tuple[Hashable, ...]]]:
    """Returns each group's code, and in a tuple its label where there are several."""
    labels = draws.rows.group_labels
    if draws.groups_are_patterns or len(labels) == 1:
        return [(POOLED if draws.groups_are_patterns else 0, ())]
    by_size = np.argsort(-draws.rows.group_sizes, kind="stable")
    places = np.linspace(0, len(labels) - 1, min(len(labels), MOST_GROUPS)).round().astype(int)
    return [(code, (labels[code],)) for code in sorted(by_size[places].tolist())]


def _in_closed_form(law: RowLaw) -> RowLaw:
    """Stands a plain mixture of normals in for a group's law, if its levels have effects."""
    draws = law.draws
    if not draws.observation.num_factors:
        return law
    mixtures = level_margins.with_matched_moments(law.mixtures)
    log_weights, atoms = (x.reshape(draws.measure.shape + x.shape[1:]) for x in (mixtures.log_weights, mixtures.atoms))
    measure = replace(draws.measure, log_weights=log_weights, atoms=atoms)
    return replace(law, draws=replace(draws, measure=measure, observation=mixtures.observation), code=0)


def _has_closed_forms(draws: Draws) -> bool:
    """Tells whether a new row's columns have laws that need neither covariates nor simulation."""
    try:
        draws.require_new_rows("", needs_density=False)
    except ValueError:
        return False
    return draws.observation.has_column_components


def _quartiles(law: RowLaw, label: tuple[Hashable, ...]) -> Iterator[Quantity]:
    draws = law.draws
    for place in range(len(draws.column_labels)):
        coding = draws.encoding.coding(place)
        if coding.is_ordered and coding.width:
            index = (*label, coding.name) if draws.row_shape else label
            values = law.column(place, coding.unrounded()).quantiles(QUARTILES).T.reshape(-1, *draws.measure.shape)
            yield Quantity(subscript("spread", index), values[-1] - values[0], ROUNDING)
            for level, quartile in zip(QUARTILES, values, strict=True):
                yield Quantity(subscript("quantile", (*index, f"{level:g}")), quartile, ROUNDING, coding.origin)


def _shares(law: RowLaw, label: tuple[Hashable, ...]) -> Iterator[Quantity]:
    """Lists, for each nominal column, the share of the levels on one side of their first division."""
    draws = law.draws
    for place in range(len(draws.column_labels)):
        coding = draws.encoding.coding(place)
        if coding.width and not coding.is_ordered:
            coordinate = draws.encoding.coordinates(place)[0]
            components = draws.observation.column_components(law.mixtures.atoms, coordinate)
            mixtures = NormalMixtures(law.mixtures.log_weights[:, 0], *components)
            share = cell_shares(_landmarks(draws, coordinate)[:1], mixtures)[:, 0]
            yield Quantity(subscript("share", (*label, coding.name)), share.reshape(draws.measure.shape), ROUNDING)


def _correlations(law: RowLaw, label: tuple[Hashable, ...]) -> Iterator[Quantity]:
    """Sums each column's covariances of ranks with the others, each with the sign of its posterior mean."""
    draws = law.draws
    # A nominal column counts by the first division of its levels.
    places = [place for place in range(len(draws.column_labels)) if draws.encoding.coding(place).width]
    if len(places) < 2 or not draws.observation.has_density or not draws.rows.are_fixed:
        return
    covariances = _covariances_of_ranks(law, [draws.encoding.coordinates(place)[0] for place in places])
    signs = np.sign(covariances.mean(0)) * ~np.eye(len(places), dtype=bool)
    for place, total in zip(places, (covariances * signs).sum(2).T, strict=True):
        name = subscript("correlations", (*label, draws.encoding.coding(place).name))
        yield Quantity(name, total.reshape(draws.measure.shape), ROUNDING)


def _covariances_of_ranks(law: RowLaw, coordinates: list[int]) -> Float[np.ndarray, "draws columns columns"]:
    """Adds the covariance between the atoms to that within them, by the first term of Mehler's series."""
    mixtures = law.mixtures
    weights = np.exp(mixtures.log_weights[:, 0])
    ranks = np.zeros((*weights.shape, len(coordinates)), weights.dtype)
    slopes = np.zeros_like(ranks)
    # An atom that the group cannot use may hold anything.
    usable = weights > 0
    for column, coordinate in enumerate(coordinates):
        means, variances = mixtures.observation.column_components(mixtures.atoms, coordinate)
        assert variances is not None
        deviations = np.sqrt(variances[usable])
        gaps = (means[usable] - _landmarks(law.draws, coordinate).astype(means.dtype)[:, None]) / deviations
        ranks[usable, column] = special.ndtr(gaps).mean(0)
        slopes[usable, column] = np.exp(-0.5 * gaps**2).mean(0) / (np.sqrt(2 * np.pi) * deviations)
    ranks -= weights[:, None] @ ranks
    between = (weights[..., None] * ranks).mT @ ranks
    return between + mixtures.observation.covariance_within(mixtures.atoms, coordinates, weights, slopes)


def _landmarks(draws: Draws, coordinate: int) -> Float[np.ndarray, " landmarks"]:
    """Picks points of a coordinate at which the rows pin its distribution function: their values or their bounds."""
    rows = draws.rows
    known = rows.fixed_obs if rows.bounds is None else rows.bounds
    ends = known.reshape(len(rows), -1, 1 if rows.bounds is None else 2)[:, coordinate].ravel()
    finite = np.sort(ends[np.isfinite(ends)])
    return finite[evenly_spaced(len(finite), NUM_LANDMARKS)] if len(finite) else np.zeros(1)
