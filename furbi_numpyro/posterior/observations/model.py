"""What the summaries may ask of the law of a row given its atom."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Shaped
from numpyro.distributions import constraints

from furbi_numpyro.numerics.parameters import Part
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.posterior.rows import RowChunk
from furbi_numpyro.prior.atoms.likelihood import Likelihood
from furbi_numpyro.sites.site import Form

# An atom is an array or a pytree of arrays. These are the leading axes of each of its leaves.
AtomDraws: TypeAlias = PyTree[Float[np.ndarray, "draws atoms #groups ..."]]
AtomsOfDraw: TypeAlias = PyTree[Float[Array, "atoms #groups ..."]]
AtomOfRows: TypeAlias = PyTree[Float[Array, "rows ..."]]

ByComponent = Float[np.ndarray, "draws components"]
# Each missing entry's mean given the row's atom, followed by random values of it.
Completions = Float[Array, "rows columns 1+repeats"]


class ObservationModel(Part):
    """The law of a row given its atom, under every draw of the posterior.

    It is a pytree whose leaves lead with the draws, the chains laid end to end. Within a compiled pass it is the law
    under one draw, and lacks that axis. A new likelihood is a subclass in a file of its own.
    """

    # The name under which files record what kind of rows the site has.
    form: ClassVar[Form] = "mixture"
    # Whether the rows have a density given the measure.
    has_density: ClassVar[bool] = True
    # Whether rows may be intervals, as censored ones are.
    takes_intervals: ClassVar[bool] = False
    # Whether the probability of a row's intervals has no closed form, and is simulated.
    simulates_intervals: ClassVar[bool] = False
    # Whether the fitted rows may be evaluated a part at a time.
    takes_any_rows: ClassVar[bool] = True
    # Whether `column_components` describes a column, which must otherwise be found from the `likelihood`.
    has_column_components: ClassVar[bool] = True
    # Whether it runs the user's model again, which a pickle must then hold.
    runs_model: ClassVar[bool] = False
    # Whether an atom begins with its rows' mean, so that the means of a cluster's rows describe it.
    atoms_are_means: ClassVar[bool] = True
    # What a summary calls the mean of the measure's `locations`.
    mean_name: ClassVar[str] = "mean"
    # The points that it simulates for each row and atom, where factors have effects on the rows.
    num_particles = 0

    @property
    def has_centres(self) -> bool:
        """Whether it shifts the rows by their groups, which then differ even if they share their atoms."""
        return False

    @property
    def has_independent_columns(self) -> bool:
        """Whether the columns are independent given the atom."""
        return not self.simulates_intervals

    @property
    def num_factors(self) -> int:
        """The number of columns whose levels shift the others."""
        return 0

    # These say which questions have an answer. Each raises an error that begins with `what`, the user's call.

    def require_density(self, site: str, what: str) -> None:
        """Raises unless the fitted rows' density can be evaluated."""

    def require_new_rows(self, site: str, what: str) -> None:
        """Raises unless a new row can be drawn with nothing known of it but its group."""
        self.require_density(site, what)

    def require_labels(self, site: str) -> None:
        """Raises unless the fitted rows' labels can be redrawn from the measure."""
        self.require_density(site, "Redrawing the labels, which were too many to keep,")

    # These work on all the draws at once, in NumPy.

    def of_draws(self, index: Int[np.ndarray, "*kept"]) -> Self:
        """Returns the model under some of the draws."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def of_rows(self, index: Int[np.ndarray, " kept"]) -> Self:
        """Returns the model of some of the fitted rows, where it has values for each, such as covariates."""
        return self

    def of_group(self, atoms: AtomDraws, code: int) -> tuple["ObservationModel", AtomDraws]:
        """Returns a model and atoms for the rows of one group, from that group's values of the atoms."""
        return self, atoms

    def as_evaluated(self, rows: RowChunk) -> RowChunk:
        """Returns rows in the form that its compiled passes take."""
        return rows

    def row_shape(self, atoms: AtomDraws) -> tuple[int, ...]:
        """Returns the shape of one row."""
        return self.locations(atoms).shape[3:]

    def column_names(self, atoms: AtomDraws) -> Sequence[str]:
        """Names a row's entries, if the atoms' parts do."""
        return ()

    def censored_sides(self) -> Int[np.ndarray, "..."]:
        """Returns 1 for the entries that the likelihood takes as lower bounds, -1 for upper bounds, and otherwise 0."""
        return np.array(0)

    def support(self, column: int) -> constraints.Constraint:
        """Returns the values that a column can take."""
        return constraints.real

    def cast(self, rows: Shaped[np.ndarray, "rows *columns"], name: str) -> Shaped[np.ndarray, "rows *columns"]:
        """Returns the user's argument `name` in the type that the likelihood takes."""
        return rows.astype(float)

    def locations(self, atoms: AtomDraws) -> AtomDraws:
        """Returns the part of each atom that has a mean worth reporting."""
        return atoms

    def rescaled(self, atoms: Any, shift: Float[np.ndarray, "*columns"], scale: Float[np.ndarray, "*columns"]) -> Any:
        """Returns the atoms, with any leading axes, that the rows `shift + scale * row` would have."""
        return shift + scale * np.asarray(atoms, float)

    def on_margin(
        self, atoms: AtomDraws, points: Float[np.ndarray, "points chosen"], chosen: Sequence[int]
    ) -> tuple["ObservationModel", AtomDraws, Float[np.ndarray, "points columns"]]:
        """Returns a model, atoms and points whose density is the marginal one of points on some coordinates."""
        return self, atoms[:, :, :, np.asarray(chosen)], points

    def column_components(self, atoms: AtomDraws, coordinate: int) -> tuple[ByComponent, ByComponent | None]:
        """Returns one coordinate's mean and variance under each atom of one group. Points have None for a variance."""
        return atoms.reshape(*atoms.shape[:2], -1)[..., coordinate], None

    def covariance_within(
        self,
        atoms: AtomDraws,
        coordinates: Sequence[int],
        weights: ByComponent,
        slopes: Float[np.ndarray, "draws components chosen"],
    ) -> Float[np.ndarray, "draws chosen chosen"] | float:
        """Averages over one group's atoms the covariances of different coordinates, each multiplied by its slope."""
        return 0.0

    # These work on one draw, within a compiled pass.

    def likelihood(self) -> Likelihood:
        """Returns the rows' likelihood."""
        raise NotImplementedError

    def log_probs(self, atoms: AtomsOfDraw, rows: RowChunk) -> Float[Array, "atoms rows"]:
        """Returns each row's log likelihood under each atom."""
        return self.likelihood().log_probs(atoms, jnp.asarray(rows.obs), jnp.asarray(rows.group), rows.most_missing)

    def log_joint(
        self, log_weights: Float[Array, "atoms rows"], atoms: AtomsOfDraw, rows: RowChunk
    ) -> Float[Array, "atoms rows"]:
        """Returns the log of weight times likelihood, for each row and each atom."""
        return weighted(log_weights, self.log_probs(atoms, rows))

    def cdf(self, atoms: AtomOfRows, points: RowChunk) -> Float[Array, "points atoms *columns"]:
        """Returns factors whose product is each atom's probability below each point. A NaN entry has no limit."""
        raise NotImplementedError

    def shifted(self, rows: Shaped[Array, "..."], group: Int[Array, " #rows"]) -> Shaped[Array, "..."]:
        """Adds to the rows that `sample` drew their groups' centres, and the effects of the levels that they take."""
        return rows

    def sample(self, rng_key: Array, atoms: AtomOfRows) -> Shaped[Array, "rows *columns"]:
        """Draws a row for each atom."""
        return self.likelihood().sample(rng_key, atoms)

    def complete(
        self, stream: RandomStream, rng_keys: Array, atoms: AtomsOfDraw, labels: Int[Array, " rows"], rows: RowChunk
    ) -> Completions:
        """Draws what is unknown of each row, given its atom and its other entries, once for each of the keys."""
        raise NotImplementedError


def weighted(
    log_weights: Float[Array, "atoms #rows"], terms: Float[Array, "*points atoms rows"]
) -> Float[Array, "*points atoms rows"]:
    """Adds the log weights to log likelihoods. An atom that a group cannot use may hold anything."""
    return jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + terms)
