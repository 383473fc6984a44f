"""The one way from a table's columns to its posterior: code the rows, sample a model of them, and show its draws."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from furbi_numpyro.posterior.assembly import View
from furbi_numpyro.posterior.draws import AnyDraws, Draws
from furbi_numpyro.posterior.encoding import Encoding
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.rows import FittedRows, are_intervals
from furbi_numpyro.run.fit import FitOptions, Settings, fit, fit_with
from furbi_numpyro.run.length import Goal
from furbi_numpyro.tables.columns.schema import Coded
from furbi_numpyro.tables.effects import with_effects
from furbi_numpyro.tables.models import CHOLESKY_SITES, Model
from furbi_numpyro.tables.moves.centres import update_centres
from furbi_numpyro.tables.moves.level_effects import LevelEffects, update_level_effects
from furbi_numpyro.tables.sizes import as_data, padded_size

# The target of NUTS changes with the partition, so a step that suits the average sweep diverges in a few. The user of a
# built-in model cannot reparameterise it, so it takes smaller steps, for about half as much time again.
TARGET_ACCEPT_PROB = 0.98


@dataclass(frozen=True)
class TableView(View):
    """Gives the draws the user's rows and their encoding, in place of the rows that the sampler saw."""

    encoding: Encoding
    rows: FittedRows
    effects: tuple[LevelEffects, ...] = ()

    keeps_model = False
    advice_if_not_finite = (
        "Look for extreme values, or for a column that the others determine; numpyro.enable_x64() often helps."
    )
    remark_on_checkpoint = " A later release may have corrected the built-in model that began it."

    def of(self, draws: AnyDraws) -> Draws:
        sampled = with_effects(draws.single(), self.effects)
        # The model had room for more rows, and maybe for more groups, than there are.
        used = slice(len(self.rows.group_labels))
        measure = replace(
            sampled.measure,
            log_weights=sampled.measure.log_weights[:, :, used],
            atoms=sampled.measure.atoms[:, :, :, used],
            labels=None if sampled.measure.labels is None else sampled.measure.labels[..., : len(self.rows)],
        )
        samples = {name: values for name, values in sampled.sites.samples.items() if name not in CHOLESKY_SITES}
        sites = replace(sampled.sites, samples=samples, replay=None, signature=None)
        return replace(sampled, measure=measure, rows=self.rows, sites=sites, encoding=self.encoding)


def read_options(owner: str, given: dict[str, Any], goal: Goal) -> FitOptions:
    """Completes the user's options. Unless they say anything of its length, the run is to reach this goal."""
    known = FitOptions._fields
    # `fit` would hand an unknown option to a model whose name means nothing to the user.
    if unknown := [name for name in given if name not in known]:
        raise TypeError(f"{owner} has no option {unknown[0]!r}. It takes those of `fit`: {', '.join(known)}.")
    if given.get("site") not in (None, "y"):
        raise ValueError("`site` chooses among the sites of a model of your own. Leave it out here.")
    defaults = {
        name: parameter.default for name, parameter in inspect.signature(fit).parameters.items() if name in known
    }
    length: dict[str, Any] = {} if "thinning" in given else {"num_samples": goal}
    return FitOptions(**defaults | length | given)


def sample(coded: Coded, model: Model, view: TableView, options: FitOptions) -> Posterior:
    """Pads the rows, and fits the model to them."""
    num_rows = len(coded.boxes)
    size = padded_size(num_rows)
    # Each group gets its share of the added rows, since a small one would mix slowly under many.
    source = np.r_[:num_rows, np.linspace(0, num_rows, size - num_rows, endpoint=False).astype(int)]
    ends = coded.boxes if are_intervals(coded.boxes).any() else coded.points[..., None]
    arguments = as_data(ends)[source], coded.group[source], *model.arguments, np.arange(size) < num_rows
    own_moves = update_level_effects, update_centres
    settings = Settings(view, own_moves, TARGET_ACCEPT_PROB, check_data=False, on_disk=True)
    return fit_with(model.function, arguments, {}, options, settings)
