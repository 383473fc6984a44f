"""What the Gibbs samplers carry and report."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.numerics.passes import count_rows
from furbi_numpyro.prior.atoms.likelihood import Atoms, Obs
from furbi_numpyro.prior.weights.law import Counts

# This says for each move how often it was accepted and how often it was attempted.
MoveCounts = dict[str, Int[Array, "2"]]


class SiteState(NamedTuple):
    """One FuRBI site between sweeps. Under a plate of measures, each array has the plate's axis first.

    Attributes:
        counts: The rows of each group on each atom, which follow from the labels.
        atoms: Those of `Site.sampled_base`, with the noise that completes them if the correlation is singular.
        latent: The weight law's latent variables, such as `log u`.
        rows: The rows with a latent value in each interval, if they were given as intervals.
    """

    labels: Int[Array, " rows"]
    counts: Counts
    atoms: Atoms
    latent: Any
    rows: Obs | None = None


class ChainState(NamedTuple):
    """All that a chain carries from one step to the next. A checkpoint stores it by the names of its fields.

    Attributes:
        values: The model's own latent sites.
        tuning: The state of whatever updates the continuous ones.
        failed_at: The first step that gave a state that is not finite, or -1.
        directions: What the joint move of the coefficients has learned, if the model has that move.
    """

    rng_key: Array
    values: dict[str, Array]
    tuning: Any
    sites: dict[str, SiteState]
    failed_at: Int[Array, ""]
    directions: Any = None


class Partition(NamedTuple):
    """One FuRBI site within a sweep, with its weights and as much of its atoms as possible integrated out.

    Attributes:
        clusters: What the site's `AtomModel` keeps of each atom, with the atoms and the groups as its leading axes.
    """

    labels: Int[Array, " rows"]
    counts: Counts
    latent: Any
    clusters: Any


class Measure(NamedTuple):
    """What a sweep draws of one FuRBI site without carrying it on; `MeasureDraws` and `Run` explain the fields."""

    log_weights: Float[Array, "#groups atoms"]
    atoms: Atoms
    truncated_mass: Float[Array, ""]
    truncation_error: Float[Array, ""]


class Report(NamedTuple):
    """What a step finds beside the next state.

    Attributes:
        moves: For each FuRBI site, the counts of its own moves and of those of the model's own sites.
    """

    measures: dict[str, Measure]
    moves: dict[str, MoveCounts]
    diverging: Bool[Array, ""]


class Clock(NamedTuple):
    """Where a chain is in its run.

    Attributes:
        scan_period: The scans of the rows that serve only the partition are made so many times more rarely than usual.
    """

    iteration: Int[Array, ""]
    num_warmup: Int[Array, ""]
    scan_period: Int[Array, ""] | int = 1

    def is_time_to_scan(self, usual_period: int = 1) -> Bool[Array, ""]:
        """Tells whether this sweep makes a scan that usually comes once in so many sweeps."""
        # The start needs all its scans to find the clusters.
        return self.iteration % (usual_period * jnp.where(self.greedy_phase, 1, self.scan_period)) == 0

    @property
    def warming_up(self) -> Bool[Array, ""]:
        """Whether updates may still adapt."""
        return self.iteration < self.num_warmup

    @property
    def greedy_phase(self) -> Bool[Array, ""]:
        """Whether this is the first half of the warm-up, in which moves may be greedy in place of exact."""
        return 2 * self.iteration < self.num_warmup - 1


def count_blocks(labels: Int[Array, " rows"], group: Int[Array, " rows"], num_atoms: int, num_groups: int) -> Counts:
    """Counts the rows of each group on each atom. Labels from `num_atoms` up are left out."""
    counts = count_rows(labels * num_groups + group, num_atoms * num_groups)
    return counts.reshape(num_atoms, num_groups).astype(jnp.result_type(float))


def count_moves(
    accepted: Bool[Array, "*attempts"], attempted: Bool[Array, "*#attempts"] | bool = True
) -> Int[Array, "2"]:
    """Counts the attempts that were accepted, and all the attempts, from arrays that mark them."""
    return jnp.stack(jnp.broadcast_arrays(accepted & attempted, attempted)).reshape(2, -1).sum(1, dtype=jnp.int32)
