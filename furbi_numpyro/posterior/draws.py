"""What every sampler hands back, and all that `Posterior` reads."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Literal

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from furbi_numpyro.atoms.likelihood import LikelihoodFunction
from furbi_numpyro.columns.schema import Schema
from furbi_numpyro.posterior.wording import in_ready_model


@dataclass(frozen=True)
class Units:
    """The map `user's value = shift + scale * model's value` of the ready models, in float64."""

    shift: Float[np.ndarray, "*columns"]
    scale: Float[np.ndarray, "*columns"]
    columns: tuple[Hashable, ...] | None = None


# One draw of `Draws.samples` to the rows and their likelihood under that draw; traceable by JAX.
Replay = Callable[[dict[str, Array]], tuple[Shaped[Array, "rows *columns"], LikelihoodFunction]]


@dataclass(frozen=True)
class Draws:
    """Joint draws of the model's own sites, one FuRBI site's measure, and its partition.

    A groups axis has length one where all groups have the same values.

    Attributes:
        form: "mixture" has a likelihood; "latent" has neither rows nor likelihood; "direct" has rows that are atoms.
        method: The name of the kernel, or "SVI".
        log_weights: Normalised along the atoms; minus infinity where a group cannot use an atom.
        labels: None where they were too many to keep; they can be redrawn from the measure.
        truncated_mass: The largest share of a group's weight that stands in for jumps beyond the truncation.
        truncation_error: The share of the clusters that the truncation may have altered, which is one for a sweep that
            found no empty atom. It is the largest over the model's FuRBI sites, since they affect one another. From
            NUTS or SVI it is the truncated mass.
        obs: In the model's units, with NaN where missing. None in the latent form and where the rows depend on
            latent sites.
        observed: False for the rows that a `mask` handler left out; None without one.
        normal_likelihood: Whether the likelihood is `NormalKernel`, whose scale is then `noise_scale`.
        noise_scale: None where the atoms carry a (co)variance or the likelihood is a callable. Its axes are those of
            `Likelihood.parameters`, and the first two have length one where it is constant.
        replay: Given where the likelihood is a callable or the rows depend on latent sites. Files do not keep it.
        thinning: The sweeps for each draw.
        other_measures: The model's other FuRBI sites.
        other_draws: Their weights and atoms, named as NumPyro's sites are; None if there are none, or none kept.
        params: The values of its `numpyro.param` sites, each a pytree of arrays; None if it has none.
        moves: How often each move of a Gibbs kernel was accepted, and how often attempted, in the sweeps of each draw.
        entropy: That of the clusters' shares of the rows. Only a Gibbs kernel gives this and the next.
        log_likelihood: That of all the model's observations, in its own units, given the rows' atoms.
        bounds: Those of rows of which some entries lie in intervals. `obs` then has a point within each.
        schema: After `fit_table`, how the table's columns follow from the model's latent rows, in place of `units`.
        values: With a schema, the table's modelled entries as numbers.
        table: A copy of the table that a ready model was given, or its stored form.
        device: The kind of device on which `fit` sampled; None if that is not known.
    """

    site: str
    form: Literal["mixture", "latent", "direct"]
    method: str
    samples: dict[str, Shaped[np.ndarray, "chains draws ..."]]
    log_weights: Float[np.ndarray, "chains draws #groups atoms"]
    atoms: Float[np.ndarray, "chains draws atoms #groups *atom"]
    labels: Int[np.ndarray, "chains draws rows"] | None
    num_clusters: Int[np.ndarray, "chains draws"]
    truncated_mass: Float[np.ndarray, "chains draws"]
    truncation_error: Float[np.ndarray, "chains draws"]
    diverging: Bool[np.ndarray, "chains draws"]
    group: Int[np.ndarray, " rows"]
    group_labels: tuple[Hashable, ...]
    obs: Shaped[np.ndarray, "rows *columns"] | None
    observed: Bool[np.ndarray, " rows"] | None = None
    normal_likelihood: bool = False
    noise_scale: Float[np.ndarray, "#chains #draws #rows *columns"] | None = None
    replay: Replay | None = None
    units: Units | None = None
    thinning: int = 1
    other_measures: tuple[str, ...] = ()
    params: dict[str, Any] | None = None
    moves: dict[str, Int[np.ndarray, "chains draws 2"]] | None = None
    entropy: Float[np.ndarray, "chains draws"] | None = None
    log_likelihood: Float[np.ndarray, "chains draws"] | None = None
    bounds: Float[np.ndarray, "rows *columns 2"] | None = None
    schema: Schema | None = None
    values: Float[np.ndarray, "rows table_columns"] | None = None
    table: Any = None
    other_draws: dict[str, Float[np.ndarray, "chains draws ..."]] | None = None
    device: str | None = None

    @property
    def has_likelihood(self) -> bool:
        """Whether the rows have a density given the measure."""
        return self.form == "mixture"

    @property
    def is_latent(self) -> bool:
        """Whether the rows are random effects, whose likelihood is elsewhere in the model."""
        return self.form == "latent"

    @property
    def is_of_ready_model(self) -> bool:
        """Whether the user gave only data, and so knows of no site and can change no model."""
        return self.units is not None or self.schema is not None or in_ready_model()

    @property
    def subject(self) -> str:
        """What a message says that the fit is of."""
        return "the data" if self.is_of_ready_model else repr(self.site)

    @property
    def acceptance_rates(self) -> dict[str, float]:
        """The share of each move's attempts that were accepted, for the moves that were attempted."""
        totals = {name: counts.sum((0, 1), dtype=float) for name, counts in (self.moves or {}).items()}
        return {name: float(accepted / attempted) for name, (accepted, attempted) in totals.items() if attempted}


@singledispatch
def draws_of(run: Any, args: tuple, kwargs: dict[str, Any], site: str | None) -> Draws:
    """Reads the draws of a finished run. The samplers register the kinds of run, so that none is imported here."""
    raise ValueError(f"`mcmc` must be a numpyro.infer.MCMC that has run, got {type(run).__name__}.")


# With k clusters, an error this large can move the probability of a partition's event by some k / 2 times as much.
TRUNCATION_TOLERANCE = 0.005


def truncation_warning(draws: Draws) -> str | None:
    """Returns what to tell the user if the run pressed against its truncation, and otherwise None."""
    error, size = float(np.mean(draws.truncation_error)), draws.log_weights.shape[-1]
    if error <= TRUNCATION_TOLERANCE:
        return None
    return (
        f"The fit of {draws.subject} needs more than its truncation of {size} atoms, with up to "
        f"{np.max(draws.num_clusters)} clusters and an error of {error:.1%}, so the posterior may be biased. "
        + _more_atoms(draws, 2 * size)
    )


def _more_atoms(draws: Draws, truncation: int) -> str:
    """Says how this user can ask for a larger truncation."""
    if draws.method.endswith("Gibbs"):
        option = f"sampler=functools.partial(furbi.{draws.method}, truncation={truncation})"
        return f"Give truncation={truncation} to the kernel, as in {option}."
    if draws.is_of_ready_model:
        return "Leave `sampler` out, for a Gibbs kernel whose truncation grows as the data need."
    return f"Give truncation={truncation} to furbi.sample."
