"""How a site's atoms take part in a sweep: integrated out if conjugate, moved by slice steps if not, or observed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from furbi_numpyro.gibbs import effort
from furbi_numpyro.gibbs.split_proposals import Pair, Proposal, divide_conjugate, divide_given_atoms
from furbi_numpyro.gibbs.state import Partition, SiteState
from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics.passes import draw_labels, sum_by, take_by_group
from furbi_numpyro.numerics.slices import lazy_slice_step, some_axes
from furbi_numpyro.numerics.special import Terms, ranks, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import AtomLaw, Clusters, Conjugate, Statistics, Tally
from furbi_numpyro.prior.atoms.coupling import Coupling
from furbi_numpyro.prior.atoms.likelihood import Atoms, Obs, Rows, impossible_unless_finite, of_groups, of_rows
from furbi_numpyro.prior.weights.law import Counts
from furbi_numpyro.sites.site import Site

RowLogProb = Callable[[Float[Array, "rows *atom"]], Float[Array, " rows"]]
# This holds every row's log likelihood under every atom.
Known = Float[Array, "atoms rows"]
Accepted = Bool[Array, "atoms steps"]


class AtomModel:
    """A site's base and likelihood at given parameters. *Clusters* are its own record of each atom within a sweep."""

    base: AtomLaw
    group: Int[Array, " rows"]
    # Whether rows may change their atoms. They may not where the data fix which rows of a group go together.
    relabels: bool = True
    # The conjugate pair, if it has a tally with which to split clusters row by row.
    tallied: Conjugate | None = None
    # The same pair, if its tally is exact, so that it can also seat the rows.
    collapsed: Conjugate | None = None
    # The rows as observed, with which such a pair makes its tally.
    rows: Rows
    # Whether the pair's own rows are those with their missing entries filled in.
    fills: bool = False
    # Whether new clusters depend on splits, as `Conjugate.needs_splits` says.
    needs_splits: bool = False
    # How far clusters tend to overlap, as `Conjugate.overlap` says.
    overlap: float = 0.0
    # Whether an update draws the atoms from their conditional law, which is cheap enough for every pass.
    draws_exactly: bool = False

    def fill(self, stream: RandomStream, state: SiteState) -> Obs | None:
        """Draws the rows' missing entries, if the clusters need whole rows."""
        return None

    def summarize(self, state: SiteState) -> Statistics | None:
        """Returns the clusters' sufficient statistics, or None if the likelihood has none."""
        return None

    def clusters(self, state: SiteState, statistics: Statistics | None = None) -> Any:
        """Makes the clusters of a state. Known statistics spare a pass over the rows."""
        raise NotImplementedError

    def log_terms(self, clusters: Any, labels: Int[Array, " rows"], counts: Counts) -> Terms:
        """Returns the log density of the rows and the occupied atoms, as far as it depends on the parameters."""
        raise NotImplementedError

    def log_coupling(self, clusters: Any) -> Float[Array, " atoms"]:
        """Returns the part of that density which changes when groups exchange their parts of some atoms."""
        raise NotImplementedError

    def redraw_empty(self, stream: RandomStream, clusters: Any, counts: Counts) -> Any:
        """Draws the empty atoms from the base, if the clusters hold them."""
        return clusters

    def propose_division(self, stream: RandomStream, partition: Partition, pair: Pair) -> Proposal:
        """Proposes how to split a cluster, or evaluates the split that would undo a merge."""
        raise NotImplementedError

    def update(self, stream: RandomStream, partition: Partition) -> tuple[Atoms, Accepted | None]:
        """Updates the occupied atoms and redraws the others. Unless it draws exactly, it says which steps succeeded."""
        raise NotImplementedError

    def log_likelihoods(self, atoms: Atoms) -> Float[Array, "atoms rows"]:
        """Evaluates every row under every atom."""
        raise NotImplementedError

    def in_turn(self, atoms: Atoms, labels: Int[Array, " rows"]) -> Tally | None:
        """Prepares a scan over the rows with the atoms fixed, if a row's likelihood depends on the others' labels."""
        return None

    def draw_labels(
        self,
        atoms: Atoms,
        log_weights: Float[Array, "atoms #groups"],
        bits: UInt32[Array, " rows"],
        known: Known | None,
    ) -> Int[Array, " rows"]:
        """Draws each row's atom in proportion to weight times likelihood."""
        known = self.log_likelihoods(atoms) if known is None else known
        return draw_labels(known + take_by_group(log_weights, self.group), bits)

    def project(self, atoms: Atoms) -> Atoms:
        """Returns the values that the rows see, of atoms that may be unconstrained or completed with noise."""
        return self.base.project(atoms)


def atom_model(site: Site, most_missing: int | None = None, filled: Obs | None = None) -> AtomModel:
    """Chooses the model of a site. A random effect's has no likelihood, since the rest of the user's model is that."""
    group = jnp.asarray(site.group)
    if not site.has_likelihood:
        kind = ObservedAtoms if site.pins_atoms else NonConjugateAtoms
        return kind(site.sampled_base, group, None)
    rows = site.rows(most_missing)
    pair = site.base.conjugate(rows if filled is None else rows.completed(filled))
    return NonConjugateAtoms(site.sampled_base, group, rows.log_prob) if pair is None else ConjugateAtoms(pair, rows)


class ConjugateAtoms(AtomModel):
    """The clusters are the pair's sufficient statistics, and the atoms are drawn exactly given them.

    Args:
        pair: The conjugate pair, whose rows have their missing entries filled in if it asked for that.
        rows: The rows as observed, so that the labels are drawn with those entries integrated out.
    """

    draws_exactly = True

    def __init__(self, pair: Conjugate, rows: Rows) -> None:
        self.base = pair.base
        self.pair = pair
        self.rows = rows
        self.group = rows.group
        self.tallied = pair if pair.has_tally else None
        self.fills = pair.rows is not rows
        self.collapsed = self.tallied if pair.tally_is_exact else None
        self.needs_splits = pair.needs_splits
        self.overlap = pair.overlap

    def fill(self, stream: RandomStream, state: SiteState) -> Obs | None:
        # The pair's own rows may have been filled in already.
        return type(self.pair)(self.base, self.rows).fill(stream, state.atoms, state.labels)

    def summarize(self, state: SiteState) -> Statistics:
        return self.pair.summarize(state.labels, state.atoms)

    def clusters(self, state: SiteState, statistics: Statistics | None = None) -> Clusters:
        if statistics is None:
            statistics = self.summarize(state)
        return Clusters(statistics, self.pair.uncollapsed_part(state.atoms))

    def log_terms(self, clusters: Clusters, labels: Array, counts: Counts) -> Terms:
        return self.pair.log_terms(clusters)

    def log_coupling(self, clusters: Clusters) -> Array:
        return self.pair.log_coupling(clusters)

    def propose_division(self, stream: RandomStream, partition: Partition, pair: Pair) -> Proposal:
        return divide_conjugate(stream, self.pair, partition, pair)

    def update(self, stream: RandomStream, partition: Partition) -> tuple[Atoms, Accepted | None]:
        uncollapsed, accepted = self.pair.update_uncollapsed(stream, partition.clusters)
        return self.pair.draw_atoms(stream, partition.clusters._replace(uncollapsed=uncollapsed)), accepted

    def log_likelihoods(self, atoms: Atoms) -> Array:
        return self.rows.log_probs(atoms)

    def draw_labels(self, atoms: Atoms, log_weights: Array, bits: Array, known: Known | None) -> Array:
        return self.rows.draw_labels(atoms, log_weights, bits)

    def project(self, atoms: Atoms) -> Atoms:
        return atoms


class NonConjugateAtoms(AtomModel):
    """Any base and any likelihood: the clusters are the completed atoms themselves, and slice steps move them.

    Args:
        log_prob: The rows' log likelihood. None leaves it to the rest of the model, as for a random effect.
    """

    def __init__(self, base: AtomLaw, group: Int[Array, " rows"], log_prob: RowLogProb | None) -> None:
        self.base = base
        self.group = group
        self.log_prob = log_prob

    def clusters(self, state: SiteState, statistics: Statistics | None = None) -> Atoms:
        return state.atoms

    def log_terms(self, clusters: Atoms, labels: Array, counts: Counts) -> Terms:
        # Empty atoms are integrated out; an occupied one stands in for them, so that no gradient meets their values.
        occupied = counts.sum(1) > 0
        atoms = select(occupied, clusters, clusters[jnp.argmax(occupied)])
        terms = {"atoms": jnp.where(occupied, self.base.log_prob(atoms), 0.0)}
        return terms if self.log_prob is None else terms | {"rows": self._own_log_prob(atoms, labels)}

    def log_coupling(self, clusters: Atoms) -> Array:
        # Under a singular correlation a swap would change what the rows see. Merges and splits link blocks then.
        return jnp.where(self.base.is_singular, jnp.nan, self.base.log_prob(clusters))

    def redraw_empty(self, stream: RandomStream, clusters: Atoms, counts: Counts) -> Atoms:
        return select(counts.sum(1) > 0, clusters, self.base.draw(stream, (len(counts),)))

    def propose_division(self, stream: RandomStream, partition: Partition, pair: Pair) -> Proposal:
        return divide_given_atoms(stream, self.log_likelihoods, partition, pair)

    def update(self, stream: RandomStream, partition: Partition) -> tuple[Atoms, Accepted | None]:
        labels, counts, _, atoms = partition

        def log_density(free: Array) -> Terms:
            return {
                "atoms": self.base.free_log_prob(free),
                "rows": self._own_log_prob(self.base.from_free(free), labels),
            }

        directions = self.base.directions(stream)[:, None]
        occupied = counts.sum(1) > 0
        gain = partial(_gain_by_bin, labels)
        free, moved = _slice_along(stream, self.base.to_free(atoms), directions, occupied, log_density, gain)
        if (coupling := self.base.free_coupling) is not None and coupling.frees_each_group:
            free = self._move_each_group(stream, coupling, free, labels, occupied)
        return self.redraw_empty(stream, self.base.from_free(free), counts), moved

    def _move_each_group(
        self,
        stream: RandomStream,
        coupling: Coupling,
        free: Float[Array, "atoms groups columns"],
        labels: Int[Array, " rows"],
        occupied: Bool[Array, " atoms"],
    ) -> Float[Array, "atoms groups columns"]:
        """Takes slice steps for all the groups at once, given the part of each atom that they have in common.

        A sweep's few lines would else reach each of many groups only once in a long while.
        """
        _, num_groups, columns = free.shape
        start, deviation = coupling.draw_remainder(stream, coupling.correlate(free))

        def free_at(scores: Float[Array, "atoms*groups columns"]) -> Array:
            return free + coupling.whiten(deviation * (scores.reshape(start.shape) - start))

        def log_density(scores: Float[Array, "atoms*groups columns"]) -> Terms:
            rows = self._own_log_prob(self.base.from_free(free_at(scores)), labels)
            return {"atoms": -0.5 * (scores**2).sum(1), "rows": rows}

        gain = partial(_gain_by_bin, labels * num_groups + self.group)
        active = jnp.repeat(occupied, num_groups)
        scores, _ = _slice_along(
            stream, start.reshape(-1, columns), jnp.eye(columns)[:, None], active, log_density, gain
        )
        return free_at(scores)

    def log_likelihoods(self, atoms: Atoms) -> Array:
        log_prob = self.log_prob
        assert log_prob is not None
        by_atom = jax.vmap(lambda atom: log_prob(of_groups(atom, self.group)))(self.project(atoms))
        return impossible_unless_finite(by_atom)

    def project(self, atoms: Atoms) -> Atoms:
        return materialize(self.base.project(atoms))

    def _own_log_prob(self, atoms: Atoms, labels: Array) -> Float[Array, " rows"]:
        assert self.log_prob is not None
        return impossible_unless_finite(self.log_prob(of_rows(self.project(atoms), labels, self.group)))


class ObservedAtoms(NonConjugateAtoms):
    """Rows that are atoms themselves. They fix their group's value of an atom, and the other values are latent."""

    relabels = False

    def update(self, stream: RandomStream, partition: Partition) -> tuple[Atoms, Accepted | None]:
        _, counts, _, atoms = partition
        moved = None
        if self.base.shape[0] > 1:
            latent = (counts == 0).reshape(*counts.shape, *[1] * (atoms.ndim - 2))
            first, second = self.base.draw(stream, (2, 1))
            directions = some_axes(stream, np.ones(first.shape, bool)) * (first - second) * latent
            atoms, moved = _slice_along(
                stream,
                atoms,
                directions,
                counts.sum(1) > 0,
                lambda atoms: {"atoms": self.base.log_prob(atoms)},
                lambda new, old: new["atoms"] - old["atoms"],
            )
        return self.redraw_empty(stream, atoms, counts), moved


def _gain_by_bin(bins: Int[Array, " rows"], new: Terms, old: Terms) -> Float[Array, " bins"]:
    """Returns the change of each point's log density, where every row bears on the point of its bin."""
    # A row that is impossible at both points adds nothing, in place of NaN, so the chain can leave such a start.
    rows = jnp.where(new["rows"] == old["rows"], 0.0, new["rows"] - old["rows"])
    return new["atoms"] - old["atoms"] + sum_by(rows, bins, len(new["atoms"]))


def _slice_along(
    stream: RandomStream,
    points: Float[Array, "atoms *free"],
    directions: Float[Array, "lines #atoms *free"],
    active: Bool[Array, " atoms"],
    log_density: Callable[[Array], Terms],
    gain: Callable[[Terms, Terms], Float[Array, " atoms"]],
) -> tuple[Float[Array, "atoms *free"], Accepted]:
    """Takes slice steps (Neal 2003) for all the active atoms at once, along some of the lines in turn."""
    if len(directions) > effort.LINES_PER_SWEEP:
        directions = directions[ranks(stream.uniform(directions.shape[:1]))[: effort.LINES_PER_SWEEP]]

    def along(points: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
        seed, direction = line
        current = log_density(points)

        def moved(step: Float[Array, " atoms"]) -> Array:
            return points + step.reshape(-1, *[1] * (points.ndim - 1)) * direction

        step = lazy_slice_step(RandomStream(seed), lambda step: gain(log_density(moved(step)), current), active)
        return moved(step), step != 0

    points, accepted = lax.scan(along, points, (stream.seeds(len(directions)), directions))
    return points, accepted.T
