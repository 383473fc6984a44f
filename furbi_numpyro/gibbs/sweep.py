"""What an update is, and the updates that all the samplers share.

A sweep of a FuRBI site is a tuple of updates. Each leaves this law invariant, at given parameters (Theorem 1):

    p(partition, u) * prod_k base(atom_k) * prod_i likelihood(y_i | atom of row i), where
    p(partition, u) = prod_g u_g^(n_g - 1) * exp(-psi(u)) * prod_{occupied k} tau_{c_k}(u)

for `n_g` rows in group g, of which `c_kg` are on atom k. `WeightLaw.log_prob` is the second line as a density of
`log u`, with the total mass in `tau`, or its like for the laws that have no Lévy intensity. The weights are integrated
out until the end of the sweep, and so are conjugate atoms until `update_atoms`. A sampler holds as many atoms as its
truncation, in numbered *slots*; a label is a slot's number.

A new move is a function with the signature `Update`, in a file of its own, and a line in the sweeps of `conditional.py`
and `marginal.py`. It joins the one-step test by a line in `tests/correctness/test_invariance.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.gibbs.atom_updates import AtomModel
from furbi_numpyro.gibbs.effort import Effort
from furbi_numpyro.gibbs.own_atoms import with_own_atoms
from furbi_numpyro.gibbs.state import Clock, Measure, MoveCounts, Partition, SiteState, count_blocks, count_moves
from furbi_numpyro.internals.xla import materialize, rounded_once
from furbi_numpyro.numerics.boxes import Bounds
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.likelihood import Atoms, Obs
from furbi_numpyro.prior.weights.law import Representation, WeightLaw, Weights


class SiteModel(NamedTuple):
    """What the updates of one site hold fixed: its prior and its rows, at the present parameters.

    Attributes:
        representation: Whether the weights are drawn as sticks or as a series.
        effort: How often each move is made.
        bounds: The rows' intervals, where those are so wide that their latent values should move with the labels.
    """

    law: WeightLaw
    atoms: AtomModel
    representation: Representation
    clock: Clock
    effort: Effort
    bounds: Bounds | None = None


class SweepState(NamedTuple):
    """What the updates of one site hand on. The atoms and the weights are None until some update draws them.

    Attributes:
        filled: The completed rows behind the clusters' statistics, once some update has redrawn their missing entries.
        latent_rows: The values within the intervals, once some update has changed them.
    """

    partition: Partition
    moves: MoveCounts
    truncation_error: Float[Array, ""]
    atoms: Atoms | None = None
    weights: Weights | None = None
    filled: Obs | None = None
    latent_rows: Obs | None = None

    def relabelled(self, labels: Int[Array, " rows"], group: Int[Array, " rows"]) -> "SweepState":
        """Puts the rows on other atoms."""
        counts = count_blocks(labels, group, *self.partition.counts.shape)
        return self._replace(partition=self.partition._replace(labels=labels, counts=counts))


Update = Callable[[RandomStream, SiteModel, SweepState], SweepState]


def run_sweep(
    stream: RandomStream, updates: tuple[Update, ...], model: SiteModel, start: Partition
) -> tuple[SiteState, Measure, MoveCounts]:
    """Applies the updates in turn. They must draw the atoms and the weights, which make the reported measure."""
    state = SweepState(start, {}, jnp.zeros(()))
    for update, seed in zip(updates, stream.seeds(len(updates)), strict=True):
        state = update(RandomStream(seed, block=256), model, state)
        chex.assert_trees_all_equal_shapes(state.partition[:3], start[:3])
    labels, counts, latent, _ = state.partition
    assert state.atoms is not None and state.weights is not None
    chex.assert_shape(state.atoms, (len(counts), *model.atoms.base.shape))
    log_weights, lumped_mass = normalize(state.weights)
    measure = Measure(log_weights, model.atoms.project(state.atoms), lumped_mass.max(), state.truncation_error)
    if state.weights.closed is not None:
        measure = with_own_atoms(stream, model.law, model.atoms.base, state.weights, model.representation, measure)
    return SiteState(labels, counts, state.atoms, latent, state.latent_rows), measure, state.moves


def update_latent(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Updates the weight law's latent variables from `p(u | partition)` (Theorem 1), by slice steps in `log u`."""
    partition = state.partition
    latent = model.law.update_latent(stream, partition.counts, partition.latent, len(partition.labels))
    changed = jax.tree.leaves(jax.tree.map(lambda new, old: (new != old).any(), latent, partition.latent))
    moves = {"latent": count_moves(jnp.stack(changed).any())} if changed else {}
    return state._replace(partition=partition._replace(latent=latent), moves=state.moves | moves)


def redraw_empty_atoms(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Draws the empty atoms from the base, where the block moves condition on them.

    The model's own sites were updated with those atoms integrated out, so their old values no longer hold.
    """
    clusters = model.atoms.redraw_empty(stream, state.partition.clusters, state.partition.counts)
    return state._replace(partition=state.partition._replace(clusters=clusters))


def update_atoms(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Updates each atom from `base(atom) * prod_{i on it} likelihood(y_i | atom)`, and so draws the empty ones afresh.

    The weights are dealt to the empty slots in order, which is right only while a slot's place says nothing of its
    atom. A move that empties a slot breaks that, and this mends it. So only moves that treat all slots alike, and that
    start from slots in a random order, may come between this and the weights.
    """
    atoms, accepted = model.atoms.update(stream, state.partition)
    occupied = state.partition.counts.sum(1, keepdims=True) > 0
    moves = {} if accepted is None else {"atoms": count_moves(accepted, occupied)}
    return state._replace(atoms=atoms, moves=state.moves | moves)


def draw_weights(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Draws the jumps given the partition and `u` (Theorem 1).

    An occupied atom's jumps have a density proportional to `prod_g s_g^c_kg exp(-u_g s_g) rho(s)`. The others are those
    of a measure of intensity `exp(-u . s) rho(s)`, as sticks (S4.3) or as Ferguson and Klass's series (S4.2).
    """
    partition = state.partition
    weights = model.law.posterior_weights(stream, partition.counts, partition.latent, model.representation)
    return state._replace(partition=partition._replace(latent=weights.latent), weights=weights)


def normalize(weights: Weights) -> tuple[Float[Array, "#groups atoms"], Float[Array, " #groups"]]:
    """Returns each group's log weights, and the share of them that stands in for the jumps beyond the truncation."""
    log_weights = materialize(jax.nn.log_softmax(materialize(weights.log_jumps)))
    return log_weights, jnp.where(weights.lumped, jnp.exp(log_weights), 0.0).sum(1)


def metropolis(stream: RandomStream, log_ratio: Float[Array, ""], num_rows: Float[Array, ""]) -> Bool[Array, ""]:
    """Accepts or refuses a move of so many rows. A ratio that rounding could decide is refused, in both directions.

    The ratio is a difference of terms of the order of `rows log(rows)`, which matters in float32 from some 50,000 rows.
    """
    log_ratio = rounded_once(log_ratio)
    num_rows = rounded_once(num_rows)
    rounding = jnp.finfo(log_ratio.dtype).eps * num_rows * jnp.log(num_rows + 1)
    return (log_ratio > -stream.exponential()) & ((rounding < 0.06) | (jnp.abs(log_ratio) > 6 * rounding))
