"""What a law of the weights tells the samplers."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from furbi_numpyro.numerics.parameters import Part
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.numerics.streams import RandomStream

Representation = Literal["sticks", "series", "urn"]
Counts = Float[Array, "atoms groups"]
# Declares one more site of the truncated prior, from a suffix for its name and its distribution.
DrawSite = Callable[[str, dist.Distribution], Array]


class Growth(NamedTuple):
    """A sample's size as a Pitman-Yor process would see it.

    Attributes:
        clusters: The typical number of clusters.
        singletons: The concentration of the unoccupied atoms' weights, about the rows that they attract in a sweep.
        discount: How slowly those weights decay.
    """

    clusters: ArrayLike
    singletons: ArrayLike
    discount: ArrayLike


class Weights(NamedTuple):
    """A draw of the weights given the partition.

    Attributes:
        log_jumps: The log weights, up to a constant for each group.
        lumped: The atoms that stand in for all the jumps beyond the truncation.
        latent: The law's latent variables, where the draw changed them.
        held: Atoms that a group's rows must neither enter nor leave in this sweep.
        closed: The groups whose unoccupied atoms of their own are left out, and come from `WeightLaw.own_jumps`.
    """

    log_jumps: Float[Array, "#groups atoms"]
    lumped: Bool[Array, " atoms"]
    latent: Any
    held: Bool[Array, "groups atoms"] | None = None
    closed: Bool[Array, " groups"] | None = None


class Tail(NamedTuple):
    """The log jumps that a truncated prior's lumps stand for. The last of each row is the sum of all the later ones.

    Attributes:
        shared: Those on atoms that the groups have in common.
        own: Those on atoms of each group's own, if it has any.
    """

    shared: Float[Array, "#groups jumps"]
    own: Float[Array, "groups jumps"] | None = None


class Urn(NamedTuple):
    """The log weights with which one row joins a cluster or opens one, given the other rows.

    Each cluster carries a mark, on which the weights are conditional.

    Attributes:
        marks: Those of the present clusters.
        new_marks: For each row, that of the cluster which it would open.
        log_join: From the clusters' sizes, their counts in the row's group, their marks, and the row's group.
        log_open: From the number of clusters and the row's group.
    """

    marks: Array
    new_marks: Array
    log_join: Callable[[Array, Array, Array, Array], Float[Array, " atoms"]]
    log_open: Callable[[Array, Array], Float[Array, ""]]


class Reallocation(NamedTuple):
    """A proposal that moves rows between two atoms, among them rows of `group`."""

    before: Counts
    after: Counts
    source: Int[Array, ""]
    target: Int[Array, ""]
    group: Int[Array, ""]


class WeightLaw(Part):
    """The joint law of all groups' weights, seen through the partition and a few latent variables.

    In the laws' formulas, group g has `n_g` rows, and `c_kg` of them are among the `c_k` on occupied atom k.
    """

    @property
    def representations(self) -> frozenset[Representation]:
        """The forms in which the samplers can hold this law's weights."""
        raise NotImplementedError

    @property
    def cheapest_representation(self) -> Representation:
        """The cheaper of the two representations that give a measure, which the urn does not."""
        return "sticks" if "sticks" in self.representations else "series"

    @property
    def prefers_urn(self) -> bool:
        """Whether a truncation costs this law more than seating the rows in turn does, unless they are many."""
        return "sticks" not in self.representations

    @property
    def num_atoms(self) -> int | None:
        """The number of atoms, where the law fixes it."""
        return None

    @property
    def given_log_weights(self) -> Float[Array, "#groups atoms"] | None:
        """The weights, where the model computes them and no sampler draws them."""
        return None

    def check_groups(self, num_groups: int) -> None:
        """Raises if the parameters are for another number of groups."""

    def growth(self, num_rows: int, num_groups: int) -> Growth:
        """Estimates how many clusters a sample of this size has, from which the default truncation follows."""
        raise NotImplementedError

    def tie_probability(self, group: int) -> float:
        """Returns the chance that two rows of a group share an atom. This and the next two are called in float64."""
        raise NotImplementedError

    def hyper_tie_probability(self, first: int, second: int) -> float:
        """Returns the chance that two rows of different groups share an atom."""
        raise NotImplementedError

    def expected_num_clusters(self, sizes: Int[np.ndarray, " groups"]) -> float:
        """Returns the prior mean of the number of occupied atoms. At least one of the groups must have rows."""
        raise NotImplementedError

    def laplace_exponent(self, log_u: Float[Array, "*batch groups"]) -> Float[Array, "*batch"]:
        """Returns the joint `psi(u)` of any number of the groups, where their measures are completely random."""
        raise ValueError(
            f"{type(self).__name__} weights do not come from completely random measures, so they have no Laplace "
            "functional. EqualJumps, Additive and Compound weights do."
        )

    def prior_distribution(self, num_groups: int, truncation: int) -> dist.Distribution | None:
        """Returns the distribution of the truncated prior's main site, or None if the weights are not random."""
        raise NotImplementedError

    def prior_weights(self, value: Array, num_groups: int, draw: DrawSite) -> Weights:
        """Computes the truncated prior's weights from the value of its main site, and any more that it `draw`s."""
        raise NotImplementedError

    def prior_tail(
        self, stream: RandomStream, value: Array, log_jumps: Float[Array, "#groups atoms"], size: int
    ) -> Tail:
        """Draws so many further jumps, given the main site's value and in the unit of the `prior_weights`."""
        raise NotImplementedError

    def closes_groups(self, num_groups: int) -> bool:
        """Tells whether `posterior_weights` leaves out the unoccupied atoms of some groups' own measures."""
        return False

    def own_jumps(
        self, stream: RandomStream, latent: Any, size: int, representation: Representation
    ) -> tuple[Float[Array, "groups size"], Bool[Array, " size"]]:
        """Draws those atoms' log jumps for every group, in the unit of `posterior_weights`, and marks their lumps."""
        raise NotImplementedError

    def safe_labels(self, group: Int[Array, " rows"]) -> Int[Array, " rows"]:
        """Returns labels of positive probability, to start from where a clustering of the data has none."""
        return group

    def initial_latent(self, counts: Counts) -> Any:
        """Returns latent variables that suit a chain's first partition, or None if the law has none."""
        return None

    def log_prob(self, counts: Counts, latent: Any) -> Terms:
        """Returns the log density of the partition and the latent variables, up to a function of the groups' sizes."""
        raise NotImplementedError

    def update_latent(self, stream: RandomStream, counts: Counts, latent: Any, num_rows: int) -> Any:
        """Moves the latent variables so that their law given the partition, from `log_prob`, stays invariant."""
        return latent

    def propose_latent(self, stream: RandomStream, move: Reallocation, latent: Any) -> tuple[Any, Array]:
        """Proposes latent variables for a proposed partition, and returns their part of the log Hastings ratio too."""
        return latent, jnp.zeros(())

    def posterior_weights(
        self, stream: RandomStream, counts: Counts, latent: Any, representation: Representation
    ) -> Weights:
        """Draws the weights of all the atoms, occupied or empty, given the partition and the latent variables."""
        raise NotImplementedError

    def urn(self, stream: RandomStream, counts: Counts, latent: Any, group: Int[Array, " rows"]) -> Urn:
        """Returns the rule that seats one row given the others, with the weights integrated out."""
        raise NotImplementedError
