"""What a base measure tells the samplers: `Base` binds to an `AtomLaw`, which may offer a `Conjugate`."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpyro.distributions import constraints

from furbi_numpyro.internals.jaxprs import jit_by_formula
from furbi_numpyro.numerics.parameters import Part
from furbi_numpyro.numerics.slices import some_axes
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms import pairs
from furbi_numpyro.prior.atoms.coupling import Coupling, couplings_in, uncorrelated
from furbi_numpyro.prior.atoms.likelihood import Atoms, Likelihood, Obs, Rows

# Any pytree of arrays that have the atoms and then the groups as their leading axes, and are zero for an empty block.
Statistics = Any


class Base(Part):
    """The law of an atom as the user states it, before the number of groups and of columns is known."""

    # Whether an atom is a dict of named parts.
    has_names: ClassVar[bool] = False

    def bind(self, num_groups: int | None, columns: int | None) -> "AtomLaw":
        """Returns the law for so many groups, None meaning one draw that all share, and for so many columns."""
        raise NotImplementedError


class AtomLaw(Part):
    """The law of an atom, as the image of free, unconstrained variates. Its first axis is the group.

    Under a singular correlation an atom has no density. It is then completed with independent noise in the directions
    that the correlation rules out; `log_prob` is that of the completed atom, and `project` removes the noise.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one atom, over all the groups."""
        raise NotImplementedError

    @property
    def free_shape(self) -> tuple[int, ...]:
        """The shape of one atom's free variates, which by default are standard normal."""
        return self.shape

    @property
    def has_covariance(self) -> bool:
        """Whether an atom carries a variance or covariance beside its mean."""
        return False

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of one group's latent value; of its mean, where it carries a covariance."""
        return self.shape[1:-1] if self.has_covariance else self.shape[1:]

    @property
    def is_singular(self) -> ArrayLike:
        return False

    @property
    def is_circular(self) -> Bool[np.ndarray, "*#atom"]:
        """Marks the entries of one group's value whose support is a circle."""
        return np.array(self.entry_support is constraints.circular)

    @property
    def has_limited_reach(self) -> bool:
        """Whether some atom can be `out_of_reach`."""
        return False

    @property
    def entry_support(self) -> constraints.Constraint | None:
        """The support of an atom's entries, if each ranges over it freely, so that atoms can be shifted together."""
        return None

    @property
    def free_coupling(self) -> Coupling | None:
        """The coupling, if all the free variates go through it and each group's value follows from its own result."""
        return None

    def draw_free(self, stream: RandomStream, batch: tuple[int, ...]) -> Array:
        return stream.normal(batch + self.free_shape)

    def free_log_prob(self, free: Array) -> Float[Array, "*batch"]:
        return jax.scipy.stats.norm.logpdf(free).sum(tuple(range(-len(self.free_shape), 0)))

    def from_free(self, free: Array) -> Atoms:
        raise NotImplementedError

    def to_free(self, atoms: Atoms) -> Array:
        raise NotImplementedError

    def log_prob(self, atoms: Atoms) -> Float[Array, "*batch"]:
        raise NotImplementedError

    def project(self, atoms: Atoms) -> Atoms:
        """Returns the values that the rows see."""
        return atoms

    def unconstrained(self) -> "AtomLaw":
        """Returns the law of the atoms as a Gibbs kernel holds them, whose `project` gives their values.

        A value near an edge of its support would not survive the way to the real line and back in every sweep, so it is
        held on the real line.
        """
        return self

    def unconstrain(self, atoms: Atoms) -> Atoms:
        """Returns the atoms of `unconstrained()` that have these values."""
        return atoms

    def is_out_of_reach(self, atoms: Atoms) -> Bool[ArrayLike, "*batch"]:
        """Marks the atoms that lie as far into a tail as the floats allow, where the rows may want them further."""
        return np.zeros(atoms.shape[: atoms.ndim - len(self.shape)], bool)

    def mirrored(self, atoms: Atoms) -> tuple[Atoms, Float[Array, "*batch groups"]]:
        """Reflects each group's value in the centre of its own law, and returns the log Jacobians too.

        Twice is the identity, and the result must not depend on the correlation. A law with no centre does nothing.
        """
        return atoms, jnp.zeros(atoms.shape[: atoms.ndim - len(self.shape) + 1])

    def draw(self, stream: RandomStream, batch: tuple[int, ...]) -> Atoms:
        """Draws completed atoms from the base."""
        return self.from_free(self.draw_free(stream, batch))

    def draw_apart(self, stream: RandomStream, size: int, num_groups: int) -> Float[Array, "size groups *atom"]:
        """Draws values as the rows see them, each group's from its own margin and independently of the others'."""
        if self.shape[0] > 1 and couplings_in(self):
            law = uncorrelated(self)
            return law.project(law.draw(stream, (size,)))
        values = self.project(self.draw(stream, (size, num_groups)))
        group = np.arange(num_groups)
        return values[:, group, group * (self.shape[0] > 1)]

    def directions(self, stream: RandomStream) -> Float[Array, "directions ..."]:
        """Lists lines in the free space along which to update an atom, each about as long as the prior is wide."""
        return some_axes(stream, np.ones(self.free_shape, bool))

    def correlation(self, first: int, second: int) -> Float[np.ndarray, "*columns"]:
        """Returns Pearson's correlation of two groups' values. This and `pair` are called in float64."""
        self.require_variance(first, second)
        return pairs.pearson(self._seeded_values(first, second), None).reshape(self.value_shape)

    def pair(self, first: int, second: int, column: int) -> pairs.Pair:
        """Returns the joint law of one column of two groups' latent values."""
        return pairs.empirical_pair(self._seeded_values(first, second)[..., column])

    def require_variance(self, first: int, second: int) -> None:
        if (location := self.location()) is not None:
            pairs.require_variance(np.isfinite(np.asarray(location[1])[[first, second]]), "Use lighter tails.")

    def _seeded_values(self, first: int, second: int) -> Float[np.ndarray, "2 draws columns"]:
        atoms = np.asarray(_seeded_atoms(self))[:, [first, second]]
        return (atoms[..., 0] if self.has_covariance else atoms).reshape(len(atoms), 2, -1).swapaxes(0, 1)

    def location(self) -> tuple[Float[Array, "#groups *columns"], Float[Array, "#groups *columns"]] | None:
        """Returns the mean and the standard deviation of each group's values, if they are known."""
        return None

    def conjugate(self, rows: Rows) -> "Conjugate | None":
        """Returns the conjugate pair of this law and the rows' likelihood, if they are one."""
        return rows.likelihood.conjugate_to(self, rows)

    def named(self, atoms: Any) -> Any:
        """Returns atoms, with any leading axes, as the user sees them."""
        return atoms

    def adapted(self, likelihood: Likelihood) -> Likelihood:
        """Returns a user's likelihood as one that takes atoms as the samplers hold them."""
        return likelihood


class Clusters(NamedTuple):
    """What a conjugate pair holds of each atom.

    Attributes:
        uncollapsed: The part of the atoms that cannot be integrated out, such as covariances that correlated means tie
            together; None if there is none. Its leading axes are those of the statistics.
    """

    statistics: Statistics
    uncollapsed: Any = None


class Prediction(NamedTuple):
    """What each cluster of a `Tally` makes of a row that is on none of them. The clusters are on the last axis.

    Attributes:
        log_density: That of the row's observed entries, given the cluster's rows.
        row: The row as `Tally.move` takes it. If the tally needs whole rows, its missing entries have been drawn.
        log_completion: The density of that draw.
    """

    log_density: Float[Array, " atoms"]
    row: Any
    log_completion: Float[Array, " atoms"] | float = 0.0


class Tally(NamedTuple):
    """What a scan over the rows keeps of the clusters while the rows leave and join them, one at a time.

    Attributes:
        start: What the scan carries, for the statistics from which the tally was made.
        rows: What the scan reads of each row.
        move: From what is carried, a change of 1, 0 or -1 on each atom, and a row, what is carried once the row has
            joined or left. Where leaving would cost a cluster too many digits, its predictions become NaN.
        predict: From what is carried, a row, `num_uniforms` uniforms for each atom or for all, and a mark on the atoms
            that are to keep the row's present entries in place of drawing them.
        centres: From what is carried, atoms near the clusters, for `Conjugate.summarize` after the scan.
        completed: From predictions' rows, their entries; None if no missing entries are drawn.
    """

    start: Any
    rows: Any
    move: Callable[[Any, Float[Array, " atoms"], Any], Any]
    predict: Callable[[Any, Any, Float[Array, "uniforms #atoms"], Bool[Array, " #atoms"]], Prediction]
    centres: Callable[[Any], Any]
    completed: Callable[[Any], Float[Array, "*rows columns atoms"]] | None = None
    num_uniforms: int = 0


class Conjugate:
    """A base and a likelihood under which the atoms integrate out, at given parameters and with the rows.

    The samplers never look inside the statistics. A pair writes `summarize`, `log_evidence`, `estimate`, `features` and
    `draw_atoms`, and `tally` if rows are to be seated and clusters split row by row.
    """

    # Whether an atom from the prior is so unlikely to suit a row that new clusters depend on split-merge moves.
    needs_splits: bool = False
    # Whether a cluster has so many parameters that its first rows cannot show how to split the others.
    needs_launch: bool = False
    # How far the clusters tend to overlap, from zero to one. Those that do get more passes of a sweep.
    overlap: float = 0.0
    # Whether `tally` exists and is cheap enough to update for every row.
    has_tally: bool = False
    # Whether its predictions are exact, as seating the rows needs them to be. A proposal of a split does not.
    tally_is_exact: bool = True

    def __init__(self, base: Any, rows: Rows) -> None:
        self.base = base
        self.rows = rows

    def with_obs(self, obs: Obs | None) -> Self:
        """Returns the same pair with other values in the entries that were filled in; None changes nothing."""
        return self if obs is None else type(self)(self.base, self.rows._replace(obs=obs))

    def summarize(self, labels: Int[Array, " rows"], centres: Atoms) -> Statistics:
        """Returns the statistics on as many atoms as `centres`, which lie near the rows. Higher labels are left out."""
        raise NotImplementedError

    def combine(self, first: Statistics, second: Statistics) -> Statistics:
        """Returns the statistics of the union of two clusters."""
        return jax.tree.map(jnp.add, first, second)

    def log_evidence(self, clusters: Clusters) -> Float[Array, " atoms"]:
        """Returns each cluster's log marginal likelihood, up to a factor for each row that no partition changes.

        With an uncollapsed part, this is the joint density of the rows and that part over the density of `propose`.
        """
        raise NotImplementedError

    def log_evidence_given(self, clusters: Clusters) -> Float[Array, " atoms"]:
        """Returns the log density of each cluster's rows given any uncollapsed part, up to `log_evidence`'s factors."""
        return self.log_evidence(clusters)

    def log_terms(self, clusters: Clusters) -> Terms:
        """Returns the log density of the rows and of the uncollapsed part, as far as it depends on the parameters."""
        return {"evidence": self.log_evidence(clusters)}

    def log_coupling(self, clusters: Clusters) -> Float[Array, " atoms"]:
        """Returns the part of that density which depends on which groups' rows share an atom."""
        return self.log_evidence(clusters)

    def log_densities_alone(self) -> Float[Array, " rows"] | None:
        """Returns each row's whole density on an atom of its own, if that has a closed form."""
        return None

    def estimate(self, statistics: Statistics) -> Atoms:
        """Returns rough atoms that suit the statistics."""
        raise NotImplementedError

    def features(self, statistics: Statistics) -> Float[Array, "rows features"]:
        """Places the rows so that distances say how a cluster with these statistics might be split."""
        raise NotImplementedError

    def draw_atoms(self, stream: RandomStream, clusters: Clusters) -> Atoms:
        """Draws all the atoms given the clusters, and so the empty ones from the base."""
        raise NotImplementedError

    def tally(self, statistics: Statistics, observed: Rows) -> Tally:
        """Prepares a scan over the rows with the atoms integrated out. `observed` has them before any `fill`."""
        raise NotImplementedError

    def initial_atoms(self, labels: Int[Array, " rows"], num_atoms: int) -> Atoms:
        """Returns atoms from which a chain with these labels can start."""
        return self.estimate(self.summarize(labels, jnp.zeros((num_atoms, *self.base.shape))))

    def fill(self, stream: RandomStream, atoms: Atoms, labels: Int[Array, " rows"]) -> Obs | None:
        """Draws the missing entries given the atoms, if the statistics need whole rows."""
        return None

    def redraw_column(
        self, stream: RandomStream, labels: Int[Array, " rows"], centres: Atoms, observed: Rows, column: Int[Array, ""]
    ) -> Obs:
        """Draws what `observed` lacks of a column, given the other filled entries. A pair that fills must write it."""
        raise NotImplementedError

    def uncollapsed_part(self, atoms: Atoms) -> Any:
        """Reads from the atoms what cannot be integrated out."""
        return None

    def propose(self, stream: RandomStream, statistics: Statistics) -> Any:
        """Proposes the uncollapsed part of new clusters, unless `log_evidence` integrates it out."""
        return None

    def update_uncollapsed(
        self, stream: RandomStream, clusters: Clusters
    ) -> tuple[Any, Bool[Array, "atoms steps"] | None]:
        """Updates the uncollapsed part given the statistics, and says which of any Metropolis steps succeeded."""
        return None, None


@jit_by_formula
def _seeded_atoms(law: AtomLaw) -> Atoms:
    """Draws enough atoms for a standard error of 0.001 in a probability and 0.002 in a correlation."""
    return law.project(law.draw(RandomStream(jnp.zeros(2, jnp.uint32)), (2**18,)))
