"""What every sampler hands back, and all that `Posterior` reads."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from furbi_numpyro.inputs.groups import labels_name_the_holes
from furbi_numpyro.posterior.angles import Periods
from furbi_numpyro.posterior.encoding import Encoding, Identity
from furbi_numpyro.posterior.fitted_model import GIVE_THE_MODEL, Replay, Samples
from furbi_numpyro.posterior.measure import MeasureDraws, join_chains
from furbi_numpyro.posterior.observations.choice import user_function
from furbi_numpyro.posterior.observations.function import LOST_MODEL
from furbi_numpyro.posterior.observations.model import ObservationModel
from furbi_numpyro.posterior.rows import FittedRows
from furbi_numpyro.prior.atoms.named import packed

T = TypeVar("T")

# This is the `method` of draws that come from a guide, and from no chain.
SVI = "SVI"


@dataclass(frozen=True)
class ModelSites:
    """The rest of the user's model.

    Attributes:
        samples: The draws of its parameters, its deterministic sites and its random effects.
        params: The values of its `numpyro.param` sites, each a pytree of arrays.
        other_measures: The names of its other FuRBI sites.
        other_draws: Their weights, atoms and truncated masses, named as NumPyro's sites are.
        replay: Runs a model of the user's own again. Files do not keep it.
        plate_index: The place of these draws in a plate of measures, if they are one entry of such a plate.
        signature: A few sums of each site's law, by which to know the fitted model and its arguments again.
        periods: Those of the angles among this site's atoms and rows, if it has any.
    """

    samples: dict[str, Shaped[np.ndarray, "chains draws ..."]]
    params: dict[str, Any]
    other_measures: tuple[str, ...]
    other_draws: dict[str, Float[np.ndarray, "chains draws ..."]]
    replay: Replay | None
    plate_index: int | None
    signature: dict[str, Any] | None
    periods: Periods | None

    def require_replay(self, what: str) -> Replay:
        """Returns the replay, and refuses `what`, the user's call, if the model was lost."""
        if self.replay is None:
            raise ValueError(f"{what} needs the model, which a file or a pickle does not keep. {GIVE_THE_MODEL}")
        self.replay.require_unchanged()
        return self.replay


@dataclass(frozen=True)
class Run:
    """How the draws were made, and what the sampler noted meanwhile.

    Attributes:
        method: The name of the kernel, or "SVI".
        truncation_error: The share of the clusters that the truncation may have altered, which is one for a sweep that
            found no empty atom. It is the largest over the model's FuRBI sites, since they affect one another. From
            NUTS or SVI it is the truncated mass.
        diverging: Whether the update of the model's parameters diverged.
        thinning: The sweeps for each draw.
        moves: How often each move of a Gibbs kernel was accepted, and how often attempted, in the sweeps of each draw.
        traces: From a Gibbs kernel, the "entropy" of the clusters' shares of the rows, and the "log_likelihood" of all
            the model's observations given the rows' atoms, in the model's own units.
        device: The kind of device on which `fit` sampled; None if that is not known.
        waited_for: The run's `num_samples`, if that was "auto" or "predictive".
        own_atoms: For each FuRBI site that has any, the number of its last slots that hold each group's own atoms.
        extend: Takes a `num_samples` and a `progress_bar` to the draws of the same chains, run further. Only the
            process that ran them has it.
    """

    method: str
    truncation_error: Float[np.ndarray, "chains draws"]
    diverging: Bool[np.ndarray, "chains draws"]
    thinning: int
    moves: dict[str, Int[np.ndarray, "chains draws 2"]]
    traces: dict[str, Float[np.ndarray, "chains draws"]]
    device: str | None
    waited_for: str | None
    extend: Callable[[Any, bool], Any] | None
    own_atoms: dict[str, int] | None

    @property
    def waited_only_for_answers(self) -> bool:
        """Whether the run stopped once its predictive answers had converged, whatever its partition did."""
        return self.waited_for == "predictive"

    @property
    def is_markov_chain(self) -> bool:
        """Whether the draws come from chains, whose mixing can be judged."""
        return self.method != SVI

    @property
    def is_of_gibbs_kernel(self) -> bool:
        """Whether a Gibbs kernel made the draws, which then has the truncation as its own argument."""
        return self.method in ("BlockedGibbs", "MarginalGibbs", "FergusonKlassGibbs")

    @property
    def num_sweeps(self) -> int:
        """The sweeps of each chain after its warm-up."""
        return self.diverging.shape[1] * self.thinning

    @property
    def acceptance_rates(self) -> dict[str, float]:
        """The share of each move's attempts that were accepted, for the moves that were attempted."""
        totals = {name: counts.sum((0, 1), dtype=float) for name, counts in self.moves.items()}
        return {name: float(accepted / attempted) for name, (accepted, attempted) in totals.items() if attempted}


@dataclass(frozen=True)
class Draws:
    """Joint draws of one FuRBI site and of the rest of the model.

    Attributes:
        site: The FuRBI site's name.
        measure: The draws of its weights, atoms and labels.
        observation: How a row of the model follows from its atom.
        rows: The rows that were fitted.
        sites: The rest of the model.
        run: How the draws were made.
        encoding: How the user's columns follow from a row of the model.
    """

    site: str
    measure: MeasureDraws
    observation: ObservationModel
    rows: FittedRows
    sites: ModelSites
    run: Run
    encoding: Encoding = field(default_factory=Identity)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the compiled chains, so that `Predictions` can be pickled."""
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        return state | {"run": replace(self.run, extend=None)}

    # The draws of a plate of measures have these five too. Those of any other site are their own only entry.

    @property
    def entries(self) -> tuple["Draws", ...]:
        """The draws of each entry."""
        return (self,)

    @property
    def overall(self) -> "Draws":
        """Draws that stand for all the entries, from which to read the model's sites and to judge the run."""
        return self

    def single(self) -> "Draws":
        """Returns the draws of the only measure."""
        return self

    def gather(self, function: Callable[["Draws"], T], axis: int = 2) -> T:
        """Returns the arrays that a function finds in each entry, with any plate's axis at `axis`."""
        return function(self)

    def map(self, function: Callable[["Draws"], "Draws"]) -> "Draws":
        """Replaces each entry."""
        return function(self)

    @cached_property
    def diagnosed(self) -> dict[Callable[..., Any], Any]:
        """The diagnostics that have been computed of these draws, which `diagnostics/verdicts.py` keeps here."""
        return {}

    @cached_property
    def fitted_observation(self) -> ObservationModel:
        """The observation model of the fitted rows. Where the model computes or uses those, it is run again."""
        if self.rows.are_fixed or self.observation.runs_model:
            return self.observation
        if self.sites.replay is None:
            return LOST_MODEL
        return user_function(self.sites.replay, self.measure, self.sites.samples)

    @property
    def num_common_atoms(self) -> int:
        """The truncation. On any later slots the groups have atoms of their own, and their rows are not tied."""
        return self.measure.num_atoms - (self.run.own_atoms or {}).get(self.site, 0)

    @property
    def joint_samples(self) -> Samples:
        """The draws of the model's sites and of all its measures, of which this one's has no axis of a plate."""
        own = {f"{self.site}_weights": self.measure.log_weights, f"{self.site}_atoms": packed(self.measure.atoms, 4)}
        return self.sites.samples | self.sites.other_draws | own

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of one of the user's rows."""
        if self.rows.are_fixed:
            return self.rows.fixed_values.shape[1:]
        return self.observation.row_shape(jax.tree.map(join_chains, self.measure.atoms))

    @property
    def column_labels(self) -> Sequence[Hashable]:
        """The columns' names if the fit knows them, and otherwise their positions."""
        named = self.encoding.columns or self.observation.column_names(jax.tree.map(join_chains, self.measure.atoms))
        return named or range(math.prod(self.row_shape))

    @cached_property
    def groups_are_patterns(self) -> bool:
        """Whether each group's label is the tuple of the columns that its rows lack, or a table has no groups."""
        rows = self.rows
        if not rows.are_fixed or not all(isinstance(label, tuple) for label in rows.group_labels):
            return False
        if rows.group_labels == ((),):
            return True
        missing = np.isnan(rows.fixed_values).reshape(len(rows), -1)
        return labels_name_the_holes(rows.group_labels, rows.group, missing, self.column_labels)

    @property
    def groups_share_values(self) -> bool:
        """Whether the groups differ in nothing but their weights."""
        return self.measure.groups_share_atoms and not self.observation.has_centres

    @property
    def is_built_in(self) -> bool:
        """Whether the user gave only data, and so knows of no site and can change no model."""
        return self.encoding.is_built_in

    @property
    def subject(self) -> str:
        """What a message says that the fit is of."""
        return "the data" if self.is_built_in else repr(self.site)

    def require_new_rows(self, what: str, *, needs_density: bool) -> None:
        """Raises unless the fit describes a new row, and if that is needed gives it a density."""
        if needs_density:
            self.observation.require_density(self.site, what)
        self.observation.require_new_rows(self.site, what)

    def require_fitted_density(self, what: str) -> None:
        """Raises unless the fitted rows' density can be evaluated under each draw."""
        self.fitted_observation.require_density(self.site, what)


@dataclass(frozen=True)
class PlateDraws:
    """The draws of each entry's measure, which are joint, and share those of the model's sites.

    Its methods are those of `Draws`, which explains them.

    Attributes:
        plate: The plate's name.
    """

    plate: str
    entries: tuple[Draws, ...]

    @cached_property
    def overall(self) -> Draws:
        """The entry whose truncation was the worst, with the traces of the partition averaged over all the entries."""
        worst = max(self.entries, key=lambda entry: entry.run.truncation_error.mean())
        measure = replace(worst.measure, num_clusters=self.gather(lambda entry: entry.measure.num_clusters).mean(2))
        traces = {name: trace.mean(2) for name, trace in self.gather(lambda entry: entry.run.traces).items()}
        return replace(worst, measure=measure, run=replace(worst.run, traces=traces))

    def single(self) -> Draws:
        raise ValueError(
            f"Site {self.overall.site!r} has a measure for each entry of the plate {self.plate!r}, "
            "and this question is about one. Choose it with `post.select(index=...)`."
        )

    def gather(self, function: Callable[[Draws], T], axis: int = 2) -> T:
        return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *map(function, self.entries))

    def map(self, function: Callable[[Draws], Draws]) -> "PlateDraws":
        return replace(self, entries=tuple(map(function, self.entries)))

    def entry(self, index: Any) -> Draws:
        """Returns the entry that the user asks for."""
        size = len(self.entries)
        if isinstance(index, bool) or not isinstance(index, int | np.integer) or not -size <= index < size:
            raise ValueError(
                f"`index` must be an integer from 0 to {size - 1}, in the plate {self.plate!r}; got {index!r}."
            )
        return self.entries[index]


AnyDraws: TypeAlias = Draws | PlateDraws


def require_own_model(draws: AnyDraws, what: str) -> None:
    """Refuses `what`, the user's call, after a built-in model."""
    if draws.overall.is_built_in:
        raise ValueError(f"{what} is for a model of your own. After `fit_table` and its like, use `given=`.")


def require_whole(draws: AnyDraws, what: str) -> None:
    """Refuses `what` for one entry of a plate, whose model needs the measures of them all."""
    if not isinstance(draws, PlateDraws) and draws.sites.plate_index is not None:
        raise ValueError(f"{what} needs the fit of the whole plate. Call it before `select(index=...)`.")
