"""What the summaries may ask of the user's model, which the samplers' side keeps and runs again."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float, Int, Shaped, UInt32

from furbi_numpyro.prior.atoms.likelihood import LikelihoodFunction

Samples = dict[str, Shaped[np.ndarray, "chains draws ..."]]
# This takes one draw of the model's sites to some rows and their likelihood under it. JAX can trace it.
RowsOfDraw = Callable[[dict[str, Any]], tuple[Shaped[Array, "rows *columns"], LikelihoodFunction]]

# This is the way to answers that need the model, from a fit that has lost it.
GIVE_THE_MODEL = "Give it back with `post.with_model(model, *args)`, where `args` are those that were fitted."
# This is the way to a score that a fit cannot give.
REFIT = "fit again with that unit's rows masked"
# A draw for `Replay.left_out` has under this name the number of points at which to integrate.
NUM_POINTS = "_furbi_num_points"
# That number is at most this.
MOST_POINTS = 2048
# It has under this name 0 or 1, which chooses between two independent sets of points.
SCRAMBLE = "_furbi_scramble"


def undefined_rows(error: ValueError) -> ValueError:
    """Explains why the likelihood refused the parameters that new rows gave it."""
    return ValueError(
        f"`at`: the likelihood is not defined for these rows ({error}). Look for a covariate that is NaN, or for the "
        "rows of another observed site that were left out."
    )


class Seeded(NamedTuple):
    """Atoms, each with the words of a key by which a new row on it draws its own latent sites."""

    atom: Any
    seed: UInt32[Array, "... words"]


class OtherRows(NamedTuple):
    """The rows that the model has under other arguments.

    Attributes:
        unit: A number that rows share if they share their atom, as the observations of one random effect do.
        obs: The rows, with NaN where none were given. If the model computes them, they are those of one draw.
        are_computed: Whether the model computes the rows from its latent sites.
        fitted_codes: For each of the groups that these arguments give, the fitted one whose drawn measure it has.
        log_weights: Those groups' weights, where the model computes them.
        has_own_sites: Whether the rows have latent sites of their own, so that their likelihood takes `Seeded` atoms.
    """

    of_draw: RowsOfDraw
    group: Int[np.ndarray, " rows"]
    unit: Int[np.ndarray, " rows"]
    obs: Shaped[np.ndarray, "rows *columns"]
    are_computed: bool
    fitted_codes: Int[np.ndarray, " groups"]
    log_weights: Float[np.ndarray, "chains draws #groups atoms"] | None
    has_own_sites: bool


class Replay(Protocol):
    """The user's model with its fitted arguments, as seen from one FuRBI site.

    Attributes:
        observed: The names of the model's own observed sites.
    """

    @property
    def observed(self) -> tuple[str, ...]: ...

    def __call__(self, draw: dict[str, Any]) -> tuple[Shaped[Array, "rows *columns"], LikelihoodFunction]:
        """Returns the fitted rows and their likelihood. A random effect's is that of each unit's observations."""

    def fitted_call(self) -> tuple[Callable[..., Any], tuple, dict[str, Any]]:
        """Returns the model and its arguments."""

    def as_plain(self) -> dict[str, Any]:
        """Returns the model, its arguments and what is known of them, in no class of this package's."""

    def require_unchanged(self) -> None:
        """Raises if the model no longer has the laws with which it was fitted."""

    def at(self, args: tuple, kwargs: dict[str, Any], samples: Samples, observed: str | None) -> OtherRows:
        """Runs the model on other arguments, at `joint_samples`. A random effect's rows are the `observed` site's."""

    def left_out(self, samples: Samples) -> RowsOfDraw | None:
        """Returns the rows' likelihood with their own latent sites integrated out; None if they have none."""

    def log_densities_given_others(
        self, rows: Int[np.ndarray, " some"], labels: Int[np.ndarray, "chains draws rows"], samples: Samples
    ) -> Float[np.ndarray, "chains draws some"]:
        """Returns some rows' densities given the other rows, with the atoms integrated out; NaN with no closed form."""

    def observations(self, names: Collection[str], draw: dict[str, Any]) -> dict[str, np.ndarray]:
        """Returns the values of some of the model's own observed sites."""

    def log_likelihoods(self, names: Collection[str], samples: Samples) -> Samples:
        """Returns those sites' log densities, entry by entry, under each draw."""

    def replicates(self, names: Collection[str], samples: Samples) -> Samples:
        """Draws those sites afresh under each draw."""
