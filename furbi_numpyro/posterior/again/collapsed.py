"""The density of a fitted row given the other rows and their labels, with conjugate atoms integrated out."""

from operator import itemgetter

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.numerics.special import select
from furbi_numpyro.posterior.rows import are_intervals
from furbi_numpyro.prior.atoms.base import Clusters, Conjugate, Statistics
from furbi_numpyro.prior.atoms.likelihood import Atoms, impossible_if_nan
from furbi_numpyro.sites.site import Site

# A cluster of more rows keeps its drawn atom. One row hardly moves that, and its evidence would have too few digits.
LARGEST_INTEGRATED = 5000
# The rows that are left out share one pass over all the rows, so many at a time.
ROWS_AT_ONCE = 64

Labels = Int[Array, " rows"]
Some = Int[Array, " some"]


def log_densities_given_others(
    site: Site, log_weights: Float[Array, "#groups atoms"], atoms: Atoms, labels: Labels, some: Some
) -> Float[Array, " some"]:
    """Returns these rows' densities under one draw, each without its own part in the atoms; NaN with no closed form."""
    unknown = jnp.full(len(some), jnp.nan)
    if site.likelihood is None or not site.likelihood.takes_any_rows:
        return unknown
    rows = site.rows()
    pair = site.base.conjugate(rows)
    if pair is None or (alone := pair.log_densities_alone()) is None:
        return unknown

    holes = jnp.isnan(rows.obs).reshape(len(labels), -1)
    is_seen = ~holes.all(1)
    is_interval = _is_interval(site)
    is_partial = is_seen & (holes.any(1) | is_interval)
    size, num_partial = (_without_own(marks, labels, some, len(atoms)) for marks in (is_seen, is_partial))
    # The statistics hold only whole rows, so a cluster with a hole or an interval keeps its drawn atom too.
    is_integrated = (size <= LARGEST_INTEGRATED) & (num_partial == 0) & ~is_partial[some, None]

    batches = jnp.resize(some, (-(-len(some) // ROWS_AT_ONCE), min(len(some), ROWS_AT_ONCE)))
    collapsed = lax.map(lambda batch: _log_predictive(pair, atoms, labels, batch, alone[batch]), batches)
    terms = jnp.where(is_integrated, collapsed.reshape(-1, len(atoms))[: len(some)], rows.take(some).log_probs(atoms).T)
    terms = jnp.where(size == 0, alone[some, None], impossible_if_nan(terms))
    of_group = log_weights[rows.group[some] * (len(log_weights) > 1)]
    return jnp.where(is_interval[some], unknown, jax.nn.logsumexp(of_group + terms, 1))


def _is_interval(site: Site) -> Bool[Array, " rows"]:
    if site.bounds is None:
        return jnp.zeros(len(site.group), bool)
    return are_intervals(jnp.reshape(site.bounds, (len(site.group), -1, 2))).any(1)


def _without_own(marks: Bool[Array, " rows"], labels: Labels, some: Some, num_atoms: int) -> Int[Array, "some atoms"]:
    """Counts the marked rows on each atom, less each of these rows in turn."""
    counts = jnp.zeros(num_atoms, int).at[labels].add(marks.astype(int))
    return counts - (marks[some, None] & (labels[some, None] == jnp.arange(num_atoms)))


def _log_predictive(
    pair: Conjugate, atoms: Atoms, labels: Labels, some: Some, alone: Float[Array, " some"]
) -> Float[Array, "some atoms"]:
    """Returns each row's density given each cluster's other rows, as the ratio of two evidences."""
    whole = pair.summarize(labels, atoms)
    of_row, of_mates = _row_and_mates(pair, atoms, labels, some)
    uncollapsed = pair.uncollapsed_part(atoms)

    def log_ratio(label: Int[Array, ""], row: Statistics, mates: Statistics) -> Float[Array, " atoms"]:
        without = jax.tree.map(lambda every, own: every.at[label].set(own), whole, mates)
        on_each = jax.tree.map(lambda every, own: jnp.broadcast_to(own, every.shape), whole, row)
        before, after = (Clusters(each, uncollapsed) for each in (without, pair.combine(without, on_each)))
        return pair.log_evidence_given(after) - pair.log_evidence_given(before)

    # An evidence lacks a factor for each row, which the row's density on an atom of its own reveals.
    log_factor = alone - pair.log_evidence(Clusters(of_row, pair.uncollapsed_part(atoms[labels[some]])))
    return lax.map(lambda each: log_ratio(*each), (labels[some], of_row, of_mates)) + log_factor[:, None]


def _row_and_mates(pair: Conjugate, atoms: Atoms, labels: Labels, some: Some) -> tuple[Statistics, Statistics]:
    """Returns the statistics of each of these rows, and of the other rows on its atom.

    The latter are built up, because taking a row out of a cluster's statistics would cost them their digits.
    """
    place = jnp.arange(len(some))
    own = labels[some]
    apart = pair.summarize(labels.at[some].set(len(atoms) + place), jnp.concatenate([atoms, atoms[own]]))
    of_row = jax.tree.map(itemgetter(len(atoms) + place), apart)

    def add(other: Int[Array, ""], mates: Statistics) -> Statistics:
        joined = pair.combine(mates, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[other], leaf.shape), of_row))
        is_mate = (own == own[other]) & (place != other)
        return select(is_mate, joined, mates)

    return of_row, lax.fori_loop(0, len(some), add, jax.tree.map(itemgetter(own), apart))
