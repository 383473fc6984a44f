"""A random effect whose rows have no likelihoods of their own, as when it is centred or enters another FuRBI prior.

The rest of the model is then one function of all the rows' values. So the labels are drawn in turn, each given the
others, and the occupied atoms take their slice steps in turn too. Every such step evaluates all that the effect
reaches. The hyper-tie move changes no row's value, and serves as it is.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.gibbs import effort
from furbi_numpyro.gibbs.atom_updates import Accepted, NonConjugateAtoms
from furbi_numpyro.gibbs.state import Partition
from furbi_numpyro.numerics.slices import slice_along_lines
from furbi_numpyro.numerics.special import Terms, inverse_permutation, log_ratio, ranks, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import AtomLaw, Prediction, Tally
from furbi_numpyro.prior.atoms.likelihood import Atoms, Values, impossible_if_nan, of_rows
from furbi_numpyro.sites.model.effect_likelihood import Downstream

# A slice along one of the base's lines is so many times as long as the line.
WIDTH = 4.0


class CoupledEffects(NonConjugateAtoms):
    """The atoms of such a site.

    Args:
        downstream: From all the rows' values to the terms of the log density that they reach.
    """

    def __init__(self, base: AtomLaw, group: Int[Array, " rows"], downstream: Downstream) -> None:
        super().__init__(base, group, None)
        self.downstream = downstream

    def in_turn(self, atoms: Atoms, labels: Int[Array, " rows"]) -> Tally:
        """Carries all the rows' values. A row's density under an atom is the change that it would make to the whole."""
        atoms = self.project(atoms)
        place = jnp.arange(len(labels))

        def options(row: Int[Array, ""]) -> Float[Array, "atoms *atom"]:
            return atoms[:, self.group[row] if atoms.shape[1] > 1 else 0]

        def predict(values: Values, row: Int[Array, ""], *_: Array) -> Prediction:
            # The present value comes last, so that large terms which do not change cancel before they are summed.
            tried = jnp.concatenate([options(row), values[row][None]])
            terms = jax.vmap(lambda value: self.downstream(select(place == row, value[None], values)))(tried)
            gain = log_ratio(terms, {name: term[-1] for name, term in terms.items()}, keep_axes=1)[:-1]
            # The gain of leaving a start that has no density is kept finite.
            return Prediction(jnp.minimum(impossible_if_nan(gain), 1e30), row)

        def move(values: Values, change: Float[Array, " atoms"], row: Int[Array, ""]) -> Values:
            joins = (place == row) & (change.max() > 0)
            return select(joins, options(row)[jnp.argmax(change)][None], values)

        return Tally(of_rows(atoms, labels, self.group), place, move, predict, lambda _: None)

    def update(self, stream: RandomStream, partition: Partition) -> tuple[Atoms, Accepted]:
        """Moves each occupied atom along the base's lines, and then all of them together along the same lines."""
        labels, counts, _, atoms = partition
        occupied = counts.sum(1) > 0
        directions = self.base.directions(stream)
        directions = directions[ranks(stream.uniform(directions.shape[:1]))[: effort.LINES_PER_SWEEP]]
        # The slots take their turns in a random order, since a sweep must treat them alike.
        order = inverse_permutation(ranks(stream.uniform(occupied.shape) - occupied))
        seeds = stream.seeds(len(counts) + 1)

        def take_turn(turn: Array, carry: tuple[Array, Accepted]) -> tuple[Array, Accepted]:
            free, accepted = carry
            is_together = turn == occupied.sum()
            moving = jnp.where(is_together, occupied, jnp.arange(len(counts)) == order[turn % len(counts)])
            free, moved = self._slice(RandomStream(seeds[turn]), labels, free, moving, directions)
            return free, select(moving & ~is_together, moved[None], accepted)

        start = self.base.to_free(atoms), jnp.zeros((len(counts), len(directions)), bool)
        free, accepted = lax.fori_loop(0, occupied.sum() + 1, take_turn, start)
        return self.redraw_empty(stream, self.base.from_free(free), counts), accepted

    def _slice(
        self,
        stream: RandomStream,
        labels: Int[Array, " rows"],
        free: Float[Array, "atoms *free"],
        moving: Bool[Array, " atoms"],
        directions: Float[Array, "lines *free"],
    ) -> tuple[Float[Array, "atoms *free"], Bool[Array, " lines"]]:
        """Translates the free variates of the moving atoms together, by a slice step along each line."""

        def shifted(shift: Float[Array, " entries"]) -> Float[Array, "atoms *free"]:
            return select(moving, free + shift.reshape(free.shape[1:]), free)

        def log_density(shift: Float[Array, " entries"]) -> Terms:
            values = of_rows(self.project(self.base.from_free(shifted(shift))), labels, self.group)
            return self.downstream(values) | {
                "_furbi_atoms": jnp.where(moving, self.base.free_log_prob(shifted(shift)), 0)
            }

        lines = WIDTH * directions.reshape(len(directions), -1)
        shift, steps = slice_along_lines(stream, log_density, jnp.zeros(lines.shape[1]), lines)
        return shifted(shift), steps != 0
