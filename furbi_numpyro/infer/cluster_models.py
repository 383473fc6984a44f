"""How a site's atoms are updated: integrated out where they are conjugate, and kept where they are not."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from furbi_numpyro.atoms.base import AtomLaw, Atoms
from furbi_numpyro.atoms.conjugate import Clusters, Conjugate
from furbi_numpyro.atoms.likelihoods import of_groups, of_rows
from furbi_numpyro.atoms.moments import Moments
from furbi_numpyro.atoms.rows import LogWeights, Rows, impossible_if_nan, labels_from
from furbi_numpyro.infer import splits
from furbi_numpyro.infer.state import SiteState, Table
from furbi_numpyro.numerics.passes import sum_by, take_by_group
from furbi_numpyro.numerics.slices import lazy_slice_step
from furbi_numpyro.numerics.special import Terms, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.weights.law import Counts

RowLogProb = Callable[[Float[Array, "rows *atom"]], Float[Array, " rows"]]

# Along how many lines a sweep moves each atom that is not conjugate. Every line costs a few passes over the rows.
LINES_PER_SWEEP = 12


class ClusterModel:
    """A site's base and likelihood at given parameters. `clusters` is its own record of each atom."""

    base: AtomLaw
    group: Int[Array, " rows"]
    # False where the data fix which rows of a group go together.
    relabels: bool = True
    # The conjugate model with which the marginal sampler can integrate the atoms out row by row.
    collapsed: Conjugate | None = None
    # Split-merge proposals for each sweep.
    split_rate: float = 0.25

    def fill(self, stream: RandomStream, state: SiteState) -> Float[Array, "rows columns"] | None:
        """The rows with their missing entries drawn, where the clusters need whole rows."""
        return None

    def moments(self, state: SiteState) -> Moments | None:
        """Where they are all that the clusters need of the rows."""
        return None

    def clusters(self, state: SiteState, moments: Moments | None = None) -> Any:
        """From the state; `moments` spares a pass over the rows where they are known."""
        raise NotImplementedError

    def log_terms(self, clusters: Any, labels: Int[Array, " rows"], counts: Counts) -> Terms:
        """The log density of the rows and the occupied atoms, as far as it depends on the parameters."""
        raise NotImplementedError

    def refresh(self, stream: RandomStream, clusters: Any, counts: Counts) -> Any:
        """Redraws what `log_terms` integrated out and the block moves condition on."""
        return clusters

    def log_coupling(self, clusters: Any) -> Float[Array, " atoms"]:
        """What changes when groups swap their parts of some atoms."""
        raise NotImplementedError

    def split(self, stream: RandomStream, table: Table, pair: splits.Pair) -> splits.Proposal:
        raise NotImplementedError

    def draw_atoms(self, stream: RandomStream, table: Table) -> Atoms:
        """Updates the occupied atoms, and draws the empty ones afresh, so that their slots say nothing of them."""
        raise NotImplementedError

    def log_likelihoods(self, atoms: Atoms) -> Float[Array, "atoms rows"]:
        raise NotImplementedError

    def draw_labels(self, atoms: Atoms, log_weights: LogWeights, bits: UInt32[Array, " rows"]) -> Int[Array, " rows"]:
        return labels_from(self.log_likelihoods(atoms), take_by_group(log_weights, self.group), bits)

    def project(self, atoms: Atoms) -> Atoms:
        return self.base.project(atoms)


class Integrated(ClusterModel):
    """Conjugate atoms.

    Args:
        conjugate: The model of the rows, with their missing entries filled in where it asked for that.
        rows: The rows as observed, so that the labels are drawn with those entries integrated out.
    """

    def __init__(self, base: AtomLaw, conjugate: Conjugate, rows: Rows) -> None:
        self.base, self.conjugate, self.rows, self.group = base, conjugate, rows, rows.group
        self.collapsed = conjugate if conjugate.collapses and conjugate.rows is rows else None
        self.split_rate = 2.0 if conjugate.needs_splits else 0.25

    def fill(self, stream: RandomStream, state: SiteState) -> Array | None:
        return self.conjugate.fill(stream, state.atoms, state.labels)

    def moments(self, state: SiteState) -> Moments:
        return self.conjugate.moments(state.labels, self.conjugate.means(state.atoms))

    def clusters(self, state: SiteState, moments: Moments | None = None) -> Clusters:
        return self.conjugate.given(self.moments(state) if moments is None else moments, state.atoms)

    def log_terms(self, clusters: Clusters, labels: Array, counts: Counts) -> Terms:
        return self.conjugate.log_terms(clusters)

    def log_coupling(self, clusters: Clusters) -> Array:
        return self.conjugate.log_coupling(clusters)

    def split(self, stream: RandomStream, table: Table, pair: splits.Pair) -> splits.Proposal:
        return splits.integrated(stream, self.conjugate, table, pair)

    def draw_atoms(self, stream: RandomStream, table: Table) -> Atoms:
        return self.conjugate.draw_atoms(stream, table.clusters)

    def log_likelihoods(self, atoms: Atoms) -> Array:
        return self.rows.log_probs(atoms)

    def draw_labels(self, atoms: Atoms, log_weights: LogWeights, bits: Array) -> Array:
        return self.rows.draw_labels(atoms, log_weights, bits)

    def project(self, atoms: Atoms) -> Atoms:
        return atoms


class Kept(ClusterModel):
    """Any base and any likelihood: the clusters are the completed atoms, and slice steps move them.

    Args:
        log_prob: The rows' log likelihood. None leaves it to the rest of the model, as a latent site's parameters do.
    """

    split_rate = 1.0

    def __init__(self, base: AtomLaw, group: Int[Array, " rows"], log_prob: RowLogProb | None) -> None:
        self.base, self.group, self.log_prob = base, group, log_prob

    def clusters(self, state: SiteState, moments: Moments | None = None) -> Atoms:
        return state.atoms

    def log_terms(self, clusters: Atoms, labels: Array, counts: Counts) -> Terms:
        # Empty atoms are integrated out; an occupied one stands in for them, so that no gradient meets their values.
        occupied = counts.sum(1) > 0
        atoms = select(occupied, clusters, clusters[jnp.argmax(occupied)])
        terms = {"atoms": jnp.where(occupied, self.base.log_prob(atoms), 0.0)}
        return terms if self.log_prob is None else terms | {"rows": self._own_log_prob(atoms, labels)}

    def refresh(self, stream: RandomStream, clusters: Atoms, counts: Counts) -> Atoms:
        return select(counts.sum(1) > 0, clusters, self.base.draw(stream, (len(counts),)))

    def log_coupling(self, clusters: Atoms) -> Array:
        # Under a singular correlation a swap would change what the rows see. Merges and splits link blocks then.
        return jnp.where(self.base.is_singular, jnp.nan, self.base.log_prob(clusters))

    def split(self, stream: RandomStream, table: Table, pair: splits.Pair) -> splits.Proposal:
        return splits.kept(stream, self.log_likelihoods, table, pair)

    def draw_atoms(self, stream: RandomStream, table: Table) -> Atoms:
        def log_density(free: Array) -> Terms:
            rows = self._own_log_prob(self.base.from_free(free), table.labels)
            return {"atoms": self.base.free_log_prob(free), "rows": rows}

        def gain(new: Terms, old: Terms) -> Float[Array, " atoms"]:
            # A start that some row finds impossible is left for any point at all.
            rows = jnp.where(new["rows"] == old["rows"], 0.0, new["rows"] - old["rows"])
            return new["atoms"] - old["atoms"] + sum_by(rows, table.labels, len(table.counts))

        occupied = table.counts.sum(1) > 0
        directions = self.base.directions(stream)[:, None]
        free = _slice_along(stream, self.base.to_free(table.clusters), directions, occupied, log_density, gain)
        return self.refresh(stream, self.base.from_free(free), table.counts)

    def log_likelihoods(self, atoms: Atoms) -> Array:
        log_prob = self.log_prob
        assert log_prob is not None
        return impossible_if_nan(jax.vmap(lambda atom: log_prob(of_groups(atom, self.group)))(self.base.project(atoms)))

    def _own_log_prob(self, atoms: Atoms, labels: Array) -> Float[Array, " rows"]:
        assert self.log_prob is not None
        return self.log_prob(of_rows(self.base.project(atoms), labels, self.group))


class Pinned(Kept):
    """Rows that are atoms themselves. They pin their group's value of an atom, and the other values are latent."""

    relabels = False

    def __init__(self, base: AtomLaw, group: Int[Array, " rows"]) -> None:
        super().__init__(base, group, None)

    def draw_atoms(self, stream: RandomStream, table: Table) -> Atoms:
        atoms, num_groups = table.clusters, self.base.shape[0]
        if num_groups == 1:
            return self.refresh(stream, atoms, table.counts)
        latent = (table.counts == 0).reshape(*table.counts.shape, *[1] * (atoms.ndim - 2))
        first, second = self.base.draw(stream, (2, 1))
        axes = jnp.eye(first.size).reshape(-1, *first.shape)
        atoms = _slice_along(
            stream,
            atoms,
            axes * (first - second) * latent,
            table.counts.sum(1) > 0,
            lambda atoms: {"atoms": self.base.log_prob(atoms)},
            lambda new, old: new["atoms"] - old["atoms"],
        )
        return self.refresh(stream, atoms, table.counts)


def _slice_along(
    stream: RandomStream,
    points: Float[Array, "atoms *free"],
    directions: Float[Array, "lines #atoms *free"],
    active: Bool[Array, " atoms"],
    log_density: Callable[[Array], Terms],
    gain: Callable[[Terms, Terms], Float[Array, " atoms"]],
) -> Float[Array, "atoms *free"]:
    """Slice steps for all the active atoms at once, along some of the lines in turn."""
    if len(directions) > LINES_PER_SWEEP:
        directions = directions[jnp.argsort(stream.uniform(directions.shape[:1]))[:LINES_PER_SWEEP]]

    def along(points: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
        seed, direction = line
        current = log_density(points)

        def moved(step: Float[Array, " atoms"]) -> Array:
            return points + step.reshape(-1, *[1] * (points.ndim - 1)) * direction

        return moved(
            lazy_slice_step(RandomStream(seed), lambda step: gain(log_density(moved(step)), current), active)
        ), None

    return lax.scan(along, points, (stream.seeds(len(directions)), directions))[0]
